"""From near a solution to the solution itself, with parameters exactly on their active bounds.

The barrier's point tells which bounds and inequalities are active. Newton steps then hold those as
equalities and revise the choice, as a primal-dual active-set method does (Hintermüller, Ito and
Kunisch, 2002). The interior point is kept, in case this fails.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.linalg import divide, norm
from jaxpen._methods.auto.accuracy import Accuracy, NewtonStep, Yardsticks
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.model import Direction, Model
from jaxpen._methods.auto.barrier.state import BarrierState
from jaxpen._methods.auto.barrier.workbench import Workbench, with_least_shift
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Point
from jaxpen._methods.auto.measures import measure
from jaxpen._methods.auto.sample import Evaluation
from jaxpen._step.sparse_newton import NegativeCurvature, SparseHessian, SparseSystem, Vector


class Judged(NamedTuple):
    sticks: Yardsticks
    accuracy: Accuracy


def judged(
    bench: Workbench,
    state: BarrierState,
    evaluation: Evaluation,
    point: Point,
    multipliers: Any,
    diagonal: Any,
    step: Any,
    decrement: Any,
    idle: float,
) -> Judged:
    """The point by the same yardsticks as any of `Auto`'s. `step` is Newton's from it."""
    measures = measure(bench.frame, point, evaluation, None, multipliers)
    sticks = Yardsticks(bench.frame, point, evaluation, measures, state.scaling.origin, state.goal)
    one: Any = np.float64(1)
    newton = NewtonStep(step, decrement, one, one < 0, True)
    rows, first = bench.sample.rows(bench.size), state.scaling.first_variation
    return Judged(sticks, sticks.accuracy(newton, diagonal, first, rows, idle * one))


class Face(NamedTuple):
    rows: Vector
    """The constraints that hold as equalities."""
    sides: Vector
    """Whether each parameter is held at its lower bound, and at its upper."""


class Landing:
    def __init__(
        self, bench: Workbench, state: BarrierState, model: Model, face: Face, force: float
    ) -> None:
        self._bench, self._state, self._model, self._force = bench, state, model, force
        self._walls, self._face, self._apparent, self.shift = model.walls, face, face, 0.0

    def attempt(self, hessian: SparseHessian, idle: float) -> Judged | None:
        """A solution, if one is reached. `hessian` is from near the interior point."""
        bench, interior, evaluation = self._bench, self._model.interior, self._state.evaluation
        x, multipliers, at = interior.x, interior.multipliers, self._model.at
        least = np.inf
        for number in range(BARRIER.landing_steps):
            if not bench.may_go_on:
                break
            hessian = bench.hessian(evaluation, multipliers) if number else hessian
            if (found := self._step(hessian, x, multipliers, at)) is None:
                break
            system, (step, multipliers), self.shift = found
            face, x = self._face, self._on_face(x + step)
            evaluation = bench.evaluate(np.clip(x, *self._walls.sides), evaluation)
            if (point := bench.point(evaluation)) is None:
                break
            self._face, (x, at) = self._revised(x, multipliers, point.at), point
            multipliers = np.where(
                self._walls.is_inequality, np.maximum(multipliers, 0), multipliers
            )
            try:
                step, _ = self._newton(system, face, hessian, x, multipliers, at)
            except NegativeCurvature:
                break
            decrement = step @ (at.gradient + multipliers @ at.jacobian)
            given = (
                bench,
                self._state,
                evaluation,
                point,
                multipliers,
                hessian.diagonal,
                step,
                decrement,
            )
            verdict = judged(*given, 0)
            error = verdict.sticks.measures.error
            if not verdict.accuracy.solved and error > least / 2:
                verdict = judged(*given, idle + 1)
            if self._is_solved(verdict):
                return verdict
            if error > least * CONSTANTS.progress or error > BARRIER.wild_landing * self._force:
                break
            least = error
        return None

    def settle(self, hessian: SparseHessian, step: Vector, idle: float) -> Judged | None:
        """The interior point itself, if it will do; moved onto its bounds, if that will do too."""
        bench, (x, _, multipliers, _) = self._bench, self._model.interior
        evaluation, found = self._state.evaluation, None
        decrement = step @ hessian.times(step)
        for moves in (False, True):
            if moves:
                is_near = self._model.gaps < BARRIER.push**2 * found.sticks.longest_step
                x = self._on_face(x, Face(self._apparent.rows, self._apparent.sides & is_near))
                evaluation = bench.evaluate(x, evaluation) if bench.may_go_on else evaluation
            point = bench.point(evaluation)
            given = evaluation, point, multipliers, hessian.diagonal, step, decrement, idle
            if not point or not self._is_solved(verdict := judged(bench, self._state, *given)):
                break
            found = verdict
        return found

    def _is_solved(self, verdict: Judged) -> bool:
        """Wild multipliers raise the rounding floor, and with it the default tolerance."""
        sticks, model = verdict.sticks, self._model
        force = (
            norm(model.at.gradient)
            + min(self._force, self._state.setbacks.first_force) * sticks.point.size
        )
        return bool(
            verdict.accuracy.solved
            and sticks.measures.own.stationarity <= np.sqrt(sticks.tol) * force
        )

    def _step(self, hessian: SparseHessian, x: Vector, multipliers: Vector, at: Any) -> Any:
        face, bench, force, scales = self._face, self._bench, self._force, self._model.course.scales
        is_free = self._is_free(face)
        free = hessian.in_units(1.0 * is_free)
        jacobian = at.jacobian * is_free[None] * face.rows[:, None]
        dual = np.where(face.rows, bench.flat.epsilon, 1) / (force * scales**2)
        # Where the solution is not unique, the barrier's curvature keeps the step within bounds.
        primal = np.where(is_free, self._kept_stiffening(is_free), force)
        return with_least_shift(
            lambda shift: SparseSystem(
                bench.flat.factorizer, free, jacobian, primal + shift, dual, force
            ),
            lambda system: self._newton(system, face, hessian, x, multipliers, at),
            0.0,
            max(self.shift, BARRIER.saddle_shift**1.5 * force),
            force,
        )

    def _kept_stiffening(self, is_free: Vector) -> Vector:
        return np.minimum(self._model.stiffening, self._model.course.weight)

    def _newton(
        self,
        system: SparseSystem,
        face: Face,
        hessian: SparseHessian,
        x: Vector,
        multipliers: Vector,
        at: Any,
    ) -> tuple[Vector, Vector]:
        """The step onto the face and along it, and the multipliers at its end."""
        is_free, multipliers = self._is_free(face), multipliers * face.rows
        onto = self._on_face(x, face) - x
        slope = at.gradient + multipliers @ at.jacobian + (hessian.times(onto) if onto.any() else 0)
        can_be_met = face.rows & (np.abs(at.jacobian) @ is_free > 0)
        step, change = system.solve(
            -slope * is_free, -(at.values + at.jacobian @ onto) * can_be_met
        )
        return onto + step * is_free, multipliers + change * can_be_met

    def _is_free(self, face: Face) -> Vector:
        return self._walls.is_free & ~face.sides.any(0)

    def _on_face(self, x: Vector, face: Face | None = None) -> Vector:
        (below, above), (lower, upper) = (face or self._face).sides, self._walls.sides
        return np.where(below, lower, np.where(above, upper, x))

    def _revised(self, x: Vector, multipliers: Vector, at: Any) -> Face:
        """What was crossed is held, and what pulls the wrong way is let go."""
        walls, face = self._walls, self._face
        slope = at.gradient + multipliers @ at.jacobian
        is_crossed = np.array([x < walls.sides[0], x > walls.sides[1]])
        sides = walls.exists & np.where(face.sides, np.array([slope, -slope]) >= 0, is_crossed)
        rows = np.where(face.rows, multipliers >= 0, at.values > 0) | ~walls.is_inequality
        return Face(rows, sides)


def apparent_face(model: Model, predictor: Direction) -> Face:
    """Where a step with no barrier cuts the gap by more than the multiplier (Tapia's indicator)."""
    walls, (_, slacks, multipliers, bounds), change = model.walls, model.interior, predictor.change
    shares = model.gap_steps(change) / model.gaps
    sides = walls.exists & (shares < np.minimum(divide(change.bounds, bounds), 0))
    rows = divide(change.slacks, slacks) < divide(change.multipliers, multipliers)
    return Face(rows | ~walls.is_inequality, sides)
