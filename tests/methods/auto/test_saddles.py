"""The saddle test runs whether or not autodiff gives second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxpen as jp
from jaxpen._nlp import hessian


def test_a_rate_fitted_through_odeint_leaves_the_maximum(either_precision):
    def miss(k):
        times = jnp.array([0.0, 1.0], k.dtype)
        return (odeint(lambda y, t: -(k**2) * y, jnp.ones_like(k), times)[-1] - 0.5) ** 2

    result = jp.solve(jp.Problem(miss), 0.0)
    assert result.success and abs(result.params) == pytest.approx(np.log(2) ** 0.5, rel=1e-4)


def test_a_term_too_long_for_its_hessian_leaves_its_saddle(either_precision, monkeypatch):
    monkeypatch.setattr(hessian, "MOST_OPERATIONS", 20)

    def cost(y):
        for _ in range(20):
            y += 1e-4 * jnp.sin(y)
        return (y[0] ** 2 - 1) ** 2 + (y[1] - 1) ** 2

    result = jp.solve(jp.Problem(cost), jnp.zeros(2))
    assert result.success and result.objective < 1e-10


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (square(x), x), lambda x, g: (2 * g * x,))


@pytest.mark.parametrize("n", [3, 2100], ids=["dense", "matrix-free"])
def test_a_sum_with_no_forward_mode_leaves_its_saddle_within_its_bounds(n, float32):
    rows = np.random.default_rng(0).uniform(0.5, 1.5, 600)

    def cost(x, row):
        return (square(x[0]) - row) ** 2 + jnp.sum((x[1:] - 1) ** 2) + 0 * jnp.sqrt(x[1] + 1e-9)

    lower = np.where(np.arange(n) == 1, 0, -np.inf)
    problem = jp.Problem(jp.FiniteSum(cost, rows), bounds=(lower, None))
    result = jp.solve(problem, jnp.zeros(n), key=jax.random.key(0))
    assert result.success and result.params[0] ** 2 == pytest.approx(rows.mean(), rel=1e-4)


def test_weak_negative_curvature_among_many_parameters_is_found(float32):
    n = 2100

    def cost(x):
        """A chain of springs, whose softest mode alone a small push makes unstable."""
        springs = jnp.sum(jnp.diff(x) ** 2) + x @ x / 1000
        return springs - 2e-3 * jnp.mean(x) ** 2 * n + jnp.mean(x) ** 4 * n / 1000

    result = jp.solve(jp.Problem(cost), jnp.zeros(n))
    assert result.success and result.objective == pytest.approx(-n / 4000, rel=1e-3)


def test_a_start_a_rounding_error_from_a_maximum_leaves_it(float32):
    result = jp.solve(jp.Problem(lambda x: -(x**2), bounds=(-1.0, 1.0)), 1e-13)
    assert result.success and abs(result.params) == 1
