"""Dense Hessians of the Lagrangian, on as many rows as they are worth.

A Hessian needs fewer rows than a gradient does (Byrd, Chin, Neveitt and Nocedal, 2011).
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._linalg.kkt import DenseKKTSystem
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Sample
from jaxpen._methods.auto.curvature import Curvature
from jaxpen._methods.auto.hessians import (
    HessianContext,
    Hessians,
    HessianUpdate,
    curvature_along,
    summarize_hessian,
)
from jaxpen._sources.work import MATRIX_SPEED

_SHORT_STEP = 0.05**1.5
"""Of the point's size. A Hessian that fails to explain a shorter step has met a kink."""


class DenseHessians(Hessians):
    """The strategy that forms the n × n Hessian and convexifies it."""

    is_dense = True

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        n, per_parameter = self.flat.n, CONSTANTS.hessian_rows
        self._algebra = n**3 / MATRIX_SPEED
        # A row that is dearer than a linear model's, such as a simulation, tells more.
        row_work = np.array([term.row_work for term in self.flat.terms], np.float32)
        self._cheapness = np.minimum(1, (n / MATRIX_SPEED + per_parameter) / row_work)
        self._ample_rows = per_parameter * max(n, per_parameter) * self._cheapness

    @property
    def is_worthwhile(self) -> bool:
        """Whether one costs less than the iterations that it can be expected to save."""
        rows = np.minimum(self.sample.population, CONSTANTS.assumed_draws)
        work = self.row_work @ np.clip(rows, 1, np.maximum(self._ample_rows, 1)) + self._algebra
        is_cheap = work <= CONSTANTS.dense_worth * self.iteration_work(rows)
        return bool(self.flat.n <= CONSTANTS.dense_metric or is_cheap)

    def reserve(self, size: Array, effort: Array, budget: Array) -> Array:
        rows = xp.minimum(CONSTANTS.stage_growth * self.sample.rows(size), self.sample.population)
        runs = self._wanted_runs(rows, effort, self.sample.is_tight(size, budget))
        return (self.oracle.exists() & self._has_rank(runs)) * self.samples(runs)

    def _has_rank(self, runs: Array) -> Array:
        """Whether there are rows enough for a Hessian that is better than BFGS's guess."""
        least = xp.minimum(
            CONSTANTS.rank_rows * self.flat.n * self._cheapness, self.sample.population
        )
        return ((runs * self.run_rows >= least) | ~self.oracle.curved).all()

    def _wanted_runs(self, rows: Array, effort: Array, is_tight: Array) -> Array:
        """Enough for one digit, and on the last sample as many as cost about one pass."""
        sample = self.sample
        is_last = (rows >= sample.population) | np.isinf(sample.population)
        share = min(CONSTANTS.whole_from_share, CONSTANTS.pass_derivatives / self.flat.n)
        for_last = xp.maximum(self._ample_rows, share * self._cheapness * rows)
        enough = effort.astype(np.float32) * xp.where(is_last, for_last, self._ample_rows / 2)
        lead = xp.where(is_tight, CONSTANTS.tight_hessian_share, CONSTANTS.hessian_lead)
        # Few rows lie at a smoothed kink, and they hold all its curvature.
        return self.runs(select(self.flat.kink_width > 0, rows, xp.minimum(enough, lead * rows)))

    def _refresh(self, curvature: Curvature, now: HessianContext, is_due: Array) -> HessianUpdate:
        rows, is_tight = self.sample.rows(now.size), self.sample.is_tight(now.size, now.budget)
        # What is too little for another evaluation can only go into the Hessian.
        is_saved = is_tight & (now.budget >= self.sample.cost(now.size))
        runs = self._wanted_runs(rows, curvature.effort, is_saved)
        share = xp.minimum(divide(now.budget, self.samples(runs), 1.0), 1)
        runs = xp.maximum((share * runs).astype(np.int32), 1)
        # A Hessian on part of the sample is no better when taken again, and BFGS improves on it.
        covers = ((runs * self.run_rows >= rows) | ~self.oracle.curved).all()
        iteration = self.iteration_work(rows) + self._algebra
        is_cheap = covers & (self.work(runs) <= CONSTANTS.newton_worth * iteration)
        is_cheap &= ~curvature.kinked & ~is_tight & self.oracle.exists()
        is_due = (is_due & (self._has_rank(runs) | curvature.requested)) | (now.moved & is_cheap)
        # What was sharpened curves too differently from one point to the next for BFGS.
        is_due |= now.moved & self.flat.is_sharpened & self.oracle.exists()
        is_due &= now.allowed & (self.samples(runs) <= now.budget)
        curvature = when(
            is_due, lambda old: self._evaluate_hessian(old, now, runs, covers), curvature
        )
        return HessianUpdate(curvature, curvature.metric, is_due, self.oracle.work(runs, is_due))

    def _evaluate_hessian(
        self, curvature: Curvature, now: HessianContext, runs: Array, covers: Array
    ) -> Curvature:
        """The Hessian in the metric's place, if it explains the latest step."""
        x_scale, point, step = now.scaling.x_scale, now.point, curvature.step
        place = point.x * x_scale, now.multipliers, runs
        if self.oracle.exists():
            hessian = self.oracle.matrix(*place)
        else:
            hessian = self.oracle.differences(*place, now.sizes).matrix()
        hessian = hessian * x_scale[:, None] * x_scale[None]
        system = DenseKKTSystem(hessian, now.active, now.floor)
        (direction, relative), _ = system.least_curvature()
        direction, metric = direction * (relative < 0), system.preconditioner
        least = curvature_along(direction, dot(hessian, direction), xp.abs(hessian).max(), point)
        # A sum of kinks curves although each of its pieces is flat.
        expected = dot(step, metric.times(step))
        explains = expected >= CONSTANTS.explained_share * curvature.secant_curvature
        explains |= self.flat.is_sharpened
        is_short = norm(step) <= _SHORT_STEP * point.size
        seeded = curvature._replace(metric=metric, guessed=xp.array(False), measured=xp.array(True))
        hessian_summary = summarize_hessian(point, xp.abs(xp.diag(hessian)), least)
        is_resolved = system.is_well_conditioned() if self.flat.is_single else None
        return select(all_finite(metric) & explains, seeded, curvature)._replace(
            kinked=curvature.kinked | (covers & is_short & ~explains),
            hessian_summary=hessian_summary._replace(is_resolved=is_resolved),
        )
