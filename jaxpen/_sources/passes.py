"""Means and sums over a source's rows: by tickets, or in runs from a cursor."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.keys import key_words
from jaxpen._base.linalg import compensated_add
from jaxpen._sources.batches import Batch, Mean, chunked_mean, in_pieces
from jaxpen._sources.chunks import row_bytes
from jaxpen._sources.sobol import BLOCK
from jaxpen._sources.sources import Source, Stream, Table

T = TypeVar("T")


def mean_of_tickets(source: Source, batch_mean: Callable[[Batch], T], tickets: Array) -> T:
    """The mean over rows that were drawn beforehand."""

    def part(start: Array | int, size: int) -> T:
        return batch_mean(source.fetch(jax.lax.dynamic_slice_in_dim(tickets, start, size)))

    return chunked_mean(part, len(tickets), source.capacity.rows(4 * source.chunk))


def mean_of_draws(source: Source, batch_mean: Callable[[Batch], T], key: Array, count: int) -> T:
    """The mean over `count` independent rows, drawn a chunk at a time."""

    def part(start: Array | int, size: int) -> T:
        tickets = source.tickets(jax.random.fold_in(key, start), (size,))
        return mean_of_tickets(source, batch_mean, tickets)

    return chunked_mean(part, count, 4 * source.chunk)


def mean_of_points(
    source: Stream, batch_mean: Callable[[Batch], T], key: Array, count: int, rows: int = 0
) -> T:
    """The mean over the first `count` draws of `key`'s sequence, `rows` at a time.

    Both are powers of two. Unlike `sample_mean`, it has a reverse-mode derivative.
    """
    fitting = source.capacity.rows(4 * source.chunk)

    def part(start: Array | int, size: int) -> T:
        batch, _ = source.read((key_words(key), start // size), size)
        return (batch_mean if rows else in_pieces(batch_mean, fitting))(batch)

    return chunked_mean(part, count, rows or max(2 ** int(math.log2(fitting)), BLOCK))


def several_runs(
    source: Source, on_run: Callable[[Any, Batch], T], cursor: Any, rows: int, runs: int
) -> tuple[T, Any]:
    """`on_run(number, batch)` for each of the next `runs`, stacked, and the cursor after them."""
    if runs == 1:
        batch, cursor = source.read(cursor, rows)
        return jax.tree.map(lambda a: a[None], on_run(0, batch)), cursor
    cursors, after = source.cursors(cursor, runs)
    each = jax.vmap(lambda number, cursor: on_run(number, source.read(cursor, rows)[0]))
    return each(np.arange(runs, dtype=np.int32), cursors), after


def leading(stacked: Array, count: Array) -> Array:
    """Zeros past the first `count` entries, of which there is at least one."""
    if len(stacked) == 1:
        return stacked
    is_counted = np.arange(len(stacked), dtype=np.int32) < count
    return jnp.where(is_counted.reshape(-1, *[1] * (stacked.ndim - 1)), stacked, 0)


def sum_of_runs(
    source: Source,
    batch_mean: Callable[[Batch], Array],
    cursor: Any,
    rows: int,
    count: Array,
    zeros: Array,
) -> Array:
    """The sum of the means of runs of `rows` from `cursor` on. Only `count` rows have weight."""
    # A Hessian takes each row in as many directions as it has columns.
    directions = len(zeros) if zeros.ndim == 2 else 0
    runs = source.capacity.runs(rows, zeros.nbytes, directions)
    batch_mean = in_pieces(batch_mean, source.capacity.fitting(directions))

    def add(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        left, total, cursor = carry

        def on_run(number: Any, batch: Batch) -> Array:
            counted = np.arange(rows, dtype=np.int32) < left - number * rows
            is_table = isinstance(source, Table)
            return batch_mean(batch.masked(counted, zeros.dtype) if is_table else batch)

        found, cursor = several_runs(source, on_run, cursor, rows, runs)
        return left - runs * rows, total + leading(found, -(-left // rows)).sum(0), cursor

    return jax.lax.while_loop(lambda carry: carry[0] > 0, add, (count, zeros, cursor))[1]


def sample_mean(source: Source, cursor: Any, rows: int, chunks: Array, dtype: Any) -> Mean:
    """Averages over `chunks` runs of `rows` from `cursor` on. A table's rows count once at most."""
    count = chunks.astype(dtype)
    if isinstance(source, Table):
        count = jnp.minimum(count, source.count / rows)

    def mean(batch_mean: Callable[[Batch], Any]) -> Any:
        on_batch = in_pieces(batch_mean, source.capacity.fitting())

        def on_run(index: Any, batch: Batch) -> Any:
            if isinstance(source, Table):
                left = source.count - index * rows
                batch = batch.masked(np.arange(rows, dtype=np.int32) < left, dtype)
            return on_batch(batch)

        def add(trip: Array, carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            done = trip * runs
            found, cursor = several_runs(
                source, lambda n, b: on_run(done + n, b), carry[0], rows, runs
            )
            terms = (leading(a, chunks - done).sum(0) for a in jax.tree.leaves(found))
            pairs = zip(carry[1], terms, strict=True)
            return cursor, [
                compensated_add(total, residue, term) for (total, residue), term in pairs
            ]

        one = jax.eval_shape(lambda place: on_run(np.int32(0), source.read(place, rows)[0]), cursor)
        runs = source.capacity.runs(rows, row_bytes(one))
        shapes, structure = jax.tree.flatten(one)
        zeros = [(jnp.zeros(s.shape, s.dtype),) * 2 for s in shapes]
        _, sums = jax.lax.fori_loop(jnp.int32(0), -(-chunks // runs), add, (cursor, zeros))
        return jax.tree.unflatten(structure, [total / count for total, _ in sums])

    return mean
