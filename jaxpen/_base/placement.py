"""Where arrays are: on which kind of device, and on which mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from jaxpen._base.tree import PyTree, is_key, is_traced


class Site(NamedTuple):
    """Where a problem is evaluated."""

    platform: str
    runs: int = 1
    """Those of a sweep that one device evaluates together."""

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"


def platform_of(tree: PyTree) -> str:
    """Where JAX would compute with `tree`: beside its committed arrays, or else by default."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Array) and not is_traced(leaf) and leaf.committed:
            device: Any = next(iter(leaf.sharding.device_set))
            return device.platform
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def data_mesh(tree: PyTree) -> Mesh | None:
    """The mesh that some of the arrays are split over, or that spans processes."""
    for leaf in jax.tree.leaves(tree):
        sharding = None if is_traced(leaf) else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and not (
            sharding.is_fully_replicated and sharding.is_fully_addressable
        ):
            return sharding.mesh  # type: ignore[return-value]
    return None


def placed_as(value: Any, sharding: jax.sharding.Sharding) -> Array:
    """`value`, which every process has whole, under `sharding`."""
    return assemble_shards(value, value.shape, sharding, lambda whole, index: whole[index])


def assemble_shards(
    value: Any, shape: tuple[int, ...], sharding: Any, block: Callable[..., Any]
) -> Array:
    """An array of `shape` whose shard at `index` is `block(value, index)`, cut on the host."""
    if is_key(value):
        bits = jax.random.key_data(value)
        bits = assemble_shards(bits, (*shape, *bits.shape[len(shape) :]), sharding, block)
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(value))
    whole = np.asarray(value)
    return jax.make_array_from_callback(shape, sharding, lambda index: block(whole, index))
