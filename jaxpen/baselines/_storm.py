"""STORM, the recursive momentum of Cutkosky and Orabona (2019), on an augmented Lagrangian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._methods.paper.estimators import Sizes
from jaxpen.baselines._loop import Seen, Walk
from jaxpen.baselines._sampler import Batches, Sampler


class Storm(NamedTuple):
    """A gradient estimate, and the point, multipliers and penalty that it is for."""

    direction: Array
    point: Array
    multipliers: Array
    penalty: Array


def no_storm(point: Array, multipliers: Array) -> Storm:
    """A placeholder, for a first step of weight 1."""
    return Storm(jnp.zeros_like(point), point, multipliers, jnp.zeros_like(multipliers))


def storm_step(
    sampler: Sampler,
    walk: Walk,
    storm: Storm,
    batches: Batches,
    sizes: Sizes,
    *,
    step_size: Array,
    penalty: Array,
    weight: Array,
) -> tuple[Walk, Storm, Seen]:
    """v ← ∇̃(new) + (1 − weight)(v − ∇̃(old)) on one fresh batch, then a projected step along v."""
    penalty = jnp.broadcast_to(penalty, walk.multipliers.shape)
    new, counts = sampler.sample(walk.point, batches, sizes, walk.counts)
    old, counts = sampler.evaluate(storm.point, batches, counts)
    error = storm.direction - old.lagrangian_gradient(storm.multipliers, storm.penalty)
    direction = new.lagrangian_gradient(walk.multipliers, penalty) + (1 - weight) * error
    return (
        walk._replace(point=sampler.clip(walk.point - step_size * direction), counts=counts),
        Storm(direction, walk.point, walk.multipliers, penalty),
        Seen(new.objective, direction, new.values, jnp.max(penalty, initial=0)),
    )
