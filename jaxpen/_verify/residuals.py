"""The one definition of stationarity and violation, and the multipliers that minimise them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import divide, dot, epsilon, norm, svd
from jaxpen._base.tree import all_finite
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._problem.box import Box, clip
from jaxpen._step.active_set import Face, minimize_with_signs
from jaxpen._step.subproblem import excess, none_active


class Residuals(NamedTuple):
    objective: Array
    stationarity: Array
    """‖(∇L + z, μ⊙h, z⊙distance to its bound)‖"""
    violation: Array
    """‖(c, max(h, 0))‖, with any distance outside the bounds."""
    values: Array
    multipliers: Array
    bound_multipliers: Array
    rounding: Array
    """The size of one rounding error in the stationarity, and in the violation."""


def residuals_at(
    flat: FlatProblem, x: Array, linearization: Linearization, guess: Array | None = None
) -> Residuals:
    """The residuals of `linearization`. `guess`, a step's active set, only saves time.

    Stationarity is evaluated from the multipliers that are returned, so an imperfect search for
    them could only overstate it.
    """
    objective, gradient, values, _ = linearization
    jacobian = linearization.without_void_rows().jacobian
    slack = jnp.where(flat.is_inequality, jnp.abs(values), 0)
    distances = None if flat.box is None else jnp.abs(jnp.stack(flat.box.around(x)))
    multipliers = _best_multipliers(gradient, jacobian, slack, flat.is_inequality, distances, guess)

    force = gradient + dot(multipliers, jacobian)
    bound_multipliers = jnp.zeros_like(x)
    if distances is not None:
        left = _left_by_bound(jnp.where(force > 0, distances[0], distances[1]))
        bound_multipliers, force = force * (left**2 - 1), force * left
    stationarity = jnp.hypot(norm(force), norm(multipliers * slack))
    violation = jnp.hypot(norm(excess(values, flat.is_inequality)), _outside(x, flat.box))
    # A point whose objective is NaN is no solution, whatever its gradient.
    stationarity = jnp.where(all_finite((x, linearization)), stationarity, jnp.nan)
    row_sizes = norm(jacobian, axis=1)
    balanced = norm(gradient) + dot(jnp.abs(multipliers), row_sizes)
    rounding = flat.epsilon * jnp.stack([balanced, norm(row_sizes) * norm(x)])
    return Residuals(
        objective, stationarity, violation, values, multipliers, bound_multipliers, rounding
    )


def unknown_residuals(flat: FlatProblem) -> Residuals:
    shapes = ((), (), (), (flat.m,), (flat.m,), (flat.n,), (2,))
    return Residuals(*(jnp.full(shape, jnp.nan, flat.dtype) for shape in shapes))


def _outside(x: Array, box: Box | None) -> Array:
    if box is None:
        return jnp.zeros((), x.dtype)
    return norm(jnp.maximum(box.lower - clip(x, box), 0) + jnp.abs(x - clip(x, box)))


def _left_by_bound(distance: Array) -> Array:
    """min over z of ‖(1 + z, z·distance)‖: the share of a force that a bound leaves unbalanced."""
    return jnp.where(
        distance < 1, distance / jnp.hypot(1, distance), 1 / jnp.hypot(1, 1 / distance)
    )


def _best_multipliers(
    gradient: Array,
    jacobian: Array,
    slack: Array,
    is_inequality: np.ndarray,
    distances: Array | None,
    guess: Array | None,
) -> Array:
    m = len(slack)
    if m == 0:
        return slack
    if distances is None and not is_inequality.any():
        return _ridge(jacobian, gradient, slack, jnp.ones(m, bool))
    finite = None if distances is None else jnp.isfinite(distances)

    def solve_face(working: Array) -> Face:
        weights = jnp.ones_like(gradient)
        if distances is not None:
            sides = working[m:].reshape(2, -1)
            weights = _left_by_bound(jnp.where(sides, distances, jnp.inf).min(0))
        multipliers = _ridge(jacobian * weights[None], gradient * weights, slack, working[:m])
        force = gradient + dot(multipliers, jacobian)
        parts, wanted = [multipliers], [dot(jacobian, force * weights**2) < 0]
        if finite is not None:
            pushes = jnp.stack([force, -force])
            parts.append(jnp.where(sides, pushes * (1 - weights**2)[None], 0).ravel())
            wanted.append((finite & (pushes > 0) & ~sides.any(0)[None]).ravel())
        return Face(jnp.concatenate(parts), jnp.concatenate(wanted) & ~working, ())

    def cost(multipliers: Array) -> Array:
        force = gradient + dot(multipliers[:m], jacobian)
        total = jnp.sum((multipliers[:m] * slack) ** 2)
        if distances is not None:
            held = multipliers[m:].reshape(2, -1)
            force += held[1] - held[0]
            total += jnp.sum(jnp.where(held != 0, held * distances, 0) ** 2)
        return total + jnp.sum(force**2)

    box = None if distances is None else Box(*distances)
    working = none_active(m, box) if guess is None else guess
    signed = jnp.ones_like(working).at[:m].set(is_inequality)
    like = jnp.zeros(signed.shape, gradient.dtype)
    return minimize_with_signs(solve_face, cost, signed, working, like)[0][:m]


def _ridge(jacobian: Array, gradient: Array, slack: Array, used: Array) -> Array:
    """The λ, zero where not `used`, that minimises ‖g + Jᵀλ‖² + ‖slack⊙λ‖².

    Rows that are dependent to within rounding count as dependent: otherwise huge multipliers could
    cancel a gradient with rounding errors alone.
    """
    rounding = epsilon(gradient)
    floor = max(rounding**0.75, 16 * rounding)
    scales = jnp.where(used, divide(1, jnp.hypot(slack, floor * norm(jacobian, axis=1))), 0)
    columns = (jacobian * scales[:, None]).T
    left, singular, right = svd(columns)
    ranked = singular > 8 * rounding * singular[0]
    damping = jnp.where(ranked, 1 / (singular**2 + 1), 0)
    scaled = -dot(damping * singular * dot(gradient, left), right)
    # The columns' sizes differ by up to 1/floor; a round of refinement recovers the lost digits.
    remaining = gradient + dot(columns, scaled)
    scaled -= dot(damping * (singular * dot(remaining, left) + dot(right, scaled)), right)
    return scales * scaled
