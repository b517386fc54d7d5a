"""Checks of a problem as it was stated, made before anything is traced."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.float64 import has_x64
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._data.disk import DiskArray
from jaxpen._data.frames import is_frame, refuse_misaligned
from jaxpen._data.masked import refuse_masked, refuse_masked_rows
from jaxpen._data.narrowed import find_original
from jaxpen._data.sparse import is_sparse_data, sparse_parts
from jaxpen._problem.box import validate_bounds
from jaxpen._problem.every_row import EveryRow, means_every_row
from jaxpen._problem.forms import (
    Converter,
    is_table,
    refuse_missing_values,
    tables_in,
    within_reach,
)
from jaxpen._problem.integers import refuse_wrapped_entries
from jaxpen._problem.mixture import RAREST_PLAIN, suits_plain_draws
from jaxpen._problem.outer import refuse_bad_outer
from jaxpen._problem.problem import Problem, labelled_terms, with_terms
from jaxpen._problem.terms import (
    Chance,
    CVaR,
    Expectation,
    FiniteSum,
    Minibatch,
    Term,
    level_of,
    outer_of,
)
from jaxpen._problem.validation import require_between

MAX_ROWS = 2**30

_RAREST_TAIL = 1e-12
"""A uniform number in float64 still has thousands of values beyond it."""


def checked_problem(problem: Problem, params: PyTree, *, streams: bool = False) -> Problem:
    """`problem`, ready to be traced. If the caller `streams`, arrays on disk may stay there."""
    problem = checked_terms(problem)
    for leaf in jax.tree.leaves(problem.bounds):
        refuse_masked("A bound", leaf)
    validate_bounds(problem.bounds, params)
    return within_reach(problem, streams=streams)


def checked_terms(problem: Problem) -> Problem:
    """`problem` with its data converted, once all but the parameters has been checked."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}. Wrap the objective: Problem(objective)."
        )
    if problem.jacobian not in (None, "fwd", "rev"):
        raise ValueError(f'jacobian is {problem.jacobian!r}. It must be "fwd", "rev" or None.')
    for role, terms in (("equality", problem.equality), ("inequality", problem.inequality)):
        if isinstance(terms, dict) and len({isinstance(name, str) for name in terms}) > 1:
            raise TypeError(f"{role} has the names {list(terms)}. Make them all strings.")
    convert = Converter()
    return with_terms(problem, lambda label, term: checked_term(label, term, convert))


def refuse_statistics(problem: Problem, user: str) -> None:
    """For what rests on unbiased minibatch estimates."""
    for label in statistics_of(problem):
        raise ValueError(
            f"{label} is not a plain mean, so a minibatch's estimate of it is biased, and "
            f"{user} cannot take it. Use the default method, Auto()."
        )


def statistics_of(problem: Problem) -> list[str]:
    """The labels of the terms that are not plain means."""
    return [
        label
        for label, term in labelled_terms(problem)
        if outer_of(term) is not None or isinstance(term, Chance | CVaR | EveryRow)
    ]


def validate_level(label: str, term: Chance | CVaR) -> None:
    """Refuse a tail in the wrong role, or with a share that cannot be met."""
    kind, level = type(term).__name__, level_of(term)
    name = f"{label}: `{'at_most' if isinstance(term, Chance) else 'tail'}`"
    if label.startswith("equality") or (label == "objective" and isinstance(term, Chance)):
        raise ValueError(
            f"{label} is a {kind}, which cannot stand there. Pass it as an inequality."
        )
    if is_traced(level):
        raise TypeError(f"{name} sets the sample's size, so it cannot be traced. Pass a float.")
    if not np.ndim(level) and means_every_row(term):
        return _refuse_endless_rows(name, term.term)
    require_between(name, level, 0, 1)
    is_resolved = level >= _RAREST_TAIL * (1 - 1e-9) and suits_plain_draws(1 - level)
    if isinstance(term.term, Expectation) and not is_resolved:
        raise ValueError(
            f"{name} is {level:g}, and draws can resolve a share from {_RAREST_TAIL:g} to "
            f"1 - {RAREST_PLAIN:g}. Use a FiniteSum of importance samples, with their `weights`."
        )


def _refuse_endless_rows(name: str, term: Any) -> None:
    if isinstance(term, Expectation):
        raise ValueError(
            f"{name} is 0, and no number of draws can show that an event never happens. Give a "
            "positive limit, or a FiniteSum of scenarios, each of which must then hold."
        )
    if isinstance(term, Minibatch):
        raise ValueError(
            f"{name} is 0, which means every row of a table, and `constrain` sees only batches. "
            "Give a positive limit, use PerExample, or pass the table to `solve` as a FiniteSum."
        )


def _validate_tail(label: str, term: Chance | CVaR) -> None:
    if not isinstance(term.term, FiniteSum | Expectation) or term.term.outer is not None:
        raise TypeError(
            f"{label}: {type(term).__name__} needs the rows of a term. Give it FiniteSum(fn, data) "
            "or Expectation(fn, sample), without `outer`."
        )
    validate_level(label, term)


def checked_term(label: str, term: Any, convert: Converter) -> Any:
    if isinstance(term, Chance | CVaR):
        _validate_tail(label, term)
        return dataclasses.replace(term, term=checked_term(label, term.term, convert))
    if not isinstance(term, Term):
        several = "" if label == "objective" else " Give several constraints as a dict by name."
        raise TypeError(
            f"{label} is a {type(term).__name__}, not a term. Pass a function of the parameters, "
            f"or an Exact, FiniteSum or Expectation.{several}"
        )
    if isinstance(term, Minibatch):
        raise TypeError(
            f"{label}: Minibatch is for `constrain` only. Here, use FiniteSum(fn, data), whose fn "
            "takes one row."
        )
    if not callable(term.fn) or (isinstance(term, Expectation) and not callable(term.sample)):
        raise TypeError(
            f"{label}: {type(term).__name__} was given something that is not a function. The forms "
            "are Exact(fn, args), FiniteSum(fn, data) and Expectation(fn, sample)."
        )
    refuse_bad_outer(label, outer_of(term))
    if isinstance(term, FiniteSum):
        term = _checked_sum(label, term, convert)
    for leaf in jax.tree.leaves(term):
        if not isinstance(leaf, numbers.Number) and not _is_numeric_array(leaf):
            raise TypeError(
                f"{label}: its arguments hold a {type(leaf).__name__} that is not numeric. Pass "
                "numbers and arrays only, and let the function close over the rest."
            )
        refuse_masked(f"{label}: an argument", leaf)
    return _without_masks(term)


def _checked_sum(label: str, given: FiniteSum, convert: Converter) -> FiniteSum:
    term = convert(label, _with_all_digits(given) if has_x64() else given)
    refuse_masked(f"{label}: `weights`", term.weights)
    _validate_weights(label, term.weights, _checked_rows(label, term.data))
    refuse_missing_values(label, given, term.weights)
    for matrix in sparse_parts(term.data):
        refuse_wrapped_entries(label, matrix.entries)
    tables = _named_tables(given)
    refuse_misaligned(label, {name: table for name, table in tables.items() if is_frame(table)})
    weights = None if is_traced(term.weights) else term.weights
    for name, table in _named_tables(term).items():
        if isinstance(table, DiskArray) and name != "weights":
            table.weightings.append(weights)
        refuse_masked_rows(f"{label}: `{name}`", table, [weights])
    return _without_masks(term)


def _with_all_digits(term: FiniteSum) -> FiniteSum:
    """Return `term` with the float64 originals of any tables that `shard` narrowed."""

    def widest(table: Any) -> Any:
        wide = find_original(table).wide
        return table if wide is None else wide

    return jax.tree.map(widest, term, is_leaf=is_table)


def _named_tables(term: FiniteSum) -> dict[str, Any]:
    tables = jax.tree.leaves_with_path(term.data, is_leaf=is_table)
    named = {f"data{jax.tree_util.keystr(path)}": table for path, table in tables}
    return named | {"weights": term.weights}


def _without_masks(term: Any) -> Any:
    """Return `term` with plain arrays, since JAX refuses a masked one even if nothing is masked."""
    if not any(map(np.ma.isMaskedArray, jax.tree.leaves(term))):
        return term
    return jax.tree.map(lambda a: a.data if np.ma.isMaskedArray(a) else a, term)


def _is_numeric_array(leaf: Any) -> bool:
    is_numpys = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufcV"
    return isinstance(leaf, Array | DiskArray) or is_sparse_data(leaf) or is_numpys


def _checked_rows(label: str, data: PyTree) -> int:
    leaves = tables_in(data)
    if not leaves or not all(_is_numeric_array(leaf) and leaf.ndim for leaf in leaves):
        raise TypeError(
            f"{label}: `data` must be numeric arrays with one row per example, or a pytree of "
            "them. A pandas frame, a sparse matrix or an array on disk is one. Convert a list or "
            "any other kind of table with np.asarray."
        )
    rows, *others = dict.fromkeys(leaf.shape[0] for leaf in leaves)
    if others:
        raise ValueError(
            f"{label}: the arrays in `data` have {rows} and {others[0]} rows. FiniteSum averages "
            "over the leading axis, so they must agree."
        )
    if rows == 0:
        raise ValueError(f"{label}: `data` has no rows, so its mean is undefined. Pass some.")
    if rows > MAX_ROWS:
        raise ValueError(
            f"{label}: `data` has {rows:,} rows, and the limit is {MAX_ROWS:,}. Group several "
            "examples in a row, or sample them with an Expectation."
        )
    return rows


def _validate_weights(label: str, weights: Any, rows: int) -> None:
    if weights is None:
        return
    if not _is_numeric_array(weights) or weights.shape != (rows,):
        raise ValueError(f"{label}: `weights` must be an array of shape ({rows},), one per row.")
    if is_traced(weights):
        return
    if isinstance(weights, DiskArray):
        weights = np.array(weights.survey[:2])
    if not isinstance(weights, Array) or len(weights.devices()) == 1:
        # In NumPy, which compiles nothing.
        weights = np.asarray(weights)
    with jax.ensure_compile_time_eval():
        least, most = float(weights.min()), float(weights.max())
    if not 0 <= least <= most < np.inf:
        raise ValueError(
            f"{label}: `weights` must be finite and not negative. Use 0 to drop a row."
        )
    if most == 0:
        raise ValueError(
            f"{label}: every weight is zero, so the mean is undefined. Check that the mask selects "
            "at least one row."
        )
