"""Whether `success` means the answer: in other units, and in float32 on raw data.

    python -m experiments.accuracy

Each answer is set against a solution that is known by construction or from Newton's method in
float64 NumPy. The seeds start at 1,000: lower ones were in view when `Auto` was designed.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxpen as jp
from experiments import kkt, known_solutions, report

FIRST_SEED = 1000
NEAR = {"float64": 1e-4, "float32": 1e-2}
"""The relative distance within which a point is at the solution."""


def rescaled(seed, dtype):
    family = known_solutions.FAMILIES[seed // 2 % len(known_solutions.FAMILIES)]
    case = known_solutions.instance(family, seed, 6 if dtype == np.float64 else 3, dtype)
    result = jp.solve(case.problem, case.start, key=jax.random.key(seed))
    return result, case.error(result.params)


def _quadratic(x, parts):
    return x @ parts[0] @ x / 2 + parts[1] @ x


def _quadrics(x, parts):
    return parts[0] @ x + parts[1] * (x @ x) - parts[2]


def convex_qp(seed, dtype):
    """Every third has quadratic inequalities. The residuals must also hold in float64."""
    random = np.random.default_rng(seed)
    n, equalities, inequalities = ((3, 1, 2), (10, 2, 8), (30, 5, 20), (60, 10, 10))[seed % 4]
    size = 10 ** random.uniform(-1, 2)
    x = size * random.normal(size=n)
    axes = np.linalg.qr(random.normal(size=(n, n)))[0]
    Q = (
        axes
        * np.geomspace(1, 10 ** -random.uniform(0, 3), n)
        @ axes.T
        * 10 ** random.uniform(-1, 2)
    )
    A, B = random.normal(size=(equalities, n)), random.normal(size=(inequalities, n))
    squares = random.uniform(0, 0.2, inequalities) / size * (seed % 3 == 0)
    active = np.arange(inequalities) < random.integers(min(inequalities, n // 2) + 1)
    held = np.arange(n) < random.integers(n // 4 + 1)
    force = random.normal(size=equalities) @ A - held * random.uniform(0.1, 2, n)
    force += active * random.uniform(0.1, 2, inequalities) @ (B + 2 * np.outer(squares, x))
    limits = B @ x + squares * (x @ x) + ~active * size * random.uniform(0.1, 2, inequalities)
    data = (
        (Q, -Q @ x - size * np.trace(Q) / n * force),
        (A, np.zeros(equalities), A @ x),
        (B, squares, limits),
        (x - ~held * size * random.uniform(0.1, 2, n), x + size * random.uniform(0.1, 2, n)),
    )
    objective, equality, inequality, bounds = data = jax.tree.map(lambda a: a.astype(dtype), data)
    terms = jp.Exact(_quadratic, objective), jp.Exact(_quadrics, equality)
    problem = jp.Problem(*terms, inequality=jp.Exact(_quadrics, inequality), bounds=bounds)
    result = jp.solve(problem, np.zeros(n, dtype))

    found, ((Q, linear), *constraints, bounds) = jax.tree.map(np.float64, (result.params, data))
    found = np.asarray(found)
    equality, inequality = (
        (_quadrics(found, c), c[0] + 2 * np.outer(c[1], found)) for c in constraints
    )
    gradient = (Q + Q.T) @ found / 2 + linear
    at = kkt.point(found, gradient, equality=equality, inequality=inequality, bounds=bounds)
    error = np.linalg.norm(found - x) / np.linalg.norm(x)
    return result, error if kkt.residuals(at).within(float(result.tol)) else np.inf


# For each family: the cumulant in JAX, and the mean and the variance in NumPy.
_LINKS = {
    "normal": (lambda s: s**2 / 2, lambda s: s, np.ones_like),
    "logistic": (jax.nn.softplus, expit, lambda s: expit(s) * expit(-s)),
    "poisson": (jnp.exp, np.exp, np.exp),
}


def raw_model(seed, dtype):
    """A generalised linear model on columns such as age and income, with one fixed contrast."""
    random, family = np.random.default_rng(seed), list(_LINKS)[seed % 3]
    rows, columns = ((400, 5), (5000, 12))[seed // 3 % 2]
    Z = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1)) / 2
    Z[:, 1], Z[:, 2] = np.exp(Z[:, 1] / 1.5), Z[:, 2] > 1
    spreads = 10 ** random.uniform(-2, 5, columns)
    X = (Z + random.uniform(0, 8, columns) * random.integers(2, size=columns)) * spreads
    X[:, 0] = 1
    score = (Z - Z.mean(0))[:, 1:] @ random.normal(size=columns - 1) / (2 * columns**0.5) + 0.5
    cumulant, mean, variance = _LINKS[family]
    y = {
        "normal": 10 ** random.uniform(0, 5) * random.normal(score),
        "logistic": random.random(rows) < expit(2 * score),
        "poisson": random.poisson(np.exp(score)),
    }[family]
    X, y = X.astype(dtype), y.astype(dtype)
    contrast = (X[X[:, 3] > np.median(X[:, 3])].mean(0) - X.mean(0)).astype(dtype)
    problem = jp.Problem(
        jp.FiniteSum(lambda w, row: cumulant(row[0] @ w) - row[1] * (row[0] @ w), (X, y)),
        equality=jp.Exact(jnp.dot, contrast),
    )
    result = jp.solve(problem, np.zeros(columns, dtype), key=jax.random.key(seed))

    units = 1 / np.sqrt(np.mean(np.float64(X) ** 2, 0))
    X, normal, w = X * units, contrast * units, np.zeros(columns)
    for _ in range(200):
        hessian = (X.T * variance(X @ w)) @ X / rows
        system = np.block([[hessian, normal[:, None]], [normal, np.zeros(1)]])
        right = np.append(X.T @ (mean(X @ w) - y) / rows, normal @ w)
        step = np.linalg.solve(system, right)[:-1]
        # An exponential allows no long steps.
        w = w - step / (1 if family == "normal" else max(1, np.abs(X @ step).max() / 2))
        if np.linalg.norm(step) < 1e-8 * np.linalg.norm(w):
            break
    else:
        raise RuntimeError(f"The reference for seed {seed} did not converge.")
    return result, np.linalg.norm(np.asarray(result.params) / units - w) / np.linalg.norm(w)


SUITES = {
    "rescaled, float64": (rescaled, np.float64, 600),
    "rescaled, float32": (rescaled, np.float32, 600),
    "convex QPs, float32": (convex_qp, np.float32, 600),
    "raw linear models, float32": (raw_model, np.float32, 150),
}


def score(suite, seeds):
    draw, dtype, _ = SUITES[suite]
    with jax.enable_x64(dtype == np.float64):
        runs = {seed: draw(seed, dtype) for seed in seeds}
    errors = {seed: error for seed, (result, error) in runs.items() if result.success}
    return {
        "problems": len(runs),
        "failed": [seed for seed in runs if seed not in errors],
        "succeeded elsewhere": [s for s, e in errors.items() if not e <= NEAR[dtype.__name__]],
        "largest error": max(errors.values(), default=np.nan),
        "median iterations": np.median([int(result.iterations) for result, _ in runs.values()]),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--no-save", action="store_true", help="keep the stored results")
    options = parser.parse_args()
    seeds = {suite: range(FIRST_SEED, FIRST_SEED + parts[2]) for suite, parts in SUITES.items()}
    rows = {suite: score(suite, seeds[suite]) for suite in SUITES}
    report.print_table({"suite": suite, **row} for suite, row in rows.items())
    if not options.no_save:
        report.write_results("accuracy", rows, seeds=f"from {FIRST_SEED}")


if __name__ == "__main__":
    main()
