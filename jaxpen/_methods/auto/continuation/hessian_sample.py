"""The rows on which Hessians are taken, and the choice of their form, by counted work alone.

A Hessian needs fewer rows than a gradient does (Byrd, Chin, Neveitt and Nocedal, 2011).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.counts import Work
from jaxpen._base.linalg import divide
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._methods.auto.continuation.growth import STAGE_GROWTH
from jaxpen._methods.auto.continuation.sample import WHOLE_FROM_SHARE, Sample
from jaxpen._methods.auto.step.sqp.curvature import MEMORY
from jaxpen._nlp.hessian import HessianOracle
from jaxpen._nlp.sparse.hessian import PatternedHessians
from jaxpen._nlp.sparse.problem import suits_barrier
from jaxpen._sources.work import MATRIX_SPEED

ALWAYS_DENSE, MOST_DENSE = 300, 2048
"""The parameters up to which Hessians are always dense, and may be."""
_ITERATION_WORK = 3e6
"""What an iteration costs apart from the terms and the factorisations."""
_DENSE_WORTH = 30.0
"""Dense Hessians are used if one costs fewer iterations than this."""
_NEWTON_WORTH = 4.0
"""The iterations that a Newton step saves."""
_ROWS_PER_PARAMETER, _RANK_ROWS = 32.0, 2.0
"""Those for one digit, and the fewest that beat BFGS, if a row is as cheap as a linear model's."""
_HESSIAN_LEAD, _TIGHT_SHARE = 2.0, 0.2
"""The Hessian's rows over the sample's: at most, and under a tight budget."""
_PASS_DERIVATIVES = 6.0
"""The columns of a row's Hessian that cost as much as reading the row."""
_ASSUMED_DRAWS = 2**14
_PROBE_ROWS = 256
_JUMP_WORK, _JUMP_ROWS = 2**27, 2**13
"""What a Hessian at smoothed jumps may cost, and the rows that it reads in any case."""


class HessianSample(NamedTuple):
    """A `HessianEstimate` on so many `runs` of each term's rows."""

    oracle: HessianOracle
    runs: Array
    cost: Array
    is_cheap: Any = False
    is_complete: Any = False
    has_rank: Any = True

    def matrix(self, x: Array, multipliers: Array, weight: Array, sizes: Array) -> Array:
        if self.oracle.exists():
            return self.oracle.matrix(x, multipliers, self.runs, weight)
        return self.oracle.differences(x, multipliers, self.runs, sizes).matrix()

    def product(self, x: Array, multipliers: Array, sizes: Array) -> Callable[[Array], Array]:
        if self.oracle.exists():
            return self.oracle.product(x, multipliers, self.runs)
        return self.oracle.differences(x, multipliers, self.runs, sizes).times

    def work(self, calls: Any) -> list[Work]:
        return self.oracle.work(self.runs, calls)


class DiagonalSample(NamedTuple):
    """A `DiagonalProbe`: on a few rows, but a sparse table's share is computed on all, once."""

    few: HessianSample
    sparse: HessianSample
    runs: Array

    def cost(self, products: Array) -> Array:
        return products * self.few.cost + self.sparse.cost

    def product(self, x: Array, multipliers: Array, sizes: Array) -> Callable[[Array], Array]:
        if self.few.oracle.exists():
            return self.few.oracle.for_diagonal(x, multipliers, self.few.runs, self.runs)
        return self.few.product(x, multipliers, sizes)

    def work(self, is_made: Array, products: Array) -> list[Work]:
        has_sparse = self.few.oracle.has_sparse_rows.any()
        once = self.sparse.work(is_made.astype(np.int32)) if has_sparse else []
        return self.few.work(is_made * products) + once


class HessianSampler:
    """The chooser of each Hessian's rows. A size is a number of runs for each term."""

    def __init__(self, sample: Sample) -> None:
        self.sample, flat = sample, sample.flat
        self._pass_work = np.array([term.pass_work for term in flat.terms], np.float32)
        self._algebra = flat.n**3 / MATRIX_SPEED
        # A row that is dearer than a linear model's, such as a simulation, tells more.
        row_work = np.array([term.row_work for term in flat.terms], np.float32)
        self._cheapness = np.minimum(1, (flat.n / MATRIX_SPEED + _ROWS_PER_PARAMETER) / row_work)
        self._ample_rows = _ROWS_PER_PARAMETER * max(flat.n, _ROWS_PER_PARAMETER) * self._cheapness
        self.oracle = HessianOracle(flat, sample.key, dense=True)
        self.is_dense = not flat.is_sparse and self._is_dense_worthwhile()
        if not self.is_dense:
            self.oracle = HessianOracle(flat, sample.key, dense=False)
        self._run_rows = self.oracle.run_rows.astype(np.float32)

    @functools.cached_property
    def patterned(self) -> PatternedHessians:
        return PatternedHessians(self.sample.flat, self.sample.key)

    def for_matrix(self, size: Array, effort: Array, budget: Array) -> HessianSample:
        if not self.sample.is_partial:
            cost = _share(self._whole_samples, budget)
            return self._whole._replace(
                cost=cost, is_cheap=self._whole.is_cheap & self._is_ample(size, budget)
            )
        return self._sample_matrix(size, effort, budget)

    def _is_ample(self, size: Array, budget: Array) -> Array:
        return ~self.sample.is_tight(size, budget)

    @functools.cached_property
    def _whole(self) -> HessianSample:
        size = xp.asarray(self.sample.first_size())
        return self._sample_matrix(size, xp.int32(1), xp.float32(np.inf))

    @functools.cached_property
    def _whole_samples(self) -> Array:
        return self._samples(self._whole.runs)

    def _sample_matrix(self, size: Array, effort: Array, budget: Array) -> HessianSample:
        rows, is_tight = self.sample.rows(size), self.sample.is_tight(size, budget)
        # What is too little for another evaluation can only go into the Hessian.
        runs = self._wanted_runs(rows, effort, is_tight & (budget >= self.sample.cost(size)))
        share = xp.minimum(divide(budget, self._samples(runs), 1.0), 1)
        runs = xp.maximum((share * runs).astype(np.int32), 1)
        worth = _NEWTON_WORTH * (self._iteration_work(rows) + self._algebra)
        return HessianSample(
            self.oracle,
            runs,
            cost=_share(self._samples(runs), budget),
            is_cheap=(self._work(runs) <= worth) & ~is_tight,
            is_complete=((runs * self._run_rows >= rows) | ~self.oracle.curved).all(),
            has_rank=self._has_rank(runs),
        )

    def for_products(
        self, size: Array, effort: Array, budget: Array
    ) -> tuple[DiagonalSample, HessianSample, HessianSample]:
        def on(runs: Array) -> HessianSample:
            return HessianSample(self.oracle, runs, _share(self._samples(runs), budget))

        rows, probed = self.sample.rows(size), xp.sqrt(effort.astype(np.float32)) * _PROBE_ROWS
        probed = select(self.sample.flat.curves_in_few_rows, rows, probed)
        runs, few = self._runs(rows), on(self._runs(xp.minimum(probed, rows)))
        work = self._work(runs) + _ITERATION_WORK / _DENSE_WORTH
        exact = on(runs)._replace(is_cheap=_NEWTON_WORTH * work <= self._iteration_work(rows))
        return DiagonalSample(few, on(runs * self.oracle.has_sparse_rows), runs), few, exact

    def reserve(self, size: Array, effort: Array, budget: Array) -> Array:
        """Return the samples to keep for the dense Hessian of the stage after `size`."""
        if not self.is_dense:
            return xp.zeros((), np.float32)
        rows = xp.minimum(STAGE_GROWTH * self.sample.rows(size), self.sample.population)
        runs = self._wanted_runs(rows, effort, self.sample.is_tight(size, budget))
        return (self.oracle.exists() & self._has_rank(runs)) * self._samples(runs)

    def _is_dense_worthwhile(self) -> bool:
        flat, rows = self.sample.flat, np.minimum(self.sample.population, _ASSUMED_DRAWS)
        if flat.n > MOST_DENSE:
            return False
        if flat.n <= ALWAYS_DENSE or suits_barrier(flat):
            return True
        if flat.stated_jumps.problem is not flat.problem:
            # A smoothed problem keeps the form of the one that it stands in for.
            return HessianSampler(Sample(flat.stated_jumps, self.sample.key)).is_dense
        work = self.oracle.row_work @ np.clip(rows, 1, np.maximum(self._ample_rows, 1))
        return bool(work + self._algebra <= _DENSE_WORTH * self._iteration_work(rows))

    def _iteration_work(self, rows: Any) -> Array:
        """Return that of an evaluation on `rows`, and of a step in a limited-memory metric."""
        n, columns = self.sample.flat.n, self.sample.flat.m + 2 * MEMORY
        algebra = n * columns * min(columns, n) / 2
        return (self._pass_work * (rows + 1)).sum() + algebra + _ITERATION_WORK

    def _runs(self, rows: Array) -> Array:
        """Return the runs that cover `rows` of each term."""
        rows = xp.maximum(rows, self.sample.least_rows)
        rows = xp.minimum(rows, np.minimum(self.sample.population, 2**29))
        runs = xp.maximum(xp.ceil(rows / np.maximum(self._run_rows, 1)), 1)
        return xp.where(self.sample.can_grow, runs, 1).astype(np.int32)

    def _samples(self, runs: Array) -> Array:
        return self.oracle.visits * (runs.astype(np.float32) * self._run_rows).sum()

    def _work(self, runs: Array) -> Array:
        row_work = self.oracle.row_work.astype(np.float32)
        return (runs.astype(np.float32) * np.maximum(self._run_rows, 1) * row_work).sum()

    def _has_rank(self, runs: Array) -> Array:
        least = xp.minimum(
            _RANK_ROWS * self.sample.flat.n * self._cheapness, self.sample.population
        )
        return ((runs * self._run_rows >= least) | ~self.oracle.curved).all()

    def rows_for_differences(self, rows: Array) -> Array:
        """Return those on which differences of gradients give a Hessian for half a pass."""
        return rows / (4 * self.sample.flat.n)

    def _wanted_runs(self, rows: Array, effort: Array, is_tight: Array) -> Array:
        """Return enough for one digit, and on the last sample as many as cost about one pass."""
        sample, flat = self.sample, self.sample.flat
        is_last = (rows >= sample.population) | np.isinf(sample.population)
        share = min(WHOLE_FROM_SHARE, _PASS_DERIVATIVES / flat.n)
        for_last = xp.maximum(self._ample_rows, share * self._cheapness * rows)
        enough = effort.astype(np.float32) * xp.where(is_last, for_last, self._ample_rows / 2)
        if not self.oracle.exists():
            enough = xp.maximum(enough, self.rows_for_differences(rows))
        lead = xp.where(is_tight, _TIGHT_SHARE, _HESSIAN_LEAD)
        # Few rows lie at a smoothed kink, and they hold all its curvature.
        most = np.maximum(_JUMP_WORK / np.maximum(self.oracle.row_work, 1), _JUMP_ROWS)
        at_jumps = xp.minimum(rows, effort.astype(np.float32) * most.astype(np.float32))
        plain = select(flat.smooths_jumps, at_jumps, xp.minimum(enough, lead * rows))
        return self._runs(select(flat.kink_width > 0, rows, plain))


class SparseHessianSample:
    """A `SparseHessianEstimate` on rows that cost about one pass in all, times the `effort`.

    Attributes:
        samples: About those that one Hessian reads.
    """

    def __init__(self, sampler: HessianSampler, size: Array, effort: Array) -> None:
        sample, self._hessians = sampler.sample, sampler.patterned
        flat, rows, passes = sample.flat, sample.rows(size), self._hessians.passes
        run_rows = self._hessians.oracle.run_rows.astype(np.float32)
        least = max(_PROBE_ROWS, _RANK_ROWS * flat.n * self._hessians.has_dense)
        wanted = xp.maximum(effort * xp.maximum(rows / (4 * passes), least), sample.least_rows)
        wanted = select(flat.curves_in_few_rows, rows, xp.minimum(wanted, rows).astype(rows.dtype))
        runs = xp.maximum(xp.ceil(wanted / np.maximum(run_rows, 1)), 1)
        self._runs = xp.where(sample.can_grow, runs, 1).astype(np.int32)
        self.samples = (passes * (self._runs * run_rows).sum()).astype(np.float32)
        self.factorizer = self._hessians.factorizer

    def zero(self, x: Array) -> Hessian:
        return self._hessians.zero(x)

    def read(self, x: Array, multipliers: Array, weight: Array, x_scale: Array) -> Hessian:
        return self._hessians.read(x, multipliers, self._runs, x_scale, weight)

    def complete(
        self, arrays: Hessian, x: Array, multipliers: Array, weight: Array, x_scale: Array
    ) -> Hessian:
        return self._hessians.complete(arrays, x, multipliers, self._runs, x_scale, weight)

    def work(self, calls: Any) -> list[Work]:
        return self._hessians.work(self._runs, calls)


def _share(samples: Array, budget: Array) -> Array:
    return xp.where(samples > 0, divide(samples, budget, np.inf), 0)
