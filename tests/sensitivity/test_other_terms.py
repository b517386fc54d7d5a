"""Functions of means and tails, against closed forms and against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpen as jp
from experiments import derivatives

KEY, COUNT = jax.random.key(0), 4000
ROWS = np.random.default_rng(0).normal(size=(COUNT, 2))


def solved(problem, start=1.0, **options):
    return jp.solve(problem, start, key=KEY, **options)


def test_a_variance_limit_gives_the_closed_form_and_the_delta_method():
    def limited(rows):
        """The largest x with var(x·row) ≤ 1 is 1/sd."""
        variance = jp.FiniteSum(
            lambda x, row: (x * row, (x * row) ** 2), rows, outer=lambda x, m: m[1] - m[0] ** 2 - 1
        )
        return jp.Problem(jnp.negative, inequality=variance)

    rows = 3 + ROWS[:, 0]
    found, result = jax.grad(
        lambda rows: ((run := solved(limited(rows), tol=1e-10)).params, run), has_aux=True
    )(rows)
    centred, sd = rows - rows.mean(), rows.std()
    np.testing.assert_allclose(found, -centred / sd**3 / COUNT, atol=1e-10)
    errors, expected = jp.uncertainty(limited(rows), result), (centred**2).std() / (2 * sd**3)
    assert errors.params == pytest.approx(expected / COUNT**0.5, rel=1e-6)
    assert errors.multipliers.inequality == pytest.approx(float(errors.params) / 2, rel=1e-6)


def test_a_cvar_has_the_exact_derivative_by_its_weights():
    losses, weights = np.arange(10.0), np.ones(10)

    def least(weights):
        term = jp.FiniteSum(lambda x, row: x**2 + row, losses, weights=weights)
        return solved(jp.Problem(jp.CVaR(term, tail=0.23))).objective

    excess = np.maximum(losses - 7, 0)
    np.testing.assert_allclose(jax.grad(least)(weights), (excess - excess.mean()) / 2.3, atol=1e-5)


def test_a_cvar_on_draws_curves_as_its_population_does():
    def solution(rewards):
        return solved(
            derivatives.limited_risk("CVaR", rewards)[0], jnp.full(2, 0.4), tol=0.1
        ).params

    rewards, across = np.array([0.6, 0.8]), np.array([0.8, -0.6])
    k = derivatives.limited_risk("CVaR", rewards)[1]
    np.testing.assert_allclose(k * jax.jvp(solution, (rewards,), (across,))[1], across, atol=0.1)


def test_a_chance_has_the_standard_error_of_a_quantile():
    event = jp.Chance(jp.FiniteSum(lambda x, row: row - x, ROWS[:, 0]), at_most=0.1)
    problem = jp.Problem(lambda x: x, inequality=event)
    expected = (0.1 * 0.9 / COUNT) ** 0.5 / stats.norm.pdf(stats.norm.isf(0.1))
    assert jp.uncertainty(problem, solved(problem)).params == pytest.approx(expected, rel=0.08)


def test_intervals_under_a_chance_cover_and_few_events_give_none():
    """The best point lies along the rewards, where only the `Chance` gives any curvature."""
    rewards, random, ratios = np.array([0.6, 0.8]), np.random.default_rng(0), []

    def estimate(weights):
        rows = jp.FiniteSum(lambda x, z: z @ x - 1, random.normal(size=(500, 2)), weights=weights)
        problem = jp.Problem(lambda x: -rewards @ x, inequality=jp.Chance(rows, at_most=0.1))
        result = solved(problem, jnp.full(2, 0.3))
        return result.params, jp.uncertainty(problem, result)

    for _ in range(12):
        point, errors = estimate(np.ones(500))
        ratios.append((point - rewards / stats.norm.isf(0.1)) / errors.params)
    assert 0.5 < np.mean(np.square(ratios)) ** 0.5 < 1.1
    assert "too few rows" in estimate(1.0 * (np.arange(500) < 40))[1].message


def test_an_inactive_cvar_has_its_exact_slope():
    def risk(target):
        limit = jp.CVaR(jp.FiniteSum(lambda x, row: x * row - 9, np.arange(10.0)), tail=0.23)
        return solved(jp.Problem(lambda x: (x - target) ** 2, inequality=limit)).constraints[1]

    assert jax.grad(risk)(0.5) == pytest.approx((9 + 8 + 0.3 * 7) / 2.3, rel=1e-5)


def test_a_cvar_has_its_populations_standard_errors():
    """The loss is a + x·b. Its CVaR is k·√(1 + x²), and the tail holds b at random."""
    problem = jp.Problem(jp.CVaR(jp.FiniteSum(lambda x, r: r[0] + x * r[1], ROWS), tail=0.2))
    found = jp.uncertainty(problem, solved(problem))
    quantile = stats.norm.isf(0.2)
    curvature, excess = stats.norm.pdf(quantile) / 0.2, np.maximum(ROWS[:, 0] - quantile, 0)
    assert found.params == pytest.approx((0.2 * COUNT) ** -0.5 / curvature, rel=0.15)
    assert found.objective == pytest.approx(excess.std() / 0.2 / COUNT**0.5, rel=0.05)
