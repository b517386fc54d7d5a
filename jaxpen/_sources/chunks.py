"""How many rows to evaluate at once.

Samples are laid out in chunks that suit a CPU's cache, on every device, so the rows that a key
draws are the same everywhere. A device then takes several chunks at once, or one in pieces.
"""

import functools
import math
from typing import Any

import jax

from jaxpen._base.tree import PyTree
from jaxpen._problem.terms import Expectation
from jaxpen._sources.work import row_memory

_MEMORY = 2**29
"""For the intermediate values of all the runs on a device. A chunk may be twice its plan."""
_MOST_ROWS, _FILLING_ROWS = 2**18, 2**17
_RESULT_COPIES = 4
_CACHE, _LEAST_CACHED = 2**23, 64
"""In bytes of intermediate values, most of which XLA never stores; and in rows."""


def row_bytes(row: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))


def chunk_rows(row: PyTree, parameters: int) -> int:
    """The rows that fit a CPU's cache. Checkpoints and seeded runs rest on this number."""
    width = row_bytes(row)
    # A large model is read once per chunk.
    least = 64 if parameters > 4096 and width < 2**20 else 16
    return min(max(2**18 // max(width, 1), least), 2**11)


class Capacity:
    """What the device can take of a sampled term. A row has `directions` of derivatives, by
    default those of its Jacobian."""

    def __init__(self, term: Any, row: PyTree, parameters: int, population: float) -> None:
        self._population = population
        self._term, self._row, self.site = term, row, term.fn.site
        self._directions = min(term.fn.code.outputs.size, parameters)

    def fitting(self, directions: int = 0) -> int:
        """The most rows that the memory allows."""
        return max(_MEMORY // (self.site.runs * self._bytes(directions)), 1)

    def rows(self, on_cpu: int) -> int:
        """For a pass that may be cut anywhere."""
        if not self.site.is_cpu:
            return min(max(on_cpu, _MOST_ROWS), self.fitting())
        # A narrow row may be widened within the term, as a load is into a field.
        return min(on_cpu, max(_CACHE // self._bytes(0), _LEAST_CACHED), self.fitting())

    def runs(self, rows: int, result: int, directions: int = 0) -> int:
        """How many runs of `rows`, each giving `result` bytes, one trip of a loop evaluates.

        On an accelerator each trip waits for the host. It is a power of two, and no more than
        fills the device, since the runs past a sample's end are wasted.
        """
        if self.site.is_cpu:
            return 1
        fitting = _MEMORY / (rows * self._bytes(directions) + _RESULT_COPIES * result)
        most = min(fitting, _FILLING_ROWS / rows) / self.site.runs
        return 2 ** int(math.log2(max(min(most, self._population / rows), 1)))

    def _bytes(self, directions: int) -> int:
        read, computed = self._memory
        return max(read + computed * (1 + (directions or self._directions)), 1)

    @functools.cached_property
    def _memory(self) -> tuple[int, int]:
        """That of making or fetching a row, and that of its value."""
        code, read = self._term.fn.code, row_bytes(self._row)
        if isinstance(self._term, Expectation):
            sampler = self._term.sample.code  # type: ignore[attr-defined]
            read += row_memory(sampler, sampler.first_argument)
        first = code.first_argument.index(True)
        return read, row_memory(
            code, [n > first and not p for n, p in enumerate(code.first_argument)]
        )
