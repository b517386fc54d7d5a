"""The prox-linear subproblem, with penalty steering and second-order correction.

The steering follows Byrd, Nocedal and Waltz (2008), and the correction Fletcher (1982).
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when, while_loop
from jaxpen._base.linalg import divide, dot, epsilon, norm
from jaxpen._base.tree import all_finite
from jaxpen._linalg.metric import Dense, LimitedMemory
from jaxpen._linalg.penalty import linearized_violation, penalty_ceiling
from jaxpen._linalg.subproblem import Step, prox_linear_step
from jaxpen._methods.auto.step.acceptance import LEAST_CUT, LEAST_GAIN
from jaxpen._methods.auto.step.merit import PENALTY_MARGIN, Merit, Trial
from jaxpen._methods.auto.step.scaling import Point, Scaling
from jaxpen._problem.box import Box

_FRACTION_TO_BOUNDARY = 0.9
_PENALTY_FLOOR = 0.1
"""Of the gradient's length."""
_PENALTY_RISE = 10.0
_MOST_RISES = 8
MOST_CORRECTIONS = 3
_SETTLED_CORRECTION = 0.02
"""Of the step. A correction that changes it by less is the last."""
_MOST_SECOND_ORDER = 0.25
"""The second-order error that a correction can mend, as a share of the step."""


class StepLimits(NamedTuple):
    """The trust radius, the pending second-order correction and the noise that a step must heed."""

    radius: Array
    correction: Array
    """Added to the constraints' values, for their second-order error."""
    noise: Array
    """A distance from the constraints that no rise in the penalty should chase."""
    is_open: Array
    """The parameters that may go only a fraction of the way to their bounds."""


class SubproblemSolution(NamedTuple):
    """The trial, with what the next subproblem can use."""

    trial: Trial
    active: Array
    meets_model: Array
    """Whether the step meets the linearised constraints. If not, the multipliers follow ρ."""
    predictions: Array


class _SubproblemLoop(NamedTuple):
    """The state of a loop of subproblems, which first steers the penalty and then corrects."""

    step: Step
    step_penalty: Array
    left: Array
    """The scaled violation that `step` leaves in the linear model."""
    radius: Array
    next_penalty: Array
    correction: Array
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
        return xp.where(xp.isfinite(move).all(), move, 0)


def initial_penalty(
    scaling: Scaling, point: Point, metric: Dense | LimitedMemory, merit: Merit
) -> Array:
    gradient_scale = xp.maximum(
        norm(point.at.gradient), metric.typical() * merit.distance(scaling, point.at.values)
    )
    least = _PENALTY_FLOOR * gradient_scale
    if scaling.nlp.is_soft_maximum.any():
        # A sharp maximum shows one entry's price, and at its corner all of them are due.
        corner = PENALTY_MARGIN * xp.abs(point.at.gradient).sum()
        least = xp.maximum(least, scaling.nlp.is_sharp * corner)
    penalty = xp.where(merit.restoring, 1, xp.maximum(merit.penalty, least))
    return xp.minimum(
        xp.maximum(penalty, 1 / penalty_ceiling(gradient_scale)), penalty_ceiling(gradient_scale)
    )


def solve_subproblems(
    scaling: Scaling,
    point: Point,
    metric: Dense | LimitedMemory,
    merit: Merit,
    guess: Array,
    limits: StepLimits,
    predict: Callable[[Array], Array] | None,
) -> SubproblemSolution:
    """Return the step from `point`, cut to the radius. `guess` is an earlier active set.

    The penalty rises for as long as that buys linearised feasibility. With `predict`, a cheap
    estimate of the constraints at a point, the correction is found before the step is tried.
    """
    (x, at), scales = point, merit.scales
    local, distance = scaling.subproblem(x, merit.scale(at)), merit.distance(scaling, at.values)
    if local.box is not None:
        sides = (xp.where(limits.is_open, _FRACTION_TO_BOUNDARY * a, a) for a in local.box)
        local = local._replace(box=Box(*sides))
    first, resolution = initial_penalty(scaling, point, metric, merit), scaling.resolution(x)

    def second_order_error(move: Array) -> Array:
        assert predict is not None
        error = (
            scales * predict(scaling.take_step(x, move)) - local.values - dot(local.jacobian, move)
        )
        return xp.where(all_finite(error) & (norm(error) > resolution), error, 0)

    def predict_correction(search: _SubproblemLoop) -> _SubproblemLoop:
        return _plan_correction(*_probe_correction(search, second_order_error, distance))

    def solve(search: _SubproblemLoop) -> _SubproblemLoop:
        corrected = local._replace(values=local.values + search.correction)
        step = prox_linear_step(corrected, metric, search.next_penalty, search.step.active)

        def steer(search: _SubproblemLoop) -> _SubproblemLoop:
            left = linearized_violation(corrected, step.direction)
            search = _steer_penalty(
                search, step, left, distance, xp.maximum(limits.noise, resolution)
            )
            return search._replace(done=search.done | merit.restoring)

        if predict is None:
            return steer(search)
        correcting = search.corrections > 0
        search = select(correcting, _apply_correction(search, step), steer(search))
        return when(correcting != search.done, predict_correction, search)

    blank, none = Step(xp.zeros_like(x), 0 * scales, 0 * first, guess), xp.int32(0)
    correction = scales * limits.correction
    start = _SubproblemLoop(
        blank, first, distance, limits.radius, first, correction, none, none, none, xp.array(False)
    )
    last = while_loop(lambda search: ~search.done, solve, start)

    needed = xp.maximum(PENALTY_MARGIN * last.step.multiplier_norm, first / 2)
    meets_model = _is_inside(last.step, last.step_penalty)
    penalty = xp.where(meets_model, needed, last.step_penalty)
    trial = Trial(
        x=scaling.take_step(x, last.move),
        merit=merit._replace(
            penalty=xp.where(merit.restoring, 1, xp.fmin(penalty, penalty_ceiling(x)))
        ),
        multipliers=scales * last.step.multipliers,
        direction=last.step.direction,
        fraction=last.fraction,
        gain=1 - divide(linearized_violation(local, last.move), distance),
        is_forced=xp.array(False),
    )
    return SubproblemSolution(trial, last.step.active, meets_model, last.predictions)


def _steer_penalty(
    search: _SubproblemLoop, step: Step, left: Array, distance: Array, noise: Array
) -> _SubproblemLoop:
    """The better of `step` and the last one; done unless a higher penalty is worth a try."""
    penalty, length, least = search.next_penalty, norm(step.direction), LEAST_GAIN
    gain, earlier_gain = distance - left, distance - search.left
    met = _is_inside(step, penalty) | (left <= noise)
    is_measurable = earlier_gain > 100 * epsilon(left) * distance
    futile = ~met & is_measurable & (gain < (1 + 2 * least) * earlier_gain)
    long_enough = (length > search.radius) & (gain > least * xp.minimum(distance, length))
    may_rise = (search.rises < _MOST_RISES) & (penalty < penalty_ceiling(left))
    kept = select(futile, search, search._replace(step=step, step_penalty=penalty, left=left))
    return kept._replace(
        next_penalty=_PENALTY_RISE * penalty,
        rises=search.rises + 1,
        done=met | futile | long_enough | ~may_rise | xp.isnan(left),
    )


class _Probe(NamedTuple):
    """A prediction of the constraints' second-order error along a step."""

    search: _SubproblemLoop
    error: Array
    """The second-order error of the search's move."""
    cut: Array
    """The share of the move on which a correction can mend that."""


def _probe_correction(
    search: _SubproblemLoop, second_order_error: Callable[[Array], Array], distance: Array
) -> _Probe:
    """The cut assumes a parabola. An exponential would make it far too small, so a move that is
    much too long is shortened and probed again."""
    least = LEAST_CUT

    def probe(last: _Probe) -> _Probe:
        before, is_first = last.search, last.search.predictions == search.predictions
        radius = xp.where(is_first, before.radius, least * norm(before.move))
        after = before._replace(radius=radius, predictions=before.predictions + 1)
        move = after.move
        error, straight = second_order_error(move), _MOST_SECOND_ORDER * norm(move)
        # The t at which t²·size = t·straight + distance/2.
        size = norm(error)
        cut = divide(straight + xp.sqrt(straight**2 + 2 * size * distance), 2 * size, 1.0)
        return _Probe(after, error, xp.where(search.corrections == 0, xp.fmin(cut, 1), 1))

    def is_too_long(last: _Probe) -> Array:
        probes = last.search.predictions - search.predictions
        return (last.cut < least) & (probes <= MOST_CORRECTIONS)

    last = while_loop(is_too_long, probe, _Probe(search, search.correction, 0 * distance))
    return _Probe(
        last.search, xp.where(last.cut < least, 0, last.error), xp.maximum(last.cut, least)
    )


def _plan_correction(search: _SubproblemLoop, error: Array, cut: Array) -> _SubproblemLoop:
    """Plan a round that allows for the second-order `error`, on the share `cut` of the move."""
    # A step that met the linear model should still meet it when corrected.
    headroom = xp.where(_is_inside(search.step, search.step_penalty), 2, 1)
    return search._replace(
        radius=xp.where(cut < 1, cut * norm(search.move), search.radius),
        correction=divide(cut * error, search.fraction),
        next_penalty=headroom * search.step_penalty,
        corrections=search.corrections + 1,
        done=xp.array(False),
    )


def _apply_correction(search: _SubproblemLoop, step: Step) -> _SubproblemLoop:
    """`step` if the correction was small; done unless another would still change it."""
    moved, length = norm(step.direction - search.step.direction), norm(search.step.direction)
    is_small = moved <= length / 2
    unsettled = is_small & (moved > _SETTLED_CORRECTION * length)
    kept = select(is_small, search._replace(step=step), search)
    return kept._replace(done=~unsettled | (search.corrections >= MOST_CORRECTIONS))


def _is_inside(step: Step, penalty: Array) -> Array:
    """Whether the multipliers lie inside their ball, so that the step meets the linear model."""
    return norm(step.multipliers) < 0.99 * penalty
