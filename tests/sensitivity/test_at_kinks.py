"""Derivatives and standard errors of solutions on kinks, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpen as jp

KEY, ROWS = jax.random.key(0), 1001
RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.normal(size=(ROWS, 3)), RANDOM.normal(size=ROWS)
Y = X @ [1, 0.02, -0.6] + NOISE


def lasso(target, weight=1.0, lower=-9.0, **options):
    def objective(x):
        return jnp.sum((x - target) ** 2) / 2 + weight * jnp.abs(x).sum()

    return jp.solve(jp.Problem(objective, bounds=(lower, None)), jnp.ones(2), **options).params


def test_a_lasso_has_the_derivative_of_the_soft_threshold(float32):
    by_target, by_weight = jax.jacrev(lasso, (0, 1))(jnp.array([2.0, 0.3]), 1.0)
    np.testing.assert_allclose(by_target, np.diag([1, 0]), atol=1e-6)
    np.testing.assert_allclose(by_weight, [-1, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("target", "options"),
    [([1.001, 0.999], {}), ([2.0, 0.9], {"tol": 1e-2}), ([2.0, 0.9], {"lower": 0.0})],
    ids=["nearly degenerate", "loosely solved", "on a bound too"],
)
def test_a_lassos_harder_cases(target, options):
    found = jax.jacfwd(lambda target: lasso(target, **options))(np.array(target))
    np.testing.assert_allclose(found, np.diag([1, 0]), atol=1e-3)


def test_a_kink_that_is_about_to_let_go_gives_nan():
    assert np.isnan(jax.jacfwd(lasso)(np.array([2.0, 1.0]))).all()


def median(rows, weights):
    term = jp.FiniteSum(lambda x, row: jnp.abs(x - row), rows, weights=weights)
    return jp.solve(jp.Problem(term), 3.0, key=KEY).params


def test_a_median_follows_its_row_unless_it_lies_between_two():
    rows, weights = NOISE[:101], np.ones(101)
    _, pull_back = jax.vjp(lambda rows: median(rows, weights), rows)
    for found in (pull_back(1.0), jax.jit(pull_back)(1.0)):
        np.testing.assert_allclose(found[0], rows == np.median(rows), atol=1e-6)
    weights[0] = 0
    assert np.isnan(jax.grad(median)(rows, weights)).all()


def test_an_l1_budget_is_shared_by_the_entries_that_are_not_zero():
    def projection(budget):
        target = np.array([2.0, -1.5, 0.1])
        limit = {"budget": lambda x: jnp.abs(x).sum() - budget}
        problem = jp.Problem(lambda x: jnp.sum((x - target) ** 2), inequality=limit)
        return jp.solve(problem, jnp.zeros(3)).params

    np.testing.assert_allclose(jax.jacfwd(projection)(2.0), [0.5, -0.5, 0], atol=1e-6)


def test_a_group_at_the_tip_of_its_norm_stays_there():
    def solution(scale):
        target = scale * np.array([[3.0, 4.0], [0.3, 0.4]])
        problem = jp.Problem(lambda x: ((x - target) ** 2).sum() / 2 + jnp.hypot(*x.T).sum())
        return jp.solve(problem, jnp.ones((2, 2))).params

    np.testing.assert_allclose(jax.jacfwd(solution)(1.0), [[3, 4], [0, 0]], atol=1e-6)


def test_a_tie_that_the_run_never_smoothed_stays_a_tie():
    def solution(target):
        problem = jp.Problem(lambda x: jnp.sum((x - target) ** 2) + x.max())
        return jp.solve(problem, jnp.zeros(3)).params[0]

    np.testing.assert_allclose(jax.grad(solution)(np.ones(3)), 1 / 3, atol=1e-6)


def test_the_kink_of_draws_has_their_density_as_its_curvature():
    def order(spread):
        def cost(x, z):
            return jax.nn.relu(spread * z - x) + x / 5

        problem = jp.Problem(jp.Expectation(cost, jax.random.normal))
        return jp.solve(problem, 0.0, key=KEY, tol=0.05).params

    assert jax.grad(order)(1.0) == pytest.approx(stats.norm.ppf(0.8), rel=0.1)


def errors_of(loss, penalty=0.0):
    term = jp.FiniteSum(lambda x, r: loss(r[0] @ x - r[1]) + penalty * jnp.abs(x).sum(), (X, Y))
    result = jp.solve(jp.Problem(term), jnp.zeros(3), key=KEY)
    return X @ result.params - Y, jp.uncertainty(jp.Problem(term), result)


def sandwich(columns, slopes, curvatures):
    bread, scores = np.linalg.inv(columns.T * curvatures @ columns), columns * slopes[:, None]
    return np.diag(bread @ np.cov(scores.T, bias=True) @ bread * ROWS) ** 0.5


def test_a_parameter_that_a_kink_holds_has_no_error():
    residuals, found = errors_of(lambda r: r**2 / 2, 0.1)
    np.testing.assert_allclose(found.params[::2], sandwich(X[:, ::2], residuals, 1), rtol=1e-5)
    assert found.params[1] == 0 and "held by a kink" in str(found)


def test_rows_that_cross_a_kink_give_their_density_and_a_penalty_still_holds(float32):
    residuals, found = errors_of(jnp.abs, 0.1)
    expected = sandwich(X[:, ::2], np.sign(residuals), 2 * stats.norm.pdf(0, 0, residuals.std()))
    np.testing.assert_allclose(found.params[::2], expected, rtol=0.15)
    assert found.params[1] == 0


def test_a_smooth_join_gets_no_kernel():
    residuals, found = errors_of(lambda r: jnp.where(jnp.abs(r) < 1, r**2 / 2, jnp.abs(r) - 0.5))
    expected = sandwich(X, np.clip(residuals, -1, 1), np.abs(residuals) < 1)
    np.testing.assert_allclose(found.params, expected, rtol=1e-6)


def test_a_kink_within_a_loop_gets_a_kernel_and_one_out_of_sight_gives_no_errors():
    def scanned(x, row):
        return jax.lax.scan(lambda total, z: (total + jnp.abs(x - z), None), 0.0, row)[0]

    hidden = jax.custom_jvp(lambda r: jnp.abs(r) * 1)
    hidden.defjvps(lambda change, _, r: change * jnp.sign(r))
    seen, unseen = (
        jp.uncertainty(problem, jp.solve(problem, 0.0, key=KEY, tol=tol))
        for function, tol in ((scanned, None), (lambda x, r: x**2 / 9 + hidden(x - r[0]), 0.3))
        for problem in [jp.Problem(jp.FiniteSum(function, X))]
    )
    assert seen.params == pytest.approx((np.pi / 2 / X.size) ** 0.5, rel=0.15)
    assert not unseen.success and "a kink lies within" in unseen.message
