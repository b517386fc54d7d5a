"""The schedule and the cost of the Lagrangian's Hessians, shared by their two forms."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Work
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._linalg.kkt import (
    ActiveSet,
    LeastCurvature,
)
from jaxpen._linalg.metric import Dense, LimitedMemory
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Sample
from jaxpen._methods.auto.curvature import Curvature, HessianSummary
from jaxpen._methods.auto.kkt_error import KKTError
from jaxpen._methods.auto.scaling import Point, Scaling
from jaxpen._methods.auto.sqp_step import Trial
from jaxpen._nlp.hessian import HessianOracle

_ACTIVE_DISTANCE = 1e-3
"""Of the point's size. An inequality that is further from its boundary is not active."""


class HessianContext(NamedTuple):
    """The facts of an iteration that decide whether a Hessian is due, and where it is taken."""

    scaling: Scaling
    point: Point
    kkt: KKTError
    trial: Trial
    """The last one, with the merit for the next."""
    radius: Array
    size: Array
    budget: Array
    """The samples that second derivatives may take."""
    allowed: Array
    is_fresh: Array
    """Whether the metric was just forgotten."""
    grew: Array
    moved: Array
    is_slow: Array

    @property
    def follows_step(self) -> Array:
        """Whether the last step led here, so that its multipliers and active set are the best."""
        return self.moved & ~self.is_fresh

    @property
    def multipliers(self) -> Array:
        return xp.where(
            self.follows_step & self.trial.meets_model,
            self.trial.multipliers,
            self.kkt.scaled.multipliers,
        )

    @property
    def active(self) -> ActiveSet:
        scaled, box, (x, at) = self.kkt.scaled, self.scaling.box, self.point
        is_near = self.kkt.scales * at.values > -_ACTIVE_DISTANCE * self.point.size
        active = [((scaled.multipliers > 0) & is_near) | ~self.scaling.is_inequality]
        if box is not None:
            active.append((x <= box.lower) & ((scaled.bound_multipliers < 0) | (x >= box.upper)))
            active.append((x >= box.upper) & (scaled.bound_multipliers > 0))
        return ActiveSet.of(
            at.jacobian, xp.where(self.follows_step, self.trial.active, xp.concatenate(active))
        )

    @property
    def sizes(self) -> Array:
        """For each parameter, its size or else the typical one, in the user's units."""
        x = self.point.x
        return xp.maximum(xp.abs(x), self.point.size / len(x) ** 0.5) * self.scaling.x_scale

    @property
    def floor(self) -> Array:
        """A curvature for directions that the Hessian leaves flat. It vanishes with the error."""
        return CONSTANTS.floor_share * self.kkt.error / self.point.size


class HessianUpdate(NamedTuple):
    """The curvature after a Hessian was taken or passed over, and the work that this cost."""

    curvature: Curvature
    step_metric: Dense | LimitedMemory
    """For the next step alone."""
    has_new_hessian: Array
    """Whether a Hessian was taken at this very point."""
    work: list[Work]


class Hessians(abc.ABC):
    """A strategy for second derivatives: `DenseHessians` or `HessianProducts`."""

    is_dense: bool

    def __init__(self, sample: Sample) -> None:
        self.sample, self.flat = sample, sample.flat
        self.oracle = HessianOracle(sample.flat, sample.key, dense=self.is_dense)
        self.row_work = self.oracle.row_work.astype(np.float32)
        self.run_rows = self.oracle.run_rows.astype(np.float32)

    def iteration_work(self, rows: Any) -> Array:
        """That of an evaluation on `rows`, and of a step in a limited-memory metric."""
        n, m = self.flat.n, self.flat.m
        by_row = np.array([term.pass_work for term in self.flat.terms], np.float32)
        algebra = n * (m + 2 * CONSTANTS.memory) * min(m + 2 * CONSTANTS.memory, n) / 2
        return (by_row * (rows + 1)).sum() + algebra + CONSTANTS.iteration_work

    def runs(self, rows: Array) -> Array:
        """The runs that cover `rows` of each term."""
        rows = xp.maximum(rows, self.sample.least_rows)
        rows = xp.minimum(rows, np.minimum(self.sample.population, 2**29))
        runs = xp.maximum(xp.ceil(rows / np.maximum(self.run_rows, 1)), 1)
        return xp.where(self.sample.can_grow, runs, 1).astype(np.int32)

    def samples(self, runs: Array) -> Array:
        return self.oracle.visits * (runs.astype(np.float32) * self.run_rows).sum()

    def work(self, runs: Array) -> Array:
        return (runs.astype(np.float32) * np.maximum(self.run_rows, 1) * self.row_work).sum()

    def refresh(self, curvature: Curvature, now: HessianContext) -> HessianUpdate:
        """Take a Hessian on a new start or sample, when progress is slow, and before the end."""
        if not self.oracle.exists():
            # Differences of gradients are dear, so they serve the units and the saddle test alone.
            now = now._replace(grew=xp.array(False), is_slow=xp.array(False))
        is_slow = now.is_slow & (curvature.wait <= 0)
        effort = xp.minimum((1 + is_slow) * curvature.effort, CONSTANTS.most_effort)
        is_due = now.is_fresh | now.grew | is_slow | curvature.requested
        wait = xp.where(is_due, CONSTANTS.hessian_wait * effort, curvature.wait)
        return self._refresh(curvature._replace(wait=wait, effort=effort), now, is_due)

    @abc.abstractmethod
    def reserve(self, size: Array, effort: Array, budget: Array) -> Array:
        """The samples to keep for the Hessian of a sample that grows to `size`."""

    @abc.abstractmethod
    def _refresh(
        self, curvature: Curvature, now: HessianContext, is_due: Array
    ) -> HessianUpdate: ...


def curvature_along(direction: Array, product: Array, size: Array, point: Point) -> LeastCurvature:
    """The curvature along `direction`, beside the Hessian's `size` or else the gradient's."""
    size = xp.maximum(size, norm(point.at.gradient) / point.size)
    relative = divide(dot(direction, product), dot(direction, direction) * size)
    return LeastCurvature(divide(direction, norm(direction)), xp.minimum(relative, 0))


def summarize_hessian(point: Point, diagonal: Array, least: LeastCurvature) -> HessianSummary:
    """A second derivative may be infinite at a solution, as that of x^1.5 is."""
    finite = jax.tree.map(lambda a: xp.where(xp.isfinite(a), a, 0), (diagonal, least))
    return HessianSummary(point.x, *finite)
