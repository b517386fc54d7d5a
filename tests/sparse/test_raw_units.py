"""Control problems in SI units, against known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

KNOTS = 101


def collocated(rates, seconds, first, last, control, gain, end, bounds):
    """The most `gain` at the end, by the trapezoid rule, from a straight line."""

    def defects(p):
        slopes = jax.vmap(rates)(p["state"], p["control"])
        return jnp.diff(p["state"], axis=0) - seconds / (KNOTS - 1) * (slopes[1:] + slopes[:-1]) / 2

    ends = {"start": lambda p: p["state"][0] - first} | end
    problem = jp.Problem(lambda p: -p["state"][-1, gain], {"path": defects} | ends, bounds=bounds)
    start = {"state": jnp.linspace(first, last, KNOTS), "control": jnp.full(KNOTS, control)}
    return jp.solve(problem, start, max_iterations=300)


def test_a_batch_reactor_does_not_leave_its_constraints_for_a_lower_objective(float32):
    def rates(amounts, kelvin):
        made = jnp.exp(-2500 / kelvin) / 900 * amounts[0] ** 2
        return jnp.array([-made, made - 6.2e5 / 3600 * jnp.exp(-5000 / kelvin) * amounts[1]])

    first, bounds = (
        np.array([1000.0, 0]),
        tuple(
            {"state": state, "control": kelvin} for state, kelvin in ((0.0, 298.0), (None, 398.0))
        ),
    )
    result = collocated(rates, 3600, first, first, 340.0, 1, {}, bounds)
    assert result.success
    assert -result.objective == pytest.approx(610.99416, rel=1e-5)  # IPOPT


def test_an_angle_beside_distances_of_1e11_gives_no_false_success(either_precision):
    """Bryson and Ho's largest orbit, whose radius is 1.525 times the first."""
    sun, first = 1.327e20, np.array([1.496e11, 0, 29_783, 4536])

    def rates(state, angle):
        radius, out, along, mass = state
        outward = along**2 / radius - sun / radius / radius + 3.77 * jnp.sin(angle) / mass
        onward = -out * along / radius + 3.77 * jnp.cos(angle) / mass
        return jnp.array([out, outward, onward, -6.77e-5 + 0 * mass])

    def circular(p):
        radius, out, along, _ = p["state"][-1]
        return jnp.array([out, along - jnp.sqrt(sun / radius)])

    bounds = {"state": np.array([1e11, -np.inf, 0, 1000]), "control": None}, None
    last = np.array([2e11, 0, 26_000, 3400])
    result = collocated(rates, 1.667e7, first, last, 0.5, 0, {"circular": circular}, bounds)
    assert result.success or either_precision == np.float32
    assert not result.success or -result.objective / first[0] == pytest.approx(1.525, abs=0.003)


def test_a_flat_valley_in_float32_is_followed_to_its_end(float32):
    """The fuel is a fourteenth of the mass, so its slopes are small beside the forces."""
    pytest.importorskip("matplotlib")
    from examples.lunar_landing import landing

    result = jp.solve(*landing(300), max_iterations=100)
    assert result.success and result.objective == pytest.approx(616.99, abs=0.02)
