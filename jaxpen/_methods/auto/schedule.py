"""When the sample grows, when a Hessian is worth its cost, and when a point is worth a check."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import difference, sample_digits
from jaxpen._base.linalg import norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.growth import grown, shortfall, staged_growth, would_be_whole
from jaxpen._methods.auto.hessian import SampledHessian
from jaxpen._methods.auto.merit import length_scale
from jaxpen._methods.auto.reading import Reading
from jaxpen._methods.auto.sample import WHOLE, Sample
from jaxpen._methods.auto.state import AutoState, Stage

_SETTLED_NOISE = 1.0
_UNMOVED_NOISE = 3.0
_STAGE_TRIALS = 40
_SLOW_CONTRACTION = 0.4
_SURE_CONTRACTION = 0.25
_ERROR_SHARE = 0.2
"""The standard error of an expectation's last sample, as a share of the tolerance."""
_MOST_HESSIAN_EFFORT = 2**10
_AMPLE_BUDGET, _AMPLE_FOR_LEAP = 100, 4
_NEARLY_FEASIBLE = 0.05


class Schedule(NamedTuple):
    size: Array
    hessian_size: Array
    stage: Stage
    leaps: Array
    """Whether the trial step is taken on trust, and first evaluated on the larger sample."""
    ready: Array
    doubted: Array
    """Whether a bad end is put down to the sample's size, so that the run goes on."""


def samples_left(state: AutoState) -> Array:
    return difference(state.goal.max_samples, sample_digits(state.counts))


def schedule(
    sample: Sample, hessian: SampledHessian, state: AutoState, reading: Reading, verdict: Array
) -> Schedule:
    size, stage = state.plan.size, state.stage
    within = (reading.scaled <= reading.targets).all()
    # Targets tighter than the tolerance may be beyond the precision.
    found = xp.array([reading.residuals.stationarity, reading.residuals.violation])
    solved = within | ((found <= state.goal.tol).all() & state.watch.is_flagging)
    if not sample.is_partial:
        return Schedule(size, 0 * size, stage, xp.array(False), solved, xp.array(False))

    whole = (size == WHOLE).all()
    lacking = shortfall(sample, size, reading.noise, _ERROR_SHARE * reading.targets)
    large_enough, ready = whole, solved & whole
    factors = staged_growth(sample, size, reading.variances, lacking)
    if sample.flat.has_streams:
        large_enough = lacking.max() <= 1.15
        expected = xp.where(trusts_step(stage), xp.maximum(stage.contraction, 0.05), 1)
        ready = large_enough & (expected * reading.scaled <= _ERROR_SHARE * reading.targets).all()
        # The run goes on from a ready point only if the driver's check fails.
        factors = xp.where(ready, 2, factors)

    # A start that the sample cannot fault may be a warm one, which a step on few rows would spoil.
    margin = xp.where((state.x == state.origin).all(), _UNMOVED_NOISE, _SETTLED_NOISE)
    noise = margin * xp.sqrt(reading.variances.sum())
    # However noisy the gradient is, few rows may still show the way to the constraints.
    reach = margin * reading.distance_noise + _NEARLY_FEASIBLE * length_scale(state.x)
    settled = within | ((reading.error <= noise) & (reading.distance <= reach))
    settled |= (stage.trials >= _STAGE_TRIALS) | (verdict == Status.STALLED)
    is_bad = (verdict == Status.INFEASIBLE) | (verdict == Status.UNBOUNDED)
    doubted = ~large_enough & ((is_bad & (stage.doubts == 0)) | (verdict == Status.STALLED))
    factors = xp.where(is_bad, np.inf, factors)

    # Under a tight budget, rows do more good in the gradient than in the Hessian.
    is_tight = samples_left(state) < _AMPLE_BUDGET * sample.cost(size, 0 * size)
    lead = xp.where(is_tight, 0.5, 2).astype(np.float32)
    is_last = sample.flat.has_streams | would_be_whole(sample, size, factors).all()
    hessian_size = hessian.available * hessian.size(size, stage.hessian_effort, lead, is_last)
    overhead = sample.most_prediction_rows() + hessian.cost(hessian_size)
    budget = samples_left(state) - overhead
    running_out = budget < 2 * sample.cost(size, 0 * size)
    wants_more = ready | doubted | (settled & ~large_enough) | running_out
    larger = grown(sample, size, factors, budget)
    leaps = xp.array(False)
    if not sample.flat.has_streams:
        # Trying a step that is sure to settle the stage would only delay the next one.
        leaps = _is_sure_step(state) & (_SURE_CONTRACTION * reading.error <= noise)
        leaps &= ~wants_more & ~is_tight & (reading.distance <= reach)
        leaps &= _AMPLE_FOR_LEAP * sample.cost(larger, 0 * size) <= budget
    grows = state.known & (wants_more | leaps) & (larger != size).any()
    grows &= (verdict == RUNNING) | doubted

    slow = (stage.hessian_wait <= 0) & (stage.contraction > _SLOW_CONTRACTION) & ~running_out
    refreshes = (grows | slow) & state.known & ~state.watch.restoring & ~is_bad
    effort = xp.minimum((1 + (slow & ~grows)) * stage.hessian_effort, _MOST_HESSIAN_EFFORT)
    stage = stage._replace(
        trials=xp.where(grows, 0, stage.trials),
        hessian_wait=xp.where(refreshes, 2 * effort, stage.hessian_wait),
        hessian_effort=effort,
        doubts=stage.doubts + (grows & is_bad),
    )
    size = xp.where(grows, larger, size)
    return Schedule(size, refreshes * hessian_size, stage, leaps & grows, ready, doubted & grows)


def _is_sure_step(state: AutoState) -> Array:
    """Whether the trial is a full step, shorter than the last, which cut the error sharply."""
    is_full = (state.trial.fraction == 1) & ~state.watch.restoring
    is_shorter = norm(state.trial.x - state.x) <= norm(state.curvature.step)
    return is_full & is_shorter & (state.stage.contraction <= _SURE_CONTRACTION)


def trusts_step(stage: Stage) -> Array:
    """Whether steps have been good enough to return one that no evaluation has tried."""
    return stage.contraction < 0.7
