"""The one definition of stationarity and violation, and the multipliers that minimise them."""

from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot, epsilon, norm
from jaxpen._base.tree import all_finite
from jaxpen._linalg.active_set import Face, minimize_with_signs
from jaxpen._linalg.least_squares import least_squares_multipliers
from jaxpen._linalg.subproblem import excess, none_active
from jaxpen._nlp.flat import FlatProblem, ProblemLinearization
from jaxpen._problem.box import Box, clip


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

    def measure_unheld(self, error: Array) -> Array:
        """Return the length of the part of a gradient's `error` that no active bound can hold."""
        return norm(xp.maximum(error - xp.abs(self.bound_multipliers), 0))


class Setting(Protocol):
    """What the residuals depend on, beside the point and the terms' derivatives."""

    box: Box | None
    is_inequality: np.ndarray
    is_affine: np.ndarray
    epsilon: float
    data_epsilon: float


def residuals_at(
    flat: Setting,
    x: Array,
    linearization: ProblemLinearization,
    guess: Array | None = None,
    multipliers: Array | None = None,
) -> Residuals:
    """The residuals of `linearization`. `guess`, a step's active set, only saves time.

    Stationarity is evaluated from the multipliers that are returned, so an imperfect search for
    them could only overstate it. So could `multipliers`, which are used in place of a search.
    """
    objective, gradient, values, _ = linearization
    jacobian = linearization.without_void_rows(x, flat.is_affine).jacobian
    slack = xp.where(flat.is_inequality, xp.abs(values), 0)
    distances = None if flat.box is None else xp.abs(xp.stack(flat.box.around(x)))
    if multipliers is None:
        multipliers = _best_multipliers(gradient, jacobian, slack, flat, distances, guess)

    force = gradient + dot(multipliers, jacobian)
    bound_multipliers = xp.zeros_like(x)
    if distances is not None:
        left = _left_by_bound(xp.where(force > 0, distances[0], distances[1]))
        bound_multipliers, force = force * (left**2 - 1), force * left
    stationarity = xp.hypot(norm(force), norm(multipliers * slack))
    violation = xp.hypot(norm(excess(values, flat.is_inequality)), _outside(x, flat.box))
    # A point whose objective is NaN is no solution, whatever its gradient.
    stationarity = xp.where(all_finite((x, linearization)), stationarity, np.nan)
    row_sizes = norm(jacobian, axis=1)
    balanced = norm(gradient) + dot(xp.abs(multipliers), row_sizes)
    rounding = flat.epsilon * xp.array([balanced, norm(dot(abs(jacobian), xp.abs(x)))])
    return Residuals(
        objective, stationarity, violation, values, multipliers, bound_multipliers, rounding
    )


def unknown_residuals(flat: FlatProblem) -> Residuals:
    shapes = ((), (), (), (flat.m,), (flat.m,), (flat.n,), (2,))
    return Residuals(*(xp.full(shape, np.nan, flat.dtype) for shape in shapes))


def _outside(x: Array, box: Box | None) -> Array:
    if box is None:
        return xp.zeros((), x.dtype)
    return norm(xp.maximum(box.lower - clip(x, box), 0) + xp.abs(x - clip(x, box)))


def _left_by_bound(distance: Array) -> Array:
    """min over z of ‖(1 + z, z·distance)‖: the share of a force that a bound leaves unbalanced."""
    return xp.where(distance < 1, distance / xp.hypot(1, distance), 1 / xp.hypot(1, 1 / distance))


def _best_multipliers(
    gradient: Array,
    jacobian: Array,
    slack: Array,
    flat: Setting,
    distances: Array | None,
    guess: Array | None,
) -> Array:
    m, is_inequality, rounding = len(slack), flat.is_inequality, epsilon(gradient)
    floor = max(rounding**0.75, 16 * rounding, 4 * flat.data_epsilon)
    if m == 0:
        return slack

    def fit(jacobian: Array, gradient: Array, used: Array | bool = True) -> Array:
        # Rows that are dependent to within `floor` count as dependent: otherwise huge multipliers
        # could cancel a gradient with rounding errors alone.
        damping = xp.where(used, xp.hypot(slack, floor * norm(jacobian, axis=1)), 0)
        return least_squares_multipliers(jacobian, gradient, damping)

    if distances is None and not is_inequality.any():
        return fit(jacobian, gradient)
    finite = None if distances is None else xp.isfinite(distances)

    def solve_face(working: Array) -> Face:
        weights = xp.ones_like(gradient)
        if distances is not None:
            sides = working[m:].reshape(2, -1)
            weights = _left_by_bound(xp.where(sides, distances, np.inf).min(0))
        multipliers = fit(jacobian * weights[None], gradient * weights, working[:m])
        force = gradient + dot(multipliers, jacobian)
        parts, wanted = [multipliers], [dot(jacobian, force * weights**2) < 0]
        if finite is not None:
            pushes = xp.stack([force, -force])
            parts.append(xp.where(sides, pushes * (1 - weights**2)[None], 0).ravel())
            wanted.append((finite & (pushes > 0) & ~sides.any(0)[None]).ravel())
        return Face(xp.concatenate(parts), xp.concatenate(wanted) & ~working, ())

    def cost(multipliers: Array) -> Array:
        force = gradient + dot(multipliers[:m], jacobian)
        total = xp.sum((multipliers[:m] * slack) ** 2)
        if distances is not None:
            held = multipliers[m:].reshape(2, -1)
            force += held[1] - held[0]
            total += xp.sum(xp.where(held != 0, held * distances, 0) ** 2)
        return total + xp.sum(force**2)

    box = None if distances is None else Box(*distances)
    working = none_active(m, box) if guess is None else guess
    signed = xp.concatenate([is_inequality, xp.ones_like(working[m:])])
    like = xp.zeros(signed.shape, gradient.dtype)
    return minimize_with_signs(solve_face, cost, signed, working, like)[0][:m]
