"""A user's function together with the values that it reads, as one key for the jit cache.

`jax.jit` would keep the values that a function saw when it was first traced. `solve` would then
verify, and report success on, a problem that the user has since changed.
"""

import zlib
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxpen._base.tree import Static
from jaxpen._problem.reachable import Place, reachable

_BY_VALUE = (bool, int, float, complex, str, bytes, np.generic)
_MOST_COUNTER_BYTES, _MOST_READ_BYTES = 2**12, 2**27


class Snapshot:
    """Calls `fn`. It equals an earlier snapshot of `fn` unless something that `fn` reads changed.

    What `fn` changes itself, such as a count of its calls, is its own business.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn: Callable[..., Any] = fn.fn if isinstance(fn, Snapshot) else fn
        self._key = Static(self.fn)
        # Held, so that their ids are not reused.
        self._values = reachable(self.fn)
        self._marks = {place: _mark(value) for place, value in self._values.items()}
        self._own: set[Place] = set()

    def __call__(self, *args: Any) -> Any:
        before = _small_marks(self.fn)
        output = self.fn(*args)
        self._own |= _changed(before, _small_marks(self.fn))
        return output

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot) or self._key != other._key:
            return False
        return self is other or _changed(self._marks, other._marks) <= self._own | other._own

    def __repr__(self) -> str:
        return repr(self.fn)


def _mark(value: Any) -> Hashable:
    if isinstance(value, _BY_VALUE):
        return id(type(value)), value.tobytes() if isinstance(value, np.generic) else repr(value)
    if isinstance(value, np.ndarray) and value.nbytes <= _MOST_READ_BYTES:
        return id(value), value.shape, zlib.crc32(np.asarray(value).tobytes("A"))
    return id(value)


def _small_marks(fn: Callable[..., Any]) -> dict[Place, Hashable]:
    """The marks of all but large arrays, which are slow to read and are no one's counters."""
    return {
        place: _mark(value)
        for place, value in reachable(fn).items()
        if not isinstance(value, np.ndarray) or value.nbytes <= _MOST_COUNTER_BYTES
    }


def _changed(old: dict[Place, Hashable], new: dict[Place, Hashable]) -> set[Place]:
    """A place that only one side has lies below one that differs, so it needs no comparison."""
    return {place for place in old.keys() & new.keys() if old[place] != new[place]}
