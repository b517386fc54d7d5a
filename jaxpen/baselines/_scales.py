"""The problem's constants, measured so that the baselines' defaults suit its units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.counts import Counts
from jaxpen._base.linalg import divide, epsilon, norm, svd
from jaxpen._methods.paper.estimators import Sizes
from jaxpen.baselines._sampler import Sampler

_POWER_STEPS = 4
_LEAST_GRADIENT_ROWS = 32


class Scales(NamedTuple):
    objective: Array
    """The Lipschitz constant of ∇f."""
    constraints: Array
    """The sum of the Lipschitz constants of the constraints' gradients."""
    stiffness: Array
    """For each constraint, the curvature of c²/2, times how far the gradients line up."""
    lagrangian: Array
    """The curvature of f + λᵀc."""
    multiplier: Array
    """For each constraint, a typical |λ|."""

    def penalty(self, ratio: float) -> Array:
        """Return a ρ for each constraint that makes its penalty `ratio` times as curved as L."""
        return ratio * self.lagrangian / self.stiffness

    def step_size(self, penalty: Array) -> Array:
        """Return the reciprocal of the augmented Lagrangian's curvature."""
        return 1 / (self.lagrangian + jnp.max(penalty * self.stiffness, initial=0))


def measure_scales(
    sampler: Sampler, point: Array, key: Array, sizes: Sizes, counts: Counts
) -> tuple[Scales, Counts]:
    """Measure curvatures by finite differences on one batch, along a power iteration on ∇²f."""
    batch_key, direction_key = jax.random.split(key)
    sizes = sizes._replace(gradient=max(sizes.gradient, _LEAST_GRADIENT_ROWS))
    batches = sampler.draw(batch_key, sizes)
    here, counts = sampler.sample(point, batches, sizes, counts)
    point_size = 1 + norm(point)

    def probe(
        carry: tuple[Array, Counts], _: None
    ) -> tuple[tuple[Array, Counts], tuple[Array, Array]]:
        direction, counts = carry
        move = epsilon(point) ** (1 / 3) * point_size * direction / norm(direction)
        # On a bound, one of the two senses may not move at all.
        ahead, behind = sampler.clip(point + move), sampler.clip(point - move)
        nearby = jnp.where(norm(ahead - point) >= norm(behind - point), ahead, behind)
        there, counts = sampler.evaluate(nearby, batches, counts)
        change, distance = there.gradient - here.gradient, norm(nearby - point)
        bending = norm(there.jacobian - here.jacobian, axis=1)
        direction = jnp.where(norm(change) > 0, change, -direction)
        return (direction, counts), (divide(norm(change), distance), divide(bending, distance))

    direction = jax.random.normal(direction_key, point.shape, point.dtype)
    (_, counts), slopes = jax.lax.scan(probe, (direction, counts), length=_POWER_STEPS)
    objective, bending = (slope.max(0) for slope in slopes)

    slope, violation = norm(here.gradient), jnp.abs(here.values)
    # The second term stands for the gradient at a feasible point, should it vanish at this one.
    steepness = jnp.sqrt(_or_one(norm(here.jacobian, axis=1) ** 2 + 2 * bending * violation))
    overlap = svd(here.jacobian / steepness[:, None])[1][0] ** 2 if violation.size else 1
    stiffness = jnp.maximum(overlap, 1) * steepness**2
    lagrangian = objective + slope * norm(bending / steepness)
    lagrangian = _or_one(jnp.maximum(lagrangian, slope / point_size))
    multiplier = slope / steepness + lagrangian * violation / stiffness
    return Scales(objective, bending.sum(), stiffness, lagrangian, multiplier), counts


def _or_one(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
