"""The barrier problem about one interior point, and its primal-dual Newton equations.

In restoration the multipliers are held to the unit ball, which gives the step of Chen and Goldfarb
(2006) for the ℓ₂ penalty within a barrier. That is the paper's prox-linear step.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.step.merit import Merit
from jaxpen._methods.auto.step.restarts import BOUND_PUSH
from jaxpen._methods.auto.step.scaling import Scaling
from jaxpen._nlp.linearization import ProblemLinearization

SIGNS = np.array([[1], [-1]], np.int8)
"""Those of x in the gaps to its lower bound and to its upper."""
_LEAST_FRACTION_TO_BOUNDARY = 0.99
_ONE_SIDED_DAMPING = 1e-5
"""Towards a lone bound, from which the barrier would push for ever."""
_DUAL_SPREAD = 1e10
"""The multipliers stay within this factor of the central path's."""
_MOST_KEPT_RESIDUAL = 1e-6
"""So much of a row's, scaled or not, is left until μ is as small (Haeser and others, 2021)."""


class PrimalDual(NamedTuple):
    """A primal-dual point in the scaled variables, strictly within the bounds, or a step in one."""

    x: Array
    slacks: Array
    """One for each row: an inequality is h + slack = 0, and an equality's stays zero."""
    multipliers: Array
    """An inequality's is also that of its slack's bound."""
    bound_multipliers: Array
    """The multipliers of the lower bounds, and of the upper."""


class Direction(NamedTuple):
    """A primal-dual direction, with the step lengths that the fraction to the boundary allows."""

    change: PrimalDual
    max_step: Array
    max_dual_step: Array


class Target(NamedTuple):
    """The right-hand side of the perturbed KKT conditions, at which a Newton step aims."""

    barrier_parameter: Array
    residual: Array
    """To be removed from the constraints' values."""
    on_bounds: Any
    on_rows: Any
    """The products of the gaps, and of the slacks, with their multipliers."""


class NewtonEquations(NamedTuple):
    """(H + diag(primal))·d + Jᵀa = rhs and J·d − diag(dual)·a = values, on some of x and J."""

    is_free: Array
    rows: Array
    primal: Array
    dual: Array
    rhs: Array
    values: Array


class Bounds:
    """The bounds on the scaled variables. A parameter whose bounds meet is fixed, and has none."""

    def __init__(self, scaling: Scaling) -> None:
        everywhere = xp.full(scaling.nlp.n, np.inf, scaling.nlp.dtype)
        self.sides = xp.array(scaling.box or (-everywhere, everywhere))
        self.is_free = self.sides[0] < self.sides[1]
        self.exists = xp.isfinite(self.sides) & self.is_free[None]
        self.is_inequality = scaling.is_inequality
        self.count = (self.exists.sum() + self.is_inequality.sum()).astype(everywhere.dtype)
        self._known, signs = xp.where(self.exists, self.sides, 0), SIGNS * self.exists
        finfo = np.finfo(everywhere.dtype)
        self._least = 4 * finfo.eps * xp.abs(self._known) + finfo.tiny**0.25
        self.signs = signs.astype(everywhere.dtype)
        self.linear_damping = _ONE_SIDED_DAMPING * self.signs.sum(0)

    def gaps(self, x: Array) -> Array:
        """Return those to the lower bounds and to the upper; 1 where there is none."""
        gaps = xp.maximum(self.signs * (x[None] - self._known), self._least)
        return xp.where(self.exists, gaps, 1)

    def push_inside(self, x: Array, level: Array) -> Array:
        sizes, room = xp.maximum(xp.abs(self._known), 1), self.sides[1] - self.sides[0]
        least_gaps = level * BOUND_PUSH * xp.minimum(sizes, room[None])
        return xp.clip(x, *(self.sides + self.signs * xp.where(self.exists, least_gaps, 0)))

    def barrier(self, x: Array, slacks: Array) -> Array:
        logs = xp.log(self.gaps(x)).sum() + xp.log(xp.where(self.is_inequality, slacks, 1)).sum()
        return dot(self.linear_damping, x) - logs

    def barrier_slope(self, interior: PrimalDual, step: Array, slack_step: Array) -> Array:
        gradient = self.linear_damping - (self.signs / self.gaps(interior.x)).sum(0)
        return dot(gradient, step) - divide(slack_step, interior.slacks).sum()

    def move(self, old: PrimalDual, along: Direction, step_length: Array, mu: Array) -> PrimalDual:
        """Return the point after a step, with its multipliers near the central path of `mu`."""
        change, signed = along.change, self.is_inequality
        x, slacks = old.x + step_length * change.x, old.slacks + step_length * change.slacks
        lengths = xp.where(signed, along.max_dual_step, step_length)
        multipliers = old.multipliers + lengths * change.multipliers
        on_bounds = old.bound_multipliers + along.max_dual_step * change.bound_multipliers

        def clip_to_band(duals: Array, gaps: Array) -> Array:
            return xp.clip(duals, mu / (_DUAL_SPREAD * gaps), _DUAL_SPREAD * mu / gaps)

        multipliers = xp.where(signed, clip_to_band(multipliers, slacks), multipliers)
        on_bounds = self.exists * clip_to_band(on_bounds, self.gaps(x))
        return PrimalDual(x, slacks, multipliers, on_bounds)


class BarrierModel:
    """The barrier problem's local model at `interior`, where the scaled linearisation is `at`.

    Args:
        gradient_scale: The size of the gradient's entries.
        epsilon: The relative rounding error of the values.

    Attributes:
        removed: The part of the constraints' residual that a step aims to remove.
    """

    def __init__(
        self,
        bounds: Bounds,
        interior: PrimalDual,
        at: ProblemLinearization,
        merit: Merit,
        gradient_scale: Array,
        epsilon: float,
    ) -> None:
        self.bounds, self.interior, self.at, self.merit = bounds, interior, at, merit
        self.gradient_scale, self.epsilon = gradient_scale, epsilon
        self.gaps, self.gradient = bounds.gaps(interior.x), merit.objective_weight * at.gradient
        self.residual = at.values + interior.slacks
        self.distance = norm(merit.scales * self.residual)
        self.lagrangian_slope = self.gradient + dot(interior.multipliers, at.jacobian)
        self.barrier_hessian = (interior.bound_multipliers / self.gaps).sum(0)
        self._slacks = xp.where(bounds.is_inequality, interior.slacks, 1)
        self._duals = xp.where(bounds.is_inequality, interior.multipliers, 1)
        # The linearised constraints are left unmet by this times their multipliers.
        self._elasticity = merit.restoring * self.distance / merit.scales**2
        self._unmet = self._elasticity * interior.multipliers
        kept = self._relaxation() * ((bounds.count > 0) & ~merit.restoring)
        self.removed = self.residual - xp.clip(self.residual, -kept, kept)

    def errors(self, mu: Array) -> tuple[Array, Array]:
        """Return the KKT error of the barrier problem, and of the NLP, in the gradient's units."""
        bounds, slope, scale = self.bounds, self.lagrangian_slope, self.gradient_scale
        x, slacks, multipliers, bound_multipliers = self.interior
        rounding, row_scales = 10 * self.epsilon, scale * self.merit.scales
        noise = rounding * (dot(abs(self.at.jacobian), xp.abs(x)) + slacks)
        unbalanced = slope - (bounds.signs * bound_multipliers).sum(0) + mu * bounds.linear_damping
        with_barrier = (
            (xp.abs(unbalanced) - rounding * scale) * bounds.is_free,
            row_scales * (xp.abs(self.residual - self._unmet) - noise),
            xp.abs(bound_multipliers * self.gaps - mu) * bounds.exists,
            xp.abs(multipliers * slacks - mu) * bounds.is_inequality,
        )
        # Without the barrier, the bounds have the multipliers that suit them best.
        room = xp.where(bounds.exists, xp.minimum(self.gaps, 1), bounds.is_free[None])
        values = self.at.values - self._unmet
        without = (
            xp.abs(slope) * xp.where(slope > 0, *room) - rounding * scale,
            row_scales * (xp.abs(excess(values, bounds.is_inequality)) - noise),
            xp.abs(multipliers * values) * bounds.is_inequality,
        )
        return _largest(with_barrier), _largest(without)

    @property
    def largest_residual(self) -> Array:
        """The largest scaled violation that the step is to remove."""
        return xp.abs(self.merit.scales * (self.residual - self._unmet)).max()

    def complementarity(self, after: Direction | None = None) -> Array:
        """Return the mean product of a gap and its multiplier: here, or `after` a longest step."""
        (_, slacks, multipliers, bound_multipliers), gaps = self.interior, self.gaps
        if after is not None:
            change, primal, dual = after
            gaps, slacks = gaps + primal * self.gap_steps(change), slacks + primal * change.slacks
            multipliers = multipliers + dual * change.multipliers
            bound_multipliers = bound_multipliers + dual * change.bound_multipliers
        products = (bound_multipliers * gaps).sum() + dot(slacks, multipliers)
        return products / xp.maximum(self.bounds.count, 1)

    def gap_steps(self, change: PrimalDual) -> Array:
        return self.bounds.signs * change.x[None]

    def target(self, mu: Array, predictor: Direction | None = None) -> Target:
        """Return the central path's. A `predictor` gives Mehrotra's (1992) second-order term."""
        if predictor is None:
            return Target(mu, self.removed, mu + 0 * self.gaps, mu + 0 * self.residual)
        change = predictor.change
        on_bounds = mu - self.gap_steps(change) * change.bound_multipliers
        return Target(mu, self.removed, on_bounds, mu - change.slacks * change.multipliers)

    def equations(self, target: Target, ridge: Any = None) -> NewtonEquations:
        """Return those for `target`, with the slacks and the bounds' multipliers eliminated."""
        bounds, scale = self.bounds, self.gradient_scale
        # Values that are wrong by rounding must not move redundant multipliers far.
        ridge = self.epsilon * xp.maximum(norm(self.interior.x), 1) if ridge is None else ridge
        dual = ridge / (scale * self.merit.scales**2) + self._elasticity
        dual += bounds.is_inequality * self._slacks / self._duals
        primal = xp.where(bounds.is_free, self.barrier_hessian, scale)
        rows = xp.ones(len(dual), bool)
        return NewtonEquations(bounds.is_free, rows, primal, dual, *self.right_side(target))

    def right_side(self, target: Target) -> tuple[Array, Array]:
        bounds = self.bounds
        slope = self.lagrangian_slope - (bounds.signs * target.on_bounds / self.gaps).sum(0)
        slope += target.barrier_parameter * bounds.linear_damping
        return -slope * bounds.is_free, self._unmet - target.residual - self._centring(target)

    def direction(self, target: Target, step: Array, multiplier_step: Array) -> Direction:
        """Return the whole direction, from the solution of the equations for `target`."""
        bounds, (_, slacks, _, bound_multipliers) = self.bounds, self.interior
        dual_shares = bounds.is_inequality * multiplier_step / self._duals
        slack_step = self._centring(target) - slacks * dual_shares
        gap_shares = bounds.signs * step[None] / self.gaps
        bound_step = bounds.exists * target.on_bounds / self.gaps
        bound_step -= bound_multipliers * (1 + gap_shares)
        # Wächter and Biegler (2006), equations (8) and (15).
        tau = 1 - target.barrier_parameter / self.gradient_scale
        tau = xp.maximum(tau, _LEAST_FRACTION_TO_BOUNDARY)
        primal_fall = _largest((-gap_shares, -slack_step / self._slacks))
        dual_fall = _largest((-divide(bound_step, bound_multipliers), -dual_shares))
        change = PrimalDual(step, slack_step, multiplier_step, bound_step)
        return Direction(
            change, tau / xp.maximum(primal_fall, tau), tau / xp.maximum(dual_fall, tau)
        )

    def slope(self, change: PrimalDual, mu: Array) -> Array:
        """Return that of the barrier function f + μB along `change`."""
        barrier_slope = self.bounds.barrier_slope(self.interior, change.x, change.slacks)
        return dot(self.gradient, change.x) + mu * barrier_slope

    def barrier_curvature(self, change: PrimalDual) -> Array:
        on_rows = dot(self._duals / self._slacks, change.slacks**2)
        return dot(self.barrier_hessian, change.x**2) + on_rows

    def linear_gain(self, change: PrimalDual) -> Array:
        """Return the fall of the distance from the constraints, if they were linear."""
        left = self.residual + dot(self.at.jacobian, change.x) + change.slacks
        return self.distance - norm(self.merit.scales * left)

    def _relaxation(self) -> Array:
        """Return how much of each residual a step may leave.

        Without an interior, removing all of it would drive the multipliers up without limit.
        """
        mu, most = self.merit.barrier_parameter, _MOST_KEPT_RESIDUAL
        share, sizes = xp.minimum(mu / self.gradient_scale, most), xp.abs(self.interior.multipliers)
        # Were it worth more than the duality gap, the path would lead to another solution.
        kept = xp.minimum(share / self.merit.scales, divide(mu * self.bounds.count, sizes.sum(), 1))
        # Many equalities together must not look like a violation that no step removes.
        portions = xp.where(self.bounds.is_inequality, 1, divide(sizes, norm(sizes)))
        return xp.minimum(kept, most * portions)

    def _centring(self, target: Target) -> Array:
        return self.bounds.is_inequality * (target.on_rows / self._duals - self.interior.slacks)


def _largest(arrays: tuple[Array, ...]) -> Array:
    return xp.array([array.max(initial=0) for array in arrays]).max()
