"""The true Newton system at a solution, in units that balance it.

The step's systems may floor or convexify the Hessian. This one may not: its answer is the result.
The rest of the folder knows only `newton_matrices`, `Matrices` and `System`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import traced_once
from jaxpen._base.linalg import divide, dot, epsilon, irregular, norm
from jaxpen._linalg.kkt import (
    ActiveSet,
    CGLimits,
    KKTSystem,
    LeastCurvature,
    equilibrate,
    range_of,
    ruiz_scaling,
)
from jaxpen._linalg.metric import Isotropic, Whitening
from jaxpen._nlp.lagrangian import Lagrangian
from jaxpen._sensitivity.deflation import DeflatedHessian, flattest

_MOST_DENSE_PRODUCTS, _MOST_PRODUCTS = 8, 5000
_PROBES = np.array([4, 8], np.int32)


class Triple(NamedTuple):
    """One number for each parameter, each row of the constraints, and each parameter's bound."""

    x: Array
    rows: Array
    bounds: Array


class System(Protocol):
    """H·d + Jᵀa + z = b.x, with J·d = b.rows on the active rows and d = b.bounds where held.

    The other entries of a and z are zero. The map from b to (d, a, z) is symmetric.
    """

    def hessian_times(self, vector: Array) -> Array: ...

    def nearest(self, right: Triple) -> Triple:
        """The solution, with dependent rows met in the least-squares sense. NaN if it fails."""

    def exact(self, right: Triple) -> Triple:
        """The solution, or NaN if there is none. Zero gives zero even then, as linearity asks."""

    def has_correct_inertia(self) -> Array:
        """Whether the Hessian is positive along the active constraints, beyond rounding."""

    def is_marginal(self) -> Array:
        """Whether the least curvature is so small that rounding might have made it."""

    def undetermined(self) -> tuple[Array, Array]:
        """The rows, and the bounds, whose multipliers are not unique."""


class Matrices(Protocol):
    """H and J at a point."""

    @property
    def scales(self) -> Triple:
        """A right-hand side is balanced by dividing by these, and a solution by multiplying."""

    def system(self, rows: Array, held: Array) -> System:
        """That of the active `rows`, and of the parameters that bounds hold."""


def newton_matrices(lagrangian: Lagrangian, multipliers: Array) -> Matrices:
    jacobian = lagrangian.means.jacobian
    n, dtype = jacobian.shape[1], jacobian.dtype
    times = traced_once(functools.partial(lagrangian.hessian_times, multipliers))
    if lagrangian.dense:
        hessian = lagrangian.hessian(multipliers)
        least = least_diagonal(xp.abs(hessian).max(1))
        units = ruiz_scaling(xp.maximum(xp.abs(hessian), xp.diag(least)))
        matrix = hessian / units[:, None] / units[None]
    else:
        sizes = equilibrate(times, xp.ones(n, dtype), xp.asarray(_PROBES), xp.int32(0))
        units, matrix = xp.sqrt(xp.maximum(sizes, least_diagonal(sizes))), None
    product = traced_once(lambda vector: times(vector / units) / units)
    lengths = norm(jacobian / units[None], axis=1)
    row_units = xp.where(lengths > 0, lengths, 1)
    return Balanced(product, matrix, jacobian / units[None] / row_units[:, None], units, row_units)


class Balanced(NamedTuple):
    """H and J, for parameters multiplied by `units` and constraints divided by `row_units`."""

    times: Callable[[Array], Array]
    """The product with H, from the terms."""
    hessian: Array | None
    """None if there are only products."""
    jacobian: Array
    units: Array
    row_units: Array

    @property
    def scales(self) -> Triple:
        return Triple(self.units, self.row_units, 1 / self.units)

    def system(self, rows: Array, held: Array) -> System:
        return ExactSystem(self, rows, held)


class _Factored(NamedTuple):
    """A metric that is factored once, for all the right-hand sides."""

    times: Callable[[Array], Array]
    factor: Whitening

    def whitening(self, free: Array | None) -> Whitening:
        return self.factor


def least_diagonal(sizes: Array) -> Array:
    """A parameter with no curvature takes a typical unit. Rounding errors must not set one."""
    is_curved = sizes > 0
    typical = xp.exp(divide(xp.log(xp.where(is_curved, sizes, 1)).sum(), is_curved.sum()))
    return xp.where(is_curved, 8 * epsilon(sizes) * sizes.max(), typical.astype(sizes.dtype))


def rounding_in_forces(step: Any, values: Any) -> Array:
    """Return what rounding may leave of a balanced force, however small that force is.

    A step may be long and meet little curvature, or none if the constraints alone decide it.
    """
    return 16 * epsilon(step) * norm(step) + flattest(step) * norm(values)


class ExactSystem(KKTSystem):
    """The `System` of a dense Jacobian, with a dense Hessian or with its products."""

    def __init__(self, matrices: Balanced, rows: Array, held: Array) -> None:
        self.matrices, self.rows, self.held = matrices, rows, held
        active = ActiveSet(rows[:, None] * matrices.jacobian, ~held)
        columns = active.on_free(active.normals.T)
        basis, inverse = range_of(columns)
        self._leverages = (dot(columns.T, basis) * inverse).sum(1) if len(rows) else 0
        self._range = inverse, dot(basis.T, columns)
        self._formed: DeflatedHessian | None = None
        if matrices.hessian is not None:
            along = active.on_free(xp.eye(len(held), dtype=basis.dtype)) - dot(basis, basis.T)
            self._formed = DeflatedHessian(matrices.hessian, matrices.times, along)
        metric = self._formed or Isotropic(xp.ones((), basis.dtype))
        factored: Any = _Factored(metric.times, metric.whitening(~held))
        super().__init__((self._formed or matrices).times, factored, active)
        self._solution = traced_once(self._checked_solution)

    def hessian_times(self, vector: Array) -> Array:
        return self.times(vector * self.matrices.units) * self.matrices.units

    def undetermined(self) -> tuple[Array, Array]:
        rows = self.rows & (self._leverages < 1 - epsilon(self.active.normals) ** 0.5)
        if not len(rows):
            return rows, xp.zeros_like(self.held)
        # What the combinations of rows that vanish on the free parameters leave on the others.
        normals, (inverse, coordinates) = self.active.normals.T, self._range
        left = norm(normals - dot(dot(normals, inverse), coordinates), axis=1)
        return rows, self.held & rows.any() & (left > epsilon(left) ** 0.5)

    def least_curvature(self, products: Array | int = 0) -> tuple[LeastCurvature, Array]:
        """By a step of inverse iteration, or 0 where that fails."""
        units = self.matrices.units
        force = units * irregular(len(units), 0, units.dtype)
        found, is_solved, _ = self._solution(Triple(force, 0 * self.matrices.row_units, 0 * units))
        step = found.x * units
        quotient = divide(dot(step, force / units), dot(step, step), 1.0)
        return LeastCurvature(found.x, xp.where(is_solved, quotient, 0)), xp.int32(0)

    def has_correct_inertia(self) -> Array:
        if self._formed:
            return self._formed.has_correct_inertia()
        # At a vertex no direction is left, and the step is rounding error.
        is_vertex = xp.sum(self._leverages) > (~self.held).sum() - 0.5
        return is_vertex | (self.least_curvature()[0].relative > flattest(self.matrices.units))

    def is_marginal(self) -> Array:
        return self._formed.is_marginal() if self._formed else xp.array(False)

    def nearest(self, right: Triple) -> Triple:
        found, is_solved, _ = self._solution(right)
        return jax.tree.map(lambda a: xp.where(is_solved, a, np.nan), found)

    def exact(self, right: Triple) -> Triple:
        found, is_solved, is_met = self._solution(right)
        failed = xp.where(xp.concatenate(right).any(), np.nan, 0).astype(found.x.dtype)
        return jax.tree.map(lambda a: xp.where(is_solved & is_met, a, failed), found)

    def _checked_solution(self, right: Triple) -> tuple[Triple, Array, Array]:
        """With whether the forces balance, and whether the constraints are met."""
        scales, normals, rounding = self.matrices.scales, self.active.normals, epsilon(right.x)
        force, values, moved = jax.tree.map(xp.divide, right, scales)
        values, moved = xp.where(self.rows, values, 0), xp.where(self.held, moved, 0)
        # Squares of a small right-hand side would underflow.
        size = xp.abs(xp.concatenate([force, values, moved])).max()
        size = xp.where(size > 0, size, 1)
        force, values, moved = force / size, values / size, moved / size

        most = _MOST_PRODUCTS if self.matrices.hessian is None else _MOST_DENSE_PRODUCTS
        found = self.solve(-force, -values, CGLimits(most, rounding ** (2 / 3)), moved)
        step, change = found.step, self.times(found.step)
        left = force - change - dot(found.multipliers, normals)
        allowed = rounding ** (1 / 3)
        noise = rounding_in_forces(step, values)
        missed = norm(self.active.on_free(left))
        is_solved = missed <= allowed * (norm(force) + norm(change)) + noise
        unmet = norm(dot(normals, step) - values)
        is_met = unmet <= allowed * (norm(values) + norm(step) + norm(force))
        solution = Triple(step, found.multipliers, xp.where(self.held, left, 0))
        return jax.tree.map(lambda a, b: size * a / b, solution, scales), is_solved, is_met
