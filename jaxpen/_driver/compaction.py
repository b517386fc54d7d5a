"""A problem of many names or many leaves, restated with few for the solver.

Each term and each leaf costs time to compile, and again in each iteration. So small exact
constraints of one role and kind become one stacked term, and many leaves one vector. What is found
gets its names back before anyone sees it.
"""

import collections
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import on_host
from jaxpen._base.compile import full_precision
from jaxpen._base.placement import data_mesh
from jaxpen._base.status import Fault
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._driver.maximum_rows import MaximumRows
from jaxpen._problem.batching import evaluate_together
from jaxpen._problem.box import flat_box
from jaxpen._problem.dataflow import Dataflow
from jaxpen._problem.every_row import EveryRow
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms, with_terms
from jaxpen._problem.smoothness import classify_smoothness
from jaxpen._problem.terms import Function, is_exact, label_terms, outer_of, output_of
from jaxpen._problem.traced import Traced, trace
from jaxpen._problem.tracing import on_device
from jaxpen._result.result import Check, Constraints, Multipliers, Result
from jaxpen._sources.work import forward_work
from jaxpen._terms.affine import is_affine
from jaxpen._terms.indices import has_doubtful_index

Found = TypeVar("Found", Result, Check)

_ROLES = ("equality", "inequality")
# Fewer cost less than the second trace that restating them takes.
_FEWEST_NAMES, _FEWEST_LEAVES = 8, 16
# A stack's Jacobian evaluates each member for every row or column. Up to this much work, that takes
# no longer than the member would have taken in the solver's loops over the terms.
_MOST_WORK = 2**20


class Compaction:
    """A traced problem and its start in their compact form, which is often the one they had.

    Attributes:
        problem: It has each stack under the name of its first member.
        joined: The user's packing, if `params` is one vector in the place of many leaves.
    """

    def __init__(
        self, problem: Problem, params: PyTree, *, stacks: bool = True, joins: bool = True
    ) -> None:
        # A trace on a mesh has types of its own.
        if data_mesh((problem, params)) or jax.sharding.get_abstract_mesh().size:
            stacks = False
        self._maxima = MaximumRows(problem, params) if stacks else None
        if self._maxima and self._maxima.is_changed:
            with jax.core.eval_context():
                problem = on_device(self._maxima.problem)
        self._stated, self.problem, self.params = problem, problem, params
        packing = Packing.of(params)
        self.joined = packing if stacks and joins and _is_worth_joining(packing) else None
        self._stacks: dict[str, list[list[Any]]] = {
            role: _find_stacks(getattr(problem, role), packing) if stacks else [] for role in _ROLES
        }
        if self.joined is not None or any(self._stacks.values()):
            self.params = _place_beside(self.join(params), params)
            with full_precision():
                restated = self._restate_problem(Packing.of(self.params).like)
            with jax.core.eval_context():
                self.problem = on_device(restated)

    def join(self, params: PyTree) -> PyTree:
        """Return the user's `params` in the compact form. Leading axes are kept."""
        return params if self.joined is None or params is None else self.joined.join(params)

    def split(self, params: PyTree) -> PyTree:
        """Return compact `params` in the user's form. Leading axes are kept."""
        if self.joined is None or params is None:
            return params
        return self.joined.structure.unflatten(self.joined.split(params))

    def restate_multipliers(self, given: Multipliers) -> Multipliers:
        """Return the user's multipliers for the compact problem."""
        given = self._maxima.spread(given) if self._maxima else given
        by_role = dict(zip(_ROLES, given, strict=False))
        for role, stacks in self._stacks.items():
            for names in stacks:
                members = [by_role[role][name] for name in names]
                rest = {name: part for name, part in by_role[role].items() if name not in names}
                by_role[role] = rest | {names[0]: Packing.of(members).join(members)}
        return Multipliers(**by_role, bounds=self.join(given.bounds))

    def expand(self, found: Found) -> Found:
        """Return what was `found` for the compact problem, with the user's names and leaves."""
        if self.problem is not self._stated:
            found = self._rename(found)
        if self._maxima and self._maxima.is_changed:
            given = found if is_traced(found) else jax.device_get(found)
            found = _place_beside(self._maxima.join(given), found.objective)
        return found

    def _rename(self, found: Found) -> Found:
        # Slicing a JAX array would compile a program for each name.
        like, found = found.objective, found if is_traced(found) else jax.device_get(found)
        *by_role, bounds = found.multipliers
        equality, inequality = map(self._unstack, _ROLES, by_role)
        fields: dict[str, Any] = {
            "multipliers": Multipliers(equality, inequality, self.split(bounds)),
            "constraints": Constraints(*map(self._unstack, _ROLES, found.constraints)),
        }
        if isinstance(found, Check):
            return _place_beside(found._replace(**fields), like)
        fields |= {"params": self.split(found.params), "recorded": self.split(found.recorded)}
        diagnosis = self._expand_diagnosis(found)
        return _place_beside(dataclasses.replace(found, **fields, _diagnosis=diagnosis), like)

    def _restate_problem(self, like: PyTree) -> Problem:
        changes: dict[str, Any] = {}
        for role, stacks in self._stacks.items():
            terms = getattr(self._stated, role)
            if stacks:
                stacked = {name for names in stacks for name in names}
                changes[role] = {name: terms[name] for name in terms if name not in stacked}
        problem = dataclasses.replace(self._stated, **changes)
        if self.joined is not None:
            problem = with_terms(problem, lambda _, term: _of_vector(term, self.joined, like))
            problem = dataclasses.replace(problem, bounds=_joined_bounds(problem, self.joined))
        for role, stacks in self._stacks.items():
            for names in stacks:
                members = [getattr(self._stated, role)[name] for name in names]
                getattr(problem, role)[names[0]] = _stack(members, self.joined, like)
        return problem

    def _unstack(self, role: str, values: Any) -> Any:
        terms = getattr(self._stated, role)
        for names in self._stacks[role]:
            packing = Packing.of([output_of(terms[name]) for name in names])
            values = values | dict(zip(names, packing.split(values[names[0]]), strict=True))
        return values

    def _expand_diagnosis(self, result: Result) -> dict[str, Any]:
        """Return the entries that go by term, with the blame for a stack laid on its members."""
        diagnosis = {k: dict(v) if isinstance(v, dict) else v for k, v in result._diagnosis.items()}
        column = {label: n for n, (label, _) in enumerate(labelled_terms(self.problem))}
        for role, stacks in self._stacks.items():
            for names in stacks:
                members = label_terms(
                    role, {name: getattr(self._stated, role)[name] for name in names}
                )
                labels, terms = zip(*members, strict=True)
                sizes = np.array([output_of(term).size for term in terms])
                stack, first = getattr(self.problem, role)[names[0]], labels[0]
                column |= dict.fromkeys(labels, column[first])
                finite = _find_finite(stack, sizes, result.params, diagnosis["finite"][first])
                diagnosis["finite"] |= {label: finite[..., n] for n, label in enumerate(labels)}
                if "faults" in diagnosis:
                    fault, entry = diagnosis["faults"][first], diagnosis["fault_entry"]
                    faults = _find_faulty(terms, sizes, fault, entry)
                    diagnosis["faults"] |= {label: faults[..., n] for n, label in enumerate(labels)}
        if "smoothing" in diagnosis:
            columns = np.array([column[label] for label, _ in labelled_terms(self._stated)])
            diagnosis["smoothing"] = diagnosis["smoothing"][..., columns]
        return diagnosis


def _is_worth_joining(packing: Packing) -> bool:
    is_uniform = len(set(packing.dtypes)) == 1
    return len(packing.shapes) >= _FEWEST_LEAVES and is_uniform


def _find_stacks(terms: Any, packing: Packing) -> list[list[Any]]:
    """Return the names of each stack. What the solver knows of one member it knows of all."""
    if not isinstance(terms, dict) or len(terms) < _FEWEST_NAMES:
        return []
    exact = {name: terms[name].fn.code for name in sorted(terms) if is_exact(terms[name])}
    passes = min(packing.size, sum(code.outputs.size for code in exact.values()))
    by_kind: dict[Hashable, list[Any]] = collections.defaultdict(list)
    for name, code in exact.items():
        work = code.outputs.size + forward_work(code, per_row=False)
        if work * passes > _MOST_WORK or code.jaxpr.effects or not code.outputs.size:
            continue
        smoothness = classify_smoothness(code)
        if not (smoothness and Dataflow(code).is_step()):
            by_kind[code.outputs.dtype, is_affine(code), smoothness].append(name)
    return [names for names in by_kind.values() if len(names) >= _FEWEST_NAMES]


def _stack(members: list[Any], joined: Packing | None, like: PyTree) -> Function:
    calls = [(term.fn, [] if isinstance(term, Function) else [term.args]) for term in members]
    stacked = trace(lambda params: evaluate_together(calls, params, joined), like)
    return Function(stacked.at(members[0].fn.site))


def _of_vector(term: Any, joined: Any, like: PyTree) -> Any:
    """Return `term` as a function of the vector of all the leaves."""

    def call(function: Traced, x: Array, *others: PyTree) -> Array:
        if function.code.jaxpr.effects:
            return function(joined.unflatten(x), *others)
        found = evaluate_together([(function, others)], x, joined)
        return found.reshape(function.code.outputs.shape)

    if isinstance(term, EveryRow):
        term = dataclasses.replace(term, table=_of_vector(term.table, joined, like))
    functions = {"fn": term.fn, "outer": outer_of(term)}
    changed = {
        name: trace(functools.partial(call, f), like, *f.code.arguments[1:]).at(f.site)
        for name, f in functions.items()
        if isinstance(f, Traced)
    }
    return dataclasses.replace(term, **changed)


def _joined_bounds(problem: Problem, joined: Packing) -> Any:
    if is_traced(problem.bounds):
        return tuple(flat_box(problem.bounds, joined.like) or ())
    with on_host(joined.dtype):
        box = flat_box(problem.bounds, joined.like)
    return box and tuple(side.astype(joined.dtype) for side in box)


def _place_beside(tree: PyTree, like: PyTree) -> PyTree:
    """Return `tree` in JAX arrays, beside the first leaf of `like`."""
    first = jax.tree.leaves(like)[0]
    if is_traced(tree) or is_traced(first):
        return tree
    return jax.device_put(tree, first.sharding if getattr(first, "committed", False) else None)


def _find_finite(stack: Function, sizes: np.ndarray, params: PyTree, is_finite: Any) -> Any:
    """Return whether each member is finite. Forward mode keeps one's NaN from the others."""
    if not is_traced(is_finite) and is_finite.all():
        return np.ones((*is_finite.shape, len(sizes)), bool)

    def of_run(params: PyTree, is_finite: Array) -> Array:
        try:
            values, slopes = jax.jvp(stack.fn, (params,), (jax.tree.map(jnp.ones_like, params),))
        except TypeError:
            # A jax.custom_vjp function has no forward mode.
            values, slopes = stack.fn(params), 0
        # An inequality of -inf is a row with no limit.
        is_bad = ~(values < np.inf) | ~jnp.isfinite(slopes)
        is_bad = jnp.zeros(len(sizes), bool).at[np.repeat(np.arange(len(sizes)), sizes)].max(is_bad)
        return is_finite | (is_bad.any() & ~is_bad)

    found = (jax.vmap(of_run) if is_finite.ndim else of_run)(params, is_finite)
    return found if is_traced(found) else np.asarray(found)


def _find_faulty(terms: Any, sizes: np.ndarray, fault: Any, entry: Any) -> Any:
    """Return each member's `Fault`, from that of their stack and the entry at which it lies."""
    fault, entry, ends = fault[..., None], entry[..., None], np.cumsum(sizes)
    is_blamed = (fault == int(Fault.SLOPE)) & (entry >= ends - sizes) & (entry < ends)
    if is_traced(fault) or (fault == Fault.INDEX).any():
        is_blamed |= (fault == int(Fault.INDEX)) & np.array(list(map(has_doubtful_index, terms)))
    return fault * is_blamed
