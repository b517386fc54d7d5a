"""An order of a table's rows that is cheap to read from a disk, and fair if the table is sorted.

A disk gives blocks, and the rows of a block of a sorted table are all alike. So the order begins
with a pool: one row from every few, picked out in one sequential pass and then kept in memory. The
other rows follow block by block, and by then a sample takes so many blocks that it covers the table
evenly. Both parts jump by the golden ratio, as the order of a table in memory does.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.keys import mix_bits

IN_ORDER = -1
"""In the place of an offset: the rows as they are stored."""

_POOL_BYTES, _MOST_POOLED = 2**27, 2**21
# `Auto` reads a table whole rather than sample more than a quarter of it.
_LEAST_STRIDE = 4
_BLOCK_BYTES, _FEWEST_BLOCKS = 2**21, 16
# Handing a window to a program costs as much as evaluating a few megabytes.
_COPY_BYTES, _VIEW_BYTES = 2**24, 2**26

_GOLDEN = (math.sqrt(5) - 1) / 2


@functools.lru_cache(64)
def golden_stride(count: int) -> int:
    """Return the jump that visits each of `count` places once, and covers them evenly all along."""
    candidates = range(max(1, round(_GOLDEN * count)), count + 1)
    return next(stride for stride in candidates if math.gcd(stride, count) == 1)


def _golden_order(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.int64) * golden_stride(count) % count


class Stretch(NamedTuple):
    """Rows that are read together: from the pool, or else from one block."""

    rows: np.ndarray
    pooled: slice | None = None


class DiskOrder:
    """For all the arrays on disk that have `count` rows, and `row_bytes` in a row between them.

    Attributes:
        block_rows: Those that a sample reads at once.
        window_rows: Those that a whole pass reads at once.
    """

    def __init__(self, count: int, row_bytes: int, unit: int, *, is_copied: bool) -> None:
        """Cut blocks of whole `unit`s of rows. Windows may be larger unless reading `is_copied`."""

        def rows_in(size: int, unit: int) -> int:
            return unit * max(min(size // max(row_bytes, 1), count // _FEWEST_BLOCKS) // unit, 1)

        self.count, self.block_rows = count, rows_in(_BLOCK_BYTES, unit)
        self.window_rows = min(rows_in(_COPY_BYTES if is_copied else _VIEW_BYTES, unit), count)
        shares = (_LEAST_STRIDE, count * row_bytes / _POOL_BYTES, count / _MOST_POOLED)
        self._stride = min(math.ceil(max(shares)), count)
        self._blocks = math.ceil(count / self.block_rows)

    @functools.cached_property
    def pool_rows(self) -> np.ndarray:
        """Rising. Their spacing is irregular, in case the table has a period."""
        strata: Any = np.arange(self.count // self._stride, dtype=np.uint32)
        return (strata * self._stride + mix_bits(strata + 1) % self._stride).astype(np.int32)

    @functools.cached_property
    def pool_places(self) -> np.ndarray:
        """Where each of `pool_rows` comes in the order."""
        return np.argsort(_golden_order(len(self.pool_rows))).astype(np.int32)

    def stretches(self, position: int, offset: int, size: int) -> Iterator[Stretch]:
        """Yield `size` rows from `position` on, cyclically. `offset` rotates each of the parts."""
        while size:
            position %= self.count
            if offset == IN_ORDER:
                stretch = self._next_stored(position, size)
            elif position < (pooled := len(self.pool_rows)):
                first = (position + offset) % pooled
                taken = slice(first, min(first + min(size, pooled - position), pooled))
                stretch = Stretch(self._pool_in_order[taken], taken)
            else:
                place = (position - pooled + offset) % (self.count - pooled)
                stretch = self._next_unpooled(place, min(size, self.count - position))
            yield stretch
            position, size = position + len(stretch.rows), size - len(stretch.rows)

    def _next_stored(self, first: int, size: int) -> Stretch:
        end = min((first // self.block_rows + 1) * self.block_rows, self.count)
        return Stretch(np.arange(first, min(first + size, end), dtype=np.int32))

    def _next_unpooled(self, place: int, size: int) -> Stretch:
        starts, before = self._unpooled_blocks
        turn = int(before.searchsorted(place, side="right")) - 1
        first, skipped = int(starts[turn]), place - int(before[turn])
        end = min(first + self.block_rows, self.count)
        pooled = self.pool_rows[first // self._stride : end // self._stride + 1]
        is_left = np.ones(end - first, bool)
        is_left[pooled[(pooled >= first) & (pooled < end)] - first] = False
        return Stretch(first + np.flatnonzero(is_left)[skipped : skipped + size].astype(np.int32))

    @functools.cached_property
    def _pool_in_order(self) -> np.ndarray:
        return self.pool_rows[_golden_order(len(self.pool_rows))]

    @functools.cached_property
    def _unpooled_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Each block's first row, in their order, and the unpooled rows that come before it."""
        edges = np.minimum(np.arange(self._blocks + 1) * self.block_rows, self.count)
        sizes = np.diff(edges - self.pool_rows.searchsorted(edges))
        order = _golden_order(self._blocks)
        return edges[order], np.cumsum(sizes[order]) - sizes[order]
