"""Mistakes that JAX traces without complaint, found in the operations of a term."""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxpen._base.keys import any_key
from jaxpen._base.tree import is_key, is_traced
from jaxpen._problem.advice import SCIPY_RECIPE
from jaxpen._problem.dataflow import Dataflow, Node
from jaxpen._problem.traced import Traced, trace
from jaxpen._problem.validation import callers_level

# A draw from NumPy may equal the last by chance, as a coin's does.
_RETRACES_OF_A_KEYLESS_SAMPLER = 30
_MOST_INDICES = 2**16
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min"}
_REPEATABLE = {"slice", "dot_general", "mul", "square", "integer_pow"}
_RELABELLINGS = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "copy"}


def refuse_frozen_draws(label: str, sample: Callable[..., Any], traced: Traced) -> None:
    """A sampler is traced once, so randomness that does not come from its key is one fixed draw."""
    flow = Dataflow(traced.code)
    if traced.code.jaxpr.effects:
        return  # An io_callback does draw afresh.
    uses_key = flow.depends_on(flow.first_argument)
    has_fixed_key = not uses_key and any("random" in node.operation for node in flow.nodes)
    retraces = 1 if uses_key else _RETRACES_OF_A_KEYLESS_SAMPLER
    remedy = "Draw with jax.random, from the key that it is given."
    if has_fixed_key or any(
        _differ(traced, trace(sample, any_key(), rules=False)) for _ in range(retraces)
    ):
        raise ValueError(
            f"{label}: `sample` ignores its key{' for part of a draw' * uses_key}, as np.random "
            f"and a fixed key do, so one draw would serve for ever. {remedy}"
        )
    if not uses_key:
        _warn(f"{label}: `sample` ignores its key, so every draw is the same. {remedy}")


def refuse_bad_indices(label: str, flow: Dataflow) -> None:
    """JAX reads the nearest entry in place of one that is out of range."""
    for node in flow.nodes:
        for axis, indices in _constant_indices(node):
            size = node.operands[0].aval.shape[axis]
            outside = indices[(indices < 0) | (indices >= size)]
            if not outside.size:
                continue
            # JAX has already added the size to a negative index.
            index = outside[0] - size * (outside[0] < 0)
            finding = (
                f"{label}: index {index} is out of range for axis {axis} of an array of shape "
                f"{node.operands[0].aval.shape}, and JAX would read another entry instead. Check "
                "the index, and the shapes of the start and the data."
            )
            if indices.size == 1:
                raise IndexError(finding)
            _warn(f'{finding} If it is padding, use .at[indices].get(mode="clip").')


def refuse_bare_callbacks(label: str, flow: Dataflow) -> None:
    callbacks = [node for node in flow.nodes if node.operation == "pure_callback"]
    if any(not flow.sloped().isdisjoint(node.operands) for node in callbacks):
        raise ValueError(
            f"{label} passes the parameters to jax.pure_callback, which has no derivative. Give it "
            f"one with jax.custom_jvp: see {SCIPY_RECIPE}."
        )


def warn_of_steps(label: str, flow: Dataflow) -> None:
    """For an objective, since every point of a staircase passes as stationary."""
    if flow.is_step():
        _warn(
            f"{label}: its slope is zero everywhere, as that of a comparison or of rounding is, so "
            "it cannot be minimised. Smooth the step, as jax.nn.sigmoid(g / width) smooths g > 0."
        )


def warn_of_statistics(label: str, flow: Dataflow) -> None:
    """A variance or a covariance of one row subtracts a number from its own mean."""
    averaged = flow.reached(n for n in flow.nodes if n.operation in _REDUCTIONS and _is_copy(n))
    if not averaged:
        return
    # Value numbering: nodes that certainly hold the same numbers share a representative.
    same: dict[Node, Node] = {}
    first: dict[Hashable, Node] = {}
    cancels = False
    for node in flow.nodes:
        operands = [same.get(operand, operand) for operand in node.operands]
        if _is_copy(node):
            same[node] = operands[0]
        elif node.operation in _REPEATABLE:
            recipe = node.operation, str(node.settings), *operands
            same[node] = first.setdefault(recipe, node)
        elif node.operation == "sub" and operands[0] is operands[1]:
            cancels |= len(set(node.operands)) == 2 and node in averaged
    if cancels:
        _warn(
            f"{label}: `fn` sees one row or draw at a time, so a mean over it is that value "
            "itself, and a variance is zero. Let `fn` return (r, r**2), and pass "
            "outer=lambda params, m: m[1] - m[0] ** 2 for the variance of r over the rows."
        )


def _is_copy(node: Node) -> bool:
    """Whether `node` is one number, and the same as its first operand."""
    if node.operation == "div":
        divisor = node.operands[1].known
        is_idle = not is_traced(divisor) and np.ndim(divisor) == 0 and divisor == 1
    else:
        is_idle = node.operation in _REDUCTIONS or node.operation in _RELABELLINGS
    return bool(is_idle) and all(math.prod(n.aval.shape) == 1 for n in (node, node.operands[0]))


def _constant_indices(node: Node) -> list[tuple[int, np.ndarray]]:
    """The axes along which `node` reads single entries at known places, and those places."""
    found: list[tuple[int, Any]] = []
    if node.operation == "dynamic_slice":
        found = list(enumerate(map(_constant, node.operands[1:])))
    elif node.operation == "gather" and node.settings["mode"].name == "PROMISE_IN_BOUNDS":
        axes = node.settings["dimension_numbers"].start_index_map
        if (indices := _constant(node.operands[1])) is not None:
            found = [(axis, indices[..., n]) for n, axis in enumerate(axes)]
    return [
        (axis, np.ravel(indices))
        for axis, indices in found
        if indices is not None and node.settings["slice_sizes"][axis] == 1
    ]


def _constant(node: Node, depth: int = 8) -> Any:
    """The value of an index, if JAX's own few steps of indexing made it from constants."""
    if not depth or math.prod(node.aval.shape) > _MOST_INDICES:
        return None
    if not node.operation:
        return np.asarray(node.known) if _is_readable(node.known) else None
    if node.operation not in {*_INDEX_ARITHMETIC, "broadcast_in_dim", "concatenate"}:
        return None
    operands = [_constant(operand, depth - 1) for operand in node.operands]
    if any(operand is None for operand in operands):
        return None
    if node.operation == "concatenate":
        return np.concatenate(operands, node.settings["dimension"])
    if node.operation == "broadcast_in_dim":
        added = set(range(node.aval.ndim)) - set(node.settings["broadcast_dimensions"])
        return np.broadcast_to(np.expand_dims(operands[0], tuple(added)), node.aval.shape)
    return _INDEX_ARITHMETIC[node.operation](*operands)


def _is_readable(value: Any) -> bool:
    return not (value is None or is_traced(value)) and getattr(value, "is_fully_addressable", True)


def _differ(one: Traced, other: Traced) -> bool:
    """Whether two traces of a function hold different numbers."""
    pairs = zip(one.numbers(), other.numbers(), strict=False)
    return any(
        not np.array_equal(a, b, equal_nan=True)
        for a, b in pairs
        if a is not b and _is_readable(a) and not is_key(a)
    )


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=callers_level())
