"""One iteration within the barrier: a Newton step, what it teaches, and the next plan."""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.linalg import norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.landing import Judged, Landing, apparent_face, judged
from jaxpen._methods.auto.barrier.model import Model
from jaxpen._methods.auto.barrier.opening import force_of, opened
from jaxpen._methods.auto.barrier.search import Search, needed_penalty
from jaxpen._methods.auto.barrier.state import BarrierState, no_points
from jaxpen._methods.auto.barrier.steering import steered
from jaxpen._methods.auto.barrier.step import step_from
from jaxpen._methods.auto.barrier.workbench import Workbench, with_least_shift
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Point
from jaxpen._methods.auto.recovery import diverges
from jaxpen._methods.auto.restarts import perturbed
from jaxpen._methods.auto.sample import WHOLE
from jaxpen._methods.auto.schedule import Standing, is_large_enough, schedule
from jaxpen._methods.auto.state import EXTEND, RESTART, TRY, Plan
from jaxpen._methods.protocol import Report
from jaxpen._oracles.sparse.problem import SparseProblem
from jaxpen._step.sparse_newton import SparseHessian
from jaxpen._verify.certificate import Certificate
from jaxpen._verify.residuals import residuals_at


def iterate_in_barrier(flat: SparseProblem, state: BarrierState) -> tuple[BarrierState, Report]:
    bench = Workbench(flat, state)
    if state.plan.kind == RESTART:
        state = opened(bench, state)
    elif state.plan.kind == EXTEND:
        evaluation = bench.evaluate(state.interior.x, state.evaluation, extends=True)
        state = state._replace(
            evaluation=evaluation, course=state.course._replace(recent=no_points())
        )
    if (point := bench.point(state.evaluation)) is None:
        return _not_finite(bench, state)
    state, stepped = step_from(bench, state, point)

    model, force, idle = stepped.after, stepped.force, float(state.setbacks.failures)
    point, diagonal = Point(model.interior.x, model.at), stepped.hessian.diagonal
    # Its Newton step is unknown, so the interior point is not yet the answer.
    unknown = np.full(flat.n, np.nan), np.nan
    here = judged(
        bench, state, state.evaluation, point, model.interior.multipliers, diagonal, *unknown, idle
    )
    state, status, lands = steered(bench, state, stepped, here.sticks)
    if diverges(bench.frame, point, model.distance, here.sticks.variation(diagonal), state.scaling):
        status = Status.UNBOUNDED
    found, is_saddle = None, False
    if lands and stepped.predictor and is_large_enough(bench.sample, bench.size, here.accuracy):
        landing = Landing(
            bench, state, model, apparent_face(stepped.before, stepped.predictor), force
        )
        found = landing.attempt(stepped.hessian, idle)
        if not found and state.setbacks.failures:
            found = landing.settle(stepped.hessian, stepped.predictor.change.x, idle)
        is_saddle = min(landing.shift, stepped.shift) > BARRIER.saddle_shift * force
    is_stuck = is_saddle if found else status in (Status.STALLED, Status.INFEASIBLE)
    if is_stuck and state.setbacks.restarts < BARRIER.most_restarts:
        setbacks = state.setbacks._replace(restarts=state.setbacks.restarts + 1)
        start = perturbed(bench.frame, point, np.int32(1))
        return _planned(bench, state._replace(setbacks=setbacks), here, here, RUNNING, start)
    return _planned(bench, state, here, found or here, RUNNING if found else status)


def _planned(
    bench: Workbench,
    state: BarrierState,
    here: Judged,
    found: Judged,
    status: Any,
    restart: Any = None,
) -> tuple[BarrierState, Report]:
    """The sample grows by the same schedule as without the barrier."""
    sample, size, (sticks, accuracy) = bench.sample, bench.size, found
    yes: Any = np.True_
    standing = Standing(
        measures=here.sticks.measures,
        accuracy=accuracy,
        verdict=np.int32(status),
        is_minimum=yes,
        may_grow=yes,
        point_size=sticks.point.size,
        is_unmoved=~yes,
        is_converging=~yes,
        budget=bench.samples_left,
        reserve=bench.cost(size),
    )
    due = schedule(sample, size, state.stage._replace(trials=state.stage.trials + 1), standing)
    grows, restarts = (due.size != size).any(), restart is not None
    kind = RESTART if due.retry_on_larger_sample or restarts else EXTEND if grows else TRY
    samples = 2 * bench.cost(due.size) + (kind != TRY) * bench.cost(due.size)
    state = state._replace(
        params=bench.flat.unflatten(sticks.evaluation.x),
        counts=bench.counts,
        plan=Plan(np.int32(kind), restart if restarts else state.evaluation.x, due.size, samples),
        stage=due.stage,
        setbacks=state.setbacks._replace(failures=state.setbacks.failures * (not grows)),
    )
    residuals, assessment = sticks.measures.reported, accuracy.assessment
    return state, Report(
        residuals.objective,
        residuals.stationarity,
        residuals.violation,
        state.course.penalty,
        np.int32(RUNNING if due.retry_on_larger_sample else status),
        ready=due.ready,
        certificate=Certificate(residuals, np.ones(len(size), bool)),
        exact=(size == WHOLE).all() & (status == RUNNING),
        assessment=assessment,
    )


def _not_finite(bench: Workbench, state: BarrierState) -> tuple[BarrierState, Report]:
    flat, nan = bench.flat, np.float64(np.nan)
    state = state._replace(params=flat.unflatten(state.evaluation.x), counts=bench.counts)
    return state, Report(nan, nan, nan, nan, np.int32(Status.NONFINITE), ready=np.False_)
