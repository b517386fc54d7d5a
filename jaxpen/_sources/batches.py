"""A batch of rows, and means over many rows in little memory."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import compensated_add
from jaxpen._base.tree import PyTree

T = TypeVar("T")


class Batch(NamedTuple):
    """Rows, and weights that average 1 over the whole source (None if they are all 1)."""

    rows: PyTree
    weights: Array | None

    def masked(self, counted: Any, dtype: np.dtype) -> "Batch":
        """The batch with no weight on the rows that are not `counted`."""
        mask = counted.astype(dtype)
        return Batch(self.rows, mask if self.weights is None else mask * self.weights)

    def mean(self, by_row: Array) -> Array:
        """The weighted mean of the rows of a matrix."""
        return (by_row if self.weights is None else by_row * self.weights[:, None]).mean(0)


def in_pieces(batch_mean: Callable[[Batch], T], most_rows: int) -> Callable[[Batch], T]:
    """`batch_mean`, for batches that may be too large to evaluate at once."""

    def mean(batch: Batch) -> T:
        def part(start: Array | int, size: int) -> T:
            rows = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), batch)
            return batch_mean(rows)

        count = len(jax.tree.leaves(batch)[0])
        return batch_mean(batch) if count <= most_rows else chunked_mean(part, count, most_rows)

    return mean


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
        return [compensated_add(*pair, term) for pair, term in zip(sums, terms, strict=True)]

    zeros = [(jnp.zeros(s.shape, s.dtype), jnp.zeros(s.shape, s.dtype)) for s in shapes]
    (_, sums), _ = jax.lax.scan(
        lambda carry, _: ((carry[0] + 1, add(*carry)), None), (jnp.int32(0), zeros), length=chunks
    )
    mean = jax.tree.unflatten(structure, [total * (chunk / count) for total, _ in sums])
    if remainder:
        rest = part(chunks * chunk, remainder)
        mean = jax.tree.map(lambda a, b: a + b * (remainder / count), mean, rest)
    return mean


Mean = Callable[[Callable[[Batch], Any]], Any]
"""From a function that averages over a batch, to its average over a sample."""
