"""The barrier problem about one interior point, and its Newton step.

The step is that of Chen and Goldfarb (2006) for the ℓ₂ penalty within a barrier. While the
multipliers fit in their ball, it is the usual primal-dual step.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.linalg import divide, norm
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.state import Course, Interior
from jaxpen._methods.auto.frame import Frame
from jaxpen._step.sparse_newton import Factorizer, SparseHessian, SparseSystem, Vector
from jaxpen._step.subproblem import excess

_SIGNS = np.array([[1.0], [-1.0]])


class Walls:
    """The bounds, in a frame's units. A parameter whose two bounds meet is fixed, and has none."""

    def __init__(self, frame: Frame) -> None:
        everywhere = np.full(frame.flat.n, np.inf)
        self.sides = np.array(frame.box or (-everywhere, everywhere))
        self.is_free = self.sides[0] < self.sides[1]
        self.exists = np.isfinite(self.sides) & self.is_free
        self.is_inequality = frame.is_inequality
        self.count = int(self.exists.sum() + self.is_inequality.sum())
        self._known = np.where(self.exists, self.sides, 0)
        self._least = 4 * np.spacing(np.abs(self._known)) + np.finfo(float).tiny ** 0.25
        self.pull = BARRIER.lone_pull * (1.0 * self.exists[0] - self.exists[1])

    def gaps(self, x: Vector) -> Vector:
        """To the lower bounds and to the upper; 1 where there is none."""
        return np.where(self.exists, np.maximum(_SIGNS * (x - self._known), self._least), 1)

    def inside(self, x: Vector) -> Vector:
        room = BARRIER.push * np.minimum(
            np.maximum(np.abs(self._known), 1), np.diff(self.sides, axis=0)
        )
        return np.clip(x, *(self.sides + _SIGNS * np.where(self.exists, room, 0)))

    def logarithms(self, interior: Interior) -> float:
        gaps, slacks = self.gaps(interior.x), interior.slacks[self.is_inequality]
        return np.log(gaps).sum() + np.log(slacks).sum() - self.pull @ interior.x


class Direction(NamedTuple):
    change: Interior
    longest: float
    """The share of it that the bounds allow the parameters and the slacks."""
    longest_dual: float


class Aim(NamedTuple):
    """What a step is to achieve."""

    weight: float
    unmet: Vector
    """To be removed from the constraints' values."""
    on_bounds: Any
    on_rows: Any
    """The products of the gaps, and of the slacks, with their multipliers."""
    reach: float
    """The share of the way to a bound that it may go."""


class Model:
    """`at` is the terms' linearisation at `interior`, in the frame's units."""

    def __init__(self, walls: Walls, interior: Interior, at: Any, course: Course) -> None:
        self.walls, self.interior, self.at, self.course = walls, interior, at, course
        self.gaps = walls.gaps(interior.x)
        self.unmet = at.values + interior.slacks
        self.distance = norm(course.scales * self.unmet)
        self._slacks = np.where(walls.is_inequality, interior.slacks, 1)
        self._duals = np.where(walls.is_inequality, interior.multipliers, 1)

    @functools.cached_property
    def lagrangian_slope(self) -> Vector:
        return self.at.gradient + self.interior.multipliers @ self.at.jacobian

    @functools.cached_property
    def barrier_slope(self) -> Vector:
        """That of −Σlog, by the parameters."""
        return self.walls.pull - (_SIGNS * self.walls.exists / self.gaps).sum(0)

    @functools.cached_property
    def force_sums(self) -> Vector:
        """For each parameter, the size of what adds up to the Lagrangian's gradient."""
        at = self.at
        return np.abs(at.gradient) + np.abs(self.interior.multipliers) @ np.abs(at.jacobian)

    @functools.cached_property
    def value_sums(self) -> Vector:
        return np.abs(self.at.jacobian) @ np.abs(self.interior.x) + self.interior.slacks

    @functools.cached_property
    def parts(self) -> Vector:
        """The objective, the barrier, and the distance from the constraints."""
        return np.array([self.at.objective, -self.walls.logarithms(self.interior), self.distance])

    def error(self, weight: float, force: float, rounding: float) -> float:
        """How far the barrier problem of this `weight` is from solved, as a force."""
        walls, (_, slacks, multipliers, bounds), course = self.walls, self.interior, self.course
        unbalanced = self.lagrangian_slope - (_SIGNS * bounds).sum(0) + weight * walls.pull
        unmet = self.unmet - self._elasticity * multipliers
        errors = (
            (np.abs(unbalanced) - rounding * force) * walls.is_free,
            force * course.scales * (np.abs(unmet) - rounding * self.value_sums),
            np.abs(bounds * self.gaps - weight) * walls.exists,
            np.abs(multipliers * slacks - weight) * walls.is_inequality,
        )
        return max(error.max(initial=0) for error in errors)

    def final_error(self, force: float, rounding: float) -> float:
        """The same with no barrier, with the bounds' multipliers that suit it best."""
        walls, slope, multipliers = self.walls, self.lagrangian_slope, self.interior.multipliers
        room = np.where(walls.exists, np.minimum(self.gaps, 1), 1.0 * walls.is_free)
        values = self.at.values - self._elasticity * multipliers
        unmet = np.abs(excess(values, walls.is_inequality)) - rounding * self.value_sums
        errors = (
            np.abs(slope) * np.where(slope > 0, *room) - rounding * force,
            force * self.course.scales * unmet,
            np.abs(multipliers * values) * walls.is_inequality,
        )
        return max(error.max(initial=0) for error in errors)

    def error_per_wall(self, force: float, rounding: float) -> float:
        """The scale for a weight that is not to fall far ahead of the error."""
        return min(self.final_error(force, rounding), force) / self.walls.count**0.5

    @property
    def largest_unmet(self) -> float:
        """The largest scaled violation that the step is to remove."""
        unmet = self.unmet - self._elasticity * self.interior.multipliers
        return np.abs(self.course.scales * unmet).max()

    @property
    def _elasticity(self) -> Vector:
        """The linearised constraints are left unmet by this times their multipliers."""
        course = self.course
        return (self.distance / course.penalty if course.is_elastic else 0) / course.scales**2

    def system(
        self,
        factorizer: Factorizer,
        hessian: SparseHessian,
        shift: float,
        force: float,
        rounding: float,
    ) -> SparseSystem:
        walls, course = self.walls, self.course
        # Values that are wrong by rounding must not move redundant multipliers far.
        dual = walls.is_inequality * self._slacks / self._duals + rounding / (
            force * course.scales**2
        )
        dual = dual + self._elasticity
        primal = np.where(walls.is_free, self.stiffening + shift, force)
        jacobian = self.at.jacobian
        if not walls.is_free.all():
            hessian = hessian.in_units(1.0 * walls.is_free)
            jacobian = jacobian * walls.is_free[None]
        return SparseSystem(factorizer, hessian, jacobian, primal, dual, force)

    @functools.cached_property
    def stiffening(self) -> Vector:
        """The barrier's Hessian in the parameters, as the bounds' multipliers estimate it."""
        return (self.interior.bounds / self.gaps).sum(0)

    @property
    def complementarity(self) -> float:
        """The mean product of a gap and its multiplier."""
        _, slacks, multipliers, bounds = self.interior
        return (np.vdot(bounds, self.gaps) + slacks @ multipliers) / max(self.walls.count, 1)

    def products_after(self, direction: Direction) -> float:
        """The same mean after the longest steps."""
        (_, slacks, multipliers, bounds), (change, primal, dual) = self.interior, direction
        on_bounds = np.vdot(
            bounds + dual * change.bounds, self.gaps + primal * self.gap_steps(change)
        )
        on_rows = (slacks + primal * change.slacks) @ (multipliers + dual * change.multipliers)
        return (on_bounds + on_rows) / max(self.walls.count, 1)

    def gap_steps(self, change: Interior) -> Vector:
        return _SIGNS * change.x * self.walls.exists

    def direction(self, system: SparseSystem, aim: Aim) -> Direction:
        walls, (_, slacks, multipliers, bounds) = self.walls, self.interior
        signed, aimed = walls.is_inequality, walls.exists * aim.on_bounds / self.gaps
        centring = signed * (aim.on_rows / self._duals - slacks)
        values = -aim.unmet - centring + self._elasticity * multipliers
        slope = self.lagrangian_slope - (aimed[0] - aimed[1]) + aim.weight * walls.pull
        step, rows = system.solve(-slope * walls.is_free, values)
        slack_step = centring - signed * slacks / self._duals * rows
        gap_shares = _SIGNS * step * walls.exists / self.gaps
        bound_step = aimed - bounds * (1 + gap_shares)
        primal = min(np.min(gap_shares), np.min(slack_step / self._slacks))
        dual = min(np.min(divide(bound_step, bounds)), np.min(signed * rows / self._duals))
        longest, longest_dual = (aim.reach / max(-fall, aim.reach) for fall in (primal, dual))
        return Direction(Interior(step, slack_step, rows, bound_step), longest, longest_dual)

    def aim(self, weight: float, force: float, predictor: Direction | None = None) -> Aim:
        """At the central path. A `predictor` gives Mehrotra's (1992) second-order term."""
        on_bounds = on_rows = weight
        if predictor is not None:
            change = predictor.change
            on_bounds = weight - self.gap_steps(change) * change.bounds
            on_rows = weight - change.slacks * change.multipliers
        return Aim(
            weight, self.unmet, on_bounds, on_rows, max(BARRIER.to_boundary, 1 - weight / force)
        )

    def slope(self, change: Interior) -> float:
        """That of the barrier function along `change`."""
        weight = self.course.weight
        slope = (self.at.gradient + weight * self.barrier_slope) @ change.x
        return slope - weight * (change.slacks / self._slacks).sum()

    def curvature(self, change: Interior, hessian: SparseHessian) -> float:
        """That of the barrier problem along `change`, as far as it is known without products."""
        step, diagonal = change.x, self.stiffening + hessian.remainder_diagonal
        on_rows = (self._duals / self._slacks) @ change.slacks**2
        return max(step @ (hessian.matrix @ step + diagonal * step) + on_rows, 0)

    def moved(self, direction: Direction, share: float) -> Interior:
        """With the bounds' multipliers kept within a wide band about the central path."""
        (x, slacks, multipliers, bounds), change = self.interior, direction.change
        walls, weight, spread = self.walls, self.course.weight, BARRIER.dual_spread
        x = x + share * change.x
        slacks = slacks + share * change.slacks
        signed = walls.is_inequality
        multipliers = (
            multipliers + np.where(signed, direction.longest_dual, share) * change.multipliers
        )
        if self.course.is_elastic:
            multipliers *= min(
                1, divide(self.course.penalty, norm(multipliers / self.course.scales))
            )

        def banded(duals: Vector, gaps: Vector) -> Vector:
            return np.clip(duals, weight / (spread * gaps), spread * weight / gaps)

        bounds = walls.exists * banded(
            bounds + direction.longest_dual * change.bounds, walls.gaps(x)
        )
        return Interior(
            x, slacks, np.where(signed, banded(multipliers, slacks), multipliers), bounds
        )
