"""The second-order test of a KKT point, and the escape from a saddle.

A minimum has no negative curvature along its active constraints (Nocedal and Wright, 2006, chapter
12). Where there is some, the run restarts along it.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._linalg.kkt import LeastCurvature
from jaxpen._methods.auto.step.scaling import Point, Scaling
from jaxpen._methods.auto.step.termination import TerminationScales
from jaxpen._problem.box import clip

_CURVATURE_MARGIN = 10.0
_HESSIAN_RANGE = 0.05
"""Of the point's size. Within it, a Hessian with no negative curvature is not taken again."""
_ESCAPE_LENGTH = 0.1
"""Of the point's size: beyond the range in which the saddle's Hessian is reused."""


class HessianSummary(NamedTuple):
    """The diagonal and the least curvature of the latest Hessian, and where it was taken."""

    x: Array
    diagonal: Array
    """In magnitude."""
    least: LeastCurvature
    is_resolved: Array | None = None
    """In float32, whether a dense Hessian has no direction so weak that rounding hides it."""


def no_hessian(x: Array) -> HessianSummary:
    zeros = xp.zeros_like(x)
    return HessianSummary(zeros + np.inf, zeros, LeastCurvature(zeros, xp.zeros((), x.dtype)))


class Saddle(NamedTuple):
    """The lowest point at which the run has found negative curvature."""

    objective: Array
    returns: Array
    """The escapes from it that found nothing lower."""


class SecondOrder(NamedTuple):
    """The result of the second-order test."""

    is_known: Array
    """Whether the latest Hessian speaks for this point."""
    escapes: Array
    saddle: Saddle


def no_saddle(x: Array) -> Saddle:
    return Saddle(xp.full((), np.inf, x.dtype), xp.int32(0))


def check_second_order(
    hessian: HessianSummary,
    termination: TerminationScales,
    step: Array,
    saddle: Saddle,
    solved: Array,
) -> SecondOrder:
    """A point to which the escapes on both sides return counts as a minimum."""
    point, nlp = termination.point, termination.scaling.nlp
    moved = norm(point.x - hessian.x)
    # Beside a valley of minima, the curvature is negative in proportion to the distance.
    error = _CURVATURE_MARGIN * (norm(step) / point.size + nlp.epsilon**0.5)
    is_negative = hessian.least.relative < -xp.maximum(error, nlp.curvature_noise)
    is_known = moved <= termination.longest_step
    if nlp.has_dense_hessians or nlp.is_estimate:
        is_known |= (moved <= _HESSIAN_RANGE * point.size) & ~is_negative

    objective = point.at.objective
    margin = termination.tol * termination.variation(hessian.diagonal)
    returns = xp.where(objective < saddle.objective - margin, 0, saddle.returns + 1)
    escapes = solved & is_known & is_negative & (returns < 2)
    found = Saddle(xp.minimum(objective, saddle.objective), returns)
    return SecondOrder(is_known, escapes, select(escapes, found, saddle))


def escape_saddle(scaling: Scaling, point: Point, direction: Array, returns: Array) -> Array:
    """A move along `direction` to the side with more room; then a shorter one to the other side."""
    (x, at), share = point, _ESCAPE_LENGTH
    move = share * point.size * direction

    def obstacle(move: Array) -> Array:
        passed = xp.maximum(at.values + dot(at.jacobian, move), 0) * scaling.is_inequality
        return divide(norm(passed), norm(at.jacobian)) + norm(
            clip(x + move, scaling.box) - x - move
        )

    move = xp.where(obstacle(move) <= obstacle(-move), move, -move)
    return scaling.take_step(x, xp.where(returns > 0, -share * move, move))
