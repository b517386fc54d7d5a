"""One SQP iteration: evaluate, accept or reject, update the Hessian, and find the next step.

The method is SQP on an exact penalty function (Nocedal and Wright, 2006, chapter 18), with the
prox-linear subproblem of Cui, Shi, Wang and Xiao (2025).
"""

import functools

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import charge_all
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.status import RUNNING
from jaxpen._base.tree import all_finite
from jaxpen._linalg.metric import Dense, LimitedMemory
from jaxpen._methods.auto.acceptance import (
    StepOutcome,
    TrustRegion,
    accept_step,
    init_trust_region,
    no_outcome,
)
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.rounds import refine_smoothing
from jaxpen._methods.auto.continuation.sample import Evaluation, Sample
from jaxpen._methods.auto.continuation.smoothing import Round, has_ended, init_widths
from jaxpen._methods.auto.curvature import Curvature, reset_curvature, update_bfgs
from jaxpen._methods.auto.hessian_choice import hessians_for
from jaxpen._methods.auto.hessians import HessianContext
from jaxpen._methods.auto.kkt_error import KKTError, measure_kkt_error
from jaxpen._methods.auto.merit import Merit, row_scales
from jaxpen._methods.auto.planning import IterationSummary, plan_next
from jaxpen._methods.auto.restoration import (
    ProgressMonitor,
    Restoration,
    init_monitor,
    monitor_progress,
)
from jaxpen._methods.auto.scaling import Point, Scaling
from jaxpen._methods.auto.sqp_step import StepLimits, Trial, compute_sqp_step
from jaxpen._methods.auto.state import EXTEND, RESCALE, RESTART, TRY, AutoState, Plan
from jaxpen._methods.auto.termination import NewtonStep, TerminationScales
from jaxpen._methods.protocol import Report, StepKind
from jaxpen._nlp.flat import FlatProblem

_LEAST_MODEL_RADIUS = 0.01
"""Of the point's size. A step that a smaller radius had shaped would pass as accurate."""


def iterate(flat: FlatProblem, state: AutoState) -> tuple[AutoState, Report]:
    if state.smoothing is not None and flat.tails:
        smoothing = init_widths(Sample(flat, state.key), state.smoothing, *state.plan[1:3])
        state = state._replace(smoothing=smoothing)
    flat = state.as_solved(flat)
    sample, scaling = Sample(flat, state.key), Scaling(flat, state.scaling.x_scale)
    hessians, plan, was_restoring = hessians_for(sample), state.plan, state.trial.merit.restoring
    state, point, outcome = _evaluate_plan(sample, scaling, state)
    kkt = measure_kkt_error(scaling, point, state.evaluation, state.trial.active)
    termination = TerminationScales(
        scaling, point, state.evaluation, kkt, state.scaling, state.goal
    )

    monitor, restoration = monitor_progress(
        state.monitor, was_restoring, outcome, state.evaluation.x, kkt, termination.is_infeasible
    )
    stage = state.stage.after(outcome, kkt.error, restoration.restoring)
    state = _update_merit(
        flat, state._replace(monitor=monitor, stage=stage), point, kkt, restoration
    )
    context = HessianContext(
        scaling=scaling,
        point=point,
        kkt=kkt,
        trial=state.trial,
        radius=_model_radius(state, point),
        size=plan.size,
        budget=state.samples_left - sample.prediction_rows,
        allowed=state.known & ~restoration.restoring,
        is_fresh=restoration.resets_metric | plan.starts_afresh,
        grew=plan.adds_rows,
        moved=outcome.accepted,
        is_slow=outcome.tried & (stage.contraction > CONSTANTS.slow_contraction),
    )
    curvature = state.curvature._replace(wait=state.curvature.wait - outcome.tried)
    curvature, metric, has_new_hessian, work = hessians.refresh(curvature, context)
    state = state._replace(curvature=curvature, counts=charge_all(state.counts, work))
    state = _propose_step(sample, scaling, state, point, kkt, metric)

    is_stuck = (state.trial.x == state.evaluation.x).all() | (
        restoration.resets_metric & ~was_restoring
    )
    idle = _count_idle_steps(monitor, restoration, outcome, termination, is_stuck)
    accuracy = termination.accuracy(
        _newton_step(state, metric, idle),
        curvature.hessian_summary.diagonal,
        state.scaling.first_variation,
        sample.rows(plan.size),
        idle,
    )
    found = IterationSummary(
        hessians, termination, accuracy, restoration, was_restoring, has_new_hessian
    )
    state, report = plan_next(state, found)
    kind = _classify_step(plan.kind, outcome, was_restoring)
    report = report._replace(kind=kind, rows=sample.rows(plan.size).sum())
    if state.smoothing is None:
        return state, report
    return advance_continuation(sample, found, plan, state, report)


def _classify_step(planned: Array, outcome: StepOutcome, was_restoring: Array) -> Array:
    taken = xp.where(was_restoring, StepKind.RESTORATION, StepKind.SQP)
    kind = xp.where(outcome.accepted, taken, StepKind.REJECTED)
    kind = xp.where(outcome.tried, kind, StepKind.SAMPLE)
    kind = xp.where(planned == RESCALE, StepKind.RESCALING, kind)
    return xp.where(planned == RESTART, StepKind.START, kind).astype(np.int32)


def _evaluate_plan(
    sample: Sample, scaling: Scaling, state: AutoState
) -> tuple[AutoState, Point, StepOutcome]:
    """Carry out the plan, and move if the point is better."""
    plan, trial, latest = state.plan, state.trial, state.evaluation
    tries, extends = plan.kind == TRY, plan.kind == EXTEND
    # Multipliers carry an error in an inequality's value into the stationarity.
    most_drift = CONSTANTS.drift_share * state.goal.tol.min() / (1 + norm(trial.multipliers))
    followed = latest._replace(drift=xp.where(state.known, latest.drift, np.inf))
    found, work = sample.evaluate(plan.x, plan.size, scaling.x_scale, followed, extends, most_drift)
    start, end = scaling.point(latest.x, latest.at), scaling.point(found.x, found.at)
    may_correct = not sample.is_partial or sample.flat.has_statistics
    outcome, trust_region = when(
        tries,
        lambda _: accept_step(scaling, start, trial, end, state.trust_region, may_correct),
        (no_outcome(end), init_trust_region(end)._replace(radius=state.trust_region.radius)),
    )

    finite = all_finite(end.at)
    moves = xp.where(tries, outcome.accepted, finite)
    keeps, known = moves | extends | ~state.known, finite | (state.known & ~plan.adds_rows)
    # A step that is tried again with a correction keeps its metric.
    curvature = when(
        tries & finite & ~trust_region.correction.any(),
        lambda curvature: update_bfgs(curvature, outcome.step, outcome.change, moves),
        state.curvature,
    )
    origin = xp.where(finite & ~state.known, plan.x, state.scaling.origin)
    state = state._replace(
        counts=charge_all(state.counts, work),
        evaluation=select(keeps, found, latest),
        known=known,
        scaling=state.scaling._replace(origin=origin),
        trust_region=trust_region,
        curvature=curvature,
    )
    point = select(keeps, end, start)
    return (
        state,
        select(known, point, point._replace(at=jax.tree.map(xp.zeros_like, end.at))),
        outcome,
    )


def _update_merit(
    flat: FlatProblem, state: AutoState, point: Point, kkt: KKTError, restoration: Restoration
) -> AutoState:
    """The merit for the next step. To start afresh, a new metric, radius and ρ too."""
    restoring, merit, restarts = restoration.restoring, state.trial.merit, state.monitor.restarts

    def reset(_: object) -> tuple[Curvature, TrustRegion, Trial]:
        gradient_scale = xp.where(restoring, 1, norm(point.at.gradient))
        # Each restart after a failed restoration takes more care than the last.
        exponent = xp.where(state.plan.kind == RESTART, restarts, 0).astype(gradient_scale.dtype)
        damping, trust_region = CONSTANTS.restart_damping**exponent, init_trust_region(point)
        if columns := max(t.source.sparse_columns if t.source else 0 for t in flat.terms):
            # A sparse row feels little of a step, so each column may move by a unit at once.
            trust_region = trust_region._replace(
                radius=xp.maximum(trust_region.radius, min(columns, flat.n) ** 0.5)
            )
        # The last restoration minimises the violation that the user is shown.
        scales = row_scales(point, uniform=restoring & (restarts >= CONSTANTS.most_restarts))
        merit = Merit((damping - 1) * gradient_scale, scales, restoring)
        return (
            reset_curvature(state.curvature, gradient_scale / point.size),
            trust_region._replace(radius=trust_region.radius / damping),
            state.trial._replace(merit=merit, fraction=xp.ones_like(gradient_scale)),
        )

    merit = Merit(merit.penalty, xp.where(restoring, merit.scales, kkt.scales), restoring)
    kept = state.curvature, state.trust_region, state.trial._replace(merit=merit)
    curvature, trust_region, trial = when(
        restoration.resets_metric | state.plan.starts_afresh, reset, kept
    )
    return state._replace(curvature=curvature, trust_region=trust_region, trial=trial)


def _model_radius(state: AutoState, point: Point) -> Array:
    """Return the trust radius, as far as it may shape the step's model."""
    return xp.maximum(state.trust_region.radius, _LEAST_MODEL_RADIUS * point.size)


def _propose_step(
    sample: Sample,
    scaling: Scaling,
    state: AutoState,
    point: Point,
    kkt: KKTError,
    metric: Dense | LimitedMemory,
) -> AutoState:
    predict, evaluation, radius = None, state.evaluation, state.trust_region.radius
    runs = sample.prediction_runs(state.plan.size, state.samples_left)
    if sample.predictor.curved:
        linearizations = [term.mean for term in evaluation.moments]
        predict = functools.partial(
            sample.predictor, anchor=evaluation.x, linearizations=linearizations, runs=runs
        )
    # Cutting a step also cuts its good directions, so the flat ones are held back beforehand.
    was_cut = (
        (state.trial.fraction < CONSTANTS.cut_short) & ~state.trial.merit.restoring & state.known
    )
    damping = CONSTANTS.floor_share * divide(kkt.scaled.stationarity, _model_radius(state, point))
    metric = when(was_cut, lambda metric: metric.shift(damping), metric)
    noise = xp.maximum(kkt.distance_noise, 4 * scaling.data_epsilon * norm(point.x))
    limits = StepLimits(radius, state.trust_region.correction, noise)
    trial, predictions = compute_sqp_step(scaling, point, metric, state.trial, limits, predict)
    return state._replace(
        trial=trial, counts=charge_all(state.counts, sample.predictor.work(runs, predictions))
    )


def _count_idle_steps(
    monitor: ProgressMonitor,
    restoration: Restoration,
    outcome: StepOutcome,
    termination: TerminationScales,
    is_stuck: Array,
) -> Array:
    """The steps without progress; at most one, unless rounding may be what stopped them.

    It is not after a long step. Where the run has done far better, a fresh start comes first.
    """
    allowance, idle = CONSTANTS.noise_allowance, xp.where(is_stuck, np.inf, monitor.idle)
    is_still = is_stuck | (norm(outcome.step) <= allowance * termination.longest_step)
    is_near_best = termination.kkt.error <= allowance * monitor.least_error
    return xp.where(is_still & (is_near_best | restoration.is_exhausted), idle, xp.minimum(idle, 1))


def _newton_step(
    state: AutoState,
    metric: Dense | LimitedMemory,
    idle: Array,
) -> NewtonStep:
    # A step towards feasibility alone says nothing of the distance to a solution.
    direction = xp.where(state.trial.merit.restoring, np.nan, state.trial.direction)
    last = norm(state.curvature.step)
    is_shrinking = (last == 0) | (norm(direction) < CONSTANTS.slow_contraction * last)
    return NewtonStep(
        direction,
        dot(direction, metric.times(direction)),
        state.stage.expected_contraction,
        is_shrinking & (idle == 0),
    )


def advance_continuation(
    sample: Sample, found: IterationSummary, last: Plan, state: AutoState, report: Report
) -> tuple[AutoState, Report]:
    """`last` is the plan that was just carried out."""
    flat, old, plan, assessment = sample.flat, state.smoothing, state.plan, report.assessment
    assert old is not None and assessment is not None
    assert report.ready is not None and report.exact is not None
    has_failed = has_ended(report.status)
    now = Round(
        evaluation=state.evaluation,
        size=last.size,
        # A ready point's plan only provides for a check that fails.
        next_size=xp.where(report.ready, last.size, plan.size),
        weights=flat.weights(found.termination.kkt.unscaled.multipliers),
        status=report.status,
        is_settled=report.ready | has_failed | plan.adds_rows,
        is_solved=report.ready | (plan.adds_rows & flat.has_streams),
        is_ready=report.ready,
        samples_left=state.samples_left,
        tols=assessment.tol,
        relative_tol=found.termination.tol,
        most_gap=found.accuracy.most_gap,
        best_point=flat.flatten(state.params),
        origin=state.scaling.origin,
        trials=state.stage.trials,
        is_stalling=state.monitor.idle + 1 >= CONSTANTS.patience,
        may_update=state.known & (plan.kind < RESTART),
    )
    refined = refine_smoothing(sample, old, now)
    state = state._replace(
        smoothing=refined.smoothing, counts=charge_all(state.counts, refined.work)
    )
    tol = xp.maximum(assessment.tol, refined.least_tols * state.goal.is_default)
    exact = report.exact & refined.is_as_stated
    report = report._replace(exact=exact, assessment=assessment._replace(tol=tol))
    kind = xp.where(refined.is_reshaped | has_failed | state.trial.merit.restoring, RESCALE, EXTEND)
    samples = sample.cost(refined.size) * (1 + 1e-6) + sample.prediction_rows
    plan = Plan(kind.astype(np.int32), refined.start, refined.size, samples)
    shifted = state._replace(evaluation=_shift_values(state.evaluation, refined.shifts))
    return select(
        refined.begins_round, _start_round(sample, shifted, report, plan), (state, report)
    )


def _shift_values(evaluation: Evaluation, changes: Array) -> Evaluation:
    moments = (
        term._replace(mean=term.mean._replace(value=term.mean.value + changes[index]))
        for index, term in enumerate(evaluation.moments)
    )
    return evaluation._replace(moments=tuple(moments))


def _start_round(
    sample: Sample, state: AutoState, report: Report, plan: Plan
) -> tuple[AutoState, Report]:
    """The start of a round. The problem has changed."""
    assert report.assessment is not None
    no = xp.array(False)
    return state._replace(
        params=sample.flat.unflatten(state.evaluation.x),
        plan=plan,
        stage=state.stage._replace(trials=xp.int32(0)),
        trial=state.trial._replace(merit=state.trial.merit._replace(restoring=no)),
        curvature=state.curvature._replace(effort=xp.int32(1)),
        monitor=init_monitor(plan.x),
    ), report._replace(
        status=xp.int32(RUNNING),
        ready=no,
        exact=no,
        assessment=report.assessment._replace(accurate=no),
    )
