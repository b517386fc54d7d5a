"""`Auto` on finite sums and expectations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binomtest

import jaxpen as jp
from jaxpen import Status

ROWS, FEATURES = 20_000, 8
KEY = jax.random.key(0)


def squared_error(x, row):
    return (row[0] @ x - row[1]) ** 2 / 2


def mean_score(x, features):
    return features @ x - 1


def regression(seed=0, shift=0.0):
    """Ill-conditioned least squares with a unit mean prediction, sorted by its target."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(ROWS, FEATURES)) + 0.5) * np.geomspace(1, 0.03, FEATURES)
    y = X @ rng.normal(size=FEATURES) + rng.normal(size=ROWS) + shift
    order = np.argsort(y)
    return X[order], y[order]


def problem_of(X, y):
    return jp.Problem(jp.FiniteSum(squared_error, (X, y)), equality=jp.FiniteSum(mean_score, X))


def solution_of(X, y):
    mean = X.mean(0)[None]
    system = np.block([[X.T @ X / ROWS, mean.T], [mean, np.zeros((1, 1))]])
    return np.linalg.solve(system, np.append(X.T @ y / ROWS, 1))[:-1]


def passes(result):
    return (result.counts.samples + result.counts.check_samples) / (2 * ROWS)


@pytest.mark.parametrize("seed", range(3))
def test_an_ill_conditioned_sorted_sum_takes_few_passes(seed):
    X, y = regression(seed)
    result = jp.solve(problem_of(X, y), jnp.zeros(FEATURES), key=jax.random.key(seed), tol=1e-8)
    assert result.success and passes(result) < 10
    np.testing.assert_allclose(result.params, solution_of(X, y), atol=1e-4)


def test_a_warm_start_takes_a_fraction_of_the_work():
    problem = problem_of(*regression())
    cold = jp.solve(problem, jnp.zeros(FEATURES), key=KEY, tol=1e-8)
    warm = jp.solve(problem, cold.params, key=jax.random.key(1), tol=1e-8)
    assert warm.success and passes(warm) < 0.4 * passes(cold)


@pytest.mark.parametrize("budget", [0, 100, 1000, 5000, 20_000, 45_000, 100_000])
def test_the_budget_is_never_passed(budget):
    X, y = regression()
    result = jp.solve(problem_of(X, y), jnp.zeros(FEATURES), key=KEY, max_samples=budget, tol=1e-12)
    assert result.status == Status.BUDGET_SPENT
    assert result.counts.samples <= budget
    np.testing.assert_allclose(result.violation, abs(X.mean(0) @ result.params - 1), atol=1e-12)
    if budget >= 5000:
        assert result.stationarity < 10 / np.sqrt(budget)


def test_one_bad_row_is_found_and_its_term_named():
    X, y = regression()
    y[12_345] = np.nan
    result = jp.solve(problem_of(X, y), jnp.zeros(FEATURES), key=KEY)
    assert result.status == Status.NONFINITE
    assert "objective" in result.message and "equality" not in result.message
    assert np.isfinite(result.params).all() and passes(result) < 4


def test_a_group_that_small_samples_miss_is_not_called_infeasible():
    X, y = regression()
    group = np.isin(np.arange(ROWS), [17, 9_000, 15_003])
    problem = jp.Problem(
        jp.FiniteSum(squared_error, (X, y)),
        equality=jp.FiniteSum(mean_score, X, weights=group),
    )
    result = jp.solve(problem, jnp.zeros(FEATURES), key=KEY)
    assert result.success
    assert X[group].mean(0) @ result.params == pytest.approx(1, abs=1e-6)


def test_the_samples_counted_are_the_rows_visited():
    visits = []

    def loss(x, target):
        jax.debug.callback(visits.append, target)
        return jnp.sum((x - target) ** 2)

    targets = np.random.default_rng(0).normal(3, size=(600, 2))
    problem = jp.Problem(jp.FiniteSum(loss, targets), lambda x: x @ x - 1)
    result = jax.block_until_ready(jp.solve(problem, jnp.ones(2), key=KEY))
    jax.effects_barrier()
    assert result.success
    assert result.counts.samples + result.counts.check_samples == len(visits) > 600


def test_an_affine_sum_is_read_once_and_its_residual_is_still_true():
    visits = []

    def counted_score(x, features):
        jax.debug.callback(visits.append, features[0])
        return mean_score(x, features)

    X, y = (a[::20] for a in regression())
    objective = jp.FiniteSum(lambda x, row: squared_error(x, row) ** 2, (X, y))
    problem = jp.Problem(objective, equality=jp.FiniteSum(counted_score, X))
    result = jax.block_until_ready(jp.solve(problem, jnp.zeros(FEATURES), key=KEY))
    jax.effects_barrier()
    assert result.success and result.counts.gradients > 4 * len(X)
    assert len(X) <= result.counts.values == len(visits) < 2 * len(X)
    np.testing.assert_allclose(result.violation, abs(X.mean(0) @ result.params - 1), atol=1e-13)


@pytest.mark.parametrize("centre", [1e2, 1e4, 1e6])
def test_rounding_along_an_affine_sum_gives_no_false_success(centre):
    rows = (centre + np.random.default_rng(0).normal(size=(1000, 2))).astype(np.float32)
    problem = jp.Problem(jp.FiniteSum(offset_squared, rows), jp.FiniteSum(first_offset, rows))
    result = jp.solve(problem, jnp.zeros(2, jnp.float32), key=KEY, tol=(1.0, 1e-4))
    violation = abs(float(result.params[0]) - rows[:, 0].mean(dtype=float))
    assert result.violation == pytest.approx(violation, abs=1e-6)
    assert result.success == (violation <= 1e-4)


def offset_squared(x, row):
    return jnp.sum((x - row) ** 2) / 2


def first_offset(x, row):
    return x[0] - row[0]


def steep_score(x, row):
    features, is_exponential = row
    score = features @ x
    return jnp.where(is_exponential, jnp.exp(score) - 2, score**8 - 50)


@pytest.mark.parametrize("is_exponential", [False, True])
def test_a_steep_constraint_in_large_units_does_not_cut_the_steps_to_nothing(is_exponential):
    X, y = regression()
    X = X * np.geomspace(300, 30, FEATURES)
    limit = jp.FiniteSum(steep_score, (X, np.full(ROWS, is_exponential)))
    problem = jp.Problem(jp.FiniteSum(squared_error, (X, 3 * y)), inequality=limit)
    for key in jax.random.split(KEY, 3):
        result = jp.solve(problem, jnp.zeros(FEATURES), key=key, max_iterations=100)
        score = X @ np.asarray(result.params)
        assert result.success
        assert abs(np.mean(np.exp(score) - 2 if is_exponential else score**8 - 50)) < 1e-6


def logistic(x, row):
    return jnp.logaddexp(0, -row[1] * (row[0] @ x))


def excess_rate(x, features):
    return jax.nn.sigmoid(features @ x) - 0.3


def classification(spread):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, FEATURES - 1))])
    y = np.sign(X @ rng.normal(size=FEATURES) + rng.normal(size=ROWS))
    X *= np.geomspace(1, spread, FEATURES)
    return X, jp.Problem(jp.FiniteSum(logistic, (X, y)), jp.FiniteSum(excess_rate, X))


def test_a_sure_step_is_first_evaluated_on_the_larger_sample():
    (_, problem), leaps = classification(1), 0
    for key in jax.random.split(KEY, 6):
        seen = []
        assert jp.solve(problem, jnp.zeros(FEATURES), key=key, callback=seen.append).success
        visits = np.diff([so_far.counts.gradients for so_far in seen])
        moves = np.diff([so_far.params for so_far in seen], axis=0).any(1)
        leaps += np.sum(moves[1:] & (visits[1:] > 3 * visits[:-1]))
    assert leaps > 0


@pytest.mark.parametrize("spread", [1, 1e3, 1e5])
def test_features_need_no_scaling(spread):
    X, problem = classification(spread)
    for key in jax.random.split(KEY, 6):
        result = jp.solve(problem, jnp.zeros(FEATURES), key=key, max_iterations=60)
        assert result.success
        assert abs(expit(X @ np.asarray(result.params)).mean() - 0.3) < 1e-6


def noise(key):
    return jax.random.exponential(key, (3,)) - 1


CENTRE, TOL, SEEDS = np.array([2.0, -1.0, 2.0]), 0.05, 16


@pytest.mark.slow
def test_expectations_succeed_rightly_and_cheaply_and_a_slack_limit_does_not_pull():
    problem = jp.Problem(
        jp.Expectation(lambda x, e: jnp.sum((x - CENTRE - e) ** 2) / 2, noise),
        inequality={
            "ball": jp.Expectation(lambda x, e: (x @ x - 1) / 2 + e[0], noise),
            "slack": jp.Expectation(lambda x, e: x[0] - 3 + 5 * e[1], noise),
        },
    )
    # Under `vmap`, keys of this kind would all draw from the first.
    keys = jax.random.split(jax.random.key(0, impl="rbg"), SEEDS)
    results = jp.sweep(problem, jnp.zeros(3), keys, tol=TOL)
    assert results.success.mean() >= 0.9 and len(np.unique(results.params[:, 0])) == SEEDS
    np.testing.assert_allclose(results.multipliers.inequality["slack"], 0, atol=TOL)

    x = np.asarray(results.params)[np.asarray(results.success)]
    ball = (np.sum(x**2, axis=1) - 1) / 2
    multiplier = np.sum((CENTRE - x) * x, axis=1) / (np.sum(x**2, axis=1) + ball**2)
    force = np.linalg.norm(x - CENTRE + multiplier[:, None] * x, axis=1)
    wrong = np.maximum(np.hypot(force, multiplier * ball), ball) > TOL
    assert binomtest(int(wrong.sum()), len(x), 0.05, alternative="greater").pvalue > 0.05
    # The gradient's variance is 3; the ball's is 1, and 4 more through complementarity.
    spent, least_draws = results.counts.samples + results.counts.check_samples, 3 * 2**16
    assert np.mean(spent) < 200 * 8 / TOL**2 + least_draws


def test_contradictory_expectations_end_soon():
    problem = jp.Problem(
        lambda x: x @ x,
        equality=jp.Expectation(lambda x, e: x[0] - jnp.array([1, 2]) + 0.1 * e[:2], noise),
    )
    result = jp.solve(problem, jnp.zeros(2), key=KEY)
    assert result.status == Status.INFEASIBLE
    assert result.params[0] == pytest.approx(1.5, abs=0.05)
    assert result.counts.samples < 10**7


def test_the_bank_problem_takes_at_most_eight_passes(data_folder):
    from jaxpen.datasets import constrained_logistic, read_table

    X, y = read_table(data_folder / "bank-full.csv", categorical=["day"])
    problem, start = constrained_logistic(X, y, KEY)
    result = jp.solve(problem, start, key=KEY)
    assert result.success
    assert result.counts.samples + result.counts.check_samples <= 8 * len(y)
    limited = jp.solve(problem, start, key=KEY, max_samples=20_000)
    assert limited.stationarity <= 0.026 and limited.violation <= 1e-3


@pytest.mark.parametrize("budget", [600, 1000, 1500])
def test_a_small_budget_goes_into_steps_while_the_point_is_far_off(budget):
    cost = jp.Expectation(
        lambda stock, demand: jnp.sum(3 * stock - 10 * jnp.minimum(stock, demand)),
        lambda key: 100 + 20 * jax.random.normal(key, (3,)),
    )
    result = jp.solve(jp.Problem(cost), jnp.full(3, 50.0), key=KEY, max_samples=budget)
    # The best stock is the demand's 70% quantile, 60.5 from the start.
    assert result.counts.samples <= budget and np.abs(result.params - 110.5).max() < 30
