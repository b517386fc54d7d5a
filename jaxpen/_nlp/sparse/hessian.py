"""The Lagrangian's Hessian by its pattern. Terms that have none are left to products."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Work
from jaxpen._base.linalg import epsilon, irregular
from jaxpen._base.sparse_rows import Pattern, SparseRows, Vector
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.kkt import equilibrate
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.hessian import HessianOracle
from jaxpen._nlp.sparse.coloring import hessian_reading, summed_pattern
from jaxpen._nlp.sparse.patterns import NoPattern, reproduces
from jaxpen._terms.statistic import Statistic

Map = Callable[[Vector], Vector]

_MOST_WHOLE, _MOST_WHOLE_SAMPLED = 2048, 300
"""The most parameters of a dense Hessian that is formed."""
_PROBES: Vector = np.array([4, 4], np.int32)
_ASSUMED_PRODUCTS = 24


def hessian_patterns(flat: Any) -> dict[int, Pattern | NoPattern]:
    """For each term that curves, by index."""
    of_means = NoPattern("is a function of means")
    return {
        index: of_means if isinstance(term, Statistic) else flat.pattern(index, second=True)
        for index, term in enumerate(flat.terms)
        if not term.is_affine
    }


class PatternedHessians:
    """A size is a number of runs for each term, as for `HessianOracle`.

    Attributes:
        passes: About how often one Hessian reads its rows.
    """

    def __init__(self, flat: FlatProblem, key: Array) -> None:
        self._flat, self._key = flat, key
        self._calls = np.zeros(len(flat.terms), np.int32)
        self._plan(hessian_patterns(flat) if flat.is_sparse else {})

    def _plan(self, found: Mapping[int, Pattern | NoPattern]) -> None:
        flat, terms = self._flat, np.arange(len(self._flat.terms))
        sparse = {n: pattern for n, pattern in found.items() if isinstance(pattern, Pattern)}
        self._patterned = np.isin(terms, list(sparse))
        self._others = np.isin(terms, list(found)) & ~self._patterned
        is_sampled = any(flat.sequences[index] for index in np.flatnonzero(self._others))
        most = _MOST_WHOLE_SAMPLED if is_sampled else _MOST_WHOLE
        self.is_whole = not flat.is_sparse or bool(self._others.any() and flat.n <= most)
        self.has_remainder = bool(self._others.any()) and not self.is_whole
        self.oracle = HessianOracle(flat, self._key, dense=self.is_whole)
        self.has_dense, self.factorizer = self.is_whole or self.has_remainder, Factorizer()
        self.passes = 1
        if not self.is_whole:
            self._pattern = summed_pattern(flat.n, *sparse.values())
            self._reading = hessian_reading(self._pattern)
            self.passes = self._reading.products + bool(sparse)
            self.passes += _ASSUMED_PRODUCTS * self.has_remainder

    def at(
        self, x: Vector, multipliers: Vector, runs: Vector, x_scale: Vector, weight: Any = 1
    ) -> Hessian:
        """For parameters divided by `x_scale`. An entry that is not finite counts as zero.

        The pattern is confirmed at every point, since an entry that it lacks may be zero at some.
        If it fails, it is given up.
        """
        if self.is_whole:
            matrix = self.oracle.matrix(x, multipliers, runs, weight)
            return Hessian(_finite(matrix)).scale_variables(x_scale)
        entries, reading = np.zeros(self._pattern.size), self._reading
        if self._patterned.any():
            times = self._counted_product(x, multipliers, runs, self._patterned, weight)
            for color in range(reading.products):
                reading.store(entries, color, _finite(times(reading.colors == color)))
            if not self._is_confirmed(entries, times, x_scale):
                refuted = NoPattern("has entries outside its pattern")
                self._plan(dict.fromkeys(np.flatnonzero(self.oracle.curved).tolist(), refuted))
                return self.at(x, multipliers, runs, x_scale, weight)
        hessian = Hessian(SparseRows(self._pattern, entries))
        if not self.has_remainder:
            return hessian.scale_variables(x_scale)
        others = self._counted_product(x, multipliers, runs, self._others, weight)

        def remainder(vector: Vector) -> Vector:
            return _finite(others(vector))

        hessian = hessian._replace(remainder=remainder).scale_variables(x_scale)
        sizes = equilibrate(
            lambda v: x_scale * remainder(x_scale * v), xp.ones_like(x), _PROBES, xp.int32(0)
        )
        return hessian._replace(remainder_diagonal=_finite(sizes))

    def work(self, runs: Vector, hessians: Any) -> list[Work]:
        """Return that of so many whole `hessians`, or else of the products since the last call."""
        products, self._calls = self._calls, 0 * self._calls
        return self.oracle.work(runs, hessians if self.is_whole else products)

    def _is_confirmed(self, entries: Vector, times: Map, x_scale: Vector) -> bool:
        matrix = (SparseRows(self._pattern, entries) * x_scale[:, None] * x_scale[None]).matrix
        probe = irregular(len(x_scale), 0, x_scale.dtype)
        floor = epsilon(probe) ** 0.6 * np.abs(matrix.data).max()
        return reproduces(matrix, probe, x_scale * times(x_scale * probe), floor)

    def _counted_product(
        self, x: Vector, multipliers: Vector, runs: Vector, among: Vector, weight: Any
    ) -> Map:
        product = self.oracle.product(x, multipliers, runs, among, weight)

        def times(vector: Vector) -> Vector:
            self._calls += among
            return np.asarray(product(vector.astype(float)))

        return times


def _finite(array: Vector) -> Vector:
    return xp.where(xp.isfinite(array), array, 0)
