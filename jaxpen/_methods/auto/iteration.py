"""One iteration of `Auto`: an evaluation, what it teaches, and the next step."""

import functools

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import charge_all
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.acceptance import Outcome, Region, assess, fresh_region, untried
from jaxpen._methods.auto.accuracy import NewtonStep, Yardsticks
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.curvature import Curvature, after_secant, forgotten
from jaxpen._methods.auto.frame import Frame, Point
from jaxpen._methods.auto.hessian_choice import hessians_for
from jaxpen._methods.auto.hessians import Occasion
from jaxpen._methods.auto.measures import Measures, measure
from jaxpen._methods.auto.merit import Merit, row_scales
from jaxpen._methods.auto.planning import Findings, plan_next
from jaxpen._methods.auto.recovery import Remedy, Watch, observe
from jaxpen._methods.auto.rounds import with_next_round
from jaxpen._methods.auto.sample import Sample
from jaxpen._methods.auto.smoothing import measured
from jaxpen._methods.auto.state import EXTEND, RESCALE, RESTART, TRY, AutoState
from jaxpen._methods.auto.trial import Limit, Trial, propose
from jaxpen._methods.protocol import Report, StepKind
from jaxpen._oracles.flat import FlatProblem
from jaxpen._step.metric import Dense, LimitedMemory

_LEAST_MODEL_RADIUS = 0.01
"""Of the point's size. A step that a smaller radius had shaped would pass as accurate."""


def iterate(flat: FlatProblem, state: AutoState) -> tuple[AutoState, Report]:
    if state.smoothing is not None and flat.tails:
        smoothing = measured(Sample(flat, state.key), state.smoothing, *state.plan[1:3])
        state = state._replace(smoothing=smoothing)
    flat = state.as_solved(flat)
    sample, frame = Sample(flat, state.key), Frame(flat, state.scaling.units)
    hessians, plan, was_restoring = hessians_for(sample), state.plan, state.trial.merit.restoring
    state, point, outcome = _evaluated(sample, frame, state)
    measures = measure(frame, point, state.evaluation, state.trial.active)
    sticks = Yardsticks(frame, point, state.evaluation, measures, state.scaling, state.goal)

    watch, remedy = observe(
        state.watch, was_restoring, outcome, state.evaluation.x, measures, sticks.is_infeasible
    )
    stage = state.stage.after(outcome, measures.error, remedy.restoring)
    state = _with_merit(flat, state._replace(watch=watch, stage=stage), point, measures, remedy)
    occasion = Occasion(
        frame=frame,
        point=point,
        measures=measures,
        trial=state.trial,
        reach=_reach(state, point),
        size=plan.size,
        budget=state.samples_left - sample.prediction_rows,
        allowed=state.known & ~remedy.restoring,
        is_fresh=remedy.forgets | plan.starts_afresh,
        grew=plan.adds_rows,
        moved=outcome.accepted,
        is_slow=outcome.tried & (stage.contraction > CONSTANTS.slow_contraction),
    )
    curvature = state.curvature._replace(wait=state.curvature.wait - outcome.tried)
    curvature, metric, is_examined, work = hessians.refreshed(curvature, occasion)
    state = state._replace(curvature=curvature, counts=charge_all(state.counts, work))
    state = _with_trial(sample, frame, state, point, measures, metric)

    is_stuck = (state.trial.x == state.evaluation.x).all() | (remedy.forgets & ~was_restoring)
    idle = _idleness(watch, remedy, outcome, sticks, is_stuck)
    accuracy = sticks.accuracy(
        _newton_step(state, metric, idle),
        curvature.examination.diagonal,
        state.scaling.first_variation,
        sample.rows(plan.size),
        idle,
    )
    found = Findings(hessians, sticks, accuracy, remedy, was_restoring, is_examined)
    state, report = plan_next(state, found)
    kind = _classify_step(plan.kind, outcome, was_restoring)
    report = report._replace(kind=kind, rows=sample.rows(plan.size).sum())
    if state.smoothing is None:
        return state, report
    return with_next_round(sample, found, plan, state, report)


def _classify_step(planned: Array, outcome: Outcome, was_restoring: Array) -> Array:
    taken = xp.where(was_restoring, StepKind.RESTORATION, StepKind.SQP)
    kind = xp.where(outcome.accepted, taken, StepKind.REJECTED)
    kind = xp.where(outcome.tried, kind, StepKind.SAMPLE)
    kind = xp.where(planned == RESCALE, StepKind.RESCALING, kind)
    return xp.where(planned == RESTART, StepKind.START, kind).astype(np.int32)


def _evaluated(sample: Sample, frame: Frame, state: AutoState) -> tuple[AutoState, Point, Outcome]:
    """Carry out the plan, and move if the point is better."""
    plan, trial, latest = state.plan, state.trial, state.evaluation
    tries, extends = plan.kind == TRY, plan.kind == EXTEND
    # Multipliers carry an error in an inequality's value into the stationarity.
    most_drift = CONSTANTS.drift_share * state.goal.tol.min() / (1 + norm(trial.multipliers))
    followed = latest._replace(drift=xp.where(state.known, latest.drift, np.inf))
    found, work = sample.evaluate(plan.x, plan.size, frame.units, followed, extends, most_drift)
    start, end = frame.point(latest.x, latest.at), frame.point(found.x, found.at)
    may_correct = not sample.is_partial or sample.flat.has_statistics
    outcome, region = when(
        tries,
        lambda _: assess(frame, start, trial, end, state.region, may_correct),
        (untried(end), fresh_region(end)._replace(radius=state.region.radius)),
    )

    finite = all_finite(end.at)
    moves = xp.where(tries, outcome.accepted, finite)
    keeps, known = moves | extends | ~state.known, finite | (state.known & ~plan.adds_rows)
    # A step that is tried again with a correction keeps its metric.
    curvature = when(
        tries & finite & ~region.correction.any(),
        lambda curvature: after_secant(curvature, outcome.step, outcome.change, moves),
        state.curvature,
    )
    origin = xp.where(finite & ~state.known, plan.x, state.scaling.origin)
    state = state._replace(
        counts=charge_all(state.counts, work),
        evaluation=select(keeps, found, latest),
        known=known,
        scaling=state.scaling._replace(origin=origin),
        region=region,
        curvature=curvature,
    )
    point = select(keeps, end, start)
    return (
        state,
        select(known, point, point._replace(at=jax.tree.map(xp.zeros_like, end.at))),
        outcome,
    )


def _with_merit(
    flat: FlatProblem, state: AutoState, point: Point, measures: Measures, remedy: Remedy
) -> AutoState:
    """The merit for the next step. To start afresh, a new metric, radius and ρ too."""
    restoring, merit, restarts = remedy.restoring, state.trial.merit, state.watch.restarts

    def afresh(_: object) -> tuple[Curvature, Region, Trial]:
        force = xp.where(restoring, 1, norm(point.at.gradient))
        # Each restart after a failed restoration takes more care than the last.
        exponent = xp.where(state.plan.kind == RESTART, restarts, 0).astype(force.dtype)
        damping, region = CONSTANTS.restart_damping**exponent, fresh_region(point)
        if columns := max(t.source.sparse_columns if t.source else 0 for t in flat.terms):
            # A sparse row feels little of a step, so each column may move by a unit at once.
            region = region._replace(radius=xp.maximum(region.radius, min(columns, flat.n) ** 0.5))
        # The last restoration minimises the violation that the user is shown.
        scales = row_scales(point, uniform=restoring & (restarts >= CONSTANTS.most_restarts))
        merit = Merit((damping - 1) * force, scales, restoring)
        return (
            forgotten(state.curvature, force / point.size),
            region._replace(radius=region.radius / damping),
            state.trial._replace(merit=merit, fraction=xp.ones_like(force)),
        )

    merit = Merit(merit.penalty, xp.where(restoring, merit.scales, measures.scales), restoring)
    kept = state.curvature, state.region, state.trial._replace(merit=merit)
    curvature, region, trial = when(remedy.forgets | state.plan.starts_afresh, afresh, kept)
    return state._replace(curvature=curvature, region=region, trial=trial)


def _reach(state: AutoState, point: Point) -> Array:
    """The radius, as far as it may shape the step. A step that it shrank would pass as accurate."""
    return xp.maximum(state.region.radius, _LEAST_MODEL_RADIUS * point.size)


def _with_trial(
    sample: Sample,
    frame: Frame,
    state: AutoState,
    point: Point,
    measures: Measures,
    metric: Dense | LimitedMemory,
) -> AutoState:
    predict, evaluation, radius = None, state.evaluation, state.region.radius
    runs = sample.prediction_runs(state.plan.size, state.samples_left)
    if sample.predictor.curved:
        tangents = [term.mean for term in evaluation.moments]
        predict = functools.partial(
            sample.predictor, anchor=evaluation.x, tangents=tangents, runs=runs
        )
    # Cutting a step also cuts its good directions, so the flat ones are held back beforehand.
    was_cut = (
        (state.trial.fraction < CONSTANTS.cut_short) & ~state.trial.merit.restoring & state.known
    )
    damping = CONSTANTS.floor_share * divide(measures.own.stationarity, _reach(state, point))
    metric = when(was_cut, lambda metric: metric.shifted(damping), metric)
    noise = xp.maximum(measures.distance_noise, 4 * frame.data_epsilon * norm(point.x))
    limit = Limit(radius, state.region.correction, noise)
    trial, predictions = propose(frame, point, metric, state.trial, limit, predict)
    return state._replace(
        trial=trial, counts=charge_all(state.counts, sample.predictor.work(runs, predictions))
    )


def _idleness(
    watch: Watch, remedy: Remedy, outcome: Outcome, sticks: Yardsticks, is_stuck: Array
) -> Array:
    """The steps without progress; at most one, unless rounding may be what stopped them.

    It is not after a long step. Where the run has done far better, a fresh start comes first.
    """
    allowance, idle = CONSTANTS.noise_allowance, xp.where(is_stuck, np.inf, watch.idle)
    is_still = is_stuck | (norm(outcome.step) <= allowance * sticks.longest_step)
    is_near_best = sticks.measures.error <= allowance * watch.least_error
    return xp.where(is_still & (is_near_best | remedy.is_spent), idle, xp.minimum(idle, 1))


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
