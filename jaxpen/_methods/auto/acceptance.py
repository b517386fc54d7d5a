"""The acceptance test for a trial step, and the update of the trust region.

The test is Armijo's on the merit function, in the non-monotone form of Grippo, Lampariello and
Lucidi (1986). Where rounding swamps a difference of values, it uses the gradients' estimate of that
difference (Hager and Zhang, 2005). A step that is rejected through the Maratos effect is tried
again with a second-order correction (Fletcher, 1982).
"""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.scaling import Point, Scaling
from jaxpen._methods.auto.sqp_step import Trial
from jaxpen._nlp.flat import ProblemLinearization

_SHORT_STEP = 0.05**1.5
"""Of the point's size. Along a shorter step the trapezoid rule is as good as the values."""
_TANGENTIAL_VIOLATION = 1e-3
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
    """(f, c) at the last few accepted points, one to a row."""
    reference: Array
    """(f, c) where the penalty function last fell clearly."""


class StepOutcome(NamedTuple):
    """The result of the acceptance test, with the step's secant pair."""

    tried: Array
    """Whether the evaluation was of a trial step, and not of new rows or a new start."""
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


def init_trust_region(point: Point) -> TrustRegion:
    values, growth = _values(point.at), xp.full((), CONSTANTS.radius_growth, point.x.dtype)
    recent = xp.array([values] * CONSTANTS.remembered_points)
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
        self, scaling: Scaling, start: Point, trial: Trial, end: Point, correction: Array
    ) -> None:
        (x, old), new, merit = start, end.at, trial.merit
        self._scaling, self._merit, self._old = scaling, merit, old
        weight, multipliers = merit.objective_weight, trial.multipliers
        self.step = step = end.x - x
        self.length = length = norm(step)
        self.distance, self.reached = (merit.distance(scaling, at.values) for at in (old, new))
        slope, linear_values = dot(old.gradient, step), old.values + dot(old.jacobian, step)
        self.second_order_error = new.values - linear_values
        corrected = linear_values + trial.fraction * correction
        self.predicted = xp.maximum(-self.rise(slope, corrected), 0)
        rise = new.objective - old.objective
        self.rise_if_corrected = self.rise(rise, linear_values) + dot(
            multipliers, self.second_order_error
        )
        self.lagrangian_slope = slope + dot(multipliers, linear_values - old.values)
        self.lagrangian_rise = rise + dot(multipliers, new.values - old.values)
        self.rounding_error = 4 * scaling.epsilon * weight * xp.abs(old.objective)
        self.rounding_error += merit.penalty * scaling.resolution(x)

        gradient_change, jacobian_change = new.gradient - old.gradient, new.jacobian - old.jacobian
        self.lagrangian_gradient_change = weight * gradient_change + dot(
            multipliers, jacobian_change
        )
        mean_slope = slope + dot(gradient_change, step) / 2
        mean_values = linear_values + dot(jacobian_change, step) / 2
        curvature = divide(norm(self.lagrangian_gradient_change), length)
        gradient_scale = weight * norm(old.gradient) + merit.penalty + norm(x) * curvature
        rounding = scaling.epsilon**0.8 * (
            weight * xp.abs(old.objective) + gradient_scale * norm(x)
        )
        by_values, trapezoid = self.rise(rise, new.values), self.rise(mean_slope, mean_values)
        is_short = (length <= _SHORT_STEP * start.size) | (self.predicted <= rounding)
        is_smooth = is_short & (xp.abs(by_values - trapezoid) <= rounding)
        self.actual = xp.where(is_smooth, trapezoid, by_values)
        fall = -mean_slope - dot(multipliers, mean_values - old.values)
        is_clear = fall > 30 * scaling.epsilon * gradient_scale * length
        self.approximate_descent = is_smooth & is_clear & ~merit.restoring

    def rise(self, objective_rise: Array, values: Array) -> Array:
        """That of the penalty function, to a point where the constraints have these `values`."""
        merit = self._merit
        further = merit.distance(self._scaling, values) - self.distance
        return merit.objective_weight * objective_rise + merit.penalty * further

    def rise_to(self, values: Array) -> Array:
        """The same for (f, c), or for each row of them."""
        return self.rise(values[..., 0] - self._old.objective, values[..., 1:])


def accept_step(
    scaling: Scaling,
    start: Point,
    trial: Trial,
    end: Point,
    trust_region: TrustRegion,
    may_correct: bool,
) -> tuple[StepOutcome, TrustRegion]:
    """Accept the trial if the merit function passes Armijo's test, and update the trust region."""
    found, merit = _Reductions(scaling, start, trial, end, trust_region.correction), trial.merit
    allowed = xp.maximum(found.rise_to(trust_region.recent).max() - found.rounding_error, 0)
    if scaling.is_affine.all():
        # With no curved constraint to excuse it, a large rise may leave the basin for a worse one.
        allowed = xp.minimum(allowed, found.predicted)
    sufficient = found.actual <= allowed - CONSTANTS.armijo_fraction * found.predicted
    # A violation that rounding alone could give must not veto the last steps.
    sufficient |= found.approximate_descent & (found.reached <= 2 * scaling.resolution(start.x))
    # One far smaller than the step is mended at the price that the multipliers put on it.
    is_tangential = (
        xp.maximum(found.distance, found.reached) <= _TANGENTIAL_VIOLATION * found.length
    )
    expected = xp.minimum(CONSTANTS.good_ratio * found.lagrangian_slope, 0)
    is_tangential &= ~merit.restoring & (found.lagrangian_rise + found.rounding_error < expected)
    # The penalty function may be unbounded below far from the constraints.
    is_near = found.reached <= 2 * found.distance + start.size
    accepted = all_finite(end.at) & (sufficient | is_tangential) & is_near

    error = found.second_order_error
    is_maratos = (found.rise_if_corrected < 0) & (norm(merit.scales * error) <= found.length / 2)
    corrects = may_correct & ~accepted & ~trust_region.correction.any() & is_maratos
    by_lagrangian = -found.lagrangian_slope, found.lagrangian_rise
    predicted, actual = select(is_tangential, by_lagrangian, (found.predicted, found.actual))
    radius = _update_radius(trust_region, found.length, accepted, predicted, actual)
    radius, values = xp.where(corrects, trust_region.radius, radius), _values(end.at)
    descended = accepted & (
        found.actual < found.rise_to(trust_region.reference) - 10 * found.rounding_error
    )
    outcome = StepOutcome(
        tried=xp.array(True),
        accepted=accepted,
        descended=descended,
        approximate_descent=accepted & found.approximate_descent,
        promising=(trial.gain > CONSTANTS.least_gain) | (radius > trust_region.radius),
        step=found.step,
        change=found.lagrangian_gradient_change,
    )
    return outcome, TrustRegion(
        radius,
        xp.where(accepted, xp.minimum(1.5 * trust_region.growth, CONSTANTS.radius_growth), 2),
        xp.where(corrects, divide(error, trial.fraction), 0),
        xp.where(
            accepted, xp.concatenate([trust_region.recent[1:], values[None]]), trust_region.recent
        ),
        xp.where(descended, values, trust_region.reference),
    )


def _update_radius(
    trust_region: TrustRegion, length: Array, accepted: Array, predicted: Array, rise: Array
) -> Array:
    # The minimiser of the parabola through the slope at the start and the value at the trial.
    shrink = xp.minimum(divide(predicted, 2 * (rise + predicted), 1 / 4), 1 / 2)
    longer = xp.where(-rise >= CONSTANTS.good_ratio * predicted, trust_region.growth * length, 0)
    shorter = xp.fmax(shrink, CONSTANTS.least_cut) * length
    return xp.where(accepted, xp.maximum(trust_region.radius, longer), shorter)


def _values(at: ProblemLinearization) -> Array:
    return xp.concatenate([at.objective[None], at.values])
