"""Small inputs on which users of other solvers came to grief."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxpen as jp
from jaxpen import Status

pytestmark = pytest.mark.usefixtures("either_precision")


def squared_norm(x):
    return x @ x


def scaled_norm(x, scale):
    return scale * (x @ x)


def affine(x, args):
    matrix, target = args
    return matrix @ x - target


def linear_problem(matrix, target, objective_scale=1.0, dtype=float):
    """min ‖x‖² subject to Ax = b. Problems of one shape share a compilation."""
    matrix, target, scale = (jnp.asarray(a, dtype) for a in (matrix, target, objective_scale))
    return jp.Problem(jp.Exact(scaled_norm, scale), equality=jp.Exact(affine, (matrix, target)))


def assert_solves(result, expected, atol=1e-6):
    assert result.success, result
    assert np.isfinite(result.params).all()
    np.testing.assert_allclose(result.params, expected, atol=atol, rtol=0)


def test_redundant_constraints():
    problem = linear_problem([[1, 1, 0], [2, 2, 0]], [1, 2])
    result = jp.solve(problem, jnp.array([2.0, -3.0, 1.0]))
    assert_solves(result, [0.5, 0.5, 0])
    assert result.multipliers.equality @ np.array([1, 2]) == pytest.approx(-1, abs=1e-5)


def test_an_identity_as_a_constraint_neither_blocks_nor_excuses():
    problem = jp.Problem(
        lambda x: jnp.sum((x - 2) ** 2),
        equality={"line": lambda x: x[0] - 3 * x[1], "sum": lambda x: jax.nn.softmax(x).sum() - 1},
    )
    for start in np.random.default_rng(0).normal(size=(20, 1)) * [3, 1]:
        assert jp.check(problem, start).stationarity > 1e-2
        assert_solves(jp.solve(problem, start), [2.4, 0.8])


def test_affine_projection():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(2, 3)), rng.normal(size=2)
    result = jp.solve(linear_problem(matrix, target), jnp.asarray(rng.normal(size=3)))
    assert_solves(result, np.linalg.pinv(matrix) @ target)


def test_more_constraints_than_variables():
    assert_solves(
        jp.solve(linear_problem([[1, 0], [0, 1], [1, 1]], [1, 2, 3]), jnp.zeros(2)), [1, 2]
    )


@pytest.mark.parametrize("row_scale", [1, 10])
def test_inconsistent_constraints_end_at_the_least_violation(row_scale):
    matrix, target = np.array([[1, 0], [0, 1], [row_scale] * 2]), np.array([1, 2, 4 * row_scale])
    result = jp.solve(linear_problem(matrix, target), jnp.zeros(2))
    assert result.status == Status.INFEASIBLE
    np.testing.assert_allclose(result.params, np.linalg.lstsq(matrix, target)[0], atol=1e-4)
    assert result.iterations < 100
    assert "equality[0]" in result.message and "equality[1]" in result.message


def test_no_real_solution():
    problem = jp.Problem(lambda x: x.sum(), equality={"hollow": lambda x: x @ x + 1})
    for start in ([1.0, 2.0], [0.0, 0.0]):
        result = jp.solve(problem, jnp.array(start))
        assert result.status == Status.INFEASIBLE
        assert np.linalg.norm(result.params) < 1e-3
        assert result.iterations < 200
        assert 'equality["hollow"]' in result.message


def test_a_start_at_a_saddle_of_the_violation_is_not_called_infeasible():
    problem = jp.Problem(lambda x: x**2 @ jnp.array([1.0, 2.0]), equality=lambda x: x @ x - 1)
    result = jp.solve(problem, jnp.zeros(2))
    assert result.success
    np.testing.assert_allclose(np.abs(result.params), [1, 0], atol=1e-5)


@pytest.mark.parametrize("start", [[1.0, 0.0], [2.0, -3.0]])
@pytest.mark.parametrize(("f_scale", "c_scale"), [(1e-8, 1), (1e6, 1), (1, 1e6), (1, 1e-6)])
def test_bad_scaling(either_precision, f_scale, c_scale, start):
    dtype = either_precision
    problem = linear_problem([[c_scale, c_scale]], [c_scale], f_scale, dtype)
    result = jp.solve(problem, jnp.array(start, dtype))
    assert result.success and result.params.dtype == dtype
    np.testing.assert_allclose(result.params, 0.5, atol=1e-5)


@pytest.mark.parametrize("distance", [1e4, 1e8])
def test_a_distant_solution_is_neither_infeasible_nor_unbounded(distance):
    result = jp.solve(linear_problem([[1, 1]], [2 * distance], 1 / distance), jnp.zeros(2))
    assert_solves(result, [distance] * 2, atol=1e-6 * distance)


def test_a_tolerance_beyond_the_precision_stalls_soon():
    problem = linear_problem([[0.3, 0.7]], [1.1], dtype=np.float32)
    result = jp.solve(problem, jnp.array([2, -3], np.float32), tol=1e-12)
    assert result.status == Status.STALLED
    assert result.iterations < 60
    assert "precision" in result.message
    np.testing.assert_allclose(result.params, np.array([0.3, 0.7]) * 1.1 / 0.58, atol=1e-5)


def test_residuals_that_round_to_zero_do_not_meet_such_a_tolerance():
    problem = linear_problem([[1, 1]], [1], dtype=np.float32)
    result = jp.solve(problem, jnp.full(2, 0.5, np.float32), tol=1e-12)
    assert result.status == Status.STALLED and "precision" in result.message


def test_leaving_the_domain_and_starting_outside_it():
    problem = jp.Problem(lambda x: x - jnp.log(x))
    assert_solves(jp.solve(problem, jnp.array(20.0)), 1, atol=1e-5)
    result = jp.solve(problem, jnp.array(-1.0))
    assert result.status == Status.NONFINITE
    assert "objective" in result.message
    assert result.params == -1 and result.iterations == 1


def test_unbounded():
    result = jp.solve(jp.Problem(lambda x: x[0], equality=lambda x: x[1]), jnp.ones(2))
    assert result.status == Status.UNBOUNDED
    assert np.isfinite(result.params).all() and result.iterations < 60


@pytest.mark.parametrize("equality", [None, lambda x: jnp.zeros(0)])
def test_no_constraints(equality):
    assert_solves(jp.solve(jp.Problem(lambda x: 288 * x**2 - 216 * x, equality), 0.0), 0.375)


def test_pytrees_keep_their_structure_and_dtypes(either_precision):
    problem = jp.Problem(
        lambda p: p["a"] ** 2 + p["b"]["c"][0][0] ** 2,
        equality=lambda p: p["a"] + p["b"]["c"][0][0] - 1,
    )
    result = jp.solve(problem, {"a": 2.0, "b": {"c": [np.array([-3], np.float32)]}})
    assert result.success
    assert result.params["a"].dtype == either_precision
    assert result.params["b"]["c"][0].dtype == np.float32
    np.testing.assert_allclose([result.params["a"], *result.params["b"]["c"][0]], 0.5, atol=1e-4)


def portfolio(hinge):
    """The best mean return of ten assets, with the mean of the worst 5% of losses at most 0.1."""
    rng = np.random.default_rng(0)
    means = np.linspace(0.01, 0.1, 10)
    returns = means + rng.normal(size=(2000, 10)) * np.linspace(0.03, 0.3, 10)
    problem = jp.Problem(
        lambda p: -means @ p["weights"],
        equality=lambda p: p["weights"].sum() - 1,
        inequality=jp.FiniteSum(
            lambda p, row: p["level"] + hinge(-row @ p["weights"] - p["level"]) / 0.05 - 0.1,
            returns,
        ),
        bounds=({"weights": 0.0, "level": None}, None),
    )
    start = {"weights": jnp.full(10, 0.1), "level": 0.0}
    return jp.solve(problem, start, key=jax.random.key(0)), means, returns


def test_a_kinked_limit_ends_near_the_linear_programme():
    result, means, returns = portfolio(jax.nn.relu)
    scenarios = np.hstack([-returns, -np.ones((2000, 1)), -np.eye(2000)])
    limit = np.concatenate([np.zeros(10), [1], np.full(2000, 1 / 100)])
    optimum = linprog(
        np.pad(-means, (0, 2001)),
        A_ub=np.vstack([scenarios, limit]),
        b_ub=np.append(np.zeros(2000), 0.1),
        A_eq=np.pad(np.ones((1, 10)), ((0, 0), (0, 2001))),
        b_eq=[1],
        bounds=[(0, None)] * 10 + [(None, None)] + [(0, None)] * 2000,
    )
    assert result.objective == pytest.approx(optimum.fun, abs=1e-5)
    assert result.violation < 1e-5
    assert result.success or (result.status == Status.STALLED and "smooth" in result.message)


def test_a_smoothed_limit_converges():
    assert portfolio(lambda excess: jax.nn.softplus(200 * excess) / 200)[0].success


def test_a_system_of_equations_needs_no_objective():
    times = np.arange(1, 11) / 10

    def misses(x):
        return jnp.exp(-times * x[0]) - x[2] * jnp.exp(-times * x[1]) - curve

    curve = np.exp(-times) - 5 * np.exp(-10 * times)
    result = jp.solve(jp.Problem(lambda x: 0.0, misses), jnp.array([1.5, 8.0, 4.0]))
    assert_solves(result, [1, 10, 5], atol=1e-4)
