"""What the two forms of the SQP step's Hessian share: where it is taken, and what it tells."""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Work
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._linalg.kkt import ActiveSet, LeastCurvature
from jaxpen._linalg.metric import Dense, LimitedMemory
from jaxpen._methods.auto.step.direction import Iterate
from jaxpen._methods.auto.step.merit import Merit
from jaxpen._methods.auto.step.saddles import HessianSummary
from jaxpen._methods.auto.step.scaling import Point
from jaxpen._methods.auto.step.sqp.curvature import Curvature

FLOOR_SHARE = 0.1
"""Levenberg and Marquardt's shift, as a share of the error over the point's size."""
_ACTIVE_DISTANCE = 1e-3
"""Of the point's size. An inequality that is further from its boundary is not active."""


class HessianContext(NamedTuple):
    """The facts of an iteration that decide whether a Hessian is due, and where it is taken."""

    now: Iterate
    merit: Merit
    step_multipliers: Array
    step_active: Array
    meets_model: Array
    """These three are the last subproblem's."""
    radius: Array
    effort: Array
    allowed: Array
    """Whether the point is finite, and the objective counts."""
    is_fresh: Array
    """Whether the metric was just forgotten."""
    is_changed: Array
    """Whether the NLP was."""
    is_final: Array
    """Whether the run would end, but for the second-order test."""

    @property
    def follows_step(self) -> Array:
        """Whether the last step led here, so that its multipliers and active set are the best."""
        return self.now.outcome.accepted & ~self.is_fresh

    @property
    def multipliers(self) -> Array:
        is_good = self.follows_step & (self.meets_model | self.merit.restoring)
        return xp.where(is_good, self.step_multipliers, self.now.kkt.scaled.multipliers)

    @property
    def active(self) -> ActiveSet:
        scaling, point, kkt, *_ = self.now
        scaled, box, (x, at) = kkt.scaled, scaling.box, point
        is_near = kkt.scales * at.values > -_ACTIVE_DISTANCE * point.size
        active = [((scaled.multipliers > 0) & is_near) | ~scaling.is_inequality]
        if box is not None:
            active.append((x <= box.lower) & ((scaled.bound_multipliers < 0) | (x >= box.upper)))
            active.append((x >= box.upper) & (scaled.bound_multipliers > 0))
        return ActiveSet.of(
            at.jacobian, xp.where(self.follows_step, self.step_active, xp.concatenate(active))
        )

    @property
    def sizes(self) -> Array:
        """For each parameter, its size or else the typical one, in the user's units."""
        scaling, point, *_ = self.now
        return xp.maximum(xp.abs(point.x), point.size / len(point.x) ** 0.5) * scaling.x_scale


class HessianUpdate(NamedTuple):
    """The curvature after a Hessian was taken or passed over, and the work that this cost."""

    curvature: Curvature
    step_metric: Dense | LimitedMemory
    """For the next step alone."""
    is_new: Array
    """Whether a Hessian was taken at this very point."""
    work: list[Work]


def curvature_along(direction: Array, product: Array, size: Array, point: Point) -> LeastCurvature:
    """Return that along `direction`, beside the Hessian's `size` or else the gradient's."""
    size = xp.maximum(size, norm(point.at.gradient) / point.size)
    relative = divide(dot(direction, product), dot(direction, direction) * size)
    return LeastCurvature(divide(direction, norm(direction)), xp.minimum(relative, 0))


def summarize_hessian(point: Point, diagonal: Array, least: LeastCurvature) -> HessianSummary:
    """Return the finite parts. At a solution a second derivative may be infinite, as for x^1.5."""
    diagonal, direction, relative = (xp.where(xp.isfinite(a), a, 0) for a in (diagonal, *least))
    return HessianSummary(point.x, diagonal, LeastCurvature(direction, relative))
