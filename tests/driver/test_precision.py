"""In JAX's default precision, `success` means the answer, however raw the data is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpen as jp
from jaxpen._base.float64 import in_float64

KEY = jax.random.key(0)
RAW = {"pressure": (101_325, 30), "latitude": (48.85, 0.01), "unix time": (1.7e9, 2.5e4)}
BEGINS = 1.7e9 + 3e7 * np.random.default_rng(0).random(1000)
ENDS = BEGINS + np.random.default_rng(1).uniform(0.5, 1.5, 1000)
DURATION = np.mean(ENDS - BEGINS)


def regression(centre, spread, seed=0):
    """The data, and the coefficients from NumPy on standardised columns."""
    u, z, noise = np.random.default_rng(seed).normal(size=(3, 2000))
    y = 2 * u + z + noise
    level, slope, other = np.linalg.lstsq(np.column_stack([u**0, u, z]), y)[0]
    X = np.column_stack([u**0, centre + spread * u, z])
    return (X, y), np.array([level - slope * centre / spread, slope / spread, other])


def squared_error(w, row):
    return (row[0] @ w - row[1]) ** 2


def in_float32(w, row):
    return squared_error(w.astype(jnp.float32), row)


def miss(x, row):
    return (x - (row[1] - row[0])) ** 2


@pytest.mark.parametrize("name", RAW)
def test_a_raw_feature_gets_the_least_squares_slope(name, either_precision):
    data, truth = regression(*RAW[name])
    result = jp.solve(jp.Problem(jp.FiniteSum(squared_error, data)), jnp.zeros(3), key=KEY)
    assert result.success and result.params.dtype == result.objective.dtype == either_precision
    np.testing.assert_allclose(result.params, truth, rtol=1e-5)


@given(st.floats(-6, 6), st.floats(0, 5), st.integers(0, 99))
def test_any_scale_and_offset_gets_it(scale, offset, seed):
    data, truth = regression(10 ** (scale + offset), 10**scale, seed)
    with jax.enable_x64(False):
        result = jp.solve(jp.Problem(jp.FiniteSum(squared_error, data)), jnp.zeros(3), key=KEY)
    assert result.success
    np.testing.assert_allclose(result.params, truth, rtol=1e-3)


def test_a_location_far_from_zero_does_not_hide_the_other_parameters(float32):
    t = 3.7e9 + 7e4 * np.linspace(-3, 3, 200)

    def peak(p, t):
        return p[0] * jnp.exp(-(((t - p[2]) / p[1]) ** 2) / 2)

    y = 1e-5 * np.exp(-(((t - 3.7e9) / 6e4) ** 2) / 2)
    problem = jp.Problem(jp.FiniteSum(lambda p, row: (peak(p, row[0]) - row[1]) ** 2, (t, y)))
    result = jp.solve(problem, jnp.array([0.8e-5, 7e4, 3.70001e9]), key=KEY)
    assert result.success
    np.testing.assert_allclose(result.params, [1e-5, 6e4, 3.7e9], rtol=1e-4)


def test_timestamps_keep_their_difference_however_they_are_read(float32):
    jitted = jax.jit(lambda x: jnp.mean(miss(x, (jnp.asarray(BEGINS), ENDS))))
    assert jitted(1.0) > 10
    drawn = jp.Expectation(
        miss, lambda key: jnp.stack([BEGINS, ENDS])[:, jax.random.randint(key, (), 0, 1000)]
    )
    for term in (jp.FiniteSum(miss, (BEGINS, ENDS)), jitted, drawn):
        result = jp.solve(jp.Problem(term), 0.0, key=KEY)
        assert result.success and result.params == pytest.approx(DURATION, abs=5e-3)
    found = jp.check(jp.Problem(jitted), 2.0)
    assert found.stationarity == pytest.approx(2 * (2 - DURATION))
    assert found.stationarity.dtype == np.float32


def test_they_keep_it_under_jit_and_vmap_over_starts_keys_and_a_closed_over_value(float32):
    def solve(start, key, shift):
        def loss(x, row):
            return miss(x[0] - shift, row) + x[1] ** 2

        term = jp.FiniteSum(loss, (BEGINS[:100], ENDS[:100]))
        return jp.solve(jp.Problem(term, equality=lambda x: x[1] - shift), start, key=key)

    starts, shifts = jax.random.normal(KEY, (4, 2)), jnp.arange(4.0)
    results = jax.jit(jax.vmap(solve))(starts, jax.random.split(KEY, 4), shifts)
    assert results.success.all()
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(results)} <= {1, 4}
    expected = np.mean((ENDS - BEGINS)[:100]) + shifts
    np.testing.assert_allclose(results.params[:, 0], expected, rtol=1e-6)
    np.testing.assert_allclose(results.params[:, 1], shifts, atol=1e-6)
    np.testing.assert_allclose(results.multipliers.equality, -2 * shifts, atol=1e-5)


def test_the_callers_own_code_stays_in_float32(float32):
    weights, seen = np.array([1.0, 2.0]), []

    @jax.custom_vjp
    def cost(x):
        return jnp.sum((weights * x - 1) ** 2)

    cost.defvjp(lambda x: (cost(x), x), lambda x, g: (2 * g * weights * (weights * x - 1),))

    def watch(so_far):
        seen.append((so_far.params.dtype, jnp.zeros(1).dtype))

    result = jp.solve(jp.Problem(cost), jnp.zeros(2), callback=watch)
    assert result.success and "verified in float64" in result.message
    assert set(seen) == {(np.dtype(np.float32),) * 2}
    assert (jnp.ones(2) * weights).dtype == np.float32


def test_a_parameter_rests_exactly_on_a_bound_that_float32_rounds(float32):
    problem = jp.Problem(lambda x: x[0] - x[1], bounds=(0.1, 0.7))
    result = jp.solve(problem, jnp.full(2, 0.5))
    assert result.success and (result.params == np.float32([0.1, 0.7])).all()
    assert jp.check(problem, result.params).violation == 0


@pytest.mark.parametrize("name", ["pressure", "latitude"])
def test_where_float64_cannot_be_used_a_raw_feature_is_no_success(name, float32):
    data = jax.tree.map(np.float32, regression(*RAW[name])[0])
    problem = jp.Problem(jp.FiniteSum(in_float32, data))
    result = jp.solve(problem, jnp.zeros(3), key=KEY, max_iterations=150)
    assert not result.success and "Remove any cast to float32" in result.message


def test_there_a_centred_feature_is_still_solved(float32):
    data, truth = regression(1.0, 1.0)
    result = jp.solve(jp.Problem(jp.FiniteSum(in_float32, data)), jnp.zeros(3), key=KEY)
    assert result.success and "float64" not in result.message
    np.testing.assert_allclose(result.params, truth, rtol=1e-3)


def test_there_lost_differences_are_refused(float32):
    problem = jp.Problem(jp.FiniteSum(miss, (BEGINS, ENDS)))
    with pytest.raises(ValueError, match=r"objective reads float64 numbers such as 17.*offset"):
        jp.solve(problem, 0.0, key=KEY, method=jp.ExactPenalty())


def test_a_loop_with_a_float32_state_is_solved_as_it_stands(float32):
    first = jnp.ones(2)

    def cost(rate):
        last, _ = jax.lax.scan(lambda state, _: (state * rate, None), first, length=3)
        return jnp.sum((last - 0.5) ** 2)

    result = jp.solve(jp.Problem(cost), 1.0)
    assert result.success and result.params == pytest.approx(0.5 ** (1 / 3), rel=1e-4)


def test_draws_from_a_fixed_key_stay_the_users_own(float32):
    result = jp.solve(
        jp.Problem(lambda x: jnp.sum((x - jax.random.normal(KEY, (2,))) ** 2)), jnp.ones(2)
    )
    assert result.success
    np.testing.assert_allclose(result.params, jax.random.normal(KEY, (2,)), rtol=1e-4)


def test_a_linear_map_in_float64_is_batched_and_transposed_in_it(float32):
    def times_durations(weights):
        return in_float64(
            lambda: (weights * (jnp.asarray(ENDS[:3]) - BEGINS[:3])).astype(np.float32)
        )

    ones, expected = jnp.ones(3), (ENDS - BEGINS)[:3]
    np.testing.assert_allclose(jax.vmap(jax.jit(times_durations))(ones[None])[0], expected, 1e-6)
    (transposed,) = jax.jit(jax.linear_transpose(times_durations, ones))(ones)
    np.testing.assert_allclose(transposed, expected, 1e-6)


def test_a_tol_that_is_given_holds_at_the_rounded_point(float32):
    problem = jp.Problem(lambda x: (x - 1e4 - 1 / 3) ** 2)
    loose, tight = (jp.solve(problem, 0.0, tol=tol) for tol in (1e-3, 1e-5))
    assert loose.success and tight.status == jp.Status.STALLED
    assert tight.stationarity == pytest.approx(2 * abs(float(tight.params) - 1e4 - 1 / 3))


@pytest.mark.parametrize("side", [4, 110], ids=["dense", "sparse"])
def test_totals_that_agree_only_to_float32s_rounding_are_met(side, float32):
    """A transport plan, whose row sums and column sums are redundant by one."""
    random = np.random.default_rng(0)
    target = random.uniform(0, 1e3, (side, 100 if side > 4 else 3))
    plan = jnp.asarray(target + random.uniform(0, 1e2, target.shape))
    rows, columns = plan.sum(1), plan.sum(0)
    assert np.float64(rows).sum() != np.float64(columns).sum()
    sums = {"rows": lambda x: x.sum(1) - rows, "columns": lambda x: x.sum(0) - columns}
    result = jp.solve(jp.Problem(lambda x: jnp.sum((x - target) ** 2), sums), 0 * plan)
    extra = np.float64(plan) - target
    nearest = target + extra.mean(0) + extra.mean(1, keepdims=True) - extra.mean()
    assert result.success, result
    np.testing.assert_allclose(result.params, nearest, atol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_are_dependent_but_for_float32s_rounding_count_as_dependent(seed, float32):
    random = np.random.default_rng(seed)
    basis, target, point = np.split(random.normal(size=(4, 6)), [2, 3])
    A = jnp.asarray(random.normal(size=(4, 2)) @ basis)
    b = A @ point[0]
    result = jp.solve(
        jp.Problem(lambda x: jnp.sum((x - target) ** 2), lambda x: A @ x - b), jnp.zeros(6)
    )
    nearest = target + (point - target) @ np.linalg.pinv(basis) @ basis
    assert result.success, result
    np.testing.assert_allclose(result.params, nearest[0], atol=1e-4)


def test_a_widened_computation_exports_for_several_platforms(float32):
    def root(x):
        return in_float64(lambda: jnp.linalg.cholesky(x * np.eye(1))[0, 0].astype(np.float32))

    exported = jax.export.export(jax.jit(root), platforms=("cuda", "cpu"))(4.0)
    assert exported.call(4.0) == 2
