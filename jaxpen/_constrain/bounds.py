"""Bounds leaf by leaf, and updates that keep them to the last bit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.tree import PyTree
from jaxpen._constrain.leaves import Leaves, ParamsLayout


class LeafBounds(NamedTuple):
    """Each side has one array for each leaf, which broadcasts to it."""

    lower: Leaves
    upper: Leaves

    def on_step(self, x: Leaves) -> "LeafBounds":
        """The bounds on a step from `x`. They allow a start outside, which `bounded` clips."""
        return LeafBounds(
            jax.tree.map(lambda lower, x: jnp.minimum(lower - x, 0), self.lower, x),
            jax.tree.map(lambda upper, x: jnp.maximum(upper - x, 0), self.upper, x),
        )

    def clip(self, vector: Leaves) -> Leaves:
        return jax.tree.map(jnp.clip, vector, self.lower, self.upper)


def leaf_bounds(bounds: Any, params: PyTree) -> LeafBounds:
    """Rounded to each leaf's own dtype, so that a leaf can sit exactly on its bound."""

    def spread(side: PyTree, absent: float) -> Leaves:
        def over(bound: Any, subtree: PyTree) -> PyTree:
            bound = jnp.asarray(absent if bound is None else bound)
            return jax.tree.map(
                lambda leaf: jax.lax.broadcast_to_rank(bound.astype(leaf.dtype), leaf.ndim), subtree
            )

        return jax.tree.leaves(jax.tree.map(over, side, params, is_leaf=lambda node: node is None))

    return LeafBounds(spread(bounds[0], -jnp.inf), spread(bounds[1], jnp.inf))


def bounded(layout: ParamsLayout, step: Leaves, bounds: LeafBounds, movable: Leaves) -> PyTree:
    """`step` as updates that, once added and rounded, leave the movable entries within `bounds`."""
    params, updates = jax.tree.leaves(layout.params), jax.tree.leaves(layout.tree(step))
    return layout.tree(jax.tree.map(_within, params, updates, *bounds, movable))


def _within(leaf: Array, update: Array, lower: Array, upper: Array, movable: Array) -> Array:
    precision = jnp.finfo(leaf.dtype)

    def rounded(value: Array) -> Array:
        # The compiler may otherwise keep half-precision values in float32.
        return jax.lax.reduce_precision(value, precision.nexp, precision.nmant)

    update = rounded(jnp.clip(update, lower - leaf, upper - leaf))
    # The distance to a bound is rounded, so adding it can overshoot by its last digit.
    landing = rounded(leaf + update)
    inwards = jnp.where(landing > upper, -jnp.inf, jnp.where(landing < lower, jnp.inf, update))
    return jnp.where(movable, jnp.nextafter(update, inwards), 0)
