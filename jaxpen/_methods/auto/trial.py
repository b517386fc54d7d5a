"""The next point to try: the prox-linear step, with its penalty steered and its bend corrected."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import (
    select,
    when,
    while_loop,
)
from jaxpen._base.linalg import divide, dot, epsilon, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.merit import Merit, resolution
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._problem.box import clip
from jaxpen._step.metric import Dense, LimitedMemory
from jaxpen._step.penalty import linearized_violation, penalty_ceiling
from jaxpen._step.subproblem import Step, none_active, prox_linear_step

_MOST_CORRECTIONS, _MOST_SHORTENINGS = 3, 3
MOST_PREDICTIONS = _MOST_CORRECTIONS + _MOST_SHORTENINGS
_PENALTY_MARGIN, _PENALTY_DECAY, _PENALTY_FLOOR = 1.5, 0.5, 0.1
_PENALTY_RISE, _MOST_RISES = 10.0, 8
_SETTLED_CORRECTION = 0.02
_MOST_BEND = 0.25
_LEAST_CUT = 0.1


class Trial(NamedTuple):
    x: Array
    merit: Merit
    multipliers: Array
    """In the user's units."""
    active: Array
    fraction: Array
    """The share of the step that the radius allowed."""
    gain: Array
    """The share of the violation that the linear model expects to go."""


def no_trial(flat: FlatProblem, x: Array) -> Trial:
    one, rows = xp.ones((), flat.dtype), xp.ones(flat.m, flat.dtype)
    return Trial(x, Merit(one, 0 * one, rows), 0 * rows, none_active(flat.m, flat.box), one, one)


class _Search(NamedTuple):
    """Rounds of one solve each: first to steer the penalty, then to correct the step."""

    step: Step
    step_penalty: Array
    left: Array
    """The scaled violation that `step` leaves in the linear model."""
    radius: Array
    next_penalty: Array
    shift: Array
    rises: Array
    corrections: Array
    predictions: Array
    done: Array

    @property
    def fraction(self) -> Array:
        return xp.minimum(1, divide(self.radius, norm(self.step.direction), 1.0))

    @property
    def move(self) -> Array:
        move = self.fraction * self.step.direction
        return xp.where(all_finite(move), move, 0)


def propose(
    flat: FlatProblem,
    x: Array,
    at: Linearization,
    metric: Dense | LimitedMemory,
    previous: Trial,
    radius: Array,
    shift: Array,
    noise: Array,
    predict: Callable[[Array], Array] | None,
) -> tuple[Trial, Array]:
    """The step from `x`, cut to `radius`, and the number of calls to `predict`.

    The penalty rises for as long as that buys linearised feasibility beyond `noise`. `shift` is
    added to the constraints' values, as a second-order correction. With `predict`, a cheap estimate
    of the constraints at a point, the correction is found before the step is tried.
    """
    merit, scales = previous.merit, previous.merit.scales
    restoring, distance = merit.objective_weight == 0, merit.distance(flat, at.values)
    local = flat.subproblem(x, merit.scaled(at))
    least = _PENALTY_FLOOR * xp.maximum(norm(at.gradient), metric.typical() * distance)
    first = xp.where(restoring, 1, xp.maximum(merit.penalty, least))
    first = xp.clip(first, 1 / penalty_ceiling(x), penalty_ceiling(x))
    noise = xp.maximum(noise, resolution(flat, x))

    def bend_along(move: Array) -> Array:
        assert predict is not None
        predicted = scales * predict(clip(x + move, flat.box))
        bend = predicted - local.values - dot(local.jacobian, move)
        return xp.where(all_finite(bend) & (norm(bend) > resolution(flat, x)), bend, 0)

    def with_prediction(search: _Search) -> _Search:
        return _to_correct(*_probed(search, bend_along, distance))

    def solve(search: _Search) -> _Search:
        shifted = local._replace(values=local.values + search.shift)
        step = prox_linear_step(shifted, metric, search.next_penalty, search.step.active)
        left = linearized_violation(shifted, step.direction)
        steered = _steered(search, step, left, distance, noise)
        steered = steered._replace(done=steered.done | restoring)
        if predict is None:
            return steered
        correcting = search.corrections > 0
        search = select(correcting, _corrected(search, step), steered)
        predicts = xp.where(correcting, ~search.done, search.done)
        return when(predicts, with_prediction, search)

    blank, none = Step(0 * x, 0 * scales, 0 * distance, previous.active), np.int32(0)
    start = _Search(
        blank, first, distance, radius, first, scales * shift, none, none, none, xp.array(False)
    )
    last = while_loop(lambda search: ~search.done, solve, start)

    needed = xp.maximum(_PENALTY_MARGIN * last.step.pull, _PENALTY_DECAY * first)
    penalty = xp.where(_is_inside(last.step, last.step_penalty), needed, last.step_penalty)
    penalty = xp.where(restoring, 1, xp.fmin(penalty, penalty_ceiling(x)))
    trial = Trial(
        x=flat.representable(x + last.move),
        merit=merit._replace(penalty=penalty),
        multipliers=scales * last.step.multipliers,
        active=last.step.active,
        fraction=last.fraction,
        gain=1 - divide(linearized_violation(local, last.move), distance),
    )
    return trial, last.predictions


def _steered(search: _Search, step: Step, left: Array, distance: Array, noise: Array) -> _Search:
    """The better of `step` and the last one; done unless a higher penalty is worth a try."""
    penalty, length = search.next_penalty, norm(step.direction)
    gain, earlier_gain = distance - left, distance - search.left
    met = _is_inside(step, penalty) | (left <= noise)
    futile = ~met & (earlier_gain > 100 * epsilon(left) * distance) & (gain < 1.2 * earlier_gain)
    long_enough = (length > search.radius) & (gain > 0.1 * xp.minimum(distance, length))
    may_rise = (search.rises < _MOST_RISES) & (penalty < penalty_ceiling(left))
    kept = select(futile, search, search._replace(step=step, step_penalty=penalty, left=left))
    return kept._replace(
        next_penalty=_PENALTY_RISE * penalty,
        rises=search.rises + 1,
        done=met | futile | long_enough | ~may_rise | xp.isnan(left),
    )


def _probed(
    search: _Search, bend_along: Callable[[Array], Array], distance: Array
) -> tuple[_Search, Array, Array]:
    """The search, the bend of its move, and the share of that move which a correction can mend.

    The share assumes a parabola. An exponential would make it far too small, so a move that is much
    too long is shortened and probed again.
    """
    Probe = tuple[_Search, Array, Array]

    def probe(carry: Probe) -> Probe:
        before, is_first = carry[0], carry[0].predictions == search.predictions
        radius = xp.where(is_first, before.radius, _LEAST_CUT * norm(before.move))
        after = before._replace(radius=radius, predictions=before.predictions + 1)
        bend, straight = bend_along(after.move), _MOST_BEND * norm(after.move)
        # The t at which t²·size = t·straight + distance/2.
        size = norm(bend)
        cut = divide(straight + xp.sqrt(straight**2 + 2 * size * distance), 2 * size, 1.0)
        return after, bend, xp.where(search.corrections == 0, xp.fmin(cut, 1), 1)

    def is_too_long(carry: Probe) -> Array:
        probes = carry[0].predictions - search.predictions
        return (carry[2] < _LEAST_CUT) & (probes <= _MOST_SHORTENINGS)

    search, bend, cut = while_loop(
        is_too_long, probe, (search, search.shift, xp.zeros_like(distance))
    )
    return search, xp.where(cut < _LEAST_CUT, 0, bend), xp.maximum(cut, _LEAST_CUT)


def _to_correct(search: _Search, bend: Array, cut: Array) -> _Search:
    """Plan a round that allows for `bend`, on the share `cut` of the move."""
    # A step that met the linear model should still meet it when corrected.
    headroom = xp.where(_is_inside(search.step, search.step_penalty), 2, 1)
    return search._replace(
        radius=xp.where(cut < 1, cut * norm(search.move), search.radius),
        shift=divide(cut * bend, search.fraction),
        next_penalty=headroom * search.step_penalty,
        corrections=search.corrections + 1,
        done=xp.array(False),
    )


def _corrected(search: _Search, step: Step) -> _Search:
    """`step` if the correction was small; done unless another would still change it."""
    moved, length = norm(step.direction - search.step.direction), norm(search.step.direction)
    is_small = moved <= 0.5 * length
    unsettled = is_small & (moved > _SETTLED_CORRECTION * length)
    kept = select(is_small, search._replace(step=step), search)
    return kept._replace(done=~unsettled | (search.corrections >= _MOST_CORRECTIONS))


def _is_inside(step: Step, penalty: Array) -> Array:
    """Whether the multipliers lie inside their ball, so that the step meets the linear model."""
    return norm(step.multipliers) < 0.99 * penalty
