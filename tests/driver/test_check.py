"""`check` against NumPy and SciPy, and the coverage of its bounds on expectations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm

import jaxpen as jp
from jaxpen._nlp.flat import FlatProblem
from jaxpen._terms.moments import no_moments, variances
from jaxpen._terms.sequence import RowSequence
from tests.curved_problem import (
    CONSTRAINT_DATA,
    OBJECTIVE_DATA,
    START,
    constraint,
    curved_problem,
    gradient_of,
    jacobian_of,
    loss,
    value_of,
)
from tests.linalg.test_subproblem import JACOBIANS, draw_jacobian


def affine(x, coefficients):
    return coefficients[0] @ x + coefficients[1]


def least_stationarity(g, J, h, distances):
    """Its minimum over λ, μ ≥ 0 and z ≥ 0, as least squares. The last rows of J go with `h`."""
    finite = np.isfinite(distances)
    normals = np.vstack([J, np.vstack([-np.eye(len(g)), np.eye(len(g))])[finite]])
    slack = np.concatenate([np.zeros(len(J) - len(h)), h, distances[finite]])
    matrix = np.vstack([normals.T, np.diag(slack)])
    free = matrix[:, : len(J) - len(h)]
    matrix = np.hstack([matrix, -free])
    target = np.append(-g, np.zeros(len(slack)))
    return norm(matrix @ scipy.optimize.nnls(matrix, target, maxiter=1000)[0] - target)


@pytest.mark.parametrize("kind", JACOBIANS)
def test_the_residuals_with_inequalities_and_bounds_match_scipy(kind):
    random = np.random.default_rng(0)
    for _ in range(30):
        g, J, x = random.normal(size=6), draw_jacobian(random, kind, 5, 6), np.zeros(6)
        values = random.normal(size=5) * random.choice([0, 1e-3, 1], 5)
        distances = random.choice([0, 1e-3, 2, np.inf], 12)
        problem = jp.Problem(
            jp.Exact(affine, (g, 7.0)),
            equality=jp.Exact(affine, (J[:2], values[:2])),
            inequality={"limit": jp.Exact(affine, (J[2:], values[2:]))},
            bounds=(-distances[:6], distances[6:]),
        )
        found, h = jp.check(problem, x), values[2:]
        assert found.objective == 7
        assert found.violation == pytest.approx(norm([*values[:2], *np.maximum(h, 0)]))
        least = least_stationarity(g, J, h, distances)
        assert found.stationarity == pytest.approx(least, rel=1e-5, abs=1e-7)

        lam, mu, z = jax.tree.leaves(jax.device_get(found.multipliers))
        assert np.all(mu >= 0)
        to_bound = np.where(z > 0, distances[6:], np.where(z < 0, distances[:6], 0))
        parts = [g + np.append(lam, mu) @ J + z, mu * h, z * to_bound]
        assert found.stationarity == pytest.approx(norm(np.concatenate(parts)), abs=1e-9)

    outside = jp.Problem(problem.objective, problem.equality, problem.inequality, (x + 1, x + 2))
    assert jp.check(outside, x).violation == pytest.approx(np.hypot(found.violation, 6**0.5))


def test_weighted_sums_are_exact_and_padding_may_hold_nan():
    random = np.random.default_rng(0)
    # A prime number of rows leaves a remainder after the chunks.
    rows = OBJECTIVE_DATA[0] + random.normal(size=(5003, 2, 4))
    weights = random.integers(3, size=5003)
    padded = np.where(weights[:, None, None] > 0, rows, np.nan)
    problem = jp.Problem(
        jp.FiniteSum(loss, padded, weights=weights), jp.FiniteSum(constraint, CONSTRAINT_DATA)
    )
    found = jp.check(problem, START)
    g, J = gradient_of(START, rows.repeat(weights, 0)), jacobian_of(START, CONSTRAINT_DATA)
    lam = np.linalg.lstsq(J.T, -g)[0]
    np.testing.assert_allclose(found.multipliers.equality, lam, rtol=1e-10)
    np.testing.assert_allclose(found.constraints.equality, value_of(START, CONSTRAINT_DATA))
    assert found.stationarity == pytest.approx(norm(g + lam @ J), rel=1e-10)

    spoilt = jp.Problem(jp.FiniteSum(loss, padded, weights=weights + 1), problem.equality)
    assert np.isnan(jp.check(spoilt, START).stationarity)


def test_rounding_errors_in_dependent_rows_cannot_cancel_a_gradient():
    row, x = np.float32([0.1, 0.7, 0.3]), np.zeros(3, np.float32)
    J, g = np.stack([row, row * np.float32(0.3), row / np.float32(7)]), np.float32([1, -1, 2])
    problem = jp.Problem(jp.Exact(affine, (g, x[0])), jp.Exact(affine, (J, x)))
    assert np.linalg.matrix_rank(np.float64(J)) > 1
    assert jp.check(problem, x).stationarity == pytest.approx(norm(g), rel=1e-3)


def test_the_bounds_on_expectations_cover_the_truth_and_are_close_to_it():
    problem, keys = (
        curved_problem("expectation", "expectation"),
        jax.random.split(jax.random.key(0), 300),
    )
    found = jax.vmap(lambda key: jp.check(problem, START, key=key, samples=1024))(keys)
    g, J = gradient_of(START, OBJECTIVE_DATA), jacobian_of(START, CONSTRAINT_DATA)
    truths = np.array([norm(g - np.linalg.pinv(J) @ J @ g), norm(value_of(START, CONSTRAINT_DATA))])
    bounds = np.stack([found.stationarity, found.violation], axis=1)
    assert (bounds >= truths).all(1).mean() >= 0.95
    assert np.all(bounds.mean(0) < 1.1 * truths)


def test_the_bounds_cover_with_noise_along_one_direction_which_is_their_worst_case():
    def normal(key):
        # Its raw words hide the key, so the draws are independent and the bound is tight.
        return jax.random.normal(jax.random.wrap_key_data(jax.random.key_data(key)), (), "float32")

    problem = jp.Problem(
        jp.Expectation(lambda x, noise: (1 + noise) * x[0], normal),
        inequality={
            "violated": jp.Expectation(lambda x, noise: 1 + noise, normal),
            "slack": jp.Expectation(lambda x, noise: 100 * noise - 1000, normal),
        },
    )
    keys = jax.random.split(jax.random.key(0), 1000)
    found = jax.vmap(lambda key: jp.check(problem, jnp.zeros(1), key=key, samples=1024))(keys)
    assert 0.95 <= np.mean((found.stationarity >= 1) & (found.violation >= 1)) < 0.995
    # The slack row's large noise does not widen the bound.
    assert found.violation.max() < 1.25


def test_a_tables_running_moments_are_those_of_its_rows_without_repeats():
    rows = np.random.default_rng(0).normal(1e4, 1, size=(320, 2, 4))

    @jax.jit
    def moments_of(key):
        flat = FlatProblem(jp.Problem(jnp.sum, jp.FiniteSum(lambda x, row: row @ x, rows)), START)
        sequence, moments = RowSequence(flat.terms[1], 1, 1), no_moments(flat.terms[1], 1)
        for chunks in (3, 10):
            moments = sequence.extend(START, moments, chunks, key, jnp.ones((1, 4)))
        size, table = sequence.chunk_rows, flat.terms[1].source
        groups = jax.vmap(lambda run: table.read(sequence.cursor(key, run, size), size)[0].rows)(
            jnp.arange(10, dtype=jnp.int32)
        )
        return groups, moments.mean, variances(moments, 1, jnp.array([1.0, -2.0]), 0)

    groups, mean, (value, force) = jax.device_get(moments_of(jax.random.key(0)))
    np.testing.assert_array_equal(np.sort(groups, axis=None), np.sort(rows, axis=None))
    np.testing.assert_allclose(mean.jacobian, rows.mean(0), rtol=1e-14)
    np.testing.assert_allclose(value, (groups.mean(1) @ START).var(0, ddof=1) / 10)
    assert force == pytest.approx(([1, -2] @ groups.mean(1)).var(0, ddof=1).sum() / 10)
