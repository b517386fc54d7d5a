"""`shard`: data split over devices, and the rest of a problem placed beside it."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpen._base.compile import is_staging, is_transformed
from jaxpen._base.float64 import has_x64
from jaxpen._base.placement import assemble_shards, data_mesh, placed_as
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._data.disk import DiskArray
from jaxpen._data.narrowed import Original, remember_original
from jaxpen._data.sparse import is_sparse_data, with_head
from jaxpen._problem.forms import Converter, is_table, row_count, tables_in
from jaxpen._problem.integers import would_wrap
from jaxpen._problem.problem import Problem, unwrapped_terms
from jaxpen._problem.statement import checked_term
from jaxpen._problem.terms import FiniteSum
from jaxpen._problem.validation import callers_level

Shardable = TypeVar("Shardable", Problem, FiniteSum)


def shard(problem: Shardable, devices: Sequence[Any] | Mesh | None = None) -> Shardable:
    """The same problem, with the rows of every `FiniteSum` split evenly over the devices.

    Rows of weight zero pad a table that does not divide evenly. Data in NumPy or on disk goes
    straight to its devices. With several processes each makes the same call, and reads only the
    rows of its own devices. The ends of a sparse matrix's longest rows are on every device.
    With x64 off, float64 data is held in both precisions, since `Auto` and `check` read all its
    digits. Pass float32 to hold it once.

    Args:
        problem: A `Problem`, or one `FiniteSum`.
        devices: A sequence of devices, or a `Mesh`, whose axes are all used. By default the mesh of
            `jax.set_mesh`, or else all devices of all processes.
    """
    if not isinstance(problem, Problem | FiniteSum):
        raise TypeError(
            f"shard takes a Problem or a FiniteSum, not a {type(problem).__name__}. Wrap the data "
            "first: shard(FiniteSum(fn, data))."
        )
    if is_traced(problem):
        raise TypeError("shard moves data, so it cannot be traced. Call it outside jit and vmap.")
    terms = unwrapped_terms(problem) if isinstance(problem, Problem) else [("the term", problem)]
    sums = [(label, term) for label, term in terms if isinstance(term, FiniteSum)]
    if not sums:
        raise ValueError("The problem has no FiniteSum, so it has no rows to shard.")
    convert = Converter()
    checked = {id(term): _checked_sum(label, term, convert) for label, term in sums}
    mesh = _mesh_of(devices)
    # Terms often share a table, and should go on sharing it.
    tables = {id(table): table for table in tables_in(list(checked.values()))}
    placed = {identity: _split_table(table, mesh) for identity, table in tables.items()}
    if not has_x64():
        _remember_originals(sums, checked, placed, mesh)

    def split_term(term: Any) -> Any:
        if not isinstance(term, FiniteSum):
            return term
        rows = row_count(checked[id(term)].data)
        term = jax.tree.map(lambda table: placed[id(table)], checked[id(term)], is_leaf=is_table)
        if term.weights is not None or rows % mesh.size == 0:
            return term
        return dataclasses.replace(term, weights=_split(np.broadcast_to(True, rows), mesh))

    return jax.tree.map(split_term, problem, is_leaf=lambda node: isinstance(node, FiniteSum))


def _checked_sum(label: str, term: FiniteSum, convert: Converter) -> Any:
    term = checked_term(label, term, convert)
    if would_wrap(term.weights):
        return dataclasses.replace(term, weights=term.weights.astype(np.float32))
    return term


def _remember_originals(
    sums: list[tuple[str, FiniteSum]], checked: dict[int, Any], placed: dict[int, Any], mesh: Mesh
) -> None:
    """Keep what each `placed` table lost by being narrowed, as the difference of two timestamps."""
    with jax.enable_x64(True):
        convert = Converter()
        wide = {id(term): _checked_sum(label, term, convert) for label, term in sums}
        pairs = zip(*(tables_in(list(side.values())) for side in (checked, wide)), strict=True)
        originals = {id(narrow): table for narrow, table in pairs}
        for identity, table in originals.items():
            if table.dtype == np.float64 and mesh.devices.flat[0].platform != "tpu":
                remember_original(placed[identity], Original(wide=_split_table(table, mesh)))
    for identity, table in originals.items():
        if not jnp.issubdtype(placed[identity].dtype, jnp.integer):
            continue
        if isinstance(table, DiskArray) and table.dtype.itemsize == 8:
            table = np.array(table.survey[:2])
        if would_wrap(table):
            extremes = np.array([table.min(), table.max()])
            remember_original(placed[identity], Original(extremes=extremes))


def checked_devices(devices: Any, among: Sequence[Any], remedy: str) -> list[Any]:
    """`devices` as a list of different members of `among`."""
    listed = devices.devices if isinstance(devices, Mesh) else devices
    listed = list(np.ravel(listed)) if isinstance(listed, Sequence | np.ndarray) else []
    if not listed or not all(d in among for d in listed) or len(set(listed)) < len(listed):
        raise ValueError(f"devices is {devices!r}. Pass a list of different devices from {remedy}.")
    return listed


def with_data(problem: PyTree, rest: PyTree) -> tuple[PyTree, PyTree]:
    """`problem` (or its task) and the `rest` of the arguments, on the mesh of any sharded data."""
    if not is_transformed():
        mesh = data_mesh(problem)
        return _beside_data((problem, rest), mesh) if mesh else (problem, rest)
    if is_staging():
        problem = _as_captured(problem)
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(problem))
    if (
        any(mesh.explicit_axes for mesh in meshes)
        and jax.sharding.get_abstract_mesh().explicit_axes
    ):
        # On explicit axes, a derivative needs a point whose type names the mesh.
        rest = jax.sharding.reshard(rest, PartitionSpec())
    return problem, rest


def _beside_data(tree: PyTree, mesh: Mesh) -> PyTree:
    """`tree` with every array on `mesh`, so that no step has to copy it there."""

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, Array) or getattr(leaf.sharding, "mesh", None) == mesh:
            return leaf
        if not leaf.is_fully_replicated:
            raise ValueError(
                "The problem's arrays are sharded over different meshes. Use one mesh for all, or "
                "pass the whole problem to `shard`."
            )
        return placed_as(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(place, tree)


def _as_captured(problem: Problem) -> Problem:
    """`problem`, which a `jit` closes over, in a form that tells the `jit` of its arrays' mesh."""
    if data_mesh(problem) is not None:
        warnings.warn(
            "A jitted function closes over sharded data, which JAX gathers into a constant. Pass "
            "the problem to that function as an argument.",
            stacklevel=callers_level(),
        )

    def with_devices(leaf: Any) -> Any:
        sharding = None if is_traced(leaf) else getattr(leaf, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.explicit_axes:
            return leaf
        return jax.lax.with_sharding_constraint(leaf, sharding)

    return jax.tree.map(with_devices, problem)


def _mesh_of(devices: Any) -> Mesh:
    if isinstance(devices, Mesh):
        return devices
    if devices is None and not jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.get_mesh()
    devices = jax.devices() if devices is None else devices
    return Mesh(np.array(checked_devices(devices, jax.devices(), "jax.devices()")), ("rows",))


def _split_table(table: Any, mesh: Mesh) -> Any:
    if not is_sparse_data(table):
        return _split(table, mesh)
    table, everywhere = with_head(table, mesh.size), NamedSharding(mesh, PartitionSpec())
    rows = jax.tree.map(lambda a: _split(a, mesh), dataclasses.replace(table, entries=None))
    entries = jax.tree.map(lambda a: placed_as(a, everywhere), table.entries)
    return dataclasses.replace(rows, entries=entries)


def _split(array: Any, mesh: Mesh) -> Array:
    """`array` padded with zeros and split along its first axis."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    rows = len(array) + -len(array) % mesh.size
    if isinstance(array, Array) and rows == len(array) and len(array.sharding.device_set) > 1:
        return jax.device_put(array, sharding)

    def block(whole: Any, index: Any) -> np.ndarray:
        start, stop, _ = index[0].indices(rows)
        held = whole[start:stop]
        padding = np.zeros((stop - start - len(held), *whole.shape[1:]), whole.dtype)
        return np.concatenate([held, padding])

    shape = (rows, *array.shape[1:])
    if isinstance(array, DiskArray):
        return jax.make_array_from_callback(shape, sharding, lambda index: block(array, index))
    return assemble_shards(array, shape, sharding, block)
