"""The evidence on a limit on every row: a pass over them all, and the rows that hold a point."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, while_loop
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.linearization import ProblemLinearization
from jaxpen._problem.every_row import WorkingSet
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.moments import Moments
from jaxpen._terms.row_limit import RowLimit, survey_rows
from jaxpen._terms.term import Linearization
from jaxpen._terms.working_set import Candidates
from jaxpen._verify.faults import typical_sizes
from jaxpen._verify.residuals import residuals_at

_PROBE = 1e-4
"""Of the parameters' sizes. Rows that so short a step downhill would violate may hold the point."""
_AT_LIMIT = 8
"""In allowances for rounding. `solve` leaves no row that holds its point further inside."""
_MOST_ROUNDS, _LEAST_GAIN = 100, 0.01


class RowEvidence(NamedTuple):
    """What a pass shows of a limit, at the point as the user will get it."""

    largest: Array
    """The largest margin of all the rows. NaN counts as infinite."""
    surplus: Array
    """The part of each slot's shift that rounding does not excuse, and so counts as slack."""


def examine_rows(limit: RowLimit, x: Array) -> RowEvidence:
    held, slots = limit.working_set, limit.size
    found = TermGroup([limit.table])(survey_rows, None, limit.as_returned(x), held)
    allowances = limit.allowances(x, np.inf + x, found.margins[:slots], found.gradients[:slots])
    return RowEvidence(found.largest, xp.maximum(held.shifts - _AT_LIMIT * allowances, 0))


class _Search(NamedTuple):
    sets: dict[int, WorkingSet]
    multipliers: Array
    force: Array
    """The gradient that the multipliers leave unbalanced."""
    stationarity: Array


def best_working_sets(flat: FlatProblem, x: Array, key: Array, draws: int) -> FlatProblem:
    """Return `flat` with the rows that best balance the gradient at `x`, by column generation.

    More rows may be at their limit than a working set holds. Any choice gives a valid bound on the
    stationarity, so the search can only fail to find the least.
    """
    sizes = typical_sizes(x)
    sampled = {n: found.mean for n, found in sampled_moments(flat, x, key, draws).items()}
    length = xp.maximum(_PROBE * norm(sizes), flat.default_tol)

    def improve(last: _Search) -> _Search:
        probe = x - divide(length, norm(last.force)) * last.force
        held, weights, sets = flat.with_working_sets(last.sets), flat.weights(last.multipliers), {}
        for index, limit in held.row_limits.items():
            found = Candidates(limit, flat.representable(probe), sizes)
            sets[index] = found.working_set(found.exchange(found.shares(weights[index])), 0.0)
        known = sampled | flat.with_working_sets(sets).unsampled_linearizations(x)
        for index, limit in held.row_limits.items():
            values, jacobian = known[index]
            most = _AT_LIMIT * limit.allowances(x, xp.abs(x), values, jacobian)
            shifts = xp.where(sets[index].shifts > -np.inf, xp.clip(-values, 0, most), -np.inf)
            sets[index] = sets[index]._replace(shifts=shifts)
            known[index] = Linearization(xp.minimum(values + xp.maximum(shifts, 0), 0), jacobian)
        at = ProblemLinearization.stack([known[index] for index in range(len(flat.terms))])
        fit = residuals_at(flat, x, at)
        force = at.gradient + dot(fit.multipliers, at.jacobian) + fit.bound_multipliers
        is_rounding = fit.stationarity <= _AT_LIMIT * fit.rounding[0]
        return _Search(sets, fit.multipliers, force, fit.stationarity * ~is_rounding)

    def attempt(carry: tuple[Array, _Search, Array]) -> tuple[Array, _Search, Array]:
        rounds, last, _ = carry
        new = improve(last)
        # The first round has no probe, and must stand even where the terms are not finite.
        is_better = (rounds == 0) | (new.stationarity < last.stationarity)
        gains = new.stationarity < (1 - _LEAST_GAIN) * last.stationarity
        return rounds + 1, select(is_better, new, last), gains & (new.stationarity > 0)

    empty = {index: limit.empty_set() for index, limit in flat.row_limits.items()}
    start = _Search(empty, xp.zeros(flat.m, x.dtype), 0 * x, xp.full((), np.inf, x.dtype))
    _, best, _ = while_loop(
        lambda carry: carry[2] & (carry[0] < _MOST_ROUNDS),
        attempt,
        (xp.int32(0), start, xp.array(True)),
    )
    return flat.with_working_sets(best.sets)


def sampled_moments(flat: FlatProblem, x: Array, key: Array, draws: int) -> dict[int, Moments]:
    """Return those of each term that has a sequence: on all its rows, or on so many `draws`."""
    found, units = {}, xp.ones((flat.spreads, flat.n), flat.dtype)
    for index, (rows, empty) in enumerate(zip(flat.sequences, flat.no_moments(), strict=True)):
        if rows and np.isfinite(rows.term.population):
            found[index] = empty._replace(mean=rows.whole(x))
        elif rows:
            chunks = xp.int32(-(-draws // rows.chunk_rows))
            found[index] = rows.extend(x, empty, chunks, key, units)
    return found
