"""Crossover: the move from an interior point to a solution exactly on its active bounds.

The interior point tells which bounds and inequalities are active. Newton steps then hold those as
equalities and revise the choice, as a primal-dual active-set method does (Hintermüller, Ito and
Kunisch, 2002). The interior point is kept, in case this fails.

A warm start is such a try from the user's point and multipliers. It has no interior point, whose
inertia would rule out a saddle, so it holds only what is strongly active.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import masked
from jaxpen._base.linalg import divide, dot, epsilon, norm
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._methods.auto.step.barrier.model import (
    BarrierModel,
    Bounds,
    Direction,
    NewtonEquations,
)
from jaxpen._methods.auto.step.restoration import PROGRESS
from jaxpen._methods.auto.step.scaling import Point

_CROSSOVER_ERROR = 1e-5
"""The interior point's error at the first try."""
_CROSSOVER_GAIN = 30.0
"""By so much it must fall before the next."""
_MOST_STEPS, _MOST_WARM_STEPS = 6, 12
_NEAR = 1e-4
"""Of a parameter's size, or of what adds up to a row. A warm start holds nothing further away."""
_DIVERGENCE = 10.0
"""The error at which a try is given up at once."""


class Crossover(NamedTuple):
    """The constraints and bounds that are taken to be active, and the progress made with them."""

    rows: Array
    """The constraints that hold as equalities."""
    sides: Array
    """Whether each parameter is held at its lower bound, and at its upper."""
    multipliers: Array
    steps: Array
    least_error: Array
    """These two are of the present try."""
    entry_error: Array
    """The least error of an interior point from which a try began; infinite before the first."""
    is_warm: Array
    """Whether the try is a warm start."""

    def project(self, bounds: Bounds, x: Array) -> Array:
        return xp.where(self.sides[0], bounds.sides[0], xp.where(self.sides[1], bounds.sides[1], x))

    def signed_multipliers(self, is_inequality: np.ndarray) -> Array:
        return xp.where(is_inequality, xp.maximum(self.multipliers, 0), self.multipliers)


def no_crossover(x: Array, m: int) -> Crossover:
    never, sides = xp.full((), np.inf, x.dtype), xp.zeros((2, len(x)), bool)
    rows, multipliers = xp.ones(m, bool), xp.zeros(m, x.dtype)
    return Crossover(rows, sides, multipliers, xp.int32(0), never, never, xp.array(False))


def identify_active_set(old: Crossover, model: BarrierModel, predictor: Direction) -> Crossover:
    """Take as active what the affine-scaling step cuts by more than its multiplier.

    These are Tapia's indicators (El-Bakry, Tapia and Zhang, 1994).
    """
    bounds, change, (_, slacks, multipliers, on_bounds) = model.bounds, predictor[0], model.interior
    shares = model.gap_steps(change) / model.gaps
    sides = bounds.exists & (shares < xp.minimum(divide(change.bound_multipliers, on_bounds), 0))
    rows = divide(change.slacks, slacks) < divide(change.multipliers, multipliers)
    return old._replace(rows=rows | ~bounds.is_inequality, sides=sides)


def is_worth_trying(old: Crossover, model: BarrierModel, error: Array, is_resting: Array) -> Array:
    """Return whether the `error` has fallen enough, or steps under a low barrier have ended."""
    near = _CROSSOVER_ERROR * model.gradient_scale
    is_near = error <= xp.minimum(near, old.entry_error / _CROSSOVER_GAIN)
    return is_near | (is_resting & (model.merit.barrier_parameter <= near))


def begin_crossover(old: Crossover, multipliers: Array, error: Array) -> Crossover:
    least = xp.minimum(error, old.entry_error)
    return old._replace(
        multipliers=multipliers, steps=xp.int32(0), least_error=error + np.inf, entry_error=least
    )


def revise_active_set(
    old: Crossover, bounds: Bounds, point: Point, step: Array, error: Array
) -> Crossover:
    """Add what the last `step` crossed, and drop what has a multiplier of the wrong sign."""
    (x, at), multipliers = point, old.multipliers
    pushes = bounds.signs * (at.gradient + dot(multipliers, at.jacobian))[None]
    is_reached = xp.array([x <= bounds.sides[0], x >= bounds.sides[1]])
    sides = xp.where(old.sides, pushes >= 0, is_reached)
    rows = xp.where(old.rows, multipliers >= 0, at.values > 0)

    def hold_strongly(_: object) -> tuple[Array, Array]:
        share, slopes = epsilon(x) ** 0.5, abs(at.jacobian)
        least = share * (xp.abs(at.gradient) + dot(xp.abs(multipliers), slopes))[None]
        is_pressed = multipliers * norm(at.jacobian, axis=1) > share * norm(at.gradient)
        is_crossed = is_reached & (bounds.signs * step[None] < 0)
        sums = dot(slopes, xp.abs(x))
        # At first the multipliers may be those of a point that has since moved.
        is_near = bounds.gaps(x) <= _NEAR * xp.abs(x)[None]
        first = (is_near | is_reached) & (xp.where(old.sides, xp.abs(pushes), pushes) > least)
        later = xp.where(old.sides, pushes > least, is_crossed)
        holds = is_pressed & ((old.steps > 0) | (at.values >= -_NEAR * sums))
        is_violated = at.values > share * sums
        return xp.where(old.steps > 0, later, first), holds | (is_violated & ~old.rows)

    sides, rows = masked(old.is_warm, hold_strongly, (sides, rows))
    sides, rows = bounds.exists & sides, rows | ~bounds.is_inequality
    # A warm start's error may rise while it finds the active set, or the variables' scales.
    is_new = (sides != old.sides).any() | (rows != old.rows).any() | (old.steps == 0)
    return old._replace(
        rows=rows,
        sides=sides,
        multipliers=multipliers * rows,
        steps=old.steps + 1,
        least_error=xp.where(old.is_warm & is_new, np.inf, xp.minimum(error, old.least_error)),
    )


def has_failed(old: Crossover, error: Array, gradient_scale: Array, epsilon: float) -> Array:
    """Return whether the try is over, now that its last step has left this `error`."""
    # Near rounding no step gains, and a few such steps are the evidence that it is rounding.
    most = xp.maximum(PROGRESS * old.least_error, epsilon**0.6 * gradient_scale)
    return ~(error <= xp.minimum(most, _DIVERGENCE * gradient_scale)) | (
        old.steps >= xp.where(old.is_warm, _MOST_WARM_STEPS, _MOST_STEPS)
    )


def crossover_equations(
    active: Crossover, model: BarrierModel, point: Point, hessian: Hessian
) -> NewtonEquations:
    """Return Newton's equations for the move along the active set, once `point` is put onto it."""
    (x, at), bounds, scale = point, model.bounds, model.gradient_scale
    is_free, onto = bounds.is_free & ~active.sides.any(0), active.project(bounds, x) - x
    slope = at.gradient + dot(active.multipliers * active.rows, at.jacobian) + hessian.times(onto)
    can_be_met = active.rows & (dot(abs(at.jacobian), is_free.astype(x.dtype)) > 0)
    dual = xp.where(active.rows, model.epsilon, 1).astype(x.dtype) / (scale * model.merit.scales**2)
    # Where the solution is not unique, a trace of the barrier keeps the step within the bounds.
    primal = xp.minimum(model.barrier_hessian, model.merit.barrier_parameter)
    values = -(at.values + dot(at.jacobian, onto)) * can_be_met
    primal = xp.where(is_free, primal, scale)
    return NewtonEquations(is_free, active.rows, primal, dual, -slope * is_free, values)
