"""Derivatives and standard errors on the sparse path, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

pytest.importorskip("asdex", reason="needs the `sparse` extra")

PAIRS = 210
RANDOM = np.random.default_rng(0)
SIGNAL = RANDOM.normal(size=(PAIRS, 2))


def tied(objective, **others):
    """The two entries of each pair are equal, which is said twice of the first, and at most 1."""
    equality = {"tied": lambda p: p[:, 0] - p[:, 1], "again": lambda p: 2 * (p[0, 0] - p[0, 1])}
    return jp.Problem(objective, equality, bounds=(None, np.array([1.0, np.inf])), **others)


def test_derivatives_in_both_modes():
    def solved(signal):
        return jp.solve(tied(lambda p: jnp.sum((p - signal) ** 2) / 2), 0 * SIGNAL)

    free, change = SIGNAL.mean(1, keepdims=True) < 1, RANDOM.normal(size=SIGNAL.shape)
    expected = np.tile(free * change.mean(1, keepdims=True), 2)
    result, tangent = jax.jvp(
        lambda signal: (lambda r: (r.params, r.multipliers))(solved(signal)), (SIGNAL,), (change,)
    )
    np.testing.assert_allclose(tangent[0], expected, atol=1e-9)
    rows = tangent[1].equality["tied"]
    np.testing.assert_allclose(rows[1:], (expected - change)[1:, 1], atol=1e-9)
    assert np.isnan(rows[0]) and np.isfinite(result[1].equality["tied"]).all()
    gradient = jax.grad(lambda signal: jnp.vdot(solved(signal).params, change))(SIGNAL)
    np.testing.assert_allclose(gradient, expected, atol=1e-9)


def test_a_solution_that_is_not_isolated_has_no_derivative():
    def total(signal):
        return jp.solve(tied(lambda p: jnp.sum((p - signal)[1:] ** 2)), 0 * SIGNAL).params.sum()

    assert np.isfinite(total(SIGNAL)) and np.isnan(jax.grad(total)(SIGNAL)).all()


def test_standard_errors_of_tied_means():
    shapes, draws = RANDOM.normal(size=(3, PAIRS, 2)), RANDOM.normal(size=(900, 3))
    loss = jp.FiniteSum(
        lambda p, row: jnp.sum((p - SIGNAL - jnp.tensordot(row, shapes, 1)) ** 2), draws
    )
    problem = tied(loss)
    result = jp.solve(problem, 0 * SIGNAL, key=jax.random.key(0))
    errors = jp.uncertainty(problem, result)
    by_row = draws @ shapes.mean(2)
    free = SIGNAL.mean(1) + by_row.mean(0) < 1
    assert errors.success and 0 < free.sum() < PAIRS
    np.testing.assert_allclose(errors.params[:, 1], free * by_row.std(0) / 30, atol=1e-9)
    losses = jax.vmap(loss.fn, (None, 0))(result.params, draws)
    np.testing.assert_allclose(errors.objective, losses.std() / 30, rtol=1e-6)
