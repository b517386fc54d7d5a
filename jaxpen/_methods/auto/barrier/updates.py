"""The updates of the barrier parameter and the penalty after a step, and the tests of failure.

The barrier parameter is adaptive, with a monotone mode to fall back on (Nocedal, Wächter and Waltz,
2009). An elastic mode (Gill, Murray and Saunders, 2005) stands in for feasibility restoration.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.linalg import divide, norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.evaluator import Evaluator
from jaxpen._methods.auto.barrier.model import BarrierModel
from jaxpen._methods.auto.barrier.state import (
    BarrierMerit,
    BarrierState,
    PrimalDual,
    Safeguards,
    no_points,
)
from jaxpen._methods.auto.barrier.step import BarrierStep
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.termination import TerminationScales


class ParameterUpdate(NamedTuple):
    """The state after the updates, with the run's status."""

    state: BarrierState
    status: Any = RUNNING
    tries_crossover: bool = False
    """Whether crossover is worth a try."""


def update_parameters(
    evaluator: Evaluator, state: BarrierState, taken: BarrierStep, termination: TerminationScales
) -> ParameterUpdate:
    model, merit, rounding = taken.after, state.merit, 10 * evaluator.flat.epsilon
    # Under a penalty that cannot meet the constraints, the gradient's scale is the penalty's.
    gradient_scale = max(
        taken.gradient_scale,
        merit.is_elastic * np.abs(model.interior.multipliers / merit.scales).max(),
    )
    error, is_infeasible = (
        model.final_error(gradient_scale, rounding),
        bool(termination.is_infeasible),
    )
    state = state._replace(
        safeguards=_monitor_progress(state.safeguards, taken, error, is_infeasible)
    )
    is_solved = (
        model.error(merit.barrier_parameter, gradient_scale, rounding)
        <= BARRIER.stage_error * merit.barrier_parameter
    )
    is_blocked = state.safeguards.short_steps >= BARRIER.short_patience or taken.step_length == 0
    if not merit.is_elastic and is_infeasible and is_blocked:
        multiplier_norm = _multiplier_scale(state, taken)
        return _enter_elastic_mode(
            state, model, CONSTANTS.penalty_rise * multiplier_norm, multiplier_norm
        )
    state = _update_row_scales(
        _update_barrier_parameter(
            state, model, is_solved or taken.step_length == 0, gradient_scale, rounding
        ),
        termination,
    )
    if merit.is_elastic:
        return _update_penalty(state, taken, error / gradient_scale, is_infeasible)
    update = _schedule_crossover(state, taken, error, rounding)
    if not _gains(taken, evaluator.flat.epsilon):
        return update
    # While steps gain, a crossover that fails is not to be blamed on rounding.
    safeguards = update.state.safeguards._replace(failures=0)
    return ParameterUpdate(
        state._replace(safeguards=safeguards), tries_crossover=update.tries_crossover
    )


def _multiplier_scale(state: BarrierState, taken: BarrierStep) -> float:
    """A size for the multipliers that does not follow them, as the Lagrangian's Hessian does."""
    return max(
        norm(taken.after.at.gradient),
        min(taken.gradient_scale, state.safeguards.first_gradient_scale),
    )


def _monitor_progress(
    safeguards: Safeguards, taken: BarrierStep, error: float, is_infeasible: bool
) -> Safeguards:
    model, step_length = taken.after, taken.step_length
    multiplier_norm = norm(model.interior.multipliers / model.merit.scales)
    descends = (
        step_length > CONSTANTS.least_cut
        and (model.parts - taken.before.parts) @ [1, 0, multiplier_norm] < 0
    )
    rise, _, strayed = model.parts - taken.before.parts
    escapes = model.merit.is_elastic and rise < 0 < strayed
    improves = error < CONSTANTS.progress * safeguards.least_error
    return safeguards._replace(
        short_steps=(safeguards.short_steps + 1) * (step_length < BARRIER.short_step),
        escapes=(safeguards.escapes + 1) * escapes,
        was_feasible=safeguards.was_feasible | (not is_infeasible),
        least_error=min(error, safeguards.least_error),
        idle=0 if improves else safeguards.idle + (BARRIER.descent_share if descends else 1),
    )


def _update_barrier_parameter(
    state: BarrierState, model: BarrierModel, is_over: bool, gradient_scale: float, rounding: float
) -> BarrierState:
    """Enter the monotone mode once adaptive steps stop helping, and lower μ within it."""
    merit, safeguards, least = state.merit, state.safeguards, BARRIER.least_barrier * gradient_scale
    if merit.is_monotone and is_over:
        cut = min(BARRIER.barrier_decrease, np.sqrt(merit.barrier_parameter / gradient_scale))
        barrier_parameter, holds = max(least, cut * merit.barrier_parameter), safeguards.idle > 0
    elif not merit.is_monotone and safeguards.idle >= BARRIER.free_patience and model.bounds.count:
        # The barrier parameter may have fallen far ahead of the error.
        lost = BARRIER.held_share * model.error_per_bound(gradient_scale, rounding)
        barrier_parameter, holds = (
            np.clip(max(model.complementarity, lost), least, gradient_scale),
            True,
        )
    else:
        return state
    merit = merit._replace(barrier_parameter=barrier_parameter, is_monotone=holds)
    return state._replace(merit=merit, safeguards=safeguards._replace(idle=0))


def _update_row_scales(state: BarrierState, termination: TerminationScales) -> BarrierState:
    """They follow the rows' slopes only when far off: each change is a new penalty function."""
    merit, scales = state.merit, termination.kkt.scales
    ratios = merit.scales / scales
    if merit.is_elastic or (np.maximum(ratios, 1 / ratios) <= BARRIER.scale_tolerance).all():
        return state
    return state._replace(merit=merit._replace(scales=scales, recent=no_points()))


def _enter_elastic_mode(
    state: BarrierState, model: BarrierModel, penalty: float, gradient_scale: float
) -> ParameterUpdate:
    """Hold the multipliers to a ball of radius `penalty`, and start from the central path."""
    (x, slacks, multipliers, _), bounds, scales = model.interior, model.bounds, state.merit.scales
    # The barrier then distorts the penalty function by a small share of its value.
    barrier_parameter = BARRIER.first_barrier * min(
        penalty * model.distance / max(bounds.count, 1), max(penalty, gradient_scale)
    )
    slacks = bounds.is_inequality * np.maximum(slacks, barrier_parameter / (penalty * scales))
    within = multipliers * min(1, divide(penalty, norm(multipliers / scales)))
    interior = PrimalDual(
        x,
        slacks,
        np.where(bounds.is_inequality, barrier_parameter / slacks, within),
        bounds.exists * barrier_parameter / model.gaps,
    )
    merit = BarrierMerit(barrier_parameter, penalty, scales, True, False, no_points())
    safeguards = state.safeguards._replace(short_steps=0, damping=0.0, idle=0, least_error=np.inf)
    return ParameterUpdate(state._replace(interior=interior, merit=merit, safeguards=safeguards))


def _update_penalty(
    state: BarrierState, taken: BarrierStep, error: float, is_infeasible: bool
) -> ParameterUpdate:
    """As in the paper, the penalty rises whenever its own minimiser is infeasible."""
    model, merit, safeguards = taken.after, state.merit, state.safeguards
    multiplier_norm = norm(model.interior.multipliers / merit.scales)
    if not is_infeasible or (taken.step_length > 0.5 and multiplier_norm < merit.penalty / 2):
        safeguards = safeguards._replace(least_error=np.inf, crossover_error=np.inf)
        return ParameterUpdate(
            state._replace(merit=merit._replace(is_elastic=False), safeguards=safeguards)
        )
    is_last = merit.penalty > BARRIER.hopeless_penalty * _multiplier_scale(state, taken)
    is_open = error > (BARRIER.crossover_error if is_last else BARRIER.penalty_error)
    # A penalty that is too small may have no minimiser, and the steps then leave for good.
    escapes = safeguards.escapes >= BARRIER.short_patience and not is_last
    if taken.step_length and is_open and not escapes:
        return ParameterUpdate(state)
    if is_last:
        return ParameterUpdate(
            state, Status.STALLED if safeguards.was_feasible else Status.INFEASIBLE
        )
    rise = CONSTANTS.penalty_rise ** (1 + (taken.before.distance < 2 * model.distance))
    interior = model.interior._replace(
        multipliers=rise * model.interior.multipliers,
        bound_multipliers=rise * model.interior.bound_multipliers,
    )
    merit = merit._replace(
        penalty=rise * merit.penalty, barrier_parameter=rise * merit.barrier_parameter
    )
    return ParameterUpdate(
        state._replace(
            interior=interior,
            merit=merit,
            safeguards=safeguards._replace(least_error=np.inf, escapes=0),
        )
    )


def _gains(taken: BarrierStep, epsilon: float) -> bool:
    """Whether the step lowered the Lagrangian by more than its values' rounding."""
    before, after = taken.before, taken.after
    multipliers = after.interior.multipliers
    rise = (
        after.at.objective - before.at.objective + multipliers @ (after.residual - before.residual)
    )
    return -rise > epsilon * (abs(after.at.objective) + norm(multipliers * after.value_sums))


def _schedule_crossover(
    state: BarrierState, taken: BarrierStep, error: float, rounding: float
) -> ParameterUpdate:
    """Ask for crossover as the error falls, and whenever the steps have come to rest."""
    safeguards, gradient_scale, x = state.safeguards, taken.gradient_scale, taken.after.interior.x
    is_near = error <= min(
        BARRIER.crossover_error * gradient_scale,
        safeguards.crossover_error / BARRIER.crossover_gain,
    )
    is_still = norm(x - taken.before.interior.x) <= np.sqrt(rounding) * max(norm(x), 1)
    is_low = state.merit.barrier_parameter <= BARRIER.crossover_error * gradient_scale
    rests = taken.step_length == 0 or (
        safeguards.idle > 0 and is_low and (is_still or error <= rounding**0.6 * gradient_scale)
    )
    if not is_near and not rests:
        return ParameterUpdate(state)
    failures = safeguards.failures + (rests or error <= rounding**0.7 * gradient_scale)
    safeguards = safeguards._replace(
        crossover_error=min(error, safeguards.crossover_error), failures=failures
    )
    status = Status.STALLED if failures > BARRIER.most_failures else RUNNING
    return ParameterUpdate(state._replace(safeguards=safeguards), status, tries_crossover=True)
