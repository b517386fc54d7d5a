"""What is fixed about a run: its constraints' names and shapes, and how their numbers are held."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")
Blocks = list[Array]
"""One number for each constraint: a vector of the rows that every step sees, then each table."""


@dataclasses.dataclass(frozen=True)
class Entry:
    """One named array of constraints. A table is a `PerExample`, of which a step sees a part."""

    label: str
    shape: tuple[int, ...]
    is_table: bool = False
    at_most: float | None = None
    """The limit of a `Chance`."""
    is_exact: bool = False
    """Whether it is the same on every batch."""

    @property
    def is_inequality(self) -> bool:
        return self.label.startswith("inequality")

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The entries, which are the leaves of `structure`, and the structure of the `centres`."""

    entries: tuple[Entry, ...]
    structure: Any
    centres: Any
    leaf_count: int
    dtype: np.dtype
    is_joint: bool
    corrects: bool
    """Whether the exact rows are few enough for the correction."""

    @property
    def plain(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.is_table]

    @property
    def tables(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.is_table]

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each row, the number of its entry in `plain`."""
        # JAX remembers its copy of a NumPy array, and this one may be met with x64 on and off.
        numbers = np.arange(len(self.plain), dtype=np.int32)
        return numbers.repeat([entry.size for entry in self.plain] or 0)

    @property
    def is_inequality(self) -> np.ndarray:
        return np.array([entry.is_inequality for entry in self.plain], bool)[self.owners]

    @property
    def is_exact(self) -> np.ndarray:
        return np.array([entry.is_exact for entry in self.plain], bool)[self.owners]

    @property
    def carries(self) -> bool:
        """Whether sampled values are carried along the path, which takes a slope at every step."""
        return not self.is_joint and not self.is_exact.all()

    @property
    def by_entry(self) -> "Layout":
        """The layout of one number for each entry."""
        entries = tuple(Entry(entry.label, (), entry.is_table) for entry in self.entries)
        return dataclasses.replace(self, entries=entries)

    def zeros(self, dtype: Any) -> Blocks:
        shapes = [len(self.owners), *(entry.shape for entry in self.tables)]
        return [jnp.zeros(shape, dtype) for shape in shapes]

    def stack(self, arrays: Sequence[Any], dtype: Any) -> Blocks:
        """Return the blocks of one array for each entry."""
        pairs = list(zip(self.entries, arrays, strict=True))
        rows = [array for entry, array in pairs if not entry.is_table] or [np.zeros(0, dtype)]
        joined = jnp.hstack([jnp.ravel(a) if jnp.ndim(a) > 1 else a for a in rows])
        return [jnp.asarray(a, dtype) for a in (joined, *(a for e, a in pairs if e.is_table))]

    def split(self, blocks: Sequence[Any]) -> list[Array]:
        """Undo `stack`. The blocks may have leading axes, as under `vmap`."""
        ends = np.cumsum([entry.size * (not entry.is_table) for entry in self.entries])
        rows, *tables = blocks
        return [
            tables.pop(0)
            if entry.is_table
            else rows[..., end - entry.size : end].reshape(rows.shape[:-1] + entry.shape)
            for entry, end in zip(self.entries, ends, strict=True)
        ]

    def write(self, blocks: Blocks) -> Any:
        """Return `blocks` as a field of the state."""
        if not self.is_joint:
            return self.structure.unflatten(self.split(blocks))
        # Orbax cannot save an array of size zero.
        return bind(Stacked, self)(tuple(blocks[not len(self.owners) :]))

    def read(self, field: Any, dtype: Any) -> Blocks:
        """Undo `write`. NNX may have wrapped each array in a variable."""
        arrays = jax.tree.leaves(field)
        if not self.is_joint:
            return self.stack(arrays, dtype)
        return arrays if len(self.owners) else [jnp.zeros(0, dtype), *arrays]


class Stacked(NamedTuple):
    """A field of the joint form's state. It is named on demand, so names cost a step nothing."""

    blocks: tuple[Array, ...]

    @property
    def equality(self) -> Any:
        return self._name().equality

    @property
    def inequality(self) -> Any:
        return self._name().inequality

    def _name(self: Any) -> Any:
        return self.layout.structure.unflatten(self.layout.split(self.layout.read(self, None)))


@functools.cache
def bind(kind: type[T], layout: Layout) -> type[T]:
    """Return the subclass of a named tuple that knows `layout`.

    A pytree has other ways to hold static data, but Flax saves and restores only this one.
    """
    members = {"layout": layout, "__reduce__": lambda self: (_rebuild, (kind, layout, *self))}
    return type(kind.__name__, (kind,), members)


def _rebuild(kind: Any, layout: Layout, *fields: Any) -> Any:
    return bind(kind, layout)(*fields)
