"""The primal-dual form of the KKT system, [[H + diag(primal), Jᵀ], [J, −diag(dual)]].

Small diagonals are added so that it can be factored without pivoting, and a Krylov method removes
them again. H and J may each be dense or sparse, and a part of H may be known only by its products.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import check_deadline, is_host, xp
from jaxpen._base.control import fori_loop, select, traced_once, when, while_loop
from jaxpen._base.linalg import dot, norm
from jaxpen._base.sparse_rows import Matrix, SparseRows, diagonal_pattern
from jaxpen._linalg.factorization import Factorization, Factorizer
from jaxpen._linalg.kkt import KKTSystem

_MOST_REFINEMENTS = 20
_QUICK_CONTRACTION = 0.01
"""Of the residual. While a round leaves less, there is no need to keep the earlier ones."""
_PRODUCT_TOLERANCE, _MOST_PRODUCTS = 1e-4, 250
"""Of the conjugate gradients that serve a Hessian's remainder."""


def regularization(like: Array) -> float:
    """Return the share of the stiffness that is added to H's diagonal: 1e-10 in float64.

    It is also the residual to which a solution is refined.
    """
    return float(np.finfo(like.dtype).eps) ** 0.64


class Hessian(NamedTuple):
    """A Hessian that is `matrix`, plus perhaps a remainder that is known only by its products."""

    matrix: Matrix
    """Symmetric. A sparse one has a place for its whole diagonal."""
    remainder: Callable[[Any], Any] | None = None
    remainder_diagonal: Any = 0.0

    def times(self, vector: Any) -> Any:
        return dot(self.matrix, vector) + (self.remainder(vector) if self.remainder else 0)

    @property
    def diagonal(self) -> Any:
        """The sizes of the diagonal's entries."""
        return xp.abs(self.matrix.diagonal()) + self.remainder_diagonal

    def scale_variables(self, x_scale: Any) -> "Hessian":
        """Return that for parameters divided by `x_scale`. A zero leaves its parameter out."""
        remainder = self.remainder
        return Hessian(
            self.matrix * x_scale[None] * x_scale[:, None],
            remainder and (lambda vector: x_scale * remainder(x_scale * vector)),
            self.remainder_diagonal * x_scale**2,
        )


class Factors(NamedTuple):
    """The arrays of a factored system, in which the remainder's diagonal stands for it."""

    matrix: Matrix
    jacobian: Matrix
    primal: Array
    dual: Array
    weights: Array
    """Those that balance the residual's entries."""
    factorization: Factorization

    def times(self, vector: Array) -> Array:
        step, multipliers = vector[: len(self.primal)], vector[len(self.primal) :]
        rhs = dot(self.matrix, step) + self.primal * step + dot(multipliers, self.jacobian)
        return xp.concatenate([rhs, dot(self.jacobian, step) - self.dual * multipliers])


class PrimalDualSystem(KKTSystem):
    """The KKT system (H + diag(`primal`))·d + Jᵀa = `rhs`, J·d − diag(`dual`)·a = `values`.

    `stiffness` is a typical curvature, beside which the regularisation is small. J may have any
    rank, provided that `dual` is positive where it has none.

    Attributes:
        factors: A pytree that a loop can carry, and from which `from_factors` makes the system.
    """

    def __init__(
        self,
        factorizer: Factorizer,
        hessian: Hessian,
        jacobian: Matrix,
        primal: Any,
        dual: Any,
        stiffness: Any,
    ) -> None:
        if is_host():
            check_deadline()
        least, sizes = regularization(primal), stiffness + hessian.diagonal + primal
        row_sizes = dot(jacobian * jacobian, xp.maximum(1 / sizes, least**0.8 / stiffness))
        row_sizes = xp.where(row_sizes + dual > 0, row_sizes, 1)
        weights = 1 / xp.sqrt(xp.concatenate([sizes, row_sizes + dual]))
        matrix, primal = hessian.matrix, primal + hessian.remainder_diagonal
        factored = factorizer.factor(matrix, jacobian, primal + least * stiffness, dual, row_sizes)
        self._adopt(Factors(matrix, jacobian, primal, dual, weights, factored), hessian)

    @classmethod
    def from_factors(cls, factors: Factors, hessian: Hessian) -> "PrimalDualSystem":
        """Return the system that had these `factors`. Of `hessian` it reads only the remainder."""
        system = cls.__new__(cls)
        system._adopt(factors, hessian)
        return system

    def _adopt(self, factors: Factors, hessian: Hessian) -> None:
        self.factors = factors
        self._solve = _solve_refined if is_host() else _traced_solve_refined
        if hessian.remainder:
            self._solve = traced_once(lambda factors, right: _solve_by_cg(factors, hessian, right))

    @property
    def has_correct_inertia(self) -> Array:
        """Whether H is positive along the constraints, as far as it is known by its entries."""
        return self.factors.factorization.has_correct_inertia

    def solve(self, rhs: Any, values: Any) -> tuple[Any, Any]:
        """Return (d, a); NaN if the inertia is wrong, or the remainder shows negative curvature."""
        found = self._solve(self.factors, xp.concatenate([rhs, values]))
        return found[: len(rhs)], found[len(rhs) :]


class _Refinement(NamedTuple):
    """The state of iterative refinement."""

    found: Array
    residual: Array
    """Weighted."""
    rounds: Any
    goes_on: Any
    searches: Any = None
    images: Any = None
    """Those of `searches` under the weighted system. They are orthonormal."""


def _solve_refined(factors: Factors, right: Array) -> Array:
    """Solve by iterative refinement, and where that is slow by generalised conjugate residuals.

    See Eisenstat, Elman and Schultz (1983).
    """
    weights, tolerance = factors.weights, regularization(right)
    enough = tolerance * norm(weights * right)

    def precondition(now: _Refinement) -> tuple[Array, Array]:
        search = factors.factorization.solve(factors.jacobian, now.residual / weights)
        return search, weights * factors.times(search)

    def refine(now: _Refinement) -> _Refinement:
        search, image = precondition(now)
        left, is_first = norm(now.residual - image), now.rounds == 0
        # The regularised solution is taken whole: it is the answer where the system has none.
        is_taken = is_first | (left <= _QUICK_CONTRACTION * norm(now.residual))
        refined = xp.where(is_first, search, now.found + search), now.residual - image
        return _Refinement(
            *select(is_taken, refined, now[:2]), now.rounds + 1, is_taken & (left > enough)
        )

    def extend(now: _Refinement) -> _Refinement:
        def orthogonalize(trip: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            search, image = now.searches[trip % now.rounds], now.images[trip % now.rounds]
            overlap = dot(image, pair[1])
            return pair[0] - overlap * search, pair[1] - overlap * image

        def append(rows: Array, row: Array) -> Array:
            return np.vstack([rows, row]) if is_host() else rows.at[now.rounds].set(row)  # type: ignore[return-value]

        # One pass of Gram and Schmidt leaves noise.
        search, image = fori_loop(2 * now.rounds, orthogonalize, precondition(now))
        size = norm(image)
        search, image = search / size, image / size
        length = dot(now.residual, image)
        extended = now.found + length * search, now.residual - length * image
        # A search that the system barely sees would fit rounding errors with a huge solution.
        is_seen = size > tolerance**0.8 * norm(now.residual)
        return _Refinement(
            *select(is_seen, extended, now[:2]),
            now.rounds + 1,
            is_seen & (now.rounds + 1 < _MOST_REFINEMENTS) & (norm(extended[1]) > enough),
            append(now.searches, search),
            append(now.images, image),
        )

    def accelerate(found: Array) -> Array:
        # A traced loop needs room for all its searches from the start.
        none = xp.zeros((0 if is_host() else _MOST_REFINEMENTS, len(right)), right.dtype)
        start = _Refinement(found, plain.residual, xp.int32(0), is_slow, none, none)
        return while_loop(lambda now: now.goes_on, extend, start).found

    is_regular = factors.factorization.has_correct_inertia
    start = _Refinement(right * np.nan, weights * right, xp.int32(0), is_regular)
    plain = while_loop(lambda now: now.goes_on, refine, start)
    is_slow = is_regular & (norm(plain.residual) > enough)
    return when(is_slow, accelerate, plain.found)


_traced_solve_refined = jax.jit(_solve_refined)


class _CGState(NamedTuple):
    """The state of conjugate gradients on the remainder."""

    found: Array
    residual: Array
    search: Array
    size: Array
    """The last residual's square, in the preconditioner's norm."""
    enough: Array
    products: Any
    goes_on: Any


def _solve_by_cg(factors: Factors, hessian: Hessian, right: Array) -> Array:
    """Solve by conjugate gradients, which the factors, as preconditioner, keep on the constraints.

    Gould, Hribar and Nocedal (2001).
    """
    n, refined = len(factors.primal), _solve_refined if is_host() else _traced_solve_refined

    def apply_remainder(step: Array) -> Array:
        assert hessian.remainder is not None
        return hessian.remainder(step) - hessian.remainder_diagonal * step

    def improve(now: _CGState) -> _CGState:
        mended = refined(factors, xp.concatenate([now.residual, 0 * right[n:]]))
        size = dot(now.residual, mended[:n])
        enough = xp.where(now.products, now.enough, xp.minimum(now.enough, tolerance * size))

        def advance(_: object) -> _CGState:
            search = mended + size / now.size * now.search
            image = factors.times(search)[:n] + apply_remainder(search[:n])
            curvature, products = dot(search[:n], image), now.products + 1
            length = xp.where(curvature > 0, size / curvature, np.nan)
            found, residual = now.found + length * search, now.residual - length * image
            goes_on = (curvature > 0) & (products < _MOST_PRODUCTS)
            return _CGState(found, residual, search, size, enough, products, goes_on)

        ended = now._replace(found=now.found + mended, goes_on=xp.array(False))
        return when(size > enough, advance, ended)

    found, tolerance = refined(factors, right), _PRODUCT_TOLERANCE**2
    enough, is_finite = tolerance * xp.abs(dot(right[:n], found[:n])), xp.isfinite(found).all()
    residual = -when(is_finite, apply_remainder, found[:n])
    start = _CGState(found, residual, 0 * found, enough + np.inf, enough, xp.int32(0), is_finite)
    return while_loop(lambda now: now.goes_on, improve, start).found


def identity_system(jacobian: Matrix, dual: Any) -> PrimalDualSystem:
    """Return the sparse system with H = I, which projects."""
    ones = xp.ones(jacobian.shape[1], dual.dtype)
    nothing = Hessian(SparseRows(diagonal_pattern(len(ones)), 0 * ones))
    return PrimalDualSystem(Factorizer(), nothing, jacobian, ones, dual, 1.0)
