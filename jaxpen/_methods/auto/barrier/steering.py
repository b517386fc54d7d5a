"""After a step: lower the barrier, steer the penalty, and say when the run cannot go on."""

from typing import Any

import numpy as np

from jaxpen._base.linalg import norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.accuracy import Yardsticks
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.model import Model
from jaxpen._methods.auto.barrier.state import BarrierState, no_points
from jaxpen._methods.auto.barrier.step import Stepped
from jaxpen._methods.auto.barrier.workbench import Workbench
from jaxpen._methods.auto.constants import CONSTANTS


def steered(
    bench: Workbench, state: BarrierState, stepped: Stepped, sticks: Yardsticks
) -> tuple[BarrierState, Any, bool]:
    """The next state, the status, and whether a landing is worth a try."""
    model, share, force = stepped.after, stepped.share, stepped.force
    course, setbacks, rounding = state.course, state.setbacks, 10 * bench.flat.epsilon
    infeasible = bool(sticks.is_infeasible)
    short = (setbacks.short_steps + 1) * (share < BARRIER.short_step)
    error = model.final_error(force, rounding)
    improves = error < CONSTANTS.progress * setbacks.least_error
    pull = norm(model.interior.multipliers / course.scales)
    descends = share > 0.1 and (model.parts - stepped.before.parts) @ [1, 0, pull] < 0
    setbacks = setbacks._replace(
        short_steps=short,
        was_feasible=setbacks.was_feasible | (not infeasible),
        least_error=min(error, setbacks.least_error),
        idle=0 if improves else setbacks.idle + (0.25 if descends else 1),
    )
    status, lands, weight, rescales = RUNNING, False, course.weight, not course.holds_weight

    if course.is_elastic:
        if share > 0.5 and pull < course.penalty / 2 or not infeasible:
            course = course._replace(is_elastic=np.False_)
        elif share == 0 or model.error(weight, course.penalty, rounding) <= max(BARRIER.stage_error * weight, 1e-3 * course.penalty * min(model.distance, 1) / np.sqrt(bench.flat.m)):
            if course.penalty > BARRIER.hopeless_penalty * force:
                status = Status.STALLED if setbacks.was_feasible else Status.INFEASIBLE
            course = course._replace(penalty=CONSTANTS.penalty_rise * course.penalty, recent=no_points())
    elif infeasible and (short >= BARRIER.short_patience or share == 0):
        penalty = CONSTANTS.penalty_rise * max(norm(model.at.gradient), force)
        weight = max(weight, min(BARRIER.first_weight * force, force * model.distance))
        course = course._replace(is_elastic=np.True_, holds_weight=np.True_, weight=weight, penalty=penalty, recent=no_points())
        setbacks = setbacks._replace(short_steps=0, damping=0.0)
        multipliers = np.where(model.walls.is_inequality, weight / model.interior.slacks, model.interior.multipliers * min(1, penalty / pull))
        state = state._replace(interior=model.interior._replace(multipliers=multipliers, bounds=model.walls.exists * weight / model.gaps))
    else:
        least = BARRIER.least_weight * force
        is_solved = model.error(weight, force, rounding) <= BARRIER.stage_error * weight
        is_near = error <= BARRIER.landing_weight * force and error <= setbacks.landing_error / 30
        lands = is_near or share == 0 or (weight <= 100 * least and not improves)
        if lands:
            is_late = error <= 1e-10 * force or not is_near
            setbacks = setbacks._replace(landing_error=min(error, setbacks.landing_error), failures=setbacks.failures + is_late)
        if setbacks.failures > BARRIER.most_failures:
            status = Status.STALLED
        if course.holds_weight and (is_solved or share == 0):
            weight = max(least, weight * min(BARRIER.weight_cut, np.sqrt(weight / force)))
            course, rescales = course._replace(weight=weight, holds_weight=np.bool_(not improves), recent=no_points()), True
            setbacks = setbacks._replace(idle=0)
        elif not course.holds_weight and setbacks.idle >= BARRIER.free_patience and model.walls.count:
            weight = max(0.8 * model.complementarity, min(1e-3 * error, 1e-3 * force), least)
            course = course._replace(weight=weight, holds_weight=np.True_, recent=no_points())
    scales = sticks.measures.scales
    is_off = (course.scales > 10 * scales) | (rescales & (scales > 10 * course.scales))
    if is_off.any():
        course = course._replace(scales=scales if rescales else np.minimum(course.scales, scales), recent=no_points())
    return state._replace(course=course, setbacks=setbacks), status, lands
