"""The end of an SQP iteration, which chooses the next evaluation and the point to report."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.linalg import norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.growth import grow_sample
from jaxpen._methods.auto.continuation.sample import WHOLE
from jaxpen._methods.auto.continuation.schedule import (
    SamplePlan,
    ScheduleInputs,
    is_large_enough,
    schedule,
)
from jaxpen._methods.auto.continuation.smoothing import counts_a_table
from jaxpen._methods.auto.hessians import Hessians
from jaxpen._methods.auto.restarts import perturb, retreat
from jaxpen._methods.auto.restoration import Restoration, diverges, failure_status, init_monitor
from jaxpen._methods.auto.saddles import check_second_order, escape_saddle
from jaxpen._methods.auto.scaling import ScalingState, estimate_x_scale
from jaxpen._methods.auto.state import EXTEND, LEAP, RESCALE, RESTART, TRY, AutoState, Plan
from jaxpen._methods.auto.termination import Accuracy, TerminationScales
from jaxpen._methods.protocol import Report
from jaxpen._verify.certificate import Certificate

_LEAST_SIZE = 1e-3
"""Of a parameter's start. Its scale does not follow it further towards zero."""
_SETTLED_STEP = 0.05
"""Of the point's size. A `Chance`'s sample grows only once steps are shorter."""


class IterationSummary(NamedTuple):
    """The results of an iteration from which the next is planned."""

    hessians: Hessians
    termination: TerminationScales
    accuracy: Accuracy
    restoration: Restoration
    was_restoring: Array
    has_new_hessian: Array
    """Whether a Hessian was taken at this very point."""


class _Decision(NamedTuple):
    """The run's status, and whether the point is a minimum, is badly scaled or is a saddle."""

    status: Array
    is_minimum: Array
    rescales: Array
    escapes: Array


def plan_next(state: AutoState, found: IterationSummary) -> tuple[AutoState, Report]:
    state, decision = _classify_point(state, found)
    due = _schedule_sample(state, found, decision)
    if found.hessians.flat.has_statistics:
        decision, due = _grow_if_undefined(state, found, decision, due)
    plan = _plan(state, found, decision, due)
    returned, report = _build_report(state, found, decision, due, plan)

    starts_over = due.retry_on_larger_sample | decision.escapes
    grows, merit = (plan.size != state.plan.size).any(), state.trial.merit
    monitor = state.monitor._replace(
        best_violation=xp.where(grows, np.inf, state.monitor.best_violation)
    )
    scaling_state, ones = state.scaling, xp.ones_like(returned)
    returns_to_start = due.retry_on_larger_sample & (decision.status == Status.UNBOUNDED)
    return state._replace(
        params=found.hessians.flat.unflatten(returned),
        plan=plan,
        scaling=select(
            returns_to_start,
            scaling_state._replace(x_scale=ones, first_sizes=0 * ones),
            scaling_state,
        ),
        stage=due.stage,
        trial=state.trial._replace(merit=merit._replace(restoring=merit.restoring & ~starts_over)),
        monitor=select(starts_over, init_monitor(returned), monitor),
    ), report


def _classify_point(state: AutoState, found: IterationSummary) -> tuple[AutoState, _Decision]:
    """What kind of point this is, in units that suit it, and whether the run can go on."""
    termination, sample, curvature = found.termination, found.hessians.sample, state.curvature
    scaling_state, solved = _update_scaling(state, found), found.accuracy.solved & state.known
    rescales = (scaling_state.x_scale != state.scaling.x_scale).any()
    is_known, escapes, saddle = check_second_order(
        found.hessians,
        curvature,
        termination,
        state.trial.direction,
        state.saddle,
        solved & ~rescales,
    )
    is_known &= ~rescales
    is_minimum = is_known & ~escapes

    variation = termination.variation(curvature.hessian_summary.diagonal)
    is_far = diverges(
        termination.scaling, termination.point, termination.kkt.distance, variation, scaling_state
    )
    # A solved point may have nowhere to move while it waits for its Hessian.
    restoration = found.restoration._replace(
        is_exhausted=found.restoration.is_exhausted & ~(solved & ~is_minimum)
    )
    status = failure_status(state.monitor, restoration, found.was_restoring, is_far)
    _, may_retreat = retreat(sample.flat, scaling_state.origin, state.plan.x, state.plan.adds_rows)
    status = xp.where(state.known, status, xp.where(may_retreat, RUNNING, Status.NONFINITE))

    requested = solved & ~is_known & is_large_enough(sample, state.plan.size, found.accuracy)
    state = state._replace(
        scaling=scaling_state, saddle=saddle, curvature=curvature._replace(requested=requested)
    )
    return state, _Decision(status, is_minimum, rescales, escapes)


def _update_scaling(state: AutoState, found: IterationSummary) -> ScalingState:
    """The units are measured with each Hessian, unless they have only just changed."""
    termination, diagonal = found.termination, state.curvature.hessian_summary.diagonal
    scaling, is_start = termination.scaling, ~state.scaling.first_sizes.any()

    def estimate(scaling_state: ScalingState) -> ScalingState:
        origin = xp.abs(scaling_state.origin)
        least = _LEAST_SIZE * origin / scaling.x_scale
        least_sizes = xp.maximum(xp.abs(state.curvature.step), least)
        entries = state.evaluation.moments[0].entries
        magnitudes = entries.magnitude[0, :-1] * scaling.x_scale if entries else 0 * least_sizes
        x_scale = estimate_x_scale(
            scaling, termination.point, diagonal, least_sizes, is_start, magnitudes
        )
        sizes, variation = xp.maximum(origin, x_scale), termination.variation(diagonal)
        first = ScalingState(x_scale, scaling_state.origin, sizes, variation)
        return select(is_start, first, scaling_state._replace(x_scale=x_scale))

    is_due = found.has_new_hessian & state.known & (state.plan.kind != RESCALE)
    return when(is_due & ~found.restoration.restoring, estimate, state.scaling)


def _schedule_sample(state: AutoState, found: IterationSummary, decision: _Decision) -> SamplePlan:
    hessians, trial, size = found.hessians, state.trial, state.plan.size
    budget = state.samples_left - hessians.sample.prediction_rows
    is_full = (trial.fraction == 1) & ~trial.merit.restoring
    may_grow = state.known & ~decision.escapes & ~decision.rescales
    if hessians.flat.solved_draws.any():
        # A quantile's gradient is so noisy that almost any point would pass as settled.
        is_short = norm(trial.direction) <= _SETTLED_STEP * found.termination.point.size
        is_over = found.accuracy.solved | (decision.status != RUNNING)
        may_grow &= is_short | is_over | (state.stage.trials >= CONSTANTS.width_period)
    inputs = ScheduleInputs(
        kkt=found.termination.kkt,
        accuracy=found.accuracy,
        verdict=decision.status,
        is_minimum=decision.is_minimum,
        may_grow=may_grow,
        point_size=found.termination.point.size,
        is_unmoved=(state.evaluation.x == state.scaling.origin).all(),
        is_converging=is_full & (norm(trial.direction) <= norm(state.curvature.step)),
        budget=budget,
        reserve=hessians.reserve(size, state.curvature.effort, budget),
    )
    return schedule(hessians.sample, size, state.stage, inputs)


def _grow_if_undefined(
    state: AutoState, found: IterationSummary, decision: _Decision, due: SamplePlan
) -> tuple[_Decision, SamplePlan]:
    """A ratio is undefined on a sample that misses a rare group, so more rows are tried first."""
    sample, size = found.hessians.sample, state.plan.size
    is_undefined = ~xp.array([all_finite(term.mean) for term in state.evaluation.moments])
    has_more = xp.isfinite(sample.population) | (sample.rows(size) < CONSTANTS.most_search_rows)
    lacks = is_undefined & sample.rereads & has_more & (size != WHOLE) & ~state.known
    factors = xp.where(lacks, CONSTANTS.stage_growth**2, 1).astype(np.float32)
    larger = xp.where(lacks, grow_sample(sample, size, factors, state.samples_left), size)
    grows = (larger != size).any()
    status = xp.where(grows, RUNNING, decision.status)
    return decision._replace(status=status), due._replace(size=xp.where(grows, larger, due.size))


def _plan(state: AutoState, found: IterationSummary, decision: _Decision, due: SamplePlan) -> Plan:
    sample, last, monitor = found.hessians.sample, state.plan, state.monitor
    scaling, point, origin = (
        found.termination.scaling,
        found.termination.point,
        state.scaling.origin,
    )
    grows = (due.size != last.size).any()
    kind = xp.where(
        decision.rescales, RESCALE, xp.where(grows, xp.where(due.leaps, LEAP, EXTEND), TRY)
    )
    x = xp.where((kind == TRY) | (kind == LEAP), state.trial.x, state.evaluation.x)

    def after_restoration(_: Array) -> Array:
        was_feasible = monitor.best_violation == 0
        return xp.where(was_feasible, monitor.best_point, perturb(scaling, point, monitor.restarts))

    def after_saddle(_: Array) -> Array:
        direction = state.curvature.hessian_summary.least.direction
        return escape_saddle(scaling, point, direction, state.saddle.returns)

    for is_due, start in (
        (found.restoration.restarts & ~grows, after_restoration),
        (decision.escapes, after_saddle),
        (due.retry_on_larger_sample & (decision.status == Status.UNBOUNDED), lambda _: origin),
        (~state.known, lambda _: retreat(sample.flat, origin, last.x, last.adds_rows)[0]),
    ):
        kind, x = xp.where(is_due, RESTART, kind), when(is_due, start, x)
    samples = sample.cost(due.size, xp.where(kind == EXTEND, last.size, 0)) + sample.prediction_rows
    # Past 2²⁴, float32 rounds counts.
    samples = xp.where(samples < 2**24, samples, samples * (1 + 1e-6))
    return Plan(kind.astype(np.int32), x, due.size, samples)


def _build_report(
    state: AutoState, found: IterationSummary, decision: _Decision, due: SamplePlan, plan: Plan
) -> tuple[Array, Report]:
    """The point that the run would return now, and the report on it."""
    x, known, whole = state.evaluation.x, state.known, (state.plan.size == WHOLE).all()
    status = xp.where(due.retry_on_larger_sample, RUNNING, decision.status).astype(np.int32)
    ready = due.ready & known
    gives_up = ((status == Status.INFEASIBLE) | (status == Status.STALLED)) & ~ready
    returned = xp.where(gives_up, state.monitor.best_point, x)
    accurate = found.accuracy.assessment.accurate & decision.is_minimum & (returned == x).all()
    if (is_resolved := state.curvature.hessian_summary.is_resolved) is not None:
        # No further step could show more in this precision.
        status = xp.where(ready & ~is_resolved, Status.STALLED, status).astype(np.int32)
        accurate &= is_resolved
    if found.hessians.sample.is_partial and not counts_a_table(found.hessians.flat):
        ends = xp.where(ready, ~whole, plan.samples > state.samples_left)
        is_trusted = state.stage.trusts_step & known & (status == RUNNING)
        returned = xp.where(ends & is_trusted, state.trial.x, returned)
    residuals = found.termination.kkt.unscaled
    finite = xp.array([all_finite(term.mean) for term in state.evaluation.moments])
    return returned, Report(
        residuals.objective,
        residuals.stationarity,
        residuals.violation,
        state.trial.merit.penalty,
        status,
        ready=ready,
        certificate=Certificate(residuals, finite),
        exact=whole & known & (returned == x).all(),
        assessment=found.accuracy.assessment._replace(accurate=accurate & known),
    )
