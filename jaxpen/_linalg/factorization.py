"""Factorisations of a quasi-definite matrix, [[H + diag(primal), Jᵀ], [J, −diag(dual)]].

With `dual` positive it has an LDLᵀ factorisation in any order, so no pivoting is needed (Vanderbei,
1995), and the pivots' signs give the inertia, which says whether H is positive along the
constraints. The dense factorisation runs on the host and traced, and the sparse one on the host.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.extras import import_extra
from jaxpen._base.linalg import cholesky, dot, solve_triangular
from jaxpen._base.sparse_rows import Matrix, SparseRows, to_dense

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
    """The factorisation in an order that is chosen for sparsity, by `qdldl`."""

    solver: Any
    has_correct_inertia: Any

    def solve(self, jacobian: Matrix, right: Array) -> Array:
        return self.solver.solve(right)


Factorization = CondensedCholesky | SparseLDL


class Factorizer:
    """The factorisation for one pair of patterns, whose order of elimination it keeps.

    Of its sparse factorisations only the latest holds.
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
            if not _is_dense_faster(hessian, rows, self._sparse_work):
                found = self._factor_sparse(hessian, rows, primal, slight)
                found = found or self._factor_sparse(hessian, rows, primal, dual)
                return found or SparseLDL(None, np.False_)
        matrix = to_dense(hessian) + xp.diag(primal) + _gram(jacobian * dual[:, None] ** -0.5)
        factor = cholesky(matrix.T)
        return CondensedCholesky(factor, dual, xp.isfinite(factor.diagonal()).all())

    def _factor_sparse(
        self, hessian: SparseRows, jacobian: SparseRows, primal: Array, dual: Array
    ) -> SparseLDL | None:
        """None if a pivot is zero, or of a sign that only rounding can have given it."""
        if self._upper is None:
            self._lay_out(hessian, jacobian)
        entries = np.concatenate([hessian.entries, jacobian.entries, -dual])[self._sources]
        entries[self._upper.indptr[1 : len(primal) + 1] - 1] += primal
        if not np.isfinite(entries).all():
            return SparseLDL(None, np.False_)
        self._upper.data = entries
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
        else:
            try:
                self._solver = import_extra("qdldl", extra="sparse").Solver(self._upper, upper=True)
            except RuntimeError:
                return None
            self._sparse_work = (np.diff(self._solver.factors()[0].indptr).astype(float) ** 2).sum()
        # Reading the pivots copies the whole factor, and a dominant diagonal foretells their signs.
        noise = np.finfo(float).eps * ((1 / dual) @ (jacobian * jacobian))
        dominance = 2 * hessian.diagonal() + primal - np.abs(hessian).sum(1)
        if (dominance > noise).all():
            return SparseLDL(self._solver, np.True_)
        pivots = self._solver.factors()[1]
        is_right = ((pivots > 0).sum() == len(primal)) & ((pivots < 0).sum() == len(dual))
        is_rounding = not pivots.all() or (not is_right and (dominance > 0).all())
        return None if is_rounding else SparseLDL(self._solver, is_right)

    def _lay_out(self, hessian: SparseRows, jacobian: SparseRows) -> None:
        """The upper triangle by columns, and where each of its entries comes from."""
        (m, n), above, beside = jacobian.shape, hessian.pattern, jacobian.pattern
        rows = np.concatenate([above.rows, beside.columns, n + np.arange(m)])
        columns = np.concatenate([above.columns, n + beside.rows, n + np.arange(m)])
        (kept,) = np.nonzero(rows <= columns)
        upper = scipy.sparse.csc_matrix((kept + 1.0, (rows[kept], columns[kept])), (n + m,) * 2)
        upper.sort_indices()
        self._upper, self._sources = upper, upper.data.astype(np.int64) - 1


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
    if isinstance(rows, SparseRows) and _sparse_gram_work(rows) < len(rows) * rows.shape[1] ** 2:
        return (rows.matrix.T @ rows.matrix).toarray()
    dense = to_dense(rows)
    return dot(dense.T, dense)
