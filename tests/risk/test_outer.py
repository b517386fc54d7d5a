"""Functions of means, against NumPy and SciPy on the whole table."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import jaxpen as jp

pytestmark = pytest.mark.usefixtures("either_precision")

RANDOM = np.random.default_rng(0)
RETURNS = RANDOM.normal([0.02, 0.05, 0.08], [0.05, 0.1, 0.3], (20_000, 3))
KEY, START = jax.random.key(0), np.full(3, 1 / 3)


def moments(w, row):
    return {"mean": row @ w, "square": (row @ w) ** 2}


def variance(m):
    return m["square"] - m["mean"] ** 2


def negative_sharpe(w, m):
    return -m["mean"] / jnp.sqrt(variance(m))


def test_a_ratio_under_a_variance_limit_matches_slsqp(tmp_path):
    problem = jp.Problem(
        jp.FiniteSum(moments, RETURNS, outer=negative_sharpe),
        equality=lambda w: w.sum() - 1,
        inequality=jp.FiniteSum(moments, RETURNS, outer=lambda w, m: variance(m) - 0.002),
    )
    truth = minimize(
        lambda w: -np.mean(RETURNS @ w) / np.std(RETURNS @ w),
        START,
        method="SLSQP",
        constraints=[
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "ineq", "fun": lambda w: 1 - np.var(RETURNS @ w) / 0.002},
        ],
        tol=1e-13,
    )
    result = jp.solve(problem, START, key=KEY)
    assert result.success
    assert result.multipliers.inequality > 1
    np.testing.assert_allclose(result.params, truth.x, atol=1e-5)
    found = jp.check(problem, START)
    assert found.constraints.inequality == pytest.approx(np.var(RETURNS @ START) - 0.002, rel=1e-6)

    path = tmp_path / "run.npz"
    assert not jp.solve(problem, START, key=KEY, max_iterations=3, checkpoint=path).success
    resumed = jp.solve(problem, START, key=KEY, checkpoint=path)
    np.testing.assert_array_equal(resumed.params, result.params)


def test_a_group_that_the_first_sample_misses_is_found():
    rows = np.arange(100_000.0)
    is_member = rows == 777
    group_mean = jp.FiniteSum(
        lambda x, row: (row[1] * (x - row[0]) ** 2, row[1]),
        (rows, is_member),
        outer=lambda x, m: m[0] / m[1],
    )
    result = jp.solve(jp.Problem(group_mean), 1.0, key=KEY)
    assert result.history.samples[0] < len(rows)
    assert result.success
    assert result.params == pytest.approx(777)


@pytest.mark.parametrize(
    ("outer", "truth"),
    [(lambda x, m: m[0] / m[1] + x, 1.0), (lambda x, m: (m[0] - 0.98) ** 2 + 0 * x, 0.0004)],
    ids=["ratio", "nearly flat"],
)
def test_the_bound_allows_for_the_map(outer, truth):
    term = jp.Expectation(lambda x, z: 1 + z, lambda key: jax.random.normal(key, (2,)), outer=outer)
    problem = jp.Problem(jnp.square, equality=term)
    keys = jax.random.split(KEY, 40)
    bounds = np.array([jp.check(problem, 0.0, key=key, samples=2048).violation for key in keys])
    assert np.isfinite(bounds).all()
    assert (bounds < truth).sum() <= 2
    assert np.median(bounds) < 1.1 * truth + 0.01


def test_constrain_holds_a_variance_and_not_the_batches_mean_variance():
    # A batch of two has half the variance, on average.
    limit = jp.Minibatch(
        lambda x, batch: ((x * batch).mean(), ((x * batch) ** 2).mean()),
        np.ones(2),
        outer=lambda x, m: m[1] - m[0] ** 2 - 1,
    )
    optimizer = jp.constrain(optax.sgd(optax.cosine_decay_schedule(0.01, 6000)), inequality=limit)

    def step(carry, batch):
        x, state = carry
        updates, state = optimizer.update(x - 3, state, x, batch=batch)
        return (x + updates, state), None

    x = jnp.array(2.0)
    (x, _), _ = jax.lax.scan(step, (x, optimizer.init(x)), 1 + jax.random.normal(KEY, (6000, 2)))
    assert x == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("method", [jp.ExactPenalty(), jp.baselines.SLQPM()])
def test_minibatch_methods_refuse_it(method):
    problem = jp.Problem(jp.FiniteSum(moments, RETURNS, outer=negative_sharpe))
    with pytest.raises(ValueError, match=r"objective is not a plain mean.*Auto"):
        jp.solve(problem, START, key=KEY, method=method)


@pytest.mark.parametrize(
    ("fn", "outer", "words"),
    [
        (moments, 3, "`outer` is a int"),
        (lambda w, row: None, negative_sharpe, "must return real numbers for `outer`"),
        (moments, lambda w, m: m, "returns a dict"),
    ],
)
def test_mistakes_are_named(fn, outer, words):
    with pytest.raises(TypeError, match=f"objective.*{words}"):
        jp.check(jp.Problem(jp.FiniteSum(fn, RETURNS, outer=outer)), START)
