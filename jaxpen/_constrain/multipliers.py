"""The multipliers that make the Lagrangian's gradient, which the inner optimiser descends.

Projecting an update alone would stop where the *preconditioned* gradient is normal to the
constraints, which is no solution. With least-squares multipliers, only KKT points are at rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import dot, epsilon, norm
from jaxpen._base.tree import all_finite
from jaxpen._constrain.constraints import Rows
from jaxpen._constrain.correction import SHORTEST, Corrector, recent_peak
from jaxpen._constrain.projection import Linearization, combination, no_guess, project
from jaxpen._constrain.tracker import Sighting, Tracker

_RATE = 0.1
_HORIZON = 3.0
"""The steps in which the inner optimiser should use up an inequality's slack."""
_LEAST_FORCE = 1e-3
"""In gradients of the loss. Without it, a stationary Lagrangian would release nothing."""


class Dual(NamedTuple):
    multipliers: Array
    slopes: Array
    """For an inequality, its row of J times the averaged gradient of the Lagrangian."""
    gradient_size: Array
    lagrangian_size: Array
    active: Array


def new_dual(rows: Rows, x: Array) -> Dual:
    m = len(rows.is_sampled)
    return Dual(
        multipliers=jnp.zeros(m, x.dtype),
        slopes=jnp.zeros(m, x.dtype),
        gradient_size=jnp.zeros((), x.dtype),
        lagrangian_size=jnp.zeros((), x.dtype),
        active=no_guess(rows, x.size, bounded=False),
    )


def updated_dual(
    dual: Dual, rows: Rows, gradient: Array, past: Tracker, sighting: Sighting, corrector: Corrector
) -> Dual:
    """The multipliers that minimise a running average of the Lagrangian's gradient.

    The average so far is held as the last multipliers and slopes. `past` is the tracker before
    this batch: fitting a batch's gradient to its own Jacobian would fit the noise that they share.
    """
    # Noise in the gradient would bias a multiplier that has a sign. It cannot harm the others.
    rate = _RATE if (rows.is_sampled | rows.is_inequality).any() else 1.0
    free = corrector.free
    gradient_size = recent_peak(dual.gradient_size, norm(jnp.where(free, gradient, 0)))
    basis = jnp.where(rows.is_sampled[:, None], past.jacobian, sighting.jacobian)
    target = rate * gradient + combination(
        dual.multipliers, rate * (sighting.jacobian - basis) - (1 - rate) * past.jacobian
    )
    basis, noise = jnp.where(free[None], basis, 0), past.filter.jacobian_noise
    remembered = (1 - rate) * (dual.slopes - noise * dual.multipliers)

    # The slope at which the inner optimiser, at its recent speed, uses up the slack.
    slack = jnp.where(rows.is_inequality, jnp.minimum(sighting.values, 0), 0)
    force = dual.lagrangian_size + _LEAST_FORCE * gradient_size
    allowed = slack * force / (_HORIZON * corrector.step_size + SHORTEST)

    # Larger multipliers would cancel to noise in the sum Jᵀλ.
    largest = jnp.where(gradient_size > 0, gradient_size, 1) / epsilon(gradient) ** 0.5
    model = Linearization(allowed - remembered, basis, noise)
    fit = project(jnp.where(free, target, 0), model, rows, largest, dual.active)
    new = dual._replace(multipliers=fit.multipliers, gradient_size=gradient_size, active=fit.active)
    if rows.is_inequality.any():
        slopes = remembered + noise * fit.multipliers - dot(basis, fit.direction)
        lagrangian = jnp.where(free, gradient + combination(fit.multipliers, sighting.jacobian), 0)
        new = new._replace(
            slopes=jnp.where(rows.is_inequality, slopes, 0),
            lagrangian_size=recent_peak(dual.lagrangian_size, norm(lagrangian)),
        )
    return select(all_finite(new), new, dual)
