"""A formed Hessian whose weakest directions are read again, from products with the terms.

Forming XᵀX squares the condition number, and beside an intercept a raw timestamp leaves no digit of
the least curvature. The product Xᵀ(Xw) keeps half of them, which is what Cholesky QR regains by a
second pass (Yamamoto, Nakatsukasa, Yanagisawa and Fukaya, 2015).
"""

from collections.abc import Callable

from jax import Array

from jaxpen._base.arrays import with_entry, xp
from jaxpen._base.control import fori_loop, when
from jaxpen._base.linalg import cholesky, dot, eigh, epsilon, solve_triangular
from jaxpen._base.tree import all_finite
from jaxpen._linalg.metric import Dense, Whitening

_MOST_WEAK = 32


def flattest(like: Array) -> float:
    """Return the balanced curvature below which a formed Hessian may hold only rounding error."""
    return 8 * epsilon(like) ** 0.75


class DeflatedHessian:
    """A balanced Hessian, for the directions on which `along` projects.

    Args:
        matrix: The Hessian as it was formed.
        product: Its product with a vector, from the terms.
        along: The projector on the null space of the active constraints.
    """

    def __init__(self, matrix: Array, product: Callable[[Array], Array], along: Array) -> None:
        n, weakest = len(matrix), epsilon(matrix) ** 0.4
        identity, most = xp.eye(n, dtype=matrix.dtype), min(n, _MOST_WEAK)
        reduced = Dense(dot(along, dot(matrix, along)) + identity - along)

        def read_weak(blank: tuple[Array, Array]) -> tuple[Array, Array]:
            curvatures, axes = eigh(reduced.matrix)
            is_weak = curvatures[:most] < weakest
            axes = dot(axes[:, :most].T * is_weak[:, None], along)

            def add_image(index: Array, images: Array) -> Array:
                return with_entry(images, index, product(axes[index]))

            return axes, fori_loop(is_weak.sum(), add_image, blank[1])

        self._matrix, zeros = matrix, 0 * identity[:most]
        self._axes, self._images = when(~_exceeds(reduced, weakest), read_weak, (zeros, zeros))
        weak, is_unused = dot(self._axes, self._images.T), ~self._axes.any(1)
        self._weak = Dense((weak + weak.T) / 2 + xp.diag(is_unused.astype(weak.dtype)))
        self._strong = Dense(reduced.matrix + dot(self._axes.T, self._axes))

    def times(self, vector: Array) -> Array:
        weak, rest = self._split(vector)
        _, strong = self._split(dot(self._matrix, rest))
        return strong + dot(weak, self._images) + dot(dot(self._images, rest), self._axes)

    def whitening(self, free: Array) -> Whitening:
        strong, factor = self._strong.whitening(free), cholesky(self._weak.matrix)

        def stretch(array: Array, trans: str) -> Array:
            weak, rest = self._split(array)
            return rest + dot(self._axes.T, solve_triangular(factor, weak, lower=True, trans=trans))

        return Whitening(
            lambda columns: strong.forward(stretch(columns, "N")),
            lambda vector: stretch(strong.backward(vector), "T"),
        )

    def has_correct_inertia(self) -> Array:
        least = flattest(self._matrix)
        return _exceeds(self._strong, least) & _exceeds(self._weak, least * epsilon(self._matrix))

    def is_marginal(self) -> Array:
        """Return whether some curvature is so weak that only the products show it."""
        return ~_exceeds(self._weak, flattest(self._matrix))

    def _split(self, array: Array) -> tuple[Array, Array]:
        weak = dot(self._axes, array)
        return weak, array - dot(self._axes.T, weak)


def _exceeds(metric: Dense, least: float) -> Array:
    return all_finite(cholesky(metric.shift(xp.array(-least)).matrix))
