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


def regression(X=X, upper=np.inf, **options):
    def loss(x, row):
        return (row[0] @ x - row[1]) ** 2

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
    ],
)
def test_where_the_formula_fails_it_says_why(change, cause):
    found = jp.uncertainty(*regression(**change))
    assert not found.success and cause in str(found)
    assert np.isnan([*found.params, found.objective, *found.covariance.ravel()]).all()


def test_a_point_far_from_its_tables_solution_has_no_errors():
    found = jp.uncertainty(regression()[0], regression(2 * X)[1])
    assert not found.success and "finer `tol`" in found.message


def capped_mean():
    """The mean of a, but at most that of b. So x = mean(b), and μ = mean(a) − mean(b)."""
    a, b = 2 + X[:, 0], X[:, 0] + 0.3 * X[:, 1]
    problem = capped_by(a, b)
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


def raw(centre, spread):
    """An intercept and a raw column, with the map from the coefficients of the plain columns."""
    plain = np.column_stack([np.ones(ROWS), X[:, :2]])
    back = np.array([[1, -centre / spread, 0], [0, 1 / spread, 0], [0, 0, 1]])
    return plain * [1, spread, 1] + [0, centre, 0], plain, back


@pytest.mark.parametrize("units", [(101_325, 30), (48.85, 0.01), (1.7e9, 2.5e4), (1.7e9, 2.5e3)])
def test_a_raw_column_beside_an_intercept_keeps_its_digits(units, either_precision):
    columns, plain, back = raw(*units)

    def fit(scale):
        loss = jp.FiniteSum(
            lambda x, r: (r[0] @ x - scale * r[1]) ** 2, (columns, Y), weights=WEIGHTS
        )
        result = jp.solve(jp.Problem(loss), jnp.zeros(3), key=KEY)
        return result.params[1], result

    slope, result = jax.grad(fit, has_aux=True)(1.0)
    found = jp.uncertainty(regression(columns, max_iterations=0)[0], result)
    assert found.success and found.params.dtype == slope.dtype == either_precision
    np.testing.assert_allclose(found.params, np.diag(back @ hc0(plain, Y) @ back.T) ** 0.5, 1e-4)
    roots = WEIGHTS**0.5
    expected = back @ np.linalg.lstsq(plain * roots[:, None], Y * roots)[0]
    np.testing.assert_allclose(slope, expected[1], rtol=1e-4)


def test_group_effects_that_sum_to_zero_have_the_errors_of_sum_coding(either_precision):
    """The Hessian is singular, and the KKT matrix is not."""
    columns = np.column_stack([np.ones(ROWS), np.eye(3)[np.arange(ROWS) % 3]])
    coding = np.vstack([np.eye(3), [0, -1, -1]])

    def state(total):
        loss = jp.FiniteSum(lambda x, r: (r[0] @ x - r[1]) ** 2, (columns, Y), weights=WEIGHTS)
        return jp.Problem(
            loss, {"sum": lambda x: x[1:].sum() - total, "again": lambda x: total - x[1:].sum()}
        )

    def fit(total):
        result = jp.solve(state(total), jnp.zeros(4), key=KEY)
        return result.params, result

    for mode in (jax.jacfwd, jax.jacrev):
        slopes, result = mode(fit, has_aux=True)(0.0)
        np.testing.assert_allclose(slopes, np.array([-1, 1, 1, 1]) / 3, rtol=1e-6)
    found = jp.uncertainty(state(0.0), result)
    np.testing.assert_allclose(
        found.covariance, coding @ hc0(columns @ coding, Y) @ coding.T, atol=1e-8
    )
    assert found.success and np.isinf(found.multipliers.equality["sum"])
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found))


def capped_by(a, b):
    cap = {"cap": jp.FiniteSum(lambda x, b: x - b, b)}
    return jp.Problem(jp.FiniteSum(lambda x, a: (x - a) ** 2 / 2, a), inequality=cap)


def difference_error(a, b, **options):
    """The multiplier is the difference of the means, if that is positive."""
    problem = capped_by(a, b)
    found = jp.uncertainty(problem, jp.solve(problem, 0.0, key=KEY), **options)
    return found.multipliers.inequality["cap"]


TABLE = np.column_stack([2 + X[:, 0], X[:, 0] + 0.1 * X[:, 1], X[:, 2]])
FIRST, PAIRED, INDEPENDENT = TABLE.T.copy()


@pytest.mark.parametrize(
    "tables",
    [
        (np.sort(FIRST), np.sort(INDEPENDENT)),
        (np.sort(FIRST), np.sort(INDEPENDENT)[::-1]),
        np.sort(TABLE, axis=0).T[::2],
        (FIRST, np.roll(PAIRED, 1)),
        (FIRST, PAIRED[:-1]),
    ],
    ids=["sorted", "reversed", "sorted side by side", "one place out", "one row short"],
)
def test_it_asks_whether_tables_are_the_same_rows_where_they_do_not_show_it(tables):
    with pytest.raises(ValueError, match="same_rows"):
        difference_error(*tables)


def test_it_does_not_ask_where_the_tables_show_it_or_the_answer_is_the_same():
    paired, apart = (FIRST - PAIRED).std() / ROWS**0.5, (2 / ROWS) ** 0.5
    assert difference_error(*TABLE[np.argsort(FIRST)].T[:2]) == pytest.approx(paired)
    assert difference_error(np.sort(FIRST), INDEPENDENT) == pytest.approx(apart, rel=0.1)
    found = difference_error(np.sort(FIRST), np.sort(INDEPENDENT), same_rows=[])
    assert found == pytest.approx(apart, rel=0.05)
    assert difference_error(FIRST, 9 + PAIRED[:-1]) == 0


def test_under_jit_a_doubt_about_the_rows_gives_no_success(float32):
    @jax.jit
    def estimate(table, result):
        return jp.uncertainty(capped_by(table[:, 0], table[:, 1]), result)

    result = jp.solve(capped_by(FIRST, PAIRED), 0.0, key=KEY)
    found = estimate(TABLE.astype(np.float32), result).multipliers.inequality["cap"]
    assert found == pytest.approx((FIRST - PAIRED).std() / ROWS**0.5, rel=1e-4)
    found = estimate(np.sort(TABLE, axis=0).astype(np.float32), result)
    assert not found.success and np.isnan(found.params) and "same_rows" in found.message
