"""The first point within the barrier, with its units, its multipliers and the barrier's weight."""

from typing import Any

import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.model import Model
from jaxpen._methods.auto.barrier.reach import within_reach
from jaxpen._methods.auto.barrier.state import (
    BarrierState,
    Course,
    Interior,
    Setbacks,
    no_points,
)
from jaxpen._methods.auto.barrier.workbench import Workbench
from jaxpen._methods.auto.frame import Scaling, measured_units
from jaxpen._methods.auto.merit import row_scales
from jaxpen._step.sparse_newton import SparseHessian


def force_of(model: Model, hessian: SparseHessian, least_size: float = 0) -> float:
    """The size of the forces on a parameter, to which all that has f's units is compared."""
    free, sizes = model.walls.is_free, np.maximum(np.abs(model.interior.x), least_size)
    force = np.max(np.abs(model.at.gradient) + hessian.diagonal * sizes, where=free, initial=0)
    return float(force) or 1.0


def opened(bench: Workbench, state: BarrierState) -> BarrierState:
    """`state` at the planned start, moved off its bounds. Its evaluation may not be finite."""
    start, no_multipliers = state.plan.x, np.zeros(bench.flat.m)
    evaluation = bench.evaluate(start / bench.frame.units, state.evaluation)
    if not state.scaling.first_sizes.any():
        state = _with_units(bench, state._replace(evaluation=evaluation))
    x, walls = bench.walls.inside(start / bench.frame.units), bench.walls
    if (x * bench.frame.units != start).any():
        evaluation = bench.evaluate(x, evaluation)
    state = state._replace(evaluation=evaluation)
    if (point := bench.point(evaluation)) is None:
        return state

    scales: Any = row_scales(point)
    slacks = walls.is_inequality * np.maximum(np.abs(point.at.values), BARRIER.push / scales)
    interior = Interior(x, slacks, no_multipliers, 0 * walls.exists)
    course = Course(0.0, 0.0, scales, np.False_, np.False_, no_points())
    hessian = bench.hessian(evaluation, no_multipliers)
    force = force_of(Model(walls, interior, point.at, course), hessian, 1)
    weight = BARRIER.first_weight * force
    interior = interior._replace(
        multipliers=np.where(walls.is_inequality, weight / slacks, 0),
        bounds=walls.exists * weight / walls.gaps(x),
    )
    course = course._replace(weight=weight)
    interior = _with_fitted_multipliers(
        bench, Model(walls, interior, point.at, course), hessian, force
    )
    lasting = {
        name: getattr(state.setbacks, name) for name in ("restarts", "was_feasible", "effort")
    }
    setbacks = Setbacks()._replace(first_force=force, **lasting)
    return state._replace(interior=interior, course=course, setbacks=setbacks)


def _with_units(bench: Workbench, state: BarrierState) -> BarrierState:
    """They are measured at the start as it was given, or else just within the bounds."""
    evaluation, start = state.evaluation, state.plan.x
    if bench.point(evaluation) is None:
        evaluation = bench.evaluate(bench.walls.inside(start), evaluation)
    if (point := bench.point(evaluation)) is None:
        return state
    diagonal: Any = bench.hessian(evaluation, np.zeros(bench.flat.m)).diagonal
    sizes = xp.abs(point.x)
    variation = (diagonal * sizes + np.abs(point.at.gradient)) @ sizes
    units: Any = measured_units(bench.frame, point, diagonal, 0 * start, xp.array(True))
    units = within_reach(bench, evaluation, point, units, float(variation) or 1.0)
    bench.use_units(units)
    return state._replace(scaling=Scaling(units, start, xp.maximum(sizes, units), variation))


def _with_fitted_multipliers(
    bench: Workbench, model: Model, hessian: SparseHessian, force: float
) -> Interior:
    """Without the equalities' multipliers, the first Hessian would lack their curvature."""
    interior, walls = model.interior, model.walls
    is_curved = ~walls.is_inequality & ~bench.flat.is_affine
    if not is_curved.any() or not model.at.gradient.any():
        return interior
    nothing, ridge = SparseHessian(hessian.matrix * 0.0), bench.flat.epsilon**0.5
    system = model.system(bench.flat.factorizer, nothing, force, force, ridge)
    if not system.is_definite:
        return interior
    slope = model.lagrangian_slope + model.course.weight * model.barrier_slope
    _, fitted = system.solve(-slope * walls.is_free, 0 * interior.slacks)
    if not np.abs(fitted / model.course.scales).max() <= BARRIER.most_first_multiplier * force:
        return interior
    return interior._replace(
        multipliers=np.where(walls.is_inequality, interior.multipliers, fitted)
    )
