"""The values that a user's function can read: its variables, their items and their attributes."""

import collections
import dis
import functools
import itertools
import sysconfig
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

Place = tuple[int, Hashable]
"""The id of an object, and a variable, key or attribute of it."""

_MOST_ITEMS, _MOST_PLACES = 1000, 20_000
_LIBRARY_FOLDERS = ("site-packages", "dist-packages", sysconfig.get_path("stdlib"), "<frozen")
_OPAQUE = (int, float, complex, str, bytes, type(None), np.ndarray, np.generic, jax.Array)
_LAYOUT = object()


class _Names(NamedTuple):
    """What some code, with the functions within it, refers to."""

    globals: frozenset[str]
    attributes: frozenset[str]
    assigned: frozenset[str]
    """Globals and outer variables."""


def reachable(fn: Callable[..., Any]) -> dict[Place, Any]:
    """The value at each place that `fn` may read, nearest first and up to a limit.

    Only attributes that the user's code names are followed. An installed library's variables are
    left out, and so are variables that the code assigns, as a callback's counter.
    """
    attributes = frozenset({"__call__"})
    while True:
        values, names = _walk(fn, attributes)
        if names.attributes <= attributes:
            own = {("variable", name) for name in names.assigned}
            return {place: value for place, value in values.items() if place[1] not in own}
        attributes |= names.attributes


def _walk(fn: Any, attributes: frozenset[str]) -> tuple[dict[Place, Any], _Names]:
    values: dict[Place, Any] = {}
    pending, seen, names = collections.deque([fn]), {id(fn)}, []
    while pending and len(values) < _MOST_PLACES:
        holder = pending.popleft()
        is_function = isinstance(holder, types.FunctionType)
        is_library = is_function and _is_library(holder.__code__.co_filename)
        if is_function and not is_library:
            names.append(_names(holder.__code__))
        for name, value in _contents(holder, attributes):
            # A library's decorator is only looked through, for the user's function within.
            if not is_library:
                values[id(holder), name] = value
            follows = callable(value) if is_library else not isinstance(value, _OPAQUE)
            if follows and id(value) not in seen:
                seen.add(id(value))
                pending.append(value)
    return values, _joined(names)


def _contents(holder: Any, attributes: frozenset[str]) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(holder, types.FunctionType):
        yield from _variables(holder)
    elif isinstance(holder, functools.partial):
        yield from enumerate((holder.func, holder.args, holder.keywords))
    elif isinstance(holder, types.MethodType):
        yield from enumerate((holder.__func__, holder.__self__))
    elif isinstance(holder, staticmethod | classmethod):
        yield 0, holder.__func__
    elif isinstance(holder, property):
        yield 0, holder.fget
    elif isinstance(holder, dict):
        items = list(itertools.islice(holder.items(), _MOST_ITEMS))
        yield _LAYOUT, f"{len(holder)} {hash(tuple(key for key, _ in items))}"
        yield from ((("item", key), value) for key, value in items)
    elif isinstance(holder, list | tuple | set | collections.deque):
        yield _LAYOUT, len(holder)
        yield from enumerate(itertools.islice(holder, _MOST_ITEMS))
    else:
        yield from _attributes(holder, attributes)


def _variables(function: types.FunctionType) -> Iterator[tuple[Hashable, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield ("variable", name), cell.cell_contents
        except ValueError:  # Not yet assigned.
            continue
    if not _is_library(function.__code__.co_filename):
        yield from enumerate((function.__defaults__, function.__kwdefaults__))
        for name in sorted(_names(function.__code__).globals & function.__globals__.keys()):
            yield ("variable", name), function.__globals__[name]


def _attributes(holder: Any, attributes: frozenset[str]) -> Iterator[tuple[Hashable, Any]]:
    """Attributes as they are stored, so that none of the user's code runs."""
    if isinstance(holder, types.ModuleType) and _is_library(vars(holder).get("__file__") or ""):
        return
    classes = (holder if isinstance(holder, type) else type(holder)).__mro__
    stores = [vars(holder)] if type(holder).__dictoffset__ else []
    stores += map(vars, classes)
    for name in sorted({name for store in stores for name in attributes & store.keys()}):
        value = next(store[name] for store in stores if name in store)
        if isinstance(value, types.MemberDescriptorType) and not isinstance(holder, type):
            try:
                value = value.__get__(holder)
            except AttributeError:  # An empty slot.
                continue
        yield name, value


def _is_library(path: str) -> bool:
    return any(folder in path for folder in _LIBRARY_FOLDERS)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> _Names:
    read, attributes, assigned = set(), set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
            attributes.add(instruction.argval)
        elif instruction.opname == "STORE_GLOBAL" or (
            instruction.opname == "STORE_DEREF" and instruction.argval in code.co_freevars
        ):
            assigned.add(instruction.argval)
    inner = [_names(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    return _joined([_Names(*map(frozenset, (read, attributes, assigned))), *inner])


def _joined(names: list[_Names]) -> _Names:
    return _Names(*(frozenset().union(*(part[i] for part in names)) for i in range(3)))
