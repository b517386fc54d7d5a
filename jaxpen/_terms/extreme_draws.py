"""What a sample of N draws cannot hold: the part of a mean that lies beyond its 1/N quantiles.

Each of a sampler's uniform numbers is moved in turn to a ladder of points in both its tails, with
the others as they were drawn. Quadrature over the ladder gives that number's part. The parts add in
squares, since a sample misses each independently.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.keys import from_words
from jaxpen._base.tree import PyTree, refuse_derivatives
from jaxpen._sources.batches import Batch
from jaxpen._sources.sources import Stream
from jaxpen._terms.smoothed_term import GAP_DRAWS, GroupedSample, stand_in
from jaxpen._terms.statistic import Statistic
from jaxpen._terms.tails import ChanceOracle
from jaxpen._terms.term import TermOracle, or_forward

_LEVELS, _RATIO = 10, 4.0
_LADDERS = 16, 256
"""The least and the most. Few numbers are each moved several times, and of many only some."""
_MOST_ENTRIES = 2**22


class TailPart(NamedTuple):
    """The size of what the far tails add to a term's weighted gradient, and to its values."""

    gradient: Array
    values: Array


def has_far_tails(term: TermOracle) -> bool:
    """A probability is bounded, and a mixture already reaches into the tails."""
    source = term.source
    is_plain = isinstance(source, Stream) and source.is_stratified and not source.mixture
    return is_plain and term.size > 0 and not isinstance(term, ChanceOracle)


def count_extreme_draws(term: TermOracle) -> int:
    return 3 * _LEVELS * _count_ladders(term) + GAP_DRAWS * isinstance(term, Statistic)


def measure_far_tails(
    terms: list[TermOracle], _: None, x: Array, weights: Array, shares: Array, words: Array
) -> TailPart:
    """Return the parts of one term that lie in tails of these `shares`, the largest first."""
    (term,) = terms
    source, ladders = term.source, _count_ladders(term)
    assert isinstance(source, Stream)
    rows = stand_in(term, GroupedSample(term, words).summary(term, x))
    dimensions, dtype = source.bits.dimensions, source.bits.dtype
    ends = shares[0] * _RATIO ** -jnp.arange(_LEVELS, dtype=x.dtype)
    lengths = jnp.where(ends[None] <= shares[:, None], (1 - 1 / _RATIO) * ends[None], 0)
    lowest = (ends / _RATIO**0.5 * 2.0 ** (8 * dtype.itemsize)).astype(dtype)

    def linearize(row: PyTree) -> TailPart:
        def weighted(x: Array) -> tuple[Array, Array]:
            values = rows.value(x, Batch(jax.tree.map(lambda a: a[None], row), None))
            return (weights * values).sum(), values

        return TailPart(*or_forward(jax.grad)(weighted, has_aux=True)(x))

    def integrate(found: Array) -> Array:
        changes = found[1:] - found[:1]
        # A model need not be defined where no draw will ever fall.
        changes = jnp.where(jnp.isfinite(changes), changes, 0).sum(0)
        return (lengths[:, :, None] * changes[None]).sum(1)

    def climb(number: Array) -> TailPart:
        tickets = jax.random.split(jax.random.fold_in(from_words(words), number), _LEVELS + 1)
        drawn = jax.random.bits(tickets[-1], (_LEVELS, dimensions), dtype)
        # Successive checks move different numbers, if there are too many for one.
        first = words[0] % np.uint32(dimensions)
        is_moved = (jnp.arange(dimensions, dtype=np.uint32) == (first + number) % dimensions)[None]
        moved = (jnp.where(is_moved, end[:, None], drawn) for end in (lowest, ~lowest))
        draws = source.rows_of(
            jnp.concatenate([drawn, *moved]), jnp.concatenate([tickets[:-1]] * 3)
        )
        found = jax.vmap(linearize)(draws)
        return TailPart(*(integrate(a.reshape(3, _LEVELS, -1)) for a in found))

    fitting = min(source.capacity.fitting(), _MOST_ENTRIES // (len(x) + dimensions))
    together = 2 ** int(np.log2(np.clip(fitting // (3 * _LEVELS), 1, ladders)))
    parts = jax.lax.map(climb, jnp.arange(ladders, dtype=np.uint32), batch_size=together)
    sizes = (jnp.sqrt(dimensions * (a**2).mean(0)) for a in parts)
    return refuse_derivatives(TailPart(*sizes))


def _count_ladders(term: TermOracle) -> int:
    assert isinstance(term.source, Stream)
    return int(np.clip(2 ** (term.source.bits.dimensions - 1).bit_length(), *_LADDERS))
