"""Matrix-free Hessians: products give the diagonal, negative curvature and a Newton-CG step.

The step is an inexact Newton step, preconditioned by L-BFGS (Nocedal and Wright, 2006, chapter 7).
Nothing n × n is built.
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import when
from jaxpen._base.linalg import divide
from jaxpen._linalg.kkt import (
    ActiveSet,
    CGLimits,
    MatrixFreeKKTSystem,
    add_newton_pair,
    equilibrate,
)
from jaxpen._linalg.metric import LimitedMemory
from jaxpen._methods.auto.step.nlp import DiagonalProbe, HessianEstimate, Map
from jaxpen._methods.auto.step.saddles import HessianSummary
from jaxpen._methods.auto.step.sqp.curvature import Curvature
from jaxpen._methods.auto.step.sqp.hessians import (
    HessianContext,
    HessianUpdate,
    curvature_along,
    summarize_hessian,
)
from jaxpen._methods.auto.step.sqp.steering import initial_penalty

_PROBES = np.array([4, 4, 4, 4, 8, 32], np.int32)
"""The products in each round that estimates the diagonal. A refresh repeats the last."""
_CURVATURE_PRODUCTS, _MOST_PRODUCTS = 20, 250
"""Those that look for negative curvature; and those of the last look, or of a Newton step."""
_FORCING = 0.1
"""Conjugate gradients cut their residual by this factor."""
_BUDGET_SHARE = 0.2
"""The most that one use of products may take. The rest does more good in evaluations."""
_LEAST_DIAGONAL = 1e-3
"""Of the geometric mean. A smaller entry would make the preconditioner nearly singular."""


def refresh_from_products(
    curvature: Curvature, context: HessianContext, is_due: Array
) -> HessianUpdate:
    """Estimate the diagonal if that `is_due`, test the curvature, and find Newton's step."""
    nlp, none = context.now.scaling.nlp, xp.int32(0)
    probe, rough, exact = nlp.hessian_products(context.effort)
    probed = xp.where(context.is_fresh, _PROBES.sum(), _PROBES[-1]).astype(np.int32)
    is_due &= context.allowed & (probe.cost(probed) <= _BUDGET_SHARE)
    curvature = when(is_due, lambda old: _estimate_diagonal(old, context, probe), curvature)
    metric = curvature.metric
    assert isinstance(metric, LimitedMemory)

    tests_curvature = context.allowed & (context.is_final | (context.is_changed & nlp.is_estimate))
    tests_curvature &= _CURVATURE_PRODUCTS * rough.cost + exact.cost <= 1 / 2
    summary, searched, confirmed = when(
        tests_curvature,
        lambda _: _find_negative_curvature(curvature, context, rough, exact),
        (curvature.hessian_summary, none, none),
    )

    is_cheap = (exact.is_cheap | nlp.is_sharp) & nlp.has_second_derivatives()
    most = xp.where(is_cheap, _MOST_PRODUCTS, _CURVATURE_PRODUCTS * tests_curvature)
    most = xp.minimum(most, divide(_BUDGET_SHARE, exact.cost, np.inf) - 1).astype(np.int32)
    step_metric, solved = when(
        context.allowed & (most > 1),
        lambda _: _add_newton_pair(metric, context, exact, most),
        (metric, none),
    )
    work = probe.work(is_due, probed) + rough.work(searched) + exact.work(solved + confirmed)
    curvature = curvature._replace(hessian_summary=summary)
    return HessianUpdate(curvature, step_metric, is_due | tests_curvature, work)


def _scaled_product(context: HessianContext, estimate: HessianEstimate | DiagonalProbe) -> Map:
    (scaling, point, kkt, *_), x_scale = context.now, context.now.scaling.x_scale
    # A limited-memory step's multipliers are too rough for the Hessian.
    times = estimate.product(point.x * scaling.x_scale, kkt.scaled.multipliers, context.sizes)
    return lambda vector: x_scale * times(x_scale * vector)


def _estimate_diagonal(
    curvature: Curvature, context: HessianContext, probe: DiagonalProbe
) -> Curvature:
    metric = curvature.metric
    assert isinstance(metric, LimitedMemory)
    first_round = xp.where(context.is_fresh, 0, len(_PROBES) - 1).astype(np.int32)
    times = _scaled_product(context, probe)
    found = equilibrate(times, metric.diagonal, xp.asarray(_PROBES), first_round)
    found = xp.where(xp.isfinite(found), found, 0)
    typical = _geometric_mean(found)
    diagonal = xp.where(found > 0, xp.maximum(found, _LEAST_DIAGONAL * typical), typical)
    # The secant pairs' own scale stands, once there are any.
    scale = metric.curvature * _geometric_mean(metric.diagonal) / typical
    scale = xp.where(curvature.guessed & found.any(), 1, scale)
    return curvature._replace(
        metric=metric._replace(curvature=scale, diagonal=diagonal).rebuild(),
        hessian_summary=curvature.hessian_summary._replace(diagonal=found),
    )


def _find_negative_curvature(
    curvature: Curvature, context: HessianContext, rough: HessianEstimate, exact: HessianEstimate
) -> tuple[HessianSummary, Array, Array]:
    """Return the summary, the rough products of the search, and the exact ones that confirm it."""
    diagonal, point = curvature.hessian_summary.diagonal, context.now.point
    system = MatrixFreeKKTSystem(_scaled_product(context, rough), curvature.metric, context.active)
    # Weak negative curvature takes many products to show, so the last look takes more.
    affordable = xp.minimum(divide(_BUDGET_SHARE, rough.cost, np.inf), _MOST_PRODUCTS)
    most = xp.maximum(affordable * context.is_final, _CURVATURE_PRODUCTS)
    (direction, relative), products = system.least_curvature(most.astype(np.int32))
    product = when(relative < 0, _scaled_product(context, exact), direction * (relative < 0))
    least = curvature_along(direction, product, diagonal.max(), point)
    return summarize_hessian(point, diagonal, least), products, (relative < 0).astype(np.int32)


def _add_newton_pair(
    metric: LimitedMemory, context: HessianContext, exact: HessianEstimate, most: Array
) -> tuple[LimitedMemory, Array]:
    (scaling, point, kkt, *_), merit = context.now, context.merit
    times = _scaled_product(context, exact)
    # Along a curved valley, an undamped solve would spend itself on the flat directions.
    damping = kkt.error / xp.minimum(context.radius, point.size)

    def system(active: ActiveSet) -> MatrixFreeKKTSystem:
        return MatrixFreeKKTSystem(lambda vector: times(vector) + damping * vector, metric, active)

    return add_newton_pair(
        system,
        metric,
        scaling.subproblem(point.x, merit.scale(point.at)),
        initial_penalty(scaling, point, metric, merit),
        context.step_active,
        CGLimits(most, _FORCING, context.radius),
    )


def _geometric_mean(values: Array) -> Array:
    """Return that of the positive ones, or 1 if there are none."""
    logs = xp.log(xp.where(values > 0, values, 1))
    return xp.exp(divide(logs.sum(), (values > 0).sum().astype(values.dtype)))
