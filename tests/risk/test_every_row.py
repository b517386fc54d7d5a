"""`Chance(term, at_most=0)`: a limit on every row of a table."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from scipy.optimize import linprog, nnls

import jaxpen as jp

RNG = np.random.default_rng(0)
ROWS, N = 3000, 4
A, B, C = RNG.normal(size=(ROWS, N)), 1 + RNG.uniform(size=ROWS), RNG.normal(size=N)
START, KEY = np.zeros(N), jax.random.key(0)


def every_row(fn, data, **options):
    return jp.Chance(jp.FiniteSum(fn, data, **options), at_most=0)


def margin(w, row):
    return row[0] @ w - row[1]


def programme(a=A, b=B, c=C, **options):
    return jp.Problem(lambda w: c @ w, inequality=every_row(margin, (a, b), **options))


def highs(a=A, b=B, c=C):
    return linprog(c, a, b, bounds=(None, None))


def changed(array, rows, values):
    array = array.copy()
    array[rows] = values
    return array


POSITIVE, UNITS = np.abs(A), 10.0 ** np.array([-4, 0, 4, 2])
PROGRAMMES = {
    "plain": (A, B, C),
    "copies": (np.repeat(A[:30], 100, 0), np.repeat(B[:30], 100), C),
    "all rows meet": (POSITIVE, POSITIVE @ C, -POSITIVE[:50].mean(0)),
    "all meet at zero": (POSITIVE, 0 * B, -POSITIVE[:50].mean(0)),
    "whole numbers": (np.sign(A).round() * (np.abs(A) > 0.5), 1 + 0 * B, np.ones(N)),
    "far from the start": (A, B + A @ np.full(N, 1e3), C),
    "raw units": (A * UNITS * B[:, None] ** 20, B**21, C * UNITS),
    "one far row blocks a ray": (
        changed(-POSITIVE, 1234, 1e-3),
        changed(B, 1234, 1e3),
        -np.ones(N),
    ),
    "any feasible point": (A, B + A @ np.full(N, 5.0), 0 * C),
}


@pytest.mark.parametrize("name", PROGRAMMES)
def test_a_linear_programme_has_highs_answer_and_every_row_holds(name, either_precision):
    a, b, c = PROGRAMMES[name]
    result, best = jp.solve(programme(a, b, c), START), highs(a, b, c)
    assert result.success and "Every row of inequality holds" in result.message
    # In NumPy's float64, and in JAX's precision.
    assert (a @ np.asarray(result.params) <= b).all() and (a @ result.params <= b).all()
    close = (
        {"rel": 1e-7, "abs": 1e-9} if either_precision == np.float64 else {"rel": 2e-5, "abs": 1e-6}
    )
    assert result.objective == pytest.approx(best.fun, **close)
    largest = (a @ np.asarray(result.params, float) - b).max()
    assert result.constraints.inequality == pytest.approx(largest, rel=0.01, abs=1e-13)
    found = jp.check(programme(a, b, c), result.params)
    assert found.violation == 0 and found.stationarity <= max(result.tol, 1e-9)


def test_the_multiplier_is_the_rows_sum_and_steps_read_few_rows():
    result = jp.solve(programme(), START)
    assert result.multipliers.inequality == pytest.approx(-highs().ineqlin.marginals.sum())
    assert result.counts.samples <= 6 * ROWS and result.counts.jacobians < 100
    assert jp.solve(programme(), result.params).counts.samples == 2 * ROWS


def test_check_sees_one_violated_row_and_a_point_that_is_no_solution():
    best = highs().x * (1 - 1e-9)
    over = changed(B, 2999, A[2999] @ best - 0.25)
    found = jp.check(programme(b=over), best)
    assert found.violation == pytest.approx(0.25) == found.constraints.inequality
    assert jp.check(programme(), best / 2).stationarity > 0.1


def test_no_success_without_every_row():
    assert jp.solve(programme(b=B - 1.5), START).status == jp.Status.INFEASIBLE
    assert jp.solve(programme(-POSITIVE, c=-np.ones(N)), START).status == jp.Status.UNBOUNDED
    assert jp.solve(programme(changed(A, 77, np.nan)), START).status == jp.Status.NONFINITE
    for budget in ({"max_iterations": 2}, {"max_samples": 2.5 * ROWS}):
        cut = jp.solve(programme(), START, **budget)
        assert cut.status == jp.Status.BUDGET_SPENT and cut.counts.samples <= 2.5 * ROWS
        assert cut.violation == pytest.approx(max((A @ cut.params - B).max(), 0))
    loose = jp.solve(programme(), START, tol=1.0)
    assert loose.success and (A @ loose.params <= B).all()


def test_rows_that_leave_no_room_hold_exactly_or_are_named(float32):
    def pinned(row, level):
        return programme(changed(A, [7, 2000], [row, -row]), changed(B, [7, 2000], [level, -level]))

    assert (result := jp.solve(pinned(np.eye(N)[0], 0.125), START)).success
    assert result.params[0] == 0.125
    assert not (result := jp.solve(pinned(np.eye(N)[0], 0.1), START)).success
    assert "leave no room" in result.message


@pytest.mark.parametrize("has_kink", [False, True])
def test_a_minimax_fit_on_a_sorted_grid_is_chebyshevs(has_kink):
    def errors(p, row):
        error = row[0] @ p["w"] - row[1]
        return (jnp.abs(error) if has_kink else jnp.stack([error, -error])) - p["t"]

    # The best fit of degree 4 to t⁵ errs by 2⁻⁴.
    t = np.cos(np.linspace(0, np.pi, 5001))
    problem = jp.Problem(lambda p: p["t"], inequality=every_row(errors, (np.vander(t, 5), t**5)))
    result = jp.solve(problem, {"w": np.zeros(5), "t": 0.0})
    assert result.success and result.objective == pytest.approx(2**-4, rel=1e-5)
    assert np.abs(np.vander(t, 5) @ result.params["w"] - t**5).max() <= result.params["t"]


def test_a_curved_limit_whose_other_rows_leave_their_domain():
    limit = every_row(lambda w, row: -jnp.log(-margin(w, row)) - 3, (A, B))
    result = jp.solve(jp.Problem(lambda w: C @ w, inequality=limit), START)
    assert result.success and result.objective == pytest.approx(highs(b=B - np.exp(-3)).fun)


def test_a_limit_whose_values_have_lost_digits():
    limit = every_row(lambda w, row: (row[0] @ w + row[2]) - (row[1] + row[2]), (A, B, 1e7 + 0 * B))
    result = jp.solve(jp.Problem(lambda w: C @ w, inequality=limit), START)
    assert result.success and result.objective == pytest.approx(highs().fun)


def test_the_rows_hold_where_the_point_lands_on_a_kink():
    def cost(w):
        return C @ w + 0.5 * jnp.abs(w).sum()

    result = jp.solve(jp.Problem(cost, inequality=programme().inequality), START)
    best = linprog(np.concatenate([C, -C]) + 0.5, np.hstack([A, -A]), B)
    assert result.success and result.objective == pytest.approx(best.fun, abs=1e-6)
    assert (A @ result.params <= B).all() and (result.params == 0).any()


def test_a_limit_on_one_state_of_a_sparse_problem():
    limit = every_row(lambda p, b: b - p["x"][-1], B)
    problem = jp.Problem(
        lambda p: p["u"] @ p["u"], lambda p: jnp.diff(p["x"], prepend=0) - p["u"], limit
    )
    result = jp.solve(problem, {"x": np.zeros(210), "u": np.zeros(210)})
    assert result.success and result.params["x"][-1] >= B.max()
    np.testing.assert_allclose(result.params["u"], B.max() / 210, rtol=1e-5)


def test_rows_of_no_weight_many_entries_and_other_forms_of_data(tmp_path):
    kept = B > 1.9
    np.save(tmp_path / "rows.npy", A)
    sparse = scipy.sparse.csr_array(A * (POSITIVE > 0.5))
    for problem, best in (
        (programme(changed(A, ~kept, np.nan), weights=kept), highs(A[kept], B[kept])),
        (programme(A.reshape(2, -1, N), B.reshape(2, -1)), highs()),
        (programme(np.load(tmp_path / "rows.npy", mmap_mode="r")), highs()),
        (programme(sparse), highs(sparse)),
    ):
        result = jp.solve(problem, START)
        assert result.success and result.objective == pytest.approx(best.fun)


def test_a_sampled_objective_resumes_from_a_checkpoint(tmp_path):
    targets = 3 * C + RNG.normal(size=(5000, N))
    loss = jp.FiniteSum(lambda w, y: ((w - y) ** 2).sum() / 2, targets)
    problem = jp.Problem(loss, inequality={"cap": every_row(margin, (A, B))})
    whole = jp.solve(problem, START, key=KEY)
    jp.solve(problem, START, key=KEY, checkpoint=tmp_path / "run.npz", max_iterations=4)
    resumed = jp.solve(problem, START, key=KEY, checkpoint=tmp_path / "run.npz")
    assert whole.success and np.array_equal(resumed.params, whole.params)
    tight = A[A @ whole.params - B > -1e-9]
    assert nnls(tight.T, targets.mean(0) - whole.params)[1] < 1e-6
    whole.save(tmp_path / "result.npz")
    assert jp.Result.load(tmp_path / "result.npz").message == whole.message
    with pytest.raises(ValueError, match=r'inequality\["cap"\] holds on every row'):
        jp.uncertainty(problem, whole)


def test_the_derivative_by_each_rows_limit_is_its_multiplier(either_precision):
    def value(b):
        return jp.solve(programme(b=b), START).objective

    np.testing.assert_allclose(jax.grad(value)(B), highs().ineqlin.marginals, atol=1e-5)


def test_a_slack_limit_moves_with_its_largest_row():
    def largest(target):
        problem = jp.Problem(lambda w: ((w - target) ** 2).sum(), inequality=programme().inequality)
        return jp.solve(problem, START).constraints.inequality

    target = highs().x / 2
    np.testing.assert_allclose(jax.grad(largest)(target), A[np.argmax(A @ target - B)], atol=1e-6)


@pytest.mark.slow
def test_compiled_runs_each_find_their_own_rows(float32):
    costs = np.stack([C, -C])
    runs = jax.jit(jax.vmap(lambda c: jp.solve(programme(c=c), START)))(costs)
    assert runs.success.all() and (B[:, None] >= A @ runs.params.T).all()
    np.testing.assert_allclose(runs.objective, [highs(c=c).fun for c in costs], rtol=1e-5)


def test_a_mean_that_holds_only_on_average_says_so():
    mean = jp.Problem(
        lambda w: ((w - C) ** 2).sum(), inequality={"cap": jp.FiniteSum(margin, (A, B))}
    )
    line = repr(jp.solve(mean, START, key=KEY)).splitlines()[-1]
    assert 'on average    inequality["cap"]' in line and "at_most=0" in line
    assert "on average" not in repr(jp.solve(programme(), START))


def test_a_limit_of_zero_needs_a_table():
    draws = jp.Expectation(lambda w, z: z - w[0], jax.random.normal)
    with pytest.raises(ValueError, match="no number of draws"):
        jp.solve(jp.Problem(jnp.sum, inequality=jp.Chance(draws, at_most=0)), START, key=KEY)
    batches = jp.Chance(jp.Minibatch(lambda w, a: a @ w, A[:8]), at_most=0)
    with pytest.raises(ValueError, match="`constrain` sees only batches"):
        jp.constrain(optax.sgd(0.1), inequality=batches).init(START)
    with pytest.raises(ValueError, match="Use the default method"):
        jp.solve(programme(), START, key=KEY, method=jp.ExactPenalty())
    with pytest.raises(IndexError, match="inequality"):
        codes = changed(np.zeros(ROWS, int), 2500, N)
        jp.solve(jp.Problem(jnp.sum, inequality=every_row(lambda w, k: -w[k], codes)), START)
