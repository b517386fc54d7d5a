"""The smoothing and the anchor under which `check` shows a point at a kink at its best.

The anchor sets each kink's weights. A run knows its own, and `check` finds one by Newton's method
on the smoothed problem. Any anchor gives a valid bound, so the search can only miss the least.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when, while_loop
from jaxpen._base.keys import key_words
from jaxpen._base.linalg import dot, norm, project_on_ball
from jaxpen._linalg.kkt import ActiveSet, CGLimits, MatrixFreeKKTSystem, equilibrate
from jaxpen._linalg.metric import LimitedMemory
from jaxpen._linalg.primal_dual import PrimalDualSystem
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.hessian import HessianOracle
from jaxpen._nlp.linearization import ProblemLinearization
from jaxpen._nlp.noise import sampling_noise
from jaxpen._nlp.sparse.hessian import PatternedHessians
from jaxpen._problem.box import clip
from jaxpen._verify.every_row import sampled_moments
from jaxpen._verify.residuals import Residuals, residuals_at
from jaxpen._verify.smoothing_gap import first_width, meets_kinks
from jaxpen._verify.widths import ideal_widths

_FALL = 16
"""From one width to the next."""
_REACH = 16
"""In default tolerances, as a share of the point's length: the furthest that an anchor may lie."""
_MOST_STEPS, _SHORTEST_STEP = 40, 1 / 100
_CLEAR_OF_NOISE = 2
_CG_LIMITS = CGLimits(200, 0.01)
_PROBES = np.array([2, 4], np.int32)
_CHANCE_WIDTHS = (1, 2, 0.5)
"""Those on which `solve` may leave a table's `Chance`, as multiples of the ideal."""


class _Trial(NamedTuple):
    stationarity: Array
    width: Array
    tail_widths: Array
    anchor: Array


class _Search(NamedTuple):
    number: Array
    last: _Trial
    best: _Trial
    enough: Array


def find_anchor(
    flat: FlatProblem,
    x: Array,
    key: Array,
    draws: int,
    stationarity: Callable[[FlatProblem, Array], Array],
) -> tuple[FlatProblem, Array]:
    """Return the smoothed problem and the anchor that give the least `stationarity`."""
    ones, length = xp.ones(len(flat.terms), x.dtype), xp.where(x.any(), norm(x), flat.n**0.5)
    ideal, _ = ideal_widths(flat, x, draws * ones, ones * flat.epsilon**0.5)
    tables = {n: s.term.tail.is_chance for n, s in flat.tails.items() if not s.is_stream}
    is_chance, is_cvar = (
        np.array([tables.get(n) is kind for n in range(len(ones))]) for kind in (True, False)
    )
    multiples = _CHANCE_WIDTHS[: 3 if is_chance.any() else 1]
    # The first rung has no smoothing, and the last as little as the precision or the draws allow.
    finest = flat.default_tol**2 if flat.has_streams else flat.epsilon**0.65
    rungs, reach = 2 + math.ceil(-math.log(finest, _FALL)), _REACH * flat.default_tol * length

    def smooth_trial(trial: _Trial) -> FlatProblem:
        tails = flat.smoothed(trial.tail_widths, 0 * ones) if flat.tails else flat
        return tails.smooth_kinks(trial.width)

    def start_width(_: Array) -> Array:
        width = first_width(flat, x, length / flat.n**0.5, key)
        # A table's CVaR needs an anchor even where no kink is near.
        return width * (meets_kinks(flat, x[None], width, key)[0] | is_cvar.any())

    def attempt(search: _Search) -> _Search:
        number, last, best, enough = search
        rung, multiple = number % rungs, xp.array(multiples, x.dtype)[number // rungs]
        width = when(rung == 1, start_width, last.width / _FALL)
        share = xp.asarray(float(_FALL) ** (1 - rung), x.dtype)
        widths = ideal * xp.where(is_chance, multiple, xp.where(is_cvar, share, 1))
        # If the point lies on its kinks, this keeps their weights.
        anchor = x + (last.anchor - x) / _FALL * (rung > 0)
        trial = _Trial(last.stationarity, width * (rung > 0), widths, anchor)
        problem = smooth_trial(trial)
        is_in_reach = (trial.width > 0) & (share <= _FALL * _REACH * flat.default_tol)
        anchor = when(is_in_reach, _Newton(problem, x, reach, key, draws).solve, anchor)
        trial = trial._replace(stationarity=stationarity(problem, anchor), anchor=anchor)
        is_better = (trial.stationarity < best.stationarity) | xp.isnan(best.stationarity)
        # In small units any residual is small, so the first sets the scale too.
        enough = xp.where(number == 0, enough * xp.fmin(trial.stationarity, 1), enough)
        is_idle = (rung == 1) & (width == 0)
        return _Search(
            number + 1 + xp.int32(rungs - 2) * is_idle,
            trial,
            select(is_better, trial, best),
            enough,
        )

    def goes_on(search: _Search) -> Array:
        is_done = search.best.stationarity <= search.enough
        return (search.number < rungs * len(multiples)) & ~is_done

    none = _Trial(np.nan * ones[0], 0 * ones[0], ideal, x)
    start = _Search(xp.int32(0), none, none, flat.default_tol**1.5 * ones[0])
    best = while_loop(goes_on, attempt, start).best
    return smooth_trial(best), best.anchor


class _Iterate(NamedTuple):
    anchor: Array
    at: ProblemLinearization
    residuals: Residuals
    error: Array
    noise: Array
    """The length of the Lagrangian's gradient, and its error from rounding or sampling."""


class _Newton:
    """Levenberg and Marquardt's steps along the active constraints, within `reach` of `x`."""

    def __init__(self, flat: FlatProblem, x: Array, reach: Array, key: Array, draws: int) -> None:
        self._flat, self._x, self._reach, self._key = flat, x, reach, key_words(key)
        self._draws = draws

    def solve(self, anchor: Array) -> Array:
        flat = self._flat
        if not HessianOracle(flat, self._key, dense=False).exists():
            return anchor

        def improve(search: tuple[Any, ...]) -> tuple[Any, ...]:
            count, now, step, share = search
            step = when(share == 1, lambda _: self._find_step(now), step)
            move = project_on_ball(now.anchor + share * step - self._x, self._reach)
            new = self._evaluate(clip(self._x + move, flat.box))
            is_better = new.error < (1 - share / 8) * now.error
            return count + 1, select(is_better, new, now), step, xp.where(is_better, 1, share / 4)

        def goes_on(search: tuple[Any, ...]) -> Array:
            count, now, _, share = search
            return (count < _MOST_STEPS) & (share > _SHORTEST_STEP) & (now.error > enough)

        first = self._evaluate(anchor)
        enough = flat.default_tol**1.5 * xp.minimum(first.error, 1) + first.noise
        search = xp.int32(0), first, 0 * anchor, xp.ones((), anchor.dtype)
        return while_loop(goes_on, improve, search)[1].anchor

    def _evaluate(self, anchor: Array) -> _Iterate:
        flat, moments = self._flat, list(self._flat.no_moments())
        for index, sampled in sampled_moments(flat, anchor, self._key, self._draws).items():
            moments[index] = sampled
        for index, mean in flat.unsampled_linearizations(anchor).items():
            moments[index] = moments[index]._replace(mean=mean)
        at = ProblemLinearization.stack([term.mean for term in moments])
        # A smoothing moves an active constraint by about its width, which is not at issue here.
        is_active = ~flat.is_inequality | (at.values >= -self._reach * norm(at.jacobian, axis=1))
        at = at._replace(values=xp.zeros_like(at.values), jacobian=at.jacobian * is_active[:, None])
        found = residuals_at(flat, self._x, at)
        noise = found.rounding[0]
        if flat.has_streams:
            variances = sampling_noise(flat, tuple(moments), found.multipliers, 0).stationarity
            noise += _CLEAR_OF_NOISE * xp.sqrt(variances.sum())
        return _Iterate(anchor, at, found, found.stationarity, noise)

    def _find_step(self, now: _Iterate) -> Array:
        flat, (anchor, at, found, error, _) = self._flat, now
        multipliers, damping = found.multipliers, error / self._reach
        is_active = ~flat.is_inequality | (multipliers > 0)
        is_free = xp.ones(flat.n, bool)
        if flat.box is not None:
            held = xp.where(found.bound_multipliers < 0, *flat.box)
            is_free = (found.bound_multipliers == 0) | (xp.abs(held - self._x) > self._reach)
        force = (at.gradient + dot(multipliers, at.jacobian)) * is_free
        normals, ones = at.jacobian * is_active[:, None] * is_free[None], xp.ones_like(anchor)
        if flat.is_sparse:
            patterned = PatternedHessians(flat, self._key)
            hessian = patterned.at(
                anchor, multipliers, patterned.oracle.runs_for(self._draws), is_free * ones
            )
            system = PrimalDualSystem(
                patterned.factorizer,
                hessian,
                normals,
                damping * ones,
                (~is_active).astype(ones.dtype),
                damping,
            )
            return system.solve(-force, 0 * multipliers)[0]
        oracle = HessianOracle(flat, self._key, dense=False)
        product = oracle.product(anchor, multipliers, oracle.runs_for(self._draws))

        def times(vector: Array) -> Array:
            return product(vector) + damping * vector

        diagonal = equilibrate(times, ones, xp.asarray(_PROBES), xp.int32(0))
        metric = LimitedMemory(ones[0], diagonal, *[0 * ones[None]] * 4)
        free = MatrixFreeKKTSystem(times, metric, ActiveSet(normals, is_free))
        return free.minimize(force, 0 * multipliers, _CG_LIMITS._replace(radius=self._reach)).step
