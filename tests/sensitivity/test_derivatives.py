"""Derivatives through `solve`, against closed forms and differences. Cases share programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from experiments import derivatives

KEY = jax.random.key(0)
PLAIN = {"bowl": 1.0, "ring": 0.0, "quartic": 0.0, "target": 0.5, "limit": 9.0, "upper": 9.0}


def solved(inputs, start=(0.3, 0.9), **options):
    def objective(x):
        gap = x - inputs["target"]
        flat = inputs["ring"] * (x @ x - 1) ** 2 + inputs["quartic"] * (gap**4).sum()
        return inputs["bowl"] * gap @ gap + flat

    bounds = None, jnp.array([9.0, 1.0]) * inputs["upper"]
    problem = jp.Problem(objective, None, lambda x: x[0] - inputs["limit"], bounds)
    return jp.solve(problem, jnp.asarray(start), **options)


def jacobian(options=None, **changes):
    """Of x₀, x₁, the objective, the two multipliers and the constraint; and the status."""

    def outputs(inputs):
        result = solved(inputs, **options or {})
        multipliers = result.multipliers.inequality, result.multipliers.bounds[1]
        found = *result.params, result.objective, *multipliers, result.constraints.inequality
        return jnp.stack(found), result.status

    return jax.jacrev(outputs, has_aux=True)(PLAIN | changes)


def test_an_active_inequality_and_bound_give_the_closed_form():
    found, _ = jacobian(target=2.0, limit=1.0, upper=0.5)
    np.testing.assert_allclose(found["target"], [0, 0, 5, 2, 2, 0], atol=1e-6)
    np.testing.assert_allclose(found["limit"], [1, 0, -2, -2, 0, 0], atol=1e-6)
    np.testing.assert_allclose(found["upper"], [0, 1, -3, 0, -2, 0], atol=1e-6)


@pytest.mark.parametrize("level", [9.0, 0.5], ids=["inactive", "weakly active"])
def test_a_constraint_without_a_multiplier_is_left_out(level):
    found, _ = jacobian(limit=level, upper=level)
    np.testing.assert_allclose(found["target"], [1, 1, 0, 0, 0, 1], atol=1e-6)
    np.testing.assert_allclose(found["limit"], [0, 0, 0, 0, 0, -1], atol=1e-6)


@pytest.mark.parametrize("shape", [{}, {"ring": 1.0}, {"quartic": 1.0}], ids=str)
def test_a_flat_or_degenerate_minimum_gives_nan(shape):
    found, status = jacobian(bowl=0.0, **shape)
    assert status == jp.Status.CONVERGED
    assert np.isnan(jax.tree.leaves(found)).all()


def test_a_failed_run_gives_nan():
    found, status = jacobian({"max_iterations": 0})
    assert status == jp.Status.BUDGET_SPENT
    assert np.isnan(jax.tree.leaves(found)).all()


def test_the_start_has_no_effect_and_the_run_is_a_plain_one():
    def point(start):
        result = solved(PLAIN, start)
        return result.params.sum(), result

    slope, result = jax.grad(point, has_aux=True)(jnp.array([0.3, 0.9]))
    np.testing.assert_array_equal(slope, 0)
    np.testing.assert_array_equal(result.params, solved(PLAIN).params)


def test_a_second_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="twice through `solve`"):
        jax.grad(jax.grad(lambda target: solved(PLAIN | {"target": target}).objective))(0.5)


def test_data_weights_levels_and_bounds_match_central_differences():
    assert np.max(derivatives.errors(("FiniteSum", "outer", "Chance"), 0)) < 1e-6


def test_the_papers_method_has_derivatives_and_its_failed_run_can_be_dropped():
    def total(level):
        def run(tol):
            problem = jp.Problem(lambda x: x @ x, lambda x: x.sum() - level)
            method = jp.ExactPenalty(step_size=0.2, epochs=2, epoch_length=5)
            result = jp.solve(problem, jnp.zeros(2), method=method, tol=tol, max_iterations=50)
            return jnp.where(result.success, result.params[0], 0)

        return run(1e-6) + run(0.0)

    assert jax.grad(total)(1.0) == pytest.approx(0.5)


def test_redundant_constraints_must_move_together(float32):
    def solution(totals):
        problem = jp.Problem(lambda x: x @ x, lambda x: jnp.array([1, 2]) * x.sum() - totals)
        result = jp.solve(problem, jnp.zeros(2))
        return result.params, result.multipliers.equality

    totals = jnp.array([1.0, 2.0])
    moved, multipliers = jax.jvp(solution, (totals,), (totals,))[1]
    np.testing.assert_allclose(moved, 0.5, atol=1e-5)
    assert np.isnan(multipliers).all()
    assert np.isnan(jax.jvp(solution, (totals,), (jnp.ones(2),))[1][0]).all()


def test_a_weight_of_zero_has_its_own_rows_derivative():
    def mean(weights):
        rows = jnp.array([1.0, 2.0, 7.0, np.nan])
        term = jp.FiniteSum(lambda x, row: (x - row) ** 2, rows, weights=weights)
        return jp.solve(jp.Problem(term), 0.0, key=KEY).params

    found = jax.grad(mean)(jnp.array([1.0, 1.0, 0.0, 0.0]))
    np.testing.assert_allclose(found, [-0.25, 0.25, 2.75, 0], atol=1e-6)


def test_many_parameters_need_nothing_square():
    n = 1500
    curvatures = np.geomspace(0.01, 100, n)

    def last(targets):
        problem = jp.Problem(lambda x: curvatures @ (x - targets) ** 2, lambda x: x.sum() - 1)
        return jp.solve(problem, jnp.zeros(n)).params[0]

    _, pull_back = jax.vjp(last, jnp.zeros(n))
    expected = np.eye(1, n)[0] - 1 / curvatures[0] / (1 / curvatures).sum()
    np.testing.assert_allclose(pull_back(1.0)[0], expected, atol=1e-8)
    # Compiled, the same function takes the traced form of the system.
    lowered = jax.jit(pull_back).lower(1.0)
    assert "while" in lowered.as_text() and f"{n}x{n}" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(1.0)[0], expected, atol=1e-8)


def test_an_expectation_is_differentiated_through_its_draws():
    def solution(spread):
        def draw(key):
            return jnp.exp(spread * jax.random.normal(key))

        term = jp.Expectation(lambda x, z: (x - z) ** 2, draw)
        return jp.solve(jp.Problem(term), 0.0, key=KEY, tol=0.1).params

    assert jax.grad(solution)(0.5) == pytest.approx(0.5 * np.exp(0.125), abs=0.03)


def test_a_discrete_draw_that_depends_on_the_input_is_refused():
    def solution(chance):
        term = jp.Expectation(lambda x, z: (x - z) ** 2, lambda k: jax.random.bernoulli(k, chance))
        return jp.solve(jp.Problem(term), 0.0, key=KEY, max_iterations=0).params

    with pytest.raises(NotImplementedError, match="`sample` of objective makes a discrete choice"):
        jax.grad(solution)(0.5)


def test_a_jump_in_the_draws_is_refused_and_a_smooth_join_is_not(either_precision):
    def solution(level, jump):
        def loss(x, z):
            return (x - jnp.where(z < level, jump + level - z, 0)) ** 2

        return jp.solve(jp.Problem(jp.Expectation(loss, jax.random.normal)), 0.0, key=KEY).params

    assert jax.grad(solution)(0.0, 0.0) == pytest.approx(0.5, abs=0.01)
    with pytest.raises(NotImplementedError, match="objective: a draw's value jumps"):
        jax.grad(solution)(0.0, 0.01)


def test_a_jump_hidden_in_a_sampler_gives_nan_under_jit(float32):
    def solution(level):
        def count(key):
            draws = jax.random.normal(key, (3,))
            return jax.lax.scan(lambda total, z: (total + (z < level), None), 0.0, draws)[0]

        problem = jp.Problem(jp.Expectation(lambda x, z: (x - z) ** 2, count))
        method = jp.ExactPenalty(step_size=0.2, epochs=2, epoch_length=5)
        result = jp.solve(problem, 0.0, key=KEY, method=method, tol=0.5)
        return result.params, result.success

    slope, success = jax.jit(jax.grad(solution, has_aux=True))(0.0)
    assert success and np.isnan(slope)
