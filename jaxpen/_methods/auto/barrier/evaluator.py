"""The evaluation of terms and Hessians for an interior-point iteration, within the budget."""

from typing import Any

import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Counts, Work, charge_all, difference, sample_digits
from jaxpen._base.sparse_rows import Vector
from jaxpen._base.tree import all_finite
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.model import Bounds
from jaxpen._methods.auto.barrier.state import BarrierState
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Evaluation, Sample
from jaxpen._methods.auto.scaling import Point, Scaling
from jaxpen._nlp.sparse.problem import SparseProblem


class Evaluator:
    """The evaluator of the scaled problem on the planned sample, which counts its own work."""

    def __init__(self, flat: SparseProblem, state: BarrierState) -> None:
        self.flat, self.sample, self.size = flat, Sample(flat, state.key), state.plan.size
        self.goal, self._counts, self._work = state.goal, state.counts, list[Work]()
        self._hessians = flat.hessians(state.key)
        self._runs = self._hessian_runs(self.size, state.safeguards.effort)
        self._effort = state.safeguards.effort
        self.set_x_scale(state.scaling.x_scale)

    def set_x_scale(self, x_scale: Any) -> None:
        self.scaling = Scaling(self.flat, x_scale)
        self.bounds = Bounds(self.scaling)

    def evaluate(self, x: Vector, latest: Evaluation, *, extends: bool = False) -> Evaluation:
        x, x_scale, no_drift = (
            self.scaling.take_step(x, 0 * x),
            self.scaling.x_scale,
            xp.float64(-1),
        )
        found, work = self.sample.evaluate(
            x, self.size, x_scale, latest, xp.array(extends), no_drift
        )
        self._work += work
        return found

    def point(self, evaluation: Evaluation) -> Point | None:
        """None where a term or a derivative is not finite."""
        at = evaluation.at
        return self.scaling.point(evaluation.x, at) if all_finite(at) else None

    def hessian(self, evaluation: Evaluation, multipliers: Vector) -> Hessian:
        return self._hessians.at(evaluation.x, multipliers, self._runs, self.scaling.x_scale)

    @property
    def counts(self) -> Counts:
        self._counts = charge_all(self._counts, self._work + self._hessians.work(self._runs))
        self._work = []
        return self._counts

    @property
    def samples_left(self) -> Any:
        return difference(self.goal.max_samples, sample_digits(self.counts))

    def cost(self, size: Any) -> Any:
        """The samples of an evaluation and a Hessian on a sample of `size`."""
        rows = self._hessian_runs(size, self._effort) @ self._hessians.oracle.run_rows
        return self.sample.cost(size) + np.float32(self._hessians.passes * rows)

    @property
    def may_go_on(self) -> bool:
        """Whether the budget allows another evaluation and Hessian."""
        is_free = not self.sample.population.any()
        return is_free or self.samples_left >= self.cost(self.size)

    def _hessian_runs(self, size: Any, effort: Any) -> Vector:
        """Rows that cost about one pass in all, and more once the steps have been poor."""
        rows, hessians = self.sample.rows(size), self._hessians
        least = max(
            BARRIER.least_hessian_rows, CONSTANTS.rank_rows * self.flat.n * hessians.has_dense
        )
        wanted = np.minimum(effort * np.maximum(rows / (4 * hessians.passes), least), rows)
        runs = np.ceil(wanted / np.maximum(hessians.oracle.run_rows, 1))
        return np.where(self.sample.can_grow, np.maximum(runs, 1), 1).astype(np.int32)
