"""Stratified draws reach a tolerance that plain ones cannot, and the bounds still hold."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp

BEST = np.log(2) - 1 / 8


def cost(x, key):
    return jnp.sum(jnp.exp(x + jax.random.normal(key, (3,)) / 2) - 2 * x)


def solve(seed, sample=lambda key: key, **options):
    problem = jp.Problem(jp.Expectation(cost, sample))
    return jp.solve(problem, jnp.zeros(3), key=jax.random.key(seed), **options)


def test_four_digits_take_a_hundredth_of_the_draws(float32):
    results = [solve(seed, tol=5e-4) for seed in range(10)]
    true = [np.linalg.norm(np.exp(np.float64(r.params) + 1 / 8) - 2) for r in results]
    assert all(result.success for result in results) and "scrambled Sobol" in str(results[0])
    assert np.mean(np.array(true) <= [result.stationarity for result in results]) >= 0.9
    # The check alone would need this many plain draws, for a radius of half the tolerance.
    plain = 3 * 4 * np.expm1(0.25) * (2 / 2.5e-4) ** 2
    assert np.median([r.counts.samples + r.counts.check_samples for r in results]) < plain / 100
    np.testing.assert_array_equal(solve(0, tol=5e-4).params, results[0].params)


def test_bits_that_cannot_be_chosen_are_drawn_plainly():
    result = solve(0, lambda key: jax.random.wrap_key_data(jax.random.key_data(key)))
    assert result.success and "draws         independent" in str(result)
    np.testing.assert_allclose(result.params, BEST, atol=0.01)


def test_a_median_at_which_every_group_cancels_takes_few_draws():
    term = jp.Expectation(lambda x, z: jnp.abs(x - 10 - 2 * z), jax.random.normal)
    for seed in range(4):
        result = jp.solve(jp.Problem(term), 8.0, key=jax.random.key(seed), max_samples=10**7)
        assert result.success and abs(result.params - 10) < 0.02 and result.counts.samples < 10**6
