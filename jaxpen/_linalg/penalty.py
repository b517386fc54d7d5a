"""The paper's penalty update: equations (2.3) to (2.6) of Cui, Shi, Wang and Xiao (2025)."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot, epsilon, norm
from jaxpen._linalg.metric import Isotropic
from jaxpen._linalg.subproblem import Subproblem, excess, prox_linear_step
from jaxpen._problem.box import Box


class PenaltyTest(NamedTuple):
    """The result of the paper's steering test."""

    holds: Array
    """Condition (2.5): the penalty function's model falls enough for the gain in feasibility."""
    required: Array
    """The penalty at which it would hold, from equation (2.6)."""
    reducible_share: Array
    """The share of the violated values that a step can act on: 0 at a least violation."""


def steering_direction(local: Subproblem, step_size: Array, normal_weight: Array) -> Array:
    """Equation (2.3): steepest descent along the constraints, plus part of the way back to them.

    That is the prox-linear step for an unlimited penalty and the constraints' values scaled by α.
    Slack inequalities and bounds limit the move that the test makes, γ times this direction.
    """
    slack = local.is_inequality & (local.values < 0)
    values = xp.where(slack, local.values / step_size, normal_weight * local.values)
    box = None if local.box is None else Box(*(side / step_size for side in local.box))
    size = norm(local.jacobian)
    typical = divide(norm(local.gradient) + divide(norm(values), size), size)
    # An active-set search reads signs off Jᵀλ, so its multipliers must stay within the precision.
    has_signs = box is not None or local.is_inequality.any()
    unlimited = xp.where(typical > 0, typical, 1) / epsilon(values) ** (1 if has_signs else 2)
    unit = Isotropic(xp.ones((), values.dtype))
    return prox_linear_step(local._replace(values=values, box=box), unit, unlimited).direction


def penalty_test(
    local: Subproblem,
    penalty: Array,
    step_size: Array,
    normal_weight: Array,
    steering: Array,
) -> PenaltyTest:
    """Equations (2.4) to (2.6). At a feasible point the test holds and nothing is required."""
    direction = steering_direction(local, step_size, normal_weight)
    violation = norm(excess(local.values, local.is_inequality))
    gain = violation - linearized_violation(local, step_size * direction)
    model_rise = dot(local.gradient, direction) + 0.5 * dot(direction, direction)
    reduction = penalty * gain - step_size * model_rise
    violated = ~local.is_inequality | (local.values > 0)
    change = xp.where(violated, dot(local.jacobian, direction), 0)
    return PenaltyTest(
        holds=(reduction >= penalty * steering * gain) | (violation == 0),
        required=divide(model_rise, normal_weight * (1 - steering) * violation),
        reducible_share=divide(norm(change), normal_weight * violation, 1.0),
    )


def linearized_violation(local: Subproblem, step: Array) -> Array:
    return norm(excess(local.values + dot(local.jacobian, step), local.is_inequality))


def raise_penalty(penalty: Array, required: Array, growth: ArrayLike) -> Array:
    """The next penalty, equation (2.6): at least geometric, so it settles in few rounds."""
    return xp.minimum(xp.maximum(growth * penalty, required), penalty_ceiling(penalty))


def penalty_ceiling(like: Array) -> float:
    """On an infeasible problem the penalty never settles, and the step squares it."""
    return float(xp.finfo(like.dtype).max) ** 0.4
