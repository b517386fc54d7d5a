"""In float32, steps that make no progress are not enough to blame rounding for what is left."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen._methods.auto.step.restoration import count_idle_steps


def test_a_point_far_worse_than_an_earlier_one_is_no_answer(float32):
    """Particle steering by the trapezoid rule. The least time tends to 0.55457."""
    knots, last = 35, np.array([0, 5, 45.0, 0])

    def rates(state, angle):
        return jnp.array([*state[2:], 100 * jnp.cos(angle), 100 * jnp.sin(angle)])

    def defects(p):
        slopes = jax.vmap(rates)(p["state"], p["control"])
        step = p["seconds"] / (knots - 1)
        return jnp.diff(p["state"], axis=0) - step * (slopes[1:] + slopes[:-1]) / 2

    problem = jp.Problem(
        lambda p: p["seconds"],
        {
            "path": defects,
            "start": lambda p: p["state"][0],
            "end": lambda p: p["state"][-1, 1:] - last[1:],
        },
        bounds=(
            {"state": None, "control": -np.pi / 2, "seconds": 0.0},
            {"state": None, "control": np.pi / 2, "seconds": None},
        ),
    )
    line = jnp.linspace(np.zeros(4), last, knots)
    result = jp.solve(problem, {"state": line, "control": jnp.zeros(knots), "seconds": 1.0})
    assert result.success and result.objective == pytest.approx(0.55457, abs=3e-4)


@pytest.mark.parametrize(
    ("step", "error", "is_exhausted", "counted"),
    [(1e-4, 2.0, False, 5), (0.3, 2.0, False, 1), (1e-4, 1e3, False, 1), (1e-4, 1e3, True, 5)],
)
def test_only_short_steps_near_the_best_point_count(step, error, is_exhausted, counted):
    monitor = SimpleNamespace(idle=np.float32(5), least_error=np.float32(1))
    termination = SimpleNamespace(longest_step=2e-4, kkt=SimpleNamespace(error=error))
    restoration, outcome = (
        SimpleNamespace(is_exhausted=is_exhausted, resets=np.False_, was_restoring=np.False_),
        SimpleNamespace(step=np.array([step])),
    )
    assert count_idle_steps(monitor, restoration, outcome, termination, np.False_) == counted


def test_a_default_that_tightens_at_a_solution_of_zero_is_still_met(float32):
    problem = jp.Problem(
        lambda x: 6 * x[0] ** 2 + x[1] ** 2 - 60 * x[0] - 8 * x[1],
        inequality=lambda x: x.sum() - x.prod(),
        bounds=(0.0, 10.0),
    )
    result = jp.solve(problem, jnp.array([0.1, 0.0]))
    assert result.success and not result.params.any()
