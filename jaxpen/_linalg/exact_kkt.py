"""The exact KKT system at a solution: its balancing, and the choice of its form.

A step's system may floor or convexify the Hessian. This one may not: its answer is the result.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import fori_loop, in_turn, traced_once, when, while_loop
from jaxpen._base.linalg import divide, dot, epsilon, irregular, norm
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
        self.times, self.active, self._free = times, active, xp.asarray(active.free)
        rows: Matrix = active.on_free(active.normals)
        self._rows, dtype, m = rows, rows.entries.dtype, len(rows)
        self._estimate = estimate.scale_variables(self._free.astype(dtype))
        self._is_used = norm(self._rows, axis=1) > 0
        self._system = self._factor(0.0)
        self._projection = identity_system(self._rows, xp.full(m, _DEPENDENT, dtype))
        weights = self._is_used * irregular(m, 0, dtype)
        self._has_dependence = (xp.abs(self.dependence(weights)) > epsilon(weights) ** 0.4).any()

    @property
    def has_correct_inertia(self) -> Array:
        like = self._rows.entries
        is_correct = self._factor(
            -rounding_level(like) - 2 * regularization(like)
        ).has_correct_inertia
        if not self._estimate.remainder:
            return is_correct
        return when(is_correct, lambda _: self._passes_inverse_iteration(like), is_correct)

    def solve(self, rhs: Vector, values: Vector) -> tuple[Vector, Vector]:
        values = when(
            self._has_dependence, lambda a: a - self.dependence(a), self._is_used * values
        )

        def refine(now: _Refinement) -> _Refinement:
            moved, pulled = self._system.solve(now.left, values - dot(self._rows, now.step))
            step, multipliers = now.step + moved, now.multipliers + pulled
            change = self.times(step)
            left = (rhs - change - dot(multipliers, self._rows)) * self._free
            error, enough = norm(left), epsilon(rhs) ** (2 / 3) * (norm(rhs) + norm(change))
            goes_on = (
                (enough < error) & (error < 0.8 * now.error) & (now.rounds < _MOST_REFINEMENTS)
            )
            return _Refinement(step, multipliers, left, error, now.rounds + 1, goes_on)

        never, first = xp.full((), np.inf, rhs.dtype), xp.int32(1)
        start = _Refinement(0 * rhs, 0 * values, rhs * self._free, never, first, xp.array(True))
        return while_loop(lambda now: now.goes_on, refine, start)[:2]

    def for_each(self, function: Map, inputs: Array) -> Array:
        return in_turn(function, inputs)

    def dependence(self, weights: Vector) -> Vector:
        def project(_: object, weights: Vector) -> Vector:
            zeros = xp.zeros(len(self._free), weights.dtype)
            return -_DEPENDENT * self._projection.solve(zeros, weights)[1]

        return fori_loop(3, project, weights)

    def _factor(self, shift: float) -> PrimalDualSystem:
        dtype = self._rows.entries.dtype
        primal, dual = xp.where(self._free, shift, 1).astype(dtype), (~self._is_used).astype(dtype)
        return PrimalDualSystem(Factorizer(), self._estimate, self._rows, primal, dual, 1.0)


class _Refinement(NamedTuple):
    """The state of iterative refinement."""

    step: Array
    multipliers: Array
    left: Array
    error: Array
    rounds: Array
    goes_on: Array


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
