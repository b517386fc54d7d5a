"""Where a sampled term's rows come from: a table, or a stream of draws."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.keys import from_words, hash_key, key_words
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._data.disk_order import golden_stride
from jaxpen._data.sparse import sparse_parts
from jaxpen._problem.forms import row_count, row_of
from jaxpen._problem.mixture import Mixture, as_bits
from jaxpen._problem.random_bits import call_with_bits, find_random_bits
from jaxpen._problem.terms import Expectation, FiniteSum
from jaxpen._sources.batches import Batch, chunked_mean
from jaxpen._sources.chunks import Capacity, chunk_rows
from jaxpen._sources.row_split import row_split
from jaxpen._sources.sobol import BLOCK, scrambled_points

T = TypeVar("T")

# A run of sparse rows adds up a dense result, so it needs several entries for each column.
_WORK_PER_COLUMN, _RUNS_PER_CHUNK, _MOST_SPARSE_ROWS = 4, 8, 2**14


def _even_chunk(count: int, chunk: int) -> int:
    """A size of at most twice `chunk` that cuts `count` rows into runs with little left over."""
    return count if count <= 2 * chunk else math.ceil(count / math.ceil(count / chunk))


class Table:
    """The rows of a `FiniteSum`, on one device or split over several. A ticket is a row's index."""

    def __init__(self, term: FiniteSum, parameters: int, dtype: np.dtype) -> None:
        data = jax.tree.map(jnp.asarray, term.data)
        weights = jax.tree.map(jnp.asarray, term.weights)
        self.count = row_count(data)
        self.row = row_of(data)
        self._whole = Batch(data, weights)
        self.chunk = max(chunk_rows(self.row, parameters), _RUNS_PER_CHUNK * self.least_run)
        self._split = row_split(self._whole)
        self.is_split = self._split is not None
        self.capacity = Capacity(term, self.row, parameters, self.count)
        # The host reads only the sizes.
        if weights is not None and not is_host():
            self._mean_weight, first = self._weighing(weights, dtype)
            self._stand_in = self._row_at(first).rows

    @property
    def least_run(self) -> int:
        """The fewest rows that are worth evaluating at once, given the form of the data."""
        work = sum(part.row_work for part in sparse_parts(self._whole))
        rows = math.ceil(_WORK_PER_COLUMN * self.sparse_columns / max(work, 1))
        return min(rows, _MOST_SPARSE_ROWS)

    @property
    def sparse_columns(self) -> int:
        return sum(part.width for part in sparse_parts(self._whole))

    def tickets(self, key: Array, shape: tuple[int, ...]) -> Array:
        # int32, so that a key gives the same rows with and without x64.
        return jax.random.randint(key, shape, 0, self.count, jnp.int32)

    def fetch(self, tickets: Array) -> Batch:
        return self._scale_weights(self._take(tickets))

    def cursor(self, key: Array, salt: int, run: Any, rows: int) -> tuple[Array, Any]:
        """Run number `run` of a permutation that jumps by the golden ratio of the table.

        It repeats no row and covers a sorted table evenly, and unlike a shuffle it costs nothing.
        Loops carry the indices, since XLA would otherwise compute each once per element.
        """
        count, stride = self.count, golden_stride(self.count)
        # Python's integers do the products that overflow.
        jump = stride * rows % count
        if is_host() or isinstance(run, int):
            start = np.int32(jump * int(run) % count)
        else:
            jumps = np.array([(jump << bit) % count for bit in range(30)], np.int32)
            taken = jnp.where((run >> np.arange(30, dtype=np.int32)) & 1 == 1, jumps, 0)
            start = jax.lax.reduce(taken, np.int32(0), lambda a, b: self._wrap_index(a + b), (0,))
        offset = (hash_key(key_words(key), salt) % count).astype(np.int32)
        within = (np.arange(rows, dtype=np.int64) * stride % count).astype(np.int32)
        return self._wrap_index(self._wrap_index(offset + start) + within), np.int32(jump)

    @property
    def even_chunk(self) -> int:
        return _even_chunk(self.count, self.capacity.rows(self.chunk))

    def cursors(self, cursor: tuple[Array, Any], runs: int) -> tuple[Any, Any]:
        """Those of a power of two of `runs` from `cursor` on, stacked, and that of the next."""
        indices, leap = cursor[0][None], cursor[1]
        while len(indices) < runs:
            indices = jnp.concatenate([indices, self._wrap_index(indices + leap)])
            leap = self._wrap_index(jnp.asarray(leap + leap))
        return (indices, jnp.full(runs, cursor[1])), (self._wrap_index(cursor[0] + leap), cursor[1])

    def in_order(self, first: int, rows: int) -> tuple[np.ndarray, int]:
        """The cursor of a sequential pass from row `first` on."""
        return np.arange(first, first + rows) % self.count, rows % self.count

    def read(self, cursor: tuple[Array, Any], rows: int) -> tuple[Batch, tuple[Array, Any]]:
        """The run at `cursor`, and the place of the next."""
        indices, jump = cursor
        return self.fetch(indices), (self._wrap_index(indices + jump), jump)

    def mean(self, batch_mean: Callable[[Batch], T], chunk: int | None = None) -> T:
        """The mean over all rows. Each device makes one sequential pass over its own."""

        def mean_of(held: Batch) -> T:
            def part(start: Array | int, size: int) -> T:
                rows = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), held)
                return batch_mean(self._scale_weights(rows))

            rows = self.capacity.rows(chunk or self.chunk)
            return chunked_mean(part, len(jax.tree.leaves(held)[0]), rows)

        return self._split.mean(mean_of, self._whole) if self._split else mean_of(self._whole)

    def each_row(self, function: Callable[[Batch], Array], dtype: Any) -> tuple[Array, Array]:
        """One number for each row, and the rows' weights as they were given."""

        def of_all(held: Batch) -> tuple[Array, Array]:
            count = len(jax.tree.leaves(held)[0])
            size = min(self.capacity.rows(self.chunk), count)

            def of_run(start: Array) -> Array:
                rows = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), held)
                return function(self._scale_weights(rows))

            # The last run overlaps the one before, since cutting it off would copy the table.
            starts = np.minimum(np.arange(0, count, size, dtype=np.int32), count - size)
            runs = jax.lax.map(of_run, starts)
            found = jnp.concatenate([runs.ravel()[: count - size], runs[-1]])
            return found, jnp.ones_like(found) if held.weights is None else held.weights.astype(
                dtype
            )

        return self._split.joined(of_all, self._whole) if self._split else of_all(self._whole)

    def _weighing(self, weights: Array, dtype: np.dtype) -> tuple[Array, Array]:
        """The mean weight, and the row that stands in for those of none."""
        mean = weights.astype(dtype).mean()
        if parts := sparse_parts(self._whole):
            # A long one would make all of those long.
            lengths = jnp.where(weights > 0, sum(part.spans[:, 1] for part in parts), 2**31 - 1)
            weights = lengths == lengths.min()
        return mean, self._split.first_positive(weights) if self._split else jnp.argmax(weights > 0)

    def _row_at(self, index: Array) -> Batch:
        return self._take(index[None])

    def _wrap_index(self, index: Any) -> Any:
        """`index % count`, for the sum of two indices."""
        pick = jax.lax.select if is_traced(index) else xp.where
        return pick(index >= self.count, index - self.count, index)

    def _take(self, tickets: Array) -> Batch:
        if self._split:
            return self._split.take(self._whole, tickets)
        return jax.tree.map(lambda a: a.at[tickets].get(mode="promise_in_bounds"), self._whole)

    def _scale_weights(self, batch: Batch) -> Batch:
        """`batch` with its weights scaled to average 1 over the table."""
        if batch.weights is None:
            return batch
        weights = batch.weights.astype(self._mean_weight.dtype) / self._mean_weight

        def without_padding(a: Array, stand_in: Array) -> Array:
            # Padding may give NaN, and no weight cancels a NaN in a derivative.
            return jnp.where((weights > 0).reshape(-1, *[1] * (a.ndim - 1)), a, stand_in)

        return Batch(jax.tree.map(without_padding, batch.rows, self._stand_in), weights)


class Stream:
    """The draws of an `Expectation`. A ticket is a PRNG key, and gives an independent draw.

    Runs from a cursor take their bits from scrambled Sobol points, as far as those can be chosen.
    A rare tail's come from its `mixture`, with weights.
    """

    is_split = False
    sparse_columns = 0

    def __init__(self, term: Expectation, parameters: int) -> None:
        self._sample: Any = term.sample
        code = self._sample.code  # type: ignore[attr-defined]
        self.row, self.bits = code.outputs, find_random_bits(code)
        self.is_stratified = self.bits.dimensions > 0
        self.mixture: Mixture | None = getattr(term.outer, "mixture", None)
        self.chunk = chunk_rows(self.row, parameters)
        self.capacity = Capacity(term, self.row, parameters, math.inf)

    def independent(self) -> "Stream":
        """Return the same stream with independent draws, as a binomial bound needs."""
        stream = copy.copy(self)
        stream.is_stratified = False
        return stream

    def tickets(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.split(key, shape)

    def fetch(self, tickets: Array) -> Batch:
        return Batch(jax.vmap(self._sample)(tickets), None)

    def rows_at(self, z: Array, tickets: Array) -> PyTree:
        """Return the draws whose chosen bits are those of the standard normals `z`."""
        return self.rows_of(as_bits(z, self.bits.dtype), tickets)

    def rows_of(self, bits: Array, tickets: Array) -> PyTree:
        return jax.vmap(functools.partial(call_with_bits, self._sample))(bits, tickets)

    def cursor(self, key: Array, salt: int, run: Any, rows: int) -> tuple[Array, Any]:
        words = key_words(key)
        return xp.array([words[0], hash_key(words, salt)]), xp.asarray(run, np.int32)

    def read(self, cursor: tuple[Array, Any], rows: int) -> tuple[Batch, tuple[Array, Any]]:
        words, run = cursor
        key, after = jax.random.fold_in(from_words(words), run), (words, run + 1)
        tickets, blocks = self.tickets(key, (rows,)), math.ceil(rows / BLOCK)
        shape, dtype = (rows, self.bits.dimensions + bool(self.mixture)), self.bits.dtype
        if self.is_stratified:
            first = jnp.asarray(run, np.uint32) * blocks
            bits = scrambled_points(words, first, blocks, shape[1], dtype)[:rows]
        elif self.mixture:
            bits = jax.random.bits(jax.random.fold_in(key, rows), shape, dtype)
        else:
            return self.fetch(tickets), after
        if not self.mixture:
            return Batch(self.rows_of(bits, tickets), None), after
        z = self.mixture.transform(bits)
        return Batch(self.rows_at(z, tickets), self.mixture.weigh(z)), after

    def cursors(self, cursor: tuple[Array, Any], runs: int) -> tuple[Any, Any]:
        words, run = cursor
        each = jnp.broadcast_to(words, (runs, 2)), run + np.arange(runs, dtype=np.int32)
        return each, (words, run + runs)


Source = Table | Stream
