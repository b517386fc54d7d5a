"""Factorisations of a quasi-definite matrix, [[H + diag(primal), Jᵀ], [J, −diag(dual)]].

With `dual` positive it has an LDLᵀ factorisation in any order, so no pivoting is needed (Vanderbei,
1995), and the pivots' signs give the inertia, which says whether H is positive along the
constraints. The sparse one is QDLDL's on the host (Stellato and others, 2020), and else `ldl`'s.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import qdldl
import scipy.sparse
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import placeholder, select, traced_once, while_loop
from jaxpen._base.linalg import cholesky, dot, solve_triangular
from jaxpen._base.segments import take
from jaxpen._base.sparse_rows import Matrix, Pattern, SparseRows, to_dense
from jaxpen._base.tree import Static
from jaxpen._linalg.elimination import Elimination, analyze
from jaxpen._linalg.ldl import factor_ldl, solve_ldl

_DENSE_SPEED = 12
"""The operations of a dense factorisation that take as long as one of a sparse."""
_MOST_DENSE_ENTRIES = 2**25
_SLIGHT, _STABLE = 0.77, 0.5
"""The dual regularisation is the rounding unit to one of these powers. The first suits discretised
operators, whose squared singular values are tiny. But eliminating a row divides by it, and rounding
may then wipe out H's own entries."""


class CondensedCholesky(NamedTuple):
    """The factorisation with the rows eliminated first: Cholesky's, of H + JᵀD⁻¹J."""

    factor: Array
    dual: Array
    has_correct_inertia: Array

    def solve(self, jacobian: Matrix, right: Array) -> Array:
        rhs, values = right[: len(self.factor)], right[len(self.factor) :]
        half = solve_triangular(self.factor, rhs + dot(values / self.dual, jacobian), lower=True)
        step = solve_triangular(self.factor, half, lower=True, trans="T")
        return xp.concatenate([step, (dot(jacobian, step) - values) / self.dual])


class SparseLDL(NamedTuple):
    """The factorisation in an order that is chosen for sparsity."""

    analysis: Static
    """QDLDL's solver, which also holds the factor; or the `Elimination`."""
    factor: Any
    has_correct_inertia: Any
    is_spoilt: Any
    """Whether a pivot is zero, or of a sign that only rounding can have given it."""

    def solve(self, jacobian: Matrix, right: Array) -> Array:
        analysis = self.analysis.value
        return analysis.solve(right) if is_host() else solve_ldl(analysis, self.factor, right)


Factorization = CondensedCholesky | SparseLDL


class Factorizer:
    """The factorisation for one pair of patterns, whose order of elimination it keeps.

    Of its sparse factorisations on the host only the latest holds.
    """

    def __init__(self) -> None:
        self._solver: Any = None
        self._upper: Any = None
        self._sparse_work = 0.0

    def factor(
        self, hessian: Matrix, jacobian: Matrix, primal: Array, dual: Array, row_sizes: Array
    ) -> Factorization:
        """Factor the matrix, with as small a share of `row_sizes` added to `dual` as is stable."""
        rounding = float(np.finfo(primal.dtype).eps)
        slight, dual = (dual + rounding**power * row_sizes for power in (_SLIGHT, _STABLE))
        if isinstance(hessian, SparseRows):
            rows = jacobian if isinstance(jacobian, SparseRows) else SparseRows.stack([jacobian])
            if self._is_sparse_faster(hessian, rows):
                factor = traced_once(functools.partial(self._factor_sparse, hessian, rows, primal))

                def attempt(last: tuple[Any, SparseLDL]) -> tuple[Any, SparseLDL]:
                    found = factor(select(last[0] == 0, slight, dual))
                    return last[0] + xp.where(found.is_spoilt, 1, 2).astype(np.int32), found

                start = xp.int32(0), placeholder(lambda: factor(dual))
                return while_loop(lambda last: last[0] < 2, attempt, start)[1]
        matrix = to_dense(hessian) + xp.diag(primal) + _gram(jacobian * dual[:, None] ** -0.5)
        factor = cholesky(matrix.T)
        return CondensedCholesky(factor, dual, xp.isfinite(factor.diagonal()).all())

    def _is_sparse_faster(self, hessian: SparseRows, jacobian: SparseRows) -> bool:
        if not is_host() and not _is_dense_faster(hessian, jacobian, 0):
            self._sparse_work = 2 * _eliminate(hessian.pattern, jacobian.pattern).updates
        return not _is_dense_faster(hessian, jacobian, self._sparse_work)

    def _factor_sparse(
        self, hessian: SparseRows, jacobian: SparseRows, primal: Array, dual: Array
    ) -> SparseLDL:
        upper, sources = _lay_out(hessian.pattern, jacobian.pattern)
        diagonal = hessian.diagonal() + primal
        entries = take(
            xp.concatenate([diagonal, -dual, hessian.entries, jacobian.entries]), sources
        )
        dominance = diagonal + hessian.diagonal() - abs(hessian).sum(1)
        if is_host():
            # Reading the pivots copies the whole factor, and a dominant diagonal foretells them.
            noise = np.finfo(float).eps * ((1 / dual) @ (jacobian * jacobian))
            signs = np.concatenate([dominance, -dual]) if (dominance > noise).all() else None
            factor, pivots = None, self._factor_on_host(upper, entries, signs)
            analysis = Static(self._solver)
        else:
            analysis = Static(plan := _eliminate(hessian.pattern, jacobian.pattern))
            factor = factor_ldl(plan, entries)
            pivots = take(factor, plan.starts[:-1])
        is_right = ((pivots > 0).sum() == len(primal)) & ((pivots < 0).sum() == len(dual))
        is_spoilt = (pivots == 0).any() | (~is_right & (dominance > 0).all())
        return SparseLDL(analysis, factor, is_right, is_spoilt)

    def _factor_on_host(self, upper: Pattern, entries: Array, signs: Any) -> Any:
        """Return the pivots, or else their `signs` if those are known."""
        if not np.isfinite(entries).all():
            return np.full(1, np.nan)
        if self._upper is None:
            self._upper = scipy.sparse.csc_matrix(upper.matrix(np.arange(upper.size)))
            self._by_columns = self._upper.data
        self._upper.data = entries[self._by_columns]
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
        else:
            try:
                self._solver = qdldl.Solver(self._upper, upper=True)
            except RuntimeError:
                return np.zeros(1)
            self._sparse_work = (np.diff(self._solver.factors()[0].indptr).astype(float) ** 2).sum()
        return self._solver.factors()[1] if signs is None else signs


@functools.lru_cache(16)
def _lay_out(hessian: Pattern, jacobian: Pattern) -> tuple[Pattern, np.ndarray]:
    """Return the upper triangle, and where in (the diagonal, H, J) each of its entries is."""
    n, diagonal = hessian.shape[0], np.arange(sum(jacobian.shape))
    rows = np.concatenate([diagonal, hessian.rows, jacobian.columns])
    columns = np.concatenate([diagonal, hessian.columns, n + jacobian.rows])
    (kept,) = np.nonzero((rows < columns) | (np.arange(len(rows)) < len(diagonal)))
    upper = scipy.sparse.csr_array((kept + 1, (rows[kept], columns[kept])))
    upper.sort_indices()
    return Pattern(upper), upper.data - 1


def _eliminate(hessian: Pattern, jacobian: Pattern) -> Elimination:
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return analyze(_lay_out(hessian, jacobian)[0], getattr(device, "platform", device) != "cpu")


def _is_dense_faster(hessian: SparseRows, jacobian: SparseRows, sparse_work: float) -> bool:
    """Return whether LAPACK beats a sparse factorisation: one with no fill, until that is known."""
    (m, n), entries = jacobian.shape, hessian.pattern.size / 2 + jacobian.pattern.size
    gram_work = min(m * n * n, _sparse_gram_work(jacobian))
    # Putting the dense matrix together takes several passes over it.
    dense_work = gram_work + n * n * (n / 3 + 8 * _DENSE_SPEED)
    fits = n * max(m * (gram_work == m * n * n), n) <= _MOST_DENSE_ENTRIES
    return fits and _DENSE_SPEED * max(entries**2 / (n + m), sparse_work) > dense_work


def _sparse_gram_work(rows: SparseRows) -> float:
    return _DENSE_SPEED**2 * (rows.pattern.lengths.astype(float) ** 2).sum()


def _gram(rows: Matrix) -> Array:
    """Return `rows`ᵀ`rows` as a dense matrix, by a sparse product where that is the faster."""
    is_sparse = is_host() and isinstance(rows, SparseRows)
    if is_sparse and _sparse_gram_work(rows) < len(rows) * rows.shape[1] ** 2:
        return (rows.matrix.T @ rows.matrix).toarray()
    dense = to_dense(rows)
    return dot(dense.T, dense)
