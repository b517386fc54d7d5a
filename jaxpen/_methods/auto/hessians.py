"""Second derivatives for `Auto`: in which form, on how many rows and how often, by counted work."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import Work
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.curvature import Curvature, Examination
from jaxpen._methods.auto.frame import Frame, Point
from jaxpen._methods.auto.measures import Measures
from jaxpen._methods.auto.sample import Sample
from jaxpen._methods.auto.trial import Trial, opening_penalty
from jaxpen._oracles.hessian import HessianOracle
from jaxpen._oracles.work import MATRIX_SPEED
from jaxpen._step.metric import Dense, LimitedMemory
from jaxpen._step.newton import (
    ActiveSet,
    DenseSystem,
    LeastCurvature,
    Limits,
    MatrixFreeSystem,
    equilibrated,
    with_newton_step,
)


class Occasion(NamedTuple):
    """Where the run stands, as far as a Hessian is concerned."""

    frame: Frame
    point: Point
    measures: Measures
    trial: Trial
    """The last one, with the merit for the next."""
    reach: Array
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
            self.measures.own.multipliers,
        )

    @property
    def active(self) -> ActiveSet:
        own, box, (x, at) = self.measures.own, self.frame.box, self.point
        is_near = self.measures.scales * at.values > -CONSTANTS.negligible * self.point.size
        active = [((own.multipliers > 0) & is_near) | ~self.frame.is_inequality]
        if box is not None:
            active.append((x <= box.lower) & ((own.bound_multipliers < 0) | (x >= box.upper)))
            active.append((x >= box.upper) & (own.bound_multipliers > 0))
        return ActiveSet.of(
            at.jacobian, xp.where(self.follows_step, self.trial.active, xp.concatenate(active))
        )

    @property
    def floor(self) -> Array:
        """A curvature for directions that the Hessian leaves flat. It vanishes with the error."""
        return CONSTANTS.floor_share * self.measures.error / self.point.size


class Refreshed(NamedTuple):
    curvature: Curvature
    step_metric: Dense | LimitedMemory
    """For the next step alone."""
    is_examined: Array
    """Whether a Hessian was taken at this very point."""
    work: list[Work]


def hessians_for(sample: Sample) -> "Hessians":
    """Dense, unless that would cost more than the iterations that it can be expected to save."""
    n = sample.flat.n
    if n <= CONSTANTS.dense_hessian:
        dense = DenseHessians(sample)
        rows = np.minimum(sample.population, CONSTANTS.assumed_draws)
        work = dense.row_work @ np.minimum(np.maximum(rows, 1), dense.ample_rows) + dense.algebra
        if n <= CONSTANTS.dense_metric or work <= CONSTANTS.dense_worth * dense.iteration_work(
            rows
        ):
            return dense
    return HessianProducts(sample)


class Hessians(abc.ABC):
    is_dense: bool

    def __init__(self, sample: Sample) -> None:
        self.sample, self.flat = sample, sample.flat
        self.oracle = HessianOracle(sample.flat, sample.key, dense=self.is_dense)
        self.row_work = self.oracle.row_work.astype(np.float32)
        self._run_rows = self.oracle.run_rows.astype(np.float32)

    def iteration_work(self, rows: Array) -> Array:
        """That of an evaluation on `rows`, and of a step in a limited-memory metric."""
        n, m = self.flat.n, self.flat.m
        by_row = np.array([term.pass_work for term in self.flat.terms], np.float32)
        algebra = n * (m + 2 * CONSTANTS.memory) * min(m + 2 * CONSTANTS.memory, n) / 2
        return (by_row * xp.maximum(rows, 1)).sum() + algebra + CONSTANTS.iteration_work

    def runs(self, rows: Array) -> Array:
        """The runs that come nearest to `rows` of each term."""
        runs = xp.round(xp.minimum(rows, self.sample.population) / np.maximum(self._run_rows, 1))
        return xp.where(self.sample.can_grow, xp.clip(runs, 1, 2**30), 1).astype(np.int32)

    def samples(self, runs: Array) -> Array:
        return (runs.astype(np.float32) * self._run_rows).sum()

    def work(self, runs: Array) -> Array:
        return (runs.astype(np.float32) * np.maximum(self._run_rows, 1) * self.row_work).sum()

    def refreshed(self, curvature: Curvature, now: Occasion) -> Refreshed:
        """Take a Hessian on a new start or sample, when progress is slow, and before the end."""
        if not self.oracle.exists():
            return Refreshed(curvature, curvature.metric, now.is_fresh | curvature.requested, [])
        is_slow = now.is_slow & (curvature.wait <= 0)
        effort = xp.minimum((1 + is_slow) * curvature.effort, CONSTANTS.most_effort)
        is_due = now.is_fresh | now.grew | is_slow | curvature.requested
        wait = xp.where(is_due, CONSTANTS.hessian_wait * effort, curvature.wait)
        return self._refreshed(curvature._replace(wait=wait, effort=effort), now, is_due)

    @abc.abstractmethod
    def reserve(self, size: Array, effort: Array, budget: Array) -> Array:
        """The samples to keep for the Hessian of a sample that grows to `size`."""

    @abc.abstractmethod
    def _refreshed(self, curvature: Curvature, now: Occasion, is_due: Array) -> Refreshed: ...


class DenseHessians(Hessians):
    is_dense = True

    @property
    def algebra(self) -> float:
        return self.flat.n**3 / MATRIX_SPEED

    @property
    def cheapness(self) -> np.ndarray:
        """A linear model's row over each term's, in work. A dear row tells more of the Hessian."""
        linear = self.flat.n / MATRIX_SPEED + CONSTANTS.hessian_rows
        return np.array([min(1, linear / term.row_work) for term in self.flat.terms], np.float32)

    @property
    def ample_rows(self) -> np.ndarray:
        """Those that give a Hessian one digit."""
        return CONSTANTS.hessian_rows * max(self.flat.n, CONSTANTS.hessian_rows) * self.cheapness

    def reserve(self, size: Array, effort: Array, budget: Array) -> Array:
        return self.oracle.exists() * self.samples(self._wanted_runs(size, effort, budget))

    def _wanted_runs(self, size: Array, effort: Array, budget: Array) -> Array:
        """On the last sample, as many more as cost about one pass."""
        rows, sample = self.sample.rows(size), self.sample
        is_last = (rows >= sample.population) | np.isinf(sample.population)
        share = min(CONSTANTS.whole_from_share, CONSTANTS.pass_derivatives / self.flat.n)
        enough = xp.where(
            is_last, xp.maximum(self.ample_rows, share * self.cheapness * rows), self.ample_rows / 2
        )
        lead = xp.where(
            sample.is_tight(size, budget), CONSTANTS.tight_hessian_share, CONSTANTS.hessian_lead
        )
        return self.runs(xp.minimum(effort.astype(np.float32) * enough, lead * rows))

    def _refreshed(self, curvature: Curvature, now: Occasion, is_due: Array) -> Refreshed:
        runs, rows = (
            self._wanted_runs(now.size, curvature.effort, now.budget),
            self.sample.rows(now.size),
        )
        # A Hessian on part of the sample is no better when taken again, and BFGS improves on it.
        covers = (((runs + 1 / 2) * self._run_rows >= rows) | ~self.oracle.curved).all()
        is_cheap = self.work(runs) <= CONSTANTS.newton_worth * (
            self.iteration_work(rows) + self.algebra
        )
        is_due |= (
            now.moved
            & covers
            & is_cheap
            & ~curvature.kinked
            & ~self.sample.is_tight(now.size, now.budget)
        )
        is_due &= now.allowed & (self.samples(runs) <= now.budget)

        def renewed(curvature: Curvature) -> Curvature:
            units, point = now.frame.units, now.point
            hessian = self.oracle.matrix(point.x * units, now.multipliers, runs)
            hessian = hessian * units[:, None] * units[None]
            system = DenseSystem(hessian, now.active, now.floor)
            (direction, relative), _ = system.least_curvature()
            direction, diagonal = direction * (relative < 0), xp.abs(xp.diag(hessian))
            least = _along(direction, dot(hessian, direction), xp.abs(hessian).max(), point)
            metric, step = system.preconditioner, curvature.step
            # A sum of kinks curves although each of its pieces is flat.
            explains = (
                dot(step, metric.times(step))
                >= CONSTANTS.explained_share * curvature.secant_curvature
            )
            is_short = norm(step) <= CONSTANTS.near**1.5 * point.size
            seeded = curvature._replace(
                metric=metric, guessed=xp.array(False), measured=xp.array(True)
            )
            return select(all_finite(metric) & explains, seeded, curvature)._replace(
                kinked=curvature.kinked | (covers & is_short & ~explains),
                examination=_examination(point, diagonal, least),
            )

        curvature = when(is_due, renewed, curvature)
        return Refreshed(curvature, curvature.metric, is_due, self.oracle.work(runs, is_due))


class HessianProducts(Hessians):
    """They give the metric its diagonal, and where they are cheap beside a pass, Newton's step."""

    is_dense = False

    def reserve(self, size: Array, effort: Array, budget: Array) -> Array:
        return xp.zeros((), np.float32)

    def _refreshed(self, curvature: Curvature, now: Occasion, is_due: Array) -> Refreshed:
        rows, probes = self.sample.rows(now.size), CONSTANTS.probes
        few = self.runs(
            xp.minimum(curvature.effort.astype(np.float32) * CONSTANTS.probe_rows, rows)
        )
        runs = self.runs(rows)
        rounds = xp.where(now.is_fresh, CONSTANTS.probe_rounds, 1)
        # Under a tight budget, rows do more good in the gradient.
        budget = CONSTANTS.tight_hessian_share * now.budget
        is_due &= now.allowed & ((rounds * probes).astype(np.float32) * self.samples(few) <= budget)

        def product(runs: Array) -> Callable[[Array], Array]:
            units = now.frame.units
            times = self.oracle.product(now.point.x * units, now.multipliers, runs)
            return lambda vector: units * times(units * vector)

        def with_diagonal(curvature: Curvature) -> Curvature:
            metric = curvature.metric
            assert isinstance(metric, LimitedMemory)
            found = equilibrated(product(few), metric.diagonal, rounds, probes)
            found = xp.where(xp.isfinite(found), found, 0)
            typical = xp.exp(
                divide(
                    xp.log(xp.where(found > 0, found, 1)).sum(),
                    (found > 0).sum().astype(found.dtype),
                )
            )
            diagonal = xp.where(
                found > 0, xp.maximum(found, CONSTANTS.negligible * typical), typical
            )
            scale = xp.where(
                now.is_fresh,
                xp.maximum(found.any(), now.floor / typical),
                metric.typical() / diagonal.mean(),
            )
            metric = metric._replace(
                curvature=xp.where(scale > 0, scale, 1), diagonal=diagonal
            ).rebuilt()
            examination = curvature.examination._replace(diagonal=found)
            return curvature._replace(metric=metric, examination=examination)

        curvature = when(is_due, with_diagonal, curvature)
        preconditioner = curvature.metric
        assert isinstance(preconditioner, LimitedMemory)
        examines = now.allowed & (curvature.requested | (now.grew & self.flat.has_streams))
        examines &= (
            CONSTANTS.curvature_products * self.samples(few) + self.samples(runs) <= now.budget / 2
        )

        def examined(carry: tuple[Examination, Array]) -> tuple[Examination, Array]:
            system = MatrixFreeSystem(product(few), preconditioner, now.active)
            (direction, relative), products = system.least_curvature(CONSTANTS.curvature_products)
            # Few rows may show negative curvature that all of them do not have.
            curved = when(relative < 0, product(runs), direction * (relative < 0))
            least = _along(direction, curved, carry[0].diagonal.max(), now.point)
            return _examination(now.point, carry[0].diagonal, least), xp.array(
                [products, relative < 0], np.int32
            )

        examination, probed = when(
            examines, examined, (curvature.examination, xp.zeros(2, np.int32))
        )
        work = self.work(runs) + CONSTANTS.iteration_work / CONSTANTS.dense_worth
        is_cheap = CONSTANTS.newton_worth * work <= self.iteration_work(rows)
        most = xp.where(
            is_cheap, CONSTANTS.most_products, CONSTANTS.curvature_products * curvature.requested
        )
        most = xp.minimum(
            most.astype(np.float32), divide(budget, self.samples(runs), np.inf) - 1
        ).astype(np.int32)

        def newton(_: object) -> tuple[LimitedMemory, Array]:
            (x, at), merit, times = now.point, now.trial.merit, product(runs)
            error = divide(
                now.measures.error, norm(examination.diagonal * x) + norm(at.gradient), 1.0
            )
            damping = now.measures.error / xp.minimum(now.reach, now.point.size)
            limits = Limits(most, xp.minimum(CONSTANTS.forcing, xp.sqrt(error)), now.reach)
            return with_newton_step(
                lambda active: MatrixFreeSystem(
                    lambda v: times(v) + damping * v, preconditioner, active
                ),
                preconditioner,
                now.frame.subproblem(x, merit.scaled(at)),
                opening_penalty(now.frame, now.point, preconditioner, merit),
                now.trial.active,
                limits,
            )

        metric, products = when(now.allowed & (most > 1), newton, (preconditioner, xp.int32(0)))
        charged = self.oracle.work(few, is_due * rounds * probes + probed[0])
        charged += self.oracle.work(runs, products + probed[1])
        return Refreshed(
            curvature._replace(examination=examination), metric, is_due | examines, charged
        )


def _along(direction: Array, product: Array, size: Array, point: Point) -> LeastCurvature:
    """The curvature along `direction`, beside the Hessian's `size` or else the gradient's."""
    size = xp.maximum(size, norm(point.at.gradient) / point.size)
    relative = divide(dot(direction, product), dot(direction, direction) * size)
    return LeastCurvature(divide(direction, norm(direction)), xp.minimum(relative, 0))


def _examination(point: Point, diagonal: Array, least: LeastCurvature) -> Examination:
    """A second derivative may be infinite at a solution, as that of x^1.5 is."""
    finite = jax.tree.map(lambda a: xp.where(xp.isfinite(a), a, 0), (diagonal, least))
    return Examination(point.x, *finite)
