"""The state of `constrain`, as users see, store and restore it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpen._base.tree import PyTree, is_readable
from jaxpen._constrain.layout import Layout, bind
from jaxpen._constrain.memory import FORMAT, Memory, Working, new_statistics
from jaxpen._constrain.summary import find_unmet, summarize

_REMEDY = (
    "Pass the state of constrain alone, loaded without a target, and build the optimiser and the "
    "parameters as they were when it was saved."
)


class _Fields(NamedTuple):
    multipliers: Any
    violation: Array
    skipped: Any
    inner_state: optax.OptState
    memory: Memory
    constraints: Any
    no_slope: Any


class ConstrainState(_Fields):
    """The state of `constrain`, which describes the fields. `memory` and `layout` are private."""

    layout: Layout

    def __new__(cls, *fields: Any, **named: Any) -> "ConstrainState":
        # Flax restores by keyword and compares no shapes, so a memory of 0.2 is migrated here.
        if "memory" in named and not _is_current(named["memory"].statistics):
            numbers = ravel_pytree(new_statistics(cls.layout))[0]
            named["memory"] = named["memory"]._replace(steps=np.int32(0), statistics=numbers)
        return super().__new__(cls, *fields, **named)

    @property
    def unmet(self) -> Any:
        """True for each constraint that is violated beyond its noise, and is not getting there."""
        return self.layout.write(find_unmet(open_state(self), self.layout)[0])

    def restore(self, saved: Any) -> "ConstrainState":
        """Return this new state, filled from one that Flax or Orbax loaded without a target.

        After an earlier release, the private running estimates start afresh.
        """
        fresh = [name for name in ("constraints", "no_slope") if _find(saved, name) is None]
        fresh += ["memory"] * (not _is_current(_find(saved, "memory", "statistics")))
        wanted = self._replace(**dict.fromkeys(fresh))  # type: ignore[arg-type]
        state = jax.tree.map_with_path(lambda *at: _read(saved, *at), wanted)
        return state._replace(**{name: getattr(self, name) for name in fresh})

    def __repr__(self) -> str:
        arrays = jax.tree.leaves((self.violation, self.memory, self.multipliers))
        is_plain = all(hasattr(a, "__array__") and is_readable(a) for a in arrays)
        if arrays and is_plain and arrays[0].shape == () and _is_current(arrays[2]):
            return summarize(open_state(self), self.layout)
        return super().__repr__()


def new_working(layout: Layout, centres: Any) -> Working:
    """Return the first state. Only the shapes of `centres` count."""
    centres = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), centres)
    numbers = jnp.zeros((), layout.dtype), layout.by_entry.zeros(jnp.int32)
    blocks = map(layout.zeros, (layout.dtype, layout.dtype, bool))
    return Working(jnp.zeros((), jnp.int32), new_statistics(layout), centres, *numbers, *blocks)


def open_state(state: ConstrainState) -> Working:
    """Return the plain arrays of a state, which NNX may have wrapped in variables."""
    layout, memory = state.layout, state.memory
    steps, numbers, violation = jax.tree.leaves((memory.steps, memory.statistics, state.violation))
    return Working(
        steps,
        ravel_pytree(new_statistics(layout))[1](numbers),
        layout.centres.unflatten(jax.tree.leaves(memory.centres)),
        violation,
        layout.by_entry.read(state.skipped, jnp.int32),
        layout.read(state.multipliers, layout.dtype),
        layout.read(state.constraints, layout.dtype),
        layout.read(state.no_slope, bool),
    )


def close_state(now: Working, layout: Layout, vectors: Any, inner_state: Any) -> ConstrainState:
    memory = Memory(now.steps, ravel_pytree(now.statistics)[0], vectors, now.centres)
    first = layout.write(now.multipliers), now.violation, layout.by_entry.write(now.skipped)
    last = layout.write(now.constraints), layout.write(now.no_slope)
    return bind(ConstrainState, layout)(*first, inner_state, memory, *last)


def _is_current(statistics: Any) -> bool:
    return np.ndim(statistics) > 0 and bool((statistics[..., 0] == FORMAT).all())


def _read(saved: Any, path: Any, leaf: Any) -> PyTree:
    """Return the array of `saved` that takes the place of `leaf`, on the same devices."""
    value = _find(saved, *(jax.tree_util.keystr((key,), simple=True) for key in path))
    place = jax.tree_util.keystr(path)
    if not isinstance(value, Array | np.ndarray | np.generic | int | float):
        raise ValueError(f"saved has no array at {place}. {_REMEDY}")
    if jnp.shape(value) != jnp.shape(leaf):
        raise ValueError(f"saved{place} has shape {jnp.shape(value)}, not {leaf.shape}. {_REMEDY}")
    value = jnp.asarray(value, jnp.asarray(leaf).dtype)
    return jax.device_put(value, leaf.sharding) if getattr(leaf, "committed", False) else value


def _find(node: Any, *names: str) -> Any:
    """Return what lies at a path, or None. Flax stores a tuple as a dict, and Orbax as a list."""
    for name in names:
        if isinstance(node, list | tuple):
            node = node._asdict() if hasattr(node, "_asdict") else dict(enumerate(node))
        if hasattr(node, "items"):
            node = {str(each): child for each, child in node.items()}.get(name)
        # NNX wraps each array in a variable, which its pure dicts leave out.
        elif name != "value":
            return None
    return node
