"""The derivative of a solution: that of its optimality conditions, through the KKT system."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot
from jaxpen._base.tree import PyTree
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.influence import smoothing_of, with_smoothing
from jaxpen._nlp.kink_curvature import KinkWidths, with_kink_curvature
from jaxpen._nlp.lagrangian import Conditions, Summaries, conditions_by_data, finite_rows
from jaxpen._problem.mixture import Mixture
from jaxpen._problem.problem import Problem, labelled_terms, with_terms
from jaxpen._problem.terms import FiniteSum
from jaxpen._result.result import Constraints, Multipliers, Result
from jaxpen._sensitivity.fitting import fit_model, jumps_of
from jaxpen._sensitivity.jumps import find_jumps, mark_varied, needs_secants
from jaxpen._sensitivity.regularity import Defect, LocalModel
from jaxpen._sensitivity.secants import with_secants
from jaxpen._sensitivity.system import KKTVector
from jaxpen._terms.jumping_term import JumpWidths

Map = Callable[[Array], Array]


class Outputs(NamedTuple):
    """The fields of a `Result` that depend on the problem."""

    params: PyTree
    objective: Array
    multipliers: Multipliers
    constraints: Constraints
    history: Any
    recorded: PyTree

    @classmethod
    def of(cls, result: Result) -> "Outputs":
        return cls(*(getattr(result, name) for name in cls._fields))


class KKTPoint(NamedTuple):
    """What the linear parts need of a `LocalModel`."""

    x: Array
    multipliers: Array
    sides: Array
    bound_multipliers: Array
    smoothing: Array | None
    mixtures: list[Mixture]
    jumps: dict[int, JumpWidths]
    kinks: KinkWidths | None
    summaries: Summaries
    is_defective: Array
    undetermined: tuple[Array, Array]

    @classmethod
    def of(cls, model: LocalModel, result: Result) -> "KKTPoint":
        is_defective = model.defect() != Defect.NONE
        return cls(
            model.x,
            model.multipliers,
            model.sides,
            xp.where(is_defective, 0, model.step.bounds),
            smoothing_of(model.flat),
            [model.flat.tails[index].term.tail.mixture for index in model.flat.rare],
            jumps_of(model.flat, result),
            model.kinks,
            model.lagrangian.summaries,
            is_defective,
            model.system.undetermined(),
        )


class Perturbation(NamedTuple):
    """What a change of the problem does at the fixed point."""

    right: Array
    """For `response`."""
    objective: Array
    values: Array
    link: Array
    """Zero, unless the solution has no derivative."""


def solution_tangents(
    problem: Problem, result: Result, key: Array, changes: list[Any], is_nested: bool = False
) -> Outputs:
    """`changes` has a tangent for each leaf of the traced `problem`, or None if it is constant.

    If the solve `is_nested` in a term, its objective's tangent is the envelope theorem's alone.
    That needs no factorisation, and at a degenerate solution it is a subgradient, as that of
    `maximum` is. The outer run checks the slope at its end.
    """
    model = fit_model(problem, result, key)
    point, respond = KKTPoint.of(model, result), functools.partial(response, model)
    jumps = find_jumps(mark_varied(changes), problem, result.params, point.jumps, key)
    has_jumps = jnp.array([False, *jumps.values()]).any()
    point = point._replace(is_defective=point.is_defective | has_jumps)
    perturbation = perturb(problem, result.params, point, key, changes)
    solved = _linear(respond, respond, perturbation.right)
    tangents = output_tangents(problem, Outputs.of(result), point, perturbation, solved)
    if not is_nested or model.kinks:
        return tangents
    _, rows, bounds = model.solution
    point = point._replace(
        multipliers=rows,
        sides=jnp.sign(bounds),
        bound_multipliers=bounds,
        is_defective=~result.success | has_jumps,
    )
    envelope = perturb(problem, result.params, point, key, changes)
    objective = _unknown_where(point.is_defective, envelope.objective + envelope.link)
    return tangents._replace(objective=objective)


def perturb(
    problem: Problem, params: PyTree, point: KKTPoint, key: Array, changes: list[Any]
) -> Perturbation:
    flat = with_smoothing(FlatProblem(problem, params, has_jacobian=False), point.smoothing)
    change, moved = _change_of_conditions(flat.with_mixtures(point.mixtures), point, key, changes)
    # In reverse mode NaN must reach every input, even one that the conditions do not show.
    every_input = sum(change.sum().astype(flat.dtype) for change in changes if change is not None)
    return Perturbation(
        jnp.concatenate([-change.gradient, -change.values, moved, jnp.zeros(flat.m, flat.dtype)]),
        # The envelope theorem, which needs no solve.
        change.lagrangian - dot(point.bound_multipliers, moved),
        change.values,
        jnp.where(point.is_defective, every_input, 0),
    )


def response(model: LocalModel, right: Array) -> Array:
    """The KKT system's solution (d, a, z), then J·d. A fourth part of `right` acts through Jᵀ,
    which makes the map its own transpose."""
    force, values, moved, pull = _parts(model.flat, right)
    found = model.system.solve_consistent(
        KKTVector(force + dot(pull, model.means.jacobian), values, moved)
    )
    return xp.concatenate([*found, dot(model.means.jacobian, found.x)])


def _parts(flat: FlatProblem, vector: Array) -> list[Array]:
    parts = xp.split(vector, np.cumsum([flat.n, flat.m, flat.n]))
    # XLA fails on an empty slice of a concatenation of constants.
    return [part if part.size else xp.zeros(0, vector.dtype) for part in parts]


def output_tangents(
    problem: Problem, result: Outputs, point: KKTPoint, perturbation: Perturbation, found: Array
) -> Outputs:
    """The result's tangents, from the `response` that was `found`."""
    flat = FlatProblem(problem, result.params, has_jacobian=False)
    x, rows, bounds, values = _parts(flat, found)
    x, objective, values, rows, bounds, path = (
        _unknown_where(point.is_defective | unknown, tangent + perturbation.link)
        for tangent, unknown in (
            (x, False),
            (perturbation.objective, False),
            (perturbation.values + values, False),
            (rows, point.undetermined[0]),
            (bounds, point.undetermined[1]),
            (perturbation.objective, True),
        )
    )
    return Outputs(
        flat.unflatten(x),
        objective,
        Multipliers(*flat.by_name(rows), flat.unflatten(bounds)),
        Constraints(*flat.by_name(values)),
        *jax.tree.map(lambda a: jnp.full_like(a, path), (result.history, result.recorded)),
    )


def _change_of_conditions(
    flat: FlatProblem, point: KKTPoint, key: Array, changes: list[Any]
) -> tuple[Conditions, Array]:
    """At the fixed point: the conditions' tangent, and that of the bounds that hold."""
    structure: Any
    leaves, structure = jax.tree.flatten(flat.problem)
    varied = [index for index, change in enumerate(changes) if change is not None]
    varies = dict(labelled_terms(structure.unflatten(mark_varied(changes))))
    usable = {}
    for label, term in zip(flat.labels, flat.terms, strict=True):
        if isinstance(term.term, FiniteSum) and varies[label].weights:
            usable[label] = finite_rows(term, point.x)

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
        moved = FlatProblem(
            with_terms(problem, with_live_padding), flat.unflatten(point.x), has_jacobian=False
        )
        if secants := {
            label: with_secants(moved.terms[n], marks, point.jumps[n], point.x, flat.box)
            for n, label in enumerate(flat.labels)
            if n in point.jumps and (marks := needs_secants(flat.terms[n].term, varies[label]))
        }:
            moved = moved.rebuild(with_terms(moved.problem, secants.get))
        moved = moved.smooth_jumps(point.jumps)
        if point.kinks:
            problem = with_kink_curvature(moved, point.kinks)
            moved = FlatProblem(problem, flat.unflatten(point.x), has_jacobian=False)
        held = jnp.zeros_like(point.x)
        if moved.box is not None:
            held = jnp.where(point.sides < 0, moved.box.lower, held)
            held = jnp.where(point.sides > 0, moved.box.upper, held)
        return conditions_by_data(moved, key, point.x, point.multipliers, point.summaries), held

    return jax.jvp(conditions, [leaves[i] for i in varied], [changes[i] for i in varied])[1]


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
