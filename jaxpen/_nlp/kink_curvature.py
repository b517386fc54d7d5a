"""Kinks smoothed so that the KKT system has the curvature that they stand for.

A kink that holds the solution acts as a constraint, and a narrow smoothing is a stiff penalty on
leaving it. A kink that many rows cross gives their mean a curvature, the density of the rows at the
kink, which a kernel as wide as the rows call for estimates (Powell, 1991).
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxpen._base.arrays import in_jax, is_host, xp
from jaxpen._base.linalg import divide, epsilon
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.influence import draws_for, effective_rows, mean_of_term
from jaxpen._problem.kink_formulas import KinkSmoothing
from jaxpen._problem.kink_smoothing import sum_over_kinks
from jaxpen._problem.problem import Problem, with_terms
from jaxpen._sources.batches import Batch
from jaxpen._sources.sources import Stream
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.smoothed_term import with_kink_smoothing
from jaxpen._terms.term import TermOracle

REACH = 2**7
"""In widths. A kink further away has no curvature, or a flat minimum would pass for isolated."""
_KERNEL_SHARE = 0.8
"""Of spread·rows^(−1/5). With it quantile regression's errors are near their asymptotic ones."""
_NORMAL_DISTANCE = 0.53
"""The geometric mean of a standard normal number's size."""


class KinkWidths(NamedTuple):
    """The widths of a problem's kinks."""

    narrow: Array
    kernels: dict[int, list[Array]]
    """By term, for each kink of its `fn`: zero unless the rows cross it."""


class _Truncated(KinkSmoothing):
    """The run's smoothing, with the slopes of a kink that is out of reach left as they were."""

    def _at_width(self, formula: Callable[[Array], Array], lead: Array, **_: Any) -> Array:
        width = self.width(lead).astype(lead.dtype)
        truncated = formula(jnp.where(jnp.abs(lead) < REACH * width, width, 0))
        return truncated + stop_gradient(formula(width) - truncated)


def with_kink_curvature(flat: FlatProblem, widths: KinkWidths) -> Problem:
    """Return the problem with its kinks smoothed. Other widths compile nothing new."""

    def smoothing(term: TermOracle, kernels: list[Any]) -> KinkSmoothing:
        # An array is an argument of the programs, where a number might be a part of their code.
        arrays = [xp.maximum(kernel, widths.narrow).astype(term.dtype)[None] for kernel in kernels]
        each = itertools.cycle(jax.device_put(arrays) if is_host() else arrays)
        return _Truncated(lambda _: next(each)[0], term.is_inequality)

    terms = {}
    for index in flat.kinked:
        term = flat.terms[index]
        smoothings = smoothing(term, widths.kernels.get(index) or [0]), smoothing(term, [0])
        with in_jax():
            terms[flat.labels[index]] = with_kink_smoothing(term, *smoothings)
    return with_terms(flat.problem, terms.get)


def kernel_widths(term: TermOracle, x: Array, narrow: Array, words: Array) -> list[Array]:
    """Return a width for each entry of each kink in a sampled term's `fn`, by Silverman's rule."""
    return TermGroup([term])(_kernel_widths, None, x, narrow, words)


def _kernel_widths(
    terms: list[TermOracle], _: None, x: Array, narrow: Array, words: Array
) -> list[Array]:
    (term,) = terms

    def amounts(lead: Array) -> Array:
        # A comparison that the parameters do not move is as far as can be.
        is_off = (jnp.abs(lead) > REACH * narrow) & (jnp.abs(lead) < narrow / epsilon(x) ** 2)
        lead = jnp.where(is_off, lead, 0).astype(x.dtype)
        logs = jnp.log(jnp.where(is_off, jnp.abs(lead), 1))
        return jnp.stack([jnp.sign(lead), is_off, lead, lead**2, logs])

    def of_row(row: Any) -> list[Array]:
        sums = sum_over_kinks(term.term.fn, amounts, term.packing.unflatten(x), row)
        return [jnp.concatenate([each[:1] ** 2, each]) for each in sums]

    def on_batch(batch: Batch) -> list[Array]:
        found = jax.vmap(of_row)(batch.rows)
        return [batch.mean(a.reshape(len(a), -1)).reshape(a.shape[1:]) for a in found]

    def width(means: Array) -> Array:
        side_squared, side, count, *sums = means
        mean, square, log = (divide(total, count) for total in sums)
        is_crossed = side_squared - side**2 > epsilon(x) ** 0.75 * side_squared
        # The first is too large where the tails are heavy, and the second far from the centre.
        spreads = jnp.sqrt(jnp.maximum(square - mean**2, 0)), jnp.exp(log) / _NORMAL_DISTANCE
        return jnp.where(is_crossed, _KERNEL_SHARE * jnp.minimum(*spreads) * rows**-0.2, 0)

    rows = draws_for(term) if isinstance(term.source, Stream) else effective_rows(term)
    return list(map(width, mean_of_term(term, on_batch, words)))
