"""What a table was before `shard` narrowed it to 32 bits, kept for as long as the table lives.

The table itself stays a plain JAX array, which any program with x64 off can take.
"""

import weakref
from typing import Any, NamedTuple


class Original(NamedTuple):
    wide: Any = None
    """The table in float64, on the same devices."""
    extremes: Any = None
    """The least and the greatest entry of a table of integers that have wrapped round."""


_ORIGINALS: dict[int, Original] = {}


def remember_original(table: Any, original: Original) -> None:
    _ORIGINALS[id(table)] = original
    weakref.finalize(table, _ORIGINALS.pop, id(table), None)


def find_original(table: Any) -> Original:
    return _ORIGINALS.get(id(table), Original())
