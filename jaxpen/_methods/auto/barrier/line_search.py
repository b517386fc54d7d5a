"""The backtracking line search on the barrier problem's merit function.

Its test is Armijo's, in the non-monotone form of Grippo, Lampariello and Lucidi (1986). It tries
second-order corrections (Fletcher, 1982) before it shortens the step.
"""

from typing import NamedTuple

import numpy as np

from jaxpen._base.linalg import norm
from jaxpen._linalg.primal_dual import PrimalDualSystem
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.evaluator import Evaluator
from jaxpen._methods.auto.barrier.model import BarrierModel, Direction, NewtonTarget
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Evaluation


class TrialPoint(NamedTuple):
    """A point that the line search has evaluated."""

    model: BarrierModel
    evaluation: Evaluation
    step_length: float
    """Of the whole step."""


def linear_gain(model: BarrierModel, direction: Direction) -> float:
    """The fall of the distance from the constraints, if they were linear."""
    left = model.residual + model.at.jacobian @ direction.change.x + direction.change.slacks
    return model.distance - norm(model.merit.scales * left)


def needed_penalty(model: BarrierModel, direction: Direction, curvature: float) -> float:
    """The least for which the step descends by a fair share (Byrd, Hribar and Nocedal, 1999)."""
    change, gain = direction.change, linear_gain(model, direction)
    rise = model.slope(change) + curvature / 2
    multiplier_norm = norm((model.interior.multipliers + change.multipliers) / model.merit.scales)
    return (
        min(
            max(rise, 0) / ((1 - BARRIER.kept_decrease) * gain),
            BARRIER.most_penalty * multiplier_norm,
        )
        if gain > 0
        else 0.0
    )


class LineSearch:
    """The line search from one interior point. Its corrections reuse the factored KKT system."""

    def __init__(
        self,
        evaluator: Evaluator,
        model: BarrierModel,
        evaluation: Evaluation,
        system: PrimalDualSystem,
        target: NewtonTarget,
    ) -> None:
        self._evaluator, self._model, self._evaluation = evaluator, model, evaluation
        self._system, self._target = system, target
        merit, x = model.merit, model.interior.x
        self._weights = np.array([1, merit.barrier_parameter, merit.penalty])
        self._start = model.parts @ self._weights
        sizes = (
            abs(model.at.objective)
            + model.gradient_sums @ np.abs(x)
            + merit.barrier_parameter * abs(model.parts[1])
        )
        sizes += merit.penalty * norm(merit.scales * model.value_sums)
        self._rounding_error = 10 * evaluator.flat.epsilon * sizes
        self._highest = np.nanmax(np.append(merit.recent @ self._weights, self._start))

    def search(self, direction: Direction) -> TrialPoint | None:
        model = self._model
        slope = model.slope(direction.change) - model.merit.penalty * linear_gain(model, direction)
        step_length = direction.max_step
        for trial in range(BARRIER.most_trials):
            if trial and not self._evaluator.may_go_on:
                break
            reached = self._try_step(direction, step_length)
            predicted = CONSTANTS.armijo_fraction * step_length * min(slope, 0)
            if reached and self._satisfies_armijo(reached, predicted):
                return reached
            if (
                reached
                and not trial
                and (corrected := self._correct_second_order(reached, predicted))
            ):
                return corrected
            rise = reached.model.parts @ self._weights - self._start if reached else np.inf
            # The minimiser of the parabola through the slope at the start and the value found.
            cut = slope * step_length / (2 * (slope * step_length - rise))
            step_length *= np.clip(np.nan_to_num(cut), CONSTANTS.least_cut, 0.5)
        return None

    def _try_step(self, direction: Direction, step_length: float) -> TrialPoint | None:
        evaluator, model = self._evaluator, self._model
        interior = model.take_step(direction, step_length)
        evaluation = evaluator.evaluate(interior.x, self._evaluation)
        if (point := evaluator.point(evaluation)) is None:
            return None
        # A slack that falls short of its constraint's is raised, which lowers both parts.
        slacks = np.maximum(interior.slacks, -point.at.values) * model.bounds.is_inequality
        found = BarrierModel(model.bounds, interior._replace(slacks=slacks), point.at, model.merit)
        return TrialPoint(found, evaluation, step_length)

    def _satisfies_armijo(self, reached: TrialPoint, predicted: float) -> bool:
        model, parts = self._model, reached.model.parts
        # The penalty function may be unbounded below far from the constraints.
        is_near = parts[2] <= 2 * model.distance + max(norm(model.interior.x), 1)
        return is_near and parts @ self._weights <= self._highest + predicted + self._rounding_error

    def _correct_second_order(self, first: TrialPoint, predicted: float) -> TrialPoint | None:
        """Steps that also remove what the last one left of the constraints (Fletcher, 1982)."""
        model, last, residual = self._model, first, self._model.residual
        if (
            model.merit.is_elastic
            or last.model.distance <= (1 - first.step_length) * model.distance * 1.01
        ):
            return None
        for _ in range(BARRIER.most_corrections):
            residual = last.step_length * residual + last.model.residual
            direction = model.direction(self._system, self._target._replace(residual=residual))
            if not np.isfinite(direction.change.x).all():
                return None
            reached = self._evaluator.may_go_on and self._try_step(direction, direction.max_step)
            if not reached or self._satisfies_armijo(reached, predicted):
                return reached or None
            if reached.model.distance > CONSTANTS.progress * last.model.distance:
                return None
            last = reached
        return None
