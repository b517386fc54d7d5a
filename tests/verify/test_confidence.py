"""The 95% statement, where it is hardest to keep. Each truth is known in closed form."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

pytestmark = pytest.mark.usefixtures("float32")

START = np.zeros(1, np.float32)
# E[ξ] = 1, so the answer is 1. Draws that miss the event point to 2.
RARE = jp.Problem(
    lambda x: jnp.sum((x - 2) ** 2),
    inequality=jp.Expectation(
        lambda x, loss: x * loss - 1, lambda key: 5000.0 * (jax.random.uniform(key) < 2e-4)
    ),
)


def stated_draws(result):
    return int(re.search(r"from ([\d,]+) draws", result.message)[1].replace(",", ""))


def test_multipliers_cannot_cancel_a_gradient_with_the_noise_of_many_constraints():
    problem = jp.Problem(
        lambda x: (x[0] ** 2 + (x[1] - 1) ** 2) / 2,
        jp.Expectation(
            lambda x, noise: x[0] - 1 + 0.1 * noise * x[1],
            lambda key: jax.random.normal(key, (40,)),
        ),
    )
    # The true Jacobian has no part along x₁, where the gradient is -1.
    point, keys = np.float32([1, 0]), jax.random.split(jax.random.key(0), 100)
    bounds = np.array(
        [jp.check(problem, point, key=key, samples=1024).stationarity for key in keys]
    )
    assert np.mean(bounds >= 1) >= 0.95
    assert bounds.max() < 3


def test_an_event_that_the_first_draws_miss_gives_no_false_success():
    keys = jax.random.split(jax.random.key(0), 20)
    results = [jp.solve(RARE, START, key=key, max_samples=2000) for key in keys]
    assert sum(result.params[0] > 1.9 for result in results) >= 10
    assert not any(result.success for result in results)


def test_a_check_in_haste_passes_no_point_on_few_draws():
    def press_ctrl_c(result):
        if result.iterations == 3:
            raise KeyboardInterrupt

    keys = jax.random.split(jax.random.key(0), 10)
    results = [jp.solve(RARE, START + 2, key=key, callback=press_ctrl_c) for key in keys]
    assert not any(result.success for result in results)


def test_the_run_goes_on_to_the_answer_once_the_event_is_seen():
    result = jp.solve(RARE, START, key=jax.random.key(0), tol=0.7)
    assert result.success and abs(result.params[0] - 1) < 0.2
    assert 2**16 <= stated_draws(result) <= result.counts.check_samples / 2


def test_the_message_gives_the_draws_and_an_old_result_does_without(tmp_path):
    objective = jp.Expectation(lambda x, z: jnp.sum((x - 1 - 1e-3 * z) ** 2), jax.random.normal)
    result = jp.solve(jp.Problem(objective), START, key=jax.random.key(0))
    assert result.success and stated_draws(result) == 2**16
    # The rest are the draws from the far tails.
    assert result.counts.check_samples == 2**16 + 480
    del result._diagnosis["draws"], result._diagnosis["steps"]
    result.save(tmp_path / "old.npz")
    assert "with 95% confidence." in repr(jp.Result.load(tmp_path / "old.npz"))


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_the_bounds_hold_under_vmap_with_other_kinds_of_key(kind):
    problem = jp.Problem(jp.Expectation(lambda x, z: (1 + z) * x[0], jax.random.normal))
    keys = jax.random.split(jax.random.key(0, impl=kind), 400)

    def bound(key):
        return jp.check(problem, START, key=key, samples=1024).stationarity

    bounds = np.asarray(jax.vmap(bound)(keys))
    assert np.mean(bounds >= 1) >= 0.95 and len(np.unique(bounds)) > 0.95 * len(bounds)
    assert bounds[7] == pytest.approx(float(bound(keys[7])), rel=1e-5)
