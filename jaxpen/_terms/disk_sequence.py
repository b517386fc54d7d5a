"""A whole pass over a table on disk, which is where a solve spends its time."""

import itertools
import math
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.compile import usable_cores
from jaxpen._sources.disk_table import Window, disk_arrays
from jaxpen._terms.sequence import RowSequence
from jaxpen._terms.term import Linearization

_MOST_WAVE_BYTES = 2**27


class DiskSequence(RowSequence):
    """The host hands the program a window of rows at a time, which for a memory map is no copy.

    The cores take a wave of windows between them, while the next wave is read. With a callback for
    each chunk instead, a solve takes about three times as long.
    """

    def whole(self, x: Array) -> Linearization:
        arrays, (chunking, calls) = disk_arrays(self.term.term), self._whole_pass(x)
        size = arrays[0].order.window_rows
        rows = min(chunking.group_rows, size)
        chunking = chunking._replace(group_rows=rows, has_spread=False)
        copied = size * sum(array.row_bytes for array in arrays if array.is_copied)
        width = max(min(usable_cores(), _MOST_WAVE_BYTES // max(copied, 1)), 1)

        def call(*scanned: tuple[int, np.ndarray]) -> tuple[Any, ...]:
            origins, blocks = zip(*scanned, strict=True)
            count, runs = len(blocks[0]), math.ceil(len(blocks[0]) / rows)
            window = Window(
                np.minimum(np.arange(rows, dtype=np.int32), count - 1),
                np.int32(origins[0]),
                np.int32(count),
                [_pad_rows(block, size) for block in blocks],
            )
            return *calls[0][:3], window, runs, count - (runs - 1) * rows

        total: Any = 0
        windows = map(call, *(array.scan(ahead=width) for array in arrays))
        while wave := list(itertools.islice(windows, width)):
            # One at a time, so that the bits do not depend on the cores.
            total = sum(self._totals(chunking, wave), total)
        mean = total * (rows / self.term.population)
        return Linearization(mean[:, -1], mean[:, :-1])

    def prepare(self, x: Array, key: Array, *, is_whole: bool) -> None:
        if not is_whole:
            super().prepare(x, key, is_whole=False)


def _pad_rows(block: np.ndarray, rows: int) -> np.ndarray:
    widths = [(0, rows - len(block))] + [(0, 0)] * (block.ndim - 1)
    return np.pad(block, widths) if len(block) < rows else block
