"""One interior-point iteration: a Newton step, the updates of μ and ρ, and perhaps crossover.

See Nocedal and Wright (2006), chapter 19.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.crossover import Crossover
from jaxpen._methods.auto.barrier.evaluator import Evaluator
from jaxpen._methods.auto.barrier.initialization import initialize
from jaxpen._methods.auto.barrier.state import BarrierState
from jaxpen._methods.auto.barrier.step import BarrierStep, take_barrier_step
from jaxpen._methods.auto.barrier.termination import Candidate, TerminationTest, check_termination
from jaxpen._methods.auto.barrier.updates import update_parameters
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import WHOLE
from jaxpen._methods.auto.continuation.schedule import ScheduleInputs, is_large_enough, schedule
from jaxpen._methods.auto.restarts import perturb
from jaxpen._methods.auto.restoration import diverges
from jaxpen._methods.auto.scaling import Point
from jaxpen._methods.auto.state import EXTEND, RESTART, TRY, Plan
from jaxpen._methods.protocol import Report, StepKind
from jaxpen._nlp.sparse.problem import SparseProblem
from jaxpen._verify.certificate import Certificate


class _Outcome(NamedTuple):
    """The result of an iteration: its status, and a solution or a restart if it has one."""

    here: TerminationTest
    """The interior point."""
    status: Any
    solution: TerminationTest | None = None
    restart: Any = None
    """A point from which to start again."""


def iterate_in_barrier(flat: SparseProblem, state: BarrierState) -> tuple[BarrierState, Report]:
    evaluator = Evaluator(flat, state)
    if state.plan.kind == RESTART:
        state = initialize(evaluator, state)
    elif state.plan.kind == EXTEND:
        evaluation = evaluator.evaluate(state.interior.x, state.evaluation, extends=True)
        state = state.forget_values()._replace(evaluation=evaluation)
    if (point := evaluator.point(state.evaluation)) is None:
        return _report_nonfinite(evaluator, state)
    state, taken = take_barrier_step(evaluator, state, point)
    state, outcome = _assess_step(evaluator, state, taken)
    return _plan_next(evaluator, state, outcome)


def _assess_step(
    evaluator: Evaluator, state: BarrierState, taken: BarrierStep
) -> tuple[BarrierState, _Outcome]:
    model, diagonal = taken.after, taken.hessian.diagonal
    point: Any = Point(model.interior.x, model.at)
    candidate = Candidate(state.evaluation, point, model.interior.multipliers, diagonal)
    here = check_termination(evaluator, state, candidate, float(state.safeguards.failures))
    state, status, tries_crossover = update_parameters(evaluator, state, taken, here.termination)
    variation = here.termination.variation(candidate.diagonal)
    if diverges(evaluator.scaling, point, here.termination.kkt.distance, variation, state.scaling):
        return state, _Outcome(here, Status.UNBOUNDED)

    solution, is_stuck, safeguards = None, status != RUNNING, state.safeguards
    if (
        tries_crossover
        and taken.predictor
        and is_large_enough(evaluator.sample, evaluator.size, here.accuracy)
    ):
        crossover = Crossover(evaluator, state, taken, taken.predictor)
        if solution := crossover.solution():
            is_stuck = (
                min(crossover.shift, taken.shift) > BARRIER.saddle_shift * taken.gradient_scale
            )
        else:
            state = state._replace(safeguards=safeguards.double_effort())
    if is_stuck and safeguards.restarts < BARRIER.most_restarts:
        state = state._replace(safeguards=safeguards._replace(restarts=safeguards.restarts + 1))
        return state, _Outcome(
            here, RUNNING, restart=perturb(evaluator.scaling, point, xp.int32(1))
        )
    return state, _Outcome(here, RUNNING if solution else status, solution)


def _plan_next(
    evaluator: Evaluator, state: BarrierState, outcome: _Outcome
) -> tuple[BarrierState, Report]:
    """The sample grows by the same schedule as without the barrier."""
    (here, status, solution, restart), size, yes = outcome, evaluator.size, xp.array(True)
    termination, accuracy = solution or here
    inputs = ScheduleInputs(
        kkt=here.termination.kkt,
        accuracy=accuracy,
        verdict=xp.int32(status),
        is_minimum=yes,
        may_grow=yes,
        point_size=termination.point.size,
        is_unmoved=~yes,
        is_converging=~yes,
        # A last sample is evaluated more than once here.
        budget=evaluator.samples_left / CONSTANTS.stage_evaluations,
        reserve=xp.float32(0),
    )
    due = schedule(
        evaluator.sample, size, state.stage._replace(trials=state.stage.trials + 1), inputs
    )
    kind = EXTEND if (due.size != size).any() else TRY
    kind = RESTART if due.retry_on_larger_sample or restart is not None else kind
    x = state.evaluation.x if restart is None else restart
    state = state._replace(
        params=evaluator.flat.unflatten(termination.evaluation.x),
        counts=evaluator.counts,
        plan=Plan(xp.int32(kind), x, due.size, (1 + (kind != TRY)) * evaluator.cost(due.size)),
        stage=due.stage,
    )
    residuals = termination.kkt.unscaled
    return state, Report(
        residuals.objective,
        residuals.stationarity,
        residuals.violation,
        state.merit.penalty,
        xp.int32(RUNNING if due.retry_on_larger_sample else status),
        ready=due.ready,
        certificate=Certificate(residuals, xp.ones(len(size), bool)),
        # A failure's multipliers follow the penalty, so the driver is left to find the best.
        exact=(size == WHOLE).all() & (status == RUNNING),
        assessment=accuracy.assessment,
        kind=xp.int32(StepKind.CROSSOVER if solution else StepKind.BARRIER),
        rows=evaluator.sample.rows(size).sum(),
    )


def _report_nonfinite(evaluator: Evaluator, state: BarrierState) -> tuple[BarrierState, Report]:
    flat, nan = evaluator.flat, xp.float64(np.nan)
    state = state._replace(params=flat.unflatten(state.evaluation.x), counts=evaluator.counts)
    return state, Report(nan, nan, nan, nan, xp.int32(Status.NONFINITE), ready=xp.array(False))
