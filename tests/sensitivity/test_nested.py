"""A solve within a term: two-stage stochastic programming."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

DEMANDS = np.random.default_rng(0).uniform(1, 2, 40)


def serve(capacity, demand, most_bought):
    """Two equal lines share the work, so the plan is not unique. Their cost is."""
    recourse = jp.Problem(
        lambda y: y[0] + y[1] + y[2] + 2 * y[2] ** 2,
        equality=lambda y: y.sum() - demand,
        inequality=lambda y: y[0] + y[1] - capacity,
        bounds=(0.0, jnp.array([np.inf, np.inf, most_bought])),
    )
    return jp.solve(recourse, jnp.ones(3)).objective


def first_stage(most_bought):
    table = DEMANDS, np.full(len(DEMANDS), most_bought)
    return jp.Problem(jp.FiniteSum(lambda x, row: x / 2 + serve(x, *row), table), bounds=(0.0, 3.0))


def test_it_is_solved_compiled_once_and_never_on_a_failed_inner_solve(compilations):
    key = jax.random.key(0)
    result = jp.solve(first_stage(np.inf), jnp.array(1.0), key=key)
    assert result.success
    assert 4 * np.maximum(DEMANDS - float(result.params), 0).mean() == pytest.approx(0.5, abs=1e-5)

    # With so little to buy, some demands cannot be met from the start.
    compilations.clear()
    failed = jp.solve(first_stage(0.1), jnp.array(1.0), key=key)
    assert failed.status == jp.Status.NONFINITE and np.isnan(failed.objective)
    assert "`solve` within a term" in failed.message
    assert len(compilations) <= 1  # for one operation of the message
