"""From near a solution to the solution itself, with parameters exactly on their active bounds.

The barrier's point tells which bounds and inequalities are active. Newton steps then hold those as
equalities and revise the choice, as a primal-dual active-set method does (Hintermüller, Ito and
Kunisch, 2002). The interior point is kept, in case this fails.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.linalg import divide, norm
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.judging import Candidate, Judged, judged
from jaxpen._methods.auto.barrier.model import Direction, Model, Walls
from jaxpen._methods.auto.barrier.state import BarrierState
from jaxpen._methods.auto.barrier.step import Stepped
from jaxpen._methods.auto.barrier.workbench import Workbench, with_least_shift
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._step.sparse_newton import NegativeCurvature, SparseHessian, SparseSystem, Vector


class Contact(NamedTuple):
    """Which constraints and bounds the solution is taken to touch."""

    rows: Vector
    """The constraints that hold as equalities."""
    sides: Vector
    """Whether each parameter is held at its lower bound, and at its upper."""
    walls: Walls

    @classmethod
    def apparent(cls, model: Model, predictor: Direction) -> "Contact":
        """Where a step with no barrier cuts a gap by more than its multiplier (Tapia's test)."""
        walls = model.walls
        change = predictor.change
        _, slacks, multipliers, bounds = model.interior
        shares = model.gap_steps(change) / model.gaps
        sides = walls.exists & (shares < np.minimum(divide(change.bounds, bounds), 0))
        rows = divide(change.slacks, slacks) < divide(change.multipliers, multipliers)
        return cls(rows | ~walls.is_inequality, sides, walls)

    @property
    def is_free(self) -> Vector:
        return self.walls.is_free & ~self.sides.any(0)

    def onto(self, x: Vector) -> Vector:
        lower, upper = self.walls.sides
        return np.where(self.sides[0], lower, np.where(self.sides[1], upper, x))

    def revised(self, x: Vector, multipliers: Vector, at: Any) -> "Contact":
        """What was crossed is held, and what pulls the wrong way is let go."""
        walls, slope = self.walls, at.gradient + multipliers @ at.jacobian
        is_crossed = np.array([x < walls.sides[0], x > walls.sides[1]])
        sides = walls.exists & np.where(self.sides, np.array([slope, -slope]) >= 0, is_crossed)
        rows = np.where(self.rows, multipliers >= 0, at.values > 0)
        return Contact(rows | ~walls.is_inequality, sides, walls)


class _Near(NamedTuple):
    x: Vector
    multipliers: Vector
    at: Any


class Landing:
    """From the point that `stepped` reached.

    Attributes:
        shift: That which the latest Hessian needed to be positive along the active constraints.
    """

    def __init__(
        self, bench: Workbench, state: BarrierState, stepped: Stepped, predictor: Direction
    ) -> None:
        self._bench, self._state, self._stepped = bench, state, stepped
        self._contact, self.shift = Contact.apparent(stepped.before, predictor), 0.0
        self._idle = max(float(state.setbacks.failures) - 1, 0)

    def solution(self) -> Judged | None:
        found = self._by_newton()
        return found or (self._interior() if self._state.setbacks.failures else None)

    def _by_newton(self) -> Judged | None:
        bench, model, evaluation = self._bench, self._stepped.after, self._state.evaluation
        near = _Near(model.interior.x, model.interior.multipliers, model.at)
        contact, hessian, least = self._contact, self._stepped.hessian, np.inf
        for number in range(BARRIER.landing_steps):
            if not bench.may_go_on:
                break
            hessian = bench.hessian(evaluation, near.multipliers) if number else hessian
            if (solved := self._solved(contact, hessian, near)) is None:
                break
            system, (step, multipliers), self.shift = solved
            x = contact.onto(near.x + step)
            evaluation = bench.evaluate(x, evaluation)
            if (point := bench.point(evaluation)) is None:
                break
            signed = np.where(contact.walls.is_inequality, np.maximum(multipliers, 0), multipliers)
            near = _Near(point.x, signed, point.at)
            try:
                step, _ = _newton_step(system, contact, hessian, near)
            except NegativeCurvature:
                break
            decrement = step @ (point.at.gradient + signed @ point.at.jacobian)
            found = Candidate(evaluation, point, signed, hessian.diagonal, step, decrement)
            verdict = judged(bench, self._state, found, 0)
            error = float(verdict.sticks.measures.error)
            if not verdict.accuracy.solved and error > least / 2:
                verdict = judged(bench, self._state, found, self._idle + 1)
            if self._passes(verdict):
                return verdict
            if error > min(CONSTANTS.progress * least, BARRIER.wild_landing * self._stepped.force):
                break
            contact, least = contact.revised(x, multipliers, point.at), error
        return None

    def _interior(self) -> Judged | None:
        """The interior point itself, if it will do; moved onto its bounds, if that will do too."""
        bench, model, evaluation = self._bench, self._stepped.after, self._state.evaluation
        if (newton := self._least_shifted_step()) is None:
            return None
        rest = model.interior.multipliers, self._stepped.hessian.diagonal, *newton

        def if_solved(evaluation: Any) -> Judged | None:
            point = bench.point(evaluation)
            verdict = point and judged(
                bench, self._state, Candidate(evaluation, point, *rest), self._idle
            )
            return verdict if verdict and self._passes(verdict) else None

        if (found := if_solved(evaluation)) is None or not bench.may_go_on:
            return found
        is_near = model.gaps < BARRIER.push**2 * found.sticks.longest_step
        x = self._contact._replace(sides=self._contact.sides & is_near).onto(model.interior.x)
        return if_solved(bench.evaluate(x, evaluation)) or found

    def _least_shifted_step(self) -> tuple[Vector, float] | None:
        """The step with no barrier, and its decrement. A larger shift than it needs would make it
        short at any point."""
        flat, (_, model, hessian, force, *_) = self._bench.flat, self._stepped
        found = with_least_shift(
            lambda shift: model.system(flat.factorizer, hessian, shift, force, flat.epsilon),
            lambda system, _: model.direction(system, model.aim(0, force)).change.x,
            0.0,
            BARRIER.least_damping * force,
            force,
        )
        if found is None:
            return None
        _, step, shift = found
        return step, step @ (hessian.times(step) + shift * step)

    def _passes(self, verdict: Judged) -> bool:
        """Wild multipliers would raise the rounding floor, and with it the default tolerance."""
        sticks, force = verdict.sticks, min(self._stepped.force, self._state.setbacks.first_force)
        force = norm(sticks.point.at.gradient) + force * sticks.point.size
        is_balanced = sticks.measures.own.stationarity <= np.sqrt(sticks.tol) * force
        return bool(verdict.accuracy.solved and is_balanced)

    def _solved(self, contact: Contact, hessian: SparseHessian, near: _Near) -> Any:
        flat = self._bench.flat
        model = self._stepped.after
        force = self._stepped.force
        is_free = contact.is_free
        free = hessian.in_units(1.0 * is_free)
        jacobian = near.at.jacobian * is_free[None] * contact.rows[:, None]
        dual = np.where(contact.rows, flat.epsilon, 1) / (force * model.course.scales**2)
        # Where the solution is not unique, a trace of the barrier keeps the step within bounds.
        primal = np.where(is_free, np.minimum(model.stiffening, model.course.weight), force)
        return with_least_shift(
            lambda shift: SparseSystem(
                flat.factorizer, free, jacobian, primal + shift, dual, force
            ),
            lambda system, _: _newton_step(system, contact, hessian, near),
            0.0,
            max(self.shift, BARRIER.least_damping * force),
            force,
        )


def _newton_step(
    system: SparseSystem, contact: Contact, hessian: SparseHessian, near: _Near
) -> tuple[Vector, Vector]:
    """The step onto the active constraints and along them, and the multipliers at its end."""
    at, is_free, multipliers = near.at, contact.is_free, near.multipliers * contact.rows
    onto = contact.onto(near.x) - near.x
    slope = at.gradient + multipliers @ at.jacobian + (hessian.times(onto) if onto.any() else 0)
    can_be_met = contact.rows & (np.abs(at.jacobian) @ is_free > 0)
    step, change = system.solve(-slope * is_free, -(at.values + at.jacobian @ onto) * can_be_met)
    return onto + step * is_free, multipliers + change * can_be_met
