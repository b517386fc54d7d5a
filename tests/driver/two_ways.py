"""`Auto` on the host and compiled: one solution, checkpoints that suit both, and the clock.

test_apart.py runs these with the compiler's settings that users have.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxpen as jp
from jaxpen import Status

ROWS = np.random.default_rng(0).normal([2, 1, -1], 1, (3000, 3))
PROBLEM = jp.Problem(
    jp.FiniteSum(lambda x, row: jnp.sum(jnp.sqrt(1 + (x - row) ** 2)), ROWS),
    equality=lambda x: x @ x - 2,
    inequality=jp.FiniteSum(lambda x, row: jnp.exp(x[0] * row[1] / 4) - 1.2, ROWS),
    bounds=(-0.5, None),
)
KEY = jax.random.key(0)


def solve(jit, **options):
    return jp.solve(PROBLEM, jnp.array([1.0, 0.5, 0.0]), key=KEY, jit=jit, **options)


@pytest.fixture(scope="module")
def solution():
    return minimize(
        lambda x: np.sqrt(1 + (x - ROWS) ** 2).sum(1).mean(),
        [1, 0.5, 0],
        method="SLSQP",
        bounds=[(-0.5, None)] * 3,
        constraints=[
            {"type": "eq", "fun": lambda x: x @ x - 2},
            {"type": "ineq", "fun": lambda x: 1.2 - np.exp(x[0] * ROWS[:, 1] / 4).mean()},
        ],
        tol=1e-14,
    ).x


def assert_same_bits(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize("jit", [False, True])
def test_each_way_finds_the_solution_and_keeps_its_bits_when_resumed(
    jit, solution, tmp_path, float32
):
    whole = solve(jit)
    assert whole.success
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(whole))
    np.testing.assert_allclose(whole.params, solution, atol=1e-3)
    solve(jit, max_iterations=3, checkpoint=tmp_path / "run")
    assert_same_bits(solve(jit, checkpoint=tmp_path / "run"), whole)


def test_both_ways_give_results_of_one_type(float32):
    types = (jax.tree.map(lambda a: (a.shape, a.dtype), solve(jit)) for jit in (False, True))
    assert jax.tree.leaves(next(types)) == jax.tree.leaves(next(types))


@pytest.mark.parametrize("first", [False, True])
def test_a_checkpoint_of_one_way_resumes_in_the_other(first, solution, tmp_path, float32):
    solve(first, max_iterations=3, checkpoint=tmp_path / "run")
    seen = []
    result = solve(not first, checkpoint=tmp_path / "run", callback=seen.append)
    assert result.success and seen[0].iterations == 4
    np.testing.assert_allclose(result.params, solution, atol=1e-3)


def test_a_plain_call_on_a_cpu_is_the_hosts():
    assert_same_bits(solve(None), solve(False))
    with pytest.raises(TypeError, match="True, False or None"):
        solve("yes")


@pytest.mark.parametrize("jit", [False, True])
def test_max_seconds_ends_with_a_checked_result(jit, monkeypatch, float32):
    clock = time.monotonic

    def an_hour_passes(so_far):
        if so_far.iterations == 2:
            monkeypatch.setattr(time, "monotonic", lambda: clock() + 3600)

    result = solve(jit, max_seconds=1000, callback=an_hour_passes)
    assert (result.status, result.iterations) == (Status.BUDGET_SPENT, 2)
    assert "max_seconds" in result.message
    assert result.stationarity == pytest.approx(float(jp.check(PROBLEM, result.params)[1]), 1e-3)


@pytest.mark.parametrize("status", [Status.BUDGET_SPENT, Status.INTERRUPTED])
def test_a_long_step_is_given_up_at_its_next_evaluation(status, monkeypatch):
    calls, clock, interrupts = [], time.monotonic, [KeyboardInterrupt]

    def clock_after_100_calls():
        if len(calls) >= 100 and status == Status.INTERRUPTED and interrupts:
            raise interrupts.pop()
        return clock() + 3600 * (len(calls) >= 100)

    def energy(x):
        jax.debug.callback(calls.append, x[0])
        return jnp.sum(jnp.diff(x, prepend=0, append=1) ** 2)

    monkeypatch.setattr(time, "monotonic", clock_after_100_calls)
    result = jp.solve(jp.Problem(energy), jnp.zeros(3000), max_seconds=1000)
    assert result.status == status and np.isfinite(result.stationarity)
    assert 100 <= len(calls) <= 102


def test_max_seconds_is_refused_under_jit_and_when_negative():
    with pytest.raises(ValueError, match="`max_seconds` needs the Python loop"):
        jax.jit(lambda: solve(None, max_seconds=1))()
    with pytest.raises(ValueError, match="max_seconds is -1"):
        solve(None, max_seconds=-1)
