"""The rows of a `FiniteSum` that has arrays on disk. It serves the host's programs only."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.compile import thread_safe_callback
from jaxpen._base.keys import hash_key, key_words
from jaxpen._data.disk import DiskArray, is_streamed, streamed_parts
from jaxpen._data.disk_order import IN_ORDER
from jaxpen._problem.terms import FiniteSum
from jaxpen._sources.batches import Batch, chunked_mean
from jaxpen._sources.chunks import Capacity
from jaxpen._sources.sources import Table

T = TypeVar("T")
Kind = tuple[tuple[int, ...], np.dtype]
"""The shape and the dtype of one row of an array."""


class Window(NamedTuple):
    """A cursor that brings its rows along: the first `count` of each block, from `origin` on."""

    indices: Any
    origin: Any
    count: Any
    blocks: list[Any]


class _OneRunAtATime(Capacity):
    def runs(self, rows: int, result: int, directions: int = 0) -> int:
        """Return 1, since each run waits for the host in any case."""
        return 1


class DiskTable(Table):
    """A cursor is a position in the table's `DiskOrder`, and its offset; or a `Window`."""

    def __init__(self, term: FiniteSum, parameters: int, dtype: np.dtype) -> None:
        super().__init__(term, parameters, dtype)
        self.capacity = _OneRunAtATime(term, self.row, parameters, self.count)

    def cursor(self, key: Array, salt: int, run: Any, rows: int) -> tuple[Any, Any]:
        offset = hash_key(key_words(key), salt) % self.count
        return np.int32(int(run) * rows % self.count), xp.asarray(offset, np.int32)

    def in_order(self, first: int, rows: int) -> tuple[Any, Any]:
        return np.int32(first), np.int32(IN_ORDER)

    def read(self, cursor: Any, rows: int) -> tuple[Batch, Any]:
        if isinstance(cursor, Window):
            indices, origin, count, blocks = cursor
            batch = self._join(origin + indices, (_gather(block, indices) for block in blocks))
            following = cursor._replace(indices=jnp.minimum(indices + rows, count - 1))
            return self._scale_weights(batch), following
        position, offset = cursor
        batch = self._scale_weights(self._read_run(position, offset, rows))
        return batch, (self._wrap_index(position + rows % self.count), offset)

    def mean(self, batch_mean: Callable[[Batch], T], chunk: int | None = None) -> T:
        def part(start: Array | int, size: int) -> T:
            return batch_mean(self._scale_weights(self._read_run(start, IN_ORDER, size)))

        return chunked_mean(part, self.count, self.capacity.rows(chunk or self.chunk))

    def each_row(self, function: Callable[[Batch], Array], dtype: Any) -> tuple[Array, Array]:
        def of_run(start: Array) -> tuple[Array, Array]:
            batch = self._read_run(start, IN_ORDER, self.even_chunk)
            found = function(self._scale_weights(batch))
            weights = jnp.ones_like(found) if batch.weights is None else batch.weights.astype(dtype)
            return found, weights

        runs = jax.lax.map(of_run, np.arange(0, self.count, self.even_chunk, dtype=np.int32))
        return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2)[: self.count], runs)

    def _weighing(self, weights: Any, dtype: np.dtype) -> tuple[Array, Array]:
        return weights.weighing if is_streamed(weights) else super()._weighing(weights, dtype)

    def _row_at(self, index: Array) -> Batch:
        return self._read_run(index, IN_ORDER, 1)

    def _take(self, tickets: Array) -> Batch:
        return self._read_run(0, IN_ORDER, len(tickets), tickets)

    def _read_run(self, position: Any, offset: Any, rows: int, *listed: Array) -> Batch:
        parts = streamed_parts(self._whole)
        request = jnp.array([position, offset, *(part.serial for part in parts)], np.int32)
        kinds = tuple((part.shape[1:], part.dtype) for part in parts)
        indices, *blocks = _read_rows(request, *listed, rows=rows, kinds=kinds)
        return self._join(indices, iter(blocks))

    def _join(self, indices: Array, streamed: Iterator[Array]) -> Batch:
        """Return the rows that were read, with the same rows of the arrays that are in memory."""
        return jax.tree.map(
            lambda a: next(streamed) if is_streamed(a) else _gather(a, indices),
            self._whole,
            is_leaf=is_streamed,
        )


def _gather(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds")


def disk_arrays(terms: Any) -> list[DiskArray]:
    return [DiskArray.numbered(part.serial) for part in streamed_parts(terms)]


def raise_failed_read(arrays: Sequence[DiskArray]) -> None:
    """Raise the error of a read that failed within a program, whose result is then worthless."""
    for array in arrays:
        if array.failure is not None:
            raise array.failure


def _read_rows(request: Array, *listed: Array, rows: int, kinds: tuple[Kind, ...]) -> list[Array]:
    """Return the indices of `rows` rows, and those rows of each array, by a callback to the host.

    `request` holds the position and the offset in the order, then the arrays' serial numbers.
    Rows that are `listed` are read in place of that run.
    """
    kinds = (((), np.dtype(np.int32)), *kinds)
    # JAX narrows what a callback returns unless x64 is on in its thread, so 64 bits go as 2 × 32.
    sent = [
        jax.ShapeDtypeStruct((rows * math.prod(shape) * dtype.itemsize // 4,), np.uint32)
        if dtype.itemsize >= 8
        else jax.ShapeDtypeStruct((rows, *shape), dtype)
        for shape, dtype in kinds
    ]
    answer = functools.partial(_answer_request, rows, sent)
    blocks = thread_safe_callback(answer, sent, request, *listed)
    return [
        block.view(dtype).reshape(rows, *shape)
        for block, (shape, dtype) in zip(blocks, kinds, strict=True)
    ]


def _answer_request(rows: int, sent: list[Any], request: Any, *listed: Any) -> list[np.ndarray]:
    position, offset, *serials = np.asarray(request).tolist()
    arrays = list(map(DiskArray.numbered, serials))
    try:
        raise_failed_read(arrays)
        stretches = arrays[0].order.stretches(position, offset, rows)
        read = [[own, *(a.gather(own) for a in arrays)] for own in map(np.asarray, listed)]
        read = read or [[s.rows, *(a.take(s) for a in arrays)] for s in stretches]
        parts = zip(*read, strict=True)
        return [
            np.concatenate(part).view(kind.dtype).reshape(kind.shape)
            for part, kind in zip(parts, sent, strict=True)
        ]
    except Exception as error:
        # XLA would log it, and raise an error of its own without the cause.
        arrays[0].failure = error
        return [np.zeros(kind.shape, kind.dtype) for kind in sent]
