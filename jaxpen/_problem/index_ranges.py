"""Which of a function's indices may be out of range, by interval arithmetic. Nothing compiles."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpen._base.tree import is_readable
from jaxpen._problem.call_sites import has_chosen_mode, is_librarys, is_solvers
from jaxpen._problem.dataflow import Dataflow, Node

Interval = tuple[float, float]

_ANY: Interval = (-math.inf, math.inf)
_DEEPEST = 48
# Each entry of the result is an entry of the first operand.
_SELECTIONS = {
    *("broadcast_in_dim", "copy", "dynamic_slice", "reduce_max", "reduce_min", "reshape", "rev"),
    *("slice", "split", "squeeze", "stop_gradient", "transpose", "unstack"),
}
# Each is monotone in either operand while the other is held.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
}


class Doubt(NamedTuple):
    """An axis along which `node` takes or updates single entries, perhaps out of range."""

    node: Node
    axis: int
    interval: Interval

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.operands[0].aval.shape

    @property
    def indices(self) -> Sequence[Node]:
        return self.node.operands[1 : None if self.node.operation == "dynamic_slice" else 2]


def indexed_axes(operation: str, settings: dict[str, Any]) -> list[tuple[int, int]]:
    """Return (axis, place among the indices) for each axis on which single entries are indexed.

    A longer slice is left out, since JAX defines it to be moved within the array.
    """
    if operation == "dynamic_slice":
        return [(axis, axis) for axis, size in enumerate(settings["slice_sizes"]) if size == 1]
    if operation == "gather":
        axes = settings["dimension_numbers"].start_index_map
        return [(axis, n) for n, axis in enumerate(axes) if settings["slice_sizes"][axis] == 1]
    if operation.startswith("scatter"):
        numbers = settings["dimension_numbers"]
        axes = numbers.scatter_dims_to_operand_dims
        return [(axis, n) for n, axis in enumerate(axes) if axis in numbers.inserted_window_dims]
    return []


def find_doubts(flow: Dataflow) -> Iterator[Doubt]:
    """Yield the user's indices that the known values of `flow` do not show to be in range."""
    intervals = _Intervals()
    for node in flow.nodes:
        for axis, place in indexed_axes(node.operation, node.settings):
            low, high = interval = intervals.of_index(node, place)
            if low >= 0 and high < node.operands[0].aval.shape[axis]:
                continue
            is_users = not is_librarys(node.calls[-1]) and not is_solvers(node.calls)
            if is_users and not any(map(has_chosen_mode, node.calls)):
                yield Doubt(node, axis, interval)


class _Intervals:
    """The least and the greatest entry that each node may have."""

    def __init__(self) -> None:
        self._found: dict[Node, Interval] = {}

    def of_index(self, node: Node, place: int) -> Interval:
        if node.operation == "dynamic_slice":
            return self._of(node.operands[1 + place])
        indices = node.operands[1]
        if not math.prod(indices.aval.shape):
            return 0, -1
        is_by_column = indices.settings.get("dimension") == indices.aval.ndim - 1
        if is_by_column and len(indices.operands) == indices.aval.shape[-1]:
            return self._of(indices.operands[place])
        return self._of(indices)

    def _of(self, node: Node, depth: int = 0) -> Interval:
        if node not in self._found:
            # A loop's state comes round to itself, and is then unknown.
            self._found[node] = _ANY
            if depth < _DEEPEST:
                with np.errstate(all="ignore"):
                    found = self._derive(node, lambda other: self._of(other, depth + 1))
                self._found[node] = _within_dtype(found, node)
        return self._found[node]

    def _derive(self, node: Node, of: Callable[[Node], Interval]) -> Interval:
        operation, operands = node.operation, node.operands
        if node.known is not None:
            return _extremes(node.known)
        if not operation:
            return _of_body_input(node, of)
        if operation in _SELECTIONS or (operation == "gather" and not _fills(node)):
            return of(operands[0])
        if operation == "convert_element_type":
            low, high = of(operands[0])
            is_whole = jnp.issubdtype(node.aval.dtype, jnp.integer)
            return (np.trunc(low), np.trunc(high)) if is_whole else (low, high)
        if operation in _ARITHMETIC:
            return _extremes(_ARITHMETIC[operation].outer(*map(of, operands)))  # type: ignore[attr-defined]
        if operation == "iota":
            return 0, node.aval.shape[node.settings["dimension"]] - 1
        if operation in ("argmax", "argmin"):
            return 0, operands[0].aval.shape[node.settings["axes"][0]] - 1
        if operation == "select_n":
            return _of_wrapped(node, of) or _extremes(list(map(of, operands[1:])))
        if operation in ("concatenate", "stack"):
            return _extremes(list(map(of, operands)))
        return _ANY


def _of_body_input(node: Node, of: Callable[[Node], Interval]) -> Interval:
    if node.trips is None:
        return of(node.origins[0]) if len(node.origins) == 1 else _ANY
    start, following = node.origins
    if following.operation != "add" or not _is_same(following.operands[0], node):
        return _ANY
    # A counter, as `fori_loop` has.
    (low, high), (least, most) = of(start), of(following.operands[1])
    return low + min(least, 0) * (node.trips - 1), high + max(most, 0) * (node.trips - 1)


def _of_wrapped(node: Node, of: Callable[[Node], Interval]) -> Interval | None:
    """Return the interval of `where(i < 0, i + size, i)`, if `node` is that."""
    is_negative, index, wrapped = node.operands[0], node.operands[1], node.operands[-1]
    if len(node.operands) != 3 or wrapped.operation != "add":
        return None
    (low, high), (size, largest) = of(index), of(wrapped.operands[1])
    if is_negative.operation == "lt":
        is_so = _is_same(is_negative.operands[0], index) and of(is_negative.operands[1]) == (0, 0)
    else:
        # For a NumPy array, JAX has made the comparison already.
        is_known = is_readable(is_negative.known) and is_readable(index.known)
        is_so = is_known and np.array_equal(is_negative.known, np.asarray(index.known) < 0)
    if not is_so or size != largest or not _is_same(wrapped.operands[0], index):
        return None
    parts = [(low + size, min(high, -1) + size)] * (low < 0) + [(max(low, 0), high)] * (high >= 0)
    return _extremes(parts)


def _is_same(one: Node, other: Node) -> bool:
    """Return whether two nodes hold the same integers. Each use of a literal is a node."""
    one, other = _before_casts(one), _before_casts(other)
    is_literal = all(is_readable(n.known) and not n.aval.shape for n in (one, other))
    return one is other or (is_literal and bool(one.known == other.known))


def _before_casts(node: Node) -> Node:
    """Return what `node` was before its weak type was made strong."""
    is_cast = node.operation == "convert_element_type"
    if is_cast and node.operands[0].aval.dtype == node.aval.dtype:
        return _before_casts(node.operands[0])
    return node


def _fills(node: Node) -> bool:
    return node.settings["mode"].name == "FILL_OR_DROP"


def _extremes(values: Any) -> Interval:
    if not is_readable(values) or not np.size(values):
        return _ANY
    values = np.asarray(values)
    return float(values.min()), float(values.max())


def _within_dtype(interval: Interval, node: Node) -> Interval:
    """Return `interval`, unless it holds NaN or has overflowed."""
    dtype, (low, high) = getattr(node.aval, "dtype", float), map(float, interval)
    if jnp.issubdtype(dtype, bool):
        return 0, 1
    if jnp.issubdtype(dtype, jnp.integer):
        least, most = jnp.iinfo(dtype).min, jnp.iinfo(dtype).max
        return (low, high) if least <= low <= high <= most else (least, most)
    return (low, high) if low <= high else _ANY
