"""Success at kinks, against closed forms and smooth restatements in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.stats import norm

import jaxpen as jp
from experiments.risk_problems import Shortfall, Truss
from jaxpen._problem.kink_formulas import KinkSmoothing
from jaxpen._problem.kink_smoothing import call_smoothed, has_kinks
from jaxpen._problem.traced import trace

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
X = RANDOM.normal(size=(60, 4))
LABELS = np.sign(X @ [1, -1, 0.5, 0] + RANDOM.normal(size=60))
TARGET = np.array([3, -2, 0.5, -0.9, 0])


def soft_threshold(values, level=1):
    return np.sign(values) * np.maximum(np.abs(values) - level, 0)


def distance(x):
    return ((x - TARGET) ** 2).sum() / 2


def assert_lands(problem, result, expected, atol=1e-6):
    assert result.success, result.message
    np.testing.assert_allclose(result.params, expected, atol=atol)
    np.testing.assert_array_equal(result.params == 0, np.equal(expected, 0))
    assert jp.check(problem, result.params, key=jax.random.key(1)).stationarity <= result.tol


def in_a_branch_of_a_loop(x):
    def add(total, entry):
        return total + jax.lax.cond(total > -1, jax.checkpoint(jax.nn.relu), jnp.sin, entry), None

    return jax.lax.scan(add, 0.0, x)[0]


# At (0, 1, 0, -2, 1) the slope of each one's sum, weighted by 1, 2, ..., splits its ties evenly.
SLOPES = {
    "where": (lambda x: jnp.where(x > 0, x, 0), [0.5, 2, 1.5, 0, 5]),
    "nested": (jax.nn.hard_tanh, [1, 1, 3, 0, 2.5]),
    "and": (lambda x: jnp.where((x > -1) & ~(x >= 1), 0, x**2 - 1), [0, 2, 0, -16, 5]),
    "mask": (lambda x: x * (0.25 - (x < 0)), [-0.25, 0.5, -0.75, -3, 1.25]),
    "clamp": (lambda x: jax.lax.clamp(0.0, x, 1.0), [0.5, 1, 1.5, 0, 2.5]),
    "one side": (lambda x: jnp.clip(x, -np.inf, 1), [1, 1, 3, 4, 2.5]),
    "sort": (jnp.sort, [2.5, 4.5, 2.5, 1, 4.5]),
    "top_k": (lambda x: jax.lax.top_k(x, 3)[0], [1.5, 1.5, 1.5, 0, 1.5]),
    "cummin": (lambda x: jax.lax.cummin(x[1:], reverse=True) * x[0], [-8, 0, 0, 0, 0]),
    "cummax": (lambda x: jax.lax.cummax(x[1:]), [0, 8, 0, 0, 2]),
    "norm": (lambda x: jnp.linalg.norm(x[:3:2]) + jnp.hypot(x[2], x[3]), [0, 0, 0, -1, 0]),
    "std": (lambda x: x[1::3].std() + jnp.sqrt(x[:3:2] @ np.eye(2) @ x[:3:2]), [0, 0, 0, 0, 0]),
    "map": (lambda x: jax.lax.map(jnp.abs, x), [0, 2, 0, -4, 5]),
    "loop": (in_a_branch_of_a_loop, [0.5, 1, 0.5, 0, 1]),
}


@pytest.mark.parametrize("name", SLOPES)
def test_a_narrow_smoothing_keeps_the_value_and_mixes_the_slopes(name):
    (function, slope), x = SLOPES[name], np.array([0.0, 1, 0, -2, 1])
    traced = trace(function, x)

    def weighted(x):
        value = call_smoothed(traced, KinkSmoothing(lambda _: jnp.array(1e-9)), x)
        return value.ravel() @ np.arange(1.0, value.size + 1), value

    found, value = jax.jit(jax.grad(weighted, has_aux=True))(x)
    assert has_kinks(traced.code, False)
    np.testing.assert_allclose(value, jax.jit(function)(x), atol=1e-8)
    np.testing.assert_allclose(found, slope, atol=1e-6)


@pytest.mark.parametrize(
    "function", [jax.nn.softmax, jax.nn.softplus, jnp.sqrt, lambda x: x + 5.0 * (x > 0)]
)
def test_what_has_no_kink_is_not_smoothed(function):
    assert not has_kinks(trace(function, np.ones(3)).code, False)


def test_a_lasso_has_exact_zeros(either_precision):
    unit = 1 if either_precision == np.float32 else 1e-7
    problem = jp.Problem(lambda x: unit * (distance(x) + jnp.abs(x).sum()))
    result = jp.solve(problem, np.ones(5, either_precision))
    assert_lands(problem, result, soft_threshold(TARGET))
    assert "subgradient" in result.message and result.tol < 1e-5
    # Only the kinks' weights are free, so an error along them shows in full.
    off = jp.check(problem, result.params.at[0].add(2**-17)).stationarity
    assert off == pytest.approx(unit * 2**-17, rel=0.1)


def test_a_lasso_of_thousands_of_parameters_has_exact_zeros():
    target = 2 * np.random.default_rng(0).normal(size=2100)
    problem = jp.Problem(lambda x: ((x - target) ** 2).sum() / 2 + jnp.abs(x).sum())
    assert_lands(problem, jp.solve(problem, np.zeros(2100)), soft_threshold(target))


def test_a_group_lasso_starts_and_ends_at_the_tip_of_a_norm(float32):
    target = np.array([[3.0, 4], [0.3, -0.4]], np.float32)
    problem = jp.Problem(lambda x: ((x - target) ** 2).sum() / 2 + jnp.linalg.norm(x, axis=1).sum())
    assert_lands(problem, jp.solve(problem, 0 * target), [[2.4, 3.2], [0, 0]])


def test_tiers_are_solved_and_a_jump_between_them_is_not():
    def cost(x, jump):
        return (
            distance(x / 2) * 4 + jnp.where(x > 1, 6 * x - 5 + jump, jnp.where(x < 0, -x, x)).sum()
        )

    problem = jp.Problem(jp.Exact(cost, 0.0))
    assert_lands(problem, jp.solve(problem, np.full(5, 0.4)), [1, -3, 0, -0.8, 0])
    result = jp.solve(jp.Problem(jp.Exact(cost, 1.0)), np.full(5, 0.4))
    assert not result.success and result.params[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("risk", ["drawdown", "shortfall"])
def test_a_portfolio_by_cummax_or_sort_matches_the_linear_programme(risk):
    returns = 0.01 * X[:8] + 0.002
    if risk == "drawdown":
        path, (early, late) = np.cumsum(returns, 0), np.triu_indices(8, 1)
        rows, costs = np.c_[path[early] - path[late], -np.ones(28)], [1]
        problem = jp.Problem(lambda w: (jax.lax.cummax(path @ w) - path @ w).max())
    else:
        rows, costs = np.c_[-returns, -np.ones(8), -np.eye(8)], [1, *[1 / 4] * 8]
        problem = jp.Problem(lambda w: -jnp.sort(returns @ w)[:4].mean())
    problem = jp.Problem(problem.objective, lambda w: w.sum() - 1, bounds=(0.0, None))
    budget = [[1] * 4 + [0] * len(costs)]
    bounds = [(0, None)] * 4 + [(None, None)] + [(0, None)] * (len(costs) - 1)
    truth = linprog([0] * 4 + costs, rows, np.zeros(len(rows)), budget, [1], bounds)
    result = jp.solve(problem, np.full(4, 0.25))
    assert result.success and result.objective == pytest.approx(truth.fun, abs=1e-10)


def test_a_limit_on_a_maximum_takes_the_steps_of_its_pieces():
    truss = Truss()
    whole, pieces = (jp.solve(*form()) for form in (truss.with_maximum, truss.with_two_sides))
    assert whole.success and whole.objective == pytest.approx(truss.LEAST_WEIGHT, abs=0.01)
    assert whole.iterations <= pieces.iterations + 2
    assert whole.constraints.inequality == pytest.approx(0, abs=1e-6)
    assert whole.multipliers.inequality == pytest.approx(pieces.multipliers.inequality.sum())


@pytest.mark.parametrize("factor", [2.0, -2.0])
def test_a_limit_on_a_maximum_is_reported_as_it_was_stated(factor):
    def limits(x):
        return 1 - jnp.minimum(-factor * jnp.abs(x.reshape(2, 2)).max(1), x[0]) / 3

    found = jp.check(jp.Problem(jnp.sum, inequality=limits), X[0])
    np.testing.assert_allclose(found.constraints.inequality, limits(X[0]))
    assert found.violation == pytest.approx(np.linalg.norm(np.maximum(limits(X[0]), 0)))


def test_a_guard_that_is_never_crossed_changes_no_step():
    costs = 3 * X[:20, 0]

    def solve(guard):
        problem = jp.Problem(
            lambda p: p @ jnp.log(guard(p)) + costs @ p, lambda p: p.sum() - 1, bounds=(1e-11, None)
        )
        return jp.solve(problem, np.full(20, 0.05))

    plain, guarded = solve(lambda p: p), solve(lambda p: jnp.maximum(p, 1e-12))
    assert guarded.success and guarded.iterations == plain.iterations > 12


def test_kinks_lie_within_a_chance_on_a_table():
    noise = X.ravel()
    margin = jp.FiniteSum(lambda x, z: jnp.abs(x).sum() + z - 4, noise)
    problem = jp.Problem(distance, inequality=jp.Chance(margin, at_most=0.05))
    result = jp.solve(problem, np.ones(5), key=KEY)
    budget = np.abs(result.params).sum()
    assert budget == pytest.approx(4 - np.sort(noise)[-13], abs=0.01)
    assert (budget + noise > 4).sum() <= 12
    assert_lands(problem, result, soft_threshold(TARGET, (5 - budget) / 2))


def test_a_lasso_lands_under_a_limit_on_every_row():
    limit = jp.Chance(jp.FiniteSum(lambda x, row: row @ x[:4] - 2, X), at_most=0)
    problem = jp.Problem(lambda x: distance(x) + jnp.abs(x).sum(), inequality=limit)
    truth = minimize(
        lambda z: distance(z[:5] - z[5:]) + z.sum(),
        np.zeros(10),
        bounds=[(0, None)] * 10,
        constraints={"type": "ineq", "fun": lambda z: 2 - X @ (z[:4] - z[5:9])},
        tol=1e-14,
    ).x
    expected = np.round(truth[:5] - truth[5:], 6)
    assert_lands(problem, jp.solve(problem, np.zeros(5), key=KEY), expected, atol=1e-5)


@pytest.mark.slow
def test_kinks_lie_within_the_cvar_of_draws():
    loss = jp.Expectation(
        lambda x, z: distance(x) + jnp.abs(x).sum() + z * (1 + x[0] / 10), jax.random.normal
    )
    result = jp.solve(jp.Problem(jp.CVaR(loss, tail=0.5)), np.ones(5), key=KEY, tol=0.05)
    assert result.success and not result.params[2:].any()
    np.testing.assert_allclose(result.params[:2], [2 - norm.pdf(0) / 5, -1], atol=0.03)


def test_kinks_lie_on_both_sides_of_a_mean():
    scale = np.mean(X[:, 0] ** 2)
    term = jp.FiniteSum(
        lambda x, z: (z**2 * x[:3], z**2 * jnp.abs(x[3:])),
        X[:, 0],
        outer=lambda x, means: distance(x) + jnp.abs(means[0]).sum() + means[1].sum(),
    )
    result = jp.solve(jp.Problem(term), np.ones(5), key=KEY)
    assert_lands(jp.Problem(term), result, soft_threshold(TARGET, scale))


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


def test_shortfall_with_trading_costs_matches_the_linear_programme():
    case = Shortfall(200, n=30)
    result = jp.solve(*case.with_cvar(), key=KEY)
    assert result.success
    assert result.objective == pytest.approx(case.highs().fun, rel=1e-5)


def test_a_rectified_constraint_lands_in_a_sweep_that_resumes(tmp_path, float32):
    problem = jp.Problem(distance, inequality=lambda x: jax.nn.relu(x).sum() - 1)
    for limit in (20, None):
        options = {"max_iterations": limit, "checkpoint": tmp_path / "run.npz"}
        result = jp.sweep(problem, jnp.ones(5), KEY[None], **options)
    assert result.success.all() and result.params[0, 2] == 0
    np.testing.assert_allclose(result.params, [[1, -2, 0, -0.9, 0]], atol=1e-6)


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


def test_a_kinked_limit_that_cannot_hold_is_infeasible():
    problem = jp.Problem(distance, lambda x: x.sum() - 3, lambda x: jnp.abs(x).sum() - 2)
    result = jp.solve(problem, np.full(5, 3.0), max_iterations=400)
    assert result.status == jp.Status.INFEASIBLE
    assert result.violation == pytest.approx(0.5**0.5, rel=0.01)
