"""Crossover: the move from an interior point to a solution exactly on its active bounds.

The interior point tells which bounds and inequalities are active. Newton steps then hold those as
equalities and revise the choice, as a primal-dual active-set method does (Hintermüller, Ito and
Kunisch, 2002). The interior point is kept, in case this fails.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.linalg import divide, norm
from jaxpen._base.sparse_rows import Vector
from jaxpen._linalg.primal_dual import Hessian, PrimalDualSystem
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.evaluator import Evaluator
from jaxpen._methods.auto.barrier.inertia import correct_inertia
from jaxpen._methods.auto.barrier.model import BarrierModel, Bounds, Direction
from jaxpen._methods.auto.barrier.state import BarrierState
from jaxpen._methods.auto.barrier.step import BarrierStep
from jaxpen._methods.auto.barrier.termination import Candidate, TerminationTest, check_termination
from jaxpen._methods.auto.constants import CONSTANTS


class WorkingSet(NamedTuple):
    """The constraints and bounds that are taken to be active at the solution.

    Tapia's indicators give the first guess (El-Bakry, Tapia and Zhang, 1994).
    """

    rows: Vector
    """The constraints that hold as equalities."""
    sides: Vector
    """Whether each parameter is held at its lower bound, and at its upper."""
    bounds: Bounds

    @classmethod
    def identify(cls, model: BarrierModel, predictor: Direction) -> "WorkingSet":
        """Where a step with no barrier cuts a gap by more than its multiplier (Tapia's test)."""
        bounds = model.bounds
        change = predictor.change
        _, slacks, multipliers, bound_multipliers = model.interior
        shares = model.gap_steps(change) / model.gaps
        sides = bounds.exists & (
            shares < np.minimum(divide(change.bound_multipliers, bound_multipliers), 0)
        )
        rows = divide(change.slacks, slacks) < divide(change.multipliers, multipliers)
        return cls(rows | ~bounds.is_inequality, sides, bounds)

    @property
    def is_free(self) -> Vector:
        return self.bounds.is_free & ~self.sides.any(0)

    def project(self, x: Vector) -> Vector:
        lower, upper = self.bounds.sides
        return np.where(self.sides[0], lower, np.where(self.sides[1], upper, x))

    def revise(self, x: Vector, multipliers: Vector, at: Any) -> "WorkingSet":
        """Add what was crossed, and drop what has a multiplier of the wrong sign."""
        bounds, slope = self.bounds, at.gradient + multipliers @ at.jacobian
        is_crossed = np.array([x < bounds.sides[0], x > bounds.sides[1]])
        sides = bounds.exists & np.where(self.sides, np.array([slope, -slope]) >= 0, is_crossed)
        rows = np.where(self.rows, multipliers >= 0, at.values > 0)
        return WorkingSet(rows | ~bounds.is_inequality, sides, bounds)


class _Iterate(NamedTuple):
    """A primal-dual point of the active-set method, with the linearisation there."""

    x: Vector
    multipliers: Vector
    at: Any


class Crossover:
    """One attempt at crossover, from the point that the step `taken` reached.

    Attributes:
        shift: That which the latest Hessian needed to be positive along the active constraints.
    """

    def __init__(
        self, evaluator: Evaluator, state: BarrierState, taken: BarrierStep, predictor: Direction
    ) -> None:
        self._evaluator, self._state, self._taken = evaluator, state, taken
        self._working_set, self.shift = WorkingSet.identify(taken.before, predictor), 0.0
        self._idle = max(float(state.safeguards.failures) - 1, 0)

    def solution(self) -> TerminationTest | None:
        found = self._run_active_set()
        return found or (self._accept_interior() if self._state.safeguards.failures else None)

    def _run_active_set(self) -> TerminationTest | None:
        evaluator, model, evaluation = self._evaluator, self._taken.after, self._state.evaluation
        iterate = _Iterate(model.interior.x, model.interior.multipliers, model.at)
        working_set, hessian, least = self._working_set, self._taken.hessian, np.inf
        for number in range(BARRIER.crossover_steps):
            if not evaluator.may_go_on:
                break
            hessian = evaluator.hessian(evaluation, iterate.multipliers) if number else hessian
            if (solved := self._solve_kkt(working_set, hessian, iterate)) is None:
                break
            system, (step, multipliers), self.shift = solved
            x = working_set.project(iterate.x + step)
            evaluation = evaluator.evaluate(x, evaluation)
            if (point := evaluator.point(evaluation)) is None:
                break
            signed = np.where(
                working_set.bounds.is_inequality, np.maximum(multipliers, 0), multipliers
            )
            iterate = _Iterate(point.x, signed, point.at)
            step, _ = _newton_step(system, working_set, hessian, iterate)
            if not np.isfinite(step).all():
                break
            decrement = step @ (point.at.gradient + signed @ point.at.jacobian)
            found = Candidate(evaluation, point, signed, hessian.diagonal, step, decrement)
            verdict = check_termination(evaluator, self._state, found, 0)
            error = float(verdict.termination.kkt.error)
            if not verdict.accuracy.solved and error > least / 2:
                verdict = check_termination(evaluator, self._state, found, self._idle + 1)
            if self._passes(verdict):
                return verdict
            if error > min(
                CONSTANTS.progress * least,
                BARRIER.crossover_divergence * self._taken.gradient_scale,
            ):
                break
            working_set, least = working_set.revise(x, multipliers, point.at), error
        return None

    def _accept_interior(self) -> TerminationTest | None:
        """The interior point itself, if it will do; moved onto its bounds, if that will do too."""
        evaluator, model, evaluation = self._evaluator, self._taken.after, self._state.evaluation
        if (newton := self._affine_scaling_step()) is None:
            return None
        rest = model.interior.multipliers, self._taken.hessian.diagonal, *newton

        def accept_if_solved(evaluation: Any) -> TerminationTest | None:
            point = evaluator.point(evaluation)
            verdict = point and check_termination(
                evaluator, self._state, Candidate(evaluation, point, *rest), self._idle
            )
            return verdict if verdict and self._passes(verdict) else None

        if (found := accept_if_solved(evaluation)) is None or not evaluator.may_go_on:
            return found
        is_near = model.gaps < BARRIER.push**2 * found.termination.longest_step
        x = self._working_set._replace(sides=self._working_set.sides & is_near).project(
            model.interior.x
        )
        return accept_if_solved(evaluator.evaluate(x, evaluation)) or found

    def _affine_scaling_step(self) -> tuple[Vector, float] | None:
        """The step with no barrier, and its decrement. A larger shift than it needs would make it
        short at any point."""
        flat, (_, model, hessian, gradient_scale, *_) = self._evaluator.flat, self._taken
        found = correct_inertia(
            lambda shift: model.system(
                flat.factorizer, hessian, shift, gradient_scale, flat.epsilon
            ),
            lambda system, _: model.direction(system, model.target(0, gradient_scale)).change.x,
            0.0,
            BARRIER.least_damping * gradient_scale,
            gradient_scale,
        )
        if found is None:
            return None
        _, step, shift = found
        return step, step @ (hessian.times(step) + shift * step)

    def _passes(self, verdict: TerminationTest) -> bool:
        """Wild multipliers would raise the rounding floor, and with it the default tolerance."""
        termination, gradient_scale = (
            verdict.termination,
            min(self._taken.gradient_scale, self._state.safeguards.first_gradient_scale),
        )
        gradient_scale = (
            norm(termination.point.at.gradient) + gradient_scale * termination.point.size
        )
        is_balanced = (
            termination.kkt.scaled.stationarity <= np.sqrt(termination.tol) * gradient_scale
        )
        return bool(verdict.accuracy.solved and is_balanced)

    def _solve_kkt(self, working_set: WorkingSet, hessian: Hessian, iterate: _Iterate) -> Any:
        flat = self._evaluator.flat
        model = self._taken.after
        gradient_scale = self._taken.gradient_scale
        is_free = working_set.is_free
        free = hessian.scale_variables(1.0 * is_free)
        jacobian = iterate.at.jacobian * is_free[None] * working_set.rows[:, None]
        dual = np.where(working_set.rows, flat.epsilon, 1) / (
            gradient_scale * model.merit.scales**2
        )
        # Where the solution is not unique, a trace of the barrier keeps the step within bounds.
        primal = np.where(
            is_free,
            np.minimum(model.barrier_hessian, model.merit.barrier_parameter),
            gradient_scale,
        )
        return correct_inertia(
            lambda shift: PrimalDualSystem(
                flat.factorizer, free, jacobian, primal + shift, dual, gradient_scale
            ),
            lambda system, _: _newton_step(system, working_set, hessian, iterate),
            0.0,
            max(self.shift, BARRIER.least_damping * gradient_scale),
            gradient_scale,
        )


def _newton_step(
    system: PrimalDualSystem, working_set: WorkingSet, hessian: Hessian, iterate: _Iterate
) -> tuple[Vector, Vector]:
    """The step onto the active constraints and along them, and the multipliers at its end."""
    at, is_free, multipliers = (
        iterate.at,
        working_set.is_free,
        iterate.multipliers * working_set.rows,
    )
    onto = working_set.project(iterate.x) - iterate.x
    slope = at.gradient + multipliers @ at.jacobian + (hessian.times(onto) if onto.any() else 0)
    can_be_met = working_set.rows & (np.abs(at.jacobian) @ is_free > 0)
    step, change = system.solve(-slope * is_free, -(at.values + at.jacobian @ onto) * can_be_met)
    return onto + step * is_free, multipliers + change * can_be_met
