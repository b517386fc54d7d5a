"""`uncertainty`: the standard errors of a result."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxpen._base.arrays import on_host
from jaxpen._base.cache import ProgramCache
from jaxpen._base.compile import is_staging, is_transformed, jit_apart
from jaxpen._base.keys import RunKey, key_for
from jaxpen._base.tree import refuse_derivatives
from jaxpen._driver.debugging import not_debugging
from jaxpen._driver.host import for_the_user, suits_host
from jaxpen._driver.precision import restore_result, with_bounds_like
from jaxpen._driver.same_rows import group_tables
from jaxpen._driver.shard import with_data
from jaxpen._nlp.sparse.problem import with_structure
from jaxpen._problem.every_row import means_every_row
from jaxpen._problem.labels import align_labels, without_labels
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms, unwrapped_terms
from jaxpen._problem.statement import checked_problem
from jaxpen._problem.tail import Tail
from jaxpen._problem.terms import Expectation, label_terms, outer_of, output_of
from jaxpen._problem.tracing import on_device, site_of, traced_problem
from jaxpen._problem.validation import checked_key, checked_params
from jaxpen._problem.widening import narrow, narrow_like, run_widened, widen_problem
from jaxpen._result.result import Result
from jaxpen._sensitivity.pairing import Tables
from jaxpen._sensitivity.report import Uncertainty, refuse_guess
from jaxpen._sensitivity.sandwich import sandwich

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
            as `[["objective", "parity"]]`. All others are independent. It is needed only where
            the answer depends on it and the tables do not show it, and an error then asks for it.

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
    problem, result = align_labels(problem, result.params), without_labels(result)
    params = checked_params(result.params)
    stated, problem = problem, checked_problem(problem, params)
    _refuse_row_limits(problem)
    if (size := Packing.of(params).size) > _MOST_PARAMETERS:
        raise ValueError(
            f"params holds {size:,} numbers, and their dense covariance is limited to "
            f"{_MOST_PARAMETERS:,}. Fix the rest, or bootstrap with the tables' `weights`."
        )
    streams = [label for label, term in unwrapped_terms(problem) if isinstance(term, Expectation)]
    key, tables = checked_key(key, streams), group_tables(stated, problem, same_rows)
    if not tables.groups and not streams:
        raise ValueError(
            "problem has no FiniteSum or Expectation, so nothing in it is sampled. State each mean "
            "over data as FiniteSum(fn, data), whose fn takes one row."
        )
    traced = traced_problem(problem, params)
    _refuse_other_problem(traced, result)
    wide = widen_problem(stated, traced, params).problem

    def estimate_wide() -> Uncertainty:
        assert wide is not None
        errors = narrow(_estimate(tables, wide, restore_result(result), key), params)
        return dataclasses.replace(
            errors,
            params=narrow_like(errors.params, params),
            multipliers=with_bounds_like(errors.multipliers, params),
        )

    if wide is None:
        errors = _estimate(tables, on_device(traced), result, key)
    else:
        errors = run_widened(wide, estimate_wide)
    refuse_guess(errors)
    return errors


def _estimate(tables: Tables, problem: Problem, result: Result, key: Array) -> Uncertainty:
    problem, (result, key) = with_data(problem, (result, key))
    with not_debugging():
        if not is_transformed() and suits_host(problem, result.params):
            key = key_for(RunKey.UNCERTAINTY, key)
            with on_host(Packing.of(result.params).dtype):
                errors = sandwich(tables, problem, result, key)
            return for_the_user(errors, result.params)
        problem, nested = with_structure(problem, result.params), is_staging()
        programs = _PROGRAMS.programs((problem, result), tables, nested)
        program = jit_apart(_uncertainty, tables, nested=nested, on_cpu=site_of(problem).is_cpu)
        return programs.setdefault(_uncertainty, program)(problem, result, key)


def _uncertainty(tables: Tables, problem: Problem, result: Result, key: Array) -> Uncertainty:
    key = key_for(RunKey.UNCERTAINTY, key)
    problem, result = refuse_derivatives((problem, result))
    return sandwich(tables, problem, result, key)


def _refuse_row_limits(problem: Problem) -> None:
    for label, term in labelled_terms(problem):
        if means_every_row(term):
            raise ValueError(
                f"{label} holds on every row, so a few extreme rows set the solution, whose error "
                "is then far from normal and has no sandwich formula. If the rows are fixed, as on "
                "a grid, state those near their limit as a plain inequality, and solve again from "
                "result.params. If they are a sample, use a positive `at_most`."
            )


def _refuse_other_problem(problem: Problem, result: Result) -> None:
    has_tails = any(isinstance(outer_of(term), Tail) for _, term in labelled_terms(problem))
    if has_tails != ("smoothing" in result._diagnosis):
        raise ValueError(
            "Only one of problem and result has a Chance or a CVaR. Pass the problem that was "
            "solved."
        )
    for role in ("equality", "inequality"):
        stated = {k: output_of(term).shape for k, term in label_terms(role, getattr(problem, role))}
        found = {k: np.shape(a) for k, a in label_terms(role, getattr(result.multipliers, role))}
        if stated != found:
            raise ValueError(
                f"result has the constraints {found}, but problem has {stated}. Pass the problem "
                "that was solved."
            )
