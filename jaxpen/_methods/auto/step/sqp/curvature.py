"""The quasi-Newton approximation of the Lagrangian's Hessian, which is the step's metric.

Between exact Hessians it follows the damped BFGS update of Powell (1978).
"""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._linalg.metric import Dense, LimitedMemory
from jaxpen._methods.auto.step.nlp import NLP
from jaxpen._methods.auto.step.saddles import HessianSummary, no_hessian

MEMORY = 8
"""The pairs that L-BFGS keeps."""
_POWELL_DAMPING = 0.2
_IMPLAUSIBLE_RISE = 100.0
"""Of the predicted change in the gradient. A rejected trial with more teaches nothing."""
_LINEAR_CHANGE = 1e-3
"""Of the predicted change in the gradient. With less, the function is linear along the step."""


class Curvature(NamedTuple):
    """The quasi-Newton matrix in the scaled variables, and the state that schedules Hessians."""

    metric: Dense | LimitedMemory
    guessed: Array
    """Whether no measurement has touched the metric's scale."""
    measured: Array
    """Whether it grew from a Hessian, whose overall scale needs no correction."""
    misleads: Array
    """Whether a Hessian has failed to explain a short step."""
    step: Array
    secant_curvature: Array
    """sᵀy for the latest step s, against which a Hessian is tested."""
    hessian_summary: HessianSummary
    wait: Array
    """The trials before slow progress may call for another Hessian."""


def init_curvature(nlp: NLP) -> Curvature:
    one, zeros, no = xp.ones((), nlp.dtype), xp.zeros(nlp.n, nlp.dtype), xp.array(False)
    metric: Dense | LimitedMemory
    never = no_hessian(zeros)
    if nlp.has_dense_hessians:
        metric = Dense(xp.eye(nlp.n, dtype=nlp.dtype))
        never = never._replace(is_resolved=no if nlp.is_single else None)
    else:
        metric = LimitedMemory(one, zeros + 1, *[xp.zeros((MEMORY, nlp.n), nlp.dtype)] * 4)
    return Curvature(metric, ~no, no, no, zeros, 0 * one, never, xp.int32(0))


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
    metric, least = curvature.metric, _POWELL_DAMPING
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
    plausible = accepted | (norm(change) <= _IMPLAUSIBLE_RISE * norm(predicted) / factor)
    learned = curvature._replace(
        metric=updated, guessed=xp.array(False), step=step, secant_curvature=found
    )
    return select((expected > 0) & plausible & all_finite(updated), learned, curvature)
