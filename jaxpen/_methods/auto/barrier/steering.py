"""After a step: lower the barrier, steer the penalty, and say when the run cannot go on."""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.linalg import divide, norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.accuracy import Yardsticks
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.model import Model
from jaxpen._methods.auto.barrier.state import BarrierState, Course, Interior, Setbacks, no_points
from jaxpen._methods.auto.barrier.step import Stepped
from jaxpen._methods.auto.barrier.workbench import Workbench
from jaxpen._methods.auto.constants import CONSTANTS


class Steered(NamedTuple):
    state: BarrierState
    status: Any = RUNNING
    lands: bool = False
    """Whether a landing is worth a try."""


def steered(bench: Workbench, state: BarrierState, stepped: Stepped, sticks: Yardsticks) -> Steered:
    model, course, rounding = stepped.after, state.course, 10 * bench.flat.epsilon
    # Under a penalty that cannot meet the constraints, the forces are the penalty's.
    force = max(
        stepped.force, course.is_elastic * np.abs(model.interior.multipliers / course.scales).max()
    )
    error, is_infeasible = model.final_error(force, rounding), bool(sticks.is_infeasible)
    state = state._replace(setbacks=_watched(state.setbacks, stepped, error, is_infeasible))
    is_solved = model.error(course.weight, force, rounding) <= BARRIER.stage_error * course.weight
    is_blocked = state.setbacks.short_steps >= BARRIER.short_patience or stepped.share == 0
    if not course.is_elastic and is_infeasible and is_blocked:
        pull = _objective_pull(state, stepped)
        return _elastic(state, model, CONSTANTS.penalty_rise * pull, pull)
    state = _with_scales(
        _with_weight(state, model, is_solved or stepped.share == 0, force, rounding), sticks
    )
    if course.is_elastic:
        return _steered_penalty(state, stepped, error / force, is_infeasible)
    steering = _towards_landing(state, stepped, error, rounding)
    if not _gains(stepped, bench.flat.epsilon):
        return steering
    # While steps gain, a landing that fails is not to be blamed on rounding.
    setbacks = steering.state.setbacks._replace(failures=0)
    return Steered(state._replace(setbacks=setbacks), lands=steering.lands)


def _objective_pull(state: BarrierState, stepped: Stepped) -> float:
    """A size for the multipliers that does not follow them, as the Lagrangian's Hessian does."""
    return max(norm(stepped.after.at.gradient), min(stepped.force, state.setbacks.first_force))


def _watched(setbacks: Setbacks, stepped: Stepped, error: float, is_infeasible: bool) -> Setbacks:
    model, share = stepped.after, stepped.share
    pull = norm(model.interior.multipliers / model.course.scales)
    descends = (
        share > CONSTANTS.least_cut and (model.parts - stepped.before.parts) @ [1, 0, pull] < 0
    )
    rise, _, strayed = model.parts - stepped.before.parts
    escapes = model.course.is_elastic and rise < 0 < strayed
    improves = error < CONSTANTS.progress * setbacks.least_error
    return setbacks._replace(
        short_steps=(setbacks.short_steps + 1) * (share < BARRIER.short_step),
        escapes=(setbacks.escapes + 1) * escapes,
        was_feasible=setbacks.was_feasible | (not is_infeasible),
        least_error=min(error, setbacks.least_error),
        idle=0 if improves else setbacks.idle + (BARRIER.descent_share if descends else 1),
    )


def _with_weight(
    state: BarrierState, model: Model, is_over: bool, force: float, rounding: float
) -> BarrierState:
    """The weight is held once free steps stop helping (Nocedal, Wächter and Waltz, 2009)."""
    course, setbacks, least = state.course, state.setbacks, BARRIER.least_weight * force
    if course.holds_weight and is_over:
        cut = min(BARRIER.weight_cut, np.sqrt(course.weight / force))
        weight, holds = max(least, cut * course.weight), setbacks.idle > 0
    elif not course.holds_weight and setbacks.idle >= BARRIER.free_patience and model.walls.count:
        # The weight may have fallen far ahead of the error.
        lost = BARRIER.held_share * model.error_per_wall(force, rounding)
        weight, holds = np.clip(max(model.complementarity, lost), least, force), True
    else:
        return state
    course = course._replace(weight=weight, holds_weight=holds)
    return state._replace(course=course, setbacks=setbacks._replace(idle=0))


def _with_scales(state: BarrierState, sticks: Yardsticks) -> BarrierState:
    """They follow the rows' slopes only when far off: each change is a new penalty function."""
    course, scales = state.course, sticks.measures.scales
    ratios = course.scales / scales
    if course.is_elastic or (np.maximum(ratios, 1 / ratios) <= BARRIER.scale_tolerance).all():
        return state
    return state._replace(course=course._replace(scales=scales, recent=no_points()))


def _elastic(state: BarrierState, model: Model, penalty: float, force: float) -> Steered:
    """Hold the multipliers to a ball of radius `penalty`, and start from the central path."""
    (x, slacks, multipliers, _), walls, scales = model.interior, model.walls, state.course.scales
    # The barrier then distorts the penalty function by a small share of its value.
    weight = BARRIER.first_weight * min(
        penalty * model.distance / max(walls.count, 1), max(penalty, force)
    )
    slacks = walls.is_inequality * np.maximum(slacks, weight / (penalty * scales))
    within = multipliers * min(1, divide(penalty, norm(multipliers / scales)))
    interior = Interior(
        x,
        slacks,
        np.where(walls.is_inequality, weight / slacks, within),
        walls.exists * weight / model.gaps,
    )
    course = Course(weight, penalty, scales, True, False, no_points())
    setbacks = state.setbacks._replace(short_steps=0, damping=0.0, idle=0, least_error=np.inf)
    return Steered(state._replace(interior=interior, course=course, setbacks=setbacks))


def _steered_penalty(
    state: BarrierState, stepped: Stepped, error: float, is_infeasible: bool
) -> Steered:
    """As in the paper, the penalty rises whenever its own minimiser is infeasible."""
    model, course, setbacks = stepped.after, state.course, state.setbacks
    pull = norm(model.interior.multipliers / course.scales)
    if not is_infeasible or (stepped.share > 0.5 and pull < course.penalty / 2):
        setbacks = setbacks._replace(least_error=np.inf, landing_error=np.inf)
        return Steered(state._replace(course=course._replace(is_elastic=False), setbacks=setbacks))
    is_last = course.penalty > BARRIER.hopeless_penalty * _objective_pull(state, stepped)
    is_open = error > (BARRIER.landing_error if is_last else BARRIER.penalty_error)
    # A penalty that is too small may have no minimiser, and the steps then leave for good.
    escapes = setbacks.escapes >= BARRIER.short_patience and not is_last
    if stepped.share and is_open and not escapes:
        return Steered(state)
    if is_last:
        return Steered(state, Status.STALLED if setbacks.was_feasible else Status.INFEASIBLE)
    rise = CONSTANTS.penalty_rise ** (1 + (stepped.before.distance < 2 * model.distance))
    interior = model.interior._replace(
        multipliers=rise * model.interior.multipliers, bounds=rise * model.interior.bounds
    )
    course = course._replace(penalty=rise * course.penalty, weight=rise * course.weight)
    return Steered(
        state._replace(
            interior=interior,
            course=course,
            setbacks=setbacks._replace(least_error=np.inf, escapes=0),
        )
    )


def _gains(stepped: Stepped, epsilon: float) -> bool:
    """Whether the step lowered the Lagrangian by more than its values' rounding."""
    before, after = stepped.before, stepped.after
    multipliers = after.interior.multipliers
    rise = after.at.objective - before.at.objective + multipliers @ (after.unmet - before.unmet)
    return -rise > epsilon * (abs(after.at.objective) + norm(multipliers * after.value_sums))


def _towards_landing(
    state: BarrierState, stepped: Stepped, error: float, rounding: float
) -> Steered:
    """A landing is tried as the error falls, and whenever the steps have come to rest."""
    setbacks, force, x = state.setbacks, stepped.force, stepped.after.interior.x
    is_near = error <= min(
        BARRIER.landing_error * force, setbacks.landing_error / BARRIER.landing_gain
    )
    is_still = norm(x - stepped.before.interior.x) <= np.sqrt(rounding) * max(norm(x), 1)
    is_low = state.course.weight <= BARRIER.landing_error * force
    rests = stepped.share == 0 or (
        setbacks.idle > 0 and is_low and (is_still or error <= rounding**0.6 * force)
    )
    if not is_near and not rests:
        return Steered(state)
    failures = setbacks.failures + (rests or error <= rounding**0.7 * force)
    setbacks = setbacks._replace(
        landing_error=min(error, setbacks.landing_error), failures=failures
    )
    status = Status.STALLED if failures > BARRIER.most_failures else RUNNING
    return Steered(state._replace(setbacks=setbacks), status, lands=True)
