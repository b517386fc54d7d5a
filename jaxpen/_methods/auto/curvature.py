"""The quasi-Newton approximation of the Lagrangian's Hessian, which is the step's metric.

Between exact Hessians it follows the damped BFGS update of Powell (1978).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._linalg.kkt import LeastCurvature
from jaxpen._linalg.metric import Dense, LimitedMemory
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._nlp.flat import FlatProblem

_LINEAR_CHANGE = 1e-3
"""Of the predicted change in the gradient. With less, the function is linear along the step."""


class HessianSummary(NamedTuple):
    """The diagonal and the least curvature of the latest Hessian, and where it was taken."""

    x: Array
    diagonal: Array
    """In magnitude."""
    least: LeastCurvature
    is_resolved: Array | None = None
    """In float32, whether a dense Hessian has no direction so weak that rounding hides it."""


class Curvature(NamedTuple):
    """The quasi-Newton matrix in the scaled variables, and the state that schedules Hessians."""

    metric: Dense | LimitedMemory
    guessed: Array
    """Whether no measurement has touched the metric's scale."""
    measured: Array
    """Whether it grew from a Hessian, whose overall scale needs no correction."""
    kinked: Array
    """Whether a Hessian has failed to explain a short step."""
    step: Array
    secant_curvature: Array
    """sᵀy for the latest step s, against which a Hessian is tested."""
    hessian_summary: HessianSummary
    requested: Array
    """Whether the point looks solved, but for a look at its Hessian."""
    wait: Array
    """The trials before slow progress may call for another Hessian."""
    effort: Array
    """It doubles with each such Hessian, and so do the rows and the wait."""


def init_curvature(flat: FlatProblem, *, dense: bool) -> Curvature:
    one, zeros, no = xp.ones((), flat.dtype), xp.zeros(flat.n, flat.dtype), xp.array(False)
    metric: Dense | LimitedMemory
    if dense:
        metric = Dense(xp.eye(flat.n, dtype=flat.dtype))
    else:
        pairs = [xp.zeros((CONSTANTS.memory, flat.n), flat.dtype)] * 4
        metric = LimitedMemory(one, zeros + 1, *pairs)
    never = HessianSummary(
        zeros + np.inf,
        zeros,
        LeastCurvature(zeros, 0 * one),
        no if dense and flat.is_single else None,
    )
    return Curvature(metric, ~no, no, no, zeros, 0 * one, never, no, xp.int32(0), xp.int32(1))


def reset_curvature(curvature: Curvature, scale: Array) -> Curvature:
    """Return `curvature` with a multiple of the identity as its metric."""
    metric = curvature.metric
    if isinstance(metric, LimitedMemory):
        metric = metric._replace(diagonal=xp.ones_like(metric.diagonal))
    return curvature._replace(
        metric=metric.reset(xp.where(scale > 0, scale, 1)),
        guessed=xp.array(True),
        measured=xp.array(False),
        secant_curvature=xp.zeros_like(scale),
    )


def update_bfgs(curvature: Curvature, step: Array, change: Array, accepted: Array) -> Curvature:
    """Apply Powell's damped BFGS update for the `change` in the Lagrangian's gradient."""
    metric, least = curvature.metric, CONSTANTS.powell_damping
    predicted = metric.times(step)
    expected, found = dot(step, predicted), dot(step, change)
    ratio = divide(found, expected)
    # BFGS is slow to unlearn curvature, so a metric that is too stiff is softened as a whole.
    is_linear = norm(change) <= _LINEAR_CHANGE * norm(predicted)
    factor = xp.where(curvature.measured | (ratio < 0), 1, xp.sqrt(xp.clip(ratio, least, 1)))
    factor = xp.where(is_linear, least, factor)
    factor = xp.where(curvature.guessed & (ratio > 0) & ~is_linear, ratio, factor)
    ratio, predicted = ratio / factor, predicted * factor

    weight = xp.where(ratio < least, (1 - least) / (1 - ratio), 1)
    damped = xp.where(is_linear, predicted, weight * change + (1 - weight) * predicted)
    updated = metric.scale(factor).update(step, damped)
    # A rejected trial may lie where the function is nothing like it is here.
    plausible = accepted | (norm(change) <= CONSTANTS.implausible_rise * norm(predicted) / factor)
    learned = curvature._replace(
        metric=updated, guessed=xp.array(False), step=step, secant_curvature=found
    )
    return select((expected > 0) & plausible & all_finite(updated), learned, curvature)
