"""The true Newton system at a solution, in units that balance it.

The step's systems may floor or convexify the Hessian. This one may not: its answer is the result.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import cholesky, divide, dot, epsilon, irregular, norm
from jaxpen._base.tree import all_finite
from jaxpen._step.metric import Dense, Isotropic, Metric
from jaxpen._step.newton import (
    ActiveSet,
    LeastCurvature,
    Limits,
    NewtonSystem,
    balancing_units,
    equilibrated,
    range_of,
)

_MOST_DENSE_PRODUCTS, _MOST_PRODUCTS = 8, 5000
_PROBES = np.array([4, 8], np.int32)


class Triple(NamedTuple):
    """One number for each parameter, each row of the constraints, and each parameter's bound."""

    x: Array
    rows: Array
    bounds: Array


class Balanced(NamedTuple):
    """H and J, for parameters multiplied by `units` and constraints divided by `row_units`."""

    times: Callable[[Array], Array]
    hessian: Array | None
    """None if there are only products."""
    jacobian: Array
    units: Array
    row_units: Array

    @classmethod
    def of(cls, times: Callable[[Array], Array], jacobian: Array, *, dense: bool) -> "Balanced":
        n, dtype = jacobian.shape[1], jacobian.dtype
        if dense:
            hessian = jax.lax.map(times, jnp.eye(n, dtype=dtype), batch_size=min(n, 128))
            hessian = (hessian + hessian.T) / 2
            least = _least_diagonal(jnp.abs(hessian).max(1))
            units = balancing_units(jnp.maximum(jnp.abs(hessian), jnp.diag(least)))
            matrix = hessian / units[:, None] / units[None]
            product: Callable[[Array], Array] = functools.partial(dot, matrix)
        else:
            sizes = equilibrated(times, jnp.ones(n, dtype), jnp.asarray(_PROBES), jnp.int32(0))
            units, matrix = jnp.sqrt(jnp.maximum(sizes, _least_diagonal(sizes))), None
            product = jax.jit(lambda vector: times(vector / units) / units)
        lengths = norm(jacobian / units[None], axis=1)
        row_units = jnp.where(lengths > 0, lengths, 1)
        return cls(product, matrix, jacobian / units[None] / row_units[:, None], units, row_units)

    @property
    def scales(self) -> Triple:
        """A right-hand side is balanced by dividing by these, and a solution by multiplying."""
        return Triple(self.units, self.row_units, 1 / self.units)

    def balanced(self, solution: Triple) -> Triple:
        return jax.tree.map(jnp.multiply, solution, self.scales)


def _least_diagonal(sizes: Array) -> Array:
    """A parameter with no curvature takes a typical unit. Rounding errors must not set one."""
    is_curved = sizes > 0
    typical = jnp.exp(divide(jnp.log(jnp.where(is_curved, sizes, 1)).sum(), is_curved.sum()))
    return jnp.where(is_curved, 8 * epsilon(sizes) * sizes.max(), typical.astype(sizes.dtype))


def flattest(like: Array) -> float:
    """Balanced curvature below this may be rounding error."""
    return 8 * epsilon(like) ** 0.75


class ExactSystem(NewtonSystem):
    """H·d + Jᵀa + z = b.x, with J·d = b.rows on the active `rows` and d = b.bounds where `held`.

    The other entries of a and z are zero. The map from b to (d, a, z) is symmetric.
    """

    def __init__(self, matrices: Balanced, rows: Array, held: Array) -> None:
        self.matrices, self.rows, self.held = matrices, rows, held
        active = ActiveSet(rows[:, None] * matrices.jacobian, ~held)
        columns = active.on_free(active.normals.T)
        basis, inverse = range_of(columns)
        self._leverages = (dot(columns.T, basis) * inverse).sum(1) if len(rows) else 0
        self._range = inverse, dot(basis.T, columns)
        metric: Metric = Isotropic(jnp.ones((), basis.dtype))
        if matrices.hessian is not None:
            identity = jnp.eye(len(held), dtype=basis.dtype)
            along = active.on_free(identity) - dot(basis, basis.T)
            metric = Dense(dot(along, dot(matrices.hessian, along)) + identity - along)
        super().__init__(matrices.times, metric, active)
        self._solution = jax.jit(self._checked_solution)

    def undetermined(self) -> tuple[Array, Array]:
        """The rows, and the bounds, whose multipliers are not unique."""
        rows = self.rows & (self._leverages < 1 - epsilon(self.active.normals) ** 0.5)
        if not len(rows):
            return rows, jnp.zeros_like(self.held)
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
        return LeastCurvature(found.x, jnp.where(is_solved, quotient, 0)), jnp.int32(0)

    def is_definite(self) -> Array:
        """Whether the Hessian is positive along the active constraints, beyond rounding."""
        least = flattest(self.matrices.units)
        if isinstance(self.preconditioner, Dense):
            return all_finite(cholesky(self.preconditioner.shifted(jnp.array(-least)).matrix))
        # At a vertex no direction is left, and the step is rounding error.
        is_vertex = jnp.sum(self._leverages) > (~self.held).sum() - 0.5
        return is_vertex | (self.least_curvature()[0].relative > least)

    def nearest(self, right: Triple) -> Triple:
        """The solution, with dependent rows met in the least-squares sense. NaN if it fails."""
        found, is_solved, _ = self._solution(right)
        return jax.tree.map(lambda a: jnp.where(is_solved, a, np.nan), found)

    def exact(self, right: Triple) -> Triple:
        """The solution, or NaN if there is none. Zero gives zero even then, as linearity asks."""
        found, is_solved, is_met = self._solution(right)
        failed = jnp.where(jnp.concatenate(right).any(), np.nan, 0).astype(found.x.dtype)
        return jax.tree.map(lambda a: jnp.where(is_solved & is_met, a, failed), found)

    def _checked_solution(self, right: Triple) -> tuple[Triple, Array, Array]:
        """With whether the forces balance, and whether the constraints are met."""
        scales, normals, rounding = self.matrices.scales, self.active.normals, epsilon(right.x)
        force, values, moved = jax.tree.map(jnp.divide, right, scales)
        values, moved = jnp.where(self.rows, values, 0), jnp.where(self.held, moved, 0)
        # Squares of a small right-hand side would underflow.
        size = jnp.abs(jnp.concatenate([force, values, moved])).max()
        size = jnp.where(size > 0, size, 1)
        force, values, moved = force / size, values / size, moved / size

        most = _MOST_PRODUCTS if self.matrices.hessian is None else _MOST_DENSE_PRODUCTS
        found = self.solve(-force, -values, Limits(most, rounding ** (2 / 3)), moved)
        step, change = found.step, self.times(found.step)
        left = force - change - dot(found.multipliers, normals)
        allowed = rounding ** (1 / 3)
        is_solved = norm(self.active.on_free(left)) <= allowed * (norm(force) + norm(change))
        unmet = norm(dot(normals, step) - values)
        is_met = unmet <= allowed * (norm(values) + norm(step) + norm(force))
        solution = Triple(step, found.multipliers, jnp.where(self.held, left, 0))
        return jax.tree.map(lambda a, b: size * a / b, solution, scales), is_solved, is_met
