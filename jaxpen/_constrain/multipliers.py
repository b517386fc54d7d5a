"""The multipliers of a few exact rows, fitted to the gradient of the loss.

Projecting an update alone would stop where the *preconditioned* gradient is normal to the
constraints, which is no solution. With least-squares multipliers, only KKT points are at rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import divide, epsilon
from jaxpen._base.tree import all_finite
from jaxpen._constrain import leaves
from jaxpen._constrain.correction import SHORTEST, recent_peak
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.projection import NoisyRows, project

_RATE = 0.1
_HORIZON = 3.0
"""The steps in which the inner optimiser should use up an inequality's slack."""
_LEAST_FORCE = 1e-3
"""In gradients of the loss. Without it, a stationary Lagrangian would release nothing."""


class Fit(NamedTuple):
    multipliers: Array
    slopes: Array
    """For an inequality, its row of J times the averaged gradient of the Lagrangian."""
    gradient_size: Array
    lagrangian_size: Array


def refitted(
    fit: Fit,
    rows: NoisyRows,
    last_jacobian: Leaves,
    gradient: Leaves,
    free: Leaves,
    step_length: Array,
) -> Fit:
    """The multipliers that minimise a running average of the Lagrangian's gradient.

    The average so far is held as the last multipliers and slopes.
    """
    # Noise in the gradient would bias a multiplier that has a sign. It cannot harm the others.
    rate = _RATE if rows.is_inequality.any() else 1.0
    gradient_size = recent_peak(fit.gradient_size, leaves.length(gradient))
    earlier = leaves.combination((rate - 1) * fit.multipliers, last_jacobian)
    target = leaves.add(earlier, gradient, rate)
    remembered = (1 - rate) * fit.slopes

    # The slope at which the inner optimiser, at its full speed, uses up the slack.
    slack = jnp.where(rows.is_inequality, jnp.minimum(rows.values, 0), 0)
    force = fit.lagrangian_size + _LEAST_FORCE * gradient_size
    allowed = divide(slack * force, _HORIZON * step_length + SHORTEST)

    # Larger multipliers would cancel to noise in the sum Jᵀλ.
    largest = jnp.where(gradient_size > 0, gradient_size, 1) / epsilon(gradient_size) ** 0.5
    model = rows._replace(values=allowed - remembered, jacobian=leaves.masked(free, rows.jacobian))
    best = project(target, model, largest, fit.multipliers)
    new = fit._replace(multipliers=best.multipliers, gradient_size=gradient_size)
    if rows.is_inequality.any():
        slopes = remembered - best.change
        lagrangian = leaves.add(gradient, leaves.combination(best.multipliers, rows.jacobian))
        size = leaves.length(leaves.masked(free, lagrangian))
        new = new._replace(
            slopes=jnp.where(rows.is_inequality, slopes, 0),
            lagrangian_size=recent_peak(fit.lagrangian_size, size),
        )
    return select(all_finite(new), new, fit)
