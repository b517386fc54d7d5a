"""`ExactPenalty` end to end: solutions known in closed form, and each way that it can end."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm

import jaxpen as jp
from jaxpen import Status
from tests.curved_problem import (
    CONSTRAINT_DATA,
    CONSTRAINTS,
    OBJECTIVE_DATA,
    OBJECTIVES,
    START,
    curved_problem,
    gradient_of,
    jacobian_of,
    loss,
    value_of,
)

METHOD = jp.ExactPenalty(step_size=0.2)


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def quadric(x, coefficients):
    curvature, A, b = coefficients
    return curvature * (x @ x) + A @ x - b


def solve(A, b, *, curvature=(0, 0, 0), target=(0, 0, 0), start=(2, -3, 1), dtype=float, **options):
    """The nearest point to `target` on three quadrics. All calls share one compiled program."""
    target, start, *coefficients = (np.array(a, dtype) for a in (target, start, curvature, A, b))
    problem = jp.Problem(jp.Exact(distance, target), {"rows": jp.Exact(quadric, coefficients)})
    return jp.solve(problem, start, **{"method": METHOD} | options)


NOTHING = [0, 0, 0]
PLANE = {"A": [[1, 1, 0], NOTHING, NOTHING], "b": [1, 0, 0]}
SPHERE = {"A": [NOTHING] * 3, "curvature": [1, 0, 0]}


@pytest.mark.parametrize("start", [(2, -3, 1), (1, 0, 5), (0.5, 0.5, 0)])
def test_redundant_constraints_from_infeasible_and_feasible_starts(start):
    result = solve([[1, 1, 0], [2, 2, 0], NOTHING], [1, 2, 0], start=start)
    assert result.success
    np.testing.assert_allclose(result.params, [0.5, 0.5, 0], atol=1e-6)
    assert result.multipliers.equality["rows"] @ np.array([1, 2, 0]) == pytest.approx(-1, abs=1e-5)
    assert np.isfinite(result.history.penalty[: result.iterations]).all()


def test_a_start_where_the_jacobian_is_zero():
    method = dataclasses.replace(METHOD, step_size=0.05)
    result = solve(**SPHERE, b=[1, 0, 0], target=(3, 0, 4), start=NOTHING, method=method)
    assert result.success
    np.testing.assert_allclose(result.params, [0.6, 0, 0.8], atol=1e-6)


def test_a_contradiction_is_named_at_its_least_violation():
    result = solve([[1, 0, 0], [0, 1, 0], [1, 1, 0]], [1, 2, 4])
    assert result.status == Status.INFEASIBLE and 'equality["rows"][2]' in result.message
    np.testing.assert_allclose(result.params, [4 / 3, 7 / 3, 0], atol=1e-2)


def test_a_curved_constraint_with_no_solution_is_no_success():
    result = solve(**SPHERE, b=[-1, 0, 0], max_iterations=100)
    assert not result.success and result.violation >= 1 and np.isfinite(result.params).all()


def test_the_papers_test_can_hold_far_from_a_solution():
    printed = jp.ExactPenalty(stop="paper")
    result = solve(**PLANE, method=printed)
    assert result.status == Status.PENALTY_SETTLED and result.stationarity > 1
    assert solve(**PLANE, method=dataclasses.replace(printed, step_size=0.2)).success
    assert solve(**PLANE, method=jp.ExactPenalty()).success


def test_too_long_a_step_ends_at_a_finite_point():
    result = solve(**PLANE, method=dataclasses.replace(METHOD, step_size=100.0))
    assert result.status == Status.NONFINITE and np.isfinite(result.params).all()
    assert "smaller step size" in result.message


def test_float32_stays_float32_and_stalls_soon_below_its_precision():
    A, b = np.random.default_rng(0).normal(size=(3, 3)) * [[1], [1], [0]], [1, 2, 0]
    result = solve(A, b, dtype=np.float32)
    assert result.success and result.params.dtype == np.float32
    np.testing.assert_allclose(result.params, np.linalg.pinv(A) @ b, atol=1e-4)
    result = solve(A, b, dtype=np.float32, tol=1e-12)
    assert result.status == Status.STALLED and result.iterations < 20
    assert "limit of floating-point precision" in result.message


def test_an_expectation_is_solved_within_its_bounds():
    method = jp.ExactPenalty(step_size=0.2, epoch_length=8, anchor_size=2048)
    problem = curved_problem("expectation", "expectation")
    result = jp.solve(problem, START, key=jax.random.key(0), method=method, tol=0.1)
    x = np.asarray(result.params)
    g, J = gradient_of(x, OBJECTIVE_DATA), jacobian_of(x, CONSTRAINT_DATA)
    assert result.success and result.counts.check_samples >= 2048
    assert norm(g - np.linalg.pinv(J) @ J @ g) <= result.stationarity <= 0.1
    assert norm(value_of(x, CONSTRAINT_DATA)) <= result.violation <= 0.1


def nan_outside(x, bounds):
    return jnp.where(((bounds[0] <= x) & (x <= bounds[1])).all(), 1, jnp.nan) * x.sum() - 0.5


def solve_with_signs(lower, upper):
    """Sampled inequalities, bounds, and an equality that is undefined outside the bounds."""
    bounds = np.array(lower, float), np.array(upper, float)
    problem = jp.Problem(
        OBJECTIVES["sum"], jp.Exact(nan_outside, bounds), {"curved": CONSTRAINTS["sum"]}, bounds
    )
    return jp.solve(problem, START + 9, key=jax.random.key(0), method=METHOD)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [([-9] * 4, [9] * 4), ([-np.inf, 0, -0.5, 0.1], [np.inf, 0.2, 9, 0.1]), ([0] * 4, [0.3] * 4)],
)
def test_inequalities_and_bounds_match_slsqp(lower, upper):
    result = solve_with_signs(lower, upper)
    expected = scipy.optimize.minimize(
        lambda x: np.mean([loss(x, row) for row in OBJECTIVE_DATA]),
        START,
        jac=lambda x: gradient_of(x, OBJECTIVE_DATA),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(lower, upper),
        constraints=[
            {"type": "eq", "fun": lambda x: x.sum() - 0.5},
            {"type": "ineq", "fun": lambda x: -value_of(x, CONSTRAINT_DATA)},
        ],
        tol=1e-12,
    )
    assert result.success and expected.success
    np.testing.assert_allclose(result.params, expected.x, atol=1e-5)
    (lam, mu, z), x = jax.tree.leaves(result.multipliers), expected.x
    force = gradient_of(x, OBJECTIVE_DATA) + lam + mu @ jacobian_of(x, CONSTRAINT_DATA) + z
    assert norm(force) < 1e-4 and mu.min() >= 0 and mu.max() > 0


def test_bounds_that_contradict_a_constraint():
    result = solve_with_signs([0.5, 0, 0, 0.25], [1] * 4)
    assert result.status == Status.INFEASIBLE and 'inequality["curved"][0]' in result.message
    np.testing.assert_allclose(result.params, [0.5, 0, 0, 0.25], atol=1e-2)
