"""The schedule that says when the sample grows, and when a point is worth a check.

The sample grows once the KKT error falls to its own standard error, which is the norm test of Byrd,
Chin, Nocedal and Wu (2012).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.acceptance import StepOutcome
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.growth import grow_sample, staged_growth
from jaxpen._methods.auto.continuation.sample import WHOLE, Sample
from jaxpen._methods.auto.kkt_error import KKTError
from jaxpen._methods.auto.termination import Accuracy

_LEAST_CONTRACTION = 0.05
"""An untried step is not expected to leave less of the error, however good the last was."""
_SETTLED_DISTANCE = 0.05
"""Of the point's size. Further from the constraints, steps on few rows still help."""


class Stage(NamedTuple):
    """The progress of the steps on the present sample."""

    trials: Array
    contraction: Array
    """The factor by which the latest trial cut the error; 1 if it was rejected."""
    error: Array
    retries: Array
    """How often a bad end on a small sample was put down to its size."""

    @property
    def trusts_step(self) -> Array:
        """Whether steps have been good enough to return one that no evaluation has tried."""
        return self.contraction < CONSTANTS.trusted_contraction

    @property
    def expected_contraction(self) -> Array:
        return xp.where(self.trusts_step, xp.maximum(self.contraction, _LEAST_CONTRACTION), 1)

    def after(self, outcome: StepOutcome, error: Array, restoring: Array) -> "Stage":
        contraction = xp.where(outcome.accepted, divide(error, self.error), 1)
        return self._replace(
            trials=self.trials + (outcome.tried & ~restoring),
            contraction=xp.where(outcome.tried, contraction, self.contraction),
            error=error,
        )


class ScheduleInputs(NamedTuple):
    """The facts of an iteration that decide whether the sample grows."""

    kkt: KKTError
    accuracy: Accuracy
    verdict: Array
    is_minimum: Array
    may_grow: Array
    point_size: Array
    is_unmoved: Array
    """Whether the point is still the start."""
    is_converging: Array
    """Whether the trial is a full step, and shorter than the last."""
    budget: Array
    reserve: Array
    """The samples that the next stage will take for its Hessian."""


class SamplePlan(NamedTuple):
    """The schedule's decision: the next sample, and whether the point is ready for a check."""

    size: Array
    stage: Stage
    leaps: Array
    """Whether the trial step is taken on trust, and first evaluated on the larger sample."""
    ready: Array
    retry_on_larger_sample: Array


def is_large_enough(sample: Sample, size: Array, accuracy: Accuracy) -> Array:
    if sample.flat.has_streams:
        return accuracy.lacking.max() <= CONSTANTS.size_margin
    return (size == WHOLE).all()


def schedule(sample: Sample, size: Array, stage: Stage, now: ScheduleInputs) -> SamplePlan:
    kkt, accuracy, verdict, no = now.kkt, now.accuracy, now.verdict, xp.array(False)
    large_enough = is_large_enough(sample, size, accuracy)
    ready = accuracy.solved & now.is_minimum & large_enough
    if not sample.is_partial:
        return SamplePlan(size, stage, no, ready, no)

    factors = staged_growth(sample, size, kkt.variances, accuracy.lacking)
    # The run goes on from a ready point only if the driver's check fails.
    # If the sample shows no noise, the check has then seen an event that is far rarer.
    is_silent = sample.flat.has_streams & ~accuracy.lacking.any()
    factors = xp.where(
        ready, xp.where(is_silent, CONSTANTS.stage_growth**2, 2).astype(factors.dtype), factors
    )

    # A start that the sample cannot fault may be a warm one, which a step on few rows would spoil.
    margin = xp.where(now.is_unmoved, CONSTANTS.clear_of_noise, 1)
    noise = margin * xp.sqrt(kkt.variances.sum())
    # However noisy the gradient is, few rows may still show the way to the constraints.
    is_near = kkt.distance <= margin * kkt.distance_noise + _SETTLED_DISTANCE * now.point_size
    settled = accuracy.solved | ((kkt.error <= noise) & is_near & accuracy.may_settle)
    settled |= stage.trials >= CONSTANTS.stage_trials
    is_bad = (verdict == Status.INFEASIBLE) | (verdict == Status.UNBOUNDED)
    retries = ~large_enough & ((is_bad & (stage.retries == 0)) | (verdict == Status.STALLED))
    factors = xp.where(is_bad, np.inf, factors)

    budget = now.budget - now.reserve
    wants_more = ready | retries | (settled & ~large_enough) | (budget < 2 * sample.cost(size))
    larger, leaps = grow_sample(sample, size, factors, budget), no
    if not sample.flat.has_streams:
        # Trying a step that is sure to settle the stage would only delay the next one.
        fast = CONSTANTS.slow_contraction
        leaps = now.is_converging & (stage.contraction <= fast) & (fast * kkt.error <= noise)
        leaps &= ~wants_more & is_near & ~sample.is_tight(size, now.budget)
        leaps &= CONSTANTS.stage_evaluations * sample.cost(larger) <= budget
    grows = (wants_more | leaps) & (larger != size).any() & ((verdict == RUNNING) | retries)
    grows &= now.may_grow
    stage = stage._replace(
        trials=xp.where(grows, 0, stage.trials), retries=stage.retries + (grows & is_bad)
    )
    return SamplePlan(xp.where(grows, larger, size), stage, leaps & grows, ready, retries & grows)
