"""An array on disk: a memory map, or anything else with a shape, a dtype and slices."""

import collections
import contextlib
import functools
import itertools
import math
import mmap
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpen._base.compile import usable_cores
from jaxpen._base.tree import is_numpy
from jaxpen._data.disk_order import DiskOrder, Stretch
from jaxpen._data.masked import refuse_masked_rows

ALIGNMENT = 64
"""XLA takes an array without a copy if it starts at a multiple of so many bytes."""

# A stored chunk that is larger is read in parts, although each part may unpack all of it.
_LARGEST_BLOCK_BYTES = 2**26
_BLOCKS_PER_CORE = 2

_SERIALS = itertools.count()
_OPEN: weakref.WeakValueDictionary[int, "DiskArray"] = weakref.WeakValueDictionary()


def is_on_disk(leaf: Any) -> bool:
    if is_numpy(leaf) or isinstance(leaf, np.generic | jax.Array | DiskArray):
        return _mapping(leaf) is not None and _is_numeric(leaf.dtype) and leaf.ndim > 0
    has_all = all(hasattr(leaf, name) for name in ("shape", "dtype", "__getitem__"))
    return has_all and bool(leaf.shape) and _is_numeric(leaf.dtype)


class Survey(NamedTuple):
    """What one pass found in an array, as it is stored."""

    least: Any
    most: Any
    mean: float
    first_positive: int


class DiskArray:
    """One call's view of `source`. It gives NumPy arrays, in the dtype that JAX will hold.

    Attributes:
        labels: Of the terms that read it.
        weightings: Their weights, or None for each that has none. Other rows may be masked.
        stored: The dtype of the source's slices.
        failure: The error of a read on behalf of a compiled program, which cannot raise it.
    """

    order: DiskOrder

    def __init__(self, source: Any, name: str, *, is_weights: bool) -> None:
        self.source, self.name, self.labels = source, name, list[str]()
        self.weightings: list[Any] = []
        self.shape, self.stored = tuple(map(int, source.shape)), _dtype_of_slices(source)
        stored = self.stored
        self.ndim, self.dtype = len(self.shape), jax.dtypes.canonicalize_dtype(stored)
        self.may_wrap = stored.kind in "iu" and self.dtype != stored
        if is_weights and self.may_wrap:
            self.dtype, self.may_wrap = np.dtype(np.float32), False
        self.row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        self.failure: Exception | None = None
        self.serial = next(_SERIALS) % 2**31
        self._lock, self._pool_lock = threading.Lock(), threading.Lock()
        self._blocks: dict[tuple[int, int], Future[np.ndarray]] = {}
        self._pool: np.ndarray | None = None
        # A float32 call holds its first view of a source, and its run reads a second, in float64.
        self._later_views: list[DiskArray] = []
        for reference in _OPEN.valuerefs():
            if (earlier := reference()) is not None and earlier.source is source:
                earlier._later_views.append(self)
        _OPEN[self.serial] = self

    @staticmethod
    def numbered(serial: Any) -> "DiskArray":
        """Return the array of this number. Programs hold only that, so they keep no file open."""
        return _OPEN[int(serial)]

    @property
    def subject(self) -> str:
        return f"{' and '.join(self.labels)}: `{self.name}`"

    @property
    def is_copied(self) -> bool:
        """Whether a read takes memory of its own, as all but a plain memory map's do."""
        source = self.source
        is_view = isinstance(source, np.ndarray) and source.flags.c_contiguous
        return not (is_view and source.dtype == self.dtype and source.ctypes.data % ALIGNMENT == 0)

    @functools.cached_property
    def stored_rows(self) -> int:
        """The rows in a chunk of h5py's or Zarr's, which is unpacked whole."""
        chunks = getattr(self.source, "chunks", None)
        rows = chunks[0] if isinstance(chunks, tuple) and isinstance(chunks[0], int) else 1
        return math.ceil(rows / max(math.ceil(rows * self.row_bytes / _LARGEST_BLOCK_BYTES), 1))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, end, _ = rows.indices(len(self))
        return self._read(first, max(first, end), self.dtype)

    def whole(self) -> np.ndarray:
        """Read it into memory, as it is stored if narrowing would hide that integers wrap."""
        dtype = self.stored if self.may_wrap else self.dtype
        whole = np.empty(self.shape, dtype)
        for first, end in self._edges():
            whole[first:end] = self._read(first, end, dtype)
        return whole

    def scan(self, ahead: int = 1) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each window with the number of its first row, while so many are read `ahead`."""
        reads = ((first, self._start_read(first, end)) for first, end in self._edges())
        pending = collections.deque(itertools.islice(reads, ahead))
        while pending:
            pending.extend(itertools.islice(reads, 1))
            first, read = pending.popleft()
            yield first, read.result()

    @functools.cached_property
    def survey(self) -> Survey:
        extremes, total, first_positive = [], 0.0, -1
        for first, end in self._edges():
            block = self._read(first, end, self.stored)
            extremes += [block.min(), block.max()] if block.size else [0]
            total += float(block.sum(dtype=np.float64))
            if first_positive < 0 and extremes[-1] > 0:
                first_positive = first + int(np.nonzero(block > 0)[0][0])
        return Survey(np.min(extremes), np.max(extremes), total / len(self), first_positive)

    def take(self, stretch: Stretch) -> np.ndarray:
        """Return the rows of `stretch`, from the pool or from the block that holds them."""
        if stretch.pooled is not None:
            return self._load_pool()[stretch.pooled]
        size, unit = self.order.block_rows, self.stored_rows
        start = int(stretch.rows[0]) // size * size
        first, end = start - start % unit, min(math.ceil((start + size) / unit) * unit, len(self))
        with self._lock:
            if (first, end) not in self._blocks:
                self._blocks[first, end] = self._start_read(first, end)
            read = self._blocks[first, end]
            if len(self._blocks) > _BLOCKS_PER_CORE * usable_cores():
                del self._blocks[next(iter(self._blocks))]
        return read.result().take(stretch.rows - first, axis=0)

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Return a few scattered `rows`, unpacking each stored chunk once at most."""
        found, chunks = np.empty((len(rows), *self.shape[1:]), self.dtype), rows // self.stored_rows
        for chunk in np.unique(chunks):
            own = rows[chunks == chunk]
            read = self._start_read(int(own.min()), int(own.max()) + 1)
            found[chunks == chunk] = read.result()[own - own.min()]
        return found

    def _edges(self) -> Iterator[tuple[int, int]]:
        return itertools.pairwise([*range(0, len(self), self.order.window_rows), len(self)])

    def _load_pool(self) -> np.ndarray:
        with self._pool_lock:
            if self._pool is None:
                rows, places = self.order.pool_rows, self.order.pool_places
                pool = np.empty((len(rows), *self.shape[1:]), self.dtype)
                for first, block in self.scan():
                    chosen = slice(
                        *rows.searchsorted(np.array([first, first + len(block)], np.int32))
                    )
                    pool[places[chosen]] = block[rows[chosen] - first]
                self._pool = pool
            return self._pool

    def _start_read(self, first: int, end: int) -> Future[np.ndarray]:
        def read() -> np.ndarray:
            block = self._read(first, end, self.dtype)
            # A slice of a memory map is no copy, and is read only when its pages are touched.
            block.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE].max(initial=0)
            return block

        return _reader(os.getpid()).submit(read)

    def _read(self, first: int, end: int, dtype: np.dtype) -> np.ndarray:
        try:
            _refuse_truncated(self.source)
            block = np.asanyarray(self.source[first:end])
            if block.shape != (expected := (end - first, *self.shape[1:])):
                raise ValueError(f"the slice has shape {block.shape}, not {expected}")
        except Exception as error:
            raise OSError(
                f"{self.subject} could not be read in rows {first:,} to {end:,} "
                f"({type(error).__name__}: {error}). Keep its file open and unchanged during the "
                "call. A `checkpoint` keeps the last good step, so the same call resumes from it."
            ) from error
        if not np.can_cast(block.dtype, self.stored):
            raise TypeError(
                f"{self.subject} is {block.dtype} in rows {first:,} to {end:,} but {self.stored} "
                "in its first row, so digits would be lost. Make its slices of one dtype."
            )
        refuse_masked_rows(self.subject, block, self.weightings or [None], first)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(block, dtype)


def set_orders(arrays: Sequence[DiskArray]) -> None:
    """Give arrays of one length one order and pool, since they may be columns of one table."""
    for count in {len(array) for array in arrays} - {0}:
        table = [array for array in arrays if len(array) == count]
        widest = max(table, key=lambda array: array.row_bytes)
        row_bytes = sum(array.row_bytes for array in table)
        aligned = ALIGNMENT // math.gcd(ALIGNMENT, widest.row_bytes)
        unit = aligned if widest.stored_rows == 1 else widest.stored_rows
        order = DiskOrder(count, row_bytes, unit, is_copied=widest.is_copied)
        for array in table:
            array.order = order


@jax.tree_util.register_pytree_node_class
class Streamed:
    """A `DiskArray` within a traced term. Weights also carry their mean and first positive row."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, serial: Any, weighing: Any) -> None:
        self.shape, self.dtype, self.serial, self.weighing = shape, dtype, serial, weighing
        self.ndim = len(shape)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.serial, self.weighing), (self.shape, self.dtype)

    @classmethod
    def tree_unflatten(cls, kind: tuple[Any, ...], children: tuple[Any, ...]) -> "Streamed":
        return cls(*kind, *children)


def is_streamed(node: Any) -> bool:
    return isinstance(node, Streamed)


def streamed_parts(tree: Any) -> list[Streamed]:
    return list(filter(is_streamed, jax.tree.leaves(tree, is_leaf=is_streamed)))


def _dtype_of_slices(source: Any) -> np.dtype:
    """Return a dtype that holds the slices: netCDF declares packed integers and gives floats."""
    dtype = np.dtype(source.dtype)
    if not isinstance(source, np.ndarray):
        # A source that cannot be read says so, with the rows' numbers, when they are needed.
        with contextlib.suppress(Exception):
            found = np.asarray(source[0:1]).dtype
            dtype = found if _is_numeric(found) and not np.can_cast(found, dtype) else dtype
    return dtype.newbyteorder("=")


def _is_numeric(dtype: Any) -> bool:
    try:
        return np.dtype(dtype).kind in "biufc" or jnp.issubdtype(np.dtype(dtype), jnp.floating)
    except TypeError:
        return False


def _mapping(array: Any) -> mmap.mmap | None:
    """Return the memory map behind an array, if any. A copy of a memmap is one by type only."""
    base: Any = array if isinstance(array, np.memmap) else None
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) else None


def _refuse_truncated(source: Any) -> None:
    """Refuse a memory map whose file has shrunk: touching a page past its end kills the process."""
    if (mapping := _mapping(source)) is not None:
        skipped = source.offset - source.offset % mmap.ALLOCATIONGRANULARITY
        if mapping.size() < skipped + len(mapping):
            raise EOFError(f"{source.filename} has been cut short")


@functools.cache
def _reader(process: int) -> ThreadPoolExecutor:
    """Return the process's one reading thread. A source may not be safe in several."""
    return ThreadPoolExecutor(1, "jaxpen-disk")
