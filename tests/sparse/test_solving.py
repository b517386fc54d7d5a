"""The sparse path through `solve` and `check`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxpen as jp

N = 240
TIMES = np.linspace(0, 1, N)
SIGNAL = TIMES + 0.3 * np.sin(9 * TIMES) + 0.05 * np.random.default_rng(0).normal(size=N)


def isotonic(signal=SIGNAL, bounds=(0.3, 0.9), unit=1.0, cost=1.0):
    return jp.Problem(
        lambda x: cost * jnp.sum((x / unit - signal) ** 2) / 2,
        inequality={"rising": lambda x: (x[:-1] - x[1:]) / unit},
        bounds=tuple(unit * side for side in bounds),
    )


def pooled(signal=SIGNAL):
    return np.clip(scipy.optimize.isotonic_regression(signal).x, 0.3, 0.9)


@pytest.fixture(scope="module")
def fitted():
    return jp.solve(isotonic(), jnp.zeros(N))


def test_a_convex_fit_is_not_held_up_by_tiny_violations_that_are_worth_much():
    """Second differences that are all 1e-6 too low would let the curve bend the wrong way."""
    noisy = np.sqrt(np.linspace(0, 1, 2000)) + 0.1 * np.sin(np.arange(2000))
    problem = jp.Problem(
        lambda x: jnp.sum((x - noisy) ** 2) / 2, inequality=lambda x: -jnp.diff(x, 2)
    )
    result = jp.solve(problem, jnp.zeros(2000), max_iterations=40)
    assert result.success
    # The best convex fit of a concave signal is a line, but for the noise at its ends.
    line = np.polynomial.Polynomial.fit(np.arange(2000), noisy, 1)(np.arange(2000))
    np.testing.assert_allclose(result.params[:-20], line[:-20], atol=1e-3)


def test_a_degenerate_qp_ends_exactly_on_its_bounds(fitted):
    truth = pooled()
    assert fitted.success and fitted.iterations < 25
    np.testing.assert_allclose(fitted.params, truth, atol=1e-8)
    held = np.isin(truth, (0.3, 0.9))
    assert held.sum() > 50 and (np.asarray(fitted.params)[held] == truth[held]).all()
    rising, bounds = fitted.multipliers.inequality["rising"], fitted.multipliers.bounds
    slope = fitted.params - SIGNAL + np.diff(np.r_[0, rising, 0]) + bounds
    assert (rising >= 0).all() and np.abs(slope).max() < 1e-6


def test_check_finds_the_multipliers_and_faults_a_wrong_point(fitted):
    assert jp.check(isotonic(), pooled()).stationarity < 1e-8
    wrong = jp.check(isotonic(), 0.3 + 0.6 * TIMES)
    dense = jax.jit(lambda x: jp.check(isotonic(), x))(0.3 + 0.6 * TIMES)
    assert wrong.stationarity > 0.01 and wrong.violation == 0
    np.testing.assert_allclose(wrong.stationarity, dense.stationarity, rtol=1e-6)


@pytest.mark.parametrize(("unit", "cost"), [(1e-5, 1e-9), (1e6, 1e4), (10 ** (4 * TIMES), 1.0)])
def test_raw_units(unit, cost, either_precision):
    unit = np.broadcast_to(unit, N).astype(either_precision)
    problem = jp.Problem(
        lambda x: cost * jnp.sum((x / unit - SIGNAL) ** 2),
        inequality=lambda x: -jnp.diff(x / unit),
        bounds=(0.3 * unit, 0.9 * unit),
    )
    result = jp.solve(problem, jnp.asarray(unit / 2))
    assert result.success, result
    promised = 2e-4 if either_precision == np.float32 else 1e-5
    assert np.linalg.norm(result.params / unit - pooled()) < promised * np.linalg.norm(pooled())


def test_new_numbers_compile_nothing(fitted, compilations):
    compilations.clear()
    result = jp.solve(isotonic(SIGNAL[::-1] + 2 * TIMES), jnp.zeros(N))
    assert result.success and not compilations
    np.testing.assert_allclose(result.params, pooled(SIGNAL[::-1] + 2 * TIMES), atol=1e-8)


def test_a_checkpoint_resumes_with_the_same_bits(fitted, tmp_path):
    early = jp.solve(isotonic(), jnp.zeros(N), max_iterations=3, checkpoint=tmp_path / "run")
    assert early.status == jp.Status.BUDGET_SPENT and early.stationarity > 1e-4
    resumed = jp.solve(isotonic(), jnp.zeros(N), checkpoint=tmp_path / "run")
    assert resumed.success and resumed.iterations == fitted.iterations
    np.testing.assert_array_equal(resumed.params, fitted.params)


def ring(demand, capacity):
    """Flows around a ring. Its balances sum to zero, so one is redundant; the budget is dense."""
    return jp.Problem(
        lambda x: jnp.sum(jnp.cosh(x)),
        equality={"balance": lambda x: x - jnp.roll(x, 1) - demand},
        inequality={"budget": lambda x: capacity - x.sum(), "easy": lambda x: x[:3] - 100},
        bounds=(-5.0, 5.0),
    )


DEMAND = np.sin(2 * np.pi * np.arange(N) / N) / 50


def test_redundant_and_dense_rows(either_precision):
    result = jp.solve(ring(DEMAND, 60.0), jnp.zeros(N))
    flows = np.cumsum(DEMAND) - np.cumsum(DEMAND).mean() + 60 / N
    assert result.success, result
    np.testing.assert_allclose(result.params, flows, atol=1e-4)
    np.testing.assert_allclose(result.multipliers.inequality["budget"], np.sinh(flows).mean(), 1e-3)


def test_infeasible_names_the_constraints_at_fault():
    result = jp.solve(ring(DEMAND, 6.0 * N), jnp.zeros(N))
    assert result.status == jp.Status.INFEASIBLE
    assert "budget" in result.message and "easy" not in result.message


def test_unbounded_and_not_finite():
    falling = jp.Problem(lambda x: -x.sum(), inequality=lambda x: -jnp.diff(x))
    assert jp.solve(falling, TIMES).status == jp.Status.UNBOUNDED
    undefined = jp.Problem(lambda x: jnp.log(x - 2).sum(), inequality=lambda x: -jnp.diff(x))
    result = jp.solve(undefined, TIMES)
    assert result.status == jp.Status.NONFINITE and "objective" in result.message


def circles(pull):
    return jp.Problem(lambda p: jnp.sum(pull * p), equality=lambda p: (p**2).sum(1) - 1)


@pytest.mark.parametrize("start", ["far", "centre", "maximum"])
def test_nonconvex_from_poor_starts(start):
    pull = np.random.default_rng(1).normal(size=(N, 2))
    highest = pull / np.linalg.norm(pull, axis=1, keepdims=True)
    starts = {"far": 30 * pull[::-1], "centre": 0 * pull, "maximum": highest}
    result = jp.solve(circles(pull), starts[start])
    assert result.success, result
    np.testing.assert_allclose(result.params, -highest, atol=1e-6)


def test_the_example_on_which_line_search_barriers_fail():
    """Wächter and Biegler's (2000), many times over."""

    def rows(p):
        return jnp.stack([p[0] ** 2 - p[1] - 1, p[0] - p[2] - 0.5])

    problem = jp.Problem(lambda p: p[0].sum(), rows, bounds=(np.array([[-np.inf], [0], [0]]), None))
    result = jp.solve(problem, np.array([[-2.0], [3], [1]]) * np.ones(N))
    assert result.success, result
    np.testing.assert_allclose(result.params, np.array([[1], [0], [0.5]]) * np.ones(N), atol=1e-7)


def test_a_dense_hessian_is_left_to_products_and_fixed_parameters_stay():
    n = 2100
    signal, (lower, upper) = np.sin(np.arange(n) / 50), np.array([[-9.0], [9.0]]) * np.ones(n)
    lower[:2] = upper[:2] = 0.25
    problem = jp.Problem(
        lambda x: jnp.sum((x - signal) ** 2) + (x.sum() - 100) ** 2 / n,
        equality=lambda x: x[::2] - x[1::2],
        bounds=(lower, upper),
    )
    result, means = jp.solve(problem, jnp.zeros(n)), signal[2:].reshape(-1, 2).mean(1).repeat(2)
    shift = (100 - 0.5 - means.sum()) / (2 * n - 2)
    assert result.success and (result.params[:2] == 0.25).all()
    np.testing.assert_allclose(result.params[2:], means + shift, atol=1e-7)


def noisy_fit(kind):
    """A monotone fit to noisy copies of the signal, whose mean level is limited on average."""

    def loss(x, noise):
        return jnp.sum((x - SIGNAL - noise * TIMES) ** 2) / 2

    def level(x, noise):
        return x.mean() * (1 + noise) - 0.4

    return jp.Problem(
        kind(loss), inequality={"rising": lambda x: -jnp.diff(x), "level": kind(level)}
    )


def levelled(signal, mean):
    fit = scipy.optimize.isotonic_regression(signal).x
    return fit - fit.mean() + mean


def test_sampled_terms_on_top():
    noise = 0.1 * np.random.default_rng(2).normal(size=40_000)
    problem = noisy_fit(lambda fn: jp.FiniteSum(fn, noise))
    result = jp.solve(problem, jnp.zeros(N), key=jax.random.key(0))
    truth = levelled(SIGNAL + noise.mean() * TIMES, 0.4 / (1 + noise.mean()))
    assert result.success and result.counts.samples < result.iterations * 2 * len(noise)
    np.testing.assert_allclose(result.params, truth, atol=1e-7)
    for budget in (0, 3_000, 50_000):
        short = jp.solve(problem, jnp.zeros(N), key=jax.random.key(0), max_samples=budget)
        assert short.status == jp.Status.BUDGET_SPENT and short.counts.samples <= budget


def test_expectations_on_top():
    problem = noisy_fit(lambda fn: jp.Expectation(fn, lambda key: 0.005 * jax.random.normal(key)))
    result = jp.solve(problem, jnp.zeros(N), key=jax.random.key(0))
    assert result.success, result
    np.testing.assert_allclose(result.params, levelled(SIGNAL, 0.4), atol=5e-3)


def test_a_square_system_of_equations_ends_as_soon_as_it_is_solved():
    problem = jp.Problem(lambda x: 0.0, lambda x: x**2 - np.arange(1, 301))
    result = jp.solve(problem, jnp.ones(300))
    assert result.success and result.iterations < 20
    np.testing.assert_allclose(result.params, np.sqrt(np.arange(1, 301)))
