"""`Chance` and `CVaR`, against counts in NumPy, closed forms and a linear programme."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpen as jp
from experiments.risk_problems import Shortfall
from jaxpen._base.arrays import on_host
from jaxpen._verify.unsmoothed import binomial_bound

KEY = jax.random.key(0)
DEMANDS = np.random.default_rng(0).normal([10, 20], [1, 4], (2000, 2))


def unmet(x, demand):
    return demand - x


def stocking(demands=DEMANDS, weights=None, limit=0.1):
    rare = jp.Chance(jp.FiniteSum(unmet, demands, weights=weights), at_most=limit)
    return jp.Problem(jnp.sum, inequality=rare)


def test_a_conditional_count_is_met_from_either_side(either_precision):
    start = 0 if either_precision == np.float32 else 100
    is_counted = np.arange(2000) % 2 == 0
    demands = np.where(is_counted[:, None], DEMANDS, np.nan).astype(either_precision)
    problem = stocking(demands, is_counted)
    result = jp.solve(problem, np.full(2, start, either_precision), key=KEY)
    assert result.success
    events = (demands[is_counted] > np.asarray(result.params)).any(1).sum()
    assert 97 <= events <= 100
    assert result.constraints.inequality == pytest.approx(events / 1000 - 0.1, abs=1e-7)
    first, second = DEMANDS[is_counted].T
    best = min(
        level + np.sort(np.where(first > level, np.inf, second))[-101] for level in np.sort(first)
    )
    assert best <= result.objective + 1e-4 <= 1.01 * best
    assert jp.check(problem, result.params).stationarity <= result.tol


def test_one_event_too_many_is_no_success_at_any_tolerance():
    demands = np.arange(1.0, 1001)[:, None]
    for bound, is_met in ((900.0, True), (899.999, False)):
        problem = jp.Problem(jnp.sum, None, stocking(demands).inequality, (0.0, bound))
        result = jp.solve(problem, np.array([bound]), key=KEY, tol=0.5, max_iterations=40)
        assert (result.constraints.inequality <= 0) == is_met
        assert is_met or not result.success


def test_a_run_resumes_to_the_same_bits_and_knows_its_limit(tmp_path):
    path, start = tmp_path / "run.npz", np.zeros(2)
    jp.solve(stocking(), start, key=KEY, max_iterations=9, checkpoint=path)
    with pytest.raises(ValueError, match=r"at 0\.1 .* at 0\.2"):
        jp.solve(stocking(limit=0.2), start, key=KEY, checkpoint=path)
    resumed = jp.solve(stocking(), start, key=KEY, checkpoint=path)
    assert resumed.success
    np.testing.assert_array_equal(resumed.params, jp.solve(stocking(), start, key=KEY).params)


def test_a_chance_on_draws_holds_truly_and_has_the_multiplier_of_its_probability():
    rare = jp.Chance(jp.Expectation(unmet, jax.random.normal), at_most=0.4)
    problem = jp.Problem(jnp.sum, inequality=rare)
    result = jp.solve(problem, -1.0, key=KEY)
    assert result.success
    assert 0.385 < stats.norm.sf(result.params) <= 0.4
    assert result.multipliers.inequality == pytest.approx(1 / stats.norm.pdf(0.27), rel=0.05)
    # Just above the limit, the counted rate is often below it.
    outside = [jp.check(problem, 0.252, key=k, samples=4096) for k in jax.random.split(KEY, 20)]
    assert sum(found.constraints.inequality < 0 for found in outside) > 4
    assert sum(found.violation == 0 for found in outside) <= 1


REWARDS = np.array([0.6, 0.8], np.float32)


def normal_pair(key):
    return jax.random.normal(key, (2,))


def overrun(x, losses):
    return losses @ x - 1


def test_a_count_on_draws_is_set_for_the_point_that_is_returned():
    rare = jp.Chance(jp.Expectation(overrun, normal_pair), at_most=0.1)
    problem = jp.Problem(lambda x: -REWARDS @ x, inequality=rare)
    # With these keys the last step starts just inside the smoothed limit.
    for key in map(jax.random.key, (1, 30)):
        result = jp.solve(problem, jnp.full(2, 0.3), key=key, max_samples=10**7)
        assert result.success
        assert 0.095 < stats.norm.sf(1 / np.linalg.norm(result.params)) <= 0.1


@pytest.mark.parametrize("tol", [None, 0.1])
def test_a_tables_count_is_met_beside_an_objective_on_draws(tol):
    losses = np.random.default_rng(0).normal(size=(5000, 2))
    problem = jp.Problem(
        jp.Expectation(lambda x, noise: -(REWARDS + 0.3 * noise) @ x, normal_pair),
        inequality=jp.Chance(jp.FiniteSum(overrun, losses), at_most=0.1),
    )
    for key in map(jax.random.key, range(10)):
        result = jp.solve(problem, jnp.full(2, 0.3), key=key, tol=tol, max_samples=10**7)
        assert result.success
        assert 495 <= (losses @ result.params > 1).sum() <= 500


@pytest.mark.parametrize(("events", "draws"), [(0, 1000), (3, 50), (65_000, 10**7), (9, 9)])
def test_the_binomial_bound_is_valid_and_not_slack(events, draws):
    with on_host(np.float64):
        bound = binomial_bound(np.float64(events / draws), np.float64(draws), 0.01)
    assert bound == 1 if events == draws else 2e-3 < stats.binom.cdf(events, draws, bound) <= 0.01


def test_cvar_of_a_table_matches_the_linear_programme():
    case = Shortfall(630, n=20, cost=0)
    problem, start = case.with_cvar()
    result = jp.solve(problem, start, key=KEY)
    assert result.success
    assert result.objective == pytest.approx(case.highs().fun, rel=1e-6)
    assert jp.check(problem, result.params).stationarity <= 1e-6
    # 5% of 630 rows is 31.5 of them.
    losses, found = np.sort(-case.returns @ start), jp.check(problem, start)
    assert found.objective == pytest.approx((losses[-31:].sum() + losses[-32] / 2) / 31.5)
    assert found.stationarity > 1e-3


def test_the_cvar_of_draws_has_the_normal_value_and_slope():
    risk = jp.CVaR(jp.Expectation(lambda x, z: x * z, jax.random.normal), tail=0.3)
    found = jp.check(jp.Problem(risk), 2.0, key=KEY, samples=2**15)
    slope = stats.norm.pdf(stats.norm.isf(0.3)) / 0.3
    assert found.objective == pytest.approx(2 * slope, rel=0.02)
    assert slope <= found.stationarity <= 1.05 * slope


TERM, DRAWN = jp.FiniteSum(unmet, DEMANDS), jp.Expectation(unmet, jax.random.normal)
COUNTED = jp.FiniteSum(lambda x, row: (row > x) * 1.0, DEMANDS)


@pytest.mark.parametrize(
    ("role", "term", "words"),
    [
        ("equality", jp.Chance(TERM, at_most=0.1), "Pass it as an inequality"),
        ("inequality", jp.Chance(TERM, at_most=5), r"`at_most` is 5. It must lie in \(0, 1\)"),
        ("inequality", jp.Chance(DRAWN, at_most=1e-13), "can resolve a share from 1e-12"),
        ("inequality", jp.Chance(jnp.sum, at_most=0.1), "needs the rows of a term"),
        ("inequality", jp.Chance(COUNTED, at_most=0.1), "Chance does the counting"),
        ("inequality", jp.CVaR(TERM, tail=0.1), "needs a scalar"),
    ],
)
def test_mistakes_are_named(role, term, words):
    with pytest.raises((TypeError, ValueError), match=f"{role}.*{words}"):
        jp.check(jp.Problem(jnp.sum, **{role: term}), np.zeros(2), key=KEY)


def test_what_cannot_take_a_chance_refuses_it():
    with pytest.raises(ValueError, match="ExactPenalty cannot take it"):
        jp.solve(stocking(), np.zeros(2), key=KEY, method=jp.ExactPenalty())
