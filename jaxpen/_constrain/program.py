"""All the terms as one traced program, which one backward pass differentiates.

XLA merges equal forward passes, but never backward ones, so what the terms have in common is merged
here first. Sharing a backward pass would let one term's NaN reach all the others, so each term's
own part is fenced off.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxpen._base.jaxprs import apply_equation, inner_jaxprs
from jaxpen._base.tree import PyTree, is_numpy
from jaxpen._problem.jaxpr_key import operation_key

_HARMLESS = {
    *("add", "sub", "neg", "reduce_sum", "select_n", "convert_element_type", "stop_gradient"),
    *("slice", "dynamic_slice", "split", "unstack", "gather", "concatenate", "stack"),
    *("squeeze", "reshape", "broadcast_in_dim", "transpose"),
}
"""Operations whose derivative does not depend on the values, and so makes no NaN."""
_LARGEST_COMPARED = 2**16
"""Larger constants are equal only if they are the same object."""
_LOSS = 1
"""The bit of the first output, in a set of outputs."""


class Program:
    """A function that returns `(outputs, others)`: a list of arrays, and any pytree.

    The first output is the loss, whose NaN is left for the user's optimiser to see. `shapes` has
    the shapes of both, and `avals` the types of the outputs.
    """

    def __init__(self, function: Callable[..., Any], *args: Any, axes: Sequence[Any] = ()) -> None:
        """`axes` are names that the function may use, although no map binds them now."""
        sizes = [(axis, 1) for axis in axes] or None
        trace = jax.make_jaxpr(function, axis_env=sizes, return_shape=True)
        self._closed, self.shapes = trace(*args)
        self.avals = self._closed.out_avals[: len(self.shapes[0])]
        self._equations, self._results = _merge_duplicates(self._closed)
        self._users: dict[Any, int] = collections.defaultdict(int)
        for number, result in enumerate(self._results[: len(self.shapes[0])]):
            self._add_users([result], 1 << number)
        for equation, operands in reversed(self._equations):
            self._add_users(operands, self._users_of(equation.outvars))

    def find_readers(self, first: int) -> list[bool]:
        """Return for each output whether it depends on an input leaf from number `first` on."""
        users = self._users_of(self._closed.jaxpr.invars[first:])
        return [bool(users >> number & 1) for number in range(len(self.avals))]

    def find_constrained(self) -> list[bool]:
        """Return for each input leaf whether any output but the loss depends on it."""
        return [self._users[leaf] > _LOSS for leaf in self._closed.jaxpr.invars]

    def evaluate(self, x: list[Array], combine: Callable[[list[Array]], Any]) -> tuple[Any, PyTree]:
        """Return `combine` of the outputs, fenced for reverse mode, and the other results."""
        results = self._run(x, self._equations, self._results, self._find_fences())
        outputs, others = jax.tree.unflatten(jax.tree.structure(self.shapes), results)
        return combine(outputs), others

    def evaluate_only(self, x: list[Array], numbers: Sequence[int]) -> list[Array]:
        """Return the outputs with these `numbers`, fenced, and compute nothing else."""
        wanted = sum(1 << number for number in numbers)
        needed = [pair for pair in self._equations if self._users_of(pair[0].outvars) & wanted]
        return self._run(x, needed, [self._results[n] for n in numbers], self._find_fences())

    def push_forward(self, x: list[Array], tangent: list[Array]) -> list[Array]:
        """Return the outputs' slopes along `tangent`."""

        def outputs(x: list[Array]) -> list[Array]:
            return self._run(x, self._equations, self._results[: len(self.avals)], set())

        if not _has_custom_vjp(self._closed):
            return jax.jvp(outputs, (x,), (tangent,))[1]
        # A jax.custom_vjp function has no forward mode, so its reverse mode is transposed.
        values, pull_back = jax.vjp(outputs, x)
        return jax.vjp(pull_back, list(map(jnp.zeros_like, values)))[1]((tangent,))[0]

    def _run(
        self, x: list[Array], equations: list[Any], results: list[Any], fences: Any
    ) -> list[Array]:
        jaxpr = self._closed.jaxpr
        values = dict(zip(jaxpr.constvars, self._closed.consts, strict=True))
        values.update(zip(jaxpr.invars, x, strict=True))

        def read(atom: Any, equation: Any = None) -> Any:
            if isinstance(atom, Literal):
                return atom.val
            return _fence(values[atom]) if (id(equation), atom) in fences else values[atom]

        for equation, operands in equations:
            found = apply_equation(jaxpr, equation, [read(atom, equation) for atom in operands])
            values.update(zip(equation.outvars, found, strict=True))
        return [jnp.asarray(read(atom), atom.aval.dtype) for atom in results]

    def _find_fences(self) -> set[tuple[int, Any]]:
        """Return the operands at which a NaN would leave the constraints that made it."""
        fences, exposed, inputs = set(), set[Any](), set(self._closed.jaxpr.invars)
        for equation, operands in reversed(self._equations):
            users, name = self._users_of(equation.outvars), equation.primitive.name
            if users & _LOSS or (name in _HARMLESS and exposed.isdisjoint(equation.outvars)):
                continue
            # The mean of a group that the batch lacks is 0/0. It stops there, to spare the rest.
            is_ratio = name == "div" and not isinstance(operands[1], Literal)
            for atom in operands:
                if isinstance(atom, Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):
                    continue
                if is_ratio or atom in inputs or self._users[atom] != users:
                    fences.add((id(equation), atom))
                else:
                    exposed.add(atom)
        return fences

    def _add_users(self, atoms: Sequence[Any], users: int) -> None:
        for atom in atoms:
            if not isinstance(atom, Literal):
                self._users[atom] |= users

    def _users_of(self, variables: Sequence[Any]) -> int:
        return functools.reduce(int.__or__, (self._users[variable] for variable in variables), 0)


@jax.custom_vjp
def _fence(value: Array) -> Array:
    """The identity, whose reverse mode passes only finite numbers."""
    return value


_fence.defvjp(lambda value: (value, None), lambda _, a: (jnp.where(jnp.isfinite(a), a, 0),))


def _merge_duplicates(closed: Any) -> tuple[list[tuple[Any, list[Any]]], list[Any]]:
    """Eliminate common subexpressions. Return each equation with its operands, and the results."""
    jaxpr, constants = closed.jaxpr, dict[Hashable, Any]()
    merged = {
        variable: constants.setdefault((variable.aval, _identify(value)), variable)
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True)
    }

    def rename(atoms: Sequence[Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else merged.get(atom, atom) for atom in atoms]

    equations, by_operands = [], dict[Hashable, dict[Hashable, Any]]()
    for equation in jaxpr.eqns:
        operands = rename(equation.invars)
        key = tuple((a.aval, _identify(a.val)) if isinstance(a, Literal) else a for a in operands)
        rivals = by_operands.setdefault((equation.primitive, key), {})
        # An operation's own key may have to trace a custom rule, so it waits for a rival.
        if (first := rivals.pop(None, None)) is not None:
            rivals[operation_key(jaxpr, first, rules=True)] = first
        own = operation_key(jaxpr, equation, rules=True) if rivals else None
        if own in rivals and not equation.effects:
            merged.update(zip(equation.outvars, rivals[own].outvars, strict=True))
        else:
            rivals[own] = equation
            equations.append((equation, operands))
    return equations, rename(jaxpr.outvars)


def _identify(value: Any) -> Hashable:
    is_plain = is_numpy(value) or isinstance(value, int | float | np.generic)
    is_small = is_plain and np.size(value) <= _LARGEST_COMPARED
    return np.asarray(value).tobytes() if is_small else id(value)


def _has_custom_vjp(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name == "custom_vjp_call"
        or any(map(_has_custom_vjp, inner_jaxprs(equation)))
        for equation in jaxpr.eqns
    )
