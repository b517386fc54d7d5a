"""The KKT system of a solution's active set, in the user's scaling, with each solve checked."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import traced_once, when
from jaxpen._base.linalg import dot, epsilon, irregular, norm
from jaxpen._linalg.exact_kkt import KKTMatrices
from jaxpen._linalg.kkt import rounding_level


class KKTVector(NamedTuple):
    """One number for each parameter, each row of the constraints, and each parameter's bound."""

    x: Array
    rows: Array
    bounds: Array


def scales_of(matrices: KKTMatrices) -> KKTVector:
    """Return what a solution is divided by, and a right-hand side multiplied by, to balance it."""
    return KKTVector(matrices.x_scale, 1 / matrices.row_scale, 1 / matrices.x_scale)


class SensitivitySystem:
    """H·d + Jᵀa + z = b.x, with J·d = b.rows on the active `rows` and d = b.bounds where `held`.

    The other entries of a and z are zero. The map from b to (d, a, z) is symmetric.

    Attributes:
        balanced: The factored system, in whichever form.
    """

    def __init__(self, matrices: KKTMatrices, rows: Array, held: Array) -> None:
        self._scales, self._rows, self._held = scales_of(matrices), rows, held
        self.balanced = matrices.factor(rows, ~held)
        self._solve = traced_once(self._solve_and_check)

    def hessian_times(self, vector: Array) -> Array:
        return self.balanced.times(vector / self._scales.x) / self._scales.x

    def solve(self, right: KKTVector) -> KKTVector:
        """Return the solution, with dependent rows met by least squares. NaN if it fails."""
        found, is_solved, _ = self._solve(right)
        return jax.tree.map(lambda a: xp.where(is_solved, a, np.nan), found)

    def solve_consistent(self, right: KKTVector) -> KKTVector:
        """Return the solution, or NaN if there is none. Zero gives zero, as linearity asks."""
        found, is_solved, is_met = self._solve(right)
        failed = xp.where(xp.concatenate(right).any(), np.nan, 0).astype(found.x.dtype)
        return jax.tree.map(lambda a: xp.where(is_solved & is_met, a, failed), found)

    def inverse(self, rows: np.ndarray) -> Array:
        """Return (d, a, z) in one row, for a unit of each entry of b.x and of the marked `rows`."""
        n, dtype = len(self._held), self._scales.x.dtype

        def respond(place: Array) -> Array:
            entries = xp.broadcast_to(xp.arange(n + len(rows)), (*place.shape, n + len(rows)))
            unit = (entries == place[..., None]).astype(dtype)
            right = KKTVector(unit[..., :n], unit[..., n:], 0 * unit[..., :n])
            return xp.concatenate(self.solve(right), axis=-1)

        return self.balanced.for_each(respond, xp.append(np.arange(n), n + np.flatnonzero(rows)))

    def undetermined(self) -> tuple[Array, Array]:
        """Return which rows, and which bounds, have multipliers that are not unique."""
        weights = self._rows * irregular(len(self._rows), 0, self._scales.x.dtype)
        combination, least = self.balanced.dependence(weights), epsilon(weights) ** 0.4
        on_bounds = dot(combination, self.balanced.active.normals)
        return xp.abs(combination) > least, self._held & (xp.abs(on_bounds) > least)

    def _solve_and_check(self, right: KKTVector) -> tuple[KKTVector, Array, Array]:
        """Return the solution, whether the forces balance, and whether the constraints are met."""
        system, normals, rounding = self.balanced, self.balanced.active.normals, epsilon(right.x)

        def spread(entries: Array, like: Array) -> Array:
            return xp.broadcast_to(entries, like.shape)

        def length(vector: Array) -> Array:
            return norm(vector, axis=-1)[..., None]

        scales = jax.tree.map(spread, self._scales, right)
        used = jax.tree.map(spread, KKTVector(xp.array(True), self._rows, self._held), right)
        right = jax.tree.map(lambda a, scale, on: xp.where(on, a * scale, 0), right, scales, used)
        # Squares of a small right-hand side would underflow.
        size = xp.abs(xp.concatenate(right, axis=-1)).max(-1, keepdims=True)
        force, values, moved = (part / xp.where(size > 0, size, 1) for part in right)

        pushed = when(moved.any(), system.times, moved)
        step, multipliers = system.solve(force - pushed, values - dot(normals, moved.T).T)
        step = step + moved
        change = system.times(step)
        left = force - change - dot(multipliers, normals)
        allowed = rounding ** (1 / 3)
        # A step may be long and meet little curvature, or none if the constraints alone decide it.
        noise = 16 * rounding * length(step) + rounding_level(step) * length(values)
        forces = length(force) + length(change) + allowed * length(multipliers)
        is_solved = length(system.active.on_free(left)) <= allowed * forces + noise
        unmet = length(dot(normals, step.T).T - values)
        is_met = unmet <= allowed * (length(values) + length(step) + length(force))
        found = KKTVector(step, multipliers, xp.where(used.bounds, left, 0))
        return jax.tree.map(lambda a, scale: size * a * scale, found, scales), is_solved, is_met
