"""`Auto`'s metric, and what secant pairs teach it."""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._oracles.flat import FlatProblem
from jaxpen._step.metric import Dense, LimitedMemory

MAX_DENSE_PARAMETERS = 300
_MEMORY = 8
_LEAST_SHARE = 0.2
_MOST_RISE_WHEN_REJECTED = 100.0


class Curvature(NamedTuple):
    metric: Dense | LimitedMemory
    guessed: Array
    """Whether the metric is a multiple of the identity that no measurement has touched."""
    measured: Array
    """Whether it grew from a Hessian, whose overall scale needs no correction."""
    step: Array
    bend: Array
    """sᵀy for the latest step s, against which a Hessian is tested."""


def unknown_curvature(flat: FlatProblem) -> Curvature:
    one, n = xp.ones((), flat.dtype), flat.n
    metric: Dense | LimitedMemory
    if n <= MAX_DENSE_PARAMETERS:
        metric = Dense(xp.eye(n, dtype=flat.dtype))
    else:
        metric = LimitedMemory(one, *[xp.zeros((_MEMORY, n), flat.dtype)] * 4)
    return Curvature(metric, xp.array(True), xp.array(False), xp.zeros(n, flat.dtype), 0 * one)


def guessed(curvature: Curvature, scale: Array) -> Curvature:
    metric = curvature.metric.reset(xp.where(scale > 0, scale, 1))
    return Curvature(metric, xp.array(True), xp.array(False), curvature.step, 0 * curvature.bend)


def after_secant(curvature: Curvature, step: Array, change: Array, accepted: Array) -> Curvature:
    """Powell's damped BFGS update, for the `change` in the Lagrangian's gradient along `step`."""
    metric = curvature.metric
    predicted = metric.times(step)
    expected, bend = dot(step, predicted), dot(step, change)
    ratio = divide(bend, expected)
    # BFGS is slow to unlearn curvature, so a metric that is too stiff is softened as a whole.
    soften = xp.sqrt(xp.clip(ratio, _LEAST_SHARE, 1))
    is_linear = norm(change) <= 1e-3 * norm(predicted)
    factor = xp.where(curvature.measured | (ratio < 0), 1, soften)
    factor = xp.where(is_linear, _LEAST_SHARE, factor)
    factor = xp.where(curvature.guessed & (ratio > 0) & ~is_linear, ratio, factor)
    ratio, predicted = ratio / factor, predicted * factor

    weight = xp.where(ratio < _LEAST_SHARE, (1 - _LEAST_SHARE) / (1 - ratio), 1)
    damped = xp.where(is_linear, predicted, weight * change + (1 - weight) * predicted)
    updated = metric.scaled(factor).updated(step, damped)
    # A rejected trial may lie where the function is nothing like it is here.
    plausible = accepted | (norm(change) <= _MOST_RISE_WHEN_REJECTED * norm(predicted) / factor)
    usable = (expected > 0) & plausible & all_finite(updated)
    learned = Curvature(updated, xp.array(False), curvature.measured, step, bend)
    return select(usable, learned, curvature)
