"""What depends on what in a traced function."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from jaxpen._base.jaxprs import CALLS, PLAIN_CALLS, inner_jaxprs, scan_layout, split_operands
from jaxpen._problem.traced import Code

WITHOUT_SLOPE = {"sign", "floor", "ceil", "round", "stop_gradient"}


Place = tuple[int, ...]
"""The way to an operation: its number and, for each body that holds it, that body's too."""


class Node:
    """An array in a computation: the result of `operation`, a `known` value, or an argument.

    Attributes:
        calls: The equations from the outermost that holds the operation, to its own.
        origins: For an input of a body, the nodes that flow into it: the one whose entries it has,
            or a scan carry's start and next value, or else the equation's result and operands.
        trips: For a scan's carry, the length of the scan.
    """

    __slots__ = (
        *("aval", "calls", "known", "operands", "operation"),
        *("origins", "place", "settings", "trips"),
    )

    def __init__(
        self, aval: Any, known: Any = None, equation: Any = None, operands: Sequence["Node"] = ()
    ) -> None:
        self.aval, self.known, self.operands = aval, known, operands
        self.operation: str = equation.primitive.name if equation else ""
        self.settings: dict[str, Any] = equation.params if equation else {}
        self.calls: tuple[Any, ...] = ()
        self.place: Place = ()
        self.origins: Sequence[Node] = ()
        self.trips: int | None = None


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
        self._body_inputs: list[Node] = []
        self.outputs = self._read(code.jaxpr, self.inputs, (), ())

    @property
    def row(self) -> list[Node]:
        """The leaves of the arguments after the first."""
        return self.inputs[self.inputs.index(self.first_argument[-1]) + 1 :]

    def reached(
        self, sources: Iterable[Node], passes: Callable[[Node], bool] = lambda node: True
    ) -> set[Node]:
        """`sources`, and all that depends on them by way of nodes that `passes`."""
        reached = set(sources)
        for node in self.nodes:
            if not reached.isdisjoint(node.operands) and passes(node):
                reached.add(node)
        return reached

    def reached_in_bodies(
        self, sources: Iterable[Node], passes: Callable[[Node], bool] = lambda node: True
    ) -> set[Node]:
        """As `reached`, but also into the bodies of loops, branches and custom rules."""
        reached = self.reached(sources, passes)
        while entered := [
            node
            for node in self._body_inputs
            if node not in reached and not reached.isdisjoint(node.origins) and passes(node)
        ]:
            reached = self.reached(reached.union(entered), passes)
        return reached

    def depends_on(self, sources: Iterable[Node]) -> bool:
        return not self.reached(sources).isdisjoint(self.outputs)

    def sloped(self) -> set[Node]:
        """The nodes whose derivative by the first argument may be other than zero."""
        return self.reached(self.first_argument, carries_slope)

    def is_step(self) -> bool:
        """Whether the function reads its first argument, yet provably has no slope in it."""
        return self.sloped().isdisjoint(self.outputs) and self.depends_on(self.first_argument)

    def _read(
        self, function: Any, inputs: Sequence[Node], within: Place, calls: tuple[Any, ...]
    ) -> list[Node]:
        jaxpr = getattr(function, "jaxpr", function)
        nodes = {variable: Node(variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars)}
        for variable, value in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=False):
            nodes[variable].known = value
        nodes.update(zip(jaxpr.invars, inputs, strict=False))

        def node_of(atom: Any) -> Node:
            return Node(atom.aval, atom.val) if isinstance(atom, Literal) else nodes[atom]

        for equation, place in number_equations(jaxpr, within):
            operands, chain = list(map(node_of, equation.invars)), (*calls, equation)
            if equation.primitive.name in CALLS:
                results = self._read(equation.params["jaxpr"], operands, (*place, 0), chain)
            else:
                results = [Node(out.aval, None, equation, operands) for out in equation.outvars]
                for node in results:
                    node.place, node.calls = place, chain
                # The body of a loop, a branch or a custom rule stands apart, but for `origins`.
                for number, body in enumerate(inner_jaxprs(equation) if place else ()):
                    entries = [Node(v.aval) for v in getattr(body, "jaxpr", body).invars]
                    outputs = self._read(body, entries, (*place, number), chain)
                    _link(equation, body, operands, entries, outputs, results)
                    self._body_inputs += entries
                self.nodes += results
            nodes.update(zip(equation.outvars, results, strict=True))
        return list(map(node_of, jaxpr.outvars))


def number_equations(jaxpr: Any, within: Place) -> Iterator[tuple[Any, Place]]:
    """Yield each equation with its place, which is empty unless it indexes or has a body.

    The others are not counted, since a trace on a mesh has more of them.
    """
    number = 0
    for equation in jaxpr.eqns:
        counts = is_indexing(equation.primitive.name) or any(
            map(_is_body, equation.params.values())
        )
        yield equation, (*within, number) if counts else ()
        number += counts


def is_indexing(operation: str) -> bool:
    return operation.startswith(("gather", "scatter", "dynamic_slice"))


def _is_body(setting: Any) -> bool:
    if isinstance(setting, tuple | list):
        return any(map(_is_body, setting))
    return hasattr(setting, "eqns")


def _link(
    equation: Any,
    body: Any,
    operands: list[Node],
    inputs: list[Node],
    outputs: list[Node],
    results: list[Node],
) -> None:
    """Set the `origins` of the `inputs` of one of the equation's bodies."""
    operation = equation.primitive.name
    if operation not in (*PLAIN_CALLS, "cond", "scan"):
        for node in inputs:
            node.origins = [*results[:1], *operands]
        if operation in ("while", "custom_linear_solve"):
            constants, _ = split_operands(equation, body, operands)
            for node, constant in zip(inputs, constants, strict=False):
                node.origins = (constant,)
        return
    for node, operand in zip(inputs[::-1], operands[::-1], strict=False):
        node.origins = (operand,)
    if operation == "scan":
        fixed, carried = scan_layout(equation)
        for node, following in zip(inputs[fixed : fixed + carried], outputs, strict=False):
            node.origins, node.trips = (*node.origins, following), equation.params["length"]


def carries_slope(node: Node) -> bool:
    # What has no dtype, such as a mutable array, may hold anything.
    dtype = getattr(node.aval, "dtype", float)
    return node.operation not in WITHOUT_SLOPE and jnp.issubdtype(dtype, jnp.inexact)
