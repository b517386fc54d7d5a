"""A jaxpr evaluated an equation at a time, so that a subclass can change some of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from jaxpen._base.jaxprs import (
    PLAIN_CALLS,
    apply_equation,
    inner_jaxprs,
    scan_layout,
    split_operands,
)
from jaxpen._problem.dataflow import Place, number_equations

Body = Callable[..., list[Any]]


class Interpreter:
    """A subclass overrides `apply`, and calls `enter` for each body that it wants to reach.

    Attributes:
        state: Arrays that `apply` may change. They are carried through loops and branches.
    """

    state: Any = None

    def run(self, function: Any, within: Place, *inputs: Any) -> list[Any]:
        """Return the outputs of `function`, a jaxpr that lies at the place `within`."""
        jaxpr = getattr(function, "jaxpr", function)
        values = dict(zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation, place in number_equations(jaxpr, within):
            results = self.apply(jaxpr, equation, place, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, jaxpr: Any, equation: Any, place: Place, operands: list[Any]) -> list[Any]:
        """Return the results of one of `jaxpr`'s equations."""
        return apply_equation(jaxpr, equation, operands)

    def begin_trip(self, carry: list[Any], entries: list[Any], scanned: list[Any]) -> None:
        """Take note of the inputs of a scan's body. The `entries` are slices of `scanned`."""

    def enter(self, equation: Any, place: Place, operands: list[Any]) -> list[Any] | None:
        """Run the bodies of a call, a branch, a loop or a linear solve. Others give None."""
        operation, settings = equation.primitive.name, equation.params
        bodies = inner_jaxprs(equation)

        def runner(body: Any, *leading: Any) -> Body:
            number = next(n for n, other in enumerate(bodies) if other is body)
            return functools.partial(self.run, body, (*place, number), *leading)

        def with_constants(body: Any) -> Body:
            return runner(body, *split_operands(equation, body, operands)[0])

        if operation in PLAIN_CALLS:
            return runner(bodies[0])(*operands)
        if operation == "cond":
            branches = [self._with_state(runner(body, *operands[1:])) for body in bodies]
            self.state, results = jax.lax.switch(operands[0], branches, self.state)
            return results
        if operation == "scan":
            return self._scan(runner(bodies[0]), equation, operands)
        if operation == "while":
            test, body = (with_constants(settings[name]) for name in ("cond_jaxpr", "body_jaxpr"))
            return self._while(test, body, split_operands(equation, bodies[0], operands)[1])
        if operation == "custom_linear_solve":
            solve = settings["jaxprs"].solve
            return with_constants(solve)(*split_operands(equation, solve, operands)[1])
        return None

    def _with_state(self, body: Body) -> Callable[..., tuple[Any, list[Any]]]:
        def call(state: Any, *inputs: Any) -> tuple[Any, list[Any]]:
            self.state = state
            outputs = body(*inputs)
            return self.state, outputs

        return call

    def _scan(self, body: Body, equation: Any, operands: list[Any]) -> list[Any]:
        fixed, carried = scan_layout(equation)
        start, scanned = operands[fixed : fixed + carried], operands[fixed + carried :]

        def trip(carry: tuple[Any, list[Any]], entries: list[Any]) -> tuple[Any, list[Any]]:
            self.begin_trip(carry[1], entries, scanned)
            inputs = *operands[:fixed], *carry[1], *entries
            state, outputs = self._with_state(body)(carry[0], *inputs)
            return (state, outputs[:carried]), outputs[carried:]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        (self.state, last), stacked = jax.lax.scan(trip, (self.state, start), scanned, **options)
        return [*last, *stacked]

    def _while(self, test: Body, body: Body, start: list[Any]) -> list[Any]:
        def test_condition(state: Any, values: Sequence[Any]) -> tuple[Any, Any, list[Any]]:
            state, (goes_on,) = self._with_state(test)(state, *values)
            return goes_on, state, list(values)

        _, self.state, last = jax.lax.while_loop(
            lambda carry: carry[0],
            lambda carry: test_condition(*self._with_state(body)(carry[1], *carry[2])),
            test_condition(self.state, start),
        )
        return last
