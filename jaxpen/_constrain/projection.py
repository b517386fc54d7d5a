"""The prox-linear step in the Euclidean metric, with every constraint in units of length.

    minimise  gᵀd + ½‖d‖² + ρ‖W(c + Jd)‖   over the box

W gives the rows of J unit length, so the scale of a constraint changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide, dot, epsilon, norm, qr
from jaxpen._constrain.constraints import Rows
from jaxpen._problem.box import Box, clip
from jaxpen._step.metric import Isotropic
from jaxpen._step.subproblem import Subproblem, prox_linear_step

_FARTHEST_TARGET = 2.0
"""In penalties. No step reaches further, and an unreachable row would starve the others."""
_BLOCK = 1024
"""The parameters that are factorised at a time, so that they stay in the cache."""


class Linearization(NamedTuple):
    values: Array
    jacobian: Array
    noise: Array
    """The variance of each row of the Jacobian. It damps directions that the data leave unsure."""


class Projection(NamedTuple):
    direction: Array
    multipliers: Array
    pull: Array
    """The norm of the multipliers in units of length, at most the penalty."""
    weights: Array
    active: Array
    held: Array | None
    """The parameters that a bound holds back."""


def no_guess(rows: Rows, n: int, bounded: bool) -> Array:
    """`Projection.active` for a first step."""
    m = len(rows.is_sampled)
    return jnp.zeros(m + bounded * 2 * (n + m * bool(rows.is_sampled.any())), bool)


def project(
    gradient: Array,
    model: Linearization,
    rows: Rows,
    penalty: Array,
    guess: Array,
    box: Box | None = None,
) -> Projection:
    """Solve the problem above. `guess`, an earlier `active`, only saves time."""
    m, n = model.jacobian.shape
    weights = divide(1.0, jnp.sqrt(row_dots(model.jacobian, model.jacobian) + model.noise))
    farthest = _FARTHEST_TARGET * penalty
    slackest = jnp.where(rows.is_inequality, penalty / epsilon(penalty), farthest)
    values = jnp.clip(weights * model.values, -slackest, farthest)

    if m == 0 or (m == 1 and box is None):
        # The dual is an interval, which needs no factorisation.
        pulls = values - weights * dot(model.jacobian, gradient)
        pulls = jnp.clip(pulls, jnp.where(rows.is_inequality, 0, -penalty), penalty)
        multipliers = weights * pulls
        direction = clip(-gradient - combination(multipliers, model.jacobian), box)
        return Projection(direction, multipliers, norm(pulls), weights, guess, None)

    compress = box is None and n > max(_BLOCK, 4 * m)
    slope, jacobian = gradient, model.jacobian
    if compress:
        slope, jacobian = _in_their_span(slope, jacobian)
    local = Subproblem(slope, values, weights[:, None] * jacobian, rows.is_inequality, box)
    if rows.is_sampled.any():
        local = _with_ridge(local, weights * jnp.sqrt(model.noise))
    step = prox_linear_step(local, Isotropic(jnp.ones_like(penalty)), penalty, guess)
    held = None if box is None else step.active[m:].reshape(2, -1).any(axis=0)[:n]
    multipliers = weights * step.multipliers
    direction = -gradient - dot(multipliers, model.jacobian) if compress else step.direction[:n]
    return Projection(direction, multipliers, norm(step.multipliers), weights, step.active, held)


def combination(multipliers: Array, jacobian: Array) -> Array:
    """Jᵀλ. For one row it is a plain product, which fuses with the operations around it."""
    return multipliers[0] * jacobian[0] if len(jacobian) == 1 else dot(multipliers, jacobian)


def row_dots(a: Array, b: Array) -> Array:
    return jax.vmap(dot)(a, b)


def _in_their_span(gradient: Array, jacobian: Array) -> tuple[Array, Array]:
    """Both in an orthonormal basis of m + 1 vectors, which leaves the multipliers as they are."""
    m, n = jacobian.shape
    width = max(_BLOCK, 4 * m)

    def absorb(triangle: Array, start: Array | int, size: int) -> Array:
        block = [
            jax.lax.dynamic_slice_in_dim(rows, start, size, axis=1)
            for rows in (jacobian, gradient[None])
        ]
        return qr(jnp.concatenate([triangle, jnp.concatenate(block).T]), mode="r")

    triangle = jax.lax.fori_loop(
        0,
        n // width,
        lambda index, triangle: absorb(triangle, index * width, width),
        absorb(jnp.zeros((m + 1, m + 1), gradient.dtype), n - n % width, n % width),
    )
    return triangle[:, m], triangle[:, :m].T


def _with_ridge(local: Subproblem, ridge: Array) -> Subproblem:
    """One more variable for each row, which adds the squares of `ridge` to the diagonal of JJᵀ."""

    def padded(vector: Array, value: float) -> Array:
        return jnp.pad(vector, (0, len(ridge)), constant_values=value)

    box = local.box
    return local._replace(
        gradient=padded(local.gradient, 0),
        jacobian=jnp.concatenate([local.jacobian, jnp.diag(ridge)], axis=1),
        box=None if box is None else Box(padded(box.lower, -jnp.inf), padded(box.upper, jnp.inf)),
    )
