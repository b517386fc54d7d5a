"""The exact KKT system at a solution: its balancing, and the choice of its form.

A step's system may floor or convexify the Hessian. This one may not: its answer is the result.
"""

import functools
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import traced_once
from jaxpen._base.linalg import divide, epsilon, irregular, norm
from jaxpen._base.sparse_rows import Matrix, SparseRows, Vector
from jaxpen._linalg.deflation import DeflatedKKTSystem
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.kkt import (
    ActiveSet,
    ActiveSetSystem,
    Map,
    MatrixFreeKKTSystem,
    equilibrate,
    rounding_level,
    ruiz_scaling,
)
from jaxpen._linalg.metric import Isotropic
from jaxpen._linalg.primal_dual import Hessian, PrimalDualSystem, identity_system, regularization

_PROBES = np.array([20, 8], np.int32)
"""Many at first: a stiff coupling of two parameters hides from every other probe."""
_MOST_REFINEMENTS = 30
_DEPENDENT = 1e-13
"""Sparse rows count as dependent below this squared singular value."""


class KKTMatrices:
    """H and J, balanced: the parameters are divided by `x_scale`, and the rows by `row_scale`.

    Args:
        times: The product with H.
        formed: H, or None if there are only products. Beside a sparse J it may be an estimate.
    """

    def __init__(self, times: Map, formed: Hessian | None, jacobian: Matrix) -> None:
        self.x_scale = x_scale = 1 / _root_curvatures(times, formed, jacobian)
        self._times = traced_once(lambda vector: x_scale * times(x_scale * vector))
        self._formed = formed and formed.scale_variables(x_scale)
        lengths = norm(jacobian * x_scale[None], axis=1)
        self.row_scale = xp.where(lengths > 0, lengths, 1)
        self._jacobian = jacobian * x_scale[None] * (1 / self.row_scale)[:, None]

    def factor(self, rows: Array, free: Array) -> ActiveSetSystem:
        """Return the balanced system of the active `rows`, on the `free` parameters."""
        active = ActiveSet(self._jacobian * rows[:, None], free)
        if self._formed is None:
            return MatrixFreeKKTSystem(
                self._times, Isotropic(xp.ones_like(self.x_scale[0])), active
            )
        if isinstance(self._jacobian, SparseRows):
            return SparseKKTSystem(self._formed, self._times, active)
        return DeflatedKKTSystem(self._formed.matrix, self._times, active)


class SparseKKTSystem(ActiveSetSystem):
    """An active set's `PrimalDualSystem` for an `estimate` of H, refined with the true products."""

    def __init__(self, estimate: Hessian, times: Map, active: ActiveSet) -> None:
        self.times, self.active, self._free = times, active, np.asarray(active.free)
        self._estimate = estimate.scale_variables(1.0 * self._free)
        self._rows: Vector = active.on_free(active.normals)
        self._is_used = norm(self._rows, axis=1) > 0
        self._system = self._factor(0.0)
        self._projection = identity_system(self._rows, np.full(len(self._rows), _DEPENDENT))
        weights = self._is_used * irregular(len(self._rows), 0, np.float64)
        self._has_dependence = (np.abs(self.dependence(weights)) > epsilon(weights) ** 0.4).any()

    @functools.cached_property
    def has_correct_inertia(self) -> Array:
        like = self._rows.entries
        is_correct = self._factor(
            -rounding_level(like) - 2 * regularization(like)
        ).has_correct_inertia
        has_remainder = is_correct and self._estimate.remainder
        return self._passes_inverse_iteration(like) if has_remainder else is_correct

    def solve(self, rhs: Vector, values: Vector) -> tuple[Vector, Vector]:
        values = self._is_used * values
        values = values - self.dependence(values) if self._has_dependence else values
        step, multipliers, left, error = 0 * rhs, 0 * values, rhs * self._free, np.inf
        for _ in range(_MOST_REFINEMENTS):
            moved, pulled = self._system.solve(left, values - self._rows @ step)
            step, multipliers = step + moved, multipliers + pulled
            change = self.times(step)
            left = (rhs - change - multipliers @ self._rows) * self._free
            earlier, error = error, norm(left)
            if not epsilon(rhs) ** (2 / 3) * (norm(rhs) + norm(change)) < error < 0.8 * earlier:
                break
        return step, multipliers

    def dependence(self, weights: Vector) -> Vector:
        for _ in range(3):
            weights = -_DEPENDENT * self._projection.solve(0.0 * self._free, weights)[1]
        return weights

    def _factor(self, shift: float) -> PrimalDualSystem:
        primal, dual = np.where(self._free, shift, 1), 1.0 * ~self._is_used
        return PrimalDualSystem(Factorizer(), self._estimate, self._rows, primal, dual, 1.0)


def _root_curvatures(times: Map, formed: Hessian | None, jacobian: Matrix) -> Any:
    """Return u such that each row of H / uuᵀ has a size near 1."""
    if formed is None:
        ones = xp.ones(jacobian.shape[1], jacobian.dtype)
        sizes = equilibrate(times, ones, xp.asarray(_PROBES), xp.int32(0))
    elif isinstance(formed.matrix, SparseRows):
        sizes = formed.diagonal
    else:
        entries = xp.abs(formed.matrix)
        return ruiz_scaling(xp.maximum(entries, xp.diag(_least_curvatures(entries.max(1)))))
    return xp.sqrt(xp.maximum(sizes, _least_curvatures(sizes)))


def _least_curvatures(sizes: Array) -> Array:
    """A parameter with no curvature takes a typical scale. Rounding errors must not set one."""
    is_curved = sizes > 0
    typical = xp.exp(divide(xp.log(xp.where(is_curved, sizes, 1)).sum(), is_curved.sum()))
    return xp.where(is_curved, 8 * epsilon(sizes) * sizes.max(), typical.astype(sizes.dtype))
