"""One interior-point step: Mehrotra's (1992) predictor and corrector, and a line search."""

from typing import NamedTuple

import numpy as np

from jaxpen._base.linalg import norm
from jaxpen._base.tree import all_finite
from jaxpen._linalg.primal_dual import Hessian, PrimalDualSystem
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.evaluator import Evaluator
from jaxpen._methods.auto.barrier.inertia import correct_inertia
from jaxpen._methods.auto.barrier.initialization import measure_gradient_scale
from jaxpen._methods.auto.barrier.line_search import LineSearch, linear_gain, needed_penalty
from jaxpen._methods.auto.barrier.model import BarrierModel, Direction, NewtonTarget
from jaxpen._methods.auto.barrier.state import BarrierState, Safeguards
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.scaling import Point

_LEAST_PREDICTOR_STEP = 0.05
"""After a shorter affine-scaling step, Mehrotra's second-order term would mislead."""


class BarrierStep(NamedTuple):
    """A step that was taken, with the models at its two ends."""

    before: BarrierModel
    after: BarrierModel
    hessian: Hessian
    gradient_scale: float
    predictor: Direction | None = None
    """The step from `before` with no barrier."""
    step_length: float = 0.0
    """Of the Newton step; zero if the search failed."""
    shift: float = 0.0


class _Proposal(NamedTuple):
    """The direction to search along, with its target and the affine-scaling predictor."""

    target: NewtonTarget
    direction: Direction
    predictor: Direction


def take_barrier_step(
    evaluator: Evaluator, state: BarrierState, point: Point
) -> tuple[BarrierState, BarrierStep]:
    merit, safeguards, rounding = state.merit, state.safeguards, evaluator.flat.epsilon
    model = BarrierModel(evaluator.bounds, state.interior, point.at, merit)
    hessian = evaluator.hessian(state.evaluation, state.interior.multipliers)
    gradient_scale = measure_gradient_scale(model, hessian)
    found = correct_inertia(
        lambda shift: model.system(
            evaluator.flat.factorizer, hessian, shift, gradient_scale, rounding
        ),
        lambda system, shift: _predict_and_correct(
            model, system, gradient_scale, shift > 0, 10 * rounding
        ),
        safeguards.damping,
        safeguards.shift,
        gradient_scale,
    )
    if not found or not all_finite(found[1].direction):
        return state, BarrierStep(model, model, hessian, gradient_scale)
    system, (target, direction, predictor), shift = found
    if shift > safeguards.damping:
        direction = _use_tangential_multipliers(model, system, target, direction)
    curvature = model.curvature(direction.change, hessian)
    if not merit.is_elastic:
        penalty = CONSTANTS.penalty_margin * needed_penalty(model, direction, curvature)
        # Below the multipliers' length it is not exact, and would accept any fall of the objective.
        multiplier_norm = norm(model.interior.multipliers / merit.scales)
        lowest = max(
            merit.penalty / 2,
            min(merit.penalty, multiplier_norm),
            BARRIER.least_penalty * gradient_scale,
        )
        model.merit = model.merit._replace(penalty=max(penalty, lowest))
    reached = LineSearch(evaluator, model, state.evaluation, system, target).search(direction)
    step_length, merit = reached.step_length if reached else 0.0, model.merit
    safeguards = _update_damping(
        safeguards, shift, step_length / direction.max_step, gradient_scale
    )
    if reached:
        merit = merit._replace(recent=np.vstack([merit.recent[1:], model.parts]))
        state = state._replace(interior=reached.model.interior, evaluation=reached.evaluation)
    taken = BarrierStep(
        model,
        reached.model if reached else model,
        hessian,
        gradient_scale,
        predictor,
        step_length,
        shift,
    )
    return state._replace(merit=merit, safeguards=safeguards), taken


def _update_damping(
    safeguards: Safeguards, shift: float, kept: float, gradient_scale: float
) -> Safeguards:
    """A step of which the search `kept` little was too long for the Hessian to foresee."""
    least, damping = BARRIER.least_damping * gradient_scale, safeguards.damping
    if kept < CONSTANTS.least_cut:
        safeguards, damping = (
            safeguards.double_effort(),
            max(CONSTANTS.radius_growth * shift, least),
        )
    elif kept > CONSTANTS.progress:
        damping = damping / 10 if damping > least / 10 else 0.0
    last = shift if shift > safeguards.damping else safeguards.shift
    return safeguards._replace(shift=last, damping=damping)


def _use_tangential_multipliers(
    model: BarrierModel, system: PrimalDualSystem, target: NewtonTarget, direction: Direction
) -> Direction:
    """A shift resists the move to the constraints. Multipliers that paid for that would make the
    next Hessian need a larger shift still."""
    if model.merit.is_elastic or model.bounds.is_inequality.all():
        return direction
    along = model.direction(
        system, target._replace(residual=0 * target.residual)
    ).change.multipliers
    multipliers = np.where(model.bounds.is_inequality, direction.change.multipliers, along)
    return direction._replace(change=direction.change._replace(multipliers=multipliers))


def _predict_and_correct(
    model: BarrierModel,
    system: PrimalDualSystem,
    gradient_scale: float,
    is_shifted: bool,
    rounding: float,
) -> _Proposal:
    """Return Mehrotra's direction, and set the model's barrier parameter by his probe."""
    merit, free = model.merit, model.target(0, gradient_scale)
    predictor = model.direction(system, free)
    if not model.bounds.count:
        model.merit = merit._replace(barrier_parameter=BARRIER.least_barrier * gradient_scale)
        return _Proposal(free, predictor, predictor)
    if not all_finite(predictor):
        return _Proposal(free, predictor, predictor)
    if not merit.is_monotone:
        mean = model.complementarity
        centring = min(model.products_after(predictor) / mean, 1) ** 3
        # A barrier that falls faster than the violation would pin the point to the wrong bounds.
        centring = max(centring, (1 - predictor.max_step) ** 2, BARRIER.least_centring)
        least = min(mean, BARRIER.barrier_per_violation * gradient_scale * model.largest_residual)
        if is_shifted:
            # A shifted step is short however far the solution is, so the probe flatters it.
            least = max(
                least, BARRIER.shifted_share * model.error_per_bound(gradient_scale, rounding)
            )
        least = max(least, BARRIER.least_barrier * gradient_scale)
        barrier_parameter = np.clip(
            centring * mean, least, max(gradient_scale, merit.barrier_parameter)
        )
        model.merit = merit._replace(barrier_parameter=barrier_parameter)
        if min(predictor.max_step, predictor.max_dual_step) > _LEAST_PREDICTOR_STEP:
            target = model.target(barrier_parameter, gradient_scale, predictor)
            direction = model.direction(system, target)
            if model.slope(direction.change) < model.merit.penalty * linear_gain(model, direction):
                return _Proposal(target, direction, predictor)
    target = model.target(model.merit.barrier_parameter, gradient_scale)
    return _Proposal(target, model.direction(system, target), predictor)
