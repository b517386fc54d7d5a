"""Where in Python an indexing operation was written.

A jaxpr holds the same operation for `segment_sum(v, ids, n)`, which drops a bad index unasked, as
for the same call with `mode="drop"`. Only the caller's own code tells them apart.
"""

import dis
import functools
import os
from collections.abc import Sequence
from types import CodeType
from typing import Any

import jax

_JAX = os.path.dirname(jax.__file__) + os.sep
_JAXPEN = os.path.dirname(os.path.dirname(__file__)) + os.sep


def _in_jax(*paths: str) -> tuple[str, ...]:
    return tuple(_JAX + path.replace("/", os.sep) for path in paths)


# Through these an index passes as the caller gave it. The other libraries make their own.
_INDEXING = _in_jax("_src/numpy/indexing.py", "_src/numpy/array_methods.py")
_LIBRARIES = _in_jax("_src/numpy/", "_src/scipy/", "_src/image/", "experimental/sparse/")
_CHOICES = {"mode", "fill_value", "clip", "drop", "fill"}


def is_librarys(equation: Any) -> bool:
    """Return whether a function of JAX's, such as `interp` or `unique`, made the index itself."""
    return any(
        code.co_filename.startswith(_LIBRARIES)
        and not code.co_filename.startswith(_INDEXING)
        and code.co_name != "bincount"
        for code in _frames(equation)[0]
    )


def is_solvers(calls: Sequence[Any]) -> bool:
    """Return whether the innermost of nested `calls` that has a caller is a `solve`'s own."""
    callers = [caller for call in calls if (caller := _frames(call)[1])]
    return bool(callers) and callers[-1][0].co_filename.startswith(_JAXPEN)


def has_chosen_mode(equation: Any) -> bool:
    """Return whether the call says what becomes of an index that is out of range."""
    settings = equation.params
    mode = getattr(settings.get("mode"), "name", None)
    # `jnp.take` is a jitted function.
    body = getattr(settings.get("jaxpr"), "jaxpr", settings.get("jaxpr"))
    source = str(getattr(getattr(body, "debug_info", None), "func_filename", None))
    # Under `vmap`, a plain `x[i]` has the mode CLIP.
    if mode not in ("CLIP", "FILL_OR_DROP") and not source.startswith(_INDEXING):
        return False
    caller = _frames(equation)[1]
    return caller is not None and _names_a_mode(*caller)


def source_line(equation: Any) -> str | None:
    """Return the file and the line of the call."""
    if (caller := _frames(equation)[1]) is None:
        return None
    return f"{os.path.basename(caller[0].co_filename)}, line {_span(*caller)[0][0]}"


def _frames(equation: Any) -> tuple[list[CodeType], tuple[CodeType, int] | None]:
    """Return JAX's frames, and the code and the instruction that called into them."""
    traceback, within = equation.source_info.traceback, list[CodeType]()
    for code, offset in zip(*traceback.raw_frames(), strict=True) if traceback else ():
        if not code.co_filename.startswith(_JAX):
            return within, (code, offset)
        within.append(code)
    return within, None


@functools.lru_cache(1024)
def _names_a_mode(code: CodeType, offset: int) -> bool:
    start, end = _span(code, offset)
    for instruction in dis.get_instructions(code):
        if instruction.opcode in dis.hasconst and instruction.arg is not None:
            first, last = _span(code, instruction.offset)
            value = code.co_consts[instruction.arg]
            words = value if isinstance(value, tuple) else (value,)
            if start <= first and last <= end and not _CHOICES.isdisjoint(map(str, words)):
                return True
    return False


def _span(code: CodeType, offset: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the line and column at which an instruction's expression starts, and ends."""
    line, end_line, column, end_column = (n or 0 for n in _positions(code)[offset // 2])
    return (line, column), (end_line, end_column)


@functools.lru_cache(64)
def _positions(code: CodeType) -> list[Any]:
    return list(code.co_positions())
