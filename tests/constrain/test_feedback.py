"""Much noise and many rows: the multipliers come from feedback."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpen as jp
from jaxpen._constrain.steering import drop_repeats
from tests.constrain.loops import is_finite, squares, train


def cosine_adam(rate, steps):
    return optax.adam(optax.cosine_decay_schedule(rate, steps))


@pytest.mark.parametrize("copies", [1, 5], ids=["dense", "matrix-free"])
def test_a_jacobian_with_ten_times_more_noise_than_signal(copies):
    n, steps = 1000, 5000
    random = np.random.default_rng(0)
    mean = random.normal(size=n).astype(np.float32)
    mean /= np.linalg.norm(mean)
    rows = mean + 10 / n**0.5 * random.standard_normal((steps, n), np.float32)
    term = jp.Minibatch(lambda x, row: jnp.full(copies, 1 - row @ x), mean)
    optimizer = jp.constrain(cosine_adam(1e-3, steps), inequality=term)
    x, state, _ = train(optimizer, lambda x, _: squares(x) / 2, 0 * mean, batches=rows)
    assert_allclose(mean @ x, 1, atol=0.03)
    assert_allclose(state.multipliers.inequality.sum(), 1, rtol=0.2)
    assert_allclose(state.constraints.inequality, 1 - mean @ x, atol=0.03)


@pytest.mark.parametrize(
    ("name", "most_violation", "most_loss"),
    [("per_class", 0.005, 0.9), ("per_example", 0.013, 1.9)],
)
def test_networks_on_the_digits(name, most_violation, most_loss):
    pytest.importorskip("sklearn")
    from experiments.training import digits
    from experiments.training.task import constrained, inputs, scores, trained

    with jax.enable_x64(False):
        task = getattr(digits, name)()
        run = jax.jit(lambda *start: trained(task, constrained(task), *start))
        params, state = run(*inputs(task, 0))
        violation, loss = jax.jit(lambda params: scores(task, params))(params)
    assert violation < most_violation
    assert loss < most_loss
    assert is_finite(state)


@pytest.mark.parametrize("inner", [optax.sgd(0.05), cosine_adam(0.02, 3000)], ids=["sgd", "adam"])
def test_many_exact_rows_reach_the_projection_and_its_multipliers(inner):
    random = np.random.default_rng(0)
    matrix, point = random.normal(size=(40, 120)), random.normal(size=120)
    scales = 10.0 ** random.uniform(-3, 3, 40)
    optimizer = jp.constrain(inner, lambda x: scales * (matrix @ x - 1))
    x, state, _ = train(optimizer, lambda x: squares(x - point) / 2, np.zeros(120), 3000)
    multipliers = np.linalg.solve(matrix @ matrix.T, matrix @ point - 1)
    assert_allclose(x, point - multipliers @ matrix, atol=2e-3)
    assert_allclose(state.multipliers.equality * scales, multipliers, atol=5e-3)


@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_each_example_gets_its_own_multiplier_and_padding_none(kind):
    count, steps = 30, 3000
    random = np.random.default_rng(0)
    limits = jnp.asarray(random.normal(size=count + 1))
    orders = np.concatenate([random.permutation(count) for _ in range(steps // 3)])
    batches = np.column_stack([orders.reshape(steps, 10), np.full(steps, -1)])
    term = jp.PerExample(lambda x, rows: (rows, limits[rows] - x[rows]), count + 1)
    optimizer = jp.constrain(cosine_adam(0.02, steps), **{kind: term})
    start = np.zeros(count + 1)
    x, state, _ = train(optimizer, lambda x, _: squares(x) / 2, start, batches=batches)
    expected = np.append((limits if kind == "equality" else limits.clip(0))[:count], 0)
    assert_allclose(x, expected, atol=0.02)
    assert_allclose(getattr(state.multipliers, kind), expected, atol=0.1)
    assert_allclose(getattr(state.constraints, kind)[:count], (limits - x)[:count], atol=1e-3)
    assert getattr(state.skipped, kind) == 0


def test_rows_past_the_count_show_in_the_state_and_the_later_of_two_rows_counts(either_precision):
    term = jp.PerExample(lambda x, batch: (batch[0], batch[1] - x), 4)
    optimizer, x = jp.constrain(optax.sgd(0.1), inequality=term), jnp.zeros(())
    update = jax.jit(lambda *batch: optimizer.update(x, optimizer.init(x), x, batch=batch)[1])
    state = update(np.array([1, 4, 7, -1]), np.array([0.0, 3, 4, 9]))
    assert state.skipped.inequality == 1 and state.violation == 5
    state = update(np.array([2, 0, 2, 2]), np.array([1.0, 2, 3, np.nan]))
    assert_array_equal(state.constraints.inequality, [2, 0, 3, 0])


def test_no_index_is_written_twice():
    assert_array_equal(drop_repeats(jnp.array([2, 0, 2, 4, 0, 2, 1]), 4), [4, 4, 4, 4, 0, 2, 1])


def test_the_logged_multiplier_outlasts_a_cosine_decay():
    def multiplier(term, batches):
        optimizer = jp.constrain(cosine_adam(0.02, 2000), inequality=term)
        state = train(optimizer, lambda x, _: squares(x), np.zeros(2), batches=batches)[1]
        return state.multipliers.inequality

    noise = 0.3 * np.random.default_rng(0).normal(size=(2000, 2))
    sampled = jp.Minibatch(lambda x, noise: 1.5 - (1 + noise) @ x, noise[0])
    assert_allclose(multiplier(sampled, noise), 1.5, rtol=0.2)
    assert_allclose(multiplier(lambda x: 1.5 - x.sum(), noise), 1.5, rtol=0.2)


def test_a_violated_constraint_without_a_slope_is_reported_by_name():
    def hard(x, size=()):
        return jnp.full(size, (x[0] > -10) - 0.5)

    inequality = {
        "exact": hard,
        "many": jp.Minibatch(lambda x, _: hard(x, 6), np.arange(2)),
        "examples": jp.PerExample(lambda x, rows: (rows, hard(x, 2)), 2),
        "met": lambda x: -hard(x),
        "smooth": lambda x: 1 - x[1],
    }
    optimizer = jp.constrain(optax.sgd(0.1), inequality=inequality)
    batches = np.tile(np.arange(2), (100, 1))
    x, state, _ = train(optimizer, lambda x, _: squares(x), np.ones(2), batches=batches)
    stuck = {name for name, flags in state.no_slope.inequality.items() if flags.any()}
    assert stuck == {"exact", "many", "examples"}
    assert_allclose(state.constraints.inequality["many"], 0.5)
    assert_allclose(x, [0, 1], atol=1e-4)
    assert is_finite(state)


@pytest.mark.parametrize("groups", [3, 8], ids=["dense", "matrix-free"])
def test_a_group_that_the_batch_lacks_spoils_no_other_row(groups):
    members = np.random.default_rng(0).integers(groups, size=(2000, 4))

    def means(x, group):
        return jax.ops.segment_sum(x[group], group, groups) / jnp.bincount(group, length=groups) - 1

    optimizer = jp.constrain(cosine_adam(0.02, 2000), jp.Minibatch(means, members[0]))
    x, state, _ = train(optimizer, lambda x, _: squares(x), np.zeros(groups), batches=members)
    assert_allclose(x, 1, atol=0.01)
    assert state.skipped.equality == sum(len(set(row)) < groups for row in members)


@pytest.mark.parametrize("m", [1, 40], ids=["dense", "matrix-free"])
def test_bounds_frozen_leaves_and_a_term_without_a_forward_mode(m):
    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))
    inner = optax.multi_transform({0: optax.set_to_zero(), 1: cosine_adam(0.02, 1500)}, (0, 1))
    optimizer = jp.constrain(
        inner, lambda p: jnp.tile(doubled(p[1][:m]) + p[0] - 2, 3), bounds=(0.25, None)
    )
    (_, x), _, path = train(optimizer, squares, (np.ones(m), np.ones(m + 1)), 1500)
    assert_array_equal(path[0], 1)
    assert path[1].min() >= 0.25
    assert_allclose(x, [0.5] * m + [0.25], atol=1e-3)


def test_the_work_and_the_state_do_not_grow_with_the_rows():
    def cost(m):
        def term(weights, batch):
            return jax.ops.segment_sum(jnp.tanh(batch @ weights).sum(1), np.arange(256) % m, m)

        weights, batch = jnp.zeros((400, 400)), jnp.zeros((256, 400))
        optimizer = jp.constrain(optax.sgd(0.1), jp.Minibatch(term, batch))
        state = jax.eval_shape(optimizer.init, weights)
        lowered = jax.jit(optimizer.update).lower(weights, state, weights, batch=batch)
        return lowered.cost_analysis()["flops"], sum(leaf.size for leaf in jax.tree.leaves(state))

    (few_flops, _), (flops, numbers) = cost(5), cost(1000)
    assert flops < 1.02 * few_flops
    assert numbers < 2 * 400**2 + 20 * 1000
