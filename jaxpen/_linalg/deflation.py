"""The exact KKT system of a dense Hessian, whose weakest directions are read again from products.

Forming XᵀX squares the condition number, and beside an intercept a raw timestamp leaves no digit of
the least curvature. The product Xᵀ(Xw) keeps half of them, which is what Cholesky QR regains by a
second pass (Yamamoto, Nakatsukasa, Yanagisawa and Fukaya, 2015).
"""

from jax import Array

from jaxpen._base.arrays import with_entry, xp
from jaxpen._base.control import fori_loop, when
from jaxpen._base.linalg import cholesky, dot, eigh, epsilon, solve_triangular
from jaxpen._base.tree import all_finite
from jaxpen._linalg.kkt import ActiveSet, ActiveSetSystem, Map, RowSpace, rounding_level

_MOST_WEAK = 32
_SOLVED_AT_ONCE = 512


class DeflatedKKTSystem(ActiveSetSystem):
    """The null-space method (Nocedal and Wright, 2006, section 16.2), for a balanced Hessian.

    Each vector that it takes may be a matrix of rows.

    Args:
        matrix: The Hessian as it was formed.
        product: Its product with a vector, from the terms.
    """

    def __init__(self, matrix: Array, product: Map, active: ActiveSet) -> None:
        self.active, self._matrix = active, matrix
        self._space = RowSpace.of(active.on_free(active.normals), active)
        identity, weakest = xp.eye(len(matrix), dtype=matrix.dtype), epsilon(matrix) ** 0.4
        reduced = self._along(self._along(matrix - identity).T) + identity
        none = 0 * identity[:_MOST_WEAK]

        def read_weak(_: object) -> tuple[Array, Array]:
            curvatures, directions = eigh(reduced)
            is_weak = curvatures[:_MOST_WEAK] < weakest
            axes = self._along(directions[:, :_MOST_WEAK].T * is_weak[:, None])

            def add_image(index: Array, images: Array) -> Array:
                return with_entry(images, index, product(axes[index]))

            return axes, fori_loop(is_weak.sum(), add_image, none)

        self._axes, self._images = when(~_exceeds(reduced, weakest), read_weak, (none, none))
        self._strong = reduced + dot(self._axes.T, self._axes)
        self._strong_factor = cholesky(self._strong)
        # Made conjugate to the strong directions, the weak ones can be solved apart.
        coupling = self._solve_strong(self._images)
        self._conjugate, is_unused = self._axes - coupling, ~self._axes.any(1)
        weak = dot(self._conjugate, self._images.T)
        self._weak = (weak + weak.T) / 2 + xp.diag(is_unused.astype(weak.dtype))
        self._weak_factor = cholesky(self._weak)

    @property
    def has_correct_inertia(self) -> Array:
        least = rounding_level(self._matrix)
        return _exceeds(self._strong, least) & _exceeds(self._weak, least * epsilon(self._matrix))

    @property
    def is_marginal(self) -> Array:
        return ~_exceeds(self._weak, rounding_level(self._matrix))

    def solve(self, rhs: Array, values: Array) -> tuple[Array, Array]:
        def refine(_: Array, step: Array) -> Array:
            left = self._along(rhs - self.times(step))
            weak = _solve_cholesky(self._weak_factor, dot(left, self._conjugate.T))
            return step + self._solve_strong(left) + dot(weak, self._conjugate)

        step = fori_loop(2, refine, self._space.shortest_step(values))
        return step, self._space.multipliers(rhs - self.times(step))

    def dependence(self, weights: Array) -> Array:
        return self._space.dependence(weights)

    def for_each(self, function: Map, vectors: Array) -> Array:
        starts = range(0, len(vectors), _SOLVED_AT_ONCE)
        return xp.concatenate([function(vectors[n : n + _SOLVED_AT_ONCE]) for n in starts])

    def times(self, vector: Array) -> Array:
        weak, rest = dot(vector, self._axes.T), self._without_weak(vector)
        strong = self._without_weak(dot(rest, self._matrix))
        return strong + dot(weak, self._images) + dot(dot(rest, self._images.T), self._axes)

    def _along(self, vector: Array) -> Array:
        return self._space.remove_from(self.active.on_free(vector))

    def _without_weak(self, vector: Array) -> Array:
        return vector - dot(dot(vector, self._axes.T), self._axes)

    def _solve_strong(self, force: Array) -> Array:
        found = _solve_cholesky(self._strong_factor, self._without_weak(self._along(force)))
        return self._without_weak(self._along(found))


def _solve_cholesky(factor: Array, rows: Array) -> Array:
    half = solve_triangular(factor, rows.T, lower=True)
    return solve_triangular(factor, half, lower=True, trans="T").T


def _exceeds(matrix: Array, least: float) -> Array:
    """Return whether every eigenvalue of `matrix` exceeds `least`."""
    return all_finite(cholesky(matrix - least * xp.eye(len(matrix), dtype=matrix.dtype)))
