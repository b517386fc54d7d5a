"""One Newton step within the barrier, whose weight follows Mehrotra's (1992) probe."""

from typing import NamedTuple

import numpy as np

from jaxpen._base.linalg import norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.model import Aim, Direction, Model
from jaxpen._methods.auto.barrier.opening import force_of
from jaxpen._methods.auto.barrier.search import LineSearch, linear_gain, needed_penalty
from jaxpen._methods.auto.barrier.state import BarrierState, Setbacks
from jaxpen._methods.auto.barrier.workbench import Workbench, with_least_shift
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Point
from jaxpen._step.sparse_newton import SparseHessian, SparseSystem

_LEAST_PREDICTOR_STEP = 0.05
"""After a shorter affine-scaling step, Mehrotra's second-order term would mislead."""


class Stepped(NamedTuple):
    before: Model
    after: Model
    hessian: SparseHessian
    force: float
    predictor: Direction | None = None
    """The step from `before` with no barrier."""
    share: float = 0.0
    """Of the Newton step; zero if the search failed."""
    shift: float = 0.0


class _Proposal(NamedTuple):
    aim: Aim
    direction: Direction
    predictor: Direction


def step_from(bench: Workbench, state: BarrierState, point: Point) -> tuple[BarrierState, Stepped]:
    course, setbacks, rounding = state.course, state.setbacks, bench.flat.epsilon
    model = Model(bench.walls, state.interior, point.at, course)
    hessian = bench.hessian(state.evaluation, state.interior.multipliers)
    force = force_of(model, hessian)
    found = with_least_shift(
        lambda shift: model.system(bench.flat.factorizer, hessian, shift, force, rounding),
        lambda system, shift: _proposal(model, system, force, shift > 0, 10 * rounding),
        setbacks.damping,
        setbacks.shift,
        force,
    )
    if not found or not all_finite(found[1].direction):
        return state, Stepped(model, model, hessian, force)
    system, (aim, direction, predictor), shift = found
    if shift > setbacks.damping:
        direction = _with_tangential_multipliers(model, system, aim, direction)
    curvature = model.curvature(direction.change, hessian)
    if not course.is_elastic:
        penalty = CONSTANTS.penalty_margin * needed_penalty(model, direction, curvature)
        # Below the multipliers' length it is not exact, and would accept any fall of the objective.
        pull = norm(model.interior.multipliers / course.scales)
        lowest = max(course.penalty / 2, min(course.penalty, pull), BARRIER.least_penalty * force)
        model.course = model.course._replace(penalty=max(penalty, lowest))
    reached = LineSearch(bench, model, state.evaluation, system, aim).along(direction)
    share, course = reached.share if reached else 0.0, model.course
    setbacks = _after_search(setbacks, shift, share / direction.longest, force)
    if reached:
        course = course._replace(recent=np.vstack([course.recent[1:], model.parts]))
        state = state._replace(interior=reached.model.interior, evaluation=reached.evaluation)
    stepped = Stepped(
        model, reached.model if reached else model, hessian, force, predictor, share, shift
    )
    return state._replace(course=course, setbacks=setbacks), stepped


def _after_search(setbacks: Setbacks, shift: float, kept: float, force: float) -> Setbacks:
    """A step of which the search `kept` little was too long for the Hessian to foresee."""
    least, damping = BARRIER.least_damping * force, setbacks.damping
    if kept < CONSTANTS.least_cut:
        setbacks, damping = setbacks.with_more_effort(), max(CONSTANTS.radius_growth * shift, least)
    elif kept > CONSTANTS.progress:
        damping = damping / 10 if damping > least / 10 else 0.0
    last = shift if shift > setbacks.damping else setbacks.shift
    return setbacks._replace(shift=last, damping=damping)


def _with_tangential_multipliers(
    model: Model, system: SparseSystem, aim: Aim, direction: Direction
) -> Direction:
    """A shift resists the move to the constraints. Multipliers that paid for that would make the
    next Hessian need a larger shift still."""
    if model.course.is_elastic or model.walls.is_inequality.all():
        return direction
    along = model.direction(system, aim._replace(unmet=0 * aim.unmet)).change.multipliers
    multipliers = np.where(model.walls.is_inequality, direction.change.multipliers, along)
    return direction._replace(change=direction.change._replace(multipliers=multipliers))


def _proposal(
    model: Model, system: SparseSystem, force: float, is_shifted: bool, rounding: float
) -> _Proposal:
    """It also sets the model's weight."""
    course, free = model.course, model.aim(0, force)
    predictor = model.direction(system, free)
    if not model.walls.count:
        model.course = course._replace(weight=BARRIER.least_weight * force)
        return _Proposal(free, predictor, predictor)
    if not course.holds_weight:
        mean = model.complementarity
        centring = min(model.products_after(predictor) / mean, 1) ** 3
        # A barrier that falls faster than the violation would pin the point to the wrong bounds.
        centring = max(centring, (1 - predictor.longest) ** 2, BARRIER.least_centring)
        least = min(mean, BARRIER.weight_per_violation * force * model.largest_unmet)
        if is_shifted:
            # A shifted step is short however far the solution is, so the probe flatters it.
            least = max(least, BARRIER.shifted_share * model.error_per_wall(force, rounding))
        least = max(least, BARRIER.least_weight * force)
        weight = np.clip(centring * mean, least, max(force, course.weight))
        model.course = course._replace(weight=weight)
        if min(predictor.longest, predictor.longest_dual) > _LEAST_PREDICTOR_STEP:
            aim = model.aim(weight, force, predictor)
            direction = model.direction(system, aim)
            if model.slope(direction.change) < model.course.penalty * linear_gain(model, direction):
                return _Proposal(aim, direction, predictor)
    aim = model.aim(model.course.weight, force)
    return _Proposal(aim, model.direction(system, aim), predictor)
