"""The derivative of a solution: that of its optimality conditions, through the Newton system."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpen._base.linalg import dot
from jaxpen._base.tree import PyTree
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.lagrangian import Conditions, Lagrangian, finite_rows
from jaxpen._problem.dataflow import Dataflow, carries_slope
from jaxpen._problem.problem import Problem, labelled_terms, with_terms
from jaxpen._problem.terms import Expectation, FiniteSum
from jaxpen._result.result import Constraints, Multipliers, Result
from jaxpen._sensitivity.regularity import Defect, Neighbourhood, Point
from jaxpen._sensitivity.system import Triple

Map = Callable[[Array], Array]

_MOST_DENSE = 400


class Moving(NamedTuple):
    """The fields of a `Result` that depend on the problem."""

    params: PyTree
    objective: Array
    multipliers: Multipliers
    constraints: Constraints
    history: Any
    recorded: PyTree

    @classmethod
    def of(cls, result: Result) -> "Moving":
        return cls(*(getattr(result, name) for name in cls._fields))


def solution_tangents(problem: Problem, result: Result, key: Array, changes: list[Any]) -> Moving:
    """`changes` has a tangent for each leaf of the traced `problem`, or None if it is constant."""
    flat = FlatProblem(problem, result.params)
    near = Neighbourhood(Lagrangian(flat, key), Point.of(flat, result), dense=flat.n <= _MOST_DENSE)
    # An expectation's Newton step is at least as long as the sampling error of these draws.
    is_defective = near.defect(near.step.x if flat.has_streams else None) != Defect.NONE

    change, moved = _change_of_conditions(near, key, changes)
    right, unravel = ravel_pytree(Triple(-change.gradient, -change.values, moved))

    def solve(right: Array) -> Array:
        return jnp.concatenate(near.system.exact(unravel(right)))

    found = unravel(_linear(solve, solve, right))
    # The envelope theorem, which needs no solve.
    objective = change.lagrangian - dot(jnp.where(is_defective, 0, near.step.bounds), moved)
    values = change.values + dot(near.means.jacobian, found.x)

    # In reverse mode NaN must reach every input, even one that the conditions do not show.
    every_input = sum(change.sum().astype(flat.dtype) for change in changes if change is not None)
    link = jnp.where(is_defective, every_input, 0)
    rows, bounds = near.system.undetermined()
    x, objective, values, rows, bounds, path = (
        _unknown_where(is_defective | unknown, tangent + link)
        for tangent, unknown in (
            (found.x, False),
            (objective, False),
            (values, False),
            (found.rows, rows),
            (found.bounds, bounds),
            (objective, True),
        )
    )
    return Moving(
        flat.unflatten(x),
        objective,
        Multipliers(*flat.by_name(rows), flat.unflatten(bounds)),
        Constraints(*flat.by_name(values)),
        *jax.tree.map(lambda a: jnp.full_like(a, path), (result.history, result.recorded)),
    )


def _change_of_conditions(
    near: Neighbourhood, key: Array, changes: list[Any]
) -> tuple[Conditions, Array]:
    """At the fixed point: the conditions' tangent, and that of the bounds that hold."""
    flat = near.lagrangian.flat
    structure: Any
    leaves, structure = jax.tree.flatten(flat.problem)
    varied = [index for index, change in enumerate(changes) if change is not None]
    varies = dict(labelled_terms(structure.unflatten([c is not None for c in changes])))
    usable = {}
    for label, term in zip(flat.labels, flat.terms, strict=True):
        if isinstance(term.term, Expectation):
            _refuse_jumps(label, varies[label].sample)
        if isinstance(term.term, FiniteSum) and varies[label].weights:
            usable[label] = finite_rows(term, near.x)

    def with_live_padding(label: str, term: Any) -> Any:
        # A row of weight zero is replaced by another, whose derivative its weight would get.
        if label not in usable:
            return term
        weights = term.weights.astype(flat.dtype)
        negligible = flat.epsilon**3 * jax.lax.stop_gradient(weights.max())
        is_live = usable[label] | (weights > 0)
        return dataclasses.replace(term, weights=jnp.where(is_live, weights + negligible, 0))

    # Reverse mode would otherwise keep a copy of the tables.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def conditions(*values: Array) -> tuple[Conditions, Array]:
        given = dict(zip(varied, values, strict=True))
        problem = structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
        moved = FlatProblem(with_terms(problem, with_live_padding), flat.unflatten(near.x))
        held = jnp.zeros_like(near.x)
        if moved.box is not None:
            held = jnp.where(near.sides < 0, moved.box.lower, held)
            held = jnp.where(near.sides > 0, moved.box.upper, held)
        return Lagrangian(moved, key).conditions(near.x, near.multipliers, by_data=True), held

    return jax.jvp(conditions, [leaves[i] for i in varied], [changes[i] for i in varied])[1]


def _refuse_jumps(label: str, sampler: Any) -> None:
    """`sampler` has, in the place of each number that it reads, whether that is varied."""
    flow = Dataflow(sampler.code)
    varied = [
        node for node, varies in zip(flow.inputs, jax.tree.leaves(sampler), strict=False) if varies
    ]
    random = flow.reached(flow.first_argument)
    if flow.depends_on(node for node in flow.reached(varied) & random if not carries_slope(node)):
        raise NotImplementedError(
            f"`sample` of {label} makes a discrete choice that depends on a value being "
            "differentiated, so the draws' derivative is not that of their mean. Draw from a fixed "
            "distribution and weight `fn` by the likelihood ratio, or sum over the outcomes."
        )


def _linear(forward: Map, transposed: Map, value: Array) -> Array:
    """`forward(value)`, which JAX takes to be linear without looking inside."""
    return jax.lax.custom_linear_solve(
        lambda a: a, value, lambda _, a: forward(a), lambda _, a: transposed(a)
    )


def _unknown_where(unknown: Array, tangent: Array) -> Array:
    """NaN where `unknown`. In reverse mode, an entry that the caller leaves out spoils nothing."""
    return _linear(
        lambda a: jnp.where(unknown, np.nan, a),
        lambda a: jnp.where(unknown & (a != 0), np.nan, a),
        tangent,
    )
