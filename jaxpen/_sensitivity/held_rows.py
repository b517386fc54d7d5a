"""A limit on every row as the plain constraints that held a solution, for its derivatives.

The other rows are slack, so no small change of the problem brings them in.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import with_entry, xp
from jaxpen._base.control import when
from jaxpen._base.linalg import dot, epsilon
from jaxpen._base.tree import PyTree
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.every_row import EveryRow, WorkingSet, has_row_limits
from jaxpen._problem.problem import Problem, with_terms
from jaxpen._problem.terms import Exact, FiniteSum, label_terms, named_like
from jaxpen._result.result import Result
from jaxpen._sources.sources import Table
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.row_limit import RowLimit, survey_rows
from jaxpen._terms.term import Linearization


class HeldRows(NamedTuple):
    """A problem and its result, in which each limit is an `Exact` term with a row for each slot."""

    problem: Problem
    result: Result
    rows: dict[str, Array]
    """For each limit, by label, the rows of its table."""
    largest: dict[str, Array]
    """For each, the slot with the largest margin."""


def hold_rows(problem: Problem, result: Result) -> HeldRows:
    if not has_row_limits(problem):
        return HeldRows(problem, result, {}, {})
    flat = FlatProblem(problem, result.params, has_jacobian=False)
    saved = result._diagnosis["working_sets"]
    x, sets, largest = flat.flatten(result.params), {}, {}
    for index in flat.row_limits:
        held = saved[flat.labels[index]]
        sets[index] = WorkingSet(*(xp.asarray(held[name]) for name in WorkingSet._fields))
    at = flat.with_working_sets(sets).unsampled_linearizations(x)
    for index, limit in flat.row_limits.items():
        sets[index], largest[flat.labels[index]] = _with_largest(limit, x, sets[index], at[index])
    flat = flat.with_working_sets(sets)

    def as_exact(_: str, term: Any) -> Any:
        return Exact(term.fn, term.args) if isinstance(term, EveryRow) else term

    each = _by_label(result.multipliers, lambda label, _: saved[label]["multipliers"], saved)
    return HeldRows(
        with_terms(flat.problem, as_exact),
        dataclasses.replace(result, multipliers=each),
        {flat.labels[index]: held.rows for index, held in sets.items()},
        largest,
    )


def _with_largest(
    limit: RowLimit, x: Array, held: WorkingSet, at: Linearization
) -> tuple[WorkingSet, Array]:
    """A result reports the largest margin, which a working set that is all slack may lack."""
    values = at.value

    def search(_: Any) -> tuple[WorkingSet, Array]:
        found = TermGroup([limit.table])(survey_rows, None, x, held)
        place = xp.argmax(found.margins)
        slot = xp.where(place < limit.size, place, xp.argmin(values)).astype(np.int32)
        new = found.rows[place], found.entries[place], 0
        return WorkingSet(*(with_entry(a, slot, b) for a, b in zip(held, new, strict=True))), slot

    sums = dot(abs(at.jacobian), xp.abs(x))
    is_slack = (values < -xp.maximum(held.shifts, epsilon(x) ** 0.5 * sums)).all()
    return when(is_slack, search, (held, xp.argmax(values).astype(np.int32)))


def held_changes(problem: Problem, held: HeldRows, changes: list[Any]) -> list[Any]:
    """Return the tangents of `held.problem`'s leaves from those of `problem`'s. None is zero."""
    if not held.rows:
        return changes

    def gather_rows(label: str, term: Any) -> Any:
        if not isinstance(term, EveryRow):
            return term

        def gather(change: Any) -> Any:
            if change is False:
                return False
            table = Table(FiniteSum(term.table.fn, change), 1, change.dtype)
            return table.fetch(held.rows[label]).rows

        return Exact(term.fn, (WorkingSet(*[False] * 3), jax.tree.map(gather, term.table.data)))

    tangents = jax.tree.unflatten(
        jax.tree.structure(problem), [False if a is None else a for a in changes]
    )
    return [None if a is False else a for a in jax.tree.leaves(with_terms(tangents, gather_rows))]


def as_stated(tangents: Any, held: HeldRows) -> Any:
    """Return the tangents of a result's fields, from those of `held.result`'s."""
    return tangents._replace(
        multipliers=_by_label(tangents.multipliers, lambda _, each: each.sum(), held.rows),
        constraints=_by_label(tangents.constraints, lambda n, a: a[held.largest[n]], held.rows),
    )


def _by_label(record: Any, change: Any, labels: Any) -> PyTree:
    pairs = label_terms("inequality", record.inequality)
    parts = [change(label, part) if label in labels else part for label, part in pairs]
    return record._replace(inequality=named_like(record.inequality, parts))
