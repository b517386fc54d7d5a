"""Compiled programs, kept for the problems that were solved most recently."""

import collections
import threading
from collections.abc import Hashable
from typing import Any

import jax

from jaxpen._base.tree import PyTree, Static

_PLAIN = {bool, int, float, str, type(None)}


class ProgramCache:
    """A dict of programs for each of the last `size` signatures. Dropping one frees its code."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: collections.OrderedDict[Hashable, dict[Any, Any]] = collections.OrderedDict()

    def programs(self, inputs: PyTree, *settings: Hashable) -> dict[Any, Any]:
        """The programs for `settings` and for the structure, shapes and devices of `inputs`."""
        leaves, structure = jax.tree.flatten(inputs)
        options = tuple(a if type(a) in _PLAIN else Static(a) for a in jax.config.values.values())
        signature = Static((structure, tuple(map(_type, leaves)), settings, options))
        with self._lock:
            programs = self._entries.setdefault(signature, {})
            self._entries.move_to_end(signature)
            while len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return programs


def _type(leaf: Any) -> Hashable:
    kind = jax.typeof(leaf)
    is_placed = not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False)
    return kind.shape, kind.dtype, leaf.sharding if is_placed else None
