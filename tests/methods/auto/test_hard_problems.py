"""Problems that need the safeguards of the step loop, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxpen as jp


@pytest.mark.parametrize("size", [3, 12])
def test_slopes_that_are_infinite_on_a_bound(size, either_precision):
    weights, powers = np.random.default_rng(size).uniform(1, 10, size), np.linspace(0.3, 0.7, size)

    def demand(price):
        return (weights * powers / price) ** (1 / (1 - powers))

    problem = jp.Problem(
        lambda x: -jnp.sum(weights * x**powers), lambda x: x.sum() - 8000, bounds=(0.0, None)
    )
    result = jp.solve(problem, jnp.zeros(size))
    price = scipy.optimize.brentq(lambda price: demand(price).sum() - 8000, 1e-6, 1e3, xtol=1e-14)
    assert result.success and result.iterations < 40
    np.testing.assert_allclose(result.params, demand(price), rtol=1e-3)


def test_an_equilibrium_with_trace_amounts(either_precision):
    """Ethane cracked with steam at 1,000 K. The truth comes from the elements' potentials."""
    energies = np.array([4.61, -46.03, -47.942, -94.61, 0, 26.13, 28.249, 40.604, 0]) / 1.9872
    atoms = np.array(
        [[0, 1, 1, 2, 0, 0, 0, 0, 2], [4, 2, 0, 0, 2, 6, 4, 2, 0], [1, 0, 1, 1, 0, 2, 2, 2, 0.0]]
    )
    feed = np.array([4, 14, 2.0])

    def amounts(unknowns):
        return np.exp(unknowns[:3] @ atoms - energies + unknowns[3])

    def balances(unknowns):
        found = amounts(unknowns)
        return np.log(np.append(atoms @ found / feed, found.sum() / np.exp(unknowns[3])))

    problem = jp.Problem(
        lambda n: jnp.sum(n * (energies + jnp.log(n / n.sum()))),
        lambda n: atoms @ n - feed,
        bounds=(1e-10, None),
    )
    result = jp.solve(problem, jnp.ones(9))
    truth = amounts(scipy.optimize.fsolve(balances, [-24.0, 0, -1, 2]))
    assert result.success and truth.min() < 1e-18
    np.testing.assert_allclose(result.params, truth, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("assets", [10, 30])
def test_a_contradiction_is_found_in_tens_of_iterations(assets, either_precision):
    random = np.random.default_rng(assets)
    factors, means = random.normal(size=(assets, 3)), random.uniform(0.02, 0.1, assets)
    covariance = 0.01 * (factors @ factors.T + 1) + np.diag(random.uniform(0.02, 0.08, assets))
    covariance *= 0.12**2 * np.linalg.solve(covariance, np.ones(assets)).sum()
    problem = jp.Problem(
        lambda w: -means @ w,
        lambda w: w.sum() - 1,
        lambda w: jnp.sqrt(w @ covariance @ w) - 0.1,
        bounds=(0.0, 1.0),
    )
    result = jp.solve(problem, jnp.full(assets, 1 / assets))
    assert result.status == jp.Status.INFEASIBLE and result.iterations < 70


def test_rigid_links_sag_onto_a_sloping_floor():
    points, ends = 300, np.array([[0, 1.0], [1, 1]])
    link, along = 1.55 / (points + 1), np.arange(1, points + 1) / (points + 1)

    def stretch(p):
        return (jnp.diff(jnp.concatenate([ends[:1], p, ends[1:]]), axis=0) ** 2).sum(1) - link**2

    problem = jp.Problem(
        lambda p: link * p[:, 1].sum(), stretch, lambda p: 0.4 + 0.1 * p[:, 0] - p[:, 1]
    )
    result = jp.solve(problem, np.c_[along, 1 - 0.3 * np.sin(np.pi * along)])
    assert result.success and result.iterations < 500
    assert np.abs(stretch(result.params)).max() < 1e-4 * link**2
    assert result.objective == pytest.approx(1.049815, rel=1e-3)


def heated_rod(cost, inequality=None, points=300):
    grid = np.arange(1, points + 1) / (points + 1)

    def balance(p):
        y = jnp.pad(p["y"], 1)
        return 2 * p["y"] - y[2:] - y[:-2] + (p["y"] ** 3 - p["u"]) / (points + 1) ** 2

    def loss(p):
        return jnp.mean((p["y"] - np.sin(2 * np.pi * grid)) ** 2 + 1e-5 * p["u"] ** 2) + cost(p)

    bounds = {"y": None, "u": -30.0}, {"y": 0.5, "u": 30.0}
    start = dict.fromkeys("yu", jnp.zeros(points))
    return jp.solve(jp.Problem(loss, balance, inequality, bounds), start)


def test_a_guard_costs_a_sparse_problem_nothing(float32):
    plain = heated_rod(lambda p: 1e-9 * jnp.log(p["u"] + 100).sum())
    guarded = heated_rod(lambda p: 1e-9 * jnp.log(jnp.maximum(p["u"] + 100, 1e-12)).sum())
    assert guarded.success and guarded.iterations == plain.iterations < 20
    np.testing.assert_allclose(guarded.params["u"], plain.params["u"], atol=1e-5)


def test_an_l1_cost_on_a_control_switches_it_off(float32):
    result = heated_rod(lambda p: 1e-3 * jnp.abs(p["u"]).mean())
    # At a solution, a control's marginal worth is within the cost's slope where it is off.
    worth = np.asarray(result.multipliers.equality) * 300 / 301**2
    is_off, is_free = result.params["u"] == 0, np.abs(result.params["u"]) < 30
    assert result.success and is_off.sum() > 5
    assert np.abs(worth[is_off]).max() <= 1.001e-3
    slope = 2e-5 * result.params["u"] + 1e-3 * np.sign(result.params["u"])
    np.testing.assert_allclose(worth[is_free & ~is_off], slope[is_free & ~is_off], atol=3e-5)


def test_a_convex_fit_to_a_wave_is_not_taken_for_a_jam():
    """Its multipliers must grow a millionfold while the violation hardly falls."""
    t = np.linspace(0, 1, 1500)
    wave = np.sin(np.pi * t) + 0.1 * np.sin(np.arange(1500))
    problem = jp.Problem(lambda y: ((y - wave) ** 2).sum(), inequality=lambda y: -jnp.diff(y, 2))
    result = jp.solve(problem, np.zeros(1500), max_iterations=100)
    # The best convex fit to a concave shape is a line.
    line = np.polyval(np.polyfit(t, wave, 1), t)
    assert result.success
    assert result.objective == pytest.approx(((line - wave) ** 2).sum(), rel=2e-3)
