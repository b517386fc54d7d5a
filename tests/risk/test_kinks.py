"""Success at kinks, against closed forms and smooth restatements in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import jaxpen as jp
from experiments.risk_problems import Shortfall

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
X = RANDOM.normal(size=(60, 4))
LABELS = np.sign(X @ [1, -1, 0.5, 0] + RANDOM.normal(size=60))


def test_a_lasso_is_soft_thresholded(either_precision):
    unit = 1 if either_precision == np.float32 else 1e-7
    target = np.array([3, -2, 0.5, -0.9, 0], either_precision)
    problem = jp.Problem(lambda x: unit * (((x - target) ** 2).sum() / 2 + jnp.abs(x).sum()))
    result = jp.solve(problem, np.ones(5, either_precision))
    assert result.success
    assert "subgradient" in result.message
    atol = 5e-3 if either_precision == np.float32 else 1e-4
    np.testing.assert_allclose(result.params, [2, -1, 0, 0, 0], atol=atol)
    assert jp.check(problem, result.params).stationarity <= result.tol


def test_a_support_vector_machine_meets_its_dual(tmp_path):
    rows = X * LABELS[:, None]
    hinge = jp.FiniteSum(lambda w, row: jax.nn.relu(1 - row @ w) + 0.05 * w @ w, rows)
    result = jp.solve(jp.Problem(hinge), np.zeros(4), key=KEY)
    dual = minimize(
        lambda a: 5 * np.sum((a @ rows) ** 2) - a.sum(),
        np.zeros(60),
        jac=lambda a: 10 * rows @ (a @ rows) - 1,
        bounds=[(0, 1 / 60)] * 60,
        method="SLSQP",
        tol=1e-14,
    )
    assert result.success
    assert result.objective == pytest.approx(-dual.fun, abs=1e-6)
    for limit in (int(result.iterations) - 3, None):
        path = tmp_path / "run.npz"
        again = jp.solve(
            jp.Problem(hinge), np.zeros(4), key=KEY, max_iterations=limit, checkpoint=path
        )
    np.testing.assert_array_equal(again.params, result.params)


def test_a_turnover_limit_matches_the_form_with_buys_and_sells():
    factors, held = np.random.default_rng(1).normal(size=(12, 12)), np.full(12, 1 / 12)
    covariance = factors @ factors.T / 12
    problem = jp.Problem(
        lambda w: w @ covariance @ w,
        equality=lambda w: w.sum() - 1,
        inequality=lambda w: jnp.abs(w - held).sum() - 0.3,
    )
    result, trade = jp.solve(problem, held), np.hstack([np.eye(12), -np.eye(12)])
    truth = minimize(
        lambda z: (held + trade @ z) @ covariance @ (held + trade @ z),
        np.zeros(24),
        bounds=[(0, None)] * 24,
        constraints=[
            {"type": "eq", "fun": lambda z: (trade @ z).sum()},
            {"type": "ineq", "fun": lambda z: 0.3 - z.sum()},
        ],
        tol=1e-14,
    )
    assert result.success
    assert np.abs(result.params - held).sum() <= 0.3 + 1e-6
    assert result.objective == pytest.approx(truth.fun, rel=1e-5)


def test_shortfall_with_trading_costs_matches_the_linear_programme():
    case = Shortfall(200, n=30)
    result = jp.solve(*case.with_cvar(), key=KEY)
    assert result.success
    assert result.objective == pytest.approx(case.highs().fun, rel=1e-5)


def test_a_rectified_constraint_is_solved_in_a_sweep_that_resumes(tmp_path):
    target = np.array([3.0, 1, -2])
    problem = jp.Problem(
        lambda x: ((x - target) ** 2).sum(), inequality=lambda x: jax.nn.relu(x - 0.5).sum()
    )
    for limit in (100, None):
        options = {"max_iterations": limit, "checkpoint": tmp_path / "run.npz"}
        result = jp.sweep(problem, np.zeros(3), KEY[None], **options)
    assert result.success.all()
    assert result._diagnosis["kinks"].all()
    np.testing.assert_allclose(result.params, [[0.5, 0.5, -2]], atol=1e-5)


def test_a_lasso_within_an_expectation_is_soft_thresholded():
    term = jp.Expectation(
        lambda x, z: ((x - np.array([2, 0.5]) - 0.1 * z) ** 2).sum() / 2 + jnp.abs(x).sum(),
        jax.random.normal,
    )
    result = jp.solve(jp.Problem(term), np.ones(2), key=KEY)
    assert result.success
    assert "subgradient" in result.message
    np.testing.assert_allclose(result.params, [1, 0], atol=0.01)


def test_the_largest_error_is_least_at_the_midrange():
    result = jp.solve(jp.Problem(lambda x: jnp.abs(x - X[:, 0]).max()), 5.0)
    assert result.success
    assert result.params == pytest.approx((X[:, 0].min() + X[:, 0].max()) / 2, abs=1e-6)


@pytest.mark.parametrize(
    ("objective", "point"),
    [
        (lambda x: jnp.abs(x[0]) + 2 * x[0], [0.0, 0]),
        # The two gaps have opposite signs.
        (lambda x: jnp.abs(x[0]) - jnp.abs(x[1]), [0.1, 0.1]),
    ],
)
def test_smoothing_does_not_pass_a_point_that_is_no_solution(objective, point):
    assert 0.09 < jp.check(jp.Problem(objective), np.array(point)).stationarity < 4


def test_a_kinked_limit_in_large_units_loosens_the_default_to_its_finest_width(float32):
    random = np.random.default_rng(0)
    X = random.normal(size=(400, 3)).astype(np.float32)
    limit = jp.FiniteSum(lambda w, row: jnp.abs(row @ w) - 1e4, X)
    result = jp.solve(jp.Problem(lambda w: -w.sum(), inequality=limit), jnp.zeros(3), key=KEY)
    rows = np.block([[X, -np.eye(400)], [-X, -np.eye(400)], [np.zeros(3), np.ones(400) / 400]])
    costs, limits = np.r_[-np.ones(3), np.zeros(400)], np.r_[np.zeros(800), 1e4]
    assert result.success
    truth = linprog(costs, rows, limits, bounds=(None, None)).fun
    assert result.objective == pytest.approx(truth, rel=1e-4)
