"""Where a sampled function may jump: the steps at which its parameters meet its row."""

import functools
from typing import Any, NamedTuple

import jax

from jaxpen._base.jaxprs import CALLS, LAYOUTS, is_real
from jaxpen._problem.dataflow import Dataflow, Node
from jaxpen._problem.jaxpr_key import WITH_RULES
from jaxpen._problem.tail import Tail
from jaxpen._problem.terms import Expectation, FiniteSum
from jaxpen._problem.traced import Code

COMPARISONS = {"gt", "ge", "lt", "le"}
ROUNDINGS = {"floor", "ceil", "round"}
RELAXED_STEPS = {*COMPARISONS, *ROUNDINGS, "sign"}
LOGIC = {"not", "and", "or", "reduce_and", "reduce_or"}
ARITHMETIC = {*LAYOUTS, "concatenate", "add", "sub", "mul", "neg", "max", "min", "abs", "cumsum"}
ARITHMETIC |= {"reduce_sum", "reduce_max", "reduce_min", "integer_pow"}
"""They mean the same for a real number as for the count that it stands for."""
MOST_LATTICE_PARAMETERS = 256
"""A draw costs an evaluation for each."""
_OTHER_STEPS = {"argmax", "argmin", "sort", "top_k", "convert_element_type", "rem"}
_OPAQUE = {*WITH_RULES, "custom_linear_solve"}
"""What has a derivative rule of its own is taken to be continuous."""


class Steps(NamedTuple):
    """The steps of a function.

    Attributes:
        shapes: Those of the steps, by their number among the function's `RELAXED_STEPS`. None
            unless each can be smoothed where it stands: outside any loop, after no other step, and
            with only arithmetic to follow.
        may_be_joins: Whether each only picks between pieces that both the parameters and the row
            move, as in Huber's loss.
    """

    shapes: dict[int, tuple[int, ...]] | None
    may_be_joins: bool


def steps_to_smooth(term: Any) -> Steps | None:
    """Return those of a traced term, if it can be smoothed.

    A lattice needs shifts, which a table has not, and which a tail's mixture would have to cover.
    A table's likely joins are left alone, since providing for a jump doubles a compiled run.
    So are its tails, which are verified on their rows' own values.
    """
    code, is_sampled = term.fn.code, isinstance(term, FiniteSum | Expectation)
    steps = find_steps(code) if is_sampled else None
    if steps is None:
        return None
    is_tail = isinstance(term.outer, Tail)
    if isinstance(term, FiniteSum) and (steps.may_be_joins or is_tail):
        return None
    if steps.shapes is not None:
        return steps
    size = sum(leaf.size for leaf in jax.tree.leaves(code.arguments[0]))
    has_shifts = isinstance(term, Expectation) and not is_tail
    return steps if has_shifts and size <= MOST_LATTICE_PARAMETERS else None


def needs_lattice(term: Any) -> bool:
    steps = steps_to_smooth(term)
    return steps is not None and steps.shapes is None


@functools.lru_cache(256)
def find_steps(code: Code) -> Steps | None:
    """Return those of `fn(params, row)`, if it has any. A step may be a smooth join."""
    if code.operations.isdisjoint({*RELAXED_STEPS, *_OTHER_STEPS}):
        return None
    flow = Dataflow(code)
    steps = steps_between(flow, flow.first_argument, flow.row)
    if not steps:
        return None
    outermost = [node for node in flow.nodes if _is_outermost(node)]
    later = flow.reached(steps)
    is_relaxable = all(
        _is_outermost(node) and node.operation in RELAXED_STEPS and later.isdisjoint(node.operands)
        for node in steps
    ) and all(_can_relax(node, later) for node in later.intersection(outermost) - steps)
    numbered = enumerate(node for node in outermost if node.operation in RELAXED_STEPS)
    shapes = {number: node.aval.shape for number, node in numbered if node in steps}
    pieces = (flow.sloped() & flow.reached(flow.row)) - later

    def is_bare(node: Node) -> bool:
        return node.operation not in ("select_n", "mul") or pieces.isdisjoint(node.operands)

    may_be_joins = flow.reached(steps, is_bare).isdisjoint(flow.outputs)
    return Steps(shapes if is_relaxable else None, may_be_joins)


def steps_between(flow: Dataflow, moving: list[Node], random: list[Node]) -> set[Node]:
    """Return the steps that both kinds of input reach, and that may reach the output."""
    moved = flow.reached_in_bodies(moving, lambda node: node.operation != "stop_gradient")
    needed = set(flow.outputs)
    for node in reversed(flow.nodes):
        needed.update(node.operands if node in needed else ())
    calls = {id(node.calls[-1]) for node in needed if node.calls}

    def matters(node: Node) -> bool:
        around = [call for call in node.calls[:-1] if call.primitive.name not in CALLS]
        if any(call.primitive.name in _OPAQUE for call in around):
            return False
        return id(around[0]) in calls if around else node in needed

    return set(filter(matters, filter(_is_step, moved & flow.reached_in_bodies(random))))


def _is_step(node: Node) -> bool:
    if node.operation in (*RELAXED_STEPS, "rem"):
        return is_real(node.operands[0])
    return node.operation in _OTHER_STEPS and is_real(node.operands[0]) and not is_real(node)


def _is_outermost(node: Node) -> bool:
    return all(call.primitive.name in CALLS for call in node.calls[:-1])


def _can_relax(node: Node, later: set[Node]) -> bool:
    discrete = [a for a in node.operands if a in later and not is_real(a)]
    if not discrete:
        return True
    is_logical = all(a.aval.dtype == bool for a in discrete)
    if node.operation == "select_n":
        return node.operands[0] not in discrete or node.operands[0].aval.dtype == bool
    if node.operation == "convert_element_type":
        return is_logical or node.aval.dtype != bool
    if node.operation in ("dot_general", "div"):
        return is_real(node)
    return node.operation in ARITHMETIC or (node.operation in LOGIC and is_logical)
