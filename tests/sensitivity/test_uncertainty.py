"""Standard errors against formulas that are written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

KEY, ROWS = jax.random.key(0), 600
X = np.random.default_rng(0).normal(size=(ROWS, 3))
Y = X.sum(1) + (1 + X[:, 0] ** 2) * np.random.default_rng(1).normal(size=ROWS)
WEIGHTS = np.random.default_rng(2).integers(3, size=ROWS).astype(float)


def regression(X=X, upper=np.inf, kink=0.0, **options):
    def loss(x, row):
        residual = row[0] @ x - row[1]
        return residual**2 + kink * jnp.abs(residual)

    bounds = None, np.array([np.inf, np.inf, upper])
    problem = jp.Problem(jp.FiniteSum(loss, (X, Y), weights=WEIGHTS), bounds=bounds)
    return problem, jp.solve(problem, jnp.zeros(3), key=KEY, **options)


def hc0(X, y):
    bread = np.linalg.inv(X.T * WEIGHTS @ X)
    scores = X.T * WEIGHTS * (y - X @ bread @ (X.T * WEIGHTS @ y))
    return bread @ scores @ scores.T @ bread


def test_weighted_least_squares_gives_hc0():
    found = jp.uncertainty(*regression())
    assert found.success
    np.testing.assert_allclose(found.covariance, hc0(X, Y), rtol=1e-6)
    np.testing.assert_allclose(found.params, np.diag(hc0(X, Y)) ** 0.5, rtol=1e-6)


def test_a_parameter_that_a_bound_holds_has_no_error():
    found = jp.uncertainty(*regression(upper=0.2))
    expected = np.diag(hc0(X[:, :2], Y - 0.2 * X[:, 2])) ** 0.5
    np.testing.assert_allclose(found.params, [*expected, 0], rtol=1e-6)
    assert found.multipliers.bounds[2] > 0
    assert str(found).splitlines()[-1].split()[:3] == ["params[2]", "0.2", "held"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": X[:, [0, 1, 1]]}, "singular"),
        ({"max_iterations": 0}, "did not succeed"),
        ({"kink": 10.0, "tol": 0.3}, "has a kink within"),
    ],
)
def test_where_the_formula_fails_it_says_why(change, cause):
    found = jp.uncertainty(*regression(**change))
    assert not found.success and cause in str(found)
    assert np.isnan([*found.params, found.objective, *found.covariance.ravel()]).all()


def capped_mean():
    """The mean of a, but at most that of b. So x = mean(b), and μ = mean(a) − mean(b)."""
    a, b = 2 + X[:, 0], X[:, 0] + 0.3 * X[:, 1]
    cap = {"cap": jp.FiniteSum(lambda x, b: x - b, b)}
    problem = jp.Problem(jp.FiniteSum(lambda x, a: (x - a) ** 2 / 2, a), inequality=cap)
    return a, b, problem, jp.solve(problem, 0.0, key=KEY)


@pytest.mark.parametrize("same_rows", [None, [["cap", "objective"]], []], ids=str)
def test_a_sampled_constraint_adds_its_noise_and_its_correlation(same_rows):
    a, b, problem, result = capped_mean()
    found = jp.uncertainty(problem, result, same_rows=same_rows)

    def error(by_a, by_b):
        variance = by_a.var() + by_b.var() if same_rows == [] else (by_a + by_b).var()
        return pytest.approx((variance / ROWS) ** 0.5, rel=1e-6)

    assert found.params == error(0 * a, b)
    assert found.multipliers.inequality["cap"] == error(a, -b)
    assert found.objective == error((b.mean() - a) ** 2 / 2, (b - a).mean() * b)


def test_mistakes_are_named():
    *_, problem, result = capped_mean()
    for same_rows, error, cause in (
        (["objective", "cap"], TypeError, "list of groups"),
        ([["objective", "cop"]], ValueError, "'cop' does not name one FiniteSum"),
        ([["objective", "cap"], ["cap"]], ValueError, "twice"),
    ):
        with pytest.raises(error, match=cause):
            jp.uncertainty(problem, result, same_rows=same_rows)
    with pytest.raises(ValueError, match="Pass the problem that was solved"):
        jp.uncertainty(jp.Problem(problem.objective), result)
    with pytest.raises(ValueError, match="nothing in it is sampled"):
        jp.uncertainty(jp.Problem(jnp.square), result)


def test_an_expectation_gives_the_error_that_the_run_left():
    problem = jp.Problem(jp.Expectation(lambda x, z: (x - z) ** 2, jax.random.normal))
    results = [jp.solve(problem, 1.0, key=key, tol=0.1) for key in jax.random.split(KEY, 6)]
    errors = np.array([jp.uncertainty(problem, r, key=KEY).params for r in results])
    missed = np.abs([result.params for result in results])
    assert (missed < 3 * errors).all()
    assert np.linalg.norm(errors) < 2 * np.linalg.norm(missed)


def test_a_raw_year_beside_an_intercept_has_its_errors_in_float32(float32):
    raw = np.column_stack([np.ones(ROWS), np.round(2015 + 5 * X[:, 0]), 1e4 * X[:, 1]])
    found = jp.uncertainty(*regression(raw))
    assert found.success and found.params.dtype == np.float32
    np.testing.assert_allclose(found.params, np.diag(hc0(raw, Y)) ** 0.5, rtol=1e-3)
