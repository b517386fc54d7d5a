"""Whether a trial point is taken, and how far the next step may go."""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.merit import length_scale, resolution
from jaxpen._methods.auto.trial import Trial
from jaxpen._oracles.flat import FlatProblem, Linearization

_REMEMBERED = 4
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 4.0
_GOOD_RATIO = 0.25
_SUFFICIENT_DECREASE = 1e-4


class Region(NamedTuple):
    """What bounds the next step, and what it is measured against."""

    radius: Array
    growth: Array
    """How far a good step may extend the radius: less, just after a rejection."""
    shift: Array
    """The second-order correction of the next step; zero if it has none."""
    recent: Array
    """(f, c) at the last few accepted points, one to a row."""
    milestone: Array
    """(f, c) where the penalty function last fell clearly."""


class Outcome(NamedTuple):
    accepted: Array
    descended: Array
    """Whether the penalty function reached a new low, by more than rounding."""
    glided: Array
    """Whether the Lagrangian fell by an amount that only the gradients can show."""
    step: Array
    change: Array
    """The change in the Lagrangian's gradient along `step`."""
    region: Region


def fresh_region(x: Array, at: Linearization) -> Region:
    recent = xp.tile(_values(at), (_REMEMBERED, 1))
    growth = xp.full((), _MOST_GROWTH, x.dtype)
    return Region(length_scale(x), growth, xp.zeros_like(at.values), recent, _values(at))


def assess(
    flat: FlatProblem,
    x: Array,
    old: Linearization,
    trial: Trial,
    new: Linearization,
    region: Region,
    may_correct: bool,
) -> Outcome:
    """Accept the trial if the penalty function is sufficiently below its recent values."""
    merit, step = trial.merit, trial.x - x
    weight, penalty, length = merit.objective_weight, merit.penalty, norm(step)
    distance, reached = merit.distance(flat, old.values), merit.distance(flat, new.values)

    def rise(objective_rise: Array, values: Array) -> Array:
        return weight * objective_rise + penalty * (merit.distance(flat, values) - distance)

    slope, linear_values = dot(old.gradient, step), old.values + dot(old.jacobian, step)
    promised = xp.maximum(-rise(slope, linear_values + trial.fraction * region.shift), 0)
    actual = rise(new.objective - old.objective, new.values)
    gradient_change, jacobian_change = new.gradient - old.gradient, new.jacobian - old.jacobian
    change = weight * gradient_change + dot(trial.multipliers, jacobian_change)

    # Near a solution, rounding swamps a difference of values but not the trapezoid rule.
    mean_slope = slope + dot(gradient_change, step) / 2
    mean_values = linear_values + dot(jacobian_change, step) / 2
    force = weight * norm(old.gradient) + penalty + norm(x) * divide(norm(change), length)
    rounding = flat.epsilon**0.8 * (weight * xp.abs(old.objective) + force * norm(x))
    trapezoid = rise(mean_slope, mean_values)
    is_smooth = (xp.abs(actual - trapezoid) <= rounding) & (length <= 0.01 * length_scale(x))
    actual = xp.where(is_smooth, trapezoid, actual)
    lagrangian_fall = -mean_slope - dot(trial.multipliers, mean_values - old.values)
    glides = is_smooth & (weight > 0) & (lagrangian_fall > 30 * flat.epsilon * force * length)

    earlier = rise(region.recent[:, 0] - old.objective, region.recent[:, 1:])
    blur = 4 * flat.epsilon * weight * xp.abs(old.objective) + penalty * resolution(flat, x)
    sufficient = actual <= xp.maximum(earlier.max() - blur, 0) - _SUFFICIENT_DECREASE * promised
    # A violation that rounding alone could give must not veto the last steps.
    sufficient |= glides & (reached <= 2 * resolution(flat, x))
    # The penalty function may be unbounded below far from the constraints.
    accepted = all_finite(new) & sufficient & (reached <= 2 * distance + length_scale(x))

    bend = new.values - linear_values
    without_bend = rise(new.objective - old.objective, linear_values) + dot(trial.multipliers, bend)
    bend_is_to_blame = (without_bend < 0) & (norm(merit.scales * bend) <= 0.5 * length)
    corrects = may_correct & ~accepted & ~region.shift.any() & bend_is_to_blame
    radius = _next_radius(region, length, accepted, promised, actual)
    recent = xp.concatenate([region.recent[1:], _values(new)[None]])
    milestone = rise(region.milestone[0] - old.objective, region.milestone[1:])
    descended = accepted & (actual < milestone - 10 * blur)
    return Outcome(
        accepted=accepted,
        descended=descended,
        glided=accepted & glides,
        step=step,
        change=change,
        region=Region(
            xp.where(corrects, region.radius, radius),
            xp.where(accepted, xp.minimum(1.5 * region.growth, _MOST_GROWTH), _LEAST_GROWTH),
            xp.where(corrects, divide(bend, trial.fraction), 0),
            xp.where(accepted, recent, region.recent),
            xp.where(descended, _values(new), region.milestone),
        ),
    )


def _next_radius(
    region: Region, length: Array, accepted: Array, promised: Array, rise: Array
) -> Array:
    # The minimiser of the parabola through the slope at the start and the value at the trial.
    shrink = xp.clip(divide(promised, 2 * (rise + promised), 0.25), 0.1, 0.5)
    longer = xp.where(-rise >= _GOOD_RATIO * promised, region.growth * length, 0)
    return xp.where(accepted, xp.maximum(region.radius, longer), xp.fmax(shrink, 0.1) * length)


def _values(at: Linearization) -> Array:
    return xp.concatenate([at.objective[None], at.values])
