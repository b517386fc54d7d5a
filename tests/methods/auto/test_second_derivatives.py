"""`Auto` with whole Hessians, with their products, and with neither."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import eigh

import jaxpen as jp
from experiments import jobs

KEY = jax.random.key(0)


def test_a_swing_up_takes_newtons_few_iterations():
    problem, start = jobs.cart_pole(25)
    result = jp.solve(problem, start)
    assert result.success and result.iterations <= 25
    assert np.abs(problem.equality(result.params)).max() < 1e-6
    assert result.objective == pytest.approx(jobs.OPTIMA["cart_pole"], rel=0.03)


def test_a_whitening_by_products_reaches_the_generalised_eigenvalues():
    problem, start = jobs.whitening(features=220, outputs=6, rows=1200)
    result = jp.solve(problem, start, key=KEY)
    X, covariance = problem.equality.data, problem.objective.args
    values = eigh(covariance.T @ covariance, X.T @ X / len(X), eigvals_only=True)
    assert result.success and result.iterations <= 80
    assert result.objective == pytest.approx(-values[-6:].sum(), rel=1e-5)


@pytest.mark.slow
def test_columns_over_five_orders_cost_little_more_than_standardised_ones():
    standard, raw = (
        jp.solve(*jobs.regression(1200, 1, orders=orders, rows=2400), key=KEY) for orders in (0, 5)
    )
    assert standard.success and raw.success
    assert raw.objective == pytest.approx(float(standard.objective), rel=1e-8)
    assert raw.counts.samples <= 3 * standard.counts.samples


def test_an_ill_conditioned_quadratic_of_many_parameters_takes_few_iterations():
    n = 2500

    def energy(x):
        return jnp.sum(jnp.diff(x, prepend=0, append=0) ** 2) / 2 + x @ x / 2000

    result = jp.solve(jp.Problem(energy, equality=lambda x: x[::50].sum() - 50), jnp.zeros(n))
    matrix = 2.001 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    shape = np.linalg.solve(matrix, np.arange(n) % 50 == 0)
    assert result.success and result.iterations < 30
    np.testing.assert_allclose(result.params, 50 * shape / shape[::50].sum(), atol=1e-4)


@pytest.mark.parametrize("size", [3, 2100])
def test_a_term_with_no_second_derivative_is_solved(size):
    centre = np.linspace(1, 2, size)

    def outside(function, like, x):
        return jax.pure_callback(function, like, x, vmap_method="sequential")

    @jax.custom_vjp
    def distance(x):
        return outside(lambda x: np.sum(np.cosh(x - centre)), x[0], x)

    distance.defvjp(
        lambda x: (distance(x), x), lambda x, g: (g * outside(lambda x: np.sinh(x - centre), x, x),)
    )
    result = jp.solve(jp.Problem(distance, equality=jnp.mean), jnp.zeros(size))
    # Differences of gradients serve the start and the saddle test, and not every step.
    assert result.success and result.counts.gradients <= result.iterations + 100 * min(size, 3)
    np.testing.assert_allclose(result.params, centre - 1.5, atol=1e-4)


def test_a_hessian_counts_as_a_gradient_for_each_parameter():
    result = jp.solve(jp.Problem(lambda x: jnp.sum(jnp.cosh(x - 1))), jnp.zeros(7))
    assert result.success and result.counts.gradients == (1 + 7) * result.iterations


def test_the_rows_of_products_are_counted():
    visits = []

    def loss(x, target):
        jax.debug.callback(visits.append, target)
        return jnp.sum(jnp.cosh(x - target))

    problem = jp.Problem(jp.FiniteSum(loss, np.linspace(0, 1, 8)))
    result = jax.block_until_ready(jp.solve(problem, jnp.zeros(2100), key=KEY))
    jax.effects_barrier()
    assert result.success and result.counts.samples == len(visits) > 8 * result.iterations
