"""What depends on what in a traced function."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from jaxpen._base.jaxprs import CALLS, inner_jaxprs
from jaxpen._problem.traced import Code

WITHOUT_SLOPE = {"sign", "floor", "ceil", "round", "stop_gradient"}


class Node:
    """An array in a computation: the result of `operation`, a `known` value, or an argument."""

    __slots__ = ("aval", "known", "operands", "operation", "settings")

    def __init__(
        self, aval: Any, known: Any = None, equation: Any = None, operands: Sequence["Node"] = ()
    ) -> None:
        self.aval, self.known, self.operands = aval, known, operands
        self.operation: str = equation.primitive.name if equation else ""
        self.settings: dict[str, Any] = equation.params if equation else {}


class Dataflow:
    """The arrays that `code` computes, in order, with calls of jitted functions written out.

    Attributes:
        first_argument: The leaves of the parameters, or a sampler's key.
    """

    def __init__(self, code: Code, captured: Sequence[Any] = ()) -> None:
        """`captured` holds the values of the code's leading inputs, where they are of interest."""
        variables = code.jaxpr.jaxpr.invars
        known = [*captured, *[None] * (len(variables) - len(captured))]
        self.inputs = [Node(v.aval, value) for v, value in zip(variables, known, strict=True)]
        self.first_argument = [
            node
            for node, is_first in zip(self.inputs, code.first_argument, strict=True)
            if is_first
        ]
        self.nodes: list[Node] = []
        self.outputs = self._read(code.jaxpr, self.inputs)

    def reached(
        self, sources: Iterable[Node], passes: Callable[[Node], bool] = lambda node: True
    ) -> set[Node]:
        """`sources`, and all that depends on them by way of nodes that `passes`."""
        reached = set(sources)
        for node in self.nodes:
            if not reached.isdisjoint(node.operands) and passes(node):
                reached.add(node)
        return reached

    def depends_on(self, sources: Iterable[Node]) -> bool:
        return not self.reached(sources).isdisjoint(self.outputs)

    def sloped(self) -> set[Node]:
        """The nodes whose derivative by the first argument may be other than zero."""
        return self.reached(self.first_argument, carries_slope)

    def is_step(self) -> bool:
        """Whether the function reads its first argument, yet provably has no slope in it."""
        return self.sloped().isdisjoint(self.outputs) and self.depends_on(self.first_argument)

    def _read(self, function: Any, inputs: Sequence[Node]) -> list[Node]:
        jaxpr = getattr(function, "jaxpr", function)
        nodes = {variable: Node(variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars)}
        for variable, value in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=False):
            nodes[variable].known = value
        nodes.update(zip(jaxpr.invars, inputs, strict=False))

        def node_of(atom: Any) -> Node:
            return Node(atom.aval, atom.val) if isinstance(atom, Literal) else nodes[atom]

        for equation in jaxpr.eqns:
            operands = list(map(node_of, equation.invars))
            if equation.primitive.name in CALLS:
                results = self._read(equation.params["jaxpr"], operands)
            else:
                # The body of a loop, a branch or a custom rule stands apart, with unknown inputs.
                for inner in inner_jaxprs(equation):
                    self._read(inner, ())
                results = [Node(out.aval, None, equation, operands) for out in equation.outvars]
                self.nodes += results
            nodes.update(zip(equation.outvars, results, strict=True))
        return list(map(node_of, jaxpr.outvars))


def carries_slope(node: Node) -> bool:
    # What has no dtype, such as a mutable array, may hold anything.
    dtype = getattr(node.aval, "dtype", float)
    return node.operation not in WITHOUT_SLOPE and jnp.issubdtype(dtype, jnp.inexact)
