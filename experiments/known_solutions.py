"""Seeded problems whose solutions are known by construction, in any units.

Each family draws a point and multipliers first, and then the linear term that makes them optimal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp


class Units(NamedTuple):
    """The user's parameters are x·`variables`, and each term is multiplied by its factor."""

    variables: np.ndarray
    objective: float
    offset: float
    equality: np.ndarray
    inequality: np.ndarray


class Instance(NamedTuple):
    problem: jp.Problem
    start: np.ndarray
    solution: np.ndarray
    units: np.ndarray

    def error(self, params):
        """The distance from the solution over its size, in the units in which it was drawn."""
        difference = np.asarray(params, float) / self.units - self.solution
        return np.linalg.norm(difference) / max(np.linalg.norm(self.solution), 1)


N, EQUALITIES, INEQUALITIES, ROWS = 8, 2, 4, 3000
FAMILIES = ("linear", "quadratic", "sparse", "exponential", "logistic", "sampled constraint")


def instance(family, seed, orders, dtype=np.float64):
    """One of `FAMILIES`, with every unit changed by a factor of up to 10 to the ±`orders`."""
    random = np.random.default_rng([seed, FAMILIES.index(family)])

    def factors(size=None):
        return 10.0 ** random.uniform(-orders, orders, size)

    scale = factors()
    offset = scale * factors() * random.choice([-1, 1])
    units = Units(factors(N), scale, offset, factors(EQUALITIES), factors(INEQUALITIES))
    solution = random.normal(size=N)
    A, B = random.normal(size=(EQUALITIES, N)), random.normal(size=(INEQUALITIES, N))
    if family == "sparse":
        pairs = np.eye(N) + np.eye(N, k=1)
        A, B = A * pairs[[0, 2]], B * pairs[[1, 4, 5, 6]]
    root = random.normal(size=(N, N)) / N**0.5
    Q = np.diag(random.uniform(0.3, 3, N)) if family == "sparse" else root @ root.T + np.eye(N) / 10
    # A linear programme needs a vertex.
    active, held = (3, 3) if family == "linear" else (random.integers(3), random.integers(3))
    held = np.arange(N) >= N - held if family != "sparse" else np.arange(N) == 3
    slack = random.uniform(0.2, 2, INEQUALITIES) * (np.arange(INEQUALITIES) >= active)
    force = (
        random.normal(size=EQUALITIES) @ A + random.uniform(0.2, 2, INEQUALITIES) * (slack == 0) @ B
    )
    force -= random.uniform(0.2, 2, N) * held
    lower = np.where(held, solution, np.where(random.random(N) < 0.5, solution - 5, -np.inf))

    X, noise = random.normal(size=(ROWS, N)), random.normal(size=(ROWS, N))
    X[:, 1:] += X[:, :1] / 2
    fitted = 1 / (1 + np.exp(-X @ solution / 3))
    y = (random.random(ROWS) < fitted).astype(float)
    slope = {"linear": 0, "logistic": X.T @ (fitted - y) * 3 / ROWS, "exponential": root.T.sum(1)}
    known = {"Q": Q, "A": A, "B": B, "root": root, "slack": slack, "solution": solution}
    known["linear"] = -force - slope.get(family, 0)
    known, units, X, y, noise = jax.tree.map(
        lambda a: np.asarray(a, dtype), (known, units, X, y, noise - noise.mean(0))
    )

    def objective(params, row=None):
        x = params / units.variables
        step = x - known["solution"]
        if family == "logistic":
            score = row[0] @ x / 3
            curved = 9 * (jnp.logaddexp(0, score) - row[1] * score)
        elif family == "exponential":
            curved = jnp.exp(known["root"] @ step).sum() + step @ step / 20
        else:
            curved = (family != "linear") * step @ known["Q"] @ step / 2
        return units.objective * (curved + known["linear"] @ x) + units.offset

    def equality(params):
        return units.equality * (known["A"] @ (params / units.variables - known["solution"]))

    def inequality(params, row=None):
        step = params / units.variables - known["solution"]
        curved = 0 if family in ("linear", "sparse") else step @ step / 10
        noisy = 0 if row is None else row @ params_of(step) / 2
        return units.inequality * (known["B"] @ step + curved + noisy - known["slack"])

    def params_of(step):
        return step + known["solution"]

    problem = jp.Problem(
        jp.FiniteSum(objective, (X, y)) if family == "logistic" else objective,
        equality=equality,
        inequality=jp.FiniteSum(inequality, noise)
        if family == "sampled constraint"
        else inequality,
        bounds=((lower * units.variables).astype(dtype), None),
    )
    start = random.normal(size=N) * (seed % 2) * units.variables
    return Instance(problem, start.astype(dtype), solution, units.variables)
