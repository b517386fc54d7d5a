"""The sparse form of the KKT system, [[H, Jᵀ], [J, −D]], on the host.

With a positive diagonal D it has an LDLᵀ factorisation in any order, so the order is chosen for
sparsity alone (Vanderbei, 1995), and the pivots' signs give the inertia, which says whether H is
positive along the constraints. A Krylov method removes the regularisation that makes this stable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxpen._base.arrays import check_deadline
from jaxpen._base.extras import import_extra
from jaxpen._base.sparse_rows import SparseRows, diagonal_pattern

Vector: TypeAlias = Any
"""A NumPy array, which also passes for an `Array` in the code that is written against `xp`."""
Map = Callable[[Vector], Vector]

REGULARIZATION, _DUAL_REGULARIZATION, _UNSEEN = 1e-10, 1e-12, 1e-8
_TOLERANCE, _MOST_REFINEMENTS = 1e-10, 20
_PRODUCT_TOLERANCE, _MOST_PRODUCTS = 1e-4, 250
_DENSE_SPEED = 12
"""The operations of a dense factorisation that take as long as one of a sparse."""
_MOST_DENSE_ENTRIES = 2**25


class NegativeCurvature(Exception):
    """Conjugate gradients found that the Hessian is not positive along the constraints."""


class SparseHessian(NamedTuple):
    """A Hessian that is `matrix`, plus perhaps a remainder that is known only by its products."""

    matrix: SparseRows | Vector
    """Symmetric. A sparse one has a place for its whole diagonal."""
    remainder: Map | None = None
    remainder_diagonal: Vector | float = 0.0

    def times(self, vector: Vector) -> Vector:
        return self.matrix @ vector + (self.remainder(vector) if self.remainder else 0)

    @property
    def diagonal(self) -> Vector:
        matrix = self.matrix.matrix if isinstance(self.matrix, SparseRows) else self.matrix
        return np.abs(matrix.diagonal()) + self.remainder_diagonal

    def scale_variables(self, x_scale: Vector) -> "SparseHessian":
        """For parameters that are divided by `x_scale`. A unit of zero leaves its parameter out."""
        remainder = self.remainder
        return SparseHessian(
            self.matrix * x_scale[None] * x_scale[:, None],
            remainder and (lambda vector: x_scale * remainder(x_scale * vector)),
            self.remainder_diagonal * x_scale**2,
        )


class Factorizer:
    """The LDLᵀ factorisation for one pair of patterns, whose order of elimination it keeps.

    Only the latest factors hold.
    """

    def __init__(self) -> None:
        self._solver: Any = None
        self._upper: Any = None

    def factor(
        self, hessian: SparseRows | Vector, jacobian: SparseRows, primal: Vector, dual: Vector
    ) -> Map | None:
        """The inverse for the diagonals `primal` and D = `dual`; None if the inertia is wrong."""
        check_deadline()
        if not isinstance(hessian, SparseRows) or _is_nearly_dense(hessian, jacobian):
            return _factor_condensed(hessian, jacobian, primal, dual)
        if self._upper is None:
            self._lay_out(hessian, jacobian)
        entries = np.concatenate([hessian.entries, jacobian.entries, -dual])[self._sources]
        entries[self._upper.indptr[1 : len(primal) + 1] - 1] += primal
        if not np.isfinite(entries).all():
            return None
        self._upper.data = entries
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
        else:
            try:
                self._solver = import_extra("qdldl", extra="sparse").Solver(self._upper, upper=True)
            except RuntimeError:  # A pivot of zero.
                return None
        # Reading the pivots copies the whole factor, and a dominant diagonal foretells their signs.
        if (2 * hessian.matrix.diagonal() + primal > np.abs(hessian).sum(1)).all():
            return self._solver.solve
        pivots = self._solver.factors()[1]
        is_right = (pivots > 0).sum() == len(primal) and (pivots < 0).sum() == len(dual)
        return self._solver.solve if is_right else None

    def _lay_out(self, hessian: SparseRows, jacobian: SparseRows) -> None:
        """The upper triangle by columns, and where each of its entries comes from."""
        (m, n), above, beside = jacobian.shape, hessian.pattern, jacobian.pattern
        rows = np.concatenate([above.rows, beside.columns, n + np.arange(m)])
        columns = np.concatenate([above.columns, n + beside.rows, n + np.arange(m)])
        (kept,) = np.nonzero(rows <= columns)
        upper = scipy.sparse.csc_matrix((kept + 1.0, (rows[kept], columns[kept])), (n + m,) * 2)
        upper.sort_indices()
        self._upper, self._sources = upper, upper.data.astype(np.int64) - 1


def _is_nearly_dense(hessian: SparseRows, jacobian: SparseRows) -> bool:
    """Whether even a sparse factorisation with no fill would be the slower."""
    (m, n), entries = jacobian.shape, hessian.pattern.size / 2 + jacobian.pattern.size
    fits = n * max(m, n) <= _MOST_DENSE_ENTRIES
    return fits and _DENSE_SPEED * entries**2 / (n + m) > n * n * (m + n / 3)


def _factor_condensed(
    hessian: Any, jacobian: SparseRows, primal: Vector, dual: Vector
) -> Map | None:
    """The same factorisation with the rows eliminated first: Cholesky's, of H + JᵀD⁻¹J."""
    (m, n), weighted = jacobian.shape, (jacobian * dual[:, None] ** -0.5).matrix
    matrix = hessian.matrix.toarray() if isinstance(hessian, SparseRows) else hessian.copy()
    if _DENSE_SPEED**2 * (jacobian.pattern.lengths.astype(float) ** 2).sum() > m * n * n:
        weighted = weighted.toarray()
    matrix += weighted.T @ weighted
    matrix[np.diag_indices(n)] += primal
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    if failed or not np.isfinite(factor.diagonal()).all():
        return None

    def inverse(right: Vector) -> Vector:
        step = scipy.linalg.lapack.dpotrs(factor, right[:n] + (right[n:] / dual) @ jacobian)[0]
        return np.concatenate([step, (jacobian @ step - right[n:]) / dual])

    return inverse


class SparseKKTSystem:
    """The KKT system (H + diag(`primal`))·d + Jᵀa = `rhs`, J·d − diag(`dual`)·a = `values`.

    `stiffness` is a typical curvature, beside which the regularisation is small. J may have any
    rank, provided that `dual` is positive where it has none.
    """

    def __init__(
        self,
        factorizer: Factorizer,
        hessian: SparseHessian,
        jacobian: SparseRows,
        primal: Vector,
        dual: Vector,
        stiffness: float,
    ) -> None:
        self._hessian, self._jacobian, self._primal, self._dual = hessian, jacobian, primal, dual
        self._n, squares = len(primal), jacobian * jacobian
        sizes = stiffness + hessian.diagonal + primal
        row_sizes = squares @ np.maximum(1 / sizes, REGULARIZATION**0.8 / stiffness)
        row_sizes = np.where(row_sizes + dual > 0, row_sizes, 1)
        self._weights = np.concatenate([sizes, row_sizes + dual]) ** -0.5
        self._inverse = factorizer.factor(
            hessian.matrix,
            jacobian,
            primal + hessian.remainder_diagonal + REGULARIZATION * stiffness,
            dual + _DUAL_REGULARIZATION * row_sizes,
        )

    @property
    def has_correct_inertia(self) -> bool:
        """Whether H is positive along the constraints, as far as it is known by its entries."""
        return self._inverse is not None

    def solve(self, rhs: Vector, values: Vector) -> tuple[Vector, Vector]:
        """(d, a). With a remainder it may raise `NegativeCurvature`."""
        right = np.concatenate([rhs, values])
        found = self._solve_by_cg(right) if self._hessian.remainder else self._solve_refined(right)
        return found[: self._n], found[self._n :]

    def _times(self, vector: Vector) -> Vector:
        """The product with the system in which the remainder's diagonal stands for it."""
        step, multipliers, hessian = vector[: self._n], vector[self._n :], self._hessian
        rhs = hessian.matrix @ step + (self._primal + hessian.remainder_diagonal) * step
        values = self._jacobian @ step - self._dual * multipliers
        return np.concatenate([rhs + multipliers @ self._jacobian, values])

    def _solve_refined(self, right: Vector) -> Vector:
        """Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983)."""
        assert self._inverse is not None
        weights, found = self._weights, self._inverse(right)
        left, enough = weights * (right - self._times(found)), np.linalg.norm(weights * right)
        pairs: list[tuple[Vector, Vector]] = []
        while len(pairs) < _MOST_REFINEMENTS and np.linalg.norm(left) > _TOLERANCE * enough:
            search = self._inverse(left / weights)
            image = weights * self._times(search)
            for earlier, earlier_image in pairs:
                overlap = image @ earlier_image
                search, image = search - overlap * earlier, image - overlap * earlier_image
            size = np.linalg.norm(image)
            # A search that the system barely sees would fit rounding errors with a huge solution.
            if not size > _UNSEEN * np.linalg.norm(left):
                break
            pairs.append((search / size, image / size))
            length = left @ image / size**2
            found, left = found + length * search, left - length * image
        return found

    def _solve_by_cg(self, right: Vector) -> Vector:
        """Conjugate gradients, which this preconditioner keeps on the constraints."""
        n, hessian, no_values = self._n, self._hessian, np.zeros(len(right) - self._n)

        def apply_remainder(step: Vector) -> Vector:
            assert hessian.remainder is not None
            return hessian.remainder(step) - hessian.remainder_diagonal * step

        found = self._solve_refined(right)
        left, search, previous, first = -apply_remainder(found[:n]), 0 * found, np.inf, None
        for _ in range(_MOST_PRODUCTS):
            mended = self._solve_refined(np.concatenate([left, no_values]))
            size = left @ mended[:n]
            first = min(size, abs(right[:n] @ found[:n])) if first is None else first
            if not size > _PRODUCT_TOLERANCE**2 * first:
                return found + mended
            search, previous = mended + size / previous * search, size
            image = self._times(search)[:n] + apply_remainder(search[:n])
            if not (curvature := search[:n] @ image) > 0:
                raise NegativeCurvature
            found, left = found + size / curvature * search, left - size / curvature * image
        return found


def identity_system(jacobian: SparseRows, dual: Vector) -> SparseKKTSystem:
    """That with H = I, which projects."""
    n = jacobian.shape[1]
    nothing = SparseHessian(SparseRows(diagonal_pattern(n), np.zeros(n)))
    return SparseKKTSystem(Factorizer(), nothing, jacobian, np.ones(n), dual, 1.0)


def least_squares(jacobian: SparseRows, gradient: Any, damping: Any) -> Any:
    """The λ that minimises ‖g + Jᵀλ‖² + ‖damping⊙λ‖²."""
    system = identity_system(jacobian, damping**2)
    return system.solve(-gradient, 0 * damping)[1] if system.has_correct_inertia else 0 * damping
