import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxpen as jp
from jaxpen import Status

pytestmark = pytest.mark.usefixtures("float32")


def distance_to(x, centre):
    return jnp.sum((x - centre) ** 2)


def affine(x, args):
    return args[0] @ x - args[1]


def projection(centre, lower, upper):
    bounds = tuple(np.broadcast_to(np.asarray(side, float), 2) for side in (lower, upper))
    return jp.Problem(jp.Exact(distance_to, jnp.array(centre)), bounds=bounds)


@pytest.mark.parametrize("start", [[0.0, 0.5], [-4.0, -4.0]])
def test_a_start_on_or_outside_a_bound(start):
    result = jp.solve(projection([1.0, -2.0], 0, np.inf), jnp.array(start))
    assert result.success
    np.testing.assert_allclose(result.params, [1, 0], atol=1e-6)
    np.testing.assert_allclose(result.multipliers.bounds, [0, -4], atol=1e-5)


def test_equal_bounds_fix_a_variable():
    result = jp.solve(projection([1.0, -2.0], [3, -5], [3, -3]), jnp.zeros(2))
    assert result.success
    np.testing.assert_array_equal(result.params, [3, -3])
    np.testing.assert_allclose(result.multipliers.bounds, [-4, 2], atol=1e-5)


def test_no_term_is_evaluated_outside_the_bounds():
    seen = []

    def entropy(p):
        jax.debug.callback(seen.append, p)
        return p @ jnp.log(p)

    # The start is moved onto a bound, where the logarithm fails.
    problem = jp.Problem(entropy, equality=lambda p: p.sum() - 1, bounds=(0.0, 0.9))
    result = jp.solve(problem, jnp.array([-1.0, 5.0, 0.2, 0.3]))
    assert result.success
    np.testing.assert_allclose(result.params, 0.25, atol=1e-5)
    assert len(seen) > 2 and np.min(seen) >= 0 and np.max(seen) <= 0.9


def test_hock_schittkowski_71_has_its_published_solution():
    problem = jp.Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        equality={"sphere": lambda x: x @ x - 40},
        inequality={"volume": lambda x: 25 - x.prod(), "slack": lambda x: x.sum() - 100},
        bounds=(1.0, 5.0),
    )
    result = jp.solve(problem, jnp.array([1.0, 5.0, 5.0, 1.0]))
    assert result.success and result.iterations < 15
    np.testing.assert_allclose(result.params, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-5)
    assert result.multipliers.inequality["volume"] == pytest.approx(0.5522937, abs=1e-5)
    assert result.multipliers.inequality["slack"] == pytest.approx(0, abs=1e-8)
    assert result.multipliers.equality["sphere"] == pytest.approx(0.1614686, abs=1e-5)


def polytope(centre, matrix, limits):
    return jp.Problem(
        jp.Exact(distance_to, centre),
        inequality={
            "first": jp.Exact(affine, (matrix[:3], limits[:3])),
            "second": jp.Exact(affine, (matrix[3:], limits[3:])),
        },
        bounds=(-1.0, 1.0),
    )


@pytest.mark.parametrize("seed", range(10))
def test_projections_on_polytopes_with_duplicated_faces_match_slsqp(seed):
    rng = np.random.default_rng(seed)
    centre, matrix, limits = 3 * rng.normal(size=4), rng.normal(size=(3, 4)), rng.uniform(size=3)
    result = jp.solve(polytope(centre, np.tile(matrix, (2, 1)), np.tile(limits, 2)), jnp.zeros(4))
    reference = minimize(
        lambda x: np.sum((x - centre) ** 2),
        np.zeros(4),
        jac=lambda x: 2 * (x - centre),
        method="SLSQP",
        bounds=[(-1, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda x: limits - matrix @ x},
        tol=1e-13,
    )
    assert result.success
    np.testing.assert_allclose(result.params, reference.x, atol=1e-5)


def test_contradictory_inequalities_are_named():
    matrix = np.eye(4)[[0, 1, 2, 0, 1, 2]] * np.array([1, 1, 1, -1, -1, -1])[:, None]
    result = jp.solve(polytope(np.ones(4), matrix, np.array([1, -0.5, 1, 1, -0.5, 1])), jnp.ones(4))
    assert result.status == Status.INFEASIBLE
    assert result.params[1] == pytest.approx(0, abs=1e-4)
    assert (
        'inequality["first"][1]' in result.message and 'inequality["second"][1]' in result.message
    )
    assert "[0]" not in result.message


def test_many_bounded_parameters_build_nothing_square():
    n = 3001
    centre = np.random.default_rng(0).normal(size=n)
    weights = np.geomspace(0.1, 10, n)
    problem = jp.Problem(
        lambda x: weights @ (x - centre) ** 2 / 2, inequality=lambda x: x.sum() - 100, bounds=(0, 1)
    )
    lowered = jax.jit(lambda start: jp.solve(problem, start)).lower(jnp.zeros(n))
    assert f"{n}x{n}" not in lowered.as_text()
    result = jp.solve(problem, jnp.zeros(n))
    assert result.success
    expected = np.clip(centre - result.multipliers.inequality / weights, 0, 1)
    np.testing.assert_allclose(result.params, expected, atol=1e-4)
    assert expected.sum() == pytest.approx(100, abs=1e-2)
