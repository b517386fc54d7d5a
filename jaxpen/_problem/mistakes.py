"""Mistakes that JAX traces without complaint, found in the operations of a term."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxpen._base.keys import any_key
from jaxpen._base.tree import is_key, is_readable, is_traced
from jaxpen._problem.advice import SCIPY_RECIPE
from jaxpen._problem.call_sites import source_line
from jaxpen._problem.dataflow import Dataflow, Node, carries_slope
from jaxpen._problem.index_ranges import Doubt, find_doubts
from jaxpen._problem.traced import Traced, trace

# A draw from NumPy may equal the last by chance, as a coin's does.
_RETRACES_OF_A_KEYLESS_SAMPLER = 30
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
        raise ValueError(
            f"{label}: `sample` ignores its key, so every draw is the same. {remedy} If the value "
            "is meant to be fixed, state the term as Exact(fn, value)."
        )


def refuse_constant_indices(label: str, flow: Dataflow) -> None:
    """Refuse one entry that is read at a fixed place out of range. No padding looks like that."""
    for doubt in find_doubts(flow):
        is_single = all(math.prod(node.aval.shape[:-1]) == 1 for node in doubt.indices)
        is_read = not doubt.node.operation.startswith("scatter")
        if is_single and is_read and doubt.interval[0] == doubt.interval[1]:
            raise index_error(label, doubt)


def index_error(label: str, doubt: Doubt) -> IndexError:
    (low, high), size = doubt.interval, doubt.shape[doubt.axis]
    # JAX has already added the size to a negative index.
    index = f"index {int(low - size * (low < 0))}" if low == high else "an index"
    line = next(filter(None, map(source_line, reversed(doubt.node.calls))), "the term")
    is_update = doubt.node.operation.startswith("scatter")
    return IndexError(
        f"{label}: {index} is out of range for axis {doubt.axis} of an array of shape "
        f"{doubt.shape} ({line}), and JAX would "
        + ("drop the update" if is_update else "read another entry, or NaN")
        + f". Codes must run from 0 to {size - 1}: check them, and the shapes of the start and the "
        "data. If it is padding, mask it, give its row a weight of 0, or pass "
        + ('mode="drop" in that call.' if is_update else 'mode="clip" or "fill" to .at[i].get.')
    )


def refuse_bare_callbacks(label: str, flow: Dataflow) -> None:
    callbacks = [node for node in flow.nodes if node.operation == "pure_callback"]
    if any(not flow.sloped().isdisjoint(node.operands) for node in callbacks):
        raise ValueError(
            f"{label} passes the parameters to jax.pure_callback, which has no derivative. Give it "
            f"one with jax.custom_jvp: see {SCIPY_RECIPE}."
        )


def refuse_steps(label: str, flow: Dataflow, outer: Dataflow | None = None) -> None:
    """Refuse an objective that is a staircase, since its every point passes as stationary."""
    if outer is None:
        is_step = flow.is_step()
    else:
        means = outer.inputs[-1:]
        moving = [*outer.first_argument, *means * flow.depends_on(flow.first_argument)]
        sloped = [*outer.first_argument, *means * (not flow.sloped().isdisjoint(flow.outputs))]
        is_flat = outer.reached(sloped, carries_slope).isdisjoint(outer.outputs)
        is_step = is_flat and outer.depends_on(moving)
    if is_step:
        raise ValueError(
            f"{label}: its slope is zero everywhere, as that of a comparison or of rounding is, so "
            "it cannot be minimised. Smooth the step, as jax.nn.sigmoid(g / width) smooths g > 0."
        )


def refuse_row_statistics(label: str, flow: Dataflow) -> None:
    """A variance, a covariance or a range of one row subtracts a number from itself."""

    def after(reduction: str) -> set[Node]:
        return flow.reached(n for n in flow.nodes if n.operation == reduction and _is_copy(n))

    # A maximum alone is also subtracted to keep an exponential in range.
    averaged = after("reduce_sum") | (after("reduce_max") & after("reduce_min"))
    if not averaged:
        return
    # Value numbering: nodes that certainly hold the same numbers share a representative.
    same: dict[Node, Node] = {}
    first: dict[Hashable, Node] = {}
    zeros = []
    for node in flow.nodes:
        operands = [same.get(operand, operand) for operand in node.operands]
        if _is_copy(node):
            same[node] = operands[0]
        elif node.operation in _REPEATABLE:
            recipe = node.operation, str(node.settings), *operands
            same[node] = first.setdefault(recipe, node)
        elif node.operation == "sub" and operands[0] is operands[1]:
            zeros += [node] * (len(set(node.operands)) == 2 and node in averaged)
    if zeros:
        raise ValueError(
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


def _differ(one: Traced, other: Traced) -> bool:
    """Whether two traces of a function hold different numbers."""
    pairs = zip(one.numbers(), other.numbers(), strict=False)
    return any(
        not np.array_equal(a, b, equal_nan=True)
        for a, b in pairs
        if a is not b and is_readable(a) and not is_key(a)
    )
