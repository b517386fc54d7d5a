"""Whether a trial point is taken, and how far the next step may go.

The test is non-monotone (Grippo, Lampariello and Lucidi, 1986). Where rounding swamps a difference
of values, it uses the gradients' estimate of that difference (Hager and Zhang, 2005).
"""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Frame, Point
from jaxpen._methods.auto.trial import Trial
from jaxpen._oracles.flat import Linearization


class Region(NamedTuple):
    """What bounds the next step, and what it is measured against."""

    radius: Array
    growth: Array
    """How far a good step may extend the radius: less, just after a rejection."""
    correction: Array
    """The second-order correction of the next step; zero if it has none."""
    recent: Array
    """(f, c) at the last few accepted points, one to a row."""
    reference: Array
    """(f, c) where the penalty function last fell clearly."""


class Outcome(NamedTuple):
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


def fresh_region(point: Point) -> Region:
    values, growth = _values(point.at), xp.full((), CONSTANTS.radius_growth, point.x.dtype)
    recent = xp.array([values] * CONSTANTS.remembered_points)
    return Region(point.size, growth, xp.zeros_like(point.at.values), recent, values)


def untried(point: Point) -> Outcome:
    no, zeros = xp.array(False), xp.zeros_like(point.x)
    return Outcome(no, no, no, no, ~no, zeros, zeros)


def assess(
    frame: Frame, start: Point, trial: Trial, end: Point, region: Region, may_correct: bool
) -> tuple[Outcome, Region]:
    """Accept the trial if the penalty function is sufficiently below its recent values."""
    (x, old), new, merit, step = start, end.at, trial.merit, end.x - start.x
    weight, penalty, length = merit.objective_weight, merit.penalty, norm(step)
    distance, reached = merit.distance(frame, old.values), merit.distance(frame, new.values)

    def rise(objective_rise: Array, values: Array) -> Array:
        return weight * objective_rise + penalty * (merit.distance(frame, values) - distance)

    slope, linear_values = dot(old.gradient, step), old.values + dot(old.jacobian, step)
    promised = xp.maximum(-rise(slope, linear_values + trial.fraction * region.correction), 0)
    actual = rise(new.objective - old.objective, new.values)
    gradient_change, jacobian_change = new.gradient - old.gradient, new.jacobian - old.jacobian
    change = weight * gradient_change + dot(trial.multipliers, jacobian_change)

    mean_slope = slope + dot(gradient_change, step) / 2
    mean_values = linear_values + dot(jacobian_change, step) / 2
    force = weight * norm(old.gradient) + penalty + norm(x) * divide(norm(change), length)
    rounding = frame.epsilon**0.8 * (weight * xp.abs(old.objective) + force * norm(x))
    trapezoid = rise(mean_slope, mean_values)
    is_short = (length <= CONSTANTS.near**1.5 * start.size) | (promised <= rounding)
    is_smooth = is_short & (xp.abs(actual - trapezoid) <= rounding)
    actual = xp.where(is_smooth, trapezoid, actual)
    lagrangian_fall = -mean_slope - dot(trial.multipliers, mean_values - old.values)
    descends = (
        is_smooth & ~merit.restoring & (lagrangian_fall > 30 * frame.epsilon * force * length)
    )

    resolution = frame.resolution(x)
    earlier = rise(region.recent[:, 0] - old.objective, region.recent[:, 1:])
    blur = 4 * frame.epsilon * weight * xp.abs(old.objective) + penalty * resolution
    allowed = xp.maximum(earlier.max() - blur, 0) - CONSTANTS.sufficient_decrease * promised
    # A violation that rounding alone could give must not veto the last steps.
    sufficient = (actual <= allowed) | (descends & (reached <= 2 * resolution))
    # A violation far smaller than the step is mended at the price that the multipliers put on it.
    is_tangent = ~merit.restoring & (xp.maximum(distance, reached) <= CONSTANTS.negligible * length)
    lagrangian_slope = slope + dot(trial.multipliers, linear_values - old.values)
    lagrangian_rise = (
        new.objective - old.objective + dot(trial.multipliers, new.values - old.values)
    )
    is_tangent &= lagrangian_rise + blur < xp.minimum(CONSTANTS.good_ratio * lagrangian_slope, 0)
    sufficient |= is_tangent
    # The penalty function may be unbounded below far from the constraints.
    accepted = all_finite(new) & sufficient & (reached <= 2 * distance + start.size)

    error = new.values - linear_values
    without_error = rise(new.objective - old.objective, linear_values) + dot(
        trial.multipliers, error
    )
    is_maratos = (without_error < 0) & (norm(merit.scales * error) <= length / 2)
    corrects = may_correct & ~accepted & ~region.correction.any() & is_maratos
    promised, measured = select(
        is_tangent, (-lagrangian_slope, lagrangian_rise), (promised, actual)
    )
    radius = xp.where(
        corrects, region.radius, _next_radius(region, length, accepted, promised, measured)
    )
    reference = rise(region.reference[0] - old.objective, region.reference[1:])
    descended, values = accepted & (actual < reference - 10 * blur), _values(new)
    promising = (trial.gain > CONSTANTS.least_gain) | (radius > region.radius)
    outcome = Outcome(
        xp.array(True), accepted, descended, accepted & descends, promising, step, change
    )
    return outcome, Region(
        radius,
        xp.where(accepted, xp.minimum(1.5 * region.growth, CONSTANTS.radius_growth), 2),
        xp.where(corrects, divide(error, trial.fraction), 0),
        xp.where(accepted, xp.concatenate([region.recent[1:], values[None]]), region.recent),
        xp.where(descended, values, region.reference),
    )


def _next_radius(
    region: Region, length: Array, accepted: Array, promised: Array, rise: Array
) -> Array:
    # The minimiser of the parabola through the slope at the start and the value at the trial.
    shrink = xp.minimum(divide(promised, 2 * (rise + promised), 1 / 4), 1 / 2)
    longer = xp.where(-rise >= CONSTANTS.good_ratio * promised, region.growth * length, 0)
    shorter = xp.fmax(shrink, CONSTANTS.least_cut) * length
    return xp.where(accepted, xp.maximum(region.radius, longer), shorter)


def _values(at: Linearization) -> Array:
    return xp.concatenate([at.objective[None], at.values])
