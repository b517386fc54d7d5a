"""Crossover: the move from an interior point to a solution exactly on its active bounds.

The interior point tells which bounds and inequalities are active. Newton steps then hold those as
equalities and revise the choice, as a primal-dual active-set method does (Hintermüller, Ito and
Kunisch, 2002). The interior point is kept, in case this fails.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot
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
_MOST_STEPS = 6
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

    def project(self, bounds: Bounds, x: Array) -> Array:
        return xp.where(self.sides[0], bounds.sides[0], xp.where(self.sides[1], bounds.sides[1], x))

    def signed_multipliers(self, is_inequality: np.ndarray) -> Array:
        return xp.where(is_inequality, xp.maximum(self.multipliers, 0), self.multipliers)


def no_crossover(x: Array, m: int) -> Crossover:
    never, sides = xp.full((), np.inf, x.dtype), xp.zeros((2, len(x)), bool)
    return Crossover(xp.ones(m, bool), sides, xp.zeros(m, x.dtype), xp.int32(0), never, never)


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
    return Crossover(old.rows, old.sides, multipliers, xp.int32(0), error + np.inf, least)


def revise_active_set(old: Crossover, bounds: Bounds, point: Point, error: Array) -> Crossover:
    """Add what the last step crossed, and drop what has a multiplier of the wrong sign."""
    (x, at), multipliers = point, old.multipliers
    slope = at.gradient + dot(multipliers, at.jacobian)
    is_reached = xp.array([x <= bounds.sides[0], x >= bounds.sides[1]])
    sides = xp.where(old.sides, bounds.signs * slope[None] >= 0, is_reached)
    rows = xp.where(old.rows, multipliers >= 0, at.values > 0) | ~bounds.is_inequality
    return old._replace(
        rows=rows,
        sides=bounds.exists & sides,
        multipliers=multipliers * rows,
        steps=old.steps + 1,
        least_error=xp.minimum(error, old.least_error),
    )


def has_failed(old: Crossover, error: Array, gradient_scale: Array, epsilon: float) -> Array:
    """Return whether the try is over, now that its last step has left this `error`."""
    # Near rounding no step gains, and a few such steps are the evidence that it is rounding.
    most = xp.maximum(PROGRESS * old.least_error, epsilon**0.6 * gradient_scale)
    return ~(error <= xp.minimum(most, _DIVERGENCE * gradient_scale)) | (old.steps >= _MOST_STEPS)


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
