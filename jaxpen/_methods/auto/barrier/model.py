"""The barrier problem about one interior point, and its primal-dual Newton step.

The step is that of Chen and Goldfarb (2006) for the ℓ₂ penalty within a barrier. While the
multipliers fit in their ball, it is the usual primal-dual step.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.linalg import divide, norm
from jaxpen._base.sparse_rows import Vector
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.primal_dual import Hessian, PrimalDualSystem
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.barrier.constants import BARRIER
from jaxpen._methods.auto.barrier.state import BarrierMerit, PrimalDual
from jaxpen._methods.auto.scaling import Scaling

_SIGNS = np.array([[1.0], [-1.0]])


class Bounds:
    """The bounds on the scaled variables. A parameter whose bounds meet is fixed, and has none.

    `linear_damping` draws a parameter towards a one-sided bound (Wächter and Biegler, 2006).
    """

    def __init__(self, scaling: Scaling) -> None:
        everywhere = np.full(scaling.flat.n, np.inf)
        self.sides = np.array(scaling.box or (-everywhere, everywhere))
        self.is_free = self.sides[0] < self.sides[1]
        self.exists = np.isfinite(self.sides) & self.is_free
        self.is_inequality = scaling.is_inequality
        self.count = int(self.exists.sum() + self.is_inequality.sum())
        self._known = np.where(self.exists, self.sides, 0)
        self._least = 4 * np.spacing(np.abs(self._known)) + np.finfo(float).tiny ** 0.25
        self.linear_damping = BARRIER.one_sided_damping * (1.0 * self.exists[0] - self.exists[1])

    def gaps(self, x: Vector) -> Vector:
        """To the lower bounds and to the upper; 1 where there is none."""
        return np.where(self.exists, np.maximum(_SIGNS * (x - self._known), self._least), 1)

    def inside(self, x: Vector) -> Vector:
        room = BARRIER.push * np.minimum(
            np.maximum(np.abs(self._known), 1), np.diff(self.sides, axis=0)
        )
        return np.clip(x, *(self.sides + _SIGNS * np.where(self.exists, room, 0)))

    def logarithms(self, interior: PrimalDual) -> float:
        gaps, slacks = self.gaps(interior.x), interior.slacks[self.is_inequality]
        return np.log(gaps).sum() + np.log(slacks).sum() - self.linear_damping @ interior.x


class Direction(NamedTuple):
    """A primal-dual direction, with the step lengths that the fraction to the boundary allows."""

    change: PrimalDual
    max_step: float
    """The share of it that the bounds allow the parameters and the slacks."""
    max_dual_step: float


class NewtonTarget(NamedTuple):
    """The right-hand side of the perturbed KKT conditions, at which a Newton step aims."""

    barrier_parameter: float
    residual: Vector
    """To be removed from the constraints' values."""
    on_bounds: Any
    on_rows: Any
    """The products of the gaps, and of the slacks, with their multipliers."""
    fraction_to_boundary: float
    """The share τ of the way to a bound that the step may go (Wächter and Biegler, 2006)."""


class BarrierModel:
    """The barrier problem's local model at `interior`, where the scaled linearisation is `at`."""

    def __init__(self, bounds: Bounds, interior: PrimalDual, at: Any, merit: BarrierMerit) -> None:
        self.bounds, self.interior, self.at, self.merit = bounds, interior, at, merit
        self.gaps = bounds.gaps(interior.x)
        self.residual = at.values + interior.slacks
        self.distance = norm(merit.scales * self.residual)
        self._slacks = np.where(bounds.is_inequality, interior.slacks, 1)
        self._duals = np.where(bounds.is_inequality, interior.multipliers, 1)

    @functools.cached_property
    def lagrangian_slope(self) -> Vector:
        return self.at.gradient + self.interior.multipliers @ self.at.jacobian

    @functools.cached_property
    def barrier_slope(self) -> Vector:
        """That of −Σlog, by the parameters."""
        return self.bounds.linear_damping - (_SIGNS * self.bounds.exists / self.gaps).sum(0)

    @functools.cached_property
    def gradient_sums(self) -> Vector:
        """For each parameter, the size of what adds up to the Lagrangian's gradient."""
        at = self.at
        return np.abs(at.gradient) + np.abs(self.interior.multipliers) @ np.abs(at.jacobian)

    @functools.cached_property
    def value_sums(self) -> Vector:
        return np.abs(self.at.jacobian) @ np.abs(self.interior.x) + self.interior.slacks

    @functools.cached_property
    def parts(self) -> Vector:
        """The objective, the barrier, and the distance from the constraints."""
        return np.array([self.at.objective, -self.bounds.logarithms(self.interior), self.distance])

    def error(self, barrier_parameter: float, gradient_scale: float, rounding: float) -> float:
        """Return the KKT error of the barrier problem, in the gradient's units."""
        bounds, (_, slacks, multipliers, bound_multipliers), merit = (
            self.bounds,
            self.interior,
            self.merit,
        )
        unbalanced = (
            self.lagrangian_slope
            - (_SIGNS * bound_multipliers).sum(0)
            + barrier_parameter * bounds.linear_damping
        )
        residual = self.residual - self._elasticity * multipliers
        errors = (
            (np.abs(unbalanced) - rounding * gradient_scale) * bounds.is_free,
            gradient_scale * merit.scales * (np.abs(residual) - rounding * self.value_sums),
            np.abs(bound_multipliers * self.gaps - barrier_parameter) * bounds.exists,
            np.abs(multipliers * slacks - barrier_parameter) * bounds.is_inequality,
        )
        return max(error.max(initial=0) for error in errors)

    def final_error(self, gradient_scale: float, rounding: float) -> float:
        """The same with no barrier, with the bounds' multipliers that suit it best."""
        bounds, slope, multipliers = self.bounds, self.lagrangian_slope, self.interior.multipliers
        room = np.where(bounds.exists, np.minimum(self.gaps, 1), 1.0 * bounds.is_free)
        values = self.at.values - self._elasticity * multipliers
        residual = np.abs(excess(values, bounds.is_inequality)) - rounding * self.value_sums
        errors = (
            np.abs(slope) * np.where(slope > 0, *room) - rounding * gradient_scale,
            gradient_scale * self.merit.scales * residual,
            np.abs(multipliers * values) * bounds.is_inequality,
        )
        return max(error.max(initial=0) for error in errors)

    def error_per_bound(self, gradient_scale: float, rounding: float) -> float:
        """Return the scale for a barrier parameter that is not to fall far ahead of the error."""
        return (
            min(self.final_error(gradient_scale, rounding), gradient_scale) / self.bounds.count**0.5
        )

    @property
    def largest_residual(self) -> float:
        """The largest scaled violation that the step is to remove."""
        residual = self.residual - self._elasticity * self.interior.multipliers
        return np.abs(self.merit.scales * residual).max()

    @property
    def _elasticity(self) -> Vector:
        """The linearised constraints are left unmet by this times their multipliers."""
        merit = self.merit
        return (self.distance / merit.penalty if merit.is_elastic else 0) / merit.scales**2

    def system(
        self,
        factorizer: Factorizer,
        hessian: Hessian,
        shift: float,
        gradient_scale: float,
        rounding: float,
    ) -> PrimalDualSystem:
        bounds, merit = self.bounds, self.merit
        # Values that are wrong by rounding must not move redundant multipliers far.
        dual = bounds.is_inequality * self._slacks / self._duals + rounding / (
            gradient_scale * merit.scales**2
        )
        dual = dual + self._elasticity
        primal = np.where(bounds.is_free, self.barrier_hessian + shift, gradient_scale)
        jacobian = self.at.jacobian
        if not bounds.is_free.all():
            hessian = hessian.scale_variables(1.0 * bounds.is_free)
            jacobian = jacobian * bounds.is_free[None]
        return PrimalDualSystem(factorizer, hessian, jacobian, primal, dual, gradient_scale)

    @functools.cached_property
    def barrier_hessian(self) -> Vector:
        """The barrier's Hessian in the parameters, as the bounds' multipliers estimate it."""
        return (self.interior.bound_multipliers / self.gaps).sum(0)

    @property
    def complementarity(self) -> float:
        """The mean product of a gap and its multiplier."""
        _, slacks, multipliers, bound_multipliers = self.interior
        return (np.vdot(bound_multipliers, self.gaps) + slacks @ multipliers) / max(
            self.bounds.count, 1
        )

    def products_after(self, direction: Direction) -> float:
        """The same mean after the longest steps."""
        (_, slacks, multipliers, bound_multipliers), (change, primal, dual) = (
            self.interior,
            direction,
        )
        on_bounds = np.vdot(
            bound_multipliers + dual * change.bound_multipliers,
            self.gaps + primal * self.gap_steps(change),
        )
        on_rows = (slacks + primal * change.slacks) @ (multipliers + dual * change.multipliers)
        return (on_bounds + on_rows) / max(self.bounds.count, 1)

    def gap_steps(self, change: PrimalDual) -> Vector:
        return _SIGNS * change.x * self.bounds.exists

    def direction(self, system: PrimalDualSystem, target: NewtonTarget) -> Direction:
        bounds, (_, slacks, multipliers, bound_multipliers) = self.bounds, self.interior
        signed, aimed = bounds.is_inequality, bounds.exists * target.on_bounds / self.gaps
        centring = signed * (target.on_rows / self._duals - slacks)
        values = -target.residual - centring + self._elasticity * multipliers
        slope = (
            self.lagrangian_slope
            - (aimed[0] - aimed[1])
            + target.barrier_parameter * bounds.linear_damping
        )
        step, rows = system.solve(-slope * bounds.is_free, values)
        slack_step = centring - signed * slacks / self._duals * rows
        gap_shares = _SIGNS * step * bounds.exists / self.gaps
        bound_step = aimed - bound_multipliers * (1 + gap_shares)
        primal = min(np.min(gap_shares), np.min(slack_step / self._slacks))
        dual = min(
            np.min(divide(bound_step, bound_multipliers)), np.min(signed * rows / self._duals)
        )
        max_step, max_dual_step = (
            target.fraction_to_boundary / max(-fall, target.fraction_to_boundary)
            for fall in (primal, dual)
        )
        return Direction(PrimalDual(step, slack_step, rows, bound_step), max_step, max_dual_step)

    def target(
        self, barrier_parameter: float, gradient_scale: float, predictor: Direction | None = None
    ) -> NewtonTarget:
        """At the central path. A `predictor` gives Mehrotra's (1992) second-order term."""
        on_bounds = on_rows = barrier_parameter
        if predictor is not None:
            change = predictor.change
            on_bounds = barrier_parameter - self.gap_steps(change) * change.bound_multipliers
            on_rows = barrier_parameter - change.slacks * change.multipliers
        return NewtonTarget(
            barrier_parameter,
            self.residual,
            on_bounds,
            on_rows,
            max(BARRIER.least_fraction_to_boundary, 1 - barrier_parameter / gradient_scale),
        )

    def slope(self, change: PrimalDual) -> float:
        """That of the barrier function along `change`."""
        barrier_parameter = self.merit.barrier_parameter
        slope = (self.at.gradient + barrier_parameter * self.barrier_slope) @ change.x
        return slope - barrier_parameter * (change.slacks / self._slacks).sum()

    def curvature(self, change: PrimalDual, hessian: Hessian) -> float:
        """That of the barrier problem along `change`, as far as it is known without products."""
        step, diagonal = change.x, self.barrier_hessian + hessian.remainder_diagonal
        on_rows = (self._duals / self._slacks) @ change.slacks**2
        return max(step @ (hessian.matrix @ step + diagonal * step) + on_rows, 0)

    def take_step(self, direction: Direction, step_length: float) -> PrimalDual:
        """With the bounds' multipliers kept within a wide band about the central path."""
        (x, slacks, multipliers, bound_multipliers), change = self.interior, direction.change
        bounds, barrier_parameter, spread = (
            self.bounds,
            self.merit.barrier_parameter,
            BARRIER.dual_spread,
        )
        x = x + step_length * change.x
        slacks = slacks + step_length * change.slacks
        signed = bounds.is_inequality
        multipliers = (
            multipliers
            + np.where(signed, direction.max_dual_step, step_length) * change.multipliers
        )
        if self.merit.is_elastic:
            multipliers *= min(1, divide(self.merit.penalty, norm(multipliers / self.merit.scales)))

        def clip_to_band(duals: Vector, gaps: Vector) -> Vector:
            return np.clip(
                duals, barrier_parameter / (spread * gaps), spread * barrier_parameter / gaps
            )

        bound_multipliers = bounds.exists * clip_to_band(
            bound_multipliers + direction.max_dual_step * change.bound_multipliers, bounds.gaps(x)
        )
        return PrimalDual(
            x,
            slacks,
            np.where(signed, clip_to_band(multipliers, slacks), multipliers),
            bound_multipliers,
        )
