"""Pytree and control-flow helpers that behave well under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

PyTree = Any
T = TypeVar("T")


@jax.tree_util.register_static
class Static:
    """Any object as a pytree's static data: equal by value if it hashes, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = value
        except TypeError:
            self._identity = id(value)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity

    def __repr__(self) -> str:
        return repr(self.value)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches, and XLA lifts work out of a loop of at most
    one round. This skips the update whenever no run in the batch needs it.
    """
    if isinstance(condition, bool):
        return update(value) if condition else value
    return jax.lax.cond(
        _in_any_run(condition), lambda: _where_due(condition, update(value), value), lambda: value
    )


@jax.custom_batching.custom_vmap
def _in_any_run(condition: ArrayLike) -> ArrayLike:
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


def all_finite(tree: PyTree) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def zeros_like_output(function: Callable[[], T]) -> T:
    """Zeros shaped like what `function` returns, without running it."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


@jax.custom_jvp
def refuse_derivatives(value: T) -> T:
    """`value`, unless it is being differentiated: the iterations' derivative would be wrong."""
    return value


@refuse_derivatives.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    raise NotImplementedError(
        "jaxpen does not differentiate through `solve` or `check`. Apply jax.lax.stop_gradient to "
        "the inputs. The gradient of the optimal value is that of the Lagrangian at "
        "`result.params` and `result.multipliers`, both held fixed."
    )
