"""The symbolic analysis of a sparse LDLᵀ factorisation: its order, its fill and its levels.

It runs on the host at trace time, since it reads only the pattern (Davis, 2006, chapters 4 and 7).
"""

import functools
import heapq
from typing import Any

import numpy as np
import qdldl
import scipy.sparse

from jaxpen._base.sparse_rows import Pattern

_DEGREES_PER_LEVEL = 1
"""On an accelerator, a pivot that is one level lower in the tree may have so many more entries."""


class Elimination:
    """The factor's pattern for a symmetric matrix whose upper triangle has the pattern `upper`.

    The factor is stored by columns, each with its pivot first. Rows and columns are numbered in
    the order of elimination.

    Args:
        in_parallel: Whether a low elimination tree is worth some more fill.

    Attributes:
        order: The matrix's index of each pivot.
        sources: For each of the factor's entries the matrix's, or `upper.size` for fill.
        updates: The products that the factorisation subtracts.
    """

    def __init__(self, upper: Pattern, in_parallel: bool) -> None:
        self.size = size = upper.shape[0]
        self.order, lower = (_order_by_levels if in_parallel else _order_by_degree)(upper)
        lower = scipy.sparse.csc_array(lower + scipy.sparse.eye_array(size))
        lower.sort_indices()
        self.starts, self.rows, self.lengths = lower.indptr, lower.indices, np.diff(lower.indptr)
        self.columns = np.repeat(np.arange(size), self.lengths)
        self.ranks = np.argsort(self.order)
        ends = self.ranks[upper.rows], self.ranks[upper.columns]
        self.sources = np.full(len(self.rows), upper.size)
        self.sources[self.locate(np.maximum(*ends), np.minimum(*ends))] = np.arange(upper.size)
        self.updates = int((self.lengths * (self.lengths - 1.0)).sum() / 2)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the places in the factor of these entries."""
        keys = self.columns * np.int64(self.size) + self.rows
        return np.searchsorted(keys, columns * np.int64(self.size) + rows)

    @functools.cached_property
    def below(self) -> np.ndarray:
        """The places of the entries below the pivots."""
        return np.flatnonzero(self.rows != self.columns)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """Each pivot's height in the elimination tree. Those of one height are independent."""
        heights, (children,) = [0] * self.size, np.nonzero(self.lengths > 1)
        parents = self.rows[self.starts[children] + 1]
        for child, parent in zip(children.tolist(), parents.tolist(), strict=True):
            heights[parent] = max(heights[parent], heights[child] + 1)
        return np.array(heights)

    def list_updates(self) -> np.ndarray:
        """Return the places (target, left, right, pivot) of each `target -= left·right/pivot`."""
        pivots = self.starts[self.columns[self.below]]
        counts = self.below - pivots
        left, pivot = np.repeat(self.below, counts), np.repeat(pivots, counts)
        right = pivot + 1 + np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.array([self.locate(self.rows[left], self.rows[right]), left, right, pivot])


analyze = functools.lru_cache(16)(Elimination)


def _order_by_degree(upper: Pattern) -> tuple[np.ndarray, Any]:
    """Return QDLDL's approximate minimum degree order, as on the host, and the factor's pattern."""
    dominant = upper.matrix(np.where(upper.rows == upper.columns, upper.shape[0], 1.0))
    lower, _, order = qdldl.Solver(scipy.sparse.csc_matrix(dominant), upper=True).factors()
    lower.data[:] = 1
    return np.asarray(order), lower


def _order_by_levels(upper: Pattern) -> tuple[np.ndarray, Any]:
    """Return a minimum degree order that prefers low pivots, and the factor's pattern.

    On a band it is cyclic reduction, whose height is logarithmic.
    """
    size, both = upper.shape[0], upper.mask + upper.mask.T
    lists = np.split(both.indices, both.indptr[1:-1])
    neighbours = [set(each.tolist()) - {node} for node, each in enumerate(lists)]
    heights, order = [0] * size, list[int]()
    costs = [len(each) for each in neighbours]
    queue = sorted(zip(costs, range(size), strict=True))
    while queue:
        cost, node = heapq.heappop(queue)
        if cost != costs[node]:
            continue
        order.append(node)
        costs[node] = -1
        for other in neighbours[node]:
            neighbours[other] |= neighbours[node]
            neighbours[other] -= {node, other}
            heights[other] = max(heights[other], heights[node] + 1)
            costs[other] = len(neighbours[other]) + _DEGREES_PER_LEVEL * heights[other]
            heapq.heappush(queue, (costs[other], other))
    rows = np.argsort(order)[[other for node in order for other in neighbours[node]]]
    starts = np.cumsum([0, *(len(neighbours[node]) for node in order)])
    return np.array(order), scipy.sparse.csc_array((np.ones(len(rows)), rows, starts), (size, size))
