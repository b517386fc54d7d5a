"""Which of a problem's tables are the same rows: as the user says, or as their arrays show."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpen._base.tree import is_readable, is_traced
from jaxpen._data.frames import is_frame
from jaxpen._problem.forms import row_count, tables_in
from jaxpen._problem.problem import Problem, unwrapped_terms
from jaxpen._problem.terms import FiniteSum
from jaxpen._sensitivity.pairing import Group, Tables


def group_tables(
    stated: Problem, checked: Problem, same_rows: Sequence[Sequence[str]] | None
) -> Tables:
    """Return the groups of tables. The `stated` problem still holds the user's own objects."""
    terms = unwrapped_terms(checked)
    rows = {
        n: row_count(term.data) for n, (_, term) in enumerate(terms) if isinstance(term, FiniteSum)
    }
    if same_rows is not None:
        groups = _parse_groups(same_rows, rows, {n: terms[n][0] for n in rows})
        return Tables(tuple((group,) for group in groups), is_stated=True)
    given = unwrapped_terms(stated)
    arrays = {n: tables_in(given[n][1].data) for n in rows}
    by_length = [{n: arrays[n] for n in rows if rows[n] == k} for k in dict.fromkeys(rows.values())]
    return Tables(tuple(map(_join_blocks, by_length)), is_stated=False)


def _join_blocks(arrays: dict[int, list[Any]]) -> Group:
    def are_joined(first: int, second: int) -> bool:
        return any(
            itertools.starmap(_are_one_table, itertools.product(arrays[first], arrays[second]))
        )

    blocks: list[tuple[int, ...]] = []
    for index in arrays:
        joined = [block for block in blocks if any(are_joined(index, n) for n in block)]
        blocks = [block for block in blocks if block not in joined]
        blocks.append((*itertools.chain(*joined), index))
    return tuple(blocks)


def _are_one_table(a: Any, b: Any) -> bool:
    """Return whether two arrays of one length are the same, equal, or columns of one table."""
    if a is b:
        return True
    if is_traced((a, b)) or not all(
        isinstance(c, np.ndarray | jax.Array) or is_frame(c) for c in (a, b)
    ):
        return False
    if is_frame(a) and is_frame(b) and hasattr(a, "index") and hasattr(b, "index"):
        is_shared = a.index.is_(b.index)
    elif isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        is_shared = _are_columns(a, b)
    else:
        is_shared = False
    # Two samples may stand side by side in one array, each sorted by itself.
    return (is_shared or _are_equal(a, b)) and not (_is_sorted(a) and _is_sorted(b))


def _are_columns(a: np.ndarray, b: np.ndarray) -> bool:
    if a.base is None and b.base is None:
        return False
    distance = abs(a.ctypes.data - b.ctypes.data)
    return a.strides[0] == b.strides[0] and distance < abs(a.strides[0])


def _are_equal(a: Any, b: Any) -> bool:
    is_local = is_readable(a) and is_readable(b)
    return is_local and a.shape == b.shape and np.array_equal(a[:1], b[:1]) and np.array_equal(a, b)


def _is_sorted(array: Any) -> bool:
    """Return whether every column rises or falls, as a constant one does too."""
    values = np.asarray(array)
    before, after = values[:-1], values[1:]
    return bool(((before <= after).all(0) | (before >= after).all(0)).all())


def _parse_groups(
    same_rows: Sequence[Sequence[str]], rows: dict[int, int], labels: dict[int, str]
) -> list[tuple[int, ...]]:
    if not isinstance(same_rows, list | tuple) or not all(
        isinstance(names, list | tuple | set) for names in same_rows
    ):
        raise TypeError(
            f"same_rows is {same_rows!r}. It must be a list of groups of names, such as "
            '[["objective", "parity"]], or [] if all tables are independent.'
        )
    groups = [sorted(_table_named(name, labels) for name in names) for names in same_rows if names]
    listed = [index for group in groups for index in group]
    for group in groups:
        for index in group:
            if listed.count(index) > 1:
                raise ValueError(f"same_rows names {labels[index]} twice. Join its groups in one.")
            if rows[index] != rows[group[0]]:
                raise ValueError(
                    f"same_rows: {labels[group[0]]} has {rows[group[0]]:,} rows and "
                    f"{labels[index]} has {rows[index]:,}. Give both the whole table, and select "
                    "with `weights`."
                )
    return [*map(tuple, groups), *((index,) for index in rows if index not in listed)]


def _table_named(name: str, labels: dict[int, str]) -> int:
    found = [index for index, label in labels.items() if label == name]
    found = found or [index for index, label in labels.items() if label.endswith(f'["{name}"]')]
    if len(found) != 1:
        raise ValueError(
            f"same_rows: {name!r} does not name one FiniteSum. Use one of {list(labels.values())}."
        )
    return found[0]
