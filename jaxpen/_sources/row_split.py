"""Work on a table whose rows are split over devices, without moving the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxpen._base.tree import PyTree

T = TypeVar("T")


class RowSplit(NamedTuple):
    mesh: AbstractMesh
    axes: tuple[Any, ...]
    """The axes of the mesh that the rows are split over."""
    share: int
    """The rows on each device."""

    def mean(self, function: Callable[[PyTree], T], table: PyTree) -> T:
        """The mean over the devices of `function` of each one's rows."""
        if not self.mesh.explicit_axes:
            return self._on_each(lambda rows: jax.lax.pmean(function(rows), self.axes), table)
        # shard_map cannot close over values on explicit axes, but there a vmap's type says where
        # each of its instances runs.
        return jax.tree.map(lambda a: a.mean(0), jax.vmap(function)(self._blocks(table)))

    def joined(self, function: Callable[[PyTree], T], table: PyTree) -> T:
        """The vectors that `function` gives for each device's rows, end to end on every device."""
        if not self.mesh.explicit_axes:
            return self._on_each(
                lambda rows: jax.lax.all_gather(function(rows), self.axes, tiled=True), table
            )
        found = jax.vmap(function)(self._blocks(table))
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return jax.tree.map(jnp.ravel, jax.sharding.reshard(found, everywhere))

    def take(self, table: PyTree, indices: Array) -> PyTree:
        """The rows at `indices`, on every device. Only those rows travel."""

        def contribute(rows: PyTree, indices: Array) -> PyTree:
            local = indices - self._first_row()
            owned = (local >= 0) & (local < self.share)
            return jax.tree.map(lambda a: self._from_owner(a[local % self.share], owned), rows)

        return self._on_each(contribute, table, indices)

    def first_positive(self, weights: Array) -> Array:
        """The index of the first row of positive weight."""

        def search(weights: Array) -> Array:
            found = self._first_row() + jnp.argmax(weights > 0).astype(jnp.int32)
            return jax.lax.pmin(jnp.where((weights > 0).any(), found, 2**31 - 1), self.axes)

        return self._on_each(search, weights)

    def _blocks(self, table: PyTree) -> PyTree:
        return jax.tree.map(
            lambda a: a.reshape(len(a) // self.share, self.share, *a.shape[1:]),
            self._align(table),
        )

    def _first_row(self) -> Array:
        return jax.lax.axis_index(self.axes) * self.share

    def _from_owner(self, rows: Array, owned: Array) -> Array:
        if jnp.issubdtype(rows.dtype, jax.dtypes.prng_key):
            bits = self._from_owner(jax.random.key_data(rows), owned)
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(rows))
        owned = owned.reshape(owned.shape + (1,) * (rows.ndim - owned.ndim))
        total = jax.lax.psum(jnp.where(owned, rows, jnp.zeros_like(rows)), self.axes)
        return total.astype(rows.dtype)

    def _align(self, table: PyTree) -> PyTree:
        """`table` with all its arrays split alike. On other than explicit axes, XLA sees to it."""
        if self.axes[0] not in self.mesh.explicit_axes:
            return table
        return jax.sharding.reshard(table, NamedSharding(self.mesh, PartitionSpec(self.axes)))

    def _on_each(self, function: Callable[..., T], table: PyTree, *shared: PyTree) -> T:
        rows, whole = PartitionSpec(self.axes), PartitionSpec()
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(rows, *(whole for _ in shared)),
            out_specs=whole,
            check_vma=False,
        )(self._align(table), *shared)


def row_split(table: PyTree) -> RowSplit | None:
    """How the rows of `table` lie on a mesh, read from its type so that it works while tracing."""
    for leaf in jax.tree.leaves(table):
        sharding = jax.typeof(leaf).sharding
        mesh, named = sharding.mesh, sharding.spec[0] if len(sharding.spec) else None
        if mesh.empty or mesh.manual_axes:
            continue
        # A type names only explicit axes. Of the others, take all that divide the rows.
        candidates = mesh.auto_axes if named is None else named
        axes, share = [], leaf.shape[0]
        for axis in candidates if isinstance(candidates, tuple) else (candidates,):
            if mesh.shape[axis] > 1 and share % mesh.shape[axis] == 0:
                axes.append(axis)
                share //= mesh.shape[axis]
        if axes:
            return RowSplit(mesh, tuple(axes), share)
    return None
