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
from jaxpen._base.keys import from_words
from jaxpen._base.tree import PyTree
from jaxpen._problem.kink_formulas import KinkSmoothing, Tally
from jaxpen._problem.kink_smoothing import call_smoothed, contains, has_kinks
from jaxpen._problem.terms import Exact, outer_of
from jaxpen._problem.traced import Traced, trace
from jaxpen._sources.batches import Batch
from jaxpen._sources.passes import mean_of_points
from jaxpen._sources.sources import Stream
from jaxpen._terms.kinds import oracle_for
from jaxpen._terms.statistic import FunctionOfMeans, Statistic
from jaxpen._terms.term import TermOracle, or_forward

GAP_DRAWS, _GROUPS = 2**14, 16
_STANDARD_ERRORS = 4


class Offset(NamedTuple):
    """A term's smoothed value at the anchor, less its true value at the point."""

    mean: Array
    doubt: Array
    """On draws, a bound on the error in `mean`."""


def can_be_smoothed(term: TermOracle) -> bool:
    return bool(_kinked_functions(term))


def smoothed_term(term: TermOracle, width: Any) -> Any:
    """A traced `width` may be zero, which leaves the kinks as they are."""
    if not is_host():
        safe = jnp.where(width > 0, width, 1)
        return with_kink_smoothing(
            term, KinkSmoothing(lambda _: safe, term.is_inequality, width > 0)
        )
    # As an array it is an argument of the programs, so a new width compiles nothing.
    held = jax.device_put(np.full(1, width, term.dtype))
    with in_jax():
        return with_kink_smoothing(term, KinkSmoothing(lambda _: held[0], term.is_inequality))


def tally_kinks(
    terms: list[TermOracle],
    _: None,
    x: Array,
    width: Array,
    radius: Array,
    weights: list[Array],
    key: Array,
) -> list[Tally]:
    """Return the tally of each weighted term. On draws its gap is an upper bound.

    The gap includes any slope that the blend of a `where` has and its branches have not. At a jump
    that does not fall with the width.
    """

    def of_term(term: TermOracle, weight: Array) -> Tally:
        jaxprs = [function.code.jaxpr for function in _kinked_functions(term).values()]
        is_signed = any(contains(jaxpr, {"while"}) for jaxpr in jaxprs)
        plain, sample = _smoothing(term, width), GroupedSample(term, key)
        summary = sample.summary(_smoothed_oracle(term, plain), x)
        zeros = Tally(*jnp.zeros(len(Tally._fields), x.dtype))

        def sum_weighted(batch: Batch | None, is_strict: bool, both: tuple[Array, Tally]) -> Array:
            smoothing = plain._replace(is_strict=is_strict, radius=radius)
            probed = smoothing._replace(probe=both[1], is_signed=is_signed)
            rows = stand_in(_smoothed_oracle(term, probed, smoothing), summary)
            value = rows.value(both[0], batch)
            if isinstance(term, FunctionOfMeans) and "outer" in _kinked_functions(term):
                whole = _smoothed_oracle(term, plain, probed)
                value += whole.apply_outer(x, summary.inner.value)
            return (weight * value).sum()

        def of_batch(batch: Batch | None) -> tuple[Array, Tally]:
            def slopes(is_strict: bool) -> tuple[Array, Tally]:
                function = functools.partial(sum_weighted, batch, is_strict)
                return or_forward(jax.grad)(function)((x, zeros))

            slope, tally = slopes(False)
            may_jump = any(contains(jaxpr, {"gt", "ge", "lt", "le"}) for jaxpr in jaxprs)
            return slope - slopes(True)[0] if may_jump else jnp.zeros(0, x.dtype), tally

        (false_slope, tally), (_, doubt) = sample.estimate(sample.by_group(of_batch))
        return tally._replace(gap=jnp.abs(tally.gap) + doubt.gap + jnp.linalg.norm(false_slope))

    return list(map(of_term, terms, weights))


def find_offsets(
    terms: list[TermOracle], _: None, anchor: Array, width: Array, x: Array, key: Array
) -> list[Offset]:
    """Return each term's offset. Only values are read at `x`, where there may be no slope."""

    def of_term(term: TermOracle) -> Offset:
        smoothed, sample = _smoothed_oracle(term, _smoothing(term, width)), GroupedSample(term, key)
        if isinstance(term, FunctionOfMeans):
            found = sample.by_group(lambda b: (smoothed.means(anchor, b), term.means(x, b)))
            means = found[0].mean(0)
            true = jax.vmap(term.apply_outer, (None, 0))(x, means + (found[1] - found[0]))
            values = smoothed.apply_outer(anchor, means), true
        else:
            summary = sample.summary(smoothed, anchor)
            smoothed, sharp = stand_in(smoothed, summary), stand_in(term, summary)
            values = sample.by_group(lambda b: (smoothed.value(anchor, b), sharp.value(x, b)))
        return Offset(*sample.estimate(jnp.where(values[0] == values[1], 0, jnp.subtract(*values))))

    return list(map(of_term, terms))


class GroupedSample:
    """All of a term's rows as one group, or else groups of draws from `key`."""

    def __init__(self, term: TermOracle, key: Array) -> None:
        self._term, self._key = term, from_words(key)

    def by_group(self, batch_mean: Callable[[Any], PyTree]) -> PyTree:
        source = self._term.source
        if not isinstance(source, Stream):
            return jax.tree.map(lambda a: a[None], self._term.on_all_rows(batch_mean))
        return jax.lax.map(
            lambda key: mean_of_points(source, batch_mean, key, GAP_DRAWS // _GROUPS),
            jax.random.split(self._key, _GROUPS),
        )

    def estimate(self, by_group: PyTree) -> tuple[PyTree, PyTree]:
        """Return the mean over the groups, and a bound on its error."""
        mean = jax.tree.map(lambda a: a.mean(0), by_group)
        factor = _STANDARD_ERRORS / (_GROUPS - 1) ** 0.5
        return mean, jax.tree.map(lambda a: factor * a.std(0), by_group)

    def summary(self, term: TermOracle, x: Array) -> Any:
        if not isinstance(term, Statistic):
            return None
        return term.summary(x, lambda batch_mean: self.estimate(self.by_group(batch_mean))[0])


def stand_in(term: TermOracle, summary: Any) -> TermOracle:
    return term.about(summary) if isinstance(term, Statistic) else term


def _smoothing(term: TermOracle, width: Array) -> KinkSmoothing:
    return KinkSmoothing(lambda _: width, term.is_inequality)


def _kinked_functions(term: TermOracle) -> dict[str, Traced]:
    functions = {"fn": term.term.fn, "outer": outer_of(term.term)}
    return {
        name: function
        for name, function in functions.items()
        if term.smoothness
        and isinstance(function, Traced)
        and has_kinks(function.code, name == "outer")
    }


def _smoothed_oracle(
    term: TermOracle, of_fn: KinkSmoothing, of_outer: KinkSmoothing | None = None
) -> Any:
    return oracle_for(with_kink_smoothing(term, of_fn, of_outer, rules=False), *term.role)


def with_kink_smoothing(
    term: TermOracle,
    of_fn: KinkSmoothing,
    of_outer: KinkSmoothing | None = None,
    rules: bool = True,
) -> Any:
    rows = [term.source.row] if term.source else []
    others = [term.term.args] if isinstance(term.term, Exact) else rows
    given = {"fn": (of_fn, others), "outer": (of_outer or of_fn, [term.term.fn.code.outputs])}

    def trace_smooth(name: str, function: Traced) -> Traced:
        smoothing, arguments = given[name]
        call = functools.partial(call_smoothed, function, smoothing, is_outer=name == "outer")
        return trace(call, term.packing.like, *arguments, rules=rules).at(function.site)

    changes = {name: trace_smooth(name, f) for name, f in _kinked_functions(term).items()}
    return dataclasses.replace(term.term, **changes)
