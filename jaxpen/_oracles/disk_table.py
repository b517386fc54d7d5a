"""The rows of a `FiniteSum` that has arrays on disk. It serves the host's programs only."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxpen._base.arrays import xp
from jaxpen._base.compile import in_another_thread
from jaxpen._base.float64 import has_x64
from jaxpen._base.keys import hashed, key_words
from jaxpen._data.disk import DiskArray, is_streamed, streamed_parts
from jaxpen._data.disk_order import IN_ORDER
from jaxpen._oracles.batches import Batch, chunked_mean
from jaxpen._oracles.chunks import Capacity
from jaxpen._oracles.sources import Table
from jaxpen._problem.terms import FiniteSum

T = TypeVar("T")


class Window(NamedTuple):
    """A cursor that brings its rows along: the first `count` of each block, from `origin` on."""

    indices: Any
    origin: Any
    count: Any
    blocks: list[Any]


class _OneRunAtATime(Capacity):
    def runs(self, rows: int, result: int, directions: int = 0) -> int:
        """Each run waits for the host in any case."""
        return 1


class DiskTable(Table):
    """A cursor is a position in the table's `DiskOrder`, and its offset; or a `Window`."""

    def __init__(self, term: FiniteSum, parameters: int, dtype: np.dtype) -> None:
        super().__init__(term, parameters, dtype)
        self.capacity = _OneRunAtATime(term, self.row, parameters, self.count)

    def cursor(self, key: Array, salt: int, run: Any, rows: int) -> tuple[Any, Any]:
        offset = hashed(key_words(key), salt) % self.count
        return np.int32(int(run) * rows % self.count), xp.asarray(offset, np.int32)

    def in_order(self, first: int, rows: int) -> tuple[Any, Any]:
        return np.int32(first), np.int32(IN_ORDER)

    def read(self, cursor: Any, rows: int) -> tuple[Batch, Any]:
        if isinstance(cursor, Window):
            indices, origin, count, blocks = cursor
            batch = self._joined(origin + indices, (_rows(block, indices) for block in blocks))
            following = cursor._replace(indices=jnp.minimum(indices + rows, count - 1))
            return self._weighted(batch), following
        position, offset = cursor
        batch = self._weighted(self._run(position, offset, rows))
        return batch, (self._wrapped(position + rows % self.count), offset)

    def mean(self, batch_mean: Callable[[Batch], T], chunk: int | None = None) -> T:
        def part(start: Array | int, size: int) -> T:
            return batch_mean(self._weighted(self._run(start, IN_ORDER, size)))

        return chunked_mean(part, self.count, self.capacity.rows(chunk or self.chunk))

    def each_row(self, function: Callable[[Batch], Array], dtype: Any) -> tuple[Array, Array]:
        def of_run(start: Array) -> tuple[Array, Array]:
            batch = self._run(start, IN_ORDER, self.even_chunk)
            found = function(self._weighted(batch))
            weights = jnp.ones_like(found) if batch.weights is None else batch.weights.astype(dtype)
            return found, weights

        runs = jax.lax.map(of_run, np.arange(0, self.count, self.even_chunk, dtype=np.int32))
        return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2)[: self.count], runs)

    def _weighing(self, weights: Any, dtype: np.dtype) -> tuple[Array, Array]:
        return weights.weighing if is_streamed(weights) else super()._weighing(weights, dtype)

    def _row_at(self, index: Array) -> Batch:
        return self._run(index, IN_ORDER, 1)

    def _run(self, position: Any, offset: Any, rows: int) -> Batch:
        parts = streamed_parts(self._whole)
        request = jnp.array([position, offset, *(part.serial for part in parts)], np.int32)
        # JAX narrows what the host returns, unless x64 is on in the thread that asks for it.
        in_halves = has_x64() and not in_another_thread(has_x64)
        kinds = [((rows, *part.shape[1:]), part.dtype) for part in parts]
        sent = [_in_halves(*kind) if in_halves else kind for kind in kinds]
        indices, *blocks = _read.bind(request, kinds=(((rows,), np.dtype(np.int32)), *sent))
        return self._joined(indices, map(_rejoined, blocks, kinds))

    def _joined(self, indices: Array, streamed: Iterator[Array]) -> Batch:
        """The rows that were read, with the same rows of the arrays that are in memory."""
        return jax.tree.map(
            lambda a: next(streamed) if is_streamed(a) else _rows(a, indices),
            self._whole,
            is_leaf=is_streamed,
        )


def _rows(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds")


def disk_arrays(terms: Any) -> list[DiskArray]:
    return [DiskArray.numbered(part.serial) for part in streamed_parts(terms)]


def raise_failed_read(arrays: Sequence[DiskArray]) -> None:
    """What a program computed after a read failed is worthless, so this must follow each."""
    for array in arrays:
        if array.failure is not None:
            raise array.failure


def _answer(kinds: Any, request: Any) -> list[np.ndarray]:
    """The rows' indices, and the rows of each array."""
    position, offset, *serials = np.asarray(request).tolist()
    arrays = list(map(DiskArray.numbered, serials))
    try:
        raise_failed_read(arrays)
        stretches = list(arrays[0].order.stretches(position, offset, kinds[0][0][0]))
        parts = zip(*([s.rows, *(a.take(s) for a in arrays)] for s in stretches), strict=True)
        found = (np.concatenate(part) if part[1:] else part[0] for part in parts)
        return [
            a.view(dtype).reshape(shape) for a, (shape, dtype) in zip(found, kinds, strict=True)
        ]
    except Exception as error:
        # XLA would log it, and raise an error of its own without the cause.
        arrays[0].failure = error
        return [np.zeros(*kind) for kind in kinds]


def _in_halves(shape: tuple[int, ...], dtype: np.dtype) -> tuple[tuple[int, ...], np.dtype]:
    if dtype.itemsize < 8:
        return shape, dtype
    return (math.prod(shape) * dtype.itemsize // 4,), np.dtype(np.uint32)


def _rejoined(block: Array, kind: tuple[tuple[int, ...], np.dtype]) -> Array:
    shape, dtype = kind
    return block.view(dtype).reshape(shape)


def _by_pure_callback(request: Array, *, kinds: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
    return jax.pure_callback(functools.partial(_answer, kinds), shapes, request)


def _lowered_for_cpu(context: Any, request: Any, *, kinds: Any) -> Any:
    """`pure_callback` first makes a JAX array of the request, which takes seven times as long."""
    answer, avals = functools.partial(_answer, kinds), (context.avals_in, context.avals_out)
    return mlir.emit_python_callback(
        context, answer, None, [request], *avals, has_side_effect=False
    )[0]


_read = Primitive("read_rows")
_read.multiple_results = True
_read.def_abstract_eval(lambda _, *, kinds: [jax.core.ShapedArray(*kind) for kind in kinds])
mlir.register_lowering(_read, mlir.lower_fun(_by_pure_callback), cacheable=False)
mlir.register_lowering(_read, _lowered_for_cpu, platform="cpu", cacheable=False)
