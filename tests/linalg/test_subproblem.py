"""The prox-linear step against its optimality conditions, and against SciPy on its dual."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm

from jaxpen._linalg.metric import Dense, Isotropic, LimitedMemory
from jaxpen._linalg.subproblem import Subproblem, prox_linear_step
from jaxpen._problem.box import Box

JACOBIANS = ("random", "zero", "zero row", "duplicated", "low rank", "ill-conditioned", "uneven")


def draw_jacobian(random, kind, m, n):
    J = random.normal(size=(m, n))
    if kind == "zero":
        J[:] = 0
    elif kind == "zero row":
        J[random.integers(m)] = 0
    elif kind == "duplicated":
        J[-1], J[-2] = J[0], -2 * J[1]
    elif kind == "low rank":
        J = random.integers(-3, 4, (m, 2)) @ random.integers(-3, 4, (2, n)).astype(float)
    elif kind == "ill-conditioned":
        left, singular, right = np.linalg.svd(J, full_matrices=False)
        J = left * np.geomspace(1, 1e-4, len(singular)) @ right
    elif kind == "uneven":
        J *= np.geomspace(1e-2, 1e2, m)[random.permutation(m), None]
    return J


@jax.jit
def equality_step(g, c, J, step_size, penalty):
    return prox_linear_step(
        Subproblem(g, c, J, np.zeros(len(c), bool)), Isotropic(step_size), penalty
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("m", "n"), [(4, 7), (7, 4)])
@pytest.mark.parametrize("kind", JACOBIANS)
def test_the_papers_step_is_optimal_to_working_precision(kind, m, n, dtype):
    random, rounding = np.random.default_rng(0), 100 * np.finfo(dtype).eps
    inside = 0
    for case in range(150):
        sizes = 10 ** random.uniform(-4, 4, 5) if case % 2 else 10 ** random.uniform(-1, 1, 5)
        # A power of two keeps dependent rows dependent in float32.
        J = draw_jacobian(random, kind, m, n) * 2 ** np.round(np.log2(sizes[0]))
        c = [random.normal(size=m), J @ random.normal(size=n), np.zeros(m)][case % 3] * sizes[1]
        inputs = [dtype(a) for a in (random.normal(size=n) * sizes[2], c, J, *sizes[3:])]
        step = equality_step(*inputs)
        assert step.direction.dtype == dtype
        g, c, J, gamma, rho, d, lam = map(np.float64, (*inputs, *step[:2]))

        assert norm(lam) <= rho * (1 + rounding)
        assert norm(g + d / gamma + lam @ J) <= rounding * (norm(g) + norm(J) * norm(lam))
        # λ is a subgradient of ρ‖·‖ at r: r is zero, or a multiple of λ on the ball's surface.
        r = c + J @ d
        on_surface = norm(lam) >= rho * (1 - rounding)
        error = norm(r - on_surface * norm(r) * lam / rho)
        assert error <= rounding * (norm(c) + norm(J) * (norm(d) + gamma * norm(g)))
        inside += not on_surface
    assert 0 < inside < 150


def test_float32_keeps_its_digits_at_the_papers_conditioning():
    random = np.random.default_rng(0)
    J = np.vstack([random.normal(1, 10, (10, 81)), 0.002 * random.normal(size=81)])
    inputs = [np.float32(a) for a in (random.normal(size=81), random.normal(size=11), J, 1e-3, 1e8)]
    g, c, J, gamma, _ = map(np.float64, inputs)
    assert np.linalg.cond(J) > 6000
    exact = -gamma * g - np.linalg.pinv(J) @ (c - gamma * J @ g)
    assert norm(equality_step(*inputs).direction - exact) <= 1e-5 * norm(exact)


M, N = 6, 5
IS_INEQUALITY = np.arange(M) >= 2


@functools.partial(jax.jit, static_argnums=0)
def general_step(with_bounds, g, c, J, lower, upper, metric, penalty, guess):
    box = Box(lower, upper) if with_bounds else None
    return prox_linear_step(Subproblem(g, c, J, IS_INEQUALITY, box), metric, penalty, guess)


updated = jax.jit(LimitedMemory.update)


def draw_metric(random, name):
    """A metric, and its matrix by the textbook's formulas."""
    if name == "isotropic":
        step_size = 10 ** random.uniform(-1, 1)
        return Isotropic(np.float64(step_size)), np.eye(N) / step_size
    root = random.normal(size=(N, N))
    hessian = root @ root.T / N + 0.2 * np.eye(N)
    if name == "dense":
        return Dense(hessian), hessian
    metric = LimitedMemory(np.float64(1), np.ones(N), *[np.zeros((3, N))] * 4)
    pairs = [(s, hessian @ s) for s in random.normal(size=(random.integers(1, 6), N))]
    for s, y in pairs:
        metric = updated(metric, s, y)
    B = (y @ y) / (s @ y) * np.eye(N)
    for s, y in pairs[-3:]:
        B = B + np.outer(y, y) / (s @ y) - np.outer(B @ s, B @ s) / (s @ B @ s)
    return metric, B


def draw_constraints(random, kind, B, with_bounds):
    """g, c, J and bounds. Many rows and bounds meet at one point, often with no multiplier."""
    J = draw_jacobian(random, kind if kind in JACOBIANS else "random", M, N)
    corner = random.normal(size=N) * random.integers(2, size=N)
    if kind == "repeated inequality":
        J[3], J[4], J[5] = J[2], 3 * J[2], -J[2]
    elif kind == "bounds as rows":
        J[2:] = np.eye(N)[:4] * np.sign(corner[:4, None] + 1e-9)
    c = -J @ corner - IS_INEQUALITY * random.choice([0, 0, 0, 1], M)
    lower = np.minimum(corner, 0) - random.choice([0, 0, 1, np.inf] if with_bounds else [np.inf], N)
    upper = np.maximum(corner, 0) + random.choice([0, 0, 1, np.inf] if with_bounds else [np.inf], N)
    g = -B @ corner - random.choice([0, 0, 1.0], M) @ J / max(norm(J), 1)
    if random.random() < 0.5:
        g = g + 3 * random.normal(size=N)
    if random.random() < 0.3:
        c = c + random.normal(size=M)
    return g, c, J, lower, upper


def scipy_lower_bound(g, c, J, lower, upper, B, penalty):
    """The dual's value at SLSQP's maximiser. No step can have a lower cost."""
    sizes = np.maximum(norm(J, axis=1), 1)
    sides = np.concatenate([lower, -upper])
    finite = np.isfinite(sides)
    rows = np.vstack([J / sizes[:, None], np.vstack([-np.eye(N), np.eye(N)])[finite]])
    values, inverse = np.append(c / sizes, sides[finite]), np.linalg.inv(B)
    weights = np.append(1 / (penalty * sizes), np.zeros(finite.sum()))
    floor = np.append(np.where(IS_INEQUALITY, 0, -np.inf), np.zeros(finite.sum()))

    def cost(y):
        force = g + y @ rows
        return force @ inverse @ force / 2 - y @ values, rows @ inverse @ force - values

    ball = {"type": "ineq", "fun": lambda y: 1 - norm(weights * y) ** 2}
    y = scipy.optimize.minimize(
        cost,
        np.zeros(len(rows)),
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(floor, np.inf),
        constraints=ball | {"jac": lambda y: -2 * weights**2 * y},
        options={"ftol": 1e-14, "maxiter": 300},
    ).x
    return -cost(np.maximum(y, floor) / max(1, norm(weights * y)))[0]


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize(
    ("metric_name", "with_bounds", "dtype"),
    [
        ("isotropic", False, np.float64),
        ("isotropic", True, np.float64),
        ("isotropic", True, np.float32),
        ("dense", True, np.float64),
        ("limited memory", True, np.float64),
    ],
)
@pytest.mark.parametrize("kind", [*JACOBIANS, "repeated inequality", "bounds as rows"])
def test_the_step_with_inequalities_matches_scipy(kind, metric_name, with_bounds, dtype):
    random, tolerance = np.random.default_rng(1), 1e-7 if dtype == np.float64 else 1e-4
    for case in range(20):
        metric, B = draw_metric(random, metric_name)
        inputs = (*draw_constraints(random, kind, B, with_bounds), 10 ** random.uniform(-1, 1.5))
        *data, penalty = inputs = [dtype(a) for a in inputs]
        # A wrong guess of the active set must only cost time.
        guess = random.random(M + 2 * N * with_bounds) < 0.5 * (case % 2)
        g, c, J, lower, upper, rho = map(np.float64, inputs)
        if with_bounds:
            guess[M:] &= np.isfinite(np.concatenate([lower, upper]))
            guess[M + N :] &= ~guess[M : M + N] & (lower < upper)
        step = general_step(with_bounds, *data, jax.tree.map(dtype, metric), penalty, guess)
        d, lam = map(np.float64, step[:2])

        assert np.all((lower <= d) & (d <= upper))
        assert np.all(lam[IS_INEQUALITY] >= 0) and norm(lam) <= rho * (1 + tolerance)
        r = np.where(IS_INEQUALITY, np.maximum(c + J @ d, 0), c + J @ d)
        cost, scale = g @ d + d @ B @ d / 2 + rho * norm(r), 1 + rho * (norm(c) + norm(J))
        assert cost == pytest.approx(
            scipy_lower_bound(g, c, J, lower, upper, B, rho), abs=tolerance * scale
        )
        force = g + B @ d + lam @ J
        assert norm(d - np.clip(d - force, lower, upper)) <= tolerance * scale
