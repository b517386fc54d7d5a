"""Good multipliers save iterations, and poor ones never change the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from tests.oscillator import best_forces, problem_at, rest

NOW, NEAR = (0.0, 1.0), (0.01, 0.99)


def test_a_nearby_solution_takes_a_few_newton_steps(either_precision):
    cold = jp.solve(problem_at(NOW), rest())
    warm = jp.solve(problem_at(NEAR), cold.params, multipliers=cold.multipliers)
    assert warm.success and warm.iterations <= 4 < cold.iterations
    assert warm.params["u"].dtype == either_precision
    np.testing.assert_allclose(warm.params["u"], best_forces(NEAR), atol=2e-5)


@pytest.mark.parametrize("factor", [0, -1, 1e3, 1e15, 1e300, np.nan])
@pytest.mark.parametrize("is_near", [True, False])
def test_poor_multipliers_give_the_same_answer(factor, is_near):
    cold = jp.solve(problem_at(NOW), rest())
    poor = jax.tree.map(lambda a: factor * np.asarray(a), cold.multipliers)
    warm = jp.solve(problem_at(NEAR), cold.params if is_near else rest(), multipliers=poor)
    assert warm.success and warm.iterations <= cold.iterations + 13
    np.testing.assert_allclose(warm.params["u"], best_forces(NEAR), atol=2e-5)


@pytest.mark.parametrize("lower", [0.0, -1.0])
def test_multipliers_cannot_pass_a_maximum_off_as_a_minimum(lower):
    """At zero every slope vanishes. The claim that a bound holds it there is false."""
    problem = jp.Problem(lambda x: -x @ x, lambda x: x[1:] - x[:-1], bounds=(lower, 1.0))
    result = jp.solve(problem, jnp.zeros(40), multipliers=(None, None, -np.ones(40)))
    assert result.success and result.objective == pytest.approx(-40)


@pytest.mark.parametrize("excess", [0, 1e-10, 3e-7])
def test_a_limit_that_the_present_state_breaks_within_the_tolerance_is_no_obstacle(excess):
    """The first position follows from the state alone, as when the last plan ended on a wall."""

    def motion(x, first):
        position, speed = jnp.split(x, 2)
        return position - jnp.append(first, position[:-1] + speed[:-1] / 10)

    def problem_from(first):
        return jp.Problem(
            lambda x: jnp.sum((x - 2) ** 2), lambda x: motion(x, first), lambda x: x[:20] ** 2 - 1
        )

    cold = jp.solve(problem_from(0.9), jnp.zeros(40))
    start = cold.params.at[0].set(1)
    pressed = cold.multipliers._replace(inequality=cold.multipliers.inequality.at[0].set(1))
    warm = jp.solve(problem_from(1 + excess), start, multipliers=pressed)
    assert warm.success and warm.iterations <= 6
    np.testing.assert_allclose(warm.params[:20], 1, atol=1e-6)
    assert jp.solve(problem_from(1 + excess / 10), jnp.zeros(40)).success


def test_names_leaves_and_maxima_that_the_solver_restates_take_their_multipliers():
    start = {f"w{n}": jnp.zeros(()) for n in range(20)}
    limits = {f"sum{n}": lambda p, n=n: p[f"w{n}"] + p[f"w{n + 1}"] - 1 for n in range(9)}
    limits["most"] = lambda p: jnp.max(jnp.array([p["w18"], p["w19"]])) - 0.25
    problem = jp.Problem(lambda p: sum((w - 1) ** 2 for w in p.values()), inequality=limits)
    cold = jp.solve(problem, start)
    warm = jp.solve(problem, cold.params, multipliers=cold.multipliers)
    assert warm.success and warm.iterations <= 2
    assert warm.objective == pytest.approx(10 * 0.5**2 + 2 * 0.75**2)


@pytest.mark.parametrize(
    ("multipliers", "options", "message"),
    [
        (np.zeros(3), {}, "three parts"),
        (
            (np.zeros(3), None, None),
            {},
            r"multipliers.equality is float64 of shape \(3,\).*\(12, 2\)",
        ),
        ((None, None, {"u": np.zeros(12)}), {}, "multipliers.bounds has the structure"),
        ((None, np.zeros(1), None), {}, "multipliers.inequality has the structure"),
        ((None, None, None), {"method": jp.ExactPenalty()}, "ExactPenalty cannot start from them"),
    ],
)
def test_multipliers_that_do_not_fit_are_refused(multipliers, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.solve(problem_at(NOW), rest(), multipliers=multipliers, **options)
