"""A sparse matrix as a table. Its rows are spans of one list of entries, as in CSR."""

import dataclasses
import math
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree, is_traced
from jaxpen._data.sparse_kernels import Pieces
from jaxpen._data.sparse_product import row_times

MAX_ENTRIES = 2**31 - 2**24
"""Entries are counted in 32 bits."""


class Entries(NamedTuple):
    values: Any
    columns: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseData:
    """A sparse matrix, or one row of it as `fn` sees it. A row supports `row @ w`.

    Attributes:
        spans: For each row, the place of its first entry in `entries`, and how many it has there.
        head: Only once sharded: the first entries of each row, padded, which go where it goes.
        entries: Those of all the rows. A traced term's function holds them, so that all that is
            left in its `data` has one row per example.
    """

    spans: Any
    head: Entries | None
    entries: Entries | None
    width: int = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    pieces: Pieces = dataclasses.field(metadata={"static": True})

    __array_ufunc__ = None
    """So that NumPy leaves `w @ row` to `__rmatmul__`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.spans.shape[:-1], self.width)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def row_work(self) -> float:
        return self.pieces.row_work + (self.head.values.shape[-1] if self.head else 0)

    def __matmul__(self, w: Any) -> Array:
        w = jnp.asarray(w)
        if self.ndim != 1 or w.ndim not in (1, 2) or len(w) != self.width:
            raise ValueError(
                f"A sparse row of shape {self.shape} cannot multiply an array of shape {w.shape}. "
                f"In `row @ w`, `w` must have shape ({self.width},) or ({self.width}, k)."
            )
        assert self.entries is not None
        matrix, parts = w if w.ndim == 2 else w[:, None], []
        if self.head is not None:
            length = len(self.head.values)
            parts.append(
                row_times(*self.head, np.array([0, length], np.int32), matrix, Pieces(length, 1.0))
            )
        if self.head is None or self.entries.values.size:
            parts.append(row_times(*self.entries, self.spans, matrix, self.pieces))
        return sum(parts[1:], parts[0]).reshape(w.shape[1:])

    def __rmatmul__(self, w: Any) -> Array:
        return self @ jnp.asarray(w).T

    def dot(self, w: Any) -> Array:
        return self @ w

    def __repr__(self) -> str:
        return f"SparseData({self.dtype}{list(self.shape)})"


def is_sparse(leaf: Any) -> bool:
    """Return whether `leaf` is sparse. Whoever passes one has imported its module already."""
    scipys, jaxs = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    return bool(
        (scipys and scipys.issparse(leaf)) or (jaxs and isinstance(leaf, jaxs.BCOO | jaxs.BCSR))
    )


def is_sparse_data(node: Any) -> bool:
    return isinstance(node, SparseData)


def sparse_parts(data: PyTree) -> list[SparseData]:
    return list(filter(is_sparse_data, jax.tree.leaves(data, is_leaf=is_sparse_data)))


def with_entries(data: PyTree, entries: list[Any]) -> PyTree:
    """Return `data` with `entries` in its sparse parts, in order."""
    each = iter(entries)
    return jax.tree.map(
        lambda a: dataclasses.replace(a, entries=next(each)) if is_sparse_data(a) else a,
        data,
        is_leaf=is_sparse_data,
    )


def as_vector(matrix: Any) -> Any:
    """Densify an array with one number for each row, which then is no larger than its spans."""
    if hasattr(matrix, "toarray"):
        return matrix.toarray().ravel()
    return matrix.todense().ravel()


def as_sparse_data(name: str, matrix: Any) -> SparseData:
    """Wrap `matrix`, with no copy if it is in row order. Repeated entries add up."""
    if matrix.ndim != 2:
        raise ValueError(
            f"{name} is sparse with shape {matrix.shape}, and a sparse row must be a vector. "
            f"Reshape it to ({matrix.shape[0]}, -1)."
        )
    is_scipys = hasattr(matrix, "tocsr")
    entries = matrix.nnz if is_scipys else matrix.data.size
    if max(entries, matrix.shape[1]) > MAX_ENTRIES:
        raise ValueError(
            f"{name} has {entries:,} entries in {matrix.shape[1]:,} columns, and the limit for "
            f"each is {MAX_ENTRIES:,}. Cut its columns into several matrices, or drop empty ones."
        )
    if is_scipys:
        matrix = matrix.tocsr()
        values, columns, starts = matrix.data, matrix.indices, matrix.indptr
    else:
        values, columns, starts = _to_csr(matrix)
    lengths, xp = starts[1:] - starts[:-1], jnp if is_traced(starts) else np
    return SparseData(
        xp.stack([starts[:-1], lengths], axis=1).astype(np.int32),
        None,
        Entries(values, columns.astype(np.int32, copy=False)),
        matrix.shape[1],
        jax.dtypes.canonicalize_dtype(values.dtype),
        Pieces.of(entries, len(lengths)),
    )


def _to_csr(matrix: Any) -> tuple[Any, Any, Any]:
    """Return the values, their columns and each row's start. JAX pads with indices out of range."""
    count, width = matrix.shape
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    xp: Any = jnp if is_traced(matrix.indices) else np
    (rows, columns), values = xp.asarray(matrix.indices).T, matrix.data
    rows = xp.where((rows < count) & (columns < width), rows, count)
    columns = xp.minimum(columns, width - 1)
    if xp is jnp or (rows[1:] < rows[:-1]).any():
        order = xp.argsort(rows, stable=True)
        values = values if is_traced(values) else xp.asarray(values)
        rows, columns, values = rows[order], columns[order], values[order]
    return values, columns, xp.searchsorted(rows, xp.arange(count + 1, dtype=rows.dtype))


def with_placed_entries(matrix: SparseData) -> SparseData:
    """Put the entries on the device, or each term that reads them would get its own copy."""
    if matrix.entries is None:
        return matrix
    dtypes: tuple[Any, ...] = matrix.dtype, np.int32
    placed = (
        a if isinstance(a, Array) else jax.device_put(np.asarray(a, dtype))
        for a, dtype in zip(matrix.entries, dtypes, strict=True)
    )
    return dataclasses.replace(matrix, entries=Entries(*placed))


def with_head(matrix: SparseData, devices: int) -> SparseData:
    """Move as many entries into the head, in NumPy, as leave each device the least to hold.

    Every device holds the rest, so a column of the head pays if more rows than one device's share
    reach it. Its padding is work too, so it is no longer than two average rows.
    """
    if matrix.head is not None:
        return matrix
    assert matrix.entries is not None
    (starts, lengths), entries = np.asarray(matrix.spans).T, map(np.asarray, matrix.entries)
    (values, columns), common_length = (
        entries,
        np.quantile(lengths, 1 - 1 / devices, method="lower"),
    )
    width = min(int(common_length), math.ceil(2 * lengths.mean()))
    if not width:
        return matrix
    is_own = np.arange(width)[None] < lengths[:, None]
    places = np.where(is_own, starts[:, None] + np.arange(width, dtype=np.int32)[None], 0)
    head = Entries(np.where(is_own, values[places], np.zeros((), values.dtype)), columns[places])
    lengths = np.maximum(lengths - width, 0)
    kept = np.cumsum(lengths) - lengths
    places = np.repeat(starts + width - kept, lengths) + np.arange(lengths.sum())
    return dataclasses.replace(
        matrix,
        spans=np.stack([kept, lengths], axis=1).astype(np.int32),
        head=head,
        entries=Entries(values[places], columns[places]),
        pieces=Pieces.of(int(lengths.sum()), len(lengths)),
    )
