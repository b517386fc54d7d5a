"""`uncertainty`: the standard errors of a result."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import on_host
from jaxpen._base.cache import ProgramCache
from jaxpen._base.compile import is_staging, is_transformed, jitted
from jaxpen._base.keys import RunKey, key_for
from jaxpen._base.tree import PyTree, is_traced, refuse_derivatives
from jaxpen._driver.debugging import not_debugging
from jaxpen._driver.host import for_the_user
from jaxpen._driver.shard import with_data
from jaxpen._oracles.sparse.problem import has_many_rows, host_problem
from jaxpen._problem.forms import row_count
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms, unwrapped_terms
from jaxpen._problem.statement import checked_problem
from jaxpen._problem.tail import Tail
from jaxpen._problem.terms import Expectation, FiniteSum, labelled, outer_of, output_of
from jaxpen._problem.tracing import on_device, site_of, traced_problem
from jaxpen._problem.validation import checked_key, checked_params
from jaxpen._result.result import Result
from jaxpen._sensitivity.regularity import Defect, Neighbourhood
from jaxpen._sensitivity.report import Uncertainty
from jaxpen._sensitivity.sandwich import Groups, fresh_blocks, sandwich
from jaxpen._sensitivity.sparse_sandwich import sampled_rows, score_squares, sparse_sandwich

_MOST_PARAMETERS = 5000
_PROGRAMS = ProgramCache(12)


def uncertainty(
    problem: Problem,
    result: Result,
    *,
    key: Array | None = None,
    same_rows: Sequence[Sequence[str]] | None = None,
) -> Uncertainty:
    """Sandwich standard errors for the parameters, the objective and the multipliers.

    The rows of each `FiniteSum`, with their weights, are taken as independent draws from a
    population. For an `Expectation`, the error that the run left is measured on fresh draws. It
    also runs under `jax.jit` and `jax.vmap`.

    Args:
        problem: The problem that was solved.
        result: One run's result. For a batch, use `jax.vmap`.
        key: A PRNG key, required with an `Expectation`.
        same_rows: Groups of the tables that describe the same individuals in the same order, such
            as `[["objective", "parity"]]`. All others are independent. By default, tables with
            equally many rows are taken to be the same rows.

    Returns:
        The standard errors, which are NaN where the formula does not apply. `message` says why.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}. Pass what `solve` returned.")
    if np.ndim(result.status):
        raise ValueError(
            f"result holds runs of shape {np.shape(result.status)}, but must be one run. Use "
            "jax.vmap(lambda run: uncertainty(problem, run))(result)."
        )
    params = checked_params(result.params)
    problem = checked_problem(problem, params)
    if (size := Packing.of(params).size) > _MOST_PARAMETERS:
        raise ValueError(
            f"params holds {size:,} numbers, and their dense covariance is limited to "
            f"{_MOST_PARAMETERS:,}. Fix the rest, or bootstrap with the tables' `weights`."
        )
    streams = [label for label, term in unwrapped_terms(problem) if isinstance(term, Expectation)]
    key, groups = checked_key(key, streams), _groups(problem, same_rows)
    if not groups and not streams:
        raise ValueError(
            "problem has no FiniteSum or Expectation, so nothing in it is sampled. State each mean "
            "over data as FiniteSum(fn, data), whose fn takes one row."
        )
    errors = _standard_errors(groups, problem, result, params, key)
    if _may_be_rounding(errors):
        return _in_float64(groups, problem, result, params, key) or errors
    return errors


def _standard_errors(
    groups: Groups, problem: Problem, result: Result, params: PyTree, key: Array
) -> Uncertainty:
    problem = on_device(traced_problem(problem, params))
    _refuse_other_problem(problem, result)
    problem, (result, key) = with_data(problem, (result, key))
    nested = is_staging()
    programs = _PROGRAMS.programs((problem, result), groups, nested)
    program = jitted(_uncertainty, groups, nested=nested, on_cpu=site_of(problem).is_cpu)
    program = programs.setdefault(_uncertainty, program)
    with not_debugging():
        if not is_transformed() and has_many_rows(problem):
            squares = programs.setdefault(
                score_squares, jitted(score_squares, groups, nested=False)
            )
            if (found := _on_host(squares, problem, result, key)) is not None:
                return found
        return program(problem, result, key)


def _may_be_rounding(errors: Uncertainty) -> bool:
    """A raw column such as a year is too near the intercept for a Hessian in float32."""
    if is_traced(errors) or errors.objective.dtype != np.float32:
        return False
    return bool(errors._diagnosis["defect"] == int(Defect.SINGULAR))


def _in_float64(
    groups: Groups, problem: Problem, result: Result, params: PyTree, key: Array
) -> Uncertainty | None:
    """None if a term cannot take wider parameters, as when a loop's state has a fixed dtype."""

    def widened(leaf: Array) -> Array:
        return leaf.astype(np.float64) if leaf.dtype == np.float32 else leaf

    with jax.enable_x64(True):
        result, wide = jax.tree.map(widened, (result, params))
        try:
            errors = _standard_errors(groups, problem, result, wide, key)
        except TypeError:
            return None
        errors = jax.device_get(errors)
    return for_the_user(errors, params)


def _uncertainty(groups: Groups, problem: Problem, result: Result, key: Array) -> Uncertainty:
    key = key_for(RunKey.UNCERTAINTY, key)
    problem, result = refuse_derivatives((problem, result))
    return sandwich(groups, problem, result, key)


def _on_host(
    squares: Callable[..., Array], problem: Problem, result: Result, key: Array
) -> Uncertainty | None:
    """None unless the problem takes the sparse path."""
    key = key_for(RunKey.UNCERTAINTY, key)
    blocks = fresh_blocks(result)
    dtype = Packing.of(result.params).dtype
    with on_host(dtype):
        if not host_problem(problem, result.params, solves=True).is_sparse:
            return None
        near = Neighbourhood(problem, result, key, blocks, of_population=True)
    multipliers = np.asarray(near.multipliers, dtype)[sampled_rows(near.flat)]
    found = np.asarray(squares(problem, result.params, multipliers, key, blocks), np.float64)
    with on_host(dtype):
        errors = sparse_sandwich(near, result, found)
    return for_the_user(errors, result.params)


def _refuse_other_problem(problem: Problem, result: Result) -> None:
    has_tails = any(isinstance(outer_of(term), Tail) for _, term in labelled_terms(problem))
    if has_tails != ("smoothing" in result._diagnosis):
        raise ValueError(
            "Only one of problem and result has a Chance or a CVaR. Pass the problem that was "
            "solved."
        )
    for role in ("equality", "inequality"):
        stated = {k: output_of(term).shape for k, term in labelled(role, getattr(problem, role))}
        found = {k: np.shape(a) for k, a in labelled(role, getattr(result.multipliers, role))}
        if stated != found:
            raise ValueError(
                f"result has the constraints {found}, but problem has {stated}. Pass the problem "
                "that was solved."
            )


def _groups(problem: Problem, same_rows: Sequence[Sequence[str]] | None) -> Groups:
    terms = unwrapped_terms(problem)
    rows = {
        index: row_count(term.data)
        for index, (_, term) in enumerate(terms)
        if isinstance(term, FiniteSum)
    }
    if same_rows is None:
        # Pairing the rows of independent tables does no harm: it estimates a correlation of zero.
        counts = dict.fromkeys(rows.values())
        return tuple(tuple(index for index in rows if rows[index] == count) for count in counts)
    if not isinstance(same_rows, list | tuple) or not all(
        isinstance(names, list | tuple | set) for names in same_rows
    ):
        raise TypeError(
            f"same_rows is {same_rows!r}. It must be a list of groups of names, such as "
            '[["objective", "parity"]], or [] if all tables are independent.'
        )
    labels = {index: terms[index][0] for index in rows}
    groups = [sorted(_table_named(name, labels) for name in names) for names in same_rows if names]
    listed = [index for group in groups for index in group]
    for group in groups:
        for index in group:
            if listed.count(index) > 1:
                raise ValueError(f"same_rows names {labels[index]} twice. Join its groups in one.")
            if rows[index] != rows[group[0]]:
                raise ValueError(
                    f"same_rows: {labels[group[0]]} has {rows[group[0]]:,} rows and "
                    f"{labels[index]} has {rows[index]:,}. Give both the whole table, and select "
                    "with `weights`."
                )
    return (*map(tuple, groups), *((index,) for index in rows if index not in listed))


def _table_named(name: str, labels: dict[int, str]) -> int:
    found = [index for index, label in labels.items() if label == name]
    found = found or [index for index, label in labels.items() if label.endswith(f'["{name}"]')]
    if len(found) != 1:
        raise ValueError(
            f"same_rows: {name!r} does not name one FiniteSum. Use one of {list(labels.values())}."
        )
    return found[0]
