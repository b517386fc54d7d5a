"""A term with kinks: its smoothed form, and what that form's gradient proves about it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import in_jax, is_host
from jaxpen._base.keys import any_key, from_words
from jaxpen._base.tree import PyTree
from jaxpen._problem.kink_smoothing import FAR, KinkSmoothing, call_smoothed, has_kinks
from jaxpen._problem.terms import Exact
from jaxpen._problem.traced import trace
from jaxpen._sources.batches import Batch
from jaxpen._sources.passes import mean_of_draws
from jaxpen._sources.sources import Stream
from jaxpen._terms.statistic import Statistic
from jaxpen._terms.tails import CVaROracle
from jaxpen._terms.term import TermOracle, or_forward

GAP_DRAWS, _FEW_DRAWS = 2**14, 2**10
_STANDARD_ERRORS = 4


class KinkError(NamedTuple):
    """What smoothing does to a term. On draws, `gap` and `doubt` allow for the sampling."""

    gap: Array
    """By how much the pieces that the gradient combines fall short of the weighted term."""
    offset: Array
    """The smoothed value less the true one."""
    doubt: Array
    """A bound on the error in `offset`."""


def can_be_smoothed(term: TermOracle) -> bool:
    """The gap must be a mean of rows, or a table's CVaR."""
    is_drawn = isinstance(term.source, Stream)
    is_plain = not isinstance(term, Statistic) or (isinstance(term, CVaROracle) and not is_drawn)
    return is_plain and has_kinks(term.term.fn.code)


def smoothed_term(term: TermOracle, width: Any) -> Any:
    """A traced `width` may be zero, which leaves the kinks as they are."""
    # As an array it is an argument of the programs, so a new width compiles nothing.
    held = np.full(1, width, term.dtype) if is_host() else width[None]
    may_be_off = not is_host()

    def function(*args: PyTree) -> Array:
        width = jnp.asarray(held)[0]
        is_on = width > 0 if may_be_off else None
        safe = jnp.where(width > 0, width, 1) if may_be_off else width
        return call_smoothed(
            term.term.fn, KinkSmoothing(lambda _: safe, term.is_inequality, is_on), *args
        )

    others = [term.source.row] if term.source else _arguments(term)
    with in_jax():
        smoothed = trace(function, term.packing.like, *others).at(term.term.fn.site)
    return dataclasses.replace(term.term, fn=smoothed)


def kink_scales(terms: list[TermOracle], _: None, x: Array, nearby: Array) -> Array:
    """For each kink, the mean distance from it at `x` and at a point `nearby`."""

    def distance(lead: Array) -> Array:
        return jnp.where(jnp.abs(lead) < FAR / 2**20, jnp.abs(lead), 0).mean()

    def both(term: TermOracle, *others: PyTree) -> Array:
        return jnp.fmax(*(_at_kinks(term, distance, point, others) for point in (x, nearby)))

    return jnp.concatenate([_mean(term, functools.partial(both, term)) for term in terms])


def near_share(terms: list[TermOracle], _: None, x: Array, radius: Array) -> Array:
    """The mean number of kinks within `radius`."""

    def near(term: TermOracle, *others: PyTree) -> Array:
        return _at_kinks(term, lambda lead: (jnp.abs(lead) <= radius).sum(), x, others)

    return jnp.concatenate([_mean(term, functools.partial(near, term)) for term in terms]).sum()


def kink_errors(
    terms: list[TermOracle], _: None, x: Array, width: Array, weights: list[Array], key: Array
) -> list[KinkError]:
    """The gap is at most the width times the derivative by it. Each kink counts by its size, so
    that those of opposite sign do not cancel."""

    def of_row(term: TermOracle, weight: Array, *others: PyTree) -> Array:
        params, shapes = term.packing.unflatten(x), []

        def call(width_of: Callable[[Array], Array]) -> Array:
            smoothing = KinkSmoothing(width_of, term.is_inequality)
            return call_smoothed(term.term.fn, smoothing, params, *others).ravel()

        def weighted(factors: Any) -> Array:
            each = iter(factors)
            return (weight * call(lambda _: width * next(each))).sum()

        smoothed = call(lambda lead: shapes.append(lead.shape) or width)  # type: ignore[func-returns-value]
        slopes = or_forward(jax.grad)(weighted)([jnp.ones(shape, x.dtype) for shape in shapes])
        gap = sum((jnp.abs(slope).sum() for slope in slopes), 0 * width)
        exact = term.term.fn(params, *others).ravel()
        errors = jnp.append(gap, jnp.where(smoothed == exact, 0, smoothed - exact)).astype(x.dtype)
        return jnp.concatenate([errors, errors**2])

    def of_term(term: TermOracle, weight: Array) -> KinkError:
        found = _mean(term, functools.partial(of_row, term, weight), from_words(key), GAP_DRAWS)
        errors, squares = found.reshape(2, -1)
        doubts = _STANDARD_ERRORS * jnp.sqrt(jnp.maximum(squares - errors**2, 0) / GAP_DRAWS)
        doubts = doubts if isinstance(term.source, Stream) else jnp.zeros_like(doubts)
        # No row has more weight than this in a tail.
        gap = (errors[0] + doubts[0]) / (term.tail.level if isinstance(term, CVaROracle) else 1)
        return KinkError(gap, errors[1:], doubts[1:])

    return [of_term(term, weight) for term, weight in zip(terms, weights, strict=True)]


def _at_kinks(
    term: TermOracle, of_lead: Callable[[Array], Array], x: Array, others: tuple[PyTree, ...]
) -> Array:
    """One number for each kink, from the distances to it."""
    found = []

    def note(lead: Array) -> Array:
        found.append(of_lead(lead))
        return jnp.zeros(()) + jnp.finfo(lead.dtype).tiny ** 0.25

    call_smoothed(term.term.fn, KinkSmoothing(note), term.packing.unflatten(x), *others)
    return jnp.array(found, x.dtype)


def _arguments(term: TermOracle) -> list[PyTree]:
    return [term.term.args] if isinstance(term.term, Exact) else []


def _mean(
    term: TermOracle, of_row: Callable[..., Array], key: Any = None, draws: int = _FEW_DRAWS
) -> Array:
    def of_batch(batch: Batch | None) -> Array:
        if batch is None:
            return of_row(*_arguments(term))
        return batch.mean(jax.vmap(of_row)(batch.rows))

    if isinstance(term.source, Stream):
        return mean_of_draws(term.source, of_batch, any_key() if key is None else key, draws)
    return term.on_all_rows(of_batch)
