"""Traced functions evaluated with each set of like operations as one operation on a stack.

Compiling takes milliseconds for each operation, so hundreds of small constraints, or a sum over
hundreds of leaves, would take a minute. Here the operations that have one depth in the dataflow and
differ only in their operands are done by one `vmap`, as in dynamic batching (Looks, Herreshoff,
Hutchins and Norvig, 2017). Each entry of each array has a number, and an operation that only moves
entries, such as `x[3]` or `concatenate`, is done on those numbers, in NumPy.
"""

import collections
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Var

from jaxpen._base.jaxprs import apply_equation, inner_jaxprs
from jaxpen._base.tree import PyTree, is_readable
from jaxpen._problem.jaxpr_key import operation_key
from jaxpen._problem.packing import Packing
from jaxpen._problem.traced import Traced

# The entries of a larger array get no numbers, which would take more memory than it does.
_MOST_NUMBERED = 2**22
# The derivative of a slice is as long as the whole, so a larger leaf is split off instead.
_MOST_SLICED = 2**8
# An operation on more entries is worth its own code, and a stack of them would be a large copy.
_MOST_STACKED = 2**12
# Collecting the operands takes a few operations too.
_FEWEST_BATCHED = 4
# Under `vmap` a branch evaluates both sides, and LAPACK can deadlock. The rest may have no rule.
_UNBATCHED = (
    *("cond", "while", "custom_linear", "random", "bcoo", "bcsr", "sparse", "sharding", "ffi"),
    *("cholesky", "eig", "lu", "qr", "schur", "svd", "triangular", "tridiagonal", "pure_callback"),
)

_MOVES: dict[str, Callable[..., Any]] = {
    "slice": lambda a, *, start_indices, limit_indices, strides, **_: a[
        (*map(slice, start_indices, limit_indices, strides or [None] * a.ndim), ...)
    ],
    "squeeze": lambda a, *, dimensions, **_: a.squeeze(dimensions),
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "broadcast_in_dim": lambda a, *, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, [n for n in range(len(shape)) if n not in broadcast_dimensions]), shape
    ),
    "transpose": lambda a, *, permutation, **_: a.transpose(permutation),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
}


class _Value:
    """An array: source number `source`, or a rearrangement of the `entries` of others."""

    def __init__(
        self, shape: Any, dtype: Any, depth: int, source: int | None, entries: Any
    ) -> None:
        """For a source, `entries` is the number of its first."""
        self.shape, self.dtype, self.depth, self.source = shape, dtype, depth, source
        self.size, self._entries = math.prod(shape), entries
        self.is_numbered = isinstance(dtype, np.dtype) and self.size <= _MOST_NUMBERED
        self.is_small = self.is_numbered and self.size <= _MOST_STACKED
        self.identity: Hashable = (shape, dtype, entries.tobytes()) if source is None else source

    @functools.cached_property
    def entries(self) -> np.ndarray:
        if self.source is None:
            return self._entries
        return np.arange(self._entries, self._entries + self.size).reshape(self.shape)


class _Operation(NamedTuple):
    apply: Callable[..., Sequence[Array]]
    operands: list[_Value]
    results: list[_Value]


def evaluate_together(
    calls: Sequence[tuple[Traced, Sequence[PyTree]]], params: PyTree, joined: Packing | None
) -> Array:
    """Return the flattened outputs, end to end, of each function for `params` and its arguments.

    The functions have no effects, and their outputs one dtype. If the parameters were `joined`,
    `params` is the vector that the functions know as leaves.
    """
    graph = _Graph()
    if joined is None:
        leaves = list(map(graph.add_given, jax.tree.leaves(params)))
    else:
        leaves = _add_leaves(graph, params, joined)
    outputs = []
    for function, others in calls:
        captured, rest = (
            list(map(graph.add_given, values))
            for values in (function.captured, jax.tree.leaves(others))
        )
        outputs += graph.add_function(function.code.jaxpr.jaxpr, [*captured, *leaves, *rest])
    graph.evaluate()
    if len(outputs) == 1:
        return jnp.ravel(graph.fetch(outputs[0]))
    entries = np.concatenate([output.entries.ravel() for output in outputs])
    return jnp.asarray(graph.fetch(_view(entries, outputs)))


def _add_leaves(graph: "_Graph", vector: Array, joined: Packing) -> list[_Value]:
    """Return the leaves of `vector`, as views of its runs of small ones or of one large one."""
    runs: list[list[Any]] = [[]]
    for leaf in jax.tree.leaves(joined.like):
        if leaf.size > _MOST_SLICED:
            runs += [[leaf], []]
        else:
            runs[-1].append(leaf)
    packings = [Packing.of(run) for run in runs if run]
    sizes, leaves = [packing.size for packing in packings], []
    pieces = jax.lax.split(vector, sizes) if len(sizes) > 1 else [vector]
    for packing, piece in zip(packings, pieces, strict=True):
        if len(packing.shapes) == 1:
            leaves.append(graph.add_given(piece.reshape(packing.shapes[0])))
        else:
            run = graph.add_given(piece)
            leaves += [_view(entries, [run]) for entries in packing.split(run.entries)]
    return leaves


def _view(entries: np.ndarray, of: Sequence[_Value]) -> _Value:
    entries = np.asarray(entries)
    return _Value(entries.shape, of[0].dtype, max(value.depth for value in of), None, entries)


class _Graph:
    """Operations are recorded first, and evaluated by depth. A block holds one source or many."""

    def __init__(self) -> None:
        self._starts = [0]
        self._known: dict[Hashable, Any] = {}
        self._groups: dict[Hashable, list[_Operation]] = collections.defaultdict(list)
        self._given: list[tuple[_Value, Any]] = []
        self._blocks: list[Any] = []
        self._fetched: dict[Hashable, Any] = {}

    def add_given(self, array: Any, key: Hashable = None) -> _Value:
        if (key := key or id(array)) not in self._known:
            kind = jax.typeof(array)
            self._known[key] = self._add_source(kind, 0)
            self._given.append((self._known[key], array))
        return self._known[key]

    def add_function(self, jaxpr: Any, inputs: list[_Value]) -> list[_Value]:
        values = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Value:
            if not isinstance(atom, Literal):
                return values[atom]
            number = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return self.add_given(number, (number.dtype, number.shape, number.tobytes()))

        sums, partial = _find_long_sums(jaxpr)
        for equation in jaxpr.eqns:
            first: Any = next(iter(equation.outvars), None)
            if first in sums:
                values[first] = self._add_sum(list(map(read, sums[first])), first.aval)
            elif first is not None and first not in partial:
                results = self._add_equation(jaxpr, equation, list(map(read, equation.invars)))
                values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def evaluate(self) -> None:
        self._start_of = np.array(self._starts)
        self._block_of, self._place_of = np.zeros((2, len(self._starts)), np.int64)
        for value, array in self._given:
            self._hold(array, [value])
        for _, group in sorted(self._groups.items(), key=lambda item: item[0][0]):  # type: ignore[index]
            if len(group) < _FEWEST_BATCHED or not self._evaluate_batch(group):
                for apply, operands, results in group:
                    for array, value in zip(
                        apply(*map(self.fetch, operands)), results, strict=True
                    ):
                        self._hold(array, [value])

    def fetch(self, value: _Value) -> Any:
        if value.identity not in self._fetched:
            self._fetched[value.identity] = self._collect(value.entries, value.dtype)
        return self._fetched[value.identity]

    def _add_source(self, kind: Any, depth: int) -> _Value:
        value = _Value(kind.shape, kind.dtype, depth, len(self._starts) - 1, self._starts[-1])
        self._starts.append(self._starts[-1] + value.size)
        return value

    def _add_sum(self, addends: list[_Value], kind: Any) -> _Value:
        stack = _view(np.stack([np.broadcast_to(a.entries, kind.shape) for a in addends]), addends)
        return self._add_operation("sum", lambda stack: [jnp.sum(stack, 0)], [stack], [kind])[0]

    def _add_equation(self, jaxpr: Any, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, kinds = equation.primitive.name, [out.aval for out in equation.outvars]
        if name == "convert_element_type" and operands[0].dtype == kinds[0].dtype:
            return operands
        is_move = name in _MOVES and kinds[0].size <= _MOST_STACKED
        if is_move and all(operand.is_numbered for operand in operands):
            moved = _MOVES[name](*(value.entries for value in operands), **equation.params)
            return [_view(moved, operands)]

        def apply(*arrays: Any) -> list[Array]:
            # Another equation of the group may have variables where this one has literals.
            general = equation.replace(invars=[Var(atom.aval) for atom in equation.invars])
            return apply_equation(jaxpr, general, arrays)

        key = operation_key(jaxpr, equation, rules=True)
        return self._add_operation(key, apply, operands, kinds, _can_batch(equation))

    def _add_operation(
        self, key: Hashable, apply: Any, operands: list[_Value], kinds: Any, can_batch: bool = True
    ) -> list[_Value]:
        """An operation that is repeated on the same operands is recorded once."""
        whole = key, *(operand.identity for operand in operands)
        if whole not in self._known:
            depth = 1 + max((operand.depth for operand in operands), default=0)
            results = self._known[whole] = [self._add_source(kind, depth) for kind in kinds]
            alike = key, *((a.shape, a.dtype) if a.is_small else a.identity for a in operands)
            can_batch = can_batch and all(result.is_small for result in results)
            group = self._groups[depth, alike if can_batch else len(self._starts)]
            group.append(_Operation(apply, operands, results))
        return self._known[whole]

    def _evaluate_batch(self, group: list[_Operation]) -> bool:
        """Return whether the operation has a rule for `vmap`."""
        arrays, axes = [], []
        for column in zip(*(operation.operands for operation in group), strict=True):
            is_shared = all(value.identity == column[0].identity for value in column)
            stack = column[0] if is_shared else _view(np.stack([a.entries for a in column]), column)
            arrays.append(self.fetch(stack))
            axes.append(None if is_shared else 0)
        try:
            found = jax.vmap(group[0].apply, axes)(*arrays)
        except NotImplementedError:
            return False
        for number, block in enumerate(found):
            self._hold(block, [operation.results[number] for operation in group])
        return True

    def _hold(self, block: Any, values: list[_Value]) -> None:
        sources: Any = [value.source for value in values]
        self._block_of[sources] = len(self._blocks)
        self._place_of[sources] = values[0].size * np.arange(len(values))
        self._blocks.append(block)
        if len(values) == 1:
            self._fetched[values[0].identity] = block

    def _collect(self, entries: np.ndarray, dtype: np.dtype) -> Any:
        """Return the array of these entries. One that has only constants is made in NumPy."""
        if not entries.size:
            return np.zeros(entries.shape, dtype)
        sources = np.searchsorted(self._start_of, entries, "right") - 1
        used = np.unique(self._block_of[sources]).tolist()
        fixed = [number for number in used if is_readable(self._blocks[number])]
        traced = [number for number in used if not is_readable(self._blocks[number])]
        sizes = [self._blocks[number].size for number in fixed + traced]
        starts = np.zeros(len(self._blocks), np.int64)
        starts[fixed + traced] = np.cumsum(sizes) - sizes
        places = starts[self._block_of[sources]] + self._place_of[sources]
        places += entries - self._start_of[sources]
        parts = (
            [np.concatenate([np.ravel(np.asarray(self._blocks[n])) for n in fixed])]
            if fixed
            else []
        )
        if not traced:
            return np.asarray(parts[0][places], dtype)
        return _take(jnp.concatenate([*parts, *(self._blocks[n].ravel() for n in traced)]), places)


def _take(pool: Array, places: Any) -> Array:
    """Return `pool[places]`, by a slice if one will do, since a gather's derivative is slow."""
    shape, few = np.shape(places), np.asarray(places)
    for axis in range(few.ndim):
        if (few == few.take([0], axis)).all():
            few = few.take([0], axis)
    order = few.ravel()
    stride = int(order[1] - order[0]) if len(order) > 1 else 1
    if stride > 0 and (np.diff(order) == stride).all():
        taken = jax.lax.slice(
            pool, [int(order[0])], [int(order[-1]) + 1], [stride] * (stride > 1) or None
        )
    else:
        numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
        indices = order.astype(np.int32)[:, None]
        taken = jax.lax.gather(pool, indices, numbers, (1,), mode="promise_in_bounds")
    return jnp.broadcast_to(taken.reshape(few.shape), shape)


def _can_batch(equation: Any) -> bool:
    return not equation.primitive.name.startswith(_UNBATCHED) and all(
        _can_batch(inner) for body in inner_jaxprs(equation) for inner in body.eqns
    )


def _find_long_sums(jaxpr: Any) -> tuple[dict[Any, list[Any]], set[Any]]:
    """Return the addends of each long chain of additions, as Python's `sum` makes, by its result.

    The second output holds the partial sums, which nothing else reads.
    """
    atoms = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    uses = collections.Counter(map(id, atoms))
    chains: dict[Any, tuple[list[Any], list[Any]]] = {}
    for equation in jaxpr.eqns:
        if equation.primitive.name != "add":
            continue
        (result,), (left, right) = equation.outvars, equation.invars
        if result.aval.size <= _MOST_STACKED and jnp.issubdtype(result.aval.dtype, jnp.floating):
            goes_on = uses[id(left)] == 1 and not isinstance(left, Literal) and left in chains
            addends, links = chains.pop(left) if goes_on else ([left], [])
            chains[result] = [*addends, right], links + [left] * goes_on
    long = {end: chain for end, chain in chains.items() if len(chain[0]) > 2 * _FEWEST_BATCHED}
    partial = {link for _, links in long.values() for link in links}
    return {end: addends for end, (addends, _) in long.items()}, partial
