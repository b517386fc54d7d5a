"""How a sparse matrix is read from few products (Curtis, Powell and Reid, 1974).

Columns that share no row have one colour, and one product with their sum gives them all. A long
row would force as many colours as it has entries, so long rows are read from the other side.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxpen._base.sparse_rows import Pattern

_SHORT_ROW = 8
_MOST_SEED_ENTRIES = 2**18
"""Of the vectors that are multiplied at once. A term keeps many arrays of that size."""


class Reading(NamedTuple):
    """Products with the indicator of each colour, and where they hold the matrix's entries."""

    colors: np.ndarray
    """For each index of the vector that is multiplied; -1 if it is left out."""
    entries: np.ndarray
    """Those of the matrix that this reading gives, in the order of their colours."""
    places: np.ndarray
    """For each of them, the index in its colour's product."""
    starts: np.ndarray
    """Where each colour's entries begin."""

    @classmethod
    def of(
        cls, colors: np.ndarray, entries: np.ndarray, by: np.ndarray, at: np.ndarray
    ) -> "Reading":
        """Entry `entries[k]` is in the product for the colour of `by[k]`, at `at[k]`."""
        order = np.argsort(colors[by], kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(colors[by]))])
        return cls(colors.astype(np.int32), entries[order], at[order], starts)

    @property
    def products(self) -> int:
        return len(self.starts) - 1

    def store(self, target: np.ndarray, color: int, product: np.ndarray) -> None:
        part = slice(self.starts[color], self.starts[color + 1])
        target[self.entries[part]] = product[self.places[part]]


def locate_entries(readings: Sequence[Reading], lengths: Sequence[int]) -> np.ndarray:
    """Return each entry's place in all the readings' products, of these `lengths`, end to end."""
    places, offset = np.zeros(sum(len(reading.entries) for reading in readings), np.int64), 0
    for reading, length in zip(readings, lengths, strict=True):
        colors = np.repeat(np.arange(reading.products), np.diff(reading.starts))
        places[reading.entries] = offset + length * colors + reading.places
        offset += length * reading.products
    return places


def multiply_by_colors(times: Callable[[Array], Array], reading: Reading, probe: Array) -> Array:
    """Return the traced products with each colour's indicator, and last with the `probe`."""
    count = reading.products + 1
    blocks = -(-count // max(_MOST_SEED_ENTRIES // len(probe), 1))
    numbers = np.arange(blocks * -(-count // blocks), dtype=np.int32).reshape(blocks, -1)

    def multiply(number: Array) -> Array:
        return times(jnp.where(number == reading.products, probe, reading.colors == number))

    if blocks == 1:
        return jax.vmap(multiply)(numbers[0])
    return jnp.concatenate(jax.lax.map(jax.vmap(multiply), numbers))[:count]


@functools.lru_cache(16)
def jacobian_readings(pattern: Pattern, forward: bool, reverse: bool) -> tuple[Reading, Reading]:
    """By columns and by rows, for the modes that the terms have, with about the fewest colours."""
    longest = _longest_forward_row(pattern) if forward and reverse else np.inf if forward else 0
    is_short, rows, columns = pattern.lengths <= longest, pattern.rows, pattern.columns
    (short,), (long,) = np.nonzero(is_short[rows]), np.nonzero(~is_short[rows])
    by_columns = _column_colors(rows[short], columns[short], pattern.shape)
    by_rows = _column_colors(columns[long], rows[long], pattern.shape[::-1])
    return (
        Reading.of(by_columns, short, columns[short], rows[short]),
        Reading.of(by_rows, long, rows[long], columns[long]),
    )


def _longest_forward_row(pattern: Pattern) -> int:
    def least_colors(longest: int) -> int:
        others = np.bincount(pattern.columns[pattern.lengths[pattern.rows] > longest], minlength=1)
        # Reverse mode is the dearer, and may be one more program to compile.
        return longest + others.max() + _SHORT_ROW * others.any() * (1 + (longest > 0))

    return min(reversed(_candidates(pattern.lengths)), key=least_colors)


def _candidates(lengths: np.ndarray) -> list[int]:
    """Zero, and the longest of the rows within each power of two."""
    distinct = np.unique(np.insert(lengths, 0, 0))
    powers = np.ceil(np.log2(distinct + 0.5))
    return distinct[np.append(powers[1:] > powers[:-1], True)].tolist()


@functools.lru_cache(16)
def hessian_reading(pattern: Pattern) -> Reading:
    """A long row is also a column, which gets a colour of its own."""
    lengths, rows, columns = pattern.lengths, pattern.rows, pattern.columns
    longest = min(_candidates(lengths), key=lambda length: length + (lengths > length).sum())
    is_long = lengths > longest
    among_short = ~is_long[rows] & ~is_long[columns]
    colors = _column_colors(rows[among_short], columns[among_short], pattern.shape)
    colors[is_long] = colors.max() + 1 + np.arange(is_long.sum())
    by, at = np.where(is_long[rows], rows, columns), np.where(is_long[rows], columns, rows)
    return Reading.of(colors, np.arange(pattern.size), by, at)


def _column_colors(rows: np.ndarray, columns: np.ndarray, shape: Any) -> np.ndarray:
    used, colors = np.unique(columns), np.full(shape[1], -1)
    longest = np.bincount(rows, minlength=1).max()
    if longest <= 1:
        colors[used] = 0
    elif 2 * longest >= len(used):
        colors[used] = np.arange(len(used))
    else:
        mask = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape)
        colors[used] = np.array(_color_greedily(mask))[used]
    return colors


def _color_greedily(mask: Any) -> list[int]:
    """Return for each column in turn the first colour that none of its rows has yet."""
    taken, rows, colors = [0] * mask.shape[0], mask.indices.tolist(), []
    for start, end in itertools.pairwise(mask.indptr.tolist()):
        # Each row's colours are the bits of one integer.
        own, forbidden = rows[start:end], 0
        for row in own:
            forbidden |= taken[row]
        bit = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= bit
        colors.append(bit.bit_length() - 1)
    return colors
