"""Derivatives through `solve`: their accuracy, their cost, and their memory.

    python -m experiments.derivatives DATA
    python -m experiments.derivatives DATA --only accuracy

`accuracy` compares both modes with central differences of `solve`, for each kind of objective,
equality and inequality. No run solves a noisy `Expectation` to the digits that differences need, so
there each draw is an antithetic pair whose noise cancels. `noise` has real noise and a closed form.
"""

import itertools
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxpen as jp
from experiments import report, scale
from experiments.workloads import paper

KINDS = ("Exact", "FiniteSum", "Expectation")
SEEDS = range(3)
N, ROWS, STEP, TOL = 6, 40, 1e-5, 1e-11


def random_inputs(seed):
    """All that `random_problem` reads."""
    rng = np.random.default_rng(seed)
    return {
        "tables": 0.3 * rng.normal(size=(3, ROWS, N)) + rng.normal(size=(3, 1, N)),
        "weights": rng.uniform(0.5, 1.5, ROWS),
        "levels": rng.uniform(0.05, 0.2, 2),
        "upper": rng.uniform(0.2, 0.6, N),
    }


def random_problem(kinds, inputs):
    """Strictly convex, with a repeated equality, curved inequalities and bounds."""
    levels = inputs["levels"]

    def objective(x, row):
        return jnp.cosh(x).sum() - 2 * row @ x

    def equality(x, row):
        return jnp.array([1.0, -2.0]) * (row @ x - levels[0])

    def inequality(x, row):
        return jnp.stack([row @ x, -row @ x, row[0] - 9]) + 0.3 * x @ x - levels[1]

    def term(kind, fn, table):
        if kind == "FiniteSum":
            return jp.FiniteSum(fn, table, weights=inputs["weights"])
        if kind == "Exact":
            return jp.Exact(fn, table[0])

        def pair(key):
            return table[0] + jnp.array([[1.0], [-1.0]]) * table[1] * jax.random.normal(key)

        return jp.Expectation(lambda x, rows: (fn(x, rows[0]) + fn(x, rows[1])) / 2, pair)

    terms = map(term, kinds, (objective, equality, inequality), inputs["tables"])
    return jp.Problem(*terms, bounds=(-0.5, inputs["upper"]))


def errors(kinds, seed):
    """Each mode's largest error along a random direction, over the larger of 1 and the slope."""
    point, unravel = ravel_pytree(random_inputs(seed))
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=point.size)

    def outputs(point):
        problem = random_problem(kinds, unravel(point))
        result = jp.solve(problem, jnp.zeros(N), key=jax.random.key(seed), tol=TOL)
        unique = result.multipliers.inequality, result.multipliers.bounds
        return ravel_pytree((result.params, result.objective, unique))[0]

    ahead, behind = (outputs(point + sign * STEP * direction) for sign in (1, -1))
    slope = (ahead - behind) / (2 * STEP)
    mixture = rng.normal(size=slope.size)
    forward = jax.jvp(outputs, (point,), (direction,))[1]
    reverse = jax.grad(lambda point: mixture @ outputs(point))(point) @ direction
    size = max(1, np.abs(slope).max())
    return np.abs(forward - slope).max() / size, np.abs(reverse - mixture @ slope) / size


def accuracy(_):
    # Each nine in turn have every pair of kinds in every pair of roles.
    mixtures = itertools.product(KINDS, repeat=3)
    for kinds in sorted(mixtures, key=lambda kinds: sum(map(KINDS.index, kinds)) % 3):
        forward, reverse = np.max([errors(kinds, seed) for seed in SEEDS], axis=0)
        yield {"terms": ", ".join(kinds), "forward error": forward, "reverse error": reverse}


def noise(_):
    """The mean of a log-normal variable, by its spread."""

    def solution(spread, key):
        def draw(key):
            return jnp.exp(spread * jax.random.normal(key))

        return jp.solve(jp.Problem(jp.Expectation(lambda x, z: (x - z) ** 2, draw)), 0.0, key=key)

    slopes = [
        jax.grad(lambda s, k: solution(s, k).params)(0.5, jax.random.key(i)) for i in range(20)
    ]
    missed = np.array(slopes) - 0.5 * np.exp(0.125)
    yield {"runs": len(slopes), "root mean square error": np.sqrt(np.mean(missed**2))}


def cost(folder):
    """Median processor seconds of later calls, taken in turns."""
    for seed in SEEDS:
        problem, start = paper(folder, seed, name="bank")

        def solved(problem, start=start, seed=seed):
            return jp.solve(problem, start, key=jax.random.key(seed))

        calls = {
            "solve": solved,
            "gradient of params": jax.grad(lambda problem: solved(problem).params.sum()),
            "gradient of objective": jax.grad(lambda problem: solved(problem).objective),
        }
        seconds = np.median([[_seconds(f, problem) for f in calls.values()] for _ in range(11)], 0)
        extra = {"extra solves": seconds[1] / seconds[0] - 1}
        yield {"seed": seed, **dict(zip(calls, seconds, strict=True)), **extra}


def _seconds(function, argument):
    began = time.process_time()
    found = jax.block_until_ready(function(argument))
    seconds = time.process_time() - began
    assert (
        found.success
        if isinstance(found, jp.Result)
        else np.isfinite(found.objective.data[0]).all()
    )
    return seconds


def memory(_):
    """The process's peak, so run it alone; and the error of a gradient against differences."""
    n = 100_000
    instance = scale.draw(n, bounded=False)
    mixture = np.random.default_rng(1).normal(size=n) / np.sqrt(n)

    def output(pull):
        problem = scale.build(instance._replace(pull=pull), bounded=False)
        return mixture @ jp.solve(problem, jnp.zeros(n), tol=1e-9).params

    slope = jax.grad(output)(instance.pull) @ mixture
    ahead, behind = (output(instance.pull + step * mixture) for step in (1e-3, -1e-3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    yield {"n": n, "peak MB": peak, "relative error": abs(slope * 2e-3 / (ahead - behind) - 1)}


def main():
    report.run_parts("derivatives", __doc__, (accuracy, noise, cost, memory), seeds=SEEDS)


if __name__ == "__main__":
    main()
