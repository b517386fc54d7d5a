"""`success` means the answer in any units, and a failure is named truly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import jaxpen as jp
from experiments import jobs
from jaxpen import Status

KEY = jax.random.key(0)


def assert_solves(result, expected, rtol=2e-3, atol=0.0):
    assert result.success, result
    assert np.isfinite(result.params).all() and result.tol.shape == ()
    assert max(result.stationarity, result.violation) <= result.tol
    np.testing.assert_allclose(result.params, expected, rtol=rtol, atol=atol)


def test_equal_risk_shares_in_small_units(either_precision):
    volatility = np.array([0.015, 0.009, 0.004, 0.002, 0.0008], either_precision)
    covariance = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(5, dtype=either_precision))

    def spread(w):
        shares = w * (covariance @ w)
        return jnp.sum((shares - shares.mean()) ** 2)

    problem = jp.Problem(spread, equality=lambda w: w.sum() - 1, bounds=(0.0, 1.0))
    assert_solves(jp.solve(problem, jnp.full(5, 0.2)), 1 / volatility / np.sum(1 / volatility))


def test_a_peak_of_tiny_height_tightens_the_default():
    t, truth = np.linspace(0, 4, 80), np.array([3e-8, 1.7, 0.4])

    def peak(p):
        return p[0] / (1 + ((t - p[1]) / p[2]) ** 2)

    problem = jp.Problem(lambda p: jnp.sum((peak(p) - peak(truth)) ** 2))
    result = jp.solve(problem, jnp.array([4e-8, 2, 0.6]))
    assert_solves(result, truth, rtol=1e-4)
    assert result.tol < 1e-9


def test_a_given_tolerance_stays_absolute_and_still_needs_accuracy():
    problem = jp.Problem(lambda x: 1e-12 * jnp.sum((x - 3) ** 4 + (x - 3) ** 2))
    result = jp.solve(problem, jnp.zeros(2), tol=1e-6)
    assert_solves(result, [3, 3], rtol=1e-4)
    assert result.tol == 1e-6
    early = jp.solve(problem, jnp.zeros(2), tol=1e-6, max_iterations=1)
    assert early.status == Status.BUDGET_SPENT and early.stationarity < 1e-6
    assert "small" in early.message and "above the tolerance" not in early.message


def test_a_budget_far_out_is_spent(either_precision):
    problem = jp.Problem(lambda x: -jnp.log(x).sum(), inequality=lambda x: x.sum() - 1e6)
    assert_solves(jp.solve(problem, jnp.ones(4)), np.full(4, 250_000))


@pytest.mark.parametrize("objective", [lambda x: -jnp.log(x), lambda x: -jnp.sqrt(x) / 1e9])
def test_a_slope_that_only_fades_is_unbounded(objective, either_precision):
    assert jp.solve(jp.Problem(objective), jnp.ones(())).status == Status.UNBOUNDED


def test_a_maximum_is_left(either_precision):
    problem = jp.Problem(lambda x: jnp.log1p(x).sum(), lambda x: x.sum() - 6, bounds=(0.0, None))
    result = jp.solve(problem, jnp.ones(3))
    assert result.success
    np.testing.assert_allclose(np.sort(result.params), [0, 0, 6], atol=1e-4)


@pytest.mark.parametrize("size", [6, 1500])
def test_a_factorisation_from_zeros_finds_the_leading_vector(size, either_precision):
    weights = np.linspace(0, 1, size, dtype=either_precision)
    weights[2] = 3
    problem = jp.Problem(lambda x: (x @ x) ** 2 / 4 - weights @ x**2 / 2)
    result = jp.solve(problem, jnp.zeros(size))
    assert result.success
    np.testing.assert_allclose(np.abs(result.params), 3**0.5 * np.eye(size)[2], atol=2e-3)


@pytest.mark.parametrize("kind", ["sum", "expectation"])
def test_a_sampled_saddle_at_zeros_is_left(kind):
    def loss(w, row):
        return (w[0] * w[1] - 2 - row) ** 2 + (w[0] - w[1]) ** 2

    rows = np.random.default_rng(0).normal(size=5000)
    term = (
        jp.FiniteSum(loss, rows - rows.mean())
        if kind == "sum"
        else jp.Expectation(loss, jax.random.normal)
    )
    result = jp.solve(jp.Problem(term), jnp.zeros(2), key=KEY)
    assert result.success
    np.testing.assert_allclose(np.abs(result.params), 2**0.5, atol=1e-2)


def test_a_valley_of_minima_is_a_success(either_precision):
    result = jp.solve(jp.Problem(lambda x: (x[0] * x[1] - 1) ** 2), jnp.array([3.0, 2.0]))
    assert result.success and result.iterations < 30
    assert result.params.prod() == pytest.approx(1, abs=1e-3)


def test_a_cubic_in_large_units(either_precision):
    t = np.linspace(0, 5000, 200)
    powers, slopes = t[:, None] ** np.arange(4), np.arange(4) * t[:, None] ** np.array([0, 0, 1, 2])
    y = np.tanh((t - 2500) / 600) + 0.05 * np.random.default_rng(0).normal(size=200)
    problem = jp.Problem(
        lambda c: jnp.mean((powers.astype(c.dtype) @ c - y.astype(c.dtype)) ** 2),
        inequality=lambda c: -slopes.astype(c.dtype) @ c,
    )
    result = jp.solve(problem, jnp.zeros(4))

    units = 5000.0 ** -np.arange(4)
    reference = minimize(
        lambda z: np.mean((powers @ (units * z) - y) ** 2),
        np.zeros(4),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: 5000 * slopes @ (units * z)},
        tol=1e-15,
    )
    assert result.success, result
    np.testing.assert_allclose(result.params / units, reference.x, atol=1e-2)
    assert result.objective == pytest.approx(reference.fun, rel=1e-4)


def test_adult_in_raw_units(data_folder, float32):
    columns = np.genfromtxt(data_folder / "adult.data", str, delimiter=", ")
    X = np.column_stack([np.ones(len(columns)), columns[:, [0, 2, 4, 10, 11, 12]].astype(float)])
    y, older = np.where(columns[:, -1] == ">50K", 1.0, -1.0), X[:, 1] > 37
    problem = jp.Problem(
        jp.FiniteSum(lambda w, row: jnp.logaddexp(0, -row[1] * (row[0] @ w)), (X, y)),
        inequality=jp.FiniteSum(lambda w, x: jax.nn.sigmoid(x @ w) - 0.25, X, weights=older),
    )
    for key in jax.random.split(KEY, 3):
        result = jp.solve(problem, jnp.zeros(7), key=key)
        assert result.success, result
        scores = expit(X @ np.asarray(result.params, float))
        assert scores[older].mean() == pytest.approx(0.25, abs=1e-4)
        gradient = X.T @ (scores - (y > 0)) / len(X)
        normal = X[older].T @ (scores * (1 - scores))[older] / older.sum()
        force = gradient + float(result.multipliers.inequality) * normal
        assert np.abs(force / np.abs(X).mean(0)).max() < 1e-3


def test_a_distant_limit_is_not_infeasible(either_precision):
    problem = jp.Problem(jnp.sum, inequality=lambda x: 1e9 - x[0], bounds=(0.0, None))
    assert_solves(jp.solve(problem, jnp.zeros(2)), [1e9, 0], rtol=1e-6)


@pytest.mark.parametrize("as_bounds", [True, False])
def test_a_distant_corner_is_not_unbounded(as_bounds, either_precision):
    limits = {"bounds": (0.0, 1e14)} if as_bounds else {"inequality": lambda x: x - 1e14}
    result = jp.solve(jp.Problem(lambda x: -x.sum(), **limits), jnp.ones(3))
    assert_solves(result, np.full(3, 1e14), rtol=1e-6)


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("size", [1e4, 1e7])
def test_an_affine_sum_of_large_numbers_reports_a_violation_that_holds(size, is_sorted, float32):
    random = np.random.default_rng(0)
    X, y = random.normal(1, 1, (50_000, 3)), size * random.normal(size=50_000)
    y = (np.sort(y) if is_sorted else y) - y.mean()
    X, y = X.astype(np.float32), y.astype(np.float32)
    problem = jp.Problem(
        lambda w: jnp.sum((w - 1) ** 2), jp.FiniteSum(lambda w, row: row[0] @ w - row[1], (X, y))
    )
    result = jp.solve(problem, jnp.zeros(3), key=KEY)
    truth = abs(np.mean(X.astype(float) @ np.asarray(result.params, float) - y))
    assert result.status != Status.INFEASIBLE
    assert jp.check(problem, result.params).violation == pytest.approx(
        float(result.violation), abs=1e-6
    )
    assert not result.success or truth <= result.tol


def test_the_default_loosens_to_the_rounding_floor_and_says_so(float32):
    centre = np.arange(1, 21) / 16
    problem = jp.Problem(lambda x: 1e9 * jnp.sum((x - centre) ** 2 + jnp.sin(x)))
    result = jp.solve(problem, jnp.zeros(20))
    x = np.asarray(result.params, float)
    assert result.success and 1e-4 < result.tol < 1e4 and "rounding" in result.message
    assert 1e9 * np.linalg.norm(2 * (x - centre) + np.cos(x)) <= result.tol
    refused = jp.solve(problem, jnp.zeros(20), tol=1e-4)
    assert refused.status == Status.STALLED and "limit of floating-point" in refused.message


def test_a_kink_is_not_blamed_on_precision_in_any_units():
    def objective(x, scale):
        # Written with `abs`, the kink would be found and smoothed.
        return scale * (jnp.sign(x - 0.3) @ (x - 0.3) + x @ x)

    for scale in (1e-9, 1, 1e9):
        problem = jp.Problem(jp.Exact(objective, scale))
        result = jp.solve(problem, jnp.array([1.0, -2.0]))
        np.testing.assert_allclose(result.params, 0.3, atol=1e-3)
        assert result.status == Status.STALLED and "limit of floating-point" not in result.message


def test_least_variance_holds_its_assets():
    result = jp.solve(*jobs.least_variance())
    assert result.success and np.count_nonzero(result.params) == 32
    assert result.objective == pytest.approx(jobs.OPTIMA["least_variance"], rel=1e-6)


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_an_expectation_in_small_units(scale):
    def loss(x, noise):
        return scale * jnp.sum((x - jnp.array([3.0, 1.0]) - noise) ** 2)

    def draw(key):
        return jax.random.normal(key, (2,))

    limit = jp.Expectation(lambda x, noise: scale * (x.sum() - 2 + noise[0]), draw)
    result = jp.solve(jp.Problem(jp.Expectation(loss, draw), limit), jnp.zeros(2), key=KEY)
    assert_solves(result, [2, 0], atol=0.03)
    assert result.tol <= 0.2 * scale


@pytest.mark.parametrize(
    ("seed", "fee"), [(0, 0.0), (3, 0.0), (3, 0.1)], ids=["a plateau", "smooth", "a kink"]
)
def test_prices_with_vanishing_demand_are_not_unbounded(seed, fee, float32):
    """The normal distribution's tail is flat, and JAX writes it with branches."""
    random = np.random.default_rng(seed)
    cost = random.uniform(5, 50, 20)
    value = cost * random.uniform(1.2, 3, 20)

    def demand(price):
        return jax.scipy.stats.norm.sf(jnp.log(price / value) / 0.4)

    def loss(price):
        discount = jnp.maximum(1.2 * value - price, 0) if fee else 0
        return (cost - price) * demand(price) + fee * discount

    problem = jp.Problem(lambda p: loss(p).sum(), inequality=lambda p: demand(p).sum() - 6)
    result = jp.solve(problem, 1.2 * cost)
    assert result.success and np.isfinite(result.params).all()
    assert fee or result.iterations < 30
    # At the multiplier, each price that finds buyers is the best on a grid.
    grid, multiplier = value * np.linspace(0.2, 6, 5000)[:, None], result.multipliers.inequality
    lagrangian = jax.jit(lambda price: loss(price) + multiplier * demand(price))(grid)
    best, sells = grid[lagrangian.argmin(0), np.arange(20)], result.params < 6 * value
    assert sells.sum() >= 19
    np.testing.assert_allclose(result.params[sells], best[sells], rtol=5e-3)
