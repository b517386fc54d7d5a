"""A point of the barrier, by the same yardsticks as any other of `Auto`'s."""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._methods.auto.accuracy import Accuracy, NewtonStep, Yardsticks
from jaxpen._methods.auto.barrier.state import BarrierState
from jaxpen._methods.auto.barrier.workbench import Workbench
from jaxpen._methods.auto.frame import Point
from jaxpen._methods.auto.measures import measure
from jaxpen._methods.auto.sample import Evaluation


class Candidate(NamedTuple):
    evaluation: Evaluation
    point: Point
    multipliers: Any
    diagonal: Any
    """That of a Hessian nearby."""
    step: Any = np.full(1, np.nan)
    """Newton's, without which the point is never the answer."""
    decrement: Any = np.nan


class Judged(NamedTuple):
    sticks: Yardsticks
    accuracy: Accuracy


def judged(bench: Workbench, state: BarrierState, found: Candidate, idle: float) -> Judged:
    """`idle` counts the tries without progress, after which rounding may be to blame."""
    evaluation, point, multipliers, diagonal, step, decrement = found
    measures = measure(bench.frame, point, evaluation, None, multipliers)
    sticks = Yardsticks(bench.frame, point, evaluation, measures, state.scaling, state.goal)
    one: Any = np.float64(1)
    newton = NewtonStep(step, decrement, one, is_shrinking=one < 0)
    rows, first = bench.sample.rows(bench.size), state.scaling.first_variation
    return Judged(sticks, sticks.accuracy(newton, diagonal, first, rows, idle * one))
