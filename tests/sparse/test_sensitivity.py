"""Derivatives and standard errors on the sparse path, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen._base.sparse_rows import diagonal_pattern
from jaxpen._nlp.sparse import hessian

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


def test_a_lasso_has_its_derivative():
    def total(signal):
        def objective(p):
            return jnp.sum((p - signal) ** 2) / 2 + jnp.abs(p[:, 0]).sum()

        return jp.solve(jp.Problem(objective, jnp.diff), 1 + 0 * SIGNAL).params[:, 0].sum()

    is_free = np.abs(SIGNAL.mean(1)) > 0.5
    np.testing.assert_allclose(jax.grad(total)(SIGNAL)[:, 0], is_free / 2, atol=1e-4)


def test_a_solution_that_is_not_isolated_has_no_derivative():
    def total(signal):
        return jp.solve(tied(lambda p: jnp.sum((p - signal)[1:] ** 2)), 0 * SIGNAL).params.sum()

    assert np.isfinite(total(SIGNAL)) and np.isnan(jax.grad(total)(SIGNAL)).all()


@pytest.mark.parametrize("tied_pairs", [0, PAIRS], ids=["matrix-free", "sparse"])
def test_a_hessian_that_alone_is_singular_has_derivatives(tied_pairs):
    def solution(total):
        def misfit(p):
            return jnp.sum((p["mean"] + p["effects"] - SIGNAL) ** 2)

        def ties(p):
            return jnp.diff(p["effects"][:tied_pairs]).ravel()

        problem = jp.Problem(misfit, {"sum": lambda p: p["effects"].sum() - total, "ties": ties})
        return jp.solve(problem, {"mean": 0.0, "effects": 0 * SIGNAL}).params["mean"]

    for mode in (jax.jacfwd, jax.jacrev):
        assert mode(solution)(0.0) == pytest.approx(-1 / SIGNAL.size)


def masked(wrap, scale):
    """Two `where`s of one shape: one on the point, and one on a fixed mask."""
    is_kept = np.arange(PAIRS - 2) % 2 == 0

    def cost(row):
        d, e, is_kept = row
        return jnp.where(d > 0, d, 0) ** 2 + jnp.where(is_kept, e, 0) ** 2

    def objective(p):
        costs = wrap(cost)((p[2:, 0] - p[:-2, 0], p[2:, 1] - p[1:-1, 1], is_kept))
        return jnp.sum((p - scale * SIGNAL + 1) ** 2) + costs.sum()

    problem = jp.Problem(objective, lambda p: p[:, 0] - p[:, 1])
    return jnp.vdot(jp.solve(problem, 0 * SIGNAL).params, SIGNAL.copy())


def assert_matches_differences(function):
    slope = float(function(1.01) - function(0.99)) / 0.02
    assert jax.grad(function)(1.0) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    "wrap",
    [jax.checkpoint, lambda cost: functools.partial(jax.lax.map, cost)],
    ids=["checkpoint", "map"],
)
def test_two_wheres_of_one_shape_have_the_derivative_of_differences(wrap, either_precision):
    assert_matches_differences(functools.partial(masked, wrap))


def test_a_hessian_that_refutes_its_pattern_is_read_without_it(monkeypatch):
    monkeypatch.setattr(hessian, "hessian_patterns", lambda flat: {0: diagonal_pattern(flat.n)})
    assert_matches_differences(functools.partial(masked, jax.checkpoint))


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
