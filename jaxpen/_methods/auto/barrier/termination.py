"""The termination test of the SQP steps, applied to an interior point or to a crossover's."""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._methods.auto.barrier.evaluator import Evaluator
from jaxpen._methods.auto.barrier.state import BarrierState
from jaxpen._methods.auto.continuation.sample import Evaluation
from jaxpen._methods.auto.kkt_error import measure_kkt_error
from jaxpen._methods.auto.scaling import Point
from jaxpen._methods.auto.termination import Accuracy, NewtonStep, TerminationScales


class Candidate(NamedTuple):
    """A primal-dual point to be tested for termination."""

    evaluation: Evaluation
    point: Point
    multipliers: Any
    diagonal: Any
    """That of a Hessian nearby."""
    step: Any = np.full(1, np.nan)
    """Newton's, without which the point is never the answer."""
    decrement: Any = np.nan


class TerminationTest(NamedTuple):
    """The result of the termination test, with the scales that it used."""

    termination: TerminationScales
    accuracy: Accuracy


def check_termination(
    evaluator: Evaluator, state: BarrierState, found: Candidate, idle: float
) -> TerminationTest:
    """`idle` counts the tries without progress, after which rounding may be to blame."""
    evaluation, point, multipliers, diagonal, step, decrement = found
    kkt = measure_kkt_error(evaluator.scaling, point, evaluation, None, multipliers)
    termination = TerminationScales(
        evaluator.scaling, point, evaluation, kkt, state.scaling, state.goal
    )
    one: Any = np.float64(1)
    newton = NewtonStep(step, decrement, one, is_shrinking=one < 0)
    rows, first = evaluator.sample.rows(evaluator.size), state.scaling.first_variation
    return TerminationTest(
        termination, termination.accuracy(newton, diagonal, first, rows, idle * one)
    )
