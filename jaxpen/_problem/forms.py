"""Each `FiniteSum`'s data, from the form that it came in to one that the oracles read."""

import dataclasses
import math
import os
from typing import Any

import jax
import numpy as np

from jaxpen._base.compile import is_transformed
from jaxpen._base.placement import data_mesh
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._data.disk import DiskArray, Streamed, is_on_disk, is_streamed, set_orders
from jaxpen._data.frames import frame_values, is_frame, refuse_missing
from jaxpen._data.sparse import (
    as_sparse_data,
    as_vector,
    is_sparse,
    is_sparse_data,
    sparse_parts,
    with_entries,
    with_placed_entries,
)
from jaxpen._problem.terms import FiniteSum


def is_table(node: Any) -> bool:
    """Whether a pytree stands for one array."""
    return is_sparse(node) or is_sparse_data(node) or is_streamed(node)


def tables_in(data: PyTree) -> list[Any]:
    return jax.tree.leaves(data, is_leaf=is_table)


def row_count(data: PyTree) -> int:
    return tables_in(data)[0].shape[0]


def row_of(data: PyTree) -> PyTree:
    """The shapes of one row's arrays."""

    def row(array: Any) -> jax.ShapeDtypeStruct:
        dtype = array.dtype if isinstance(array, DiskArray | Streamed) else jax.typeof(array).dtype
        return jax.ShapeDtypeStruct(array.shape[1:], dtype)

    return jax.tree.map(row, data, is_leaf=is_streamed)


class Converter:
    """Converts the terms of one call. A table that several of them share is converted once."""

    def __init__(self) -> None:
        self._converted: dict[tuple[int, bool], Any] = {}

    def __call__(self, label: str, term: FiniteSum) -> FiniteSum:
        """`term` with frames as arrays, sparse matrices as `SparseData`, and `DiskArray`s."""

        def convert(path: Any, leaf: Any) -> Any:
            return self._one(label, f"data{jax.tree_util.keystr(path)}", leaf)

        data = jax.tree.map_with_path(convert, term.data, is_leaf=is_table)
        return dataclasses.replace(
            term, data=data, weights=self._one(label, "weights", term.weights)
        )

    def _one(self, label: str, name: str, leaf: Any) -> Any:
        if not _is_foreign(leaf):
            return leaf
        is_weights, subject = name == "weights", f"{label}: `{name}`"
        if (key := (id(leaf), is_weights)) not in self._converted:
            is_vector = len(leaf.shape) == 1 or (is_weights and leaf.shape[1:] == (1,))
            if is_frame(leaf):
                values = frame_values(subject, leaf)
                if is_weights:
                    refuse_missing(subject, leaf)
                self._converted[key] = values.ravel() if is_vector else values
            elif is_sparse(leaf):
                self._converted[key] = (
                    as_vector(leaf) if is_vector else as_sparse_data(subject, leaf)
                )
            else:
                self._converted[key] = DiskArray(leaf, name, is_weights=is_weights)
                set_orders([a for a in self._converted.values() if isinstance(a, DiskArray)])
        found = self._converted[key]
        if isinstance(found, DiskArray) and label not in found.labels:
            found.labels.append(label)
        return found


def refuse_missing_values(label: str, given: FiniteSum, weights: Any) -> None:
    """In the frames of a term as it was `given`. A row of weight zero may hold anything."""
    known = None if is_traced(weights) else weights
    for path, leaf in jax.tree.leaves_with_path(given.data, is_leaf=is_table):
        if is_frame(leaf):
            refuse_missing(f"{label}: `data{jax.tree_util.keystr(path)}`", leaf, known)


def needs_converting(tree: PyTree) -> bool:
    return any(map(_is_foreign, tables_in(tree)))


def _is_foreign(leaf: Any) -> bool:
    return is_frame(leaf) or is_sparse(leaf) or is_on_disk(leaf)


def within_reach(tree: PyTree, *, streams: bool) -> PyTree:
    """`tree` with sparse entries on the device, and with its `DiskArray`s read unless it `streams`.

    Only the host can stream, and only beside data that is on one device.
    """
    streams = streams and not is_transformed() and data_mesh(tree) is None
    streams = streams and jax.sharding.get_abstract_mesh().empty
    tables = {id(a): a for a in tables_in(tree)}.values()
    on_disk = [] if streams else [array for array in tables if isinstance(array, DiskArray)]
    # A memory map is an array already.
    _refuse_too_large([array for array in on_disk if not isinstance(array.source, np.ndarray)])
    found: dict[int, Any] = {
        id(a): a.source if isinstance(a.source, np.ndarray) else a.whole() for a in on_disk
    }
    found |= {id(matrix): with_placed_entries(matrix) for matrix in filter(is_sparse_data, tables)}
    return jax.tree.map(lambda a: found.get(id(a), a), tree, is_leaf=is_table) if found else tree


def with_rows_alone(term: FiniteSum) -> FiniteSum:
    """`term` with the entries of its sparse matrices moved from `data` into `fn`."""
    if not (entries := [part.entries for part in sparse_parts(term.data)]):
        return term

    def fn(params: PyTree, row: PyTree) -> PyTree:
        return term.fn(params, with_entries(row, entries))

    return dataclasses.replace(term, fn=fn, data=with_entries(term.data, [None] * len(entries)))


def with_streamed(term: FiniteSum, dtype: np.dtype) -> FiniteSum:
    """`term` as a pytree of arrays alone, for a problem in `dtype`."""

    def stream(array: Any, weighing: Any = None) -> Any:
        if not isinstance(array, DiskArray):
            return array
        return Streamed(array.shape, array.dtype, np.int32(array.serial), weighing)

    if isinstance(weights := term.weights, DiskArray):
        survey = weights.survey
        weights = stream(weights, (dtype.type(survey.mean), np.int32(survey.first_positive)))
    return dataclasses.replace(term, data=jax.tree.map(stream, term.data), weights=weights)


def _refuse_too_large(arrays: list[DiskArray]) -> None:
    sizes = [len(array) * array.row_bytes for array in arrays]
    if sum(sizes) > _physical_memory():
        raise MemoryError(
            f"{arrays[np.argmax(sizes)].subject} is on disk, and this call would read "
            f"{sum(sizes) / 1e9:,.1f} GB into memory, which is more than there is. Only a plain "
            "call of `solve` or `check` streams it: with the default method, without jit=True, and "
            "outside JAX's transformations."
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
