"""A term with kinks: its smoothed form, and what that form's gradient proves about it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import in_jax
from jaxpen._base.tree import PyTree
from jaxpen._oracles.sources import Batch, Stream
from jaxpen._oracles.statistic import Statistic
from jaxpen._oracles.tails import CVaROracle
from jaxpen._oracles.term import TermOracle, or_forward
from jaxpen._problem.kinks import FAR, call_smoothed, has_kinks
from jaxpen._problem.terms import Exact
from jaxpen._problem.traced import trace


def can_be_smoothed(term: TermOracle) -> bool:
    """Only a term that can be read whole has an exact gap."""
    is_plain = isinstance(term, CVaROracle) or not isinstance(term, Statistic)
    return is_plain and not isinstance(term.source, Stream) and has_kinks(term.term.fn.code)


def smoothed_term(term: TermOracle, width: float) -> Any:
    # As an array it is an argument of the programs, so a new width compiles nothing.
    held = np.full(1, width, term.dtype)
    function = functools.partial(call_smoothed, term.term.fn, lambda _: jnp.asarray(held)[0])
    others = [term.source.row] if term.source else _arguments(term)
    with in_jax():
        smoothed = trace(function, term.packing.like, *others).at(term.term.fn.site)
    return dataclasses.replace(term.term, fn=smoothed)


def kink_scales(terms: list[TermOracle], _: None, x: Array, nearby: Array) -> Array:
    """For each kink, the mean distance from it at `x` and at a point `nearby`."""

    def distances(term: TermOracle, x: Array, *others: PyTree) -> Array:
        found = []

        def note(lead: Array) -> Array:
            found.append(jnp.where(jnp.abs(lead) < FAR / 2**20, jnp.abs(lead), 0).mean())
            return jnp.zeros(()) + jnp.finfo(lead.dtype).tiny ** 0.25

        call_smoothed(term.term.fn, note, term.packing.unflatten(x), *others)
        return jnp.array(found, x.dtype)

    def both(term: TermOracle, *others: PyTree) -> Array:
        return jnp.fmax(distances(term, x, *others), distances(term, nearby, *others))

    return jnp.concatenate([_mean(term, functools.partial(both, term)) for term in terms])


def near_share(terms: list[TermOracle], _: None, x: Array, reach: Array) -> Array:
    """For each term, the mean number of kinks within `reach`."""

    def near(term: TermOracle, *others: PyTree) -> Array:
        found = []

        def note(lead: Array) -> Array:
            found.append((jnp.abs(lead) <= reach).sum())
            return reach / 64

        call_smoothed(term.term.fn, note, term.packing.unflatten(x), *others)
        return jnp.array(found, x.dtype).sum(keepdims=True)

    return jnp.concatenate([_mean(term, functools.partial(near, term)) for term in terms])


def kink_gap(
    terms: list[TermOracle], _: None, x: Array, width: Array, weights: list[Array]
) -> Array:
    """By how much the pieces that the smoothed gradient combines fall short of the weighted terms.

    That is at most the width times the derivative by it. Each kink counts by its size, so that
    those of opposite sign do not cancel.
    """

    def gap(term: TermOracle, weight: Array, *others: PyTree) -> Array:
        call = functools.partial(call_smoothed, term.term.fn)
        params, shapes = term.packing.unflatten(x), []
        call(lambda lead: shapes.append(lead.shape) or width, params, *others)  # type: ignore[func-returns-value]

        def weighted(factors: Any) -> Array:
            each = iter(factors)
            return (weight * call(lambda _: width * next(each), params, *others).ravel()).sum()

        slopes = or_forward(jax.grad)(weighted)([jnp.ones(shape, x.dtype) for shape in shapes])
        total = sum((jnp.abs(slope).sum() for slope in slopes), 0 * width)[None]
        # No row has more weight than this in a tail.
        return total / term.tail.level if isinstance(term, CVaROracle) else total

    pairs = zip(terms, weights, strict=True)
    return jnp.concatenate([_mean(t, functools.partial(gap, t, w)) for t, w in pairs]).sum()


def _arguments(term: TermOracle) -> list[PyTree]:
    return [term.term.args] if isinstance(term.term, Exact) else []


def _mean(term: TermOracle, of_row: Callable[..., Array]) -> Array:
    def of_batch(batch: Batch | None) -> Array:
        if batch is None:
            return of_row(*_arguments(term))
        return batch.mean(jax.vmap(of_row)(batch.rows))

    return term.on_all_rows(of_batch)
