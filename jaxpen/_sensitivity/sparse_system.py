"""The true Newton system of a problem with a sparse Jacobian, on the host."""

import functools
from typing import Any

import numpy as np

from jaxpen._base.linalg import epsilon, irregular, norm
from jaxpen._base.sparse_rows import Vector
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.primal_dual import PrimalDualSystem, identity_system, regularization
from jaxpen._nlp.lagrangian import Lagrangian
from jaxpen._nlp.sparse.problem import SparseProblem
from jaxpen._sensitivity.deflation import flattest
from jaxpen._sensitivity.system import Triple, least_diagonal, rounding_in_forces

_FACTORED_ROWS = 2**12
"""Of a sampled term's Hessian. Refinement on all the rows removes the error."""
_MOST_REFINEMENTS = 30
_DEPENDENT = 1e-13
"""Rows count as dependent below this squared singular value."""


class SparseMatrices:
    """H and J, for parameters multiplied by `units` and constraints divided by `row_units`."""

    def __init__(self, lagrangian: Lagrangian, flat: SparseProblem, multipliers: Any) -> None:
        self.hessian_times = functools.partial(lagrangian.hessian_times, multipliers)
        hessians = flat.hessians(np.zeros(2, np.uint32))  # type: ignore[arg-type]
        rows = np.minimum([term.population for term in flat.terms], max(_FACTORED_ROWS, 4 * flat.n))
        runs = np.ceil(np.maximum(rows, 1) / np.maximum(hessians.oracle.run_rows, 1))
        x: Any = lagrangian.x
        hessian = hessians.at(x, multipliers, runs.astype(np.int32), np.ones(flat.n))
        diagonal: Any = hessian.diagonal
        units = np.sqrt(np.maximum(diagonal, least_diagonal(diagonal)))
        jacobian: Any = lagrangian.means.jacobian * (1 / units)[None]
        lengths = norm(jacobian, axis=1)
        row_units: Any = np.where(lengths > 0, lengths, 1)
        self.hessian = hessian.scale_variables(1 / units)
        self.jacobian = jacobian * (1 / row_units)[:, None]
        self.scales = Triple(units, row_units, 1 / units)
        self.is_exact = not any(flat.sequences) and not hessian.remainder
        self._latest: tuple[bytes, SparseExactSystem] | None = None

    def system(self, rows: Any, held: Any) -> "SparseExactSystem":
        key = rows.tobytes() + held.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, SparseExactSystem(self, rows, held)
        return self._latest[1]


class SparseExactSystem:
    """A `System`. Each of its factorisations is made when it is first needed."""

    def __init__(self, matrices: SparseMatrices, rows: Vector, held: Vector) -> None:
        self._matrices, self._rows, self._held, self._free = matrices, rows, held, ~held
        self._normals = matrices.jacobian * rows[:, None]
        self._on_free = self._normals * self._free[None]

    def hessian_times(self, vector: Any) -> Any:
        return self._matrices.hessian_times(vector)

    def nearest(self, right: Triple) -> Triple:
        found, is_solved, _ = self._solution(right)
        return Triple(*(np.where(is_solved, part, np.nan) for part in found))  # type: ignore[arg-type]

    def exact(self, right: Triple) -> Triple:
        found, is_solved, is_met = self._solution(right)
        failed = np.nan if np.concatenate(right).any() else 0
        return Triple(*(np.where(is_solved and is_met, part, failed) for part in found))  # type: ignore[arg-type]

    def has_correct_inertia(self) -> Any:
        units = self._matrices.scales.x
        least = flattest(units)
        if not self._shifted(-least - 2 * regularization(units)).has_correct_inertia:
            return np.False_
        if not self._matrices.hessian.remainder:
            return np.True_
        force = irregular(len(units), 0, units.dtype)
        step = self.nearest(Triple(units * force, 0 * self._rows, 0 * units)).x * units
        return step @ force >= least * (step @ step)

    def is_marginal(self) -> Any:
        return np.False_

    def undetermined(self) -> tuple[Any, Any]:
        combination = self._redundancy
        return np.abs(combination) > 1e-6, self._held & (np.abs(combination @ self._normals) > 1e-6)

    @functools.cached_property
    def _system(self) -> PrimalDualSystem:
        return self._shifted(0.0)

    def _shifted(self, shift: float) -> PrimalDualSystem:
        hessian = self._matrices.hessian.scale_variables(1.0 * self._free)
        primal = np.where(self._held, 1, shift)
        return PrimalDualSystem(
            Factorizer(), hessian, self._on_free, primal, 1.0 * ~self._rows, 1.0
        )

    @functools.cached_property
    def _projection(self) -> PrimalDualSystem:
        return identity_system(self._on_free, np.where(self._rows, _DEPENDENT, 1))

    def _unreachable(self, values: Vector) -> Vector:
        """The part of `values` that no move of the free parameters can give the active rows."""
        for _ in range(3):
            values = -_DEPENDENT * self._projection.solve(0.0 * self._free, values * self._rows)[1]
        return values

    @functools.cached_property
    def _redundancy(self) -> Vector:
        """A combination of all the rows that vanishes on the free parameters."""
        return self._unreachable(np.asarray(irregular(len(self._rows), 0, np.float64)))

    def _solution(self, right: Triple) -> tuple[list[Vector], bool, bool]:
        """With whether the forces balance, and whether the constraints are met."""
        scales, free, normals = self._matrices.scales, self._free, self._normals
        force, values, step = map(np.divide, right, scales)
        values, step = np.where(self._rows, values, 0), np.where(self._held, step, 0)
        multipliers, unmet, rounding = 0 * values, values - normals @ step, epsilon(right.x)
        lost = self._unreachable(unmet) if self.undetermined()[0].any() else 0 * unmet
        change = self._times(step) if step.any() else 0 * step
        left, error = force - change, np.inf
        for _ in range(_MOST_REFINEMENTS if self._system.has_correct_inertia else 0):
            moved, pulled = self._system.solve(left * free, unmet - lost)
            if not np.isfinite(moved).all():
                break
            step, multipliers = step + moved * free, multipliers + pulled * self._rows
            change = self._times(step)
            left, unmet = force - change - multipliers @ normals, values - normals @ step
            earlier, error = error, norm(left * free)
            if error <= rounding ** (2 / 3) * (norm(force) + norm(change)) or error > 0.8 * earlier:
                break
        allowed = rounding ** (1 / 3)
        is_solved = error <= allowed * (norm(force) + norm(change) + norm(multipliers) * allowed)
        is_solved |= error <= rounding_in_forces(step, values)
        is_met = norm(unmet) <= allowed * (norm(values) + norm(step) + norm(force))
        found = step, multipliers, np.where(self._held, left, 0)
        return list(map(np.divide, found, scales)), bool(is_solved), bool(is_met)

    def _times(self, vector: Vector) -> Vector:
        matrices = self._matrices
        if matrices.is_exact:
            return matrices.hessian.times(vector)
        return np.asarray(matrices.hessian_times(vector / matrices.scales.x) / matrices.scales.x)
