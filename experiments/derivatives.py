"""Derivatives through `solve`: their accuracy, their cost, and their memory.

    python -m experiments.derivatives DATA
    python -m experiments.derivatives DATA --only accuracy

`accuracy` compares both modes with central differences of `solve`, for each kind of objective,
equality and inequality. No run solves a noisy `Expectation` to the digits that differences need, so
there each draw is an antithetic pair whose noise cancels. `noise` has real noise and a closed form.
A count has no derivative, so with a `Chance` the differences are those of the smoothed problem,
written out as a plain `FiniteSum` with the kernel that has the run's own solution.
"""

import itertools
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize, special

import jaxpen as jp
from experiments import report, scale
from experiments.workloads import paper

MEANS = ("Exact", "FiniteSum", "Expectation", "outer")
KINDS = (*MEANS, "CVaR"), MEANS, (*MEANS, "CVaR", "Chance")
"""Those that the objective, an equality and an inequality may be."""
SEEDS = range(3)
N, ROWS, STEP, TOL, TAIL = 6, 40, 1e-5, 1e-11, 0.21


def random_inputs(seed):
    """All that `random_problem` reads."""
    rng = np.random.default_rng(seed)
    return {
        "tables": 0.3 * rng.normal(size=(3, ROWS, N)) + rng.normal(size=(3, 1, N)),
        "weights": rng.uniform(0.5, 1.5, ROWS),
        "levels": rng.uniform(0.05, 0.2, 2),
        "upper": rng.uniform(0.2, 0.6, N),
    }


def margin(x, row, level):
    return row @ x + 0.3 * x @ x - level


def random_problem(kinds, inputs, kernel=None):
    """With a repeated equality, curved inequalities and bounds.

    With `kernel`, a width and a shift, a `Chance` is written out as its smoothed rate.
    """
    levels, weights = inputs["levels"], inputs["weights"]

    def objective(x, row):
        return jnp.cosh(x).sum() - 2 * row @ x

    def equality(x, row):
        return jnp.array([1.0, -2.0]) * (row @ x - levels[0])

    def inequality(x, row):
        return margin(x, jnp.stack([row, -row]), levels[1] + jnp.array([0, 0.05]))

    def term(kind, fn, table):
        def pair(key):
            return table[0] + jnp.array([[1.0], [-1.0]]) * table[1] * jax.random.normal(key)

        def of_pair(x, rows):
            return (fn(x, rows[0]) + fn(x, rows[1])) / 2

        def with_square(x, row):
            return fn(x, row), (row @ x) ** 2

        def one(x, row):
            return fn(x, row).ravel()[0]

        def smoothed_rate(x, row):
            return jax.nn.sigmoid((one(x, row) + kernel[1]) / kernel[0]) - TAIL

        def scaled(x, means):
            return means[0] * jnp.sqrt(1 + 0.1 * means[1])

        rows = jp.FiniteSum(one, table, weights=weights)
        smoothed = jp.FiniteSum(smoothed_rate, table, weights=weights)
        return {
            "Exact": jp.Exact(fn, table[0]),
            "FiniteSum": jp.FiniteSum(fn, table, weights=weights),
            "Expectation": jp.Expectation(of_pair, pair),
            "outer": jp.FiniteSum(with_square, table, weights=weights, outer=scaled),
            "CVaR": jp.CVaR(rows, tail=TAIL),
            "Chance": smoothed if kernel else jp.Chance(rows, at_most=TAIL),
        }[kind]

    terms = map(term, kinds, (objective, equality, inequality), inputs["tables"])
    return jp.Problem(*terms, bounds=(-0.5, inputs["upper"]))


def kernel_of(result, solved, inputs):
    """The width, a power of two, and the shift whose smoothed problem `result` solves."""
    margins = np.asarray(margin(result.params, inputs["tables"][2], inputs["levels"][1]))

    def kernel(width):
        def excess(shift):
            rates = special.expit((margins + shift) / width)
            return np.average(rates, weights=inputs["weights"]) - TAIL

        is_active = result.multipliers.inequality > 1e-6
        return width, optimize.brentq(excess, -99, 99, xtol=1e-15) if is_active else -99.0

    ideal = 2 ** np.round(np.log2(0.5 * margins.std() * ROWS**-0.2))
    kernels = [kernel(ideal * factor) for factor in (0.25, 0.5, 1, 2, 4)]
    return min(kernels, key=lambda k: np.abs(solved(k).params - result.params).max())


def errors(kinds, seed, modes=("forward", "reverse")):
    """Each mode's largest error along a random direction, over the larger of 1 and the slope."""
    point, unravel = ravel_pytree(random_inputs(seed))
    rng, start = np.random.default_rng(seed), jnp.zeros(N)
    direction = rng.normal(size=point.size)

    def solved(point, kernel=None, start=start):
        problem = random_problem(kinds, unravel(point), kernel)
        return jp.solve(problem, start, key=jax.random.key(seed), tol=TOL)

    def outputs(point, *smoothed):
        result = solved(point, *smoothed)
        unique = result.multipliers.inequality, result.multipliers.bounds
        return ravel_pytree((result.params, result.objective, unique))[0]

    result, smoothed = solved(point), ()
    if not result.success:
        return None
    if "Chance" in kinds:
        near = result.params
        smoothed = kernel_of(result, lambda k: solved(point, k, near), unravel(point)), near
    ahead, behind = (outputs(point + sign * STEP * direction, *smoothed) for sign in (1, -1))
    slope = (ahead - behind) / (2 * STEP)
    mixture = rng.normal(size=slope.size)

    def forward():
        return np.abs(jax.jvp(outputs, (point,), (direction,))[1] - slope).max()

    def reverse():
        gradient = jax.grad(lambda point: mixture @ outputs(point))(point)
        return np.abs(gradient @ direction - mixture @ slope)

    found = {"forward": forward, "reverse": reverse}
    return [found[mode]() / max(1, np.abs(slope).max()) for mode in modes]


def accuracy(_):
    for kinds in itertools.product(*KINDS):
        found = [error for seed in SEEDS if (error := errors(kinds, seed))]
        forward, reverse = np.max(found, axis=0) if found else (None, None)
        row = {"terms": ", ".join(kinds), "solved": len(found)}
        yield row | {"forward error": forward, "reverse error": reverse}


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
