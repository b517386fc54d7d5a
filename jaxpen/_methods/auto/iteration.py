"""One iteration of `Auto`: a step on the surrogate, and then the choice of the next surrogate."""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import masked, when
from jaxpen._base.counts import charge_all
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.continuation.accuracy import Accuracy, assess_accuracy
from jaxpen._methods.auto.continuation.rounds import Refinement, refine_smoothing
from jaxpen._methods.auto.continuation.sample import WHOLE, finite_terms
from jaxpen._methods.auto.continuation.schedule import Schedule, is_large_enough, schedule_sample
from jaxpen._methods.auto.continuation.smoothing import (
    Round,
    counts_a_table,
    has_ended,
    init_widths,
)
from jaxpen._methods.auto.continuation.surrogate import Surrogate, sampler_for
from jaxpen._methods.auto.state import AutoState, count_next_samples
from jaxpen._methods.auto.step.classification import (
    Classification,
    classify_point,
    forget_progress,
    plan_evaluation,
)
from jaxpen._methods.auto.step.direction import Step
from jaxpen._methods.auto.step.iteration import Progress, take_step
from jaxpen._methods.auto.step.restoration import PATIENCE
from jaxpen._methods.auto.step.scaling import ScalingState
from jaxpen._methods.auto.step.state import EXTEND, RESCALE, RESTART, Plan, StepState
from jaxpen._methods.protocol import Goal, Info
from jaxpen._nlp.flat import FlatProblem
from jaxpen._verify.certificate import Certificate

_TRUSTED_CONTRACTION = 0.7
"""Below this, a sampled run returns a last step that no evaluation has tried."""
_LEAST_CONTRACTION = 0.05
"""An untried step is not expected to leave less of the error, however good the last was."""


def iterate(flat: FlatProblem, state: AutoState) -> tuple[AutoState, Info]:
    """Take one step, and choose the sample and the smoothing of the next."""
    state, nlp = _build_surrogate(flat, state)
    step = state.step_for(nlp)
    steps, found = take_step(step, state.steps, _goal_of_round(flat, state))
    # At a smoothed jump the Hessian is too rough for a step to go untried.
    contraction = xp.where(nlp.flat.smooths_jumps, 1, _expect_contraction(step, steps))
    accuracy = assess_accuracy(nlp, steps.evaluation, found, contraction)
    steps, point_is = classify_point(steps, found, accuracy.solved, is_large_enough(nlp, accuracy))
    due = schedule_sample(nlp, state.stage, steps, found, accuracy, point_is)
    steps = plan_evaluation(steps, found, point_is, due.change)
    next_samples = count_next_samples(nlp, steps, due.stage.size)
    state = state._replace(
        counts=nlp.counts, next_samples=next_samples, stage=due.stage, steps=steps
    )
    state, report = _report(nlp, state, found, accuracy, point_is, due, contraction < 1)
    if state.smoothing is None:
        return state, report
    return _refine(nlp, state, found, accuracy, report)


def _build_surrogate(flat: FlatProblem, state: AutoState) -> tuple[AutoState, Surrogate]:
    if state.smoothing is not None:
        sample, x = sampler_for(flat, state.key).sample, state.steps.plan.x
        state = state._replace(smoothing=init_widths(sample, state.smoothing, x, state.stage.size))
    size = state.stage.size * ~state.goal.rests
    return state, Surrogate(state.as_solved(flat), state.key, size, state.goal, state.counts)


def _goal_of_round(flat: FlatProblem, state: AutoState) -> Goal:
    goal, smoothing = state.goal, state.smoothing
    return goal._replace(tol=smoothing.limit_tolerance(flat, goal.tol)) if smoothing else goal


def _expect_contraction(step: Step, steps: StepState) -> Array:
    """Return the share of the error that the trial should leave; 1 if it cannot be trusted."""
    last = steps.monitor.contraction
    is_trusted = (last < _TRUSTED_CONTRACTION) & step.is_predictable
    return xp.where(is_trusted, xp.maximum(last, _LEAST_CONTRACTION), 1)


def _report(
    nlp: Surrogate,
    state: AutoState,
    found: Progress,
    accuracy: Accuracy,
    point_is: Classification,
    due: Schedule,
    trusts_step: Array,
) -> tuple[AutoState, Info]:
    """Return the state with the point that the run would return now, and the report on it."""
    steps, status, ready, residuals = state.steps, due.status, due.ready, found.termination.kkt[0]
    x, known, whole = steps.evaluation.x, steps.known, (nlp.size == WHOLE).all()
    returned = xp.where(has_ended(status) & ~ready, steps.monitor.best_point, x)
    accurate = accuracy.assessment.accurate & point_is.is_minimum & (returned == x).all() & known
    if (is_resolved := found.proposal.hessian.is_resolved) is not None:
        # No further step could show more in this precision.
        status = xp.where(ready & ~is_resolved, Status.STALLED, status)
        accurate &= is_resolved
    if nlp.sample.is_partial and not counts_a_table(nlp.flat):
        ends = xp.where(ready, ~whole, state.next_samples > nlp.budget)
        returned = xp.where(
            ends & trusts_step & known & (status == RUNNING), steps.trial.x, returned
        )
    # A failed step's own multipliers may be wild, so the driver is left to find the best.
    exact = (
        whole & known & (returned == x).all() & ((status == RUNNING) | found.has_best_multipliers)
    )
    return state._replace(params=nlp.flat.unflatten(returned)), Info(
        residuals.objective,
        residuals.stationarity,
        residuals.violation,
        steps.trial.merit.penalty,
        status.astype(np.int32),
        ready=ready,
        certificate=Certificate(residuals, finite_terms(steps.evaluation)),
        exact=exact,
        assessment=accuracy.assessment._replace(accurate=accurate),
        kind=found.kind,
        rows=nlp.sample.rows(nlp.size).sum(),
    )


def _refine(
    nlp: Surrogate, state: AutoState, found: Progress, accuracy: Accuracy, report: Info
) -> tuple[AutoState, Info]:
    """Refine the smoothing if its problem is solved, and begin a round with the new one."""
    steps, assessment, ready, status = state.steps, report.assessment, report.ready, report.status
    assert state.smoothing is not None and assessment is not None and ready is not None
    grows, is_lost = (
        steps.plan.updates_nlp,
        (status == Status.UNBOUNDED) | (status == Status.NONFINITE),
    )
    now = Round(
        evaluation=steps.evaluation,
        size=nlp.size,
        # A ready point's plan only provides for a check that fails.
        next_size=xp.where(ready, nlp.size, state.stage.size),
        weights=nlp.flat.weights(found.termination.kkt.unscaled.multipliers),
        status=status,
        is_settled=ready | has_ended(status) | grows,
        is_solved=ready | (grows & nlp.is_estimate),
        is_ready=ready,
        samples_left=nlp.budget,
        tols=assessment.tol,
        relative_tol=found.termination.tol,
        most_gap=accuracy.most_gap,
        sums=assessment.sums,
        best_point=nlp.flat.flatten(state.params),
        origin=steps.scaling.origin,
        sizes=assessment.sizes,
        trials=state.stage.trials,
        is_stalling=steps.monitor.idle + 1 >= PATIENCE,
        may_update=(steps.known & ~steps.plan.starts_afresh) | is_lost,
    )
    refined = refine_smoothing(nlp.sample, state.smoothing, now)
    state = state._replace(
        smoothing=refined.smoothing, counts=charge_all(state.counts, refined.work)
    )
    tol = xp.maximum(assessment.tol, refined.least_tols * state.goal.is_default)
    goes_on = refined.begins_round
    report = report._replace(
        status=xp.where(goes_on, RUNNING, status).astype(np.int32),
        ready=ready & ~goes_on,
        exact=report.exact & refined.is_as_stated & ~goes_on,
        assessment=assessment._replace(
            tol=tol, sums=refined.sums, accurate=assessment.accurate & ~goes_on
        ),
    )
    return when(goes_on, lambda state: _begin_round(nlp, state, refined, status), state), report


def _begin_round(nlp: Surrogate, state: AutoState, refined: Refinement, status: Array) -> AutoState:
    steps, is_lost = state.steps, (status == Status.UNBOUNDED) | (status == Status.NONFINITE)
    starts_afresh = refined.is_reshaped | has_ended(status) | steps.trial.merit.restoring
    kind = xp.where(is_lost | refined.restarts, RESTART, xp.where(starts_afresh, RESCALE, EXTEND))
    steps = steps._replace(
        plan=Plan(kind.astype(np.int32), refined.start),
        evaluation=steps.evaluation.shift(refined.shifts),
        scaling=masked(is_lost, ScalingState.forget, steps.scaling),
        effort=xp.int32(1),
    )
    return state._replace(
        params=nlp.flat.unflatten(steps.evaluation.x),
        next_samples=count_next_samples(nlp, steps, refined.size, rereads=True),
        stage=state.stage._replace(size=refined.size, trials=xp.int32(0)),
        steps=forget_progress(steps),
    )
