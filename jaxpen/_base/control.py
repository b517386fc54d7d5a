"""Control flow that is Python's own on the host, and behaves well under `vmap` when traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.arrays import check_deadline, is_host

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], Any], update: Callable[[T], T], value: T) -> T:
    """`lax.while_loop`. On the host each trip looks at the clock."""
    if not is_host():
        return jax.lax.while_loop(goes_on, update, value)
    while goes_on(value):
        check_deadline()
        value = update(value)
    return value


def fori_loop(trips: Any, update: Callable[[Any, T], T], value: T) -> T:
    if not is_host():
        return jax.lax.fori_loop(0 * trips, trips, update, value)
    for index in range(trips):
        value = update(index, value)
    return value


def for_each(function: Callable[[Array], Array], inputs: Array) -> Any:
    """`function` of each entry of `inputs`, stacked."""
    return np.array(list(map(function, inputs))) if is_host() else jax.vmap(function)(inputs)


def in_turn(function: Callable[[Array], Array], inputs: Array) -> Any:
    """As `for_each`, with the memory of one call."""
    return for_each(function, inputs) if is_host() else jax.lax.map(function, inputs)


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, for use at several places of a traced program."""
    return function if is_host() else jax.jit(function)


def placeholder(function: Callable[[], T]) -> T:
    """A loop's start for what its first trip gives as `function` does. It must not be read."""
    if is_host():
        return None  # type: ignore[return-value]
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    if is_host():
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def masked(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """As `when`, for an update so cheap that a compiled program is quicker without a branch."""
    if is_host() or isinstance(condition, bool):
        return update(value) if condition else value
    return select(condition, update(value), value)


def when(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches, and XLA lifts work out of a loop of at most
    one round. This skips the update whenever no run in the batch needs it.
    """
    if is_host() or isinstance(condition, bool):
        return update(value) if condition else value
    structure: Any
    leaves, structure = jax.tree.flatten(value)
    changed: list[int] = []

    # A branch copies all that it returns, so the leaves that stay as they are go around it.
    def update_leaves() -> list[Any]:
        updated = structure.flatten_up_to(update(value))
        changed[:] = [n for n, leaf in enumerate(leaves) if updated[n] is not leaf]
        return _where_due(condition, [updated[n] for n in changed], keep_leaves())

    def keep_leaves() -> list[Any]:
        return [leaves[n] for n in changed]

    is_idle = ~_in_any_run(jnp.asarray(condition, bool))
    # JAX traces the branches in this order.
    new = jax.lax.switch(is_idle.astype(np.int32), [update_leaves, keep_leaves])
    found = dict(zip(changed, new, strict=True))
    return structure.unflatten([found.get(n, leaf) for n, leaf in enumerate(leaves)])


@jax.custom_batching.custom_vmap
def _in_any_run(condition: Array) -> Array:
    return condition


@_in_any_run.def_vmap
def _(size: int, batched: list[bool], condition: Array) -> tuple[ArrayLike, bool]:
    return _in_any_run(condition.any()), False


@jax.custom_batching.custom_vmap
def _where_due(condition: ArrayLike, updated: T, value: T) -> T:
    """One run gets here only if it is due. A batch also brings along runs that are not."""
    return updated


@_where_due.def_vmap
def _(size: int, batched: list[Any], *operands: Any) -> tuple[Any, Any]:
    axes = tuple(jax.tree.map(lambda is_batched: 0 if is_batched else None, batched))
    chosen = jax.vmap(select, axes, axis_size=size)(*operands)
    return chosen, jax.tree.map(lambda _: True, chosen)
