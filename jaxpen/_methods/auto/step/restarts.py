"""The points at which a run restarts: off a stationary point, or back within the domain."""

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import irregular, norm
from jaxpen._methods.auto.step.nlp import NLP
from jaxpen._methods.auto.step.scaling import Point, Scaling
from jaxpen._methods.auto.step.state import Plan
from jaxpen._problem.box import clip

_FIRST_PERTURBATION = 0.01
"""Of the point's size: enough to leave a saddle, and too little to leave its basin."""
BOUND_PUSH = 0.01
"""Of a parameter's size or its range, as for the start in Wächter and Biegler (2006)."""


def perturb(scaling: Scaling, point: Point, number: Array) -> Array:
    """A small move the first time and a large one later, along no axis of symmetry."""
    direction = irregular(len(point.x), number, point.x.dtype)
    share = xp.where(number > 1, 1, _FIRST_PERTURBATION).astype(direction.dtype)
    move = share * point.size * direction / norm(direction)
    is_blocked = clip(point.x + move, scaling.box) == point.x
    return scaling.take_step(point.x, xp.where(is_blocked, -move, move))


def retreat(nlp: NLP, origin: Array, tried: Plan) -> tuple[Array, Array]:
    """Where to go when the point that was `tried` is not finite, and whether that is anywhere new.

    A changed NLP may be undefined at a point that suited the old one, and a logarithm or a root
    often fails on a bound alone.
    """
    inside = origin
    if nlp.box is not None:
        lower, upper = nlp.box
        margin = BOUND_PUSH * xp.minimum(xp.maximum(xp.abs(origin), 1), upper - lower)
        inside = nlp.representable(xp.clip(origin, lower + margin, upper - margin))
    at_origin = (tried.x == origin).all()
    is_new = xp.where(at_origin, (inside != origin).any(), tried.updates_nlp)
    return xp.where(at_origin, inside, origin), is_new & xp.isfinite(origin).all()
