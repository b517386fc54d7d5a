"""An `Expectation` is judged free of units, one parameter at a time."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxpen as jp
from jaxpen._base.arrays import OutOfTime, on_host
from jaxpen._nlp.flat import FlatProblem
from jaxpen._terms import compiled, sequence

KEY = jax.random.key(0)


def pair(key):
    return jax.random.normal(key, (2,))


def tracking(centre, weights, units=1.0):
    def loss(x, noise):
        return np.array(weights) @ (x / np.array(units) - np.array(centre) - noise) ** 2

    return jp.Problem(jp.Expectation(loss, pair))


def draws(result):
    return result.counts.samples + result.counts.check_samples


@pytest.mark.parametrize("weight", [1e-3, 1e-9])
def test_a_weak_parameter_beside_a_large_one_is_found(weight, either_precision):
    result = jp.solve(tracking([1e4, 1.0], [1.0, weight]), jnp.array([1e4, 0.0]), key=KEY)
    assert result.success
    np.testing.assert_allclose(result.params, [1e4, 1], rtol=0, atol=0.03)


@pytest.mark.parametrize(
    ("scale", "units"), [(100.0, [1.0, 1.0]), (1e6, [1e-4, 1e6]), (1e-4, [1e6, 1e5])]
)
def test_other_units_cost_the_same(scale, units, either_precision):
    plain = jp.solve(tracking([3.0, 1.0], [1.0, 1.0], [1.0, 1.0]), jnp.zeros(2), key=KEY)
    result = jp.solve(tracking([3.0, 1.0], [scale, scale], units), jnp.zeros(2), key=KEY)
    assert result.success and 0.4 < draws(result) / draws(plain) < 2.5
    np.testing.assert_allclose(result.params / np.array(units), [3, 1], atol=0.03)


@pytest.mark.parametrize("level", [45.0, 52.0])
def test_a_slack_tail_of_piecewise_linear_draws_leaves_a_finite_tolerance(level, float32):
    def loss(stock, noise):
        return stock.sum() - jnp.array([2.0, 9.0]) @ jnp.minimum(stock, 10 + 2 * noise)

    shortfall = jp.CVaR(jp.Expectation(lambda x, noise: loss(x, noise) + level, pair), tail=0.1)
    limits = {"a": shortfall, "b": lambda x: x.sum() - 30.0}
    problem = jp.Problem(jp.Expectation(loss, pair), inequality=limits)
    result = jp.solve(problem, jnp.full(2, 8.0), key=KEY)
    assert result.success and result.tol < 0.05 * abs(result.objective)
    np.testing.assert_allclose(result.params, 10 + 2 * norm.ppf([1 / 2, 8 / 9]), rtol=0.02)


def test_a_stock_in_large_units_is_its_quantile(float32):
    units = np.array([1e5, 1e-2])

    def cost(stock, noise):
        return 1e4 * jnp.sum(0.3 * stock / units - jnp.minimum(stock / units, 3 + noise / 2))

    problem = jp.Problem(jp.Expectation(cost, pair), bounds=(0.0, None))
    result = jp.solve(problem, jnp.zeros(2), key=KEY)
    assert result.success
    np.testing.assert_allclose(result.params / units, 3 + norm.ppf(0.7) / 2, atol=0.02)


@pytest.mark.parametrize("budget", [{}, {"max_samples": 2000}, {"max_seconds": 0}])
def test_the_objective_comes_from_ample_draws_with_its_standard_error(budget, float32):
    result = jp.solve(tracking([3.0, 1.0], [1.0, 1.0]), jnp.array([3.0, 1.0]), key=KEY, **budget)
    found = re.search(r"objective .*\(standard error (\S+) from (\S+) draws\)", str(result))
    error, count = float(found[1]), int(found[2].replace(",", ""))
    # The sum of two squared normals has a deviation of 2, most of which stratification removes.
    assert count >= 2**16 and 0 < error < 0.2 / count**0.5
    truth = 2 + np.sum((result.params - np.array([3, 1])) ** 2)
    assert abs(result.objective - truth) < 4 * error


@pytest.mark.parametrize(("spread", "chance"), [(0.0, 2e-6), (1.0, 1e-4)])
def test_a_rare_event_that_doubles_the_solution_is_not_passed_over(spread, chance, float32):
    def target(key):
        noise, event = pair(key)
        return 1 + spread * noise + (event > norm.isf(chance)) / chance

    problem = jp.Problem(jp.Expectation(lambda x, target: (x - target) ** 2, target))
    assert not jp.solve(problem, 0.0, key=KEY, max_samples=2 * 10**5 if spread else 300).success


def test_a_pass_over_draws_heeds_the_deadline_between_its_parts(monkeypatch):
    monkeypatch.setattr(sequence, "_LONGEST_PART_WORK", 2**12)
    looks = []

    def check_deadline(deadline=None):
        looks.append(deadline)
        if len(looks) > 5:
            raise OutOfTime

    with on_host(np.float64):
        flat = FlatProblem(tracking([3.0, 1.0], [1.0, 1.0]), jnp.zeros(2))
        monkeypatch.setattr(compiled, "check_deadline", check_deadline)
        with pytest.raises(OutOfTime):
            flat.sequences[0].extend(np.zeros(2), flat.no_moments()[0], 400, KEY, np.ones((2, 2)))
