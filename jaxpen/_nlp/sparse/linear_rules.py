"""Which entries of a linear operation's operands each entry of its result reads.

A value is a `Varying`, a known array, or None: one that the vector does not reach, but that differs
from point to point. A rule returns the index sets of its result.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpen._nlp.sparse.index_sets import EMPTY, IndexSets

MOST_ELEMENTS = 2**24
"""Of one array. Up to here, float32 can number the entries."""


class Varying(NamedTuple):
    """An array that is linear in the vector, with the set of indices that each entry reads."""

    sets: np.ndarray


def sets_of(value: Any, shape: Sequence[int]) -> np.ndarray:
    return np.broadcast_to(value.sets if isinstance(value, Varying) else np.int32(EMPTY), shape)


def is_known(value: Any) -> bool:
    return value is not None and not isinstance(value, Varying)


def unite_entrywise(table: IndexSets, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return the union, entry by entry, of arrays of sets that have one shape."""
    if len(arrays) == 1:
        return arrays[0]
    return unite_along(table, np.stack(arrays), [0]).reshape(arrays[0].shape)


def unite_along(table: IndexSets, sets: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Return the union along `axes`, which are kept with a length of one."""
    shape = [1 if axis in axes else size for axis, size in enumerate(sets.shape)]
    count = math.prod(shape)
    owners = np.broadcast_to(np.arange(count).reshape(shape), sets.shape)
    return table.unite(sets.ravel(), owners.ravel(), count).reshape(shape)


def read_everything(table: IndexSets, _: Any, *operands: Any) -> np.ndarray:
    """The rule that is right for any operation: each entry reads all that the operands do."""
    members = np.concatenate([a.sets.ravel() for a in operands if isinstance(a, Varying)])
    return unite_along(table, members, [0]).reshape(())


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _entrywise(table: IndexSets, equation: Any, *operands: Any) -> np.ndarray:
    shape = _shape(equation)
    return unite_entrywise(table, [sets_of(a, shape) for a in operands if isinstance(a, Varying)])


def _multiply(table: IndexSets, equation: Any, *operands: Any) -> np.ndarray:
    sets = _entrywise(table, equation, *operands)
    for factor in filter(is_known, operands):
        sets = np.where(factor == 0, EMPTY, sets)
    return sets


def _select(table: IndexSets, equation: Any, which: Any, *cases: Any) -> np.ndarray:
    if not is_known(which):
        return _entrywise(table, equation, which, *cases)
    return np.choose(which.astype(int), [sets_of(case, _shape(equation)) for case in cases])


def _sum(table: IndexSets, equation: Any, operand: Varying) -> np.ndarray:
    return unite_along(table, operand.sets, equation.params["axes"]).reshape(_shape(equation))


def _accumulate(table: IndexSets, equation: Any, operand: Varying) -> np.ndarray:
    return unite_along(table, operand.sets, [equation.params["axis"]])


def _dot(table: IndexSets, equation: Any, left: Any, right: Any) -> np.ndarray:
    contracted, batch = equation.params["dimension_numbers"]

    def arrange(array: np.ndarray, side: int) -> np.ndarray:
        """Return it with three axes: the batch, the kept axes and the contracted ones."""
        kept = [a for a in range(array.ndim) if a not in (*batch[side], *contracted[side])]
        groups = batch[side], kept, contracted[side]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    parts = []
    for side, (own, other) in enumerate([(left, right), (right, left)]):
        if isinstance(own, Varying):
            shape = equation.invars[1 - side].aval.shape
            is_nonzero = other != 0 if is_known(other) else np.broadcast_to(True, shape)
            sets = _contract(table, arrange(own.sets, side), arrange(is_nonzero, 1 - side))
            parts.append((sets.swapaxes(1, 2) if side else sets).reshape(_shape(equation)))
    return unite_entrywise(table, parts)


def _contract(table: IndexSets, sets: np.ndarray, is_nonzero: np.ndarray) -> np.ndarray:
    shape = *sets.shape[:2], is_nonzero.shape[1]
    if is_nonzero.all() or np.count_nonzero(is_nonzero) * shape[1] > MOST_ELEMENTS:
        return np.broadcast_to(unite_along(table, sets, [2]), shape)
    batch, kept, summed = np.nonzero(is_nonzero)
    owners = np.arange(math.prod(shape)).reshape(shape)
    members = sets[batch, :, summed].ravel()
    return table.unite(members, owners[batch, :, kept].ravel(), owners.size).reshape(shape)


def _convolve(table: IndexSets, equation: Any, signal: Any, kernel: Any) -> np.ndarray:
    settings = equation.params
    if isinstance(kernel, Varying) or settings["batch_group_count"] > 1:
        return read_everything(table, equation, signal, kernel)
    _, of_kernel, of_result = settings["dimension_numbers"]
    window = [equation.invars[1].aval.shape[axis] for axis in of_kernel[2:]]
    if math.prod(window) * signal.sets.size > MOST_ELEMENTS:
        return read_everything(table, equation, signal, kernel)
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation", "dimension_numbers"
    options: Any = {name: settings[name] for name in names} | {
        "precision": jax.lax.Precision.HIGHEST
    }
    patches = jax.lax.conv_general_dilated_patches(_number(signal.sets.shape), window, **options)
    places = np.rint(np.asarray(patches)).astype(int)
    return unite_along(table, np.insert(signal.sets, 0, EMPTY)[places], [of_result[1]])


def _number(shape: Sequence[int]) -> np.ndarray:
    """Return each entry's place, counted from one, as a number that can be differentiated."""
    return np.arange(1, math.prod(shape) + 1, dtype=np.float32).reshape(shape)


def _gather(table: IndexSets, equation: Any, operand: Varying, indices: Any) -> np.ndarray:
    sets, settings = operand.sets, equation.params | {"fill_value": EMPTY}
    if not is_known(indices):
        axes = settings["dimension_numbers"].start_index_map
        sets = np.broadcast_to(unite_along(table, sets, axes), sets.shape)
        indices = np.zeros(equation.invars[1].aval.shape, np.int32)
    return np.asarray(equation.primitive.bind(sets, indices, **settings))


def _scatter(
    table: IndexSets, equation: Any, operand: Any, indices: Any, updates: Any
) -> np.ndarray:
    shape, index_shape, update_shape = (atom.aval.shape for atom in equation.invars)
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    places = indices if is_known(indices) else np.zeros(index_shape, np.int32)
    zeros = functools.partial(np.zeros, dtype=np.float32)
    # The transpose fetches, for each update, the place to which it goes.
    (targets,) = jax.linear_transpose(
        lambda added: jax.lax.scatter_add(zeros(shape), places, added, numbers, mode=mode),
        zeros(update_shape),
    )(_number(shape))
    targets, kept = np.asarray(targets, int).ravel(), sets_of(operand, shape).copy()
    sets = table.unite(sets_of(updates, update_shape).ravel(), targets, kept.size + 1)
    sets = sets[1:].reshape(shape)
    if not is_known(indices):
        sets = unite_along(table, sets, numbers.scatter_dims_to_operand_dims)
    elif equation.primitive.name == "scatter":
        kept.flat[targets[targets > 0] - 1] = EMPTY
    return unite_entrywise(table, [kept, np.broadcast_to(sets, shape)])


def _window(starts: Sequence[Any], sizes: Any, shape: Any) -> tuple[tuple[slice, ...], list[int]]:
    """Return the slices of a dynamic window, and the axes along which it may lie anywhere."""
    firsts = [
        min(max(int(start), 0), whole - size) if is_known(start) else 0
        for start, size, whole in zip(starts, sizes, shape, strict=True)
    ]
    loose = [a for a, start in enumerate(starts) if not is_known(start) and sizes[a] < shape[a]]
    return tuple(slice(a, a + size) for a, size in zip(firsts, sizes, strict=True)), loose


def _slice(table: IndexSets, equation: Any, operand: Varying, *starts: Any) -> np.ndarray:
    sets = operand.sets
    window, loose = _window(starts, _shape(equation), sets.shape)
    return (unite_along(table, sets, loose) if loose else sets)[window]


def _update(table: IndexSets, equation: Any, operand: Any, update: Any, *starts: Any) -> Any:
    shape, sizes = _shape(equation), equation.invars[1].aval.shape
    (window, loose), sets = _window(starts, sizes, shape), sets_of(operand, shape).copy()
    sets[window] = sets_of(update, sizes)
    if not loose:
        return sets
    moved = np.zeros_like(sets)
    moved[window] = sets[window]
    anywhere = np.broadcast_to(unite_along(table, moved, loose), shape)
    return unite_entrywise(table, [sets_of(operand, shape), anywhere])


_ENTRYWISE = (
    *("add", "add_any", "sub", "neg", "div", "real", "imag", "complex", "conj", "copy", "name"),
    *("convert_element_type", "reduce_precision", "sharding_constraint", "reshard"),
)
RULES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(_ENTRYWISE, _entrywise),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), _scatter),
    "conv_general_dilated": _convolve,
    "cumsum": _accumulate,
    "dot_general": _dot,
    "dynamic_slice": _slice,
    "dynamic_update_slice": _update,
    "gather": _gather,
    "mul": _multiply,
    "reduce_sum": _sum,
    "select_n": _select,
}
"""By the primitive's name. What a rule returns is broadcast to the shape of the result."""
