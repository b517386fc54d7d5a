"""The n × n Hessian of the Lagrangian, convexified, as the SQP step's metric."""

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.linalg import dot, norm
from jaxpen._linalg.kkt import DenseKKTSystem
from jaxpen._methods.auto.step.acceptance import SHORT_STEP
from jaxpen._methods.auto.step.nlp import HessianEstimate
from jaxpen._methods.auto.step.sqp.curvature import Curvature
from jaxpen._methods.auto.step.sqp.hessians import (
    FLOOR_SHARE,
    HessianContext,
    HessianUpdate,
    curvature_along,
    summarize_hessian,
)

_EXPLAINED_SHARE = 0.1
"""Of the curvature that the last step met. A Hessian that shows less has missed some."""


def refresh_dense_hessian(
    curvature: Curvature, context: HessianContext, is_due: Array
) -> HessianUpdate:
    """Take a Hessian if one `is_due`, and after every step if it is cheap or BFGS cannot do."""
    nlp, moved = context.now.scaling.nlp, context.now.outcome.accepted
    estimate = nlp.dense_hessian(context.effort)
    is_due &= estimate.has_rank | context.is_final
    # An inexact Hessian is no better when taken again, and BFGS improves on it.
    is_cheap = estimate.is_cheap & estimate.is_complete & ~curvature.misleads
    is_due |= moved & (is_cheap | nlp.is_sharp) & nlp.has_second_derivatives()
    # Restoration has multipliers only once it has taken a step.
    restores = (
        context.merit.restoring & context.follows_step & is_cheap & nlp.has_second_derivatives()
    )
    is_due &= (context.allowed | restores) & (estimate.cost <= 1)
    curvature = when(is_due, lambda old: _take_hessian(old, context, estimate), curvature)
    return HessianUpdate(curvature, curvature.metric, is_due, estimate.work(is_due))


def _take_hessian(
    curvature: Curvature, context: HessianContext, estimate: HessianEstimate
) -> Curvature:
    """Put the Hessian in the metric's place, if it explains the latest step."""
    (scaling, point, kkt, *_), step = context.now, curvature.step
    x_scale, weight = scaling.x_scale, context.merit.objective_weight
    hessian = estimate.matrix(point.x * x_scale, context.multipliers, weight, context.sizes)
    hessian = hessian * x_scale[:, None] * x_scale[None]
    # Directions that the Hessian leaves flat get a curvature that vanishes with the error.
    # In restoration that is the violation's slope, which the last step balanced.
    error = xp.where(context.merit.restoring, norm(curvature.metric.times(step)), kkt.error)
    system = DenseKKTSystem(hessian, context.active, FLOOR_SHARE * error / point.size)
    (direction, relative), _ = system.least_curvature()
    direction, metric = direction * (relative < 0), system.preconditioner
    least = curvature_along(direction, dot(hessian, direction), xp.abs(hessian).max(), point)
    # A function that is not smooth may curve although each of its pieces is flat.
    explains = dot(step, metric.times(step)) >= _EXPLAINED_SHARE * curvature.secant_curvature
    explains |= scaling.nlp.is_sharp
    is_short = norm(step) <= SHORT_STEP * point.size
    seeded = curvature._replace(metric=metric, guessed=xp.array(False), measured=xp.array(True))
    summary = summarize_hessian(point, xp.abs(xp.diag(hessian)), least)
    is_resolved = system.is_well_conditioned() if scaling.nlp.is_single else None
    return select(xp.isfinite(metric.matrix).all() & explains, seeded, curvature)._replace(
        misleads=curvature.misleads | (estimate.is_complete & is_short & ~explains),
        hessian_summary=summary._replace(is_resolved=is_resolved),
    )
