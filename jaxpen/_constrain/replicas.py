"""The copies of a step that `pmap` or `shard_map` runs, each on its own part of the batch."""

from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar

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


class Sample(NamedTuple):
    """The rows that every step sees, or the batch's rows of a table. Those not `seen` hold 0."""

    seen: Array
    values: Array
    slopes: Array
    places: Array
    """In the flattened table. Padding is negative."""
    uncounted: Array
    """The values of the rows that are past the table's end, and zeros for the others."""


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

    def mean(self, value: Array) -> Array:
        return self.total(value) / jax.lax.axis_size(self.axes) if self.axes else value

    def shares(self, seen: Array, dtype: Any) -> Array:
        """This replica's weight in the mean over those that saw each row."""
        return divide(seen.astype(dtype), self.total(seen.astype(dtype)))

    def average_rows(self, values: Array, slopes: Array) -> tuple[Sample, Array]:
        """Return the mean of the finite rows, and this replica's share of each."""
        seen, nothing = jnp.isfinite(values + slopes), jnp.zeros(0)
        shares = self.shares(seen, values.dtype)
        count, *means = self.total([jnp.where(seen, shares * a, 0) for a in (1, values, slopes)])
        return Sample(count > 0, means[0], means[1], nothing, nothing), shares

    def pool_rows(self, size: int, *batch: Array) -> tuple[Sample, Array]:
        """Do the same for a table of `size`, whose rows differ between the replicas."""
        values, slopes, places = self.local(batch)
        seen = jnp.isfinite(values + slopes)
        uncounted = jnp.where(seen & (places >= size), values, 0)
        shares = (seen & (places >= 0) & (places < size)).astype(values.dtype)
        parts = [jnp.where(shares > 0, a, 0) for a in (shares, values, slopes)]
        count, *joined = map(self.joined, (*parts, places, uncounted))
        return Sample(count > 0, *joined), shares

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

    def require_bound(self) -> None:
        try:
            jax.lax.axis_size(self.axes)
        except NameError as error:
            raise ValueError(
                f"axis_name is {self.axes}, but update is not inside a pmap, shard_map or vmap "
                "with that axis. Under jit alone, leave axis_name out: jit shards by itself."
            ) from error

    def require_agreement(self, label: str, values: Any, grads: PyTree, batched: bool) -> None:
        """Refuse a term that differs between replicas whose gradients agree."""
        apart = set(self.axes).union(*map(_varying_axes, jax.tree.leaves(grads)))
        for axis in _varying_axes(values) - apart:
            raise ValueError(
                f"{label} differs along the axis {axis!r} and the gradients do not, "
                + _REMEDY.format(axis)
            )
        for axis in jax.sharding.get_abstract_mesh().manual_axes:
            is_unchecked = isinstance(axis, str) and not _is_recorded(axis)
            if batched and is_unchecked and not self._is_declared:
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


def _varying_axes(array: Any) -> frozenset[Hashable]:
    kind: Any = array if isinstance(array, jax.core.AbstractValue) else jax.typeof(array)
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma
