"""The surrogate: the user's problem on a fixed sample and under a fixed smoothing, as an `NLP`."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.counts import Counts, Work, charge_all
from jaxpen._base.linalg import norm
from jaxpen._methods.auto.continuation.hessian_sample import (
    DiagonalSample,
    HessianSample,
    HessianSampler,
    SparseHessianSample,
)
from jaxpen._methods.auto.continuation.sample import Evaluation, Sample
from jaxpen._methods.auto.step.kkt_error import CLEAR_OF_NOISE
from jaxpen._methods.protocol import Goal
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.linearization import Noise
from jaxpen._nlp.noise import sampling_noise

_DRIFT_SHARE = 1e-4
"""The rounding error that following an affine sum may add, as a share of the tolerance."""
_SAMPLED_CURVATURE_NOISE, _JUMP_CURVATURE_NOISE = 0.01, 0.1
"""Of the Hessian's size. Weaker negative curvature may be due to the sample, or to the few draws
that lie at a jump."""

_FEWEST_DIFFERENCE_ROWS = 64

_SAMPLERS: weakref.WeakKeyDictionary[FlatProblem, HessianSampler] = weakref.WeakKeyDictionary()


def sampler_for(flat: FlatProblem, key: Array) -> HessianSampler:
    """Return the sample of `key` with its Hessians. The host keeps them as long as `flat`."""
    if not is_host():
        return HessianSampler(Sample(flat, key))
    kept = _SAMPLERS.get(flat)
    if kept is None or kept.sample.key.tobytes() != key.tobytes():
        kept = _SAMPLERS[flat] = HessianSampler(Sample(weakref.proxy(flat), key))
    return kept


class Surrogate:
    """The sample average approximation of `flat` on `size` chunks of each term.

    Attributes:
        counts: The run's, with the work that has been charged to this.
        budget: The samples that those leave.
    """

    def __init__(
        self, flat: FlatProblem, key: Array, size: Array, goal: Goal, counts: Counts
    ) -> None:
        self.flat, self.size, self._goal = flat, size, goal
        self.counts, self.budget = counts, goal.samples_left(counts)
        self.hessians = sampler_for(flat, key)
        self.sample = sample = self.hessians.sample
        self.n, self.m, self.dtype, self.box = flat.n, flat.m, flat.dtype, flat.box
        self.is_inequality, self.is_affine = flat.is_inequality, flat.is_affine
        self.is_objective_affine, self.default_tol = flat.objective.is_affine, flat.default_tol
        self.epsilon, self.data_epsilon = flat.epsilon, flat.data_epsilon
        self.is_single, self.is_soft_maximum = bool(flat.is_single), flat.is_soft_maximum
        self.is_sharp, self.is_estimate = flat.is_sharpened, flat.has_streams
        self.curvature_noise = _SAMPLED_CURVATURE_NOISE * sample.is_partial
        if flat.jumps and flat.has_streams:
            self.curvature_noise += _JUMP_CURVATURE_NOISE * flat.smooths_jumps
        # A sparse row feels little of a step, so each column may move by a unit at once.
        self.least_radius = min(max(sample.sparse_columns), flat.n) ** 0.5
        self.has_dense_hessians = self.hessians.is_dense
        self.predicts_correction = sample.is_partial and not flat.has_statistics

    def representable(self, x: Array) -> Array:
        return self.flat.representable(x)

    def empty_evaluation(self, x: Array) -> Evaluation:
        return self.sample.empty_evaluation(x)

    def has_second_derivatives(self) -> bool:
        return self.hessians.oracle.exists()

    def has_cheap_hessians(self) -> Any:
        rows = self.hessians.rows_for_differences(self.sample.rows(self.size)).max()
        is_ample = self.has_dense_hessians & (rows >= _FEWEST_DIFFERENCE_ROWS)
        return self.has_second_derivatives() or is_ample

    def evaluate(
        self,
        x: Array,
        x_scale: Array,
        latest: Evaluation,
        reuse: tuple[Array, Array],
        multipliers: Array,
    ) -> Evaluation:
        is_finite, extends = reuse
        # Multipliers carry an error in an inequality's value into the stationarity.
        most_drift = _DRIFT_SHARE * self._goal.tol.min() / (1 + norm(multipliers))
        latest = latest._replace(drift=xp.where(is_finite, latest.drift, np.inf))
        found, work = self.sample.evaluate(x, self.size, x_scale, latest, extends, most_drift)
        self.charge(work)
        return found

    def charge(self, work: list[Work]) -> None:
        self.counts = charge_all(self.counts, work)
        if self.sample.population.any():
            self.budget = self._goal.samples_left(self.counts)

    def measure_noise(self, evaluation: Evaluation, multipliers: Array) -> tuple[Noise, Array]:
        noise = sampling_noise(self.flat, evaluation.moments, multipliers, CLEAR_OF_NOISE)
        return noise, evaluation.deviations[1:] * (not self.is_estimate)

    def gradient_magnitudes(self, evaluation: Evaluation) -> Array:
        entries = evaluation.moments[0].entries
        return entries.magnitude[0, :-1] if entries else xp.zeros_like(evaluation.x)

    def predictor(self, evaluation: Evaluation) -> Callable[[Array], Array] | None:
        if not self.sample.predictor.curved:
            return None
        linearizations = [term.mean for term in evaluation.moments]
        return functools.partial(
            self.sample.predictor,
            anchor=evaluation.x,
            linearizations=linearizations,
            runs=self.sample.prediction_runs(self.size, self.budget),
        )

    def prediction_work(self, calls: Array) -> list[Work]:
        if not self.sample.predictor.curved:
            return []
        return self.sample.predictor.work(
            self.sample.prediction_runs(self.size, self.budget), calls
        )

    def dense_hessian(self, effort: Array) -> HessianSample:
        return self.hessians.for_matrix(self.size, effort, self._hessian_budget)

    def hessian_products(
        self, effort: Array
    ) -> tuple[DiagonalSample, HessianSample, HessianSample]:
        return self.hessians.for_products(self.size, effort, self._hessian_budget)

    def sparse_hessian(self, effort: Array, size: Array | None = None) -> SparseHessianSample:
        return SparseHessianSample(self.hessians, self.size if size is None else size, effort)

    @property
    def _hessian_budget(self) -> Any:
        return self.budget - self.sample.prediction_rows
