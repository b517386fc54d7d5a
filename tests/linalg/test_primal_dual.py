"""Every form of the primal-dual system, against NumPy's solution of the whole matrix."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import null_space

from jaxpen._base.arrays import on_host, xp
from jaxpen._base.control import placeholder, while_loop
from jaxpen._base.sparse_rows import Pattern, SparseRows
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.primal_dual import Hessian, PrimalDualSystem

M, N = 40, 150


def draw(seed):
    """A Hessian with one negative curvature, which the constraints may or may not block."""
    random = np.random.default_rng(seed)
    jacobian = np.eye(M, N) + np.eye(M, N, 7) * random.normal(size=(M, 1))
    hessian = np.diag(random.uniform(0.1, 2, N)) + 0.03 * (np.eye(N, k=1) + np.eye(N, k=-1))
    hessian[M - 1, M - 1] = -random.uniform(0, 6)
    return hessian, jacobian, random.normal(size=N), random.normal(size=N + M)


def as_rows(matrix):
    pattern = Pattern(matrix != 0)
    return SparseRows(pattern, matrix[pattern.rows, pattern.columns])


def solve_with_least_shift(weight, matrix, jacobian, spike, right):
    """The shift of 0, 1, 2, ... that gives the right inertia, and the solution with it."""
    remainder = (lambda v: weight * spike * (spike @ v)) if weight else None
    hessian, factorizer, ones = Hessian(matrix, remainder), Factorizer(), xp.ones_like(right)

    def factor(shift):
        system = PrimalDualSystem(
            factorizer, hessian, jacobian, shift * ones[:N], 0 * ones[N:], 1.0
        )
        return shift, system.has_correct_inertia, system.factors

    start = -ones[0], xp.array(False), placeholder(lambda: factor(ones[0])[2])
    shift, _, factors = while_loop(lambda now: ~now[1], lambda now: factor(now[0] + 1), start)
    system = PrimalDualSystem.from_factors(factors, hessian)
    return shift, xp.concatenate(system.solve(right[:N], right[N:]))


def solve_each(way, weight, cases):
    solve = functools.partial(solve_with_least_shift, weight)
    if way == "traced sparse":
        given = [(as_rows(H), as_rows(J), *rest) for H, J, *rest in cases]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *given)
        return zip(*jax.device_get(jax.jit(jax.vmap(solve))(*stacked)), strict=True)
    if way.startswith("float"):
        stacked = (np.array(part, way) for part in zip(*cases, strict=True))
        return zip(*jax.device_get(jax.jit(jax.vmap(solve))(*stacked)), strict=True)
    first, second = (as_rows if word == "sparse" else np.asarray for word in way.split())
    with on_host(np.float64):
        return [solve(first(H), second(J), *rest) for H, J, *rest in cases]


HOST = ["sparse sparse", "sparse dense", "dense sparse", "dense dense"]


@pytest.mark.parametrize("way", [*HOST, "traced sparse", "float64", "float32"])
@pytest.mark.parametrize("weight", [0, 1])
def test_it_solves_and_knows_its_inertia(way, weight):
    cases, shifts = [draw(seed) for seed in range(8)], set()
    for (H, J, spike, right), (shift, found) in zip(
        cases, solve_each(way, weight, cases), strict=True
    ):
        along = null_space(J)
        assert shift == max(np.ceil(-np.linalg.eigvalsh(along.T @ H @ along)[0]), 0)
        H = H + shift * np.eye(N) + weight * np.outer(spike, spike)
        whole = np.block([[H, J.T], [J, np.zeros((M, M))]])
        np.testing.assert_allclose(whole @ found, right, atol=5e-3 if way == "float32" else 1e-7)
        shifts.add(float(shift))
    assert len(shifts) > 1


@pytest.mark.parametrize("way", ["sparse sparse", "float64"])
def test_negative_curvature_in_the_remainder_gives_nan(way):
    assert all(np.isnan(found).all() for _, found in solve_each(way, -1, [draw(0)]))


def test_the_wrong_inertia_gives_nan():
    with on_host(np.float64):
        given = Hessian(-np.eye(2)), np.ones((1, 2)), np.zeros(2), np.zeros(1), 1.0
        system = PrimalDualSystem(Factorizer(), *given)
        assert np.isnan(np.concatenate(system.solve(np.ones(2), np.ones(1)))).all()
