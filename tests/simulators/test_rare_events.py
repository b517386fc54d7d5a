"""Importance sampling finds every way to fail, or claims no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpen as jp

KEY, SLOPES = jax.random.key(0), np.linspace(1, 2, 4)


def limited(margin, sample, at_most):
    return jp.Problem(
        lambda x: x, inequality=jp.Chance(jp.Expectation(margin, sample), at_most=at_most)
    )


def test_ways_to_fail_that_one_margin_hides_are_all_counted(float32):
    def margin(x, z):
        # The last fails by a jump, and the root is undefined only beyond the limit's reach.
        worst = jnp.max(SLOPES * (jnp.abs(z[:4]) - 6)) + 100 * (z[4] > 7.2)
        return worst - x + 0 * jnp.sqrt(x**2 + 60 - z[5] ** 2)

    def true_rate(x):
        return 2 * stats.norm.sf(6 + x / SLOPES).sum() + stats.norm.sf(7.2)

    problem = limited(margin, lambda key: jax.random.normal(key, (6,)), 1e-12)
    result = jp.solve(problem, 5.0, key=KEY)
    assert result.success and "importance sampling" in str(result)
    assert 0.8e-12 < true_rate(float(result.params)) <= 1e-12
    assert result.counts.samples + result.counts.check_samples < 1e7
    unsafe = jp.check(problem, 2.0, key=jax.random.key(1))
    assert unsafe.constraints.inequality + 1e-12 == pytest.approx(true_rate(2.0), rel=0.1)
    assert unsafe.violation > 0


def test_a_thin_tail_has_its_mean_and_its_derivative():
    def least(scale):
        excess = jp.Expectation(lambda x, z: z - x, lambda key: scale * jax.random.normal(key))
        problem = jp.Problem(lambda x: x, inequality=jp.CVaR(excess, tail=1e-8))
        return jp.solve(problem, 1.0, key=KEY).params

    unit = stats.norm.pdf(stats.norm.isf(1e-8)) / 1e-8
    assert jax.value_and_grad(least)(2.0) == pytest.approx((2 * unit, unit), rel=2e-3)


def test_a_tail_that_cannot_be_steered_to_gives_no_success():
    def draw(key):
        own, hidden = jax.random.split(key)
        hidden = jax.random.wrap_key_data(jax.random.key_data(hidden))
        return jax.random.normal(own) + jax.random.exponential(hidden)

    result = jp.solve(limited(lambda x, load: load - x, draw, 1e-7), 1.0, key=KEY)
    assert result.status == jp.Status.STALLED and "cannot be trusted" in result.message
    with pytest.raises(ValueError, match="rejection loop"):
        jp.solve(
            limited(lambda x, g: g - x, lambda k: jax.random.gamma(k, 2.0), 1e-7), 1.0, key=KEY
        )
