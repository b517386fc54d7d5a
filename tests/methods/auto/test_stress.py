"""Random problems over mixtures of terms, dtypes, scales and degenerate constraints.

Whatever happens, the call ends, the point is finite, and `success` agrees with a NumPy check.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from experiments import kkt
from jaxpen import Status

N, ROWS = 6, 1500
SEEDS = int(os.environ.get("JAXPEN_STRESS_SEEDS", 10))
FLAWS = ("none", "repeated", "vanishing", "opposed", "contradictory")


def flatten(params):
    return jnp.concatenate([params["head"], params["tail"][0].ravel()])


def loss(params, row):
    features, target, (scale, ripple) = row
    x = flatten(params)
    return scale * (
        jnp.sqrt(1 + (features @ x - target) ** 2) + ripple * jnp.sin(x).sum() + x @ x / 100
    )


def quadrics(params, row):
    linear, square, offset = row
    x = flatten(params)
    return linear @ x + square @ x**2 - offset


def whole_loss(params, rows):
    return jax.vmap(loss, (None, 0))(params, rows).mean()


def draw(seed):
    """Data, and whether a feasible point was planted in it."""
    rng = np.random.default_rng(seed)
    flaw = FLAWS[seed % len(FLAWS)]
    planted = rng.normal(size=N)
    features = rng.normal(size=(ROWS, N)) * 10 ** rng.uniform(-1, 1, N)
    settings = np.tile([10 ** rng.uniform(-3, 3), rng.choice([0, 0.3])], (ROWS, 1))
    objective = features, features @ rng.normal(size=N) + rng.normal(size=ROWS), tuple(settings.T)

    def constraints(slack):
        linear, square = rng.normal(size=(3, N)), rng.uniform(size=(3, N)) * rng.choice([0, 0.3])
        if flaw != "none":
            factor = {"repeated": 2, "vanishing": 0}.get(flaw, -1)
            linear[2], square[2], slack[2] = factor * linear[0], factor * square[0], 0
        offset = linear @ planted + square @ planted**2 + slack
        offset[2] -= (flaw == "contradictory") * (1 + slack[0])
        scales = 10 ** rng.uniform(-2, 2, 3)
        return scales[:, None] * linear, scales[:, None] * square, scales * offset

    width = np.abs(rng.normal(size=(2, N))) * rng.choice([0, 1, np.inf], (2, N), p=[0.1, 0.4, 0.5])
    bounds = planted - width[0], planted + width[1]
    slack = rng.uniform(size=3) * rng.choice(2, 3)
    start = rng.normal(size=N) * 10 ** rng.uniform(-2, 2)
    return objective, constraints(np.zeros(3)), constraints(slack), bounds, start, flaw


def as_params(x):
    return {"head": x[:2], "tail": [x[2:].reshape(2, 2)]}


def noisy_rows(row):
    """Rows whose mean is `row`."""
    wobble = 0.5 * np.cos(2 * np.pi * np.arange(ROWS) / ROWS * 7, dtype=row[0].dtype)
    return tuple(np.multiply.outer(1 + wobble, part) for part in row)


def true_residuals(x, objective, equality, inequality, bounds):
    features, targets, (scales, ripples) = objective
    errors = features @ x - targets
    gradient = (
        features.T @ (errors / np.sqrt(1 + errors**2)) / ROWS + ripples[0] * np.cos(x) + x / 50
    )

    def tangent(linear, square, offset):
        return linear @ x + square @ x**2 - offset, linear + 2 * square * x

    parts = {"equality": tangent(*equality), "inequality": tangent(*inequality), "bounds": bounds}
    return kkt.residuals(kkt.point(x, scales[0] * gradient, **parts))


@pytest.mark.parametrize(("sampled", "dtype"), [(False, np.float64), (True, np.float32)])
def test_success_is_true_and_failure_is_rare_and_quick(sampled, dtype):
    unsolved = []
    for seed in range(SEEDS):
        *data, flaw = draw(seed)
        objective, equality, inequality, bounds, start = jax.tree.map(
            lambda a: a.astype(dtype), data
        )
        problem = jp.Problem(
            jp.FiniteSum(loss, objective) if sampled else jp.Exact(whole_loss, objective),
            equality=jp.Exact(quadrics, equality),
            inequality=jp.FiniteSum(quadrics, noisy_rows(inequality))
            if sampled
            else jp.Exact(quadrics, inequality),
            bounds=tuple(map(as_params, bounds)),
        )
        # float32 cannot reach a fixed tolerance on a large objective.
        tol = 1e-6 if dtype == np.float64 else (1e-3 * max(1.0, float(objective[2][0][0])), 1e-3)
        result = jp.solve(problem, as_params(start), key=jax.random.key(seed), tol=tol)
        x = np.asarray(flatten(result.params))
        assert x.dtype == dtype and np.all((bounds[0] <= x) & (x <= bounds[1])), seed
        assert np.isfinite([*x, result.objective, result.stationarity, result.violation]).all(), (
            seed
        )
        assert result.iterations < 1000, seed
        if result.success:
            exact = jax.tree.map(np.float64, (x, objective, equality, inequality, bounds))
            assert np.all(np.array(true_residuals(*exact)) <= 1.2 * np.array(tol)), seed
        expected = Status.INFEASIBLE if flaw == "contradictory" else Status.CONVERGED
        if result.status != expected:
            unsolved.append((seed, flaw, Status(int(result.status)).name, int(result.iterations)))
    assert len(unsolved) <= 0.01 * SEEDS, unsolved
