"""The end of an iteration: choose the next evaluation, and the point to report."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.linalg import divide, norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.accuracy import Accuracy, Yardsticks
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Scaling, measured_units
from jaxpen._methods.auto.hessians import Hessians
from jaxpen._methods.auto.recovery import Remedy, diverges, fresh_watch, verdict
from jaxpen._methods.auto.restarts import off_saddle, perturbed, retreat
from jaxpen._methods.auto.sample import WHOLE, Sample
from jaxpen._methods.auto.schedule import Standing, schedule
from jaxpen._methods.auto.state import EXTEND, LEAP, RESCALE, RESTART, TRY, AutoState, Plan
from jaxpen._methods.protocol import Report
from jaxpen._verify.certificate import Certificate


class Findings(NamedTuple):
    sticks: Yardsticks
    accuracy: Accuracy
    remedy: Remedy
    was_restoring: Array
    is_examined: Array
    """Whether a Hessian was taken at this very point."""


def plan_next(
    sample: Sample, hessians: Hessians, state: AutoState, found: Findings
) -> tuple[AutoState, Report]:
    flat, last, x, trial = sample.flat, state.plan, state.evaluation.x, state.trial
    frame, point, measures = found.sticks.frame, found.sticks.point, found.sticks.measures
    scaling = _rescaled(state, found)
    rescales = (scaling.units != frame.units).any()
    state, is_minimum, escapes = _examined(hessians, state, found, ~rescales)
    variation = found.sticks.variation(state.curvature.examination.diagonal)
    is_far = diverges(frame, point, measures.distance, variation, scaling)
    status = verdict(state.watch, found.remedy, found.was_restoring, is_far)
    # A solved point may have nowhere to move while it waits for its Hessian.
    status = xp.where(found.accuracy.solved & ~is_minimum & ~is_far, RUNNING, status)
    back, may_retreat = retreat(flat, scaling.origin, last.x, last.adds_rows)
    status = xp.where(state.known, status, xp.where(may_retreat, RUNNING, Status.NONFINITE))

    standing = Standing(
        measures=measures,
        accuracy=found.accuracy._replace(
            solved=found.accuracy.solved & (is_minimum | _is_early(sample, state, found))
        ),
        verdict=xp.where(state.known & ~escapes & ~rescales, status, Status.NONFINITE),
        point_size=point.size,
        is_unmoved=(x == scaling.origin).all(),
        is_converging=(trial.fraction == 1)
        & ~trial.merit.restoring
        & (norm(trial.direction) <= norm(state.curvature.step)),
        budget=state.samples_left - sample.prediction_rows,
    )
    due = schedule(
        sample,
        last.size,
        state.stage,
        standing,
        lambda size: hessians.reserve(size, state.curvature.effort, standing.budget),
    )
    grows = (due.size != last.size).any()
    kind, target = (
        xp.where(grows, xp.where(due.leaps, LEAP, EXTEND), TRY),
        xp.where(grows & ~due.leaps, x, trial.x),
    )
    kind, target = select(rescales, (RESCALE, x), (kind, target))
    watch, least = state.watch, state.curvature.examination.least
    for is_due, start in (
        (
            found.remedy.restarts & ~grows,
            lambda: xp.where(
                watch.best_violation == 0, watch.best_point, perturbed(frame, point, watch.restarts)
            ),
        ),
        (escapes, lambda: off_saddle(frame, point, least.direction, state.saddle.returns)),
        (due.retry_on_larger_sample & is_far, lambda: scaling.origin),
        (~state.known, lambda: back),
    ):
        kind, target = (
            xp.where(is_due, RESTART, kind),
            when(is_due, lambda _, start=start: start(), target),
        )
    samples = sample.cost(due.size, xp.where(kind == EXTEND, last.size, 0)) + sample.prediction_rows
    # Past 2²⁴, float32 rounds counts.
    plan = Plan(
        kind.astype(np.int32),
        target,
        due.size,
        xp.where(samples < 2**24, samples, samples * (1 + 1e-6)),
    )

    status = xp.where(due.retry_on_larger_sample, RUNNING, status).astype(np.int32)
    ready, whole = due.ready & is_minimum & state.known, (last.size == WHOLE).all()
    gives_up = ((status == Status.INFEASIBLE) | (status == Status.STALLED)) & ~ready
    returned = xp.where(gives_up, watch.best_point, x)
    if sample.is_partial:
        ends = xp.where(ready, ~whole, plan.samples > state.samples_left)
        returned = xp.where(
            ends & state.stage.trusts_step & state.known & (status == RUNNING), trial.x, returned
        )
    residuals, assessment = measures.reported, found.accuracy.assessment
    is_here = ~gives_up | (returned == x).all()
    report = Report(
        *residuals[:3],
        trial.merit.penalty,
        status,
        ready=ready,
        certificate=Certificate(
            residuals, xp.array([all_finite(term.mean) for term in state.evaluation.moments])
        ),
        exact=whole & state.known & (returned == x).all(),
        assessment=assessment._replace(
            accurate=assessment.accurate & is_minimum & is_here & state.known
        ),
    )
    watch = watch._replace(best_violation=xp.where(grows, np.inf, watch.best_violation))
    starts_over = due.retry_on_larger_sample | escapes
    merit = trial.merit._replace(restoring=trial.merit.restoring & ~starts_over)
    state = state._replace(
        params=flat.unflatten(returned),
        plan=plan,
        scaling=select(
            starts_over & is_far,
            scaling._replace(units=xp.ones_like(x), first_sizes=0 * x),
            scaling,
        ),
        stage=due.stage,
        trial=trial._replace(merit=merit),
        watch=select(starts_over, fresh_watch(returned), watch),
    )
    return state, report


def _is_early(sample: Sample, state: AutoState, found: Findings) -> Array:
    """Whether the sample will grow in any case, so that its solution needs no examining."""
    if sample.flat.has_streams:
        return found.accuracy.lacking.max() > CONSTANTS.size_margin
    return (state.plan.size != WHOLE).any()


def _rescaled(state: AutoState, found: Findings) -> Scaling:
    """The units are measured with each Hessian, unless they have only just changed."""
    sticks, scaling, diagonal = found.sticks, state.scaling, state.curvature.examination.diagonal
    frame, is_start = sticks.frame, ~scaling.first_sizes.any()

    def measured(scaling: Scaling) -> Scaling:
        origin = xp.abs(scaling.origin)
        reach = xp.maximum(
            xp.abs(state.curvature.step), CONSTANTS.negligible * origin / frame.units
        )
        units = measured_units(frame, sticks.point, diagonal, reach, is_start)
        first = xp.maximum(origin, units), sticks.variation(diagonal)
        return Scaling(units, scaling.origin, *select(is_start, first, scaling[2:]))

    is_due = (found.is_examined | is_start) & state.known & (state.plan.kind != RESCALE)
    return when(is_due & ~found.remedy.restoring, measured, scaling)


def _examined(
    hessians: Hessians, state: AutoState, found: Findings, is_settled: Array
) -> tuple[AutoState, Array, Array]:
    """The state, whether the Hessian shows a minimum here, and whether to leave a saddle."""
    sticks, examination = found.sticks, state.curvature.examination
    point, flat = sticks.point, sticks.frame.flat
    moved = norm(point.x - examination.x)
    # Beside a valley of minima, the curvature is negative in proportion to the distance.
    blur = divide(norm(state.trial.direction), point.size) + flat.epsilon**0.5
    blur = xp.maximum(
        CONSTANTS.curvature_margin * blur, CONSTANTS.small_move * hessians.sample.is_partial
    )
    is_negative = examination.least.relative < -blur
    is_current = moved <= sticks.longest_step
    is_near = (
        (moved <= CONSTANTS.near * point.size)
        & ~is_negative
        & (hessians.is_dense or flat.has_streams)
    )
    is_known = (is_current | is_near | (not hessians.oracle.exists())) & is_settled
    # An examination that the budget cannot pay for is not waited for.
    is_known |= state.curvature.requested & is_settled
    margin = sticks.tol * sticks.variation(examination.diagonal)
    saddle = state.saddle.after(point.at.objective, margin)
    solved = found.accuracy.solved & state.known
    escapes = solved & is_known & is_negative & (saddle.returns < CONSTANTS.most_restarts)
    state = state._replace(
        curvature=state.curvature._replace(
            requested=solved & ~is_known & ~_is_early(hessians.sample, state, found)
        ),
        saddle=select(escapes, saddle, state.saddle),
    )
    return state, is_known & ~escapes, escapes
