"""Every form of an active set's KKT system, against NumPy's solution of the whole matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

from jaxpen._base.arrays import on_host, xp
from jaxpen._base.sparse_rows import SparseRows
from jaxpen._linalg.deflation import DeflatedKKTSystem
from jaxpen._linalg.exact_kkt import SparseKKTSystem
from jaxpen._linalg.kkt import ActiveSet, DenseKKTSystem, MatrixFreeKKTSystem, equilibrate
from jaxpen._linalg.metric import LimitedMemory
from jaxpen._linalg.primal_dual import Hessian

N, M = 12, 4
STEP_FORMS = [(form, way) for form in ("dense", "matrix-free") for way in ("host", "traced")]
FORMS = [*STEP_FORMS, ("deflated", "host"), ("deflated", "traced"), ("sparse", "host")]


def system_of(form, hessian, normals, free):
    active = ActiveSet(normals, free)
    if form == "dense":
        return DenseKKTSystem(hessian, active, xp.zeros(()))
    if form == "deflated":
        return DeflatedKKTSystem(hessian, hessian.dot, active)
    if form == "sparse":
        # It is refined from an estimate.
        estimate = Hessian(SparseRows.stack([hessian + 0.01 * np.eye(N)]))
        return SparseKKTSystem(estimate, hessian.dot, ActiveSet(SparseRows.stack([normals]), free))
    plain = LimitedMemory(xp.ones(()), xp.ones(N), *[xp.zeros((2, N))] * 4)
    return MatrixFreeKKTSystem(lambda vector: hessian @ vector, plain, active)


def solved(form, hessian, normals, free, gradient, values):
    system = system_of(form, hessian, normals, free)
    least = system.least_curvature(100)[0] if hasattr(system, "least_curvature") else None
    dependence = None if form == "dense" else system.dependence(xp.arange(1.0, M + 1))
    return *system.solve(-gradient, -values), system.has_correct_inertia, least, dependence


traced = jax.jit(solved, static_argnums=0)


def run(way, *args):
    if way == "traced":
        return jax.device_get(traced(*args))
    with on_host(np.float64):
        return solved(*args)


def draw(seed, least_along):
    """A Hessian that is negative across the constraints, with this least curvature along them."""
    random = np.random.default_rng(seed)
    normals, free = random.normal(size=(M, N)), np.arange(N) >= seed % 3
    normals[-1] = 2 * normals[0]
    along = null_space(np.vstack([normals, np.eye(N)[~free]]))
    coupling = random.normal(size=(N, N)) @ (np.eye(N) - along @ along.T)
    curvatures = np.linspace(least_along, 5, along.shape[1])
    hessian = along * curvatures @ along.T + coupling + coupling.T - normals.T @ normals
    return hessian, normals, free, random.normal(size=N), normals @ (free * random.normal(size=N))


@pytest.mark.parametrize(("form", "way"), FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_the_step_is_newtons_with_dependent_rows_and_an_indefinite_hessian(seed, form, way):
    hessian, normals, free, gradient, values = given = draw(seed, 0.2)
    step, multipliers, has_correct_inertia, _, dependence = run(way, form, *given)
    rows = np.vstack([normals[:-1], np.eye(N)[~free]])
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    right = -np.concatenate([gradient, values[:-1], np.zeros((~free).sum())])
    assert has_correct_inertia
    np.testing.assert_allclose(step, np.linalg.solve(matrix, right)[:N], atol=1e-6)
    if form != "dense":
        force = gradient + hessian @ step + multipliers @ normals
        np.testing.assert_allclose(force[free], 0, atol=1e-6)
        np.testing.assert_allclose(dependence / dependence[-1], [-2, 0, 0, 1], atol=1e-6)


@pytest.mark.parametrize(("form", "way"), FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_negative_curvature_is_found_along_the_constraints(seed, form, way):
    hessian, normals, free, *_ = given = draw(seed, -0.5)
    _, _, has_correct_inertia, least, _ = run(way, form, *given)
    assert not has_correct_inertia
    if (form, way) not in STEP_FORMS:
        return
    direction, relative = least
    direction = direction / np.linalg.norm(direction)
    assert relative < 0 and direction @ hessian @ direction < 0
    np.testing.assert_allclose(np.append(normals @ direction, direction[~free]), 0, atol=1e-9)


def test_the_diagonal_is_found_whatever_the_units():
    random = np.random.default_rng(0)
    Z, units = random.normal(size=(2000, 200)), 10 ** random.uniform(-3, 3, 200)
    hessian = jnp.asarray(Z.T @ Z / 2000 * np.outer(units, units))
    probes = jnp.array([4, 4, 4, 4, 8, 32], np.int32)
    found = equilibrate(lambda v: hessian @ v, jnp.ones(200), probes, np.int32(0))
    assert np.all(np.abs(np.log(found / np.diag(hessian))) < np.log(2))
