"""What may move, and how far: bounds, frozen parameters and steps that only accumulate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpen as jp
from tests.constrain.loops import decaying_adam, is_finite, line, squares, train


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
def test_bounds_hold_to_the_last_bit(dtype):
    random = np.random.default_rng(0)
    size = 10 ** random.uniform(-2, 2, (3, 2000))
    lower, upper = (jnp.asarray(a, dtype) for a in (-size[0], size[1]))
    start = jnp.asarray(size[2] * random.normal(size=2000), dtype)
    pushes = jnp.asarray(300 * random.normal(size=(5, 2000)), dtype)
    optimizer = jp.constrain(optax.sgd(1.0), bounds=(lower, upper))
    path = train(optimizer, jnp.vdot, start, batches=pushes)[2]
    assert path.dtype == dtype
    assert ((lower <= path) & (path <= upper)).all()
    before = np.concatenate([start[None], path[:-1]]).astype(float)
    expected = np.clip(before - pushes.astype(float), lower.astype(float), upper.astype(float))
    tolerance = 4 * float(jnp.finfo(dtype).eps) * (np.abs(before) + np.abs(expected))
    assert (np.abs(path.astype(float) - expected) <= tolerance).all()


@jax.jit
def on_the_simplex(center, weight, start):
    optimizer = jp.constrain(decaying_adam(0.05, 1000), line, bounds=(0.0, 1.0))
    return train(optimizer, lambda x: weight * squares(x) - 2 * center @ x, start, 1000)[2]


@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_point_of_the_simplex(seed):
    center, start = np.random.default_rng(seed).normal(size=(2, 8)) * [[0.5], [2]]
    path = on_the_simplex(center, 1.0, start)
    shift = ((np.sort(center)[::-1].cumsum() - 1) / np.arange(1, 9)).max()
    assert_allclose(path[-1], np.maximum(center - shift, 0), atol=1e-6)
    assert 0 <= path.min() <= path.max() <= 1


@pytest.mark.parametrize("vertex", range(0, 8, 3))
def test_a_linear_loss_leaves_the_wrong_vertex(vertex):
    path = on_the_simplex(-1 - np.arange(8.0)[::-1] / 8, 0.0, np.eye(8)[vertex])
    assert_allclose(path[-1], np.eye(8)[7], atol=1e-9)


@pytest.mark.parametrize("bounds", [None, (-1.0, 1.0)])
def test_frozen_parameters_stay_and_the_rest_are_optimal(bounds):
    labels = {"frozen": "frozen", "x": "trained"}
    inner = optax.multi_transform(
        {"frozen": optax.set_to_zero(), "trained": decaying_adam(0.05, 1000)}, labels
    )
    start = {"frozen": jnp.array([1.5]), "x": jnp.array([1.0, -1.0])}
    optimizer = jp.constrain(inner, lambda params: line(params) + params["x"][1], bounds=bounds)
    params, state, path = train(optimizer, squares, start, 1000)
    assert_array_equal(path["frozen"], 1.5)
    assert_allclose(params["x"], [-0.1, -0.2], atol=1e-6)
    assert_allclose(state.multipliers.equality, 0.2, atol=1e-3)


def test_accumulating_steps_move_nothing_and_every_batch_counts():
    targets = jnp.tile(jnp.array([0.0, 0.0, 3.0]), 400)
    term = jp.Minibatch(lambda x, target: x.sum() - target, targets[0])
    optimizer = jp.constrain(optax.MultiSteps(optax.sgd(0.1), 3), term)
    start = jnp.array([2.0, -3.0])
    x, _, path = train(optimizer, lambda x, _: squares(x), start, batches=targets)
    moved = np.diff(path, axis=0, prepend=start[None]).any(axis=1).reshape(-1, 3)
    assert not moved[:, :2].any()
    assert_allclose(x, [0.5, 0.5], atol=0.01)


def test_a_rejected_gradient_leaves_no_trace():
    factors = jnp.ones(200).at[jnp.array([0, 50])].set(jnp.array([jnp.nan, jnp.inf]))
    optimizer = jp.constrain(
        optax.apply_if_finite(optax.sgd(0.1), 3), inequality=lambda x: -line(x)
    )
    x, state, _ = train(optimizer, lambda x, f: f * squares(x), jnp.array([2.0, -3]), None, factors)
    assert_allclose(x, [0.5, 0.5], atol=1e-6)
    assert state.inner_state.total_notfinite == 2
    assert is_finite(state)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_parameters_with_the_algebra_in_float32(dtype):
    optimizer = jp.constrain(optax.sgd(0.1), line)
    x, state, _ = train(optimizer, squares, jnp.array([2.0, -3.0], dtype), 100)
    assert x.dtype == dtype
    assert state.multipliers.equality.dtype == jnp.float32
    assert_allclose(x.astype(float), [0.5, 0.5], atol=3 * float(jnp.finfo(dtype).eps))
