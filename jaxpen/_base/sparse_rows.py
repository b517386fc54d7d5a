"""A sparse matrix with a fixed pattern, which stands in for a dense Jacobian on the host."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse

Vector: TypeAlias = Any
"""A NumPy array, which also passes for an `Array` in the code that is written against `xp`."""
Matrix: TypeAlias = Any
"""A dense array, or `SparseRows`."""

# Those that leave a zero at zero, whatever the other operand is.
_ENTRYWISE = {np.multiply, np.negative}


class Pattern:
    """The places of a matrix's entries, row by row. It is known by its identity."""

    def __init__(self, mask: Any) -> None:
        mask = scipy.sparse.csr_array(mask)
        mask.sum_duplicates()
        self.shape, self.starts, self.columns = mask.shape, mask.indptr, mask.indices
        self.size, self.lengths = len(self.columns), np.diff(self.starts)
        self.rows = np.repeat(np.arange(self.shape[0], dtype=self.columns.dtype), self.lengths)

    def matrix(self, entries: np.ndarray) -> Any:
        return scipy.sparse.csr_array((entries, self.columns, self.starts), self.shape)

    @property
    def mask(self) -> Any:
        return self.matrix(np.ones(self.size, bool))


@functools.lru_cache(16)
def full_pattern(rows: int, columns: int) -> Pattern:
    return Pattern(np.ones((rows, columns), bool))


@functools.lru_cache(4)
def diagonal_pattern(size: int) -> Pattern:
    return Pattern(scipy.sparse.eye_array(size, dtype=bool))


@functools.lru_cache(8)
def stacked_pattern(*patterns: Pattern) -> Pattern:
    return Pattern(scipy.sparse.vstack([pattern.mask for pattern in patterns], "csr"))


@jax.tree_util.register_pytree_node_class
class SparseRows(np.lib.mixins.NDArrayOperatorsMixin):
    """It has the few operations that the residuals and the units ask of a Jacobian.

    SciPy's own arrays are no pytrees, and drop entries that happen to be zero.
    """

    ndim = 2

    def __init__(self, pattern: Pattern, entries: np.ndarray) -> None:
        self.pattern, self.entries, self.shape = pattern, entries, pattern.shape

    @classmethod
    def stack(cls, blocks: Sequence[Any]) -> "SparseRows":
        """Sparse and dense blocks, one below the other."""
        parts = [
            part if isinstance(part, cls) else cls(full_pattern(*part.shape), part.ravel())
            for part in blocks
        ]
        pattern = stacked_pattern(*(part.pattern for part in parts))
        return cls(pattern, np.concatenate([part.entries for part in parts]))

    @functools.cached_property
    def matrix(self) -> Any:
        return self.pattern.matrix(self.entries)

    @functools.cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    @functools.cached_property
    def _magnitudes(self) -> "SparseRows":
        return SparseRows(self.pattern, np.abs(self.entries))

    def __len__(self) -> int:
        return self.shape[0]

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any) -> Any:
        if ufunc is np.matmul:
            left, right = operands
            return self.matrix @ right if left is self else self._transpose @ left
        if ufunc is np.absolute:
            return self._magnitudes
        if ufunc in _ENTRYWISE or (ufunc is np.greater and operands[1] == 0):
            return SparseRows(self.pattern, ufunc(*map(self._at_entries, operands)))
        return NotImplemented

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def sum(self, axis: int | None) -> np.ndarray:
        if axis is None:
            return self.entries.sum()
        places = self.pattern.rows if axis else self.pattern.columns
        return np.bincount(places, self.entries, self.shape[1 - axis]).astype(float, copy=False)

    def max(self, axis: int, initial: float = 0) -> np.ndarray:
        largest = np.full(self.shape[1 - axis], float(initial))
        np.maximum.at(largest, self.pattern.rows if axis else self.pattern.columns, self.entries)
        return largest

    def _at_entries(self, operand: Any) -> Any:
        """A like matrix, a number, or a dense row or column, at the places of the entries."""
        if isinstance(operand, SparseRows):
            return operand.entries
        if np.size(operand) == 1:
            return np.ravel(operand)
        if len(operand) == 1:
            return operand[0][self.pattern.columns]
        return np.repeat(operand[:, 0], self.pattern.lengths)

    def tree_flatten(self) -> tuple[tuple[np.ndarray], Pattern]:
        return (self.entries,), self.pattern

    @classmethod
    def tree_unflatten(cls, pattern: Pattern, children: tuple[np.ndarray]) -> "SparseRows":
        return cls(pattern, *children)


def to_dense(matrix: Matrix) -> Any:
    return matrix.matrix.toarray() if isinstance(matrix, SparseRows) else matrix
