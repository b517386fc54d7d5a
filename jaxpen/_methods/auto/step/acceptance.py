"""The acceptance test for a trial step, and the update of the trust region.

The test is Armijo's on the merit function, in the non-monotone form of Grippo, Lampariello and
Lucidi (1986). Where rounding swamps a difference of values, it uses the gradients' estimate of that
difference (Hager and Zhang, 2005). A step that is rejected through the Maratos effect is tried
again with a second-order correction (Fletcher, 1982).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._methods.auto.step.merit import Trial
from jaxpen._methods.auto.step.scaling import Point, Scaling

_ARMIJO_FRACTION = 1e-4
_REMEMBERED_POINTS = 3
_GOOD_RATIO = 0.25
"""Of the predicted reduction. A step that achieves more extends the radius."""
RADIUS_GROWTH = 4.0
LEAST_CUT = 0.1
"""Of a step: the least that one cut leaves of it."""
LEAST_GAIN = 0.1
"""The share of the violation that a step should promise to remove."""
SHORT_STEP = 0.05**1.5
"""Of the point's size. Along a shorter step the trapezoid rule is as good as the values."""
_TANGENTIAL_VIOLATION = 0.1
"""Of the step's length. With less violation, the step is judged by the Lagrangian."""


class TrustRegion(NamedTuple):
    """The trust region, with the past values against which the next step is tested.

    A step is cut to the radius, which follows the ratio of the actual reduction to the predicted
    (Nocedal and Wright, 2006, chapter 4).
    """

    radius: Array
    growth: Array
    """How far a good step may extend the radius: less, just after a rejection."""
    correction: Array
    """The second-order correction of the next step; zero if it has none."""
    recent: Array
    """(f, B, c) at the last few points before this one, one to a row; NaN where there is none."""
    reference: Array
    """(f, B, c) where the penalty function last fell clearly."""


class StepOutcome(NamedTuple):
    """The result of the acceptance test, with the step's secant pair."""

    tried: Array
    """Whether the evaluation was of a trial step, and not of a changed NLP or a new start."""
    accepted: Array
    descended: Array
    """Whether the penalty function reached a new low, by more than rounding."""
    approximate_descent: Array
    """Whether the Lagrangian fell by an amount that only the gradients can show."""
    promising: Array
    """Whether the step went a good way towards feasibility, or was only held by its radius."""
    step: Array
    change: Array
    """The change in the Lagrangian's gradient along `step`."""


class BarrierChange(NamedTuple):
    """The logarithmic barrier B and the slacks, at the start of a step and at its end."""

    barriers: tuple[Array, Array]
    slacks: tuple[Array, Array]
    """The second have been raised to their constraints' own, where they fell short."""
    slack_step: Array
    slope: Array
    """That of B along the step."""
    is_shifted: Array
    """Whether the Hessian needed an inertia correction."""


def init_trust_region(point: Point) -> TrustRegion:
    """Return a trust region as large as the point, with no past values."""
    growth = xp.full((), RADIUS_GROWTH, point.x.dtype)
    recent = xp.full((_REMEMBERED_POINTS, 2 + len(point.at.values)), np.nan, point.x.dtype)
    values = recent[0]
    return TrustRegion(point.size, growth, xp.zeros_like(point.at.values), recent, values)


def no_outcome(point: Point) -> StepOutcome:
    no, zeros = xp.array(False), xp.zeros_like(point.x)
    return StepOutcome(no, no, no, no, ~no, zeros, zeros)


class _Reductions:
    """The actual and predicted changes in the merit function and the Lagrangian along a step.

    Attributes:
        predicted: The fall of the penalty function in the linear model.
        actual: Its rise; by the trapezoid rule on gradients, where that agrees within rounding.
        rounding_error: The rounding error of a difference of its values.
    """

    def __init__(
        self,
        scaling: Scaling,
        start: Point,
        trial: Trial,
        end: Point,
        barrier: BarrierChange | None,
        correction: Array,
    ) -> None:
        (x, old), new, merit = start, end.at, trial.merit
        self._scaling, self._merit = scaling, merit
        weight, multipliers, epsilon = merit.objective_weight, trial.multipliers, scaling.epsilon
        step, size, zero = end.x - x, norm(x), 0 * merit.penalty
        self.length = length = norm(step)
        slope, linear_change = weight * dot(old.gradient, step), dot(old.jacobian, step)
        rise = weight * (new.objective - old.objective)
        self.second_order_error = new.values - old.values - linear_change
        gradient_change = weight * (new.gradient - old.gradient)
        mean_slope = slope + dot(gradient_change, step) / 2
        bend = (dot(new.jacobian, step) - linear_change) / 2
        self.lagrangian_gradient_change = gradient_change + (
            dot(multipliers, new.jacobian) - dot(multipliers, old.jacobian)
        )
        before, after, barriers = old.values, new.values, (zero, zero)
        magnitude = weight * xp.abs(old.objective)
        if barrier is not None:
            mu, barriers = merit.barrier_parameter, barrier.barriers
            before, after = before + barrier.slacks[0], after + barrier.slacks[1]
            linear_change = linear_change + barrier.slack_step
            bend = bend + barrier.slacks[1] - barrier.slacks[0] - barrier.slack_step
            barrier_rise = mu * (barriers[1] - barriers[0])
            rise, mean_slope = rise + barrier_rise, mean_slope + barrier_rise
            slope, magnitude = slope + mu * barrier.slope, magnitude + mu * xp.abs(barriers[0])
        self.start = xp.concatenate([xp.array([old.objective, barriers[0]]), before])
        self.end = xp.concatenate([xp.array([new.objective, barriers[1]]), after])

        linear_values = before + linear_change
        corrected, mean_values = linear_values + trial.fraction * correction, linear_values + bend
        distances = merit.distance(
            scaling, xp.array([before, after, linear_values, corrected, mean_values])
        )
        self.distance, self.reached = distances[0], distances[1]
        further = merit.penalty * (distances - self.distance)
        self.predicted = xp.maximum(-slope - further[3], 0)
        self.rise_if_corrected = rise + further[2] + dot(multipliers, self.second_order_error)
        self.lagrangian_slope = slope + dot(multipliers, linear_change)
        self.lagrangian_rise = rise + dot(multipliers, after - before)
        self.resolution = scaling.resolution(x)
        self.rounding_error = 4 * epsilon * magnitude + merit.penalty * self.resolution

        curvature = divide(norm(self.lagrangian_gradient_change), length)
        gradient_scale = weight * norm(old.gradient) + merit.penalty + size * curvature
        rounding = epsilon**0.8 * (magnitude + gradient_scale * size)
        by_values, trapezoid = rise + further[1], mean_slope + further[4]
        is_short = (length <= SHORT_STEP * start.size) | (self.predicted <= rounding)
        is_smooth = is_short & (xp.abs(by_values - trapezoid) <= rounding)
        self.actual = xp.where(is_smooth, trapezoid, by_values)
        fall = -mean_slope - dot(multipliers, linear_change + bend)
        is_clear = fall > 30 * epsilon * gradient_scale * length
        self.approximate_descent = is_smooth & is_clear & ~merit.restoring

    def rise_to(self, rows: Array) -> Array:
        """Return the merit function's rise from the start to each row (f, B, c); 0 for NaN."""
        merit, rises = self._merit, rows[:, :2] - self.start[None, :2]
        further = merit.distance(self._scaling, rows[:, 2:]) - self.distance
        rise = merit.objective_weight * rises[:, 0] + merit.barrier_parameter * rises[:, 1]
        return xp.where(xp.isnan(rises[:, 0]), 0, rise + merit.penalty * further)


def accept_step(
    scaling: Scaling,
    start: Point,
    trial: Trial,
    end: Point,
    barrier: BarrierChange | None,
    trust_region: TrustRegion,
    is_finite: Array,
) -> tuple[StepOutcome, TrustRegion]:
    """Accept the trial if the merit function passes Armijo's test, and update the trust region."""
    found = _Reductions(scaling, start, trial, end, barrier, trust_region.correction)
    reference = xp.where(xp.isnan(trust_region.reference[0]), found.start, trust_region.reference)
    rises = found.rise_to(xp.concatenate([reference[None], trust_region.recent]))
    allowed = xp.maximum(rises[1:].max() - found.rounding_error, 0)
    if scaling.is_affine.all():
        # With no curved constraint to excuse it, a large rise may leave the basin for a worse one.
        allowed = xp.minimum(allowed, found.predicted)
    # Where the curvature changes fast, rises and poor steps would repeat in a cycle.
    allowed = xp.where(scaling.nlp.is_sharp, 0, allowed)
    if barrier is not None:
        # Rises are allowed for the sake of Newton's steps, and a shifted step is none.
        allowed = xp.where(barrier.is_shifted, 0, allowed)
    sufficient = found.actual <= allowed - _ARMIJO_FRACTION * found.predicted
    # A violation that rounding alone could give must not veto the last steps.
    sufficient |= found.approximate_descent & (found.reached <= 2 * found.resolution)
    # One far smaller than the step is mended at the price that the multipliers put on it.
    is_tangential = (
        xp.maximum(found.distance, found.reached) <= _TANGENTIAL_VIOLATION * found.length
    )
    expected = xp.minimum(_GOOD_RATIO * found.lagrangian_slope, 0)
    is_tangential &= found.lagrangian_rise + found.rounding_error < expected
    is_tangential &= ~trial.merit.restoring
    # The penalty function may be unbounded below far from the constraints.
    is_near = found.reached <= 2 * found.distance + start.size
    accepted = is_finite & (sufficient | is_tangential) & is_near

    error = found.second_order_error
    is_maratos = is_finite & error.any() & (found.rise_if_corrected < 0)
    is_maratos &= norm(trial.merit.scales * error) <= found.length / 2
    may_correct = barrier is not None or not scaling.nlp.predicts_correction
    corrects = may_correct & ~accepted & ~trust_region.correction.any() & is_maratos
    by_lagrangian = -found.lagrangian_slope, found.lagrangian_rise
    predicted, actual = select(is_tangential, by_lagrangian, (found.predicted, found.actual))
    radius = _update_radius(trust_region, found.length, accepted, predicted, actual)
    is_poor = scaling.nlp.is_sharp & accepted & (-actual < LEAST_GAIN * predicted)
    radius = xp.where(corrects, trust_region.radius, xp.where(is_poor, found.length / 2, radius))
    descended = accepted & (found.actual < rises[0] - 10 * found.rounding_error)
    outcome = StepOutcome(
        tried=xp.array(True),
        accepted=accepted,
        descended=descended,
        approximate_descent=accepted & found.approximate_descent,
        promising=(trial.gain > LEAST_GAIN) | (radius > trust_region.radius),
        step=end.x - start.x,
        change=found.lagrangian_gradient_change,
    )
    recent = xp.concatenate([trust_region.recent[1:], found.start[None]])
    return outcome, TrustRegion(
        radius,
        xp.where(accepted, xp.minimum(1.5 * trust_region.growth, RADIUS_GROWTH), 2),
        xp.where(corrects, divide(error, trial.fraction), 0),
        xp.where(accepted, recent, trust_region.recent),
        xp.where(descended, found.end, reference),
    )


def _update_radius(
    trust_region: TrustRegion, length: Array, accepted: Array, predicted: Array, rise: Array
) -> Array:
    # The minimiser of the parabola through the slope at the start and the value at the trial.
    shrink = xp.minimum(divide(predicted, 2 * (rise + predicted), 1 / 4), 1 / 2)
    longer = xp.where(-rise >= _GOOD_RATIO * predicted, trust_region.growth * length, 0)
    shorter = xp.fmax(shrink, LEAST_CUT) * length
    return xp.where(accepted, xp.maximum(trust_region.radius, longer), shorter)
