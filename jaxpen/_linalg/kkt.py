"""The interface of a KKT system, and the forms that a step's active set takes.

| Form | Where | Serves |
|---|---|---|
| `DenseKKTSystem` | here | steps, with the inertia corrected |
| `MatrixFreeKKTSystem` | here | steps, derivatives |
| `DeflatedKKTSystem` | `deflation.py` | derivatives, standard errors |
| `PrimalDualSystem` | `primal_dual.py` | barrier steps, and on sparse problems all else |
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import precision, xp
from jaxpen._base.control import for_each, fori_loop, select, when, while_loop
from jaxpen._base.linalg import cholesky, divide, dot, eigh, epsilon, irregular, norm, svd
from jaxpen._base.tree import all_finite
from jaxpen._linalg.metric import Dense, LimitedMemory, Metric
from jaxpen._linalg.subproblem import Subproblem, prox_linear_step

Map = Callable[[Array], Array]

_RUIZ_ROUNDS = 4
_MOST_PRODUCTS = 5000
_NORMAL_STIFFNESS = 0.1
"""The curvature given to directions across the constraints, as a share of the Hessian's size."""
_LEAST_PAIR_CURVATURE = 0.1
_ROUNDING_MOVE = 1e-3
"""The share of the point's size by which rounding may move a solution that counts as found."""


class KKTSystem(abc.ABC):
    """The system H·d + Jᵀa = rhs, J·d − D·a = values, with D diagonal. Making it factors it."""

    @property
    @abc.abstractmethod
    def has_correct_inertia(self) -> Array:
        """Whether H is positive along the constraints."""

    @abc.abstractmethod
    def solve(self, rhs: Array, values: Array) -> tuple[Array, Array]:
        """Return (d, a). It is no solution unless the inertia is correct."""


class ActiveSet(NamedTuple):
    """The constraints and the bounds that hold as equalities."""

    normals: Array
    """The Jacobian, with zeros in the rows that are not active."""
    free: Array | None
    """The parameters that no bound holds."""

    @classmethod
    def of(cls, jacobian: Array, active: Array) -> "ActiveSet":
        """From a mask like `Step.active`."""
        rows, bounds = active[: len(jacobian)], active[len(jacobian) :]
        return cls(rows[:, None] * jacobian, ~bounds.reshape(2, -1).any(0) if len(bounds) else None)

    def on_free(self, array: Array) -> Array:
        """Return `array` with zeros for the held parameters, along its last axis."""
        return (
            array if self.free is None else array * self.free.reshape(*[1] * (array.ndim - 1), -1)
        )


class RowSpace(NamedTuple):
    """The span of a matrix's rows, which may be dependent. A vector may be a matrix of rows."""

    rows: Array
    basis: Array
    """Orthonormal columns U, and zero ones past the rank."""
    inverse: Array
    """X with `rows`ᵀX = U."""

    @classmethod
    def of(cls, rows: Array, active: ActiveSet) -> "RowSpace":
        """Factor `rows`, which are zero where `active` holds a parameter."""
        if not rows.size:
            return cls(rows, rows.T, rows[:, :0])
        scales = divide(1, norm(rows, axis=1))
        left, singular, right = svd(rows.T * scales[None])
        ranked = singular > rounding_level(rows) * singular[0]
        # No step could remove the rounding errors that a held parameter's entries would leave.
        basis = active.on_free(left.T * ranked[:, None]).T
        return cls(rows, basis, scales[:, None] * right.T * divide(ranked, singular)[None])

    def remove_from(self, vector: Array) -> Array:
        """Return the part of `vector` that is orthogonal to the rows."""
        # One projection leaves noise where the vector lies almost within the span.
        for _ in range(2):
            vector = vector - dot(dot(vector, self.basis), self.basis.T)
        return vector

    def shortest_step(self, values: Array) -> Array:
        """Return the shortest d with `rows`·d = `values`, in the least-squares sense."""
        return dot(dot(values, self.inverse), self.basis.T)

    def multipliers(self, force: Array) -> Array:
        """Return the weights of the combination of the rows that is nearest to `force`."""
        return dot(dot(force, self.basis), self.inverse.T)

    def dependence(self, weights: Array) -> Array:
        """Return the part of `weights` whose combination of the rows vanishes."""
        for _ in range(2):
            weights = weights - self.multipliers(dot(weights, self.rows))
        return weights


class CGLimits(NamedTuple):
    """The limits at which conjugate gradients stop."""

    products: Array | int
    tolerance: Array | float
    """On the preconditioned residual, relative to the first."""
    radius: Array | float = np.inf


class LeastCurvature(NamedTuple):
    """The direction of most negative curvature that was found along the constraints."""

    direction: Array
    relative: Array
    """The curvature along `direction` over the Hessian's size; 0 if none below that was found."""


class Solution(NamedTuple):
    """The solution of a KKT system, and what conjugate gradients learnt on the way."""

    step: Array
    multipliers: Array
    change: Array
    """H·step, less what the solve left of the residual."""
    across: Array
    """The preconditioner times the part of the step that meets the constraints."""
    least: LeastCurvature
    products: Array


class _CGState(NamedTuple):
    """The state of projected conjugate gradients."""

    step: Array
    change: Array
    residual: Array
    search: Array
    stiffest: Array
    least: LeastCurvature
    products: Array
    done: Array


class ActiveSetSystem(KKTSystem):
    """The KKT system of an active set: D is zero, and so is d where a bound holds a parameter.

    Dependent rows are met in the least-squares sense.

    Attributes:
        times: The product with H.
    """

    times: Map
    active: ActiveSet

    @abc.abstractmethod
    def dependence(self, weights: Array) -> Array:
        """Return the part of `weights` whose combination of rows has no free entries."""

    @property
    def is_marginal(self) -> Array:
        """Whether the least curvature is so small that rounding might have made it."""
        return xp.array(False)

    def for_each(self, function: Map, vectors: Array) -> Array:
        """Return `function`, which solves with this system, of each row of `vectors`."""
        return for_each(function, vectors)

    def _passes_inverse_iteration(self, like: Array) -> Array:
        """Return whether a solve succeeds, and meets more curvature than rounding could give."""
        (m, n), rounding = self.active.normals.shape, epsilon(like)
        force = self.active.on_free(irregular(n, 0, like.dtype))
        step, multipliers = self.solve(force, xp.zeros(m, like.dtype))
        left = force - self.times(step) - dot(multipliers, self.active.normals)
        is_solved = norm(self.active.on_free(left)) <= 2 * rounding ** (1 / 3) * norm(force)
        # At a vertex no direction is left, and the step is rounding error.
        curvature = dot(step, force) + 16 * rounding * dot(force, force)
        return is_solved & (curvature >= rounding_level(like) * dot(step, step))


class MatrixFreeKKTSystem(ActiveSetSystem):
    """The KKT system of a Hessian that is known by its products. It builds nothing n × n.

    It is solved by projected conjugate gradients (Gould, Hribar and Nocedal, 2001), which stop at a
    radius or at negative curvature (Steihaug, 1983).
    """

    def __init__(self, times: Map, preconditioner: Metric, active: ActiveSet) -> None:
        self.times, self.preconditioner, self.active = times, preconditioner, active
        self._whitening = preconditioner.whitening(active.free)
        self._space = RowSpace.of(
            self._whitening.forward(active.on_free(active.normals).T).T, active
        )

    @property
    def has_correct_inertia(self) -> Array:
        return self._passes_inverse_iteration(self.active.normals)

    def solve(self, rhs: Array, values: Array) -> tuple[Array, Array]:
        return self.minimize(-rhs, -values, CGLimits(_MOST_PRODUCTS, epsilon(rhs) ** (2 / 3)))[:2]

    def dependence(self, weights: Array) -> Array:
        return self._space.dependence(weights)

    def least_curvature(self, products: Array | int) -> tuple[LeastCurvature, Array]:
        """Return the most negative curvature along the constraints, and the products it took.

        Conjugate gradients meet negative curvature as soon as Lanczos's method would.
        """
        assert isinstance(self.preconditioner, LimitedMemory)
        (m, n), diagonal = self.active.normals.shape, self.preconditioner.diagonal
        rhs = irregular(n, 0, diagonal.dtype) * xp.sqrt(diagonal)
        found = self.minimize(rhs, xp.zeros(m, rhs.dtype), CGLimits(products, epsilon(rhs) ** 0.5))
        return found.least, found.products

    def minimize(
        self, gradient: Array, values: Array, limits: CGLimits, held: Array | float = 0.0
    ) -> Solution:
        """Minimise gᵀd + ½dᵀHd with `values` + Jd = 0, where d is `held` unless it is free."""
        active, whitening, space = self.active, self._whitening, self._space

        def whiten(rhs: Array) -> Array:
            return whitening.forward(active.on_free(rhs)[:, None])[:, 0]

        def improve(now: _CGState) -> _CGState:
            direction = active.on_free(whitening.backward(now.search))
            product = self.times(direction)
            curvature, squared = dot(direction, product), dot(now.residual, now.residual)
            quotient = divide(curvature, dot(now.search, now.search))
            stiffest = xp.maximum(now.stiffest, xp.abs(quotient))
            is_flat = ~(quotient > epsilon(gradient) * stiffest)
            length = divide(squared, xp.abs(curvature))
            most = _length_to_radius(now.step - first, direction, limits.radius)
            is_cut, length = length >= most, xp.minimum(length, most)
            step = now.step + length * direction
            residual = now.residual + length * space.remove_from(whiten(product))
            done = is_flat | is_cut | (norm(residual) <= enough)
            least = LeastCurvature(direction, xp.minimum(divide(quotient, stiffest), 0))
            search = divide(dot(residual, residual), squared) * now.search - residual
            change = now.change + length * product
            return _CGState(step, change, residual, search, stiffest, least, now.products + 1, done)

        held = held + xp.zeros_like(gradient)
        meeting = -space.shortest_step(values + dot(active.normals, held))
        normal_step = active.on_free(whitening.backward(meeting))
        step, moves = held + normal_step, (held + normal_step).any()
        first, change = step, when(moves, self.times, step)
        residual = space.remove_from(whiten(gradient + change))
        enough, zero = limits.tolerance * norm(residual), 0 * norm(residual)
        least, products = LeastCurvature(0 * step, zero), moves.astype(np.int32)
        last = while_loop(
            lambda now: ~now.done & (now.products < limits.products),
            improve,
            _CGState(step, change, residual, -residual, zero, least, products, ~(enough > 0)),
        )
        multipliers = -space.multipliers(whiten(gradient + last.change))
        left = active.on_free(gradient + last.change + dot(multipliers, active.normals))
        across = active.on_free(self.preconditioner.times(normal_step))
        return Solution(
            last.step, multipliers, last.change - left, across, last.least, last.products
        )


class DenseKKTSystem(KKTSystem):
    """The KKT system of a dense Hessian, with `floor`·I added if some direction is flatter.

    Negative curvature along the constraints is turned positive. Curvature across them does not
    change the step, so it is replaced by whatever makes the matrix positive definite. All of this
    is done in a scaling that balances the matrix.

    Attributes:
        preconditioner: The matrix so corrected: a metric whose prox-linear step is Newton's.
    """

    def __init__(self, hessian: Array, active: ActiveSet, floor: Array) -> None:
        identity = xp.eye(len(hessian), dtype=hessian.dtype)
        least = xp.maximum(floor, precision(hessian).tiny ** 0.5)
        x_scale = ruiz_scaling(xp.abs(hessian) + least * identity)
        squares = x_scale[:, None] * x_scale[None]
        balanced = hessian / squares
        floor = (
            xp.maximum(least / x_scale**2, epsilon(hessian) ** 0.75 * norm(balanced))[None]
            * identity
        )
        scaled = active._replace(normals=active.normals / x_scale[None])
        none = LeastCurvature(0 * x_scale, 0 * least)

        def add_floor(_: object) -> tuple[Array, LeastCurvature]:
            is_convex = all_finite(
                cholesky(balanced + xp.minimum(floor, epsilon(hessian) ** 0.5) / 2)
            )
            return when(
                ~is_convex,
                lambda _: _convexify(balanced, scaled, floor),
                (balanced + floor, none),
            )

        matrix, found = when(~all_finite(cholesky(balanced - floor)), add_floor, (balanced, none))
        self._least = found._replace(direction=found.direction / x_scale)
        self._balanced, self._scaled = balanced, scaled
        self.preconditioner, self.active = Dense(matrix * squares), active

    @property
    def has_correct_inertia(self) -> Array:
        return self._least.relative == 0

    def solve(self, rhs: Array, values: Array) -> tuple[Array, Array]:
        """Solve with the corrected matrix, whose multipliers may differ from the Hessian's."""
        metric = self.preconditioner
        return MatrixFreeKKTSystem(metric.times, metric, self.active).solve(rhs, values)

    def least_curvature(self, products: Array | int = 0) -> tuple[LeastCurvature, Array]:
        return self._least, xp.int32(0)

    def is_well_conditioned(self) -> Array:
        """Return whether rounding in the gradient moves the solution by little, in any direction.

        A parameter that appears in no curvature and no constraint is left out.
        """
        hessian, active = self._balanced, self._scaled
        is_absent = ~(hessian.any(1) | active.normals.any(0))
        along, identity = _null_space_projector(active), xp.eye(len(hessian), dtype=hessian.dtype)
        reduced = dot(along, dot(hessian, along)) + identity - along + is_absent * identity
        return all_finite(cholesky(reduced - epsilon(hessian) / _ROUNDING_MOVE * identity))


def rounding_level(like: Array) -> float:
    """Return the balanced curvature or singular value that may be only rounding error."""
    return 8 * epsilon(like) ** 0.75


def add_newton_pair(
    system: Callable[[ActiveSet], MatrixFreeKKTSystem],
    metric: LimitedMemory,
    local: Subproblem,
    penalty: Array,
    guess: Array,
    limits: CGLimits,
) -> tuple[LimitedMemory, Array]:
    """`metric` with one more secant pair, after which its step is Newton's; and the products.

    The metric's own step chooses the active set. If that holds, the pair (d, Hd) makes d the
    prox-linear step. If not, the active-set search goes on from there.
    """
    first = prox_linear_step(local, metric, penalty, guess)
    active = ActiveSet.of(local.jacobian, first.active)
    held = first.direction - active.on_free(first.direction)
    values = -dot(active.normals, first.direction)
    found = system(active).minimize(local.gradient, values, limits, held)
    step, change = found.step, found.change
    # A gradient across the constraints moves only the multipliers, so it may make sᵀy positive.
    across = dot(step, found.across)
    lacking = _LEAST_PAIR_CURVATURE * across - dot(step, change)
    change = change + xp.maximum(divide(lacking, across), 0) * found.across
    updated = metric.update(step, change, rescales=False)
    return select((dot(step, change) > 0) & all_finite(updated), updated, metric), found.products


def equilibrate(times: Map, diagonal: Array, probes: Array, first_round: Array) -> Array:
    """A better likeness of the Hessian's diagonal, from rounds of so many `probes` each.

    Each round brings the rows' norms nearer 1 (Bradley and Murray, 2011). Hutchinson's estimate of
    the diagonal itself is all noise where the parameters' units differ.
    """

    def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, diagonal = carry
        root = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))

        def add(probe: Array, squares: Array) -> Array:
            signs = xp.sign(irregular(len(root), number * probes.max() + probe, root.dtype))
            return squares + (times(signs / root) / root) ** 2

        squares = fori_loop(probes[number], add, 0 * root)
        return number + 1, root**2 * xp.sqrt(squares / probes[number].astype(root.dtype))

    return while_loop(lambda carry: carry[0] < len(probes), refine, (first_round, diagonal))[1]


def _length_to_radius(step: Array, direction: Array, radius: Array | float) -> Array:
    along, squared = dot(step, direction), dot(direction, direction)
    room = xp.maximum(radius**2 - dot(step, step), 0)
    return divide(xp.sqrt(along**2 + squared * room) - along, squared)


def _null_space_projector(active: ActiveSet) -> Array:
    basis = RowSpace.of(active.on_free(active.normals), active).basis
    identity = xp.eye(active.normals.shape[1], dtype=active.normals.dtype)
    return active.on_free(identity) - dot(basis, basis.T)


def _convexify(hessian: Array, active: ActiveSet, floor: Array) -> tuple[Array, LeastCurvature]:
    """A positive definite matrix with the Hessian's own step, where that is a minimum's."""
    identity = xp.eye(len(hessian), dtype=hessian.dtype)
    along = _null_space_projector(active)
    across, columns = identity - along, dot(hessian, along)
    size = xp.abs(hessian).max() + floor.max()
    curvatures, axes = eigh(dot(along, columns) + _NORMAL_STIFFNESS * size * across)
    least = LeastCurvature(axes[:, 0], xp.minimum(curvatures[0] / size, 0))
    roots = xp.sqrt(xp.abs(curvatures) + dot(xp.diag(floor), axes**2))[None]
    # With R along the constraints and the coupling C, the Schur complement of C·R⁻¹·Cᵀ is zero.
    factor = axes * roots + dot(dot(across, columns), axes) / roots
    return dot(factor, factor.T), least


def ruiz_scaling(magnitudes: Array) -> Array:
    """Ruiz's scaling: u such that each row of `magnitudes` / uuᵀ has a largest entry near 1."""

    def refine(_: Array, x_scale: Array) -> Array:
        return xp.sqrt(x_scale * (magnitudes / x_scale[None]).max(1))

    return fori_loop(_RUIZ_ROUNDS, refine, xp.ones_like(magnitudes[0]))
