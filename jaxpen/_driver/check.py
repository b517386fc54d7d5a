"""`check`: the residuals of any point."""

import jax.numpy as jnp
from jax import Array

from jaxpen._base.compile import is_staging, program
from jaxpen._base.counts import Counts
from jaxpen._base.tree import PyTree
from jaxpen._driver.shard import with_data
from jaxpen._oracles.flat import FlatProblem
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import Expectation
from jaxpen._problem.validation import checked_count, checked_key, checked_params, checked_problem
from jaxpen._result.result import Check, named_residuals
from jaxpen._verify.certificate import ERROR_RATE, Sampling, certify

DEFAULT_SAMPLES = 2**17


def check(
    problem: Problem, params: PyTree, *, key: Array | None = None, samples: int | None = None
) -> Check:
    """The objective, the residuals and the multipliers at `params`, whoever found that point.

    They are exact for exact terms and finite sums. With an `Expectation`, the two residuals are
    joint 95% upper bounds. Any distance outside the bounds counts as violation.

    Args:
        problem: The problem.
        params: The point.
        key: A PRNG key that played no part in finding the point; required with an `Expectation`.
        samples: The draws for each `Expectation`: 131,072 by default, and at least 1,024. It is
            rounded up to whole chunks.
    """
    params = checked_params(params)
    problem = checked_problem(problem, params)
    sampled = [label for label, term in labelled_terms(problem) if isinstance(term, Expectation)]
    samples = DEFAULT_SAMPLES if samples is None else checked_count("samples", samples)
    problem, (params, key) = with_data(problem, (params, checked_key(key, sampled)))
    return program(_check, nested=is_staging())(samples, problem, params, key)


def _check(samples: int, problem: Problem, params: PyTree, key: Array) -> Check:
    flat = FlatProblem(problem, params)
    sampling = Sampling(key, ERROR_RATE, samples, float(samples), jnp.zeros(2, flat.dtype))
    certificate, _ = certify(flat, flat.flatten(params), sampling, Counts.zero())
    return named_residuals(flat, certificate.residuals)
