"""Sets of parameter indices, known by number, so that an array of sets is an array of integers."""

import numpy as np

EMPTY = 0
_WORK_PER_MEMBER = 16


class TooDense(Exception):
    """The sets hold more indices than a sparse matrix is worth."""


class IndexSets:
    """A growing table of sets. Set 0 is empty, and set j + 1 holds the index j alone.

    One union may read `most` indices, beside a few for each set that goes into it.
    """

    def __init__(self, n: int, most: int) -> None:
        self.n, self._most, self._count = n, most, n + 1
        self._starts = np.concatenate([[0], np.arange(n + 1)])
        self._indices = np.arange(n, dtype=np.int32)

    def sizes(self, sets: np.ndarray) -> np.ndarray:
        return self._starts[sets + 1] - self._starts[sets]

    def list_indices(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sizes of a vector of sets, and all their indices in turn."""
        sizes = self.sizes(sets)
        if (total := sizes.sum()) > self._most + _WORK_PER_MEMBER * len(sets):
            raise TooDense
        offsets = self._starts[sets] - (np.cumsum(sizes) - sizes)
        return sizes, self._indices[np.repeat(offsets, sizes) + np.arange(total)]

    def unite(self, members: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
        """Return `count` sets: number k is the union of the `members` whose owner is k."""
        united = np.zeros(count, np.int32)
        is_filled = members != EMPTY
        members, owners = members[is_filled], owners[is_filled].astype(np.int64)
        united[owners] = members
        is_mixed = np.zeros(count, bool)
        is_mixed[owners[united[owners] != members]] = True
        if not is_mixed.any():
            return united
        # A set that is broadcast and then summed must not be read once for each copy.
        pairs = _distinct((owners * self._count + members)[is_mixed[owners]])
        owners, members = np.divmod(pairs, self._count)
        sizes, indices = self.list_indices(members)
        holders, indices = np.divmod(_distinct(np.repeat(owners, sizes) * self.n + indices), self.n)
        lengths = np.bincount(holders, minlength=count)
        # A member that holds all the others serves as their union, so a long loop adds few sets.
        covers = sizes == lengths[owners]
        united[owners[covers]], is_mixed[owners[covers]] = members[covers], False
        united[is_mixed] = self._append(lengths[is_mixed], indices[is_mixed[holders]])
        return united

    def _append(self, sizes: np.ndarray, indices: np.ndarray) -> np.ndarray:
        first, end = self._count, self._starts[self._count]
        if end + len(indices) > 2 * self._most + _WORK_PER_MEMBER * first:
            raise TooDense
        self._starts = _write(self._starts, first + 1, end + np.cumsum(sizes))
        self._indices = _write(self._indices, end, indices)
        self._count += len(sizes)
        return np.arange(first, self._count)


def _distinct(numbers: np.ndarray) -> np.ndarray:
    """Return what `np.unique` does, which hashes and is several times slower."""
    numbers = np.sort(numbers)
    return numbers[np.concatenate([[True], numbers[1:] != numbers[:-1]])]


def _write(buffer: np.ndarray, start: int, values: np.ndarray) -> np.ndarray:
    if (end := start + len(values)) > len(buffer):
        buffer = np.concatenate([buffer[:start], np.empty(2 * end - start, buffer.dtype)])
    buffer[start:end] = values
    return buffer
