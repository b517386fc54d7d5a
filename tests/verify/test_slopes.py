"""A derivative that hides a fall gives no success, and one that hides none is not refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy.stats import norm

import jaxpen as jp
from jaxpen._nlp import rays

KEY = jax.random.key(0)
_RANDOM = np.random.default_rng(0)
X = _RANDOM.normal(size=(2000, 3))
Y = np.sign(X @ np.array([1.0, -1.0, 0.5]) + 0.3 * _RANDOM.normal(size=2000))


def demand(key):
    return 1 + jax.random.normal(key)


@jax.custom_jvp
def misruled(x):
    return x**2


misruled.defjvp(lambda x, dx: (x[0] ** 2, (2 * x[0] + 0.2) * dx[0]))


def stairs(x, _):
    return x + jnp.floor(64 * x) / 64, None


FALSE = {
    "a 0-1 loss as an exact term": (lambda w: jnp.mean(Y * (X @ w) <= 0) + w @ w / 10, np.ones(3)),
    "a choice on a table": (
        jp.FiniteSum(lambda x, r: jnp.argmax(jnp.array([x, r[0]])) + x**2, X),
        1.0,
    ),
    "a stop_gradient": (
        lambda x: jnp.sum((x - 1) ** 2) + 0.1 * jax.lax.stop_gradient(x[37]),
        np.ones(100),
    ),
    "a wrong rule": (lambda x: (x - 1) ** 2 + misruled(x), 0.45),
    "a jump in a loop": (
        lambda x: (jax.lax.scan(stairs, x, length=1)[0] - x + 1) + (x - 2) ** 2,
        0.0,
    ),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_hidden_fall_is_no_success_and_the_term_is_named(name, either_precision):
    term, start = FALSE[name]
    result = jp.solve(jp.Problem(term), jnp.asarray(start), key=KEY)
    assert not result.success and np.isfinite(result.params).all()
    assert result.message.startswith("objective: near the returned point it falls")


def test_a_jump_in_a_constraint_is_named(float32):
    sold = jp.Exact(lambda x, d: x.sum() - 2 + jnp.mean(d < x[0]), X[:, 0])
    problem = jp.Problem(lambda x: jnp.sum((x - 3) ** 2), inequality={"sold": sold})
    result = jp.solve(problem, jnp.zeros(2), key=KEY)
    assert not result.success and result.message.startswith('inequality["sold"]')


@pytest.mark.slow
def test_under_jit_a_jump_is_no_success_and_its_smooth_form_is_solved(float32):
    def cost(x, is_smooth):
        short = jnp.where(is_smooth, jax.scipy.stats.norm.sf(x - 1), jnp.mean(X[:, 0] > x - 1))
        return (x - 1) ** 2 / 2 + 5 * short

    solve = jax.jit(lambda is_smooth: jp.solve(jp.Problem(lambda x: cost(x, is_smooth)), 0.0))
    assert not solve(False).success
    smooth = solve(True)
    assert smooth.success
    assert smooth.params - 1 == pytest.approx(5 * norm.pdf(smooth.params - 1), abs=1e-4)


def test_the_tip_of_a_norm_is_left_for_the_solution(either_precision):
    targets = np.array([[3.0, -1.0], [1.0, -2.0]])
    problem = jp.Problem(
        lambda p: jnp.sum((p - targets) ** 2),
        lambda p: jnp.sqrt(p[0] ** 2 + p[1] ** 2) - p[0] - p[1],
        bounds=(0.0, None),
    )
    result = jp.solve(problem, jnp.ones((2, 2)))
    np.testing.assert_allclose(result.params, [[3, 0], [0, 0]], atol=1e-4)
    assert result.success or result.message.startswith("equality: near the returned point")


def test_a_start_on_a_concave_kink_is_left(float32):
    result = jp.solve(jp.Problem(lambda x: x**2 - jax.nn.relu(x)), 0.0)
    assert result.success and result.params == pytest.approx(0.5)


def huber(r):
    return jnp.where(jnp.abs(r) < 1, r**2 / 2, jnp.abs(r) - 0.5)


def decay(k):
    return odeint(lambda y, t: -(k**2) * y, jnp.ones_like(k), jnp.array([0.0, 1.0], k.dtype))[-1]


SOUND = {
    "Huber's loss": (
        jp.Problem(jp.FiniteSum(lambda w, r: huber(r[0] @ w - r[1]), (X, Y))),
        np.zeros(3),
    ),
    "a join at the solution": (jp.Problem(lambda x: jnp.where(x > 1, 3, 1) * (x - 1) ** 2), 0.0),
    "a join on draws": (jp.Problem(jp.Expectation(lambda x, d: huber(x - 2 * d), demand)), 0.0),
    "a kink by where": (
        jp.Problem(jp.Expectation(lambda x, d: jnp.where(d > x, 3 * (d - x), x - d), demand)),
        0.0,
    ),
    "a steep smooth drop nearby": (
        jp.Problem(lambda x: (x - 1) ** 2 + jnp.tanh(300 * (1.2 - jnp.sqrt(x**2)))),
        0.9,
    ),
    "a wall": (jp.Problem(lambda x: jnp.where(x < 1.01, (x - 1) ** 2, jnp.inf)), 0.0),
    "a concave norm": (
        jp.Problem(lambda x: jnp.sum((x - 0.1) ** 2), lambda x: jnp.linalg.norm(x) - 1),
        np.array([1.0, 0.2, 0.5]),
    ),
    "a fixed charge past a bound": (
        jp.Problem(lambda x: x + 2.0 * (x > 0), bounds=(0.0, None)),
        1.0,
    ),
    "an adaptive integrator": (jp.Problem(lambda k: (decay(k) - 0.5) ** 2), 1.5),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_term_is_not_refused(name, float32):
    problem, start = SOUND[name]
    result = jp.solve(problem, jnp.asarray(start), key=KEY)
    assert result.success, result.message


def test_check_reports_the_slope_that_a_derivative_hides(float32):
    found = jp.check(jp.Problem(FALSE["a wrong rule"][0]), 0.45)
    assert found.stationarity == pytest.approx(0.2, rel=0.01)


def test_long_code_is_checked_with_the_programs_that_it_has(monkeypatch):
    monkeypatch.setattr(rays, "MOST_OPERATIONS", 0)
    problem = jp.Problem(lambda x: (x - 1) ** 4 + misruled(x))
    assert jp.solve(problem, 0.5, max_iterations=5).message.startswith("objective: near")
