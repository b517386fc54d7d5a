"""The search along a barrier step, on the penalty function.

It is non-monotone, and tries second-order corrections before it shortens the step.
"""

from typing import NamedTuple

import numpy as np

from jaxpen._base.linalg import norm
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.model import Aim, Direction, Model
from jaxpen._methods.auto.barrier.workbench import Workbench
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.sample import Evaluation
from jaxpen._step.sparse_newton import NegativeCurvature, SparseSystem


class Reached(NamedTuple):
    model: Model
    evaluation: Evaluation
    share: float
    """Of the whole step."""


def linear_gain(model: Model, direction: Direction) -> float:
    """The fall of the distance from the constraints, if they were linear."""
    left = model.unmet + model.at.jacobian @ direction.change.x + direction.change.slacks
    return model.distance - norm(model.course.scales * left)


def needed_penalty(model: Model, direction: Direction, curvature: float) -> float:
    """The least for which the step descends by a fair share (Byrd, Hribar and Nocedal, 1999)."""
    change, gain = direction.change, linear_gain(model, direction)
    rise = model.slope(change) + curvature / 2
    pull = norm((model.interior.multipliers + change.multipliers) / model.course.scales)
    return (
        min(max(rise, 0) / ((1 - BARRIER.kept_decrease) * gain), BARRIER.most_penalty * pull)
        if gain > 0
        else 0.0
    )


class LineSearch:
    def __init__(
        self, bench: Workbench, model: Model, evaluation: Evaluation, system: SparseSystem, aim: Aim
    ) -> None:
        self._bench, self._model, self._evaluation = bench, model, evaluation
        self._system, self._aim = system, aim
        course, x = model.course, model.interior.x
        self._weights = np.array([1, course.weight, course.penalty])
        self._start = model.parts @ self._weights
        sizes = (
            abs(model.at.objective)
            + model.force_sums @ np.abs(x)
            + course.weight * abs(model.parts[1])
        )
        sizes += course.penalty * norm(course.scales * model.value_sums)
        self._blur = 10 * bench.flat.epsilon * sizes
        self._highest = np.nanmax(np.append(course.recent @ self._weights, self._start))

    def along(self, direction: Direction) -> Reached | None:
        model = self._model
        slope = model.slope(direction.change) - model.course.penalty * linear_gain(model, direction)
        share = direction.longest
        for trial in range(BARRIER.most_trials):
            if trial and not self._bench.may_go_on:
                break
            reached = self._tried(direction, share)
            promised = CONSTANTS.sufficient_decrease * share * min(slope, 0)
            if reached and self._is_below(reached, promised):
                return reached
            if reached and not trial and (corrected := self._corrected(reached, promised)):
                return corrected
            rise = reached.model.parts @ self._weights - self._start if reached else np.inf
            # The minimiser of the parabola through the slope at the start and the value found.
            cut = slope * share / (2 * (slope * share - rise))
            share *= np.clip(np.nan_to_num(cut), CONSTANTS.least_cut, 0.5)
        return None

    def _tried(self, direction: Direction, share: float) -> Reached | None:
        bench, model = self._bench, self._model
        interior = model.moved(direction, share)
        evaluation = bench.evaluate(interior.x, self._evaluation)
        if (point := bench.point(evaluation)) is None:
            return None
        # A slack that falls short of its constraint's is raised, which lowers both parts.
        slacks = np.maximum(interior.slacks, -point.at.values) * model.walls.is_inequality
        found = Model(model.walls, interior._replace(slacks=slacks), point.at, model.course)
        return Reached(found, evaluation, share)

    def _is_below(self, reached: Reached, promised: float) -> bool:
        model, parts = self._model, reached.model.parts
        # The penalty function may be unbounded below far from the constraints.
        is_near = parts[2] <= 2 * model.distance + max(norm(model.interior.x), 1)
        return is_near and parts @ self._weights <= self._highest + promised + self._blur

    def _corrected(self, first: Reached, promised: float) -> Reached | None:
        """Steps that also remove what the last one left of the constraints (Fletcher, 1982)."""
        model, last, unmet = self._model, first, self._model.unmet
        if (
            model.course.is_elastic
            or last.model.distance <= (1 - first.share) * model.distance * 1.01
        ):
            return None
        for _ in range(BARRIER.most_corrections):
            unmet = last.share * unmet + last.model.unmet
            try:
                direction = model.direction(self._system, self._aim._replace(unmet=unmet))
            except NegativeCurvature:
                return None
            reached = self._bench.may_go_on and self._tried(direction, direction.longest)
            if not reached or self._is_below(reached, promised):
                return reached or None
            if reached.model.distance > CONSTANTS.progress * last.model.distance:
                return None
            last = reached
        return None
