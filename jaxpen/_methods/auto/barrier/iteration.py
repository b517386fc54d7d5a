"""One iteration within the barrier: a Newton step, what it teaches, and the next plan."""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.judging import Candidate, Judged, judged
from jaxpen._methods.auto.barrier.landing import Landing
from jaxpen._methods.auto.barrier.opening import opened
from jaxpen._methods.auto.barrier.state import BarrierState
from jaxpen._methods.auto.barrier.steering import steered
from jaxpen._methods.auto.barrier.step import Stepped, step_from
from jaxpen._methods.auto.barrier.workbench import Workbench
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Point
from jaxpen._methods.auto.recovery import diverges
from jaxpen._methods.auto.restarts import perturbed
from jaxpen._methods.auto.sample import WHOLE
from jaxpen._methods.auto.schedule import Standing, is_large_enough, schedule
from jaxpen._methods.auto.state import EXTEND, RESTART, TRY, Plan
from jaxpen._methods.protocol import Report, StepKind
from jaxpen._oracles.sparse.problem import SparseProblem
from jaxpen._verify.certificate import Certificate


class _Assessed(NamedTuple):
    here: Judged
    """The interior point."""
    status: Any
    solution: Judged | None = None
    restart: Any = None
    """A point from which to start again."""


def iterate_in_barrier(flat: SparseProblem, state: BarrierState) -> tuple[BarrierState, Report]:
    bench = Workbench(flat, state)
    if state.plan.kind == RESTART:
        state = opened(bench, state)
    elif state.plan.kind == EXTEND:
        evaluation = bench.evaluate(state.interior.x, state.evaluation, extends=True)
        state = state.with_changed_terms()._replace(evaluation=evaluation)
    if (point := bench.point(state.evaluation)) is None:
        return _not_finite(bench, state)
    return _planned(bench, *_assessed(bench, *step_from(bench, state, point)))


def _assessed(
    bench: Workbench, state: BarrierState, stepped: Stepped
) -> tuple[BarrierState, _Assessed]:
    model, diagonal = stepped.after, stepped.hessian.diagonal
    point: Any = Point(model.interior.x, model.at)
    candidate = Candidate(state.evaluation, point, model.interior.multipliers, diagonal)
    here = judged(bench, state, candidate, float(state.setbacks.failures))
    state, status, lands = steered(bench, state, stepped, here.sticks)
    variation = here.sticks.variation(candidate.diagonal)
    if diverges(bench.frame, point, here.sticks.measures.distance, variation, state.scaling):
        return state, _Assessed(here, Status.UNBOUNDED)

    solution, is_stuck, setbacks = None, status != RUNNING, state.setbacks
    if lands and stepped.predictor and is_large_enough(bench.sample, bench.size, here.accuracy):
        landing = Landing(bench, state, stepped, stepped.predictor)
        if solution := landing.solution():
            is_stuck = min(landing.shift, stepped.shift) > BARRIER.saddle_shift * stepped.force
        else:
            state = state._replace(setbacks=setbacks.with_more_effort())
    if is_stuck and setbacks.restarts < BARRIER.most_restarts:
        state = state._replace(setbacks=setbacks._replace(restarts=setbacks.restarts + 1))
        return state, _Assessed(here, RUNNING, restart=perturbed(bench.frame, point, xp.int32(1)))
    return state, _Assessed(here, RUNNING if solution else status, solution)


def _planned(
    bench: Workbench, state: BarrierState, outcome: _Assessed
) -> tuple[BarrierState, Report]:
    """The sample grows by the same schedule as without the barrier."""
    (here, status, solution, restart), size, yes = outcome, bench.size, xp.array(True)
    sticks, accuracy = solution or here
    standing = Standing(
        measures=here.sticks.measures,
        accuracy=accuracy,
        verdict=xp.int32(status),
        is_minimum=yes,
        may_grow=yes,
        point_size=sticks.point.size,
        is_unmoved=~yes,
        is_converging=~yes,
        # A last sample is evaluated more than once here.
        budget=bench.samples_left / CONSTANTS.stage_evaluations,
        reserve=xp.float32(0),
    )
    due = schedule(
        bench.sample, size, state.stage._replace(trials=state.stage.trials + 1), standing
    )
    kind = EXTEND if (due.size != size).any() else TRY
    kind = RESTART if due.retry_on_larger_sample or restart is not None else kind
    x = state.evaluation.x if restart is None else restart
    state = state._replace(
        params=bench.flat.unflatten(sticks.evaluation.x),
        counts=bench.counts,
        plan=Plan(xp.int32(kind), x, due.size, (1 + (kind != TRY)) * bench.cost(due.size)),
        stage=due.stage,
    )
    residuals = sticks.measures.reported
    return state, Report(
        residuals.objective,
        residuals.stationarity,
        residuals.violation,
        state.course.penalty,
        xp.int32(RUNNING if due.retry_on_larger_sample else status),
        ready=due.ready,
        certificate=Certificate(residuals, xp.ones(len(size), bool)),
        # A failure's multipliers follow the penalty, so the driver is left to find the best.
        exact=(size == WHOLE).all() & (status == RUNNING),
        assessment=accuracy.assessment,
        kind=xp.int32(StepKind.CROSSOVER if solution else StepKind.BARRIER),
        rows=bench.sample.rows(size).sum(),
    )


def _not_finite(bench: Workbench, state: BarrierState) -> tuple[BarrierState, Report]:
    flat, nan = bench.flat, xp.float64(np.nan)
    state = state._replace(params=flat.unflatten(state.evaluation.x), counts=bench.counts)
    return state, Report(nan, nan, nan, nan, xp.int32(Status.NONFINITE), ready=xp.array(False))
