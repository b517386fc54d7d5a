"""Parameters, gradients and updates as vectors, in at least single precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree
from jaxpen._problem.box import Box, flat_box


class Layout:
    """Where each leaf of `params` lies in one vector."""

    def __init__(self, params: PyTree) -> None:
        self.params = jax.tree.map_with_path(_checked_leaf, params)
        self._leaves = jax.tree.leaves(self.params)
        self._structure: Any = jax.tree.structure(self.params)
        self.size = sum(leaf.size for leaf in self._leaves)
        if self.size == 0:
            raise ValueError("params holds no numbers. Pass the model's parameters.")
        self.dtype = jnp.result_type(jnp.float32, *(leaf.dtype for leaf in self._leaves))

    def flatten(self, tree: PyTree) -> Array:
        leaves, structure = jax.tree.flatten(tree)
        shapes = [[jnp.shape(leaf) for leaf in each] for each in (leaves, self._leaves)]
        if self._structure != structure or shapes[0] != shapes[1]:
            raise ValueError(
                f"grads and params must match, but one is {structure} with shapes {shapes[0]}, and "
                f"the other {self._structure} with shapes {shapes[1]}. Pass as params just what "
                "was differentiated."
            )
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in leaves])

    def unflatten(self, vector: Array, like: PyTree = None) -> PyTree:
        """`vector` as a pytree with the dtypes of `like`, by default those of the parameters."""
        models = self._leaves if like is None else jax.tree.leaves(like)
        pieces = jax.lax.split(vector, [leaf.size for leaf in self._leaves])
        return self._structure.unflatten(
            piece.reshape(jnp.shape(model)).astype(jnp.result_type(model))
            for piece, model in zip(pieces, models, strict=True)
        )

    def box(self, bounds: Any) -> Box | None:
        box = flat_box(bounds, self.params)
        return None if box is None else Box(*(side.astype(self.dtype) for side in box))

    def updates(self, step: Array, box: Box | None, movable: Array) -> PyTree:
        """`step` as updates that, once added and rounded, leave the movable entries in `box`."""
        if box is None:
            return self.unflatten(step)
        lower = jnp.where(movable, box.lower, -jnp.inf)
        upper = jnp.where(movable, box.upper, jnp.inf)
        return jax.tree.map(_within, self.params, *map(self.unflatten, (step, lower, upper)))


def _within(leaf: Array, update: Array, lower: Array, upper: Array) -> Array:
    precision = jnp.finfo(leaf.dtype)

    def rounded(value: Array) -> Array:
        # The compiler may otherwise keep half-precision values in float32.
        return jax.lax.reduce_precision(value, precision.nexp, precision.nmant)

    update = rounded(jnp.clip(update, lower - leaf, upper - leaf))
    # The distance to a bound is rounded, so adding it can overshoot by its last digit.
    landing = rounded(leaf + update)
    inwards = jnp.where(landing > upper, -jnp.inf, jnp.where(landing < lower, jnp.inf, update))
    return jnp.nextafter(update, inwards)


def _checked_leaf(path: Any, leaf: Any) -> Array:
    is_array = isinstance(leaf, Array | np.ndarray | np.generic)
    if not (jnp.issubdtype(leaf.dtype, jnp.floating) if is_array else isinstance(leaf, float)):
        kind = leaf.dtype if is_array else type(leaf).__name__
        raise TypeError(
            f"params{jax.tree_util.keystr(path)} is {kind}, but every parameter must be an array "
            "of real floating-point numbers. Write 0.0 for 0. Keep what is not trained out of "
            "params, with eqx.partition or nnx.split."
        )
    return jnp.asarray(leaf)
