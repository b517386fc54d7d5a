"""Sampled terms: constraints hold on all the data, although each step sees one batch."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxpen as jp
from tests.constrain.loops import cosine_adam, is_finite, squares, train

ROWS, STEPS = 4000, 6000
RANDOM = np.random.default_rng(0)
GROUP = np.arange(ROWS) % 100 == 0
FEATURES = np.column_stack([RANDOM.normal(size=(ROWS, 3)) + GROUP[:, None], np.ones(ROWS)])
DATA = FEATURES, np.sign(FEATURES[:, :3] @ [1.0, 0.5, 0.0] + RANDOM.logistic(size=ROWS)), GROUP
DRAWS = RANDOM.integers(ROWS, size=(STEPS, 16))
BATCHES = tuple(column[DRAWS] for column in DATA)
EXAMPLE = tuple(column[:5] for column in DATA)
ADAM = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))


def loss(x, batch):
    features, label, _ = batch
    return jax.nn.softplus(-label * (features @ x)).mean()


def gap(x, batch):
    features, _, group = batch
    score = jax.nn.sigmoid(features @ x)
    return score @ group / group.sum() - score @ ~group / (~group).sum()


def mean_score(x, batch):
    return jax.nn.sigmoid(batch[0] @ x).mean()


def least_loss_with_parity():
    parity = {"type": "eq", "fun": jax.jit(lambda x: gap(x, DATA))}
    return minimize(jax.jit(lambda x: loss(x, DATA)), np.zeros(4), constraints=parity).fun


@jax.jit
def with_parity(scale):
    term = jp.Minibatch(lambda x, batch: scale * gap(x, batch), EXAMPLE)
    return train(jp.constrain(ADAM, {"parity": term}), loss, jnp.zeros(4), batches=BATCHES)[:2]


def test_a_rare_group_that_most_batches_lack():
    x, state = with_parity(1.0)
    assert gap(train(ADAM, loss, jnp.zeros(4), batches=BATCHES)[0], DATA) > 0.2
    assert abs(gap(x, DATA)) < 0.015
    assert loss(x, DATA) < least_loss_with_parity() + 0.01
    assert state.skipped.equality["parity"] == (~BATCHES[2].any(axis=1)).sum()
    assert is_finite(state)


@pytest.mark.parametrize("scale", [1e-3, -1e9])
def test_the_scale_of_a_sampled_constraint_changes_nothing(scale):
    (x, state), (scaled_x, scaled_state) = with_parity(1.0), with_parity(scale)
    assert_allclose(scaled_x, x, atol=1e-6)
    assert_allclose(scaled_state.violation, abs(scale) * state.violation, rtol=1e-3)


def test_an_absent_group_does_not_silence_the_other_terms():
    def low_mean(x, batch):
        return mean_score(x, batch) - 0.3

    optimizer = jp.constrain(
        ADAM,
        equality={"parity": jp.Minibatch(gap, EXAMPLE), "exact": lambda x: x[2] + 0.5},
        inequality={
            "mean": jp.Minibatch(low_mean, EXAMPLE),
            "slack": jp.Minibatch(lambda x, batch: 0.1 - mean_score(x, batch), EXAMPLE),
        },
        bounds=(None, 0.4),
    )
    x, state, path = train(optimizer, loss, jnp.zeros(4), batches=BATCHES)
    assert abs(gap(x, DATA)) < 0.015
    assert abs(low_mean(x, DATA)) < 0.005
    assert abs(x[2] + 0.5) < 1e-6
    assert path.max() <= 0.4
    assert state.skipped.equality["parity"] > STEPS / 2
    assert state.skipped.inequality == {"mean": 0, "slack": 0}
    assert state.multipliers.inequality["slack"] == 0


def test_a_noisy_jacobian_does_not_bias_the_solution():
    """The rows of E[Ax - 1] = 0 have more noise than signal, and the two rows are redundant."""
    mean = np.array([[1.0, 2.0, 0.0], [2.0, 4.0, 0.0]])
    matrices = mean + 3 * np.random.default_rng(1).normal(size=(20_000, 2, 3))
    term = jp.Minibatch(lambda x, matrix: matrix @ x - jnp.array([1.0, 2.0]), mean)
    optimizer = jp.constrain(optax.adam(optax.cosine_decay_schedule(0.003, 20_000)), term)
    x, _, _ = train(optimizer, lambda x, _: squares(x), jnp.ones(3), batches=matrices)
    assert_allclose(x, [0.2, 0.4, 0], atol=0.04)


def test_a_target_that_the_batch_moves_is_followed():
    noise = 0.1 * np.random.default_rng(0).normal(size=2000)
    targets = np.repeat([1.0, 3.0], 1000) + noise
    term = jp.Minibatch(lambda x, target: x.sum() - target, 0.0)
    optimizer = jp.constrain(optax.sgd(0.05), term)
    path = train(optimizer, lambda x, _: squares(x), jnp.zeros(2), batches=targets)[2]
    assert_allclose(path[999], [0.5, 0.5], atol=0.01)
    assert_allclose(path[1500], [1.5, 1.5], atol=0.05)


def test_a_noisy_loss_with_an_exact_inequality_and_bounds():
    centers = np.array([2.0, 1.0, -1.0]) + np.random.default_rng(0).normal(size=(STEPS, 3))
    optimizer = jp.constrain(ADAM, inequality=lambda x: x @ x - 1, bounds=(0.0, None))
    x, _, _ = train(optimizer, lambda x, c: squares(x - c), jnp.zeros(3), batches=centers)
    assert_allclose(x, np.array([2, 1, 0]) / 5**0.5, atol=0.03)


def test_rows_that_take_turns_are_each_measured_and_met():
    present = np.arange(1200)[:, None] % 2 == np.arange(2)
    term = jp.Minibatch(lambda x, present: jnp.where(present, x[:2] - 1, jnp.nan), present[0])
    optimizer = jp.constrain(cosine_adam(0.02, 1200), term)
    x, state, _ = train(optimizer, lambda x, _: squares(x), jnp.zeros(3), batches=present)
    assert_allclose(x, [1, 1, 0], atol=2e-3)
    assert_allclose(state.multipliers.equality, [-2, -2], atol=0.1)
    assert state.skipped.equality == 1200
