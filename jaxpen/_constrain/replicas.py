"""The copies of a step that `pmap` or `shard_map` runs, each on its own part of the batch."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide
from jaxpen._base.tree import PyTree

T = TypeVar("T")
_REMEDY = (
    "so the replicas would drift apart. Pass axis_name={!r} to constrain, or axis_name=() if "
    "they are separate runs."
)


class Replicas:
    """Terms are differentiated on each replica alone, and combined here. No axes means one."""

    def __init__(self, axis_name: Hashable | tuple[Hashable, ...] | None) -> None:
        self._is_declared = axis_name is not None
        several = isinstance(axis_name, tuple | list)
        self.axes: Any = () if axis_name is None else tuple(axis_name) if several else (axis_name,)  # type: ignore[arg-type]

    def local(self, tree: T) -> T:
        """`tree` as each replica's own, or `shard_map` would sum its derivatives unasked."""
        recorded = list(filter(_is_recorded, self.axes))

        def cast(leaf: Array) -> Array:
            shared = tuple(axis for axis in recorded if axis not in _varying_axes(leaf))
            return jax.lax.pcast(leaf, shared, to="varying") if shared else leaf

        return jax.tree.map(cast, tree)

    def total(self, tree: T) -> T:
        return jax.lax.psum(self.local(tree), self.axes) if self.axes else tree

    def shares(self, seen: Array, dtype: Any) -> Array:
        """This replica's weight in the mean over those that saw each row."""
        return divide(seen.astype(dtype), self.total(seen.astype(dtype)))

    def joined(self, vector: Array) -> Array:
        """Every replica's `vector`, end to end. Unlike `all_gather`, it is known to be shared."""
        if not self.axes:
            return vector
        is_mine = jnp.arange(jax.lax.axis_size(self.axes)) == jax.lax.axis_index(self.axes)
        return self.total(jnp.where(is_mine[:, None], vector[None], 0)).ravel()

    def own(self, joined: Array) -> Array:
        """This replica's part of what `joined` returns."""
        if not self.axes:
            return joined
        return joined.reshape(jax.lax.axis_size(self.axes), -1)[jax.lax.axis_index(self.axes)]

    def output_shape(self, function: Callable[[], T]) -> T:
        """As `jax.eval_shape`, also outside the map, for a function that uses its axes."""
        try:
            return jax.eval_shape(function)
        except NameError:
            axes = [(axis, 1) for axis in self.axes]
            return jax.make_jaxpr(function, axis_env=axes, return_shape=True)()[1]

    def require_bound(self) -> None:
        try:
            jax.lax.axis_size(self.axes)
        except NameError as error:
            raise ValueError(
                f"axis_name is {self.axes}, but update is not inside a pmap, shard_map or vmap "
                "with that axis. Under jit alone, leave axis_name out: jit shards by itself."
            ) from error

    def require_agreement(self, label: str, values: Array, grads: PyTree, batched: bool) -> None:
        """Refuse a term that differs between replicas whose gradients agree."""
        apart = set(self.axes).union(*map(_varying_axes, jax.tree.leaves(grads)))
        for axis in _varying_axes(values) - apart:
            raise ValueError(
                f"{label} differs along the axis {axis!r} and the gradients do not, "
                + _REMEDY.format(axis)
            )
        for axis in jax.sharding.get_abstract_mesh().manual_axes:
            if (
                batched
                and isinstance(axis, str)
                and not _is_recorded(axis)
                and not self._is_declared
            ):
                raise ValueError(
                    f"{label} sees only this device's batch along the axis {axis!r}, "
                    + _REMEDY.format(axis)
                )


def replicated(array: Array) -> Array:
    """A term's output on every device of an explicit mesh, as the state's numbers are."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, sharding.update(spec=jax.sharding.PartitionSpec()))


def _is_recorded(axis: Hashable) -> bool:
    """`pmap`, and `shard_map` without `check_vma`, do not record what varies."""
    return axis in _varying_axes(jax.lax.axis_index(axis))


def _varying_axes(array: Array) -> frozenset[Hashable]:
    kind = jax.typeof(array)
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma
