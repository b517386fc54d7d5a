"""An event that no sample holds, and that moves the answer, gives no `success`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxpen as jp

KEY = jax.random.key(0)


def demand_with(chance, size):
    """Its mean is 1 + `size`. The last of its 40 numbers is the one that brings the disaster."""

    def draw(key):
        z = jax.random.normal(key, (40,))
        return 1 + z[:-1].mean() + size / chance * (z[-1] < norm.ppf(chance))

    return draw


def miss(x, demand):
    return (x - demand) ** 2 / 2


@pytest.mark.parametrize("chance", [1e-6, 1e-8])
def test_the_check_reports_about_what_the_event_adds(chance, float32):
    """Blind to the event, x = 1 would be stationary. Its true slope is the event's share, 1."""
    problem = jp.Problem(jp.Expectation(miss, demand_with(chance, 1.0)))
    assert 1 / 4 < jp.check(problem, 1.0, key=KEY).stationarity < 4
    assert not jp.solve(problem, 0.0, key=KEY, max_samples=20_000).success


def test_an_event_beyond_the_whole_budget_ends_the_run_at_once_and_is_named():
    shortage = jp.Expectation(lambda x, demand: demand - x, demand_with(1e-9, 1.0))
    problem = jp.Problem(lambda x: x, inequality={"floor": lambda x: -x, "shortage": shortage})
    result = jp.solve(problem, 3.0, key=KEY)
    assert result.status == jp.Status.STALLED and result.counts.samples < 10**6
    assert "shortage" in result.message and "too rare" in result.message


@pytest.mark.slow
def test_an_event_that_the_budget_holds_often_is_waited_for():
    def draw(key):
        return 1 + 1e5 * (jax.random.normal(key) < norm.ppf(1e-5))

    result = jp.solve(jp.Problem(jp.Expectation(miss, draw)), 0.0, key=KEY)
    assert result.success and result.params == pytest.approx(2, rel=0.03)


def test_an_event_that_hardly_matters_leaves_the_success(float32):
    result = jp.solve(jp.Problem(jp.Expectation(miss, demand_with(1e-8, 1e-6))), 0.0, key=KEY)
    assert result.success and result.params == pytest.approx(1, abs=0.01)


def test_a_compiled_check_finds_it_in_a_limit_that_it_can_break():
    def violation(stock):
        shortage = jp.Expectation(lambda x, demand: demand - x, demand_with(1e-8, 1.0))
        return jp.check(jp.Problem(lambda x: 0 * x, inequality=shortage), stock, key=KEY).violation

    tight, ample = jax.jit(jax.vmap(violation))(jnp.array([1.1, 6.0]))
    assert tight > 0.2 and ample == 0


def test_it_is_found_within_a_function_of_means():
    term = jp.Expectation(
        lambda x, demand: demand, demand_with(1e-8, 1.0), outer=lambda x, mean: miss(x, mean)
    )
    assert jp.check(jp.Problem(term), 1.0, key=KEY).stationarity > 1 / 4


def test_a_model_may_be_undefined_where_no_draw_falls():
    term = jp.Expectation(lambda x, z: miss(x, jnp.sqrt(6 + z)), jax.random.normal)
    result = jp.solve(jp.Problem(term), 0.0, key=KEY)
    truth = norm.expect(lambda z: np.sqrt(6 + z), lb=-6, ub=9)
    assert result.success and result.params == pytest.approx(truth, rel=0.01)
