"""Where a run starts again: off a saddle, off a stationary violation, or back within the domain."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot, irregular, norm
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Frame, Point
from jaxpen._oracles.flat import FlatProblem
from jaxpen._problem.box import clip
from jaxpen._step.subproblem import excess


class Saddle(NamedTuple):
    """The last point at which the run found negative curvature."""

    objective: Array
    returns: Array
    """The escapes from it that found nothing lower."""

    def after(self, objective: Array, margin: Array) -> "Saddle":
        is_lower = objective < self.objective - margin
        return Saddle(
            xp.minimum(objective, self.objective), xp.where(is_lower, 0, self.returns + 1)
        )


def no_saddle(flat: FlatProblem) -> Saddle:
    return Saddle(xp.full((), np.inf, flat.dtype), np.int32(0))


def off_saddle(frame: Frame, point: Point, direction: Array, returns: Array) -> Array:
    """A move along `direction` to the side with more room; then a shorter one to the other side."""
    (x, at), move = point, 2 * CONSTANTS.near * point.size * direction

    def obstacle(move: Array) -> Array:
        values = at.values + dot(at.jacobian, move)
        blocked = excess(values, frame.is_inequality) * frame.is_inequality
        return norm(blocked) / (1 + norm(at.jacobian)) + norm(clip(x + move, frame.box) - x - move)

    move = xp.where(obstacle(move) <= obstacle(-move), move, -move)
    return frame.moved(x, xp.where(returns > 0, -2 * CONSTANTS.near * move, move))


def perturbed(frame: Frame, point: Point, number: Array) -> Array:
    """A small move the first time and a large one later, along no axis of symmetry."""
    direction = irregular(len(point.x), number, point.x.dtype)
    share = xp.where(number > 1, 1, CONSTANTS.small_move).astype(direction.dtype)
    move = share * point.size * direction / norm(direction)
    is_blocked = clip(point.x + move, frame.box) == point.x
    return frame.moved(point.x, xp.where(is_blocked, -move, move))


def retreat(
    flat: FlatProblem, origin: Array, tried: Array, added_rows: Array
) -> tuple[Array, Array]:
    """Where to go when the point that was `tried` is not finite, and whether that is anywhere new.

    New rows can leave the domain at a point that suited the old ones, and a logarithm or a root
    often fails on a bound alone.
    """
    inside = origin
    if flat.box is not None:
        lower, upper = flat.box
        margin = CONSTANTS.small_move * xp.minimum(xp.maximum(xp.abs(origin), 1), upper - lower)
        inside = flat.representable(xp.clip(origin, lower + margin, upper - margin))
    at_origin = (tried == origin).all()
    is_new = xp.where(at_origin, (inside != origin).any(), added_rows)
    return xp.where(at_origin, inside, origin), is_new & xp.isfinite(origin).all()
