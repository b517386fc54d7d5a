"""`check`: the residuals of any point."""

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, on_host, xp
from jaxpen._base.compile import is_staging, is_transformed, jit_apart
from jaxpen._base.counts import Counts
from jaxpen._base.keys import as_threefry
from jaxpen._base.status import Fault
from jaxpen._base.tree import PyTree
from jaxpen._driver.compaction import Compaction
from jaxpen._driver.compiled import PROGRAMS
from jaxpen._driver.debugging import is_debugging, not_debugging, raise_at_nan
from jaxpen._driver.host import for_the_user, suits_host
from jaxpen._driver.labelled import keeps_labels
from jaxpen._driver.precision import round_result
from jaxpen._driver.shard import with_data
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.route import compiled_form
from jaxpen._nlp.sparse.problem import choose_form, with_structure
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, unwrapped_terms
from jaxpen._problem.statement import checked_problem
from jaxpen._problem.terms import Expectation
from jaxpen._problem.tracing import on_device, site_of, traced_problem
from jaxpen._problem.validation import checked_count, checked_key, checked_params
from jaxpen._problem.widening import run_widened, widen, widen_problem
from jaxpen._result.result import Check, named_residuals
from jaxpen._terms.indices import refuse_stray_indices
from jaxpen._verify.anchors import find_anchor
from jaxpen._verify.certificate import ERROR_RATE, Sampling, certify
from jaxpen._verify.every_row import best_working_sets
from jaxpen._verify.faults import find_faults, is_doubtful, typical_sizes
from jaxpen._verify.widths import best_jump_widths, best_smoothed

DEFAULT_SAMPLES = 2**17


@keeps_labels
def check(
    problem: Problem, params: PyTree, *, key: Array | None = None, samples: int | None = None
) -> Check:
    """The objective, the residuals and the multipliers at `params`, whoever found that point.

    They are exact for exact terms and finite sums. With an `Expectation`, the two residuals are
    joint 95% upper bounds. Any distance outside the bounds counts as violation. So does a
    `Chance`'s counted rate above its limit, or on draws its binomial bound. At a kink, and for a
    `CVaR`, the stationarity is the least that a search finds for a subgradient and its gap. Where
    rows or draws jump it is that of their smoothed mean. It is no less than any fall that a
    derivative is found to hide.

    Args:
        problem: The problem.
        params: The point.
        key: A PRNG key that played no part in finding the point; required with an `Expectation`.
        samples: The draws for each `Expectation`: 131,072 by default, and at least 1,024. It is
            rounded up to whole chunks. A constraint has as many again, to fit the multipliers.
    """
    params = checked_params(params)
    stated, problem = problem, checked_problem(problem, params, streams=True)
    sampled = [label for label, term in unwrapped_terms(problem) if isinstance(term, Expectation)]
    samples = DEFAULT_SAMPLES if samples is None else checked_count("samples", samples)
    key = checked_key(key, sampled)
    traced = traced_problem(problem, params)
    _, wide = widen_problem(stated, traced, params, streams=True)

    def check_wide() -> Check:
        assert wide is not None
        return round_result(_dispatch(samples, wide, widen(params), key), params)

    with not_debugging():
        if wide is None:
            found = _dispatch(samples, on_device(traced), params, key)
        else:
            found = run_widened(wide, check_wide)
    if is_debugging() and not is_transformed() and not np.isfinite(found.stationarity):
        raise_at_nan(problem, params)
    return found


def _dispatch(samples: int, problem: Problem, params: PyTree, key: Array) -> Check:
    problem, (params, key) = with_data(problem, (params, key))
    if not is_transformed():
        refuse_stray_indices(problem, params)
    compact = Compaction(problem, params)
    return compact.expand(_execute(samples, compact.problem, compact.params, key))


def _execute(samples: int, problem: Problem, params: PyTree, key: Array) -> Check:
    if not is_transformed() and suits_host(problem, params):
        with on_host(Packing.of(params).dtype):
            return for_the_user(_check(samples, problem, params, key), params)
    problem, nested = with_structure(problem, params, solves=False), is_staging()
    programs = PROGRAMS.programs((problem, params), samples, nested)
    program = jit_apart(_check, samples, nested=nested, on_cpu=site_of(problem).is_cpu)
    return programs.setdefault(_check, program)(problem, params, key)


def _check(samples: int, problem: Problem, params: PyTree, key: Array) -> Check:
    flat = (
        choose_form(problem, params, solves=False) if is_host() else compiled_form(problem, params)
    )
    sampling = Sampling(
        as_threefry(key), ERROR_RATE, samples, float(samples), xp.zeros(2, flat.dtype)
    )
    x = flat.flatten(params)

    # On other draws, so that the choice of a smoothing takes nothing from the bounds.
    other = jax.random.fold_in(sampling.key, 0) if flat.has_streams else sampling.key
    flat = best_working_sets(flat, x, other, samples) if flat.row_limits else flat

    def stationarity(flat: FlatProblem, anchor: Array = x) -> Array:
        found, *_ = certify(flat, x, sampling._replace(key=other), Counts.zero(), anchor=anchor)
        return found.residuals.stationarity

    flat = flat.with_mixtures([fit.mixture for fit in flat.fit_mixtures(x, other)])
    if flat.tails and not flat.kinked:
        flat = best_smoothed(flat, x, samples, stationarity)
    flat = best_jump_widths(flat, x, stationarity) if flat.jumping else flat
    smoothed, anchor = flat, x
    if flat.kinked:
        smoothed, anchor = find_anchor(flat, x, other, samples, stationarity)
    found = certify(smoothed, x, sampling, Counts.zero(), anchor=anchor)[0].residuals
    if is_doubtful(flat):
        findings, _ = find_faults(
            flat, anchor, found, typical_sizes(x), sampling.key, Counts.zero()
        )
        unknown = xp.where((findings.faults == Fault.INDEX).any(), np.nan, 0)
        steepest = xp.maximum(found.stationarity, findings.hidden_slope) + unknown
        found = found._replace(stationarity=steepest, violation=found.violation + unknown)
    return named_residuals(flat, found)
