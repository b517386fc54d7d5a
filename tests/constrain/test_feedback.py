"""Much noise and many rows: the multipliers come from feedback."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpen as jp
from jaxpen._constrain.tables import drop_repeats
from tests.constrain.loops import cosine_adam, is_finite, squares, train


def test_a_jacobian_with_twelve_times_more_noise_than_signal():
    random = np.random.default_rng(0)
    mean = np.full(400, 1 / 20, np.float32)
    rows = mean + 12 / 20 * random.standard_normal((6000, 400), np.float32)
    optimizer = jp.constrain(
        cosine_adam(3e-3, 6000), jp.Minibatch(lambda x, row: 1 - row @ x, mean)
    )
    x, state, _ = train(optimizer, lambda x, _: squares(x) / 2, 0 * mean, batches=rows)
    assert_allclose(mean @ x, 1, atol=0.02)
    assert_allclose(state.multipliers.equality, 1, rtol=0.2)
    assert_allclose(state.constraints.equality, 1 - mean @ x, atol=0.03)


@pytest.mark.parametrize("is_joint", [False, True], ids=["separate", "joint"])
def test_a_noisy_limit_pulls_sgd_away_from_the_minimum_of_the_loss(is_joint, float32):
    """The first steps are thousands of times shorter than the noise in the distance."""
    noise = 1.5 * np.random.default_rng(0).normal(size=(1500, 1)) * [1, -1]

    def forward(x, noise):
        return squares(x) / 2, {"inequality": 1 - x.mean() + noise}

    inner = optax.sgd(optax.cosine_decay_schedule(0.01, 3000), momentum=0.9)
    if is_joint:
        optimizer, loss = jp.constrain(inner, joint=jp.Minibatch(forward, 0.0)), None
    else:
        term = jp.Minibatch(lambda *at: forward(*at)[1]["inequality"], 0.0)
        optimizer, loss = jp.constrain(inner, inequality=term), lambda *at: forward(*at)[0]
    x = train(optimizer, loss, jnp.full(5, 0.001), batches=noise.ravel())[0]
    assert_allclose(x, 1, atol=0.05)


def test_an_l1_budget_gets_the_soft_threshold_whether_wrapped_or_not(float32):
    point = np.random.default_rng(0).normal(size=1000).astype(np.float32)
    sizes, budget = np.sort(abs(point))[::-1], 0.1 * abs(point).sum()
    threshold = ((sizes.cumsum() - budget) / np.arange(1, 1001)).max()

    def run(term):
        optimizer = jp.constrain(cosine_adam(0.01, 2000), inequality=term)
        return train(optimizer, lambda x, _: squares(x - point) / 2, point, batches=np.zeros(2000))

    x, state, _ = run(lambda x: abs(x).sum() - budget)
    assert_allclose(x, np.sign(point) * np.maximum(abs(point) - threshold, 0), atol=0.02)
    assert_allclose(state.multipliers.inequality, threshold, rtol=0.02)
    assert_array_equal(run(jp.Minibatch(lambda x, _: abs(x).sum() - budget, 0.0))[0], x)


def test_a_network_with_no_loss_solves_its_equation_at_33_points(float32):
    random, points = np.random.default_rng(0), np.linspace(0, 1, 33)
    shapes = {"in": (24,), "shift": (24,), "hidden": (24, 24), "out": (24,)}
    start = {name: jnp.asarray(random.normal(size=shape)) / 3 for name, shape in shapes.items()}

    def u(p, x):
        return jnp.tanh(jnp.tanh(3 * p["in"] * (2 * x - 1) + p["shift"]) @ p["hidden"]) @ p["out"]

    def equations(p):
        curvature = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(p, points[1:-1])
        residuals = curvature + 9 * np.pi**2 * np.sin(3 * np.pi * points[1:-1])
        return {"inside": residuals, "left": u(p, 0.0), "right": u(p, 1.0)}

    optimizer = jp.constrain(cosine_adam(3e-3, 4000), equations)
    p, state, _ = train(optimizer, lambda p: 0.0, start, 4000)
    assert_allclose(jax.vmap(u, (None, 0))(p, points), np.sin(3 * np.pi * points), atol=2e-3)
    assert is_finite(state)


def test_a_distant_limit_waits_until_a_noisy_loss_has_shown_which_gates_matter(float32):
    """Ten gates of a hundred lower the loss, by a tenth of the noise in their gradients."""
    worth = np.arange(100) < 10
    gains = worth + 10 * np.random.default_rng(0).normal(size=(3000, 100))
    optimizer = jp.constrain(
        cosine_adam(0.01, 3000), inequality=lambda x: jax.nn.sigmoid(x).mean() - 0.2
    )
    x, _, path = train(
        optimizer, lambda x, g: -g @ jax.nn.sigmoid(x), jnp.full(100, 2.0), None, gains
    )
    assert jax.nn.sigmoid(path[500]).mean() > 0.5
    assert_allclose(jax.nn.sigmoid(x).mean(), 0.2, atol=1e-6)
    assert x[worth].mean() > x[~worth].mean() + 1.3


def test_a_limit_that_starts_met_is_hardly_overshot(float32):
    inputs = np.random.default_rng(0).normal(size=(300, 64, 20))
    limit = jp.Minibatch(lambda x, rows: jnp.mean((rows @ x) ** 2) - 1, inputs[0])
    optimizer = jp.constrain(optax.adam(0.01), inequality=limit)
    path = train(optimizer, lambda x, _: -x.sum(), jnp.zeros(20), batches=inputs)[2]
    assert 0.95 < squares(path[-1]) < 1.05 and (path**2).sum(1).max() < 1.25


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
def test_each_example_gets_its_own_multipliers_and_padding_none(kind):
    count, steps, units = 30, 3000, np.array([[1.0, 1000.0]])
    random = np.random.default_rng(0)
    limits = jnp.asarray(random.normal(size=(count + 1, 2)))
    orders = np.concatenate([random.permutation(count) for _ in range(steps // 3)])
    batches = np.column_stack([orders.reshape(steps, 10), np.full(steps, -1)])
    term = jp.PerExample(lambda x, rows: (rows, units * (limits[rows] - x[rows])), count + 1)
    optimizer = jp.constrain(cosine_adam(0.02, steps), **{kind: term})
    x, state, _ = train(optimizer, lambda x, _: squares(x) / 2, 0 * limits, batches=batches)
    expected = (limits if kind == "equality" else limits.clip(0)).at[count].set(0)
    assert_allclose(x, expected, atol=0.02)
    assert_allclose(getattr(state.multipliers, kind) * units, expected, atol=0.1)
    values = getattr(state.constraints, kind)
    assert_allclose((values / units)[:count], (limits - x)[:count], atol=1e-3)
    violated = values if kind == "equality" else values.clip(0)
    assert_allclose(state.violation, np.linalg.norm(violated), rtol=1e-6)
    assert getattr(state.skipped, kind) == 0


def test_a_table_gains_its_columns_at_the_first_update_if_init_cannot_tell():
    def limits(x, batch):
        return batch["rows"], {"both": batch["floors"] - x, "one": x[0] - batch["floors"][:, 0]}

    optimizer, x = jp.constrain(optax.sgd(0.1), None, jp.PerExample(limits, 3)), jnp.zeros(2)
    batch = {"rows": np.array([2, 0]), "floors": np.array([[1.0, 2], [3, 4]])}
    state = jax.jit(optimizer.update)(x, optimizer.init(x), x, batch=batch)[1]
    assert_array_equal(state.constraints.inequality["both"], [[3, 4], [0, 0], [1, 2]])
    assert_array_equal(state.constraints.inequality["one"], [-3, 0, -1])
    batch["floors"] = np.ones((2, 1, 2))
    with pytest.raises(ValueError, match="shape"):
        jax.eval_shape(optimizer.update, x, state, x, batch=batch)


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
    assert {name for name, flags in state.unmet.inequality.items() if flags.any()} == stuck
    lines = {line.split('"')[1]: line for line in str(state).splitlines()[2:]}
    assert lines["many"].endswith("NOT MET in 6 of 6: no slope")
    assert lines["smooth"].split()[2:] == ["2", "met"]
    assert is_finite(state)


def test_a_group_that_the_batch_lacks_spoils_no_other_row():
    groups = 8
    members = np.random.default_rng(0).integers(groups, size=(2000, 4))

    def means(x, group):
        # In this form, the 0/0 of one row reaches the gradient of every other.
        is_member = jax.nn.one_hot(group, groups).T
        return is_member @ x[group] / is_member.sum(1) - 1

    optimizer = jp.constrain(cosine_adam(0.02, 2000), jp.Minibatch(means, members[0]))
    x, state, _ = train(optimizer, lambda x, _: squares(x), np.zeros(groups), batches=members)
    assert_allclose(x, 1, atol=0.01)
    assert state.skipped.equality == sum(len(set(row)) < groups for row in members)


@pytest.mark.parametrize("m", [1, 40], ids=["corrected", "many"])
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
    assert numbers < 2 * 400**2 + 30 * 1000
