"""Matrix-free Hessians: products give the diagonal, negative curvature and a Newton-CG step.

The step is an inexact Newton step, preconditioned by L-BFGS (Nocedal and Wright, 2006, chapter 7).
"""

from collections.abc import Callable
from typing import Any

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
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.curvature import Curvature, HessianSummary
from jaxpen._methods.auto.hessians import (
    HessianContext,
    Hessians,
    HessianUpdate,
    curvature_along,
    summarize_hessian,
)
from jaxpen._methods.auto.sqp_step import initial_penalty

_LEAST_DIAGONAL = 1e-3
"""Of the geometric mean. A smaller entry would make the preconditioner nearly singular."""


class HessianProducts(Hessians):
    """The strategy that uses Hessian-vector products alone, and builds nothing n × n."""

    is_dense = False

    def reserve(self, size: Array, effort: Array, budget: Array) -> Array:
        return xp.zeros((), np.float32)

    def _refresh(self, curvature: Curvature, now: HessianContext, is_due: Array) -> HessianUpdate:
        rows, probes = self.sample.rows(now.size), np.array(CONSTANTS.probes, np.int32)
        effort = xp.sqrt(curvature.effort.astype(np.float32))
        runs, few = self.runs(rows), self.runs(xp.minimum(effort * CONSTANTS.probe_rows, rows))
        # Under a tight budget, rows do more good in the gradient.
        budget = CONSTANTS.tight_hessian_share * now.budget
        probed = xp.where(now.is_fresh, probes.sum(), probes[-1]).astype(np.int32)
        sparse = runs * self.oracle.has_sparse_rows
        is_due &= now.allowed & (probed * self.samples(few) + self.samples(sparse) <= budget)
        curvature = when(
            is_due, lambda old: self._estimate_diagonal(old, now, few, runs), curvature
        )
        metric = curvature.metric
        assert isinstance(metric, LimitedMemory)

        tests_curvature = now.allowed & (curvature.requested | (now.grew & self.flat.has_streams))
        needed = CONSTANTS.curvature_products * self.samples(few) + self.samples(runs)
        tests_curvature &= needed <= now.budget / 2
        hessian_summary, searched, confirmed = when(
            tests_curvature,
            lambda _: self._find_negative_curvature(curvature, now, few, runs),
            (curvature.hessian_summary, xp.int32(0), xp.int32(0)),
        )

        work = self.work(runs) + CONSTANTS.iteration_work / CONSTANTS.dense_worth
        is_cheap = (
            CONSTANTS.newton_worth * work <= self.iteration_work(rows)
        ) & self.oracle.exists()
        most = xp.where(
            is_cheap, CONSTANTS.most_products, CONSTANTS.curvature_products * tests_curvature
        )
        most = xp.minimum(most, divide(budget, self.samples(runs), np.inf) - 1).astype(np.int32)
        step_metric, solved = when(
            now.allowed & (most > 1),
            lambda _: self._add_newton_pair(metric, now, runs, most),
            (metric, xp.int32(0)),
        )
        charged = self.oracle.work(few, is_due * probed + searched)
        charged += self.oracle.work(runs, solved + confirmed)
        if self.oracle.has_sparse_rows.any():
            charged += self.oracle.work(sparse, is_due.astype(np.int32))
        curvature = curvature._replace(hessian_summary=hessian_summary)
        return HessianUpdate(curvature, step_metric, is_due | tests_curvature, charged)

    def _product(
        self, now: HessianContext, *runs: Array, form: Any = None
    ) -> Callable[[Array], Array]:
        # A limited-memory step's multipliers are too rough for the Hessian.
        x_scale = now.scaling.x_scale
        place = now.point.x * x_scale, now.kkt.scaled.multipliers
        if self.oracle.exists():
            times = (form or self.oracle.product)(*place, *runs)  # type: ignore[arg-type]
        else:
            times = self.oracle.differences(*place, runs[0], now.sizes).times
        return lambda vector: x_scale * times(x_scale * vector)

    def _estimate_diagonal(
        self, curvature: Curvature, now: HessianContext, few: Array, runs: Array
    ) -> Curvature:
        metric, probes = curvature.metric, xp.array(CONSTANTS.probes, np.int32)
        assert isinstance(metric, LimitedMemory)
        first_round = xp.where(now.is_fresh, 0, len(probes) - 1).astype(np.int32)
        times = self._product(now, few, runs, form=self.oracle.for_diagonal)
        found = equilibrate(times, metric.diagonal, probes, first_round)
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
        self, curvature: Curvature, now: HessianContext, few: Array, runs: Array
    ) -> tuple[HessianSummary, Array, Array]:
        """Also the products on `few` runs, and on all, which must confirm negative curvature."""
        diagonal, is_last = curvature.hessian_summary.diagonal, curvature.requested
        system = MatrixFreeKKTSystem(self._product(now, few), curvature.metric, now.active)
        # Weak negative curvature takes many products to show, so the last look takes more.
        affordable = divide(
            CONSTANTS.tight_hessian_share * now.budget, self.samples(few), CONSTANTS.most_products
        )
        most = xp.clip(affordable * is_last, CONSTANTS.curvature_products, CONSTANTS.most_products)
        (direction, relative), products = system.least_curvature(most.astype(np.int32))
        product = when(relative < 0, self._product(now, runs), direction * (relative < 0))
        least = curvature_along(direction, product, diagonal.max(), now.point)
        return (
            summarize_hessian(now.point, diagonal, least),
            products,
            (relative < 0).astype(np.int32),
        )

    def _add_newton_pair(
        self, metric: LimitedMemory, now: HessianContext, runs: Array, most: Array
    ) -> tuple[LimitedMemory, Array]:
        (x, at), merit, times = now.point, now.trial.merit, self._product(now, runs)
        # Along a curved valley, an undamped solve would spend itself on the flat directions.
        damping = now.kkt.error / xp.minimum(now.radius, now.point.size)

        def system(active: ActiveSet) -> MatrixFreeKKTSystem:
            return MatrixFreeKKTSystem(
                lambda vector: times(vector) + damping * vector, metric, active
            )

        return add_newton_pair(
            system,
            metric,
            now.scaling.subproblem(x, merit.scale(at)),
            initial_penalty(now.scaling, now.point, metric, merit),
            now.trial.active,
            CGLimits(most, CONSTANTS.forcing, now.radius),
        )


def _geometric_mean(values: Array) -> Array:
    """Of the positive ones; 1 if there are none."""
    logs = xp.log(xp.where(values > 0, values, 1))
    return xp.exp(divide(logs.sum(), (values > 0).sum().astype(values.dtype)))
