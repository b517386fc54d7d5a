"""Exact terms: the limit is a KKT point, also of degenerate problems."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxpen as jp
from tests.constrain.loops import cosine_adam, decaying_adam, is_finite, line, squares, train

STEPS = 1500
CENTER = {"a": np.array([2.0, -1.0]), "b": np.array([0.5, 3.0])}
START = {"a": np.array([0.1, 0.3]), "b": np.array([-2.0, 1.0])}


def distance(params):
    return 3 * squares(params["a"] - CENTER["a"]) + squares(params["b"] - CENTER["b"])


def ellipse(params):
    return squares(params["a"] - 0.3) + 2 * squares(params["b"]) - 1


def cosine(rate):
    return optax.cosine_decay_schedule(rate, STEPS)


OPTIMIZERS = {
    "momentum": optax.sgd(cosine(0.005), momentum=0.9),
    "warm-up": optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.05, 50, STEPS)),
    "clipping": optax.chain(optax.clip_by_global_norm(0.1), optax.adam(cosine(0.05))),
    "multi_transform": optax.multi_transform(
        {"a": optax.adam(cosine(0.05)), "b": optax.sgd(cosine(0.02))}, {"a": "a", "b": "b"}
    ),
    "accumulation": optax.MultiSteps(cosine_adam(0.05, STEPS // 2), 2),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_composed_optimizers_reach_a_kkt_point(name):
    optimizer = jp.constrain(OPTIMIZERS[name], equality=ellipse)
    params, state, _ = train(optimizer, distance, START, STEPS)
    checked = jp.check(jp.Problem(distance, ellipse), params)
    assert checked.stationarity < 1e-4
    assert checked.violation < 1e-9
    assert_allclose(state.multipliers.equality, checked.multipliers.equality, rtol=1e-4)
    assert state.violation < 1e-8


def test_equalities_inequalities_and_bounds_together_on_random_problems():
    def state_problem(center, plane, faces):
        equality = {"plane": lambda x: plane @ x - 0.5, "sphere": lambda x: x @ x - 3}
        inequality = jp.Exact(lambda x, faces: faces @ jnp.tanh(x) - 0.5, faces)
        return jp.Problem(lambda x: squares(x - center), equality, inequality, (-0.8, 0.8))

    @jax.jit
    def solve(start, *data):
        problem = state_problem(*data)
        terms = problem.equality, problem.inequality, problem.bounds
        optimizer = jp.constrain(cosine_adam(0.05, 3000), *terms)
        return train(optimizer, problem.objective, start, 3000)[0]

    for seed in range(4):
        start, center, plane, *faces = np.random.default_rng(seed).normal(size=(7, 12))
        x = solve(start, center, plane, faces := np.array(faces))
        conditions = [
            {"type": "eq", "fun": lambda x, plane=plane: [plane @ x - 0.5, x @ x - 3]},
            {"type": "ineq", "fun": lambda x, faces=faces: 0.5 - faces @ np.tanh(x)},
        ]
        polished = scipy.optimize.minimize(
            lambda x, center=center: np.sum((x - center) ** 2),
            x,
            bounds=[(-0.8, 0.8)] * 12,
            constraints=conditions,
            tol=1e-12,
        )
        assert_allclose(x, polished.x, atol=1e-4)
        assert (
            np.abs(conditions[0]["fun"](x)).max() < 1e-9 and conditions[1]["fun"](x).min() > -1e-9
        )


def test_adam_on_one_variable_and_sgd_on_the_other():
    inner = optax.multi_transform({0: decaying_adam(0.05, 800), 1: optax.sgd(0.1)}, (0, 1))
    params, state, _ = train(jp.constrain(inner, line), squares, (2.0, -3.0), 800)
    assert_allclose(params, (0.5, 0.5), atol=1e-6)
    assert_allclose(state.multipliers.equality, -1, atol=1e-5)


def test_a_start_at_the_minimum_of_the_loss_still_reaches_a_distant_constraint():
    def run(target):
        optimizer = jp.constrain(optax.sgd(0.1), jp.Exact(lambda x, t: x[1] - t, target))
        return train(optimizer, lambda x: x[0] ** 2, jnp.zeros(2, jnp.float32), 150)[0]

    targets = jnp.array([1e-6, 1.0, -1e6], jnp.float32)
    assert_allclose(jax.vmap(run)(targets), [[0, t] for t in targets], rtol=1e-6)


def test_the_path_does_not_depend_on_the_scale_of_each_constraint():
    @jax.jit
    def run(scales):
        optimizer = jp.constrain(
            decaying_adam(0.05, 600),
            equality=lambda params: scales[0] * ellipse(params),
            inequality=lambda params: scales[1:] * jnp.stack([params["b"][1] - 0.2, -line(params)]),
        )
        _, state, path = train(optimizer, distance, START, 600)
        return path["b"], state.multipliers.inequality * scales[1:]

    path, multipliers = run(jnp.ones(3))
    assert multipliers[0] > 1
    assert multipliers[1] < 1e-9
    scaled_path, scaled_multipliers = run(jnp.array([2.0**-30, 2.0**30, 2.0**-10]))
    assert_allclose(scaled_path, path, atol=1e-12)
    assert_allclose(scaled_multipliers, multipliers, atol=1e-9)


@jax.jit
def nearest_on_planes(matrix, right, point):
    optimizer = jp.constrain(decaying_adam(0.1, 1000), lambda x: matrix @ x - right)
    x, state, _ = train(optimizer, lambda x: squares(x - point), jnp.zeros_like(point), 1000)
    return x, state


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_redundant_zero_and_surplus_rows_give_the_affine_projection(rank, dtype):
    random = np.random.default_rng(rank)
    matrix = 1.0 * random.integers(-3, 4, (5, rank)) @ random.integers(-3, 4, (rank, 3))
    right, point = matrix @ np.array([0.5, -1.0, 0.25]), random.normal(size=3)
    x, state = nearest_on_planes(*(a.astype(dtype) for a in (matrix, right, point)))
    assert x.dtype == state.violation.dtype == dtype
    assert_allclose(x, point - np.linalg.pinv(matrix) @ (matrix @ point - right), atol=1e-4)
    assert is_finite(state)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_inconsistent_rows_end_at_the_least_sum_of_squared_distances(dtype):
    matrix = np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 0], [0, 0, 0]])
    right = np.array([1.0, 2, 4, 0, 0])
    x, state = nearest_on_planes(*(a.astype(dtype) for a in (matrix, right, np.ones(3))))
    assert_allclose(x, [1.25, 2.25, 1], atol=1e-3)
    assert_allclose(state.violation, np.linalg.norm(matrix @ x - right), rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constraint_without_a_solution_ends_near_its_least_violation(dtype):
    optimizer = jp.constrain(decaying_adam(0.05, 1000), lambda x: x @ x + 1)

    def run(start):
        return train(optimizer, lambda x: squares(x - 1), start, 1000)[1:]

    state, path = jax.vmap(run)(jnp.array([[2.0, -3.0], [0.0, 0.0], [1e-12, 0.0]], dtype))
    assert is_finite(state)
    assert np.abs(path).max() < 4
    assert np.abs(path[:, -1]).max() < 0.01
    assert_allclose(state.violation, 1, atol=1e-3)


def test_an_impossible_constraint_does_not_starve_a_possible_one():
    equality = {"impossible": lambda x: x[0] ** 2 + 1, "possible": lambda x: x[1] - 2}
    optimizer = jp.constrain(decaying_adam(0.05, 1000), equality)
    x, _, _ = train(optimizer, lambda x: squares(x - 1), jnp.array([1.0, 0.0, 0.0]), 1000)
    assert_allclose(x, [0, 2, 1], atol=0.01)


def test_a_jacobian_that_vanishes_at_the_solution():
    optimizer = jp.constrain(cosine_adam(0.05, 1000), lambda x: line(x) ** 2)
    x, state, _ = train(optimizer, squares, jnp.array([2.0, -3.0]), 1000)
    assert_allclose(x, [0.5, 0.5], atol=1e-2)
    assert is_finite(state)


@pytest.mark.parametrize("inner", [optax.sgd(0.1), optax.adam(cosine(0.05))], ids=["sgd", "adam"])
def test_an_inequality_holds_only_while_it_is_needed(inner):
    def run(limit, start):
        optimizer = jp.constrain(inner, inequality=lambda x: limit - x.sum())
        x, state, _ = train(optimizer, squares, jnp.array([start, 0.0]), STEPS)
        return x, state.multipliers.inequality

    x, multiplier = jax.vmap(run)(jnp.array([1.0, 1, -1, -1]), jnp.array([3.0, -3, 3, -3]))
    assert_allclose(x, [[0.5, 0.5]] * 2 + [[0, 0]] * 2, atol=1e-4)
    assert_allclose(multiplier, [1, 1, 0, 0], atol=1e-2)


@pytest.mark.parametrize(("n", "dtype"), [(2500, np.float32)])
def test_many_parameters_with_redundant_and_badly_scaled_rows(n, dtype):
    random = np.random.default_rng(0)
    rows, point = random.normal(size=(4, n)).astype(dtype), random.normal(size=n).astype(dtype)
    planes = np.stack([1e-4 * rows[0], 1e4 * rows[1], 2 * rows[1]])
    levels = rows[2:] @ point + np.array([-100, 100], dtype)
    optimizer = jp.constrain(optax.sgd(0.2), lambda x: planes @ x, lambda x: rows[2:] @ x - levels)
    x, state, _ = train(optimizer, lambda x: squares(x - point), jnp.zeros(n, dtype), 150)
    gaps = rows[:3] @ point - [0, 0, levels[0]]
    assert_allclose(x, point - np.linalg.pinv(rows[:3]) @ gaps, atol=1e-4)
    assert state.multipliers.inequality[1] < 1e-9


def test_no_constraints_leave_the_optimizer_as_it_is():
    expected = train(optax.adam(0.1), distance, START, 20)[0]
    for equality in (None, {"none": lambda params: jnp.zeros(0)}):
        params = train(jp.constrain(optax.adam(0.1), equality), distance, START, 20)[0]
        jax.tree.map(assert_allclose, params, expected)
