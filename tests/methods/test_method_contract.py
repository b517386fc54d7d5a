"""What every method owes its users. To hold a new one to it, add it to METHODS."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen import baselines
from tests.quick_method import assert_close, run_of

METHODS = [jp.Auto, jp.ExactPenalty, *(getattr(baselines, name) for name in baselines.__all__)]
EQUALITIES_ONLY = (baselines.StochasticSQP,)

_random = np.random.default_rng(0)
POINTS = np.array([1.0, -2.0, 0.5]) + 0.3 * _random.standard_normal((600, 3))
# The constraint's value and Jacobian are correlated, so a method that shares their rows is biased.
NORMALS = np.array([1.0, 1.0, 0.0]) + 0.5 * _random.standard_normal((200, 3))
START = {"head": np.array([2.0, 1.0]), "tail": np.array(-1.0)}
KEYS = jax.random.split(jax.random.key(0), 3)
RECORD = (0, 10_000, 10**9)
TOL = 0.02


@pytest.fixture(params=METHODS, ids=lambda method: method.__name__)
def method(request):
    return request.param


def joined(params):
    return jnp.concatenate([params["head"], params["tail"][..., None]], axis=-1)


def distance(params, point):
    return jnp.sum((joined(params) - point) ** 2) / 2


def plane(params, normal):
    return normal @ joined(params) - 1


SAMPLED = jp.Problem(jp.FiniteSum(distance, POINTS), {"plane": jp.FiniteSum(plane, NORMALS)})
# The ball and the bound are active at (0.6, 0.8, 0), and the other inequality is not.
WITH_INEQUALITIES = jp.Problem(
    lambda x: jnp.sum((x - jnp.array([1.2, 1.6, -1.0], x.dtype)) ** 2) / 2,
    inequality={"ball": lambda x: x @ x - 1, "slack": lambda x: x[0] - 2},
    bounds=(0.0, np.inf),
)


def sweep(method, problem=SAMPLED, **options):
    options = {"tol": TOL, "max_samples": 10**7, "record": RECORD} | options
    return jp.sweep(problem, START, KEYS, method=method(), **options)


def test_defaults_reach_a_known_solution(method):
    point, normal = POINTS.mean(0), NORMALS.mean(0)
    multiplier = (normal @ point - 1) / (normal @ normal)
    result = sweep(method)
    assert result.success.all()
    errors = np.linalg.norm(joined(result.params) - (point - multiplier * normal), axis=1)
    assert errors.max() < 1.5 * TOL
    np.testing.assert_allclose(result.multipliers.equality["plane"], multiplier, atol=TOL)
    np.testing.assert_allclose(result.violation, abs(joined(result.params) @ normal - 1), atol=1e-9)


def test_each_run_of_autos_sweep_equals_a_plain_solve():
    """It stands here to share the compiled sweep."""
    options = {"tol": 1e-8, "max_samples": 10**7, "record": RECORD}
    swept = sweep(jp.Auto, **options)
    assert swept.success.all() and len(np.unique(swept.history.objective[:, 0])) == len(KEYS)
    for index, key in enumerate(KEYS):
        assert_close(run_of(swept, index), jp.solve(SAMPLED, START, key=key, **options))


def test_a_key_fixes_the_run(method):
    first, again = (joined(sweep(method, max_samples=20_000).params) for _ in range(2))
    assert (first != joined(START)).all()
    np.testing.assert_array_equal(first, again)


@pytest.mark.parametrize("budget", [0, 100, 12_000])
def test_the_budget_is_kept(method, budget):
    result = sweep(method, tol=0.0, max_samples=budget)
    assert not result.success.any()
    assert (result.counts.samples <= budget).all()
    assert np.isfinite(joined(result.params)).all()
    if budget > 1000:
        counts = result.counts
        assert min(counts.gradients.min(), counts.values.min(), counts.jacobians.min()) > 0


def test_points_are_recorded(method):
    result = sweep(method, max_samples=20_000)
    recorded = joined(result.recorded)
    np.testing.assert_array_equal(recorded[:, 0], np.tile(joined(START), (len(KEYS), 1)))
    np.testing.assert_array_equal(recorded[:, -1], joined(result.params))


def test_nan_in_the_data_is_no_success(method):
    spoiled = np.where(np.arange(len(POINTS))[:, None] == 7, np.nan, POINTS)
    result = sweep(method, dataclasses.replace(SAMPLED, objective=jp.FiniteSum(distance, spoiled)))
    assert (result.status == jp.Status.NONFINITE).all()
    assert np.isfinite(joined(result.params)).all()


def test_inequalities_and_bounds_in_float32(method):
    def solve():
        start = np.array([-1.0, 0.2, 2.0], np.float32)
        return jp.solve(WITH_INEQUALITIES, start, method=method(), tol=1e-3)

    if method in EQUALITIES_ONLY:
        with pytest.raises(ValueError, match="equality constraints only"):
            solve()
        return
    result = solve()
    assert result.success
    assert result.params.dtype == np.float32
    assert result.counts.samples == 0
    np.testing.assert_allclose(result.params, [0.6, 0.8, 0], atol=3e-3)
    assert result.multipliers.inequality["ball"] == pytest.approx(0.5, abs=0.01)
