"""Mistakes are named at the door, and awkward terms are solved. A stray warning fails a test."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from jax import errors

import jaxpen as jp

pytestmark = pytest.mark.usefixtures("float32")

KEY, START = jax.random.key(0), np.zeros(2, np.float32)
ROWS = np.random.default_rng(0).normal(size=(2000, 2)).astype(np.float32)
LARGE = np.array([3_000_000_000, 2**32 + 1])


def distance(x):
    return jnp.sum((x - 2) ** 2)


def solve(*terms, start=START, jit=None, **named):
    return jp.solve(jp.Problem(*terms, **named), start, key=KEY, jit=jit)


def admit(term):
    """Pass the door with `term` as a named constraint, and compile nothing."""
    jp.Oracles(jp.Problem(distance, inequality={"cap": term}), START)


def assert_solved(result, answer):
    assert result.success, result.message
    np.testing.assert_allclose(result.params, answer, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "term",
    [
        jp.FiniteSum(lambda x, row: x * row, LARGE),
        jp.FiniteSum(lambda x, row: x * row["n"], {"n": LARGE.astype(np.uint64), "z": ROWS[:2]}),
        jp.Exact(jnp.multiply, -LARGE),
        jp.Exact(jnp.multiply, LARGE[1]),
        lambda x: x * LARGE,
        lambda x: x * LARGE[0],
        jp.Expectation(jnp.multiply, lambda key: jax.random.choice(key, LARGE)),
    ],
)
def test_integers_that_would_wrap_are_refused(term):
    with pytest.raises(ValueError, match=r'inequality\["cap"\].* -?4,294,967,297|3,000,000,000'):
        admit(term)
    with jax.enable_x64(True):
        admit(term)


def test_large_integers_that_are_unread_or_converted_or_bounds_keep_their_meaning():
    admit(lambda x: x[np.array([1, 0])] * LARGE.astype(float) - 1e6)
    data = {"id": LARGE, "target": np.array([1, 3])}
    term = jp.FiniteSum(lambda x, row: jnp.sum((x - row["target"]) ** 2), data, weights=LARGE)
    result = solve(term, bounds=(-(10**10), LARGE))
    assert_solved(result, [np.average([1.0, 3.0], weights=LARGE)] * 2)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda x, row: jnp.var(row @ x),
        lambda x, row: jnp.std(row[None] @ x),
        lambda x, row: jnp.ptp(row[None] @ x),
        lambda x, row: jnp.mean((row @ x) * (row[0] - jnp.mean(row[0]))),
        lambda x, row: jnp.mean((score := row @ x) ** 2) - jnp.mean(score) ** 2,
    ],
)
def test_a_statistic_of_one_row_is_refused(statistic, either_precision):
    def attempt(start):
        return solve(distance, inequality={"cap": jp.FiniteSum(statistic, ROWS)}, start=start)

    for call in (attempt, jax.jit(attempt)):
        with pytest.raises(ValueError, match=r'inequality\["cap"\]: `fn` sees one row.*outer='):
            call(START.astype(either_precision))


def test_a_mean_of_one_row_and_a_variance_within_a_row_are_no_mistakes():
    admit(jp.FiniteSum(lambda x, row: jnp.mean((row @ x - row[0]) ** 2) + jnp.var(row * x), ROWS))
    admit(jp.FiniteSum(lambda x, row: (mean := jnp.mean(row @ x)) - mean, ROWS))
    admit(jp.FiniteSum(lambda x, row: jnp.exp((a := row[None] @ x) - a.max()) + a.max(), ROWS))


@pytest.mark.parametrize(
    "step",
    [
        lambda x: (x.sum() < 9) * 1.0,
        lambda x: (x.sum() - 1 > 0) * 1.0,
        jp.FiniteSum(lambda x, row: jnp.argmax(jnp.array([row @ x, 5])) - 0.05, ROWS[:100]),
    ],
)
def test_a_step_that_is_violated_or_in_the_way_is_said_to_have_no_slope(step):
    result = solve(distance, inequality={"rate": step})
    assert not result.success
    assert 'inequality["rate"]: its slope is zero' in result.message


@pytest.mark.parametrize(
    "step",
    [
        lambda x: jnp.sum(jnp.round(x) ** 2),
        jp.FiniteSum(lambda x, row: 1.0 * jnp.argmax(row * x), ROWS),
        jp.CVaR(jp.FiniteSum(lambda x, row: jnp.sign(row @ x), ROWS), tail=0.1),
        jp.FiniteSum(lambda x, row: row @ x, ROWS, outer=lambda x, mean: (mean > 0) * 1.0),
    ],
)
def test_a_step_as_the_objective_is_refused(step, either_precision):
    def attempt(start):
        return solve(step, start=start)

    for call in (attempt, jax.jit(attempt)):
        with pytest.raises(ValueError, match=r"objective: its slope is zero.*sigmoid"):
            call(START.astype(either_precision))


def test_a_constant_objective_and_a_straight_through_step_are_no_mistakes():
    assert_solved(solve(lambda x: 0.0, lambda x: x - 1), [1, 1])
    jp.Oracles(jp.Problem(lambda x: jnp.sum(x + jax.lax.stop_gradient(x.round() - x))), START)


@pytest.mark.parametrize(
    "sample",
    [
        lambda key, random: random.normal(),
        lambda key, random: jnp.asarray(random.normal(size=2)),
        lambda key, random: int(random.integers(2)),
        lambda key, random: jax.random.normal(key) + random.normal(),
        lambda key, random: jax.random.normal(KEY),
    ],
)
def test_a_sampler_that_ignores_its_key_is_refused(sample):
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r'inequality\["cap"\]: `sample` ignores its key'):
        admit(jp.Expectation(jnp.multiply, lambda key: sample(key, random)))


def test_a_constant_sampler_is_refused(either_precision):
    term = jp.Expectation(lambda x, z: distance(x - z), lambda key: jnp.ones(2))
    for call in (lambda x: solve(term, start=x), jax.jit(lambda x: solve(term, start=x))):
        with pytest.raises(ValueError, match=r"objective: .*every draw is the same.*Exact"):
            call(START.astype(either_precision))


@pytest.mark.parametrize(
    ("term", "index"),
    [
        (lambda x: x[2], 2),
        (lambda x: x[-3], -3),
        (lambda x: jnp.outer(x, x)[:, 5], 5),
        (jax.jit(lambda x: x[2]), 2),
        (lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total + x[2], 0.0), 2),
        (jp.FiniteSum(lambda x, row: x * row[2], ROWS), 2),
    ],
)
def test_a_constant_index_out_of_range_is_refused(term, index):
    with pytest.raises(IndexError, match=rf'inequality\["cap"\]: index {index} is out of range'):
        admit(term)


def fill_in(x):
    out = np.zeros(1)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("term", "kind", "remedy"),
    [
        (lambda x: np.exp(x), errors.TracerArrayConversionError, "jax.numpy"),
        (lambda x: math.exp(x[0]), errors.ConcretizationTypeError, "jax.numpy"),
        (fill_in, (ValueError, TypeError), "jax.numpy"),
        (lambda x: x if x[0] > 0 else -x, errors.TracerBoolConversionError, "jnp.where"),
        (lambda x: x[x > 0], errors.NonConcreteBooleanIndexError, "jnp.where"),
        (jp.FiniteSum(lambda x, X: X[:, 0] @ x, ROWS), IndexError, "one row"),
        (
            jp.FiniteSum(lambda x, X: (X @ x).mean(axis=0), ROWS),
            (IndexError, ValueError),
            "one row",
        ),
        (lambda x: scipy.special.gamma(x), TypeError, "from-scipy.md"),
        (lambda x: scipy.integrate.quad(np.cos, 0, x[0])[0], TypeError, "from-scipy.md"),
        (lambda x: jax.pure_callback(np.sin, START, x), ValueError, "from-scipy.md"),
        (jp.Expectation(jnp.add, lambda key: np.asarray(key)), TypeError, ""),
        (lambda x: x @ jnp.ones(3), TypeError, ""),
    ],
)
def test_an_error_in_a_term_keeps_its_type_and_gains_a_name_and_a_remedy(term, kind, remedy):
    with pytest.raises(kind, match=rf'inequality\["cap"\].*{remedy}'):
        admit(term)


@pytest.mark.parametrize("start", [np.ones(2, np.complex64), {"z": 1j}])
def test_complex_parameters_are_to_be_split(start):
    with pytest.raises(TypeError, match="real and imaginary parts"):
        solve(distance, start=start)


def root(a):
    """Heron's square root."""
    return jax.lax.while_loop(
        lambda r: jnp.any(jnp.abs(r * r - a) > 1e-6 * a), lambda r: (r + a / r) / 2, a + 1
    )


@pytest.mark.parametrize("jacobian", [None, "fwd"])
def test_a_while_loop_is_differentiated_forwards(jacobian):
    objective = jp.FiniteSum(lambda x, row: jnp.sum((root(x) - row) ** 2), ROWS + 3)
    result = solve(
        objective, lambda x: root(x[0]) - 2, start=START + 1, bounds=(0.1, None), jacobian=jacobian
    )
    assert_solved(result, [4, (ROWS[:, 1].mean() + 3) ** 2])


@pytest.mark.parametrize("jit", [False, True])
def test_a_healthy_problem_that_prints_is_solved_with_debug_nans_on(jit, capfd):
    def budget(x):
        jax.debug.print("spent {}", x.sum())
        return jnp.stack([x.sum() + 1, x[0] - np.inf])

    with jax.debug_nans(True):
        objective = jp.FiniteSum(lambda x, row: jnp.sum((x - row) ** 2), ROWS)
        result = solve(objective, inequality=budget, jit=jit)
        assert "CONVERGED" in repr(result)
    mean = ROWS.mean(0)
    assert_solved(result, mean - (mean.sum() + 1) / 2)
    assert result.constraints.inequality[1] == -np.inf
    jax.effects_barrier()
    assert "spent" in capfd.readouterr().out


@pytest.mark.parametrize("entry", [jp.solve, jp.check])
def test_debug_nans_finds_the_users_nan(entry):
    problem = jp.Problem(distance, {"logs": jp.FiniteSum(lambda x, row: x - jnp.log(row), ROWS)})
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match=r'(?s)log.*\["logs"\]'):
        entry(problem, START, key=KEY)


CAPS = np.array([1, np.inf], np.float32)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: x - CAPS,
        jp.FiniteSum(lambda x, row: x - row, np.tile(CAPS, (5003, 1)), weights=np.arange(5003) % 3),
        jp.Expectation(lambda x, z: x - CAPS + 0.01 * z, jax.random.normal),
    ],
    ids=["exact", "sum", "expectation"],
)
def test_an_inequality_of_minus_infinity_is_slack(term):
    result = solve(distance, inequality=term)
    assert result.success, result.message
    np.testing.assert_allclose(result.params, [1, 2], atol=1e-2)
    np.testing.assert_allclose(result.constraints.inequality, [0, -np.inf], atol=1e-2)
    np.testing.assert_allclose(result.multipliers.inequality, [2, 0], atol=2e-2)


def test_other_infinite_constraints_are_not_finite():
    assert solve(distance, lambda x: x - CAPS).status == jp.Status.NONFINITE
    assert solve(distance, inequality=lambda x: x + CAPS).status == jp.Status.NONFINITE
