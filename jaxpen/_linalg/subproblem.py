"""The SQP subproblem: the paper's prox-linear step (3.1), with inequalities, bounds and a metric.

    minimise  gᵀd + ½ dᵀBd + ρ‖(c + Jd, max(h + Ad, 0))‖   over  lower ≤ d ≤ upper

The paper's step has B = I/γ and equalities only.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot, epsilon, norm
from jaxpen._linalg.active_set import Face, minimize_with_signs
from jaxpen._linalg.ball import solve_on_ball
from jaxpen._linalg.metric import Metric
from jaxpen._problem.box import Box, clip


class Subproblem(NamedTuple):
    """The data of the SQP subproblem: the gradient, the linearised constraints and the bounds."""

    gradient: Array
    values: Array
    jacobian: Array
    is_inequality: np.ndarray
    box: Box | None = None
    """Bounds on the step, which contain zero."""


class Step(NamedTuple):
    """The solution of the SQP subproblem, with its multipliers and its active set."""

    direction: Array
    multipliers: Array
    multiplier_norm: Array
    """The norm of the multipliers, without any part in the null space of Jᵀ."""
    active: Array
    """The constraint rows, then the lower and the upper bounds, that hold the step back."""


def excess(values: Array, is_inequality: np.ndarray) -> Array:
    """The violated part of stacked constraint values. Its norm is the violation."""
    return xp.where(is_inequality, xp.maximum(values, 0), values) if is_inequality.any() else values


def none_active(m: int, box: Box | None) -> Array:
    """The guess of `Step.active` for a first step."""
    return xp.zeros(m + (0 if box is None else 2 * box.lower.size), bool)


def prox_linear_step(
    subproblem: Subproblem, metric: Metric, penalty: Array, guess: Array | None = None
) -> Step:
    """The step, for any Jacobian. `guess`, an earlier step's `active`, only saves time."""
    gradient, values, jacobian, is_inequality, box = subproblem
    m = len(values)
    whitening = metric.whitening(None)
    if box is None and not is_inequality.any():
        columns = whitening.forward(xp.concatenate([gradient[None], jacobian]).T)
        ball = solve_on_ball(columns[:, 1:], columns[:, 0], values, penalty)
        return Step(
            whitening.backward(ball.direction),
            ball.multipliers,
            ball.multiplier_norm,
            xp.ones(m, bool),
        )

    def solve_face(working: Array) -> Face:
        held = xp.zeros_like(gradient)
        slope, free, face_whitening = gradient, None, whitening
        if box is not None:
            at_lower, at_upper = working[m:].reshape(2, -1)
            held = xp.where(at_lower, box.lower, xp.where(at_upper, box.upper, 0))
            slope, free = gradient + metric.times(held), ~(at_lower | at_upper)
            face_whitening = metric.whitening(free)
        rows = xp.concatenate([slope[None], jacobian])
        columns = face_whitening.forward(
            (rows if free is None else xp.where(free[None], rows, 0)).T
        )
        used = working[:m] if is_inequality.any() else None
        ball = solve_on_ball(
            columns[:, 1:], columns[:, 0], values + dot(jacobian, held), penalty, used
        )
        direction = face_whitening.backward(ball.direction)
        direction = direction if free is None else xp.where(free, direction, held)

        rounding = 4 * epsilon(values)
        noise = rounding * (xp.abs(values) + norm(jacobian, axis=1) * norm(direction))
        multipliers, wanted = [ball.multipliers], [values + dot(jacobian, direction) > noise]
        if box is not None and free is not None:
            residual = gradient + metric.times(direction) + dot(ball.multipliers, jacobian)
            multipliers += [xp.where(at_lower, residual, 0), xp.where(at_upper, -residual, 0)]
            margin = rounding * xp.abs(direction).max()
            wanted += [direction < box.lower - margin, direction > box.upper + margin]
        kept = clip(direction, box)
        cost = dot(gradient + 0.5 * metric.times(kept), kept)
        cost += penalty * norm(excess(values + dot(jacobian, kept), is_inequality))
        return Face(
            xp.concatenate(multipliers),
            xp.concatenate(wanted) & ~working,
            (direction, ball.multiplier_norm),
            cost,
        )

    def dual_cost(multipliers: Array) -> Array:
        residual = gradient + dot(multipliers[:m], jacobian)
        cost = -dot(multipliers[:m], values)
        if box is not None:
            lower, upper = multipliers[m:].reshape(2, -1)
            residual += upper - lower
            cost += xp.where(upper != 0, upper * box.upper, 0).sum()
            cost -= xp.where(lower != 0, lower * box.lower, 0).sum()
        return cost + 0.5 * xp.sum(whitening.forward(residual[:, None]) ** 2)

    signed = xp.asarray(is_inequality)
    working = none_active(m, box) if guess is None else guess
    if box is not None:
        # A fixed variable is held by its lower bound's multiplier, which may have either sign.
        movable = box.lower < box.upper
        signed = xp.concatenate([signed, movable, xp.ones_like(movable)])
    multipliers, face = minimize_with_signs(
        solve_face, dual_cost, signed, working, xp.zeros(signed.shape, gradient.dtype)
    )
    direction, multiplier_norm = face.payload
    return Step(clip(direction, box), multipliers[:m], multiplier_norm, (multipliers > 0) | ~signed)
