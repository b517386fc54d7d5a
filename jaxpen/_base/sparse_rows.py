"""A sparse matrix with a fixed pattern, which stands in for a dense one, on the host and traced."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.segments import Segments, take

Vector: TypeAlias = Any
"""A NumPy array, which also passes for an `Array` in the code that is written against `xp`."""
Matrix: TypeAlias = Any
"""A dense array, or `SparseRows`."""

_FEW_ENTRIES = 2**12
"""Up to here, SciPy takes longer to make its matrix than NumPy to multiply by it."""

_LONG_JOIN = 2**15


class Pattern:
    """The places of a matrix's entries, row by row. Equal ones share a compiled program."""

    def __init__(self, mask: Any) -> None:
        mask = scipy.sparse.csr_array(mask)
        mask.sum_duplicates()
        self.shape, self.starts, self.columns = mask.shape, mask.indptr, mask.indices
        self.size, self.lengths = len(self.columns), np.diff(self.starts)
        self.rows = np.repeat(np.arange(self.shape[0], dtype=self.columns.dtype), self.lengths)
        places = np.concatenate([self.shape, self.starts, self.columns], dtype=np.int64)
        self._digest = hashlib.blake2b(places.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def matrix(self, entries: np.ndarray) -> Any:
        return scipy.sparse.csr_array((entries, self.columns, self.starts), self.shape)

    @property
    def mask(self) -> Any:
        return self.matrix(np.ones(self.size, bool))

    @functools.cached_property
    def diagonal_places(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns)

    @functools.cached_property
    def segments(self) -> tuple[Segments, Segments]:
        """The entries of each column, and of each row."""
        return Segments(self.columns, self.shape[1]), Segments(self.rows, self.shape[0])


@functools.lru_cache(16)
def full_pattern(rows: int, columns: int) -> Pattern:
    return Pattern(np.ones((rows, columns), bool))


@functools.lru_cache(4)
def diagonal_pattern(size: int) -> Pattern:
    return Pattern(scipy.sparse.eye_array(size, dtype=bool))


@functools.lru_cache(8)
def stacked_pattern(*patterns: Pattern) -> Pattern:
    return Pattern(scipy.sparse.vstack([pattern.mask for pattern in patterns], "csr"))


@functools.lru_cache(16)
def united_pattern(first: Pattern, *others: Pattern) -> Pattern:
    """Return that of a sum of matrices."""
    return Pattern(sum((other.mask for other in others), first.mask)) if others else first


@jax.tree_util.register_pytree_node_class
class SparseRows:
    """A matrix with the few operations that the solver asks of one. All leave its zeros at zero.

    SciPy's own arrays are no pytrees, and drop entries that happen to be zero.
    """

    ndim = 2
    __array_ufunc__ = None  # NumPy then leaves its operators to this class.

    def __init__(self, pattern: Pattern, entries: Vector) -> None:
        self.pattern, self.entries, self.shape = pattern, entries, pattern.shape

    @classmethod
    def stack(cls, blocks: Sequence[Any]) -> "SparseRows":
        """Sparse and dense blocks, one below the other."""
        parts = [
            part if isinstance(part, cls) else cls(full_pattern(*part.shape), part.ravel())
            for part in blocks
        ]
        pattern = stacked_pattern(*(part.pattern for part in parts))
        return cls(pattern, _join([part.entries for part in parts]))

    @functools.cached_property
    def matrix(self) -> Any:
        """SciPy's form, on the host."""
        return self.pattern.matrix(self.entries)

    @functools.cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    @functools.cached_property
    def _magnitudes(self) -> "SparseRows":
        return self._with_entries(abs(self.entries))

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "SparseRows":
        # A tracer must not be kept, since it may belong to one branch.
        return self._magnitudes if is_host() else self._with_entries(abs(self.entries))

    def __mul__(self, other: Any) -> "SparseRows":
        return self._with_entries(self.entries * self._at_entries(other))

    __rmul__ = __mul__

    def __gt__(self, zero: int) -> "SparseRows":
        return self._with_entries(self.entries > zero)

    def __matmul__(self, vector: Vector) -> Vector:
        return self.matrix @ vector if self._uses_scipy else self._times(vector, 1)

    def __rmatmul__(self, vector: Vector) -> Vector:
        return self._transpose @ vector if self._uses_scipy else self._times(vector, 0)

    @property
    def _uses_scipy(self) -> bool:
        return is_host() and self.pattern.size > _FEW_ENTRIES

    def _times(self, vector: Vector, axis: int) -> Vector:
        places = self.pattern.columns if axis else self.pattern.rows
        return self._reduce(self.entries * take(vector, places), axis, "sum")

    def diagonal(self) -> Vector:
        """That of a square matrix with a place for all of it."""
        return take(self.entries, self.pattern.diagonal_places)

    def sum(self, axis: int | None) -> Vector:
        return self.entries.sum() if axis is None else self._reduce(self.entries, axis, "sum")

    def max(self, axis: int, initial: float = 0) -> Vector:
        """Return the largest entries, none of which may be negative."""
        return self._reduce(self.entries, axis, "max")

    def _reduce(self, entries: Vector, axis: int, name: str) -> Vector:
        if not is_host():
            return self.pattern.segments[axis].reduce(entries, name)
        places, size = self.pattern.rows if axis else self.pattern.columns, self.shape[1 - axis]
        if name == "sum":
            return np.bincount(places, entries, size).astype(float, copy=False)
        largest = np.zeros(size)
        np.maximum.at(largest, places, entries)
        return largest

    def _with_entries(self, entries: Vector) -> "SparseRows":
        return SparseRows(self.pattern, entries)

    def _at_entries(self, operand: Any) -> Any:
        """A like matrix, a number, or a dense row or column, at the places of the entries."""
        if isinstance(operand, SparseRows):
            return operand.entries
        if np.size(operand) == 1:
            return operand.ravel() if np.ndim(operand) else operand
        is_row = len(operand) == 1
        return take(operand.ravel(), self.pattern.columns if is_row else self.pattern.rows)

    def tree_flatten(self) -> tuple[tuple[Vector], Pattern]:
        return (self.entries,), self.pattern

    @classmethod
    def tree_unflatten(cls, pattern: Pattern, children: tuple[Vector]) -> "SparseRows":
        return cls(pattern, *children)


def to_dense(matrix: Matrix) -> Any:
    if not isinstance(matrix, SparseRows):
        return matrix
    if is_host():
        return matrix.matrix.toarray()
    places = matrix.pattern.rows, matrix.pattern.columns
    return xp.zeros(matrix.shape, matrix.entries.dtype).at[places].set(matrix.entries)


def _join(parts: list[Any]) -> Any:
    """Concatenate. On a CPU, XLA's own takes 25 times as long once it is long and fused."""
    starts = np.cumsum([0, *map(len, parts)])
    if is_host() or starts[-1] < _LONG_JOIN:
        return xp.concatenate(parts)
    joined = xp.zeros(starts[-1], xp.result_type(*parts))
    for start, part in zip(starts, parts, strict=False):
        joined = jax.lax.dynamic_update_slice(joined, part.astype(joined.dtype), (start,))
    return joined
