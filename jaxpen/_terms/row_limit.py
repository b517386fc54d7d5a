"""The oracle of a limit on every row: its working set as an exact term, and passes for the rest."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import working_dtype, xp
from jaxpen._base.linalg import dot, epsilon, norm, round_to_single
from jaxpen._base.tree import PyTree, is_key
from jaxpen._data.disk_order import golden_stride
from jaxpen._problem.every_row import EveryRow, WorkingSet, choose_entries
from jaxpen._sources.batches import Batch
from jaxpen._sources.sources import Table
from jaxpen._terms.term import TermOracle, or_forward

_FEWEST_BLOCKS = 256
"""Each block of the table offers two candidates. So many cost little beside a pass."""
_ROUNDINGS = 2
"""In the user's precision. With the constant counted too, it covers a sum in any order."""
_REACHED_EXPONENT = 0.75
"""Steps meet a constraint to eps to this power, as a share of the parameters' sizes."""


class Survey(NamedTuple):
    """What a pass found. The arrays hold the working set's slots, and then the candidates."""

    largest: Array
    """The largest margin of the whole table."""
    rows: Array
    entries: Array
    margins: Array
    """As the user stated them. -inf stands for an empty slot, or for no candidate."""
    gradients: Array


class RowLimit(TermOracle):
    """`value` and `linearize` are those of the working set.

    Attributes:
        table: The oracle of all the rows.
    """

    def __init__(self, term: EveryRow, *role: Any) -> None:
        super().__init__(term, *role)
        self.table = TermOracle(term.all_rows, *role)

    @property
    def working_set(self) -> WorkingSet:
        return self.term.args[0]

    def empty_set(self) -> WorkingSet:
        none, dtype = xp.zeros(self.size, np.int32), working_dtype(self.dtype)
        return WorkingSet(none, none, xp.full(self.size, -np.inf, dtype))

    def allowances(self, x: Array, sizes: Array, margins: Array, gradients: Array) -> Array:
        """Return by how much the user's rounding, or a step's, might raise each of `margins`."""
        sums = dot(xp.abs(gradients), xp.abs(x)) + xp.abs(margins - dot(gradients, x))
        rounding = _ROUNDINGS * max(
            float(np.finfo(dtype).eps) for dtype in self.term.returned.dtypes
        )
        # A run's own sizes may date from a point that was far off.
        sizes = xp.minimum(sizes, xp.where(x.any(), xp.abs(x).max(), 1))
        slopes = norm(gradients * sizes[None], axis=1)
        found = rounding * sums + epsilon(x) ** _REACHED_EXPONENT * slopes
        return xp.where(xp.isfinite(found), found, 0)

    def as_returned(self, x: Array) -> Array:
        """Return `x` as the user will get it."""
        sizes = [math.prod(shape) for shape in self.term.returned.shapes]
        is_single = np.repeat([dtype == np.float32 for dtype in self.term.returned.dtypes], sizes)
        return xp.where(is_single, round_to_single(x), x) if is_single.any() else x

    def holding(self, chosen: WorkingSet, fetched: PyTree) -> EveryRow:
        """Return the term with another working set. `fetch_rows` has `fetched` its data."""

        def restore(array: Any, like: Any) -> Any:
            if is_key(like):
                return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
            return array.astype(like.dtype)

        return dataclasses.replace(
            self.term, args=jax.tree.map(restore, (chosen, fetched), self.term.args)
        )

    @functools.cached_property
    def _read_work(self) -> int:
        return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(self.term.args))


def fetch_rows(terms: list[TermOracle], _: None, rows: Array) -> PyTree:
    """Return the data of a table's `rows`, with any PRNG keys as their bits."""
    table = terms[0].source
    assert isinstance(table, Table)
    return jax.tree.map(
        lambda a: jax.random.key_data(a) if is_key(a) else a, table.fetch(rows).rows
    )


def survey_rows(terms: list[TermOracle], _: None, x: Array, held: WorkingSet) -> Survey:
    """Evaluate every row of a table once, and linearise the working set and some candidates."""
    (term,), blocks = terms, max(len(held.rows), _FEWEST_BLOCKS)
    table = term.source
    assert isinstance(table, Table)

    def margins_of(batch: Batch) -> Array:
        margins = term.by_row(x, batch).astype(x.dtype)
        margins = jnp.where(jnp.isnan(margins), np.inf, margins)
        if batch.weights is None:
            return margins
        return jnp.where(batch.weights[:, None] > 0, margins, -np.inf)

    def linearize(row: PyTree, entry: Array) -> tuple[Array, Array]:
        def margin(x: Array) -> tuple[Array, Array]:
            outputs = term.term.fn(term.packing.unflatten(x), row).ravel().astype(x.dtype)
            return (value := choose_entries(outputs, entry)), value

        return or_forward(jax.grad)(margin, has_aux=True)(x)

    by_row = table.each_row(lambda batch: margins_of(batch).max(1), x.dtype)[0]
    rows = jnp.concatenate([held.rows, _candidates(by_row, blocks)])
    batch, slots = table.fetch(rows), len(held.rows)
    # A row may have many entries near the limit, and its others may bound it from another side.
    margins, is_used = margins_of(batch)[slots:], held.shifts > -np.inf
    places = held.rows[None] == rows[slots:, None]
    is_held = jnp.zeros(margins.shape, bool).at[:, held.entries].max(places & is_used[None])
    margins = jnp.where(is_held, -np.inf, margins).ravel()
    chosen = jnp.arange(len(margins), dtype=np.int32)
    if len(margins) > 4 * blocks:
        spread = np.arange(2 * blocks) * golden_stride(len(margins)) % len(margins)
        chosen = jnp.concatenate([_candidates(margins, blocks), spread.astype(np.int32)])
    owners, entries = jnp.divmod(chosen, np.int32(term.size))
    owners = jnp.concatenate([np.arange(slots, dtype=np.int32), slots + owners])
    entries = jnp.concatenate([held.entries, entries])
    gradients, values = jax.vmap(linearize)(jax.tree.map(lambda a: a[owners], batch.rows), entries)
    values = jnp.where(jnp.concatenate([is_used, margins[chosen] > -np.inf]), values, -np.inf)
    return Survey(by_row.max(), rows[owners], entries, values, gradients)


def _candidates(margins: Array, blocks: int) -> Array:
    """Return the places of each block's largest margin, and of its first other positive one.

    In a sorted table the largest margins are neighbours, and in any table they may be all but
    copies. The blocks spread the first kind over the table, and the second kind is a sample of the
    violated rows, as in Clarkson (1995). Failing that, it is the block's second largest.
    """
    count = len(margins)
    if count <= 2 * blocks:
        return jnp.arange(count, dtype=np.int32)
    length = math.ceil(count / blocks)
    blocks = math.ceil(count / length)
    padded = jnp.pad(margins, (0, blocks * length - count), constant_values=-np.inf)
    padded = padded.reshape(blocks, length)
    first = jnp.argmax(padded, axis=1).astype(np.int32)
    is_first = np.arange(length, dtype=np.int32)[None] == first[:, None]
    second = jnp.argmax(jnp.where(is_first, -np.inf, jnp.minimum(padded, 0)), axis=1)
    starts = length * jnp.arange(blocks, dtype=np.int32)
    return (starts[:, None] + jnp.stack([first, second.astype(np.int32)], axis=1)).ravel()
