"""The schedule that says when the sample grows, and when a point is worth a check.

The sample grows once the KKT error falls to its own standard error, which is the norm test of Byrd,
Chin, Nocedal and Wu (2012).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.continuation.accuracy import Accuracy
from jaxpen._methods.auto.continuation.growth import (
    SIZE_MARGIN,
    STAGE_EVALUATIONS,
    STAGE_GROWTH,
    grow_sample,
    staged_growth,
)
from jaxpen._methods.auto.continuation.sample import WHOLE, finite_terms
from jaxpen._methods.auto.continuation.smoothing import STAGE_TRIALS, WIDTH_PERIOD
from jaxpen._methods.auto.continuation.surrogate import Surrogate
from jaxpen._methods.auto.step.classification import Classification, NLPChange
from jaxpen._methods.auto.step.iteration import Progress
from jaxpen._methods.auto.step.kkt_error import CLEAR_OF_NOISE
from jaxpen._methods.auto.step.state import StepState
from jaxpen._methods.auto.step.termination import SLOW_CONTRACTION

_SETTLED_DISTANCE = 0.05
"""Of the point's size. Further from the constraints, steps on few rows still help."""
_SETTLED_STEP = 0.05
"""Of the point's size. A `Chance`'s sample grows only once steps are shorter."""
_DISTANT = 5.0
"""In standard errors: a KKT error that more rows would not change."""
_MOST_SEARCH_ROWS = 2**20
"""A function of means that is undefined on so many draws is taken to be undefined."""


class Stage(NamedTuple):
    """The sample, and the steps that have been tried on it."""

    size: Array
    trials: Array
    retries: Array
    """How often a bad end on a small sample was put down to its size."""


class Schedule(NamedTuple):
    """The schedule's decision."""

    stage: Stage
    change: NLPChange
    status: Array
    """`RUNNING`, unless a failure stands."""
    ready: Array
    """Whether the point is worth a check."""


def is_large_enough(nlp: Surrogate, accuracy: Accuracy) -> Array:
    return accuracy.lacking.max() <= SIZE_MARGIN if nlp.is_estimate else (nlp.size == WHOLE).all()


def schedule_sample(
    nlp: Surrogate,
    stage: Stage,
    steps: StepState,
    found: Progress,
    accuracy: Accuracy,
    point_is: Classification,
) -> Schedule:
    """Return the next sample: a larger one once steps on this one can tell no more."""
    sample, size, status, no = nlp.sample, nlp.size, point_is.status, xp.array(False)
    stage = stage._replace(
        trials=stage.trials + (found.outcome.tried & ~found.restoration.restoring)
    )
    large_enough = is_large_enough(nlp, accuracy)
    ready = accuracy.solved & point_is.is_minimum & large_enough & steps.known
    if not sample.is_partial:
        return Schedule(stage, NLPChange(no, no, no), status, ready)

    kkt, point_size = found.termination.kkt, found.termination.point.size
    spreads = kkt.scales**2 * kkt.noise.values
    by_term = xp.array([0 * kkt.error, *(spreads[rows].sum() for rows in nlp.flat.slices)])
    variances = kkt.noise.stationarity + kkt.stiffness**2 * by_term
    # A start that the sample cannot fault may be a warm one, which a step on few rows would spoil.
    margin = xp.where((steps.evaluation.x == steps.scaling.origin).all(), CLEAR_OF_NOISE, 1)
    noise = margin * xp.sqrt(variances.sum())
    # However noisy the gradient is, few rows may still show the way to the constraints.
    is_near = kkt.distance <= margin * kkt.distance_noise + _SETTLED_DISTANCE * point_size
    settled = accuracy.solved | ((kkt.error <= noise) & is_near & accuracy.may_settle)
    settled |= stage.trials >= STAGE_TRIALS
    is_bad = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    retries = ~large_enough & ((is_bad & (stage.retries == 0)) | (status == Status.STALLED))

    # The run goes on from a ready point only if the driver's check fails.
    # If the sample shows no noise, the check has then seen an event that is far rarer.
    after_check = xp.where(nlp.is_estimate & ~accuracy.lacking.any(), STAGE_GROWTH**2, 2)
    factors = staged_growth(sample, size, variances, accuracy.lacking)
    factors = xp.where(is_bad, np.inf, xp.where(ready, after_check.astype(factors.dtype), factors))
    left = nlp.budget - sample.prediction_rows
    budget = left - nlp.hessians.reserve(size, steps.effort, left)
    # The last rows go to the sample, unless its noise is so small that a step gains more.
    is_last = (budget < 2 * sample.cost(size)) & (
        (kkt.error <= _DISTANT * noise) | (left < sample.cost(size))
    )
    wants_more = ready | retries | (settled & ~large_enough) | is_last
    larger, leaps = grow_sample(sample, size, factors, budget), no
    if not nlp.is_estimate:
        leaps = _is_sure_step(steps, found, noise) & ~wants_more & is_near
        leaps &= ~sample.is_tight(size, left) & (STAGE_EVALUATIONS * sample.cost(larger) <= budget)
    grows = (wants_more | leaps) & (larger != size).any() & ((status == RUNNING) | retries)
    grows &= steps.known & ~point_is.escapes & ~point_is.rescales
    if nlp.flat.drawn_chances.any():
        # A quantile's gradient is so noisy that almost any point would pass as settled.
        is_short = norm(steps.trial.direction) <= _SETTLED_STEP * point_size
        grows &= is_short | accuracy.solved | (status != RUNNING) | (stage.trials >= WIDTH_PERIOD)

    stage = Stage(
        xp.where(grows, larger, size),
        xp.where(grows, 0, stage.trials),
        stage.retries + (grows & is_bad),
    )
    change = NLPChange(grows, leaps & grows, retries & grows)
    due = Schedule(stage, change, xp.where(change.retries, RUNNING, status), ready)
    return _grow_if_undefined(nlp, steps, due) if nlp.flat.has_statistics else due


def _is_sure_step(steps: StepState, found: Progress, noise: Array) -> Array:
    """Return whether the trial is sure to settle the stage, so that trying it only delays."""
    trial, error = steps.trial, found.termination.kkt.error
    is_full = (trial.fraction == 1) & ~trial.merit.restoring
    is_shorter = norm(trial.direction) <= norm(found.proposal.last_step)
    is_fast = steps.monitor.contraction <= SLOW_CONTRACTION
    return is_full & is_shorter & is_fast & (SLOW_CONTRACTION * error <= noise)


def _grow_if_undefined(nlp: Surrogate, steps: StepState, due: Schedule) -> Schedule:
    """A ratio is undefined on a sample that misses a rare group, so more rows are tried first."""
    sample, size = nlp.sample, nlp.size
    has_more = xp.isfinite(sample.population) | (sample.rows(size) < _MOST_SEARCH_ROWS)
    lacks = ~finite_terms(steps.evaluation) & sample.rereads & has_more & (size != WHOLE)
    lacks &= ~steps.known
    factors = xp.where(lacks, STAGE_GROWTH**2, 1).astype(np.float32)
    larger = xp.where(lacks, grow_sample(sample, size, factors, nlp.budget), size)
    grows = (larger != size).any()
    return due._replace(
        stage=due.stage._replace(size=xp.where(grows, larger, due.stage.size)),
        change=due.change._replace(is_refined=due.change.is_refined | grows),
        status=xp.where(grows, RUNNING, due.status),
    )
