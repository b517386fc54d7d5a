"""The first interior point, with its scaling, its multipliers and its barrier parameter.

The start is pushed off its bounds, and the equalities get least-squares multipliers, as in Wächter
and Biegler (2006).
"""

from typing import Any

import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.evaluator import Evaluator
from jaxpen._methods.auto.barrier.model import BarrierModel
from jaxpen._methods.auto.barrier.scaling import safeguard_x_scale
from jaxpen._methods.auto.barrier.state import (
    BarrierMerit,
    BarrierState,
    PrimalDual,
    Safeguards,
    no_points,
)
from jaxpen._methods.auto.merit import row_scales
from jaxpen._methods.auto.scaling import ScalingState, estimate_x_scale


def measure_gradient_scale(model: BarrierModel, hessian: Hessian, least_size: float = 0) -> float:
    """Return the size of the gradient's entries, to which all that has f's units is compared."""
    free, sizes = model.bounds.is_free, np.maximum(np.abs(model.interior.x), least_size)
    gradient_scale = np.max(
        np.abs(model.at.gradient) + hessian.diagonal * sizes, where=free, initial=0
    )
    return float(gradient_scale) or 1.0


def initialize(evaluator: Evaluator, state: BarrierState) -> BarrierState:
    """`state` at the planned start, moved off its bounds. Its evaluation may not be finite."""
    start, no_multipliers = state.plan.x, np.zeros(evaluator.flat.m)
    evaluation = evaluator.evaluate(start / evaluator.scaling.x_scale, state.evaluation)
    if not state.scaling.first_sizes.any():
        state = _measure_scaling(evaluator, state._replace(evaluation=evaluation))
    x, bounds = evaluator.bounds.inside(start / evaluator.scaling.x_scale), evaluator.bounds
    if (x * evaluator.scaling.x_scale != start).any():
        evaluation = evaluator.evaluate(x, evaluation)
    state = state._replace(evaluation=evaluation)
    if (point := evaluator.point(evaluation)) is None:
        return state

    scales: Any = row_scales(point)
    slacks = bounds.is_inequality * np.maximum(np.abs(point.at.values), BARRIER.push / scales)
    interior = PrimalDual(x, slacks, no_multipliers, 0 * bounds.exists)
    merit = BarrierMerit(0.0, 0.0, scales, np.False_, np.False_, no_points())
    hessian = evaluator.hessian(evaluation, no_multipliers)
    gradient_scale = measure_gradient_scale(
        BarrierModel(bounds, interior, point.at, merit), hessian, 1
    )
    barrier_parameter = BARRIER.first_barrier * gradient_scale
    interior = interior._replace(
        multipliers=np.where(bounds.is_inequality, barrier_parameter / slacks, 0),
        bound_multipliers=bounds.exists * barrier_parameter / bounds.gaps(x),
    )
    merit = merit._replace(barrier_parameter=barrier_parameter)
    interior = _estimate_multipliers(
        evaluator, BarrierModel(bounds, interior, point.at, merit), hessian, gradient_scale
    )
    lasting = {
        name: getattr(state.safeguards, name) for name in ("restarts", "was_feasible", "effort")
    }
    safeguards = Safeguards()._replace(first_gradient_scale=gradient_scale, **lasting)
    return state._replace(interior=interior, merit=merit, safeguards=safeguards)


def _measure_scaling(evaluator: Evaluator, state: BarrierState) -> BarrierState:
    """They are measured at the start as it was given, or else just within the bounds."""
    evaluation, start = state.evaluation, state.plan.x
    if evaluator.point(evaluation) is None:
        evaluation = evaluator.evaluate(evaluator.bounds.inside(start), evaluation)
    if (point := evaluator.point(evaluation)) is None:
        return state
    diagonal: Any = evaluator.hessian(evaluation, np.zeros(evaluator.flat.m)).diagonal
    sizes = xp.abs(point.x)
    variation = (diagonal * sizes + np.abs(point.at.gradient)) @ sizes
    x_scale: Any = estimate_x_scale(evaluator.scaling, point, diagonal, 0 * start, xp.array(True))
    x_scale = safeguard_x_scale(evaluator, evaluation, point, x_scale, float(variation) or 1.0)
    evaluator.set_x_scale(x_scale)
    return state._replace(
        scaling=ScalingState(x_scale, start, xp.maximum(sizes, x_scale), variation)
    )


def _estimate_multipliers(
    evaluator: Evaluator, model: BarrierModel, hessian: Hessian, gradient_scale: float
) -> PrimalDual:
    """Without the equalities' multipliers, the first Hessian would lack their curvature."""
    interior, bounds = model.interior, model.bounds
    is_curved = ~bounds.is_inequality & ~evaluator.flat.is_affine
    if not is_curved.any() or not model.at.gradient.any():
        return interior
    nothing, ridge = Hessian(hessian.matrix * 0.0), evaluator.flat.epsilon**0.5
    system = model.system(evaluator.flat.factorizer, nothing, gradient_scale, gradient_scale, ridge)
    if not system.has_correct_inertia:
        return interior
    slope = model.lagrangian_slope + model.merit.barrier_parameter * model.barrier_slope
    _, fitted = system.solve(-slope * bounds.is_free, 0 * interior.slacks)
    if (
        not np.abs(fitted / model.merit.scales).max()
        <= BARRIER.most_first_multiplier * gradient_scale
    ):
        return interior
    return interior._replace(
        multipliers=np.where(bounds.is_inequality, interior.multipliers, fitted)
    )
