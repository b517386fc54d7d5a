"""The first interior point, with its multipliers and its barrier parameter.

The equalities get least-squares multipliers, as in Wächter and Biegler (2006).
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot, irregular, norm
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.primal_dual import Hessian, PrimalDualSystem
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.step.barrier.model import BarrierModel, Bounds, PrimalDual
from jaxpen._methods.auto.step.barrier.parameter import FIRST_BARRIER
from jaxpen._methods.auto.step.merit import Merit
from jaxpen._methods.auto.step.restarts import BOUND_PUSH
from jaxpen._methods.auto.step.scaling import Point

_MOST_FIRST_MULTIPLIER = 1e3


def measure_gradient_scale(bounds: Bounds, gradient: Array, curvatures: Array) -> Array:
    """Return the size of the gradient's entries. `curvatures` are its changes over x's sizes."""
    scale = (bounds.is_free * (xp.abs(gradient) + curvatures)).max()
    return xp.where(scale > 0, scale, 1)


def start_interior(
    bounds: Bounds, point: Point, merit: Merit, gradient_scale: Array, level: Array
) -> tuple[PrimalDual, Array]:
    """Return a point of the central path's products at `point`, and its barrier parameter."""
    (x, at), signed, scales = point, bounds.is_inequality, merit.scales
    violations = scales * excess(at.values, signed)
    distance = norm(violations)
    # In restoration, the barrier distorts the violation by a small share of it.
    share = xp.minimum(distance / xp.maximum(bounds.count, 1), 1)
    mu = FIRST_BARRIER * xp.where(merit.restoring, share, level * gradient_scale)
    pushed = xp.maximum(xp.abs(at.values), level * BOUND_PUSH / scales)
    slacks = signed * xp.where(merit.restoring, xp.maximum(-at.values, mu / scales), pushed)
    of_norm = merit.restoring * scales * divide(violations, distance)
    multipliers = xp.where(signed, divide(mu, slacks), of_norm)
    return PrimalDual(x, slacks, multipliers, bounds.exists * mu / bounds.gaps(x)), mu


def fit_multipliers(model: BarrierModel, factorizer: Factorizer, nothing: Hessian) -> Array:
    """Return the equalities' multipliers. Without them the first Hessian lacks their curvature."""
    bounds, scale, old = model.bounds, model.gradient_scale, model.interior.multipliers
    target = model.target(model.merit.barrier_parameter)
    is_free, _, primal, dual, rhs, _ = model.equations(target, ridge=model.epsilon**0.5)
    jacobian = model.at.jacobian * is_free[None]
    system = PrimalDualSystem(factorizer, nothing, jacobian, primal + scale, dual, scale)
    _, fitted = system.solve(rhs, 0 * old)
    is_modest = xp.abs(fitted / model.merit.scales).max() <= _MOST_FIRST_MULTIPLIER * scale
    return xp.where(is_modest & ~bounds.is_inequality, fitted, old)


def weigh_rows(point: Point, diagonal: Array) -> Array:
    """Return the multipliers whose Hessian `measure_lengths` reads, from the objective's diagonal.

    Irregular weights keep the curvatures of neighbouring rows from cancelling.
    """
    shares = _shares(point)
    return _variation(point, diagonal) * shares * irregular(len(shares), 0, shares.dtype)


def measure_lengths(point: Point, diagonal: Array, weighted: Array) -> Array:
    """Return the shortest move of each parameter that changes some constraint by its own size.

    Args:
        diagonal: That of the objective's Hessian.
        weighted: That of the Lagrangian's for `weigh_rows`, or zero.
    """
    shares = _shares(point)
    steepness = (abs(point.at.jacobian) * shares[:, None]).max(0, initial=0)
    bending = xp.sqrt(weighted / _variation(point, diagonal)) * shares.any()
    return divide(1, xp.fmax(steepness, bending), np.inf)


def _shares(point: Point) -> Array:
    x, at = point
    return divide(1, xp.maximum(xp.abs(at.values), dot(abs(at.jacobian), xp.abs(x))))


def _variation(point: Point, diagonal: Array) -> Array:
    sizes = xp.abs(point.x)
    variation = dot(diagonal * sizes + xp.abs(point.at.gradient), sizes)
    return xp.where(variation > 0, variation, 1)
