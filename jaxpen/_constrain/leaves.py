"""Algebra on the parameters leaf by leaf. Nothing is joined, so each leaf keeps its sharding.

A vector is a list of leaves. A Jacobian is a list of leaves with a leading axis for its rows.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import divide
from jaxpen._base.tree import PyTree

Leaves = list[Array]


class ParamsLayout:
    """Converts between pytrees like `params` and leaves of at least single precision."""

    def __init__(self, params: PyTree) -> None:
        self.params = jax.tree.map_with_path(_checked_leaf, params)
        self._leaves = jax.tree.leaves(self.params)
        self.structure: Any = jax.tree.structure(self.params)
        self.size = sum(leaf.size for leaf in self._leaves)
        if self.size == 0:
            raise ValueError("params holds no numbers. Pass the model's parameters.")
        self.dtype = jnp.result_type(jnp.float32, *(leaf.dtype for leaf in self._leaves))

    def leaves(self, tree: PyTree) -> Leaves:
        leaves, structure = jax.tree.flatten(tree)
        shapes = [[jnp.shape(leaf) for leaf in each] for each in (leaves, self._leaves)]
        if self.structure != structure or shapes[0] != shapes[1]:
            raise ValueError(
                f"grads and params must match, but one is {structure} with shapes {shapes[0]}, and "
                f"the other {self.structure} with shapes {shapes[1]}. Pass as params just what "
                "was differentiated."
            )
        return [jnp.asarray(leaf, self.dtype) for leaf in leaves]

    def tree(self, leaves: Leaves, like: PyTree = None) -> PyTree:
        """`leaves` as a pytree with the dtypes of `like`, by default those of the parameters."""
        models = self._leaves if like is None else jax.tree.leaves(like)
        return self.structure.unflatten(
            leaf.astype(jnp.result_type(model)) for leaf, model in zip(leaves, models, strict=True)
        )


def add(a: Leaves, b: Leaves, scale: Array | float = 1.0) -> Leaves:
    return jax.tree.map(lambda a, b: a + scale * b, a, b)


def masked(mask: Leaves, leaves: Leaves) -> Leaves:
    """A vector or a Jacobian, with zeros for the parameters outside `mask`."""
    pairs = zip(mask, leaves, strict=True)
    return [jnp.where(jax.lax.broadcast_to_rank(keep, a.ndim), a, 0) for keep, a in pairs]


def squares_by_leaf(vector: Leaves) -> Array:
    return jnp.stack([jnp.sum(leaf * leaf) for leaf in vector])


def length(vector: Leaves) -> Array:
    return jnp.sqrt(squares_by_leaf(vector).sum())


def row_squares(jacobian: Leaves) -> Array:
    return jnp.stack([jnp.sum(leaf * leaf, tuple(range(1, leaf.ndim))) for leaf in jacobian]).sum(0)


def times(jacobian: Leaves, vector: Leaves) -> Array:
    """Jv."""
    pairs = zip(jacobian, vector, strict=True)
    return jnp.stack([jnp.sum(a * v[None], tuple(range(1, a.ndim))) for a, v in pairs]).sum(0)


def combination(multipliers: Array, jacobian: Leaves) -> Leaves:
    """Jᵀλ."""
    return [scaled.sum(0) for scaled in scaled_rows(multipliers, jacobian)]


def scaled_rows(factors: Array, jacobian: Leaves) -> Leaves:
    return [leaf * jnp.expand_dims(factors, range(1, leaf.ndim)) for leaf in jacobian]


def triangular_factor(columns: Leaves) -> Array:
    """R of the QR factorisation of a Jacobian's transpose.

    Modified Gram-Schmidt needs only sums over the leaves, and its R is as accurate as
    Householder's (Björck and Paige, 1992).
    """
    count = len(columns[0])

    def eliminate(rest: Leaves, index: Array) -> tuple[Leaves, Array]:
        pivot = [jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False) for leaf in rest]
        products = jnp.where(jnp.arange(count) >= index, times(rest, pivot), 0)
        shares = divide(products, products[index])
        rest = add(rest, scaled_rows(shares, [leaf[None] for leaf in pivot]), -1)
        return rest, shares * jnp.sqrt(products[index])

    return jax.lax.scan(eliminate, columns, jnp.arange(count))[1]


def scramble(leaf: Array, seed: Array | int) -> Array:
    """Return numbers spread evenly over (-1, 1), from a hash of each entry's place and `seed`.

    Unlike `jax.random`, it fuses with its consumer, and costs less than a step of Adam.
    """
    word = jnp.asarray(seed).astype(jnp.uint32) * np.uint32(0x9E3779B9) + np.uint32(1)
    sharding = jax.typeof(leaf).sharding
    options = {"out_sharding": sharding} if any(sharding.spec) else {}
    for axis in range(leaf.ndim):
        stride = np.uint32(math.prod(leaf.shape[axis + 1 :]) % 2**32)
        word += stride * jax.lax.broadcasted_iota(jnp.uint32, leaf.shape, axis, **options)
    # MurmurHash3's finaliser.
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    high_bits = (word >> 9).astype(jnp.int32).astype(leaf.dtype)
    return jnp.zeros_like(leaf) + (high_bits + 0.5) / 2**22 - 1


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
