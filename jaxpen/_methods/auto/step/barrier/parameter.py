"""The barrier parameter μ: by Mehrotra's (1992) probe, with a monotone mode to fall back on.

See Nocedal, Wächter and Waltz (2009).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide
from jaxpen._methods.auto.step.barrier.model import BarrierModel, Direction
from jaxpen._methods.auto.step.restoration import PROGRESS

FIRST_BARRIER, _LEAST_BARRIER = 0.1, 1e-15
_LEAST_CENTRING = 1e-4
"""The least factor by which one step lowers μ."""
_BARRIER_PER_VIOLATION = 1e-4
_SHIFTED_SHARE = 0.1
"""Of the error, below which a step with a shifted Hessian does not take μ."""
_ADAPTIVE_PATIENCE = 5
"""After so many steps that leave the error, μ is held."""
_DESCENT_SHARE = 0.25
"""What such a step counts for, if it descends."""
_HELD_SHARE = 0.01
"""Of the error, at which μ is held."""
_SUBPROBLEM_ERROR, _BARRIER_DECREASE = 10.0, 0.2
"""A held μ is cut by the second once its problem's error is below the first times μ."""


class BarrierSchedule(NamedTuple):
    """The progress that decides how μ is chosen."""

    is_monotone: Array
    """Whether μ stays until its barrier problem is solved, as adaptive steps have failed."""
    least_error: Array
    idle: Array
    """The steps since the error reached a new low."""


def init_schedule(zero: Array) -> BarrierSchedule:
    return BarrierSchedule(xp.array(False), zero + np.inf, zero)


def update_schedule(
    schedule: BarrierSchedule, model: BarrierModel, errors: tuple[Array, Array], descended: Array
) -> tuple[BarrierSchedule, Array]:
    """Enter the monotone mode once adaptive steps stop helping, and lower μ within it."""
    mu, scale, (barrier_error, error) = model.merit.barrier_parameter, model.gradient_scale, errors
    idle = schedule.idle + xp.where(descended, _DESCENT_SHARE, 1).astype(mu.dtype)
    idle = xp.where(error < PROGRESS * schedule.least_error, 0, idle)
    is_solved = schedule.is_monotone & (barrier_error <= _SUBPROBLEM_ERROR * mu)
    holds = ~schedule.is_monotone & (idle >= _ADAPTIVE_PATIENCE) & (model.bounds.count > 0)
    # The adaptive μ may have fallen far ahead of the error.
    held = xp.maximum(model.complementarity(), _HELD_SHARE * _error_per_bound(model, error))
    cut = mu * xp.minimum(_BARRIER_DECREASE, xp.sqrt(mu / scale))
    changed = xp.maximum(xp.where(holds, xp.minimum(held, scale), cut), _LEAST_BARRIER * scale)
    return BarrierSchedule(
        xp.where(is_solved, idle > 0, schedule.is_monotone | holds),
        xp.minimum(error, schedule.least_error),
        xp.where(is_solved | holds, 0, idle),
    ), xp.where(is_solved | holds, changed, mu)


def probe_barrier_parameter(
    model: BarrierModel, predictor: Direction, error: Array, is_shifted: Array
) -> Array:
    """Return μ by how far the affine-scaling `predictor` would lower the complementarity."""
    mean, scale = model.complementarity(), model.gradient_scale
    centring = xp.minimum(divide(model.complementarity(predictor), mean), 1) ** 3
    # A barrier that falls faster than the violation would pin the point to the wrong bounds.
    centring = xp.maximum(xp.maximum(centring, (1 - predictor.max_step) ** 2), _LEAST_CENTRING)
    least = xp.minimum(mean, _BARRIER_PER_VIOLATION * scale * model.largest_residual)
    # A shifted step is short however far the solution is, so the probe flatters it.
    least = xp.maximum(least, is_shifted * _SHIFTED_SHARE * _error_per_bound(model, error))
    least = xp.maximum(least, _LEAST_BARRIER * scale)
    return xp.clip(centring * mean, least, xp.maximum(scale, model.merit.barrier_parameter))


def _error_per_bound(model: BarrierModel, error: Array) -> Array:
    return divide(xp.minimum(error, model.gradient_scale), xp.sqrt(model.bounds.count))
