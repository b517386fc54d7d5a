"""The Lagrangian's Hessian by its pattern. Terms that have none are left to products."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import masked
from jaxpen._base.counts import Work
from jaxpen._base.linalg import dot, epsilon, irregular
from jaxpen._base.segments import take
from jaxpen._base.sparse_rows import Pattern, SparseRows, Vector, diagonal_pattern, united_pattern
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.kkt import equilibrate
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.hessian import HessianOracle
from jaxpen._nlp.sparse.coloring import hessian_reading, locate_entries, multiply_by_colors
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
            self._pattern = united_pattern(diagonal_pattern(flat.n), *sparse.values())
            self._reading = hessian_reading(self._pattern)
            self.passes = self._reading.products + bool(sparse)
            self._products = self.passes * self._patterned + _ASSUMED_PRODUCTS * self._others
            self._products = self._products.astype(np.int32)
            self.passes += _ASSUMED_PRODUCTS * self.has_remainder

    def at(
        self, x: Vector, multipliers: Vector, runs: Vector, x_scale: Vector, weight: Any = 1
    ) -> Hessian:
        """For parameters divided by `x_scale`. An entry that is not finite counts as zero."""
        point = x, multipliers, runs, x_scale, weight
        return self.complete(self.read(*point), *point)

    def read(
        self, x: Vector, multipliers: Vector, runs: Vector, x_scale: Vector, weight: Any
    ) -> Hessian:
        """Return the arrays of the Hessian, which a loop can carry: all but its remainder.

        The pattern is confirmed at every point, since an entry that it lacks may be zero at some.
        If it fails, the host gives it up, and a compiled run's entries are NaN.
        """
        if self.is_whole:
            whole = self.oracle.matrix(x, multipliers, runs, weight)
            return Hessian(_finite(whole) * x_scale[None] * x_scale[:, None])
        matrix = SparseRows(self._pattern, xp.zeros(self._pattern.size, x.dtype))
        if self._patterned.any():
            times = self._counted_product(x, multipliers, runs, self._patterned, weight)
            matrix, is_confirmed = self._read_entries(times, x_scale)
            if is_host() and not is_confirmed:
                refuted = NoPattern("has entries outside its pattern")
                self._plan(dict.fromkeys(np.flatnonzero(self.oracle.curved).tolist(), refuted))
                return self.read(x, multipliers, runs, x_scale, weight)
            matrix = masked(~is_confirmed, lambda matrix: matrix * np.nan, matrix)
        if not self.has_remainder:
            return Hessian(matrix)
        remainder = self._remainder(x, multipliers, runs, x_scale, weight)
        sizes = equilibrate(remainder, xp.ones_like(x), xp.asarray(_PROBES), xp.int32(0))
        return Hessian(matrix, None, _finite(sizes))

    def complete(self, arrays: Hessian, *point: Any) -> Hessian:
        """Return the Hessian whose `arrays` were read at this `point`."""
        return arrays._replace(remainder=self._remainder(*point)) if self.has_remainder else arrays

    def zero(self, like: Vector) -> Hessian:
        """Return the arrays of a Hessian that is zero."""
        if self.is_whole:
            return Hessian(xp.zeros((len(like), len(like)), like.dtype))
        matrix = SparseRows(self._pattern, xp.zeros(self._pattern.size, like.dtype))
        return Hessian(matrix, None, xp.zeros_like(like)) if self.has_remainder else Hessian(matrix)

    def work(self, runs: Vector, hessians: Any) -> list[Work]:
        """Return that of so many `hessians`. The host counts the products since the last call."""
        if self.is_whole or not is_host():
            return self.oracle.work(runs, hessians * (1 if self.is_whole else self._products))
        products, self._calls = self._calls, 0 * self._calls
        return self.oracle.work(runs, products)

    def _read_entries(self, times: Map, x_scale: Vector) -> tuple[SparseRows, Any]:
        """Return the scaled matrix, and whether it reproduces a product with a probe."""
        reading, probe = self._reading, irregular(len(x_scale), 0, x_scale.dtype)
        entries: Vector
        if is_host():
            entries, product = np.zeros(self._pattern.size), times(x_scale * probe)
            for color in range(reading.products):
                reading.store(entries, color, times(reading.colors == color))
        else:
            products = multiply_by_colors(times, reading, x_scale * probe)
            entries = take(products.ravel(), locate_entries([reading], [len(probe)]))
            product = products[-1]
        matrix = SparseRows(self._pattern, _finite(entries)) * x_scale[:, None] * x_scale[None]
        magnitudes, floor = abs(matrix), epsilon(probe) ** 0.6
        found = dot(matrix, probe), dot(magnitudes, xp.abs(probe))
        return matrix, reproduces(*found, x_scale * product, floor * magnitudes.entries.max())

    def _remainder(
        self, x: Vector, multipliers: Vector, runs: Vector, x_scale: Vector, weight: Any
    ) -> Map:
        others = self._counted_product(x, multipliers, runs, self._others, weight)
        return lambda vector: x_scale * _finite(others(x_scale * vector))

    def _counted_product(
        self, x: Vector, multipliers: Vector, runs: Vector, among: Vector, weight: Any
    ) -> Map:
        product = self.oracle.product(x, multipliers, runs, among, weight)

        def times(vector: Vector) -> Vector:
            self._calls += among
            return product(vector.astype(x.dtype))

        return times


def _finite(array: Vector) -> Vector:
    return xp.where(xp.isfinite(array), array, 0)
