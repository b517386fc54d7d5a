"""What has no derivative or standard error yet is refused, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

KEY, ROWS = jax.random.key(0), np.random.default_rng(0).normal(size=(200, 2))


def with_variance(level):
    def moments(x, row):
        return row @ x, (row @ x) ** 2

    variance = jp.FiniteSum(moments, ROWS, outer=lambda x, m: m[1] - m[0] ** 2 - level)
    return jp.Problem(lambda x: jnp.sum((x - 2) ** 2), inequality=variance)


def test_a_function_of_means_is_refused():
    with pytest.raises(NotImplementedError, match="inequality is not a plain mean"):
        jax.grad(lambda level: jp.solve(with_variance(level), jnp.ones(2), key=KEY).objective)(1.0)
    with pytest.raises(ValueError, match="inequality is not a plain mean"):
        jp.uncertainty(with_variance(1.0), jp.solve(with_variance(1.0), jnp.ones(2), key=KEY))


def test_a_solution_at_a_kink_has_no_finite_derivative():
    def solution(centre):
        problem = jp.Problem(lambda x: jnp.sum((x - centre) ** 2 + jnp.abs(x - 0.3)))
        result = jp.solve(problem, jnp.array([1.0, -2.0]))
        return result.params[0], result.success

    slope, success = jax.grad(solution, has_aux=True)(0.1)
    assert success and np.isnan(slope)
