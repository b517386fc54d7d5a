"""Where a sampled term's rows come from, and means over many rows in little memory."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import compensated_add
from jaxpen._base.tree import PyTree
from jaxpen._oracles.row_split import row_split
from jaxpen._problem.terms import Expectation, FiniteSum

T = TypeVar("T")


class Batch(NamedTuple):
    """Rows, and weights that average 1 over the whole source (None if they are all 1)."""

    rows: PyTree
    weights: Array | None


def _chunk_rows(row: PyTree, parameters: int) -> int:
    """How many rows to evaluate at once: a CPU's cache, or enough to fill an accelerator."""
    row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))
    on_cpu = jax.default_backend() == "cpu"
    fitting = (2**18 if on_cpu else 2**26) // max(row_bytes, 1)
    # A large model is read once per chunk, and its activations grow with the chunk.
    least = 64 if parameters > 4096 and row_bytes < 2**20 else 16
    return int(np.clip(fitting, least, 2**11 if on_cpu else 2**16))


class Table:
    """The rows of a `FiniteSum`, on one device or split over several. A ticket is a row's index."""

    def __init__(self, term: FiniteSum, parameters: int, dtype: np.dtype) -> None:
        data = jax.tree.map(jnp.asarray, term.data)
        weights = None if term.weights is None else jnp.asarray(term.weights)
        self.count = jax.tree.leaves(data)[0].shape[0]
        self.row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), data)
        self.chunk = _chunk_rows(self.row, parameters)
        self._whole = Batch(data, weights)
        self._split = row_split(self._whole)
        if weights is not None:
            self._mean_weight = weights.astype(dtype).mean()
            first = self._split.first_positive(weights) if self._split else jnp.argmax(weights > 0)
            self._stand_in = self._take(first[None]).rows

    def tickets(self, key: Array, shape: tuple[int, ...]) -> Array:
        # int32, so that a key gives the same rows with and without x64.
        return jax.random.randint(key, shape, 0, self.count, jnp.int32)

    def fetch(self, tickets: Array) -> Batch:
        return self._weighted(self._take(tickets))

    def mean(self, batch_mean: Callable[[Batch], T]) -> T:
        """The mean over all rows. Each device makes one sequential pass over its own."""

        def mean_of(held: Batch) -> T:
            def part(start: Array | int, size: int) -> T:
                rows = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), held)
                return batch_mean(self._weighted(rows))

            return chunked_mean(part, len(jax.tree.leaves(held)[0]), self.chunk)

        return self._split.mean(mean_of, self._whole) if self._split else mean_of(self._whole)

    def _take(self, tickets: Array) -> Batch:
        if self._split:
            return self._split.take(self._whole, tickets)
        return jax.tree.map(lambda a: a.at[tickets].get(mode="promise_in_bounds"), self._whole)

    def _weighted(self, batch: Batch) -> Batch:
        """`batch` with its weights scaled to average 1 over the table."""
        if batch.weights is None:
            return batch
        weights = batch.weights.astype(self._mean_weight.dtype) / self._mean_weight

        def without_padding(a: Array, stand_in: Array) -> Array:
            # Padding may give NaN, and no weight cancels a NaN in a derivative.
            return jnp.where((weights > 0).reshape(-1, *[1] * (a.ndim - 1)), a, stand_in)

        return Batch(jax.tree.map(without_padding, batch.rows, self._stand_in), weights)


class Stream:
    """The draws of an `Expectation`. A ticket is a PRNG key."""

    def __init__(self, term: Expectation, parameters: int) -> None:
        self._sample = term.sample
        self.row = jax.eval_shape(lambda: term.sample(jax.random.key(0)))
        self.chunk = _chunk_rows(self.row, parameters)

    def tickets(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.split(key, shape)

    def fetch(self, tickets: Array) -> Batch:
        return Batch(jax.vmap(self._sample)(tickets), None)


Source = Table | Stream


def mean_of_tickets(source: Source, batch_mean: Callable[[Batch], T], tickets: Array) -> T:
    """The mean over rows that were drawn beforehand."""

    def part(start: Array | int, size: int) -> T:
        return batch_mean(source.fetch(jax.lax.dynamic_slice_in_dim(tickets, start, size)))

    return chunked_mean(part, len(tickets), 4 * source.chunk)


def mean_of_draws(source: Source, batch_mean: Callable[[Batch], T], key: Array, count: int) -> T:
    """The mean over `count` fresh rows, drawn a chunk at a time."""

    def part(start: Array | int, size: int) -> T:
        return batch_mean(source.fetch(source.tickets(jax.random.fold_in(key, start), (size,))))

    return chunked_mean(part, count, 4 * source.chunk)


def chunked_mean(part: Callable[[Array | int, int], T], count: int, chunk: int) -> T:
    """The mean of `count` items, from `part(start, size)`, the mean of a run of them."""
    if count <= 2 * chunk:
        return part(0, count)
    # A chunk that divides the count spares compiling `part` again for a remainder.
    sizes = sorted(range(math.ceil(chunk / 2), 2 * chunk + 1), key=lambda size: abs(size - chunk))
    chunk = next((size for size in sizes if count % size == 0), chunk)
    chunks, remainder = divmod(count, chunk)
    whole_chunk = jax.jit(lambda index: part(index * chunk, chunk))
    shapes, structure = jax.tree.flatten(whole_chunk.eval_shape(jnp.int32(0)))

    def add(index: Array, sums: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        terms = jax.tree.leaves(whole_chunk(index))
        return [
            # Only float32 loses digits that matter over thousands of chunks.
            compensated_add(*pair, term) if term.dtype == jnp.float32 else (pair[0] + term, pair[1])
            for pair, term in zip(sums, terms, strict=True)
        ]

    zeros = [(jnp.zeros(s.shape, s.dtype), jnp.zeros(s.shape, s.dtype)) for s in shapes]
    (_, sums), _ = jax.lax.scan(
        lambda carry, _: ((carry[0] + 1, add(*carry)), None), (jnp.int32(0), zeros), length=chunks
    )
    mean = jax.tree.unflatten(structure, [total * (chunk / count) for total, _ in sums])
    if remainder:
        rest = part(chunks * chunk, remainder)
        mean = jax.tree.map(lambda a, b: a + b * (remainder / count), mean, rest)
    return mean
