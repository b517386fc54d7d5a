"""STORM, the recursive momentum of Cutkosky and Orabona (2019), on an augmented Lagrangian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._methods.paper.estimators import Sizes
from jaxpen.baselines._loop import Estimates, Iterate
from jaxpen.baselines._sampler import Batches, Sampler


class Storm(NamedTuple):
    """A gradient estimate, and the point, multipliers and penalty that it is for."""

    direction: Array
    point: Array
    multipliers: Array
    penalty: Array


def init_storm(point: Array, multipliers: Array) -> Storm:
    """Return a placeholder, for a first step of weight 1."""
    return Storm(jnp.zeros_like(point), point, multipliers, jnp.zeros_like(multipliers))


def storm_step(
    sampler: Sampler,
    iterate: Iterate,
    storm: Storm,
    batches: Batches,
    sizes: Sizes,
    *,
    step_size: Array,
    penalty: Array,
    weight: Array,
) -> tuple[Iterate, Storm, Estimates]:
    """Set v ← ∇̃(new) + (1 − weight)(v − ∇̃(old)) on a fresh batch, and take a projected step."""
    penalty = jnp.broadcast_to(penalty, iterate.multipliers.shape)
    new, counts = sampler.sample(iterate.point, batches, sizes, iterate.counts)
    old, counts = sampler.evaluate(storm.point, batches, counts)
    error = storm.direction - old.lagrangian_gradient(storm.multipliers, storm.penalty)
    direction = new.lagrangian_gradient(iterate.multipliers, penalty) + (1 - weight) * error
    return (
        iterate._replace(point=sampler.clip(iterate.point - step_size * direction), counts=counts),
        Storm(direction, iterate.point, iterate.multipliers, penalty),
        Estimates(new.objective, direction, new.values, jnp.max(penalty, initial=0)),
    )
