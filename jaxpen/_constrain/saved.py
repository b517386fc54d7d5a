"""Reads a checkpoint that was loaded without a target, as nested dicts and lists."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpen._base.tree import PyTree

_REMEDY = (
    "Pass the state of constrain alone, loaded without a target, and build the optimiser and the "
    "parameters as they were when it was saved."
)


def filled(template: PyTree, saved: Any) -> PyTree:
    """`template` with the arrays at the same places in `saved`, on its own devices."""

    def read(path: Any, leaf: Any) -> Any:
        value, place = _at(saved, path), jax.tree_util.keystr(path)
        if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
            raise ValueError(f"saved has no array at {place}. {_REMEDY}")
        if jnp.shape(value) != jnp.shape(leaf):
            raise ValueError(
                f"saved{place} has shape {jnp.shape(value)}, not {jnp.shape(leaf)}. {_REMEDY}"
            )
        value = jnp.asarray(value, jnp.asarray(leaf).dtype)
        return jax.device_put(value, leaf.sharding) if getattr(leaf, "committed", False) else value

    return jax.tree.map_with_path(read, template)


def _at(node: Any, path: Any) -> Any:
    """Flax stores a tuple as a dict with the keys "0", "1"..., and Orbax as a list."""
    for key in path:
        name = jax.tree_util.keystr((key,), simple=True)
        if hasattr(node, "_asdict"):
            node = node._asdict()
        elif isinstance(node, list | tuple):
            node = dict(enumerate(node))
        if hasattr(node, "items"):
            node = {str(each): child for each, child in node.items()}.get(name)
        # NNX wraps each array in a variable, which its pure dicts leave out.
        elif name != "value":
            return None
    return node
