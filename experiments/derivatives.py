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
from scipy import optimize, special, stats

import jaxpen as jp
from experiments import report, scale
from experiments.workloads import paper

MEANS = ("Exact", "FiniteSum", "Expectation", "outer")
KINDS = (*MEANS, "CVaR"), MEANS, (*MEANS, "CVaR", "Chance")
"""Those that the objective, an equality and an inequality may be."""
SEEDS = range(3)
N, ROWS, TAIL = 6, 40, 0.21
SMOOTH, SHARPENED = (1e-5, 1e-11), (1e-4, 1e-8)
"""The step and the tolerance. A `CVaR`'s slope has the rounding error over its final width."""


def random_inputs(seed):
    """All that `random_problem` reads."""
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(3, 1, N))
    # The inequality opposes the objective, so that it is active.
    centres[2] = centres[0] + centres[2] / 2
    return {
        "tables": centres + 0.3 * rng.normal(size=(3, ROWS, N)),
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
        return jnp.array([1.0, -2.0]) * (row @ x - levels[0] / 5)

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


def kernel_of(result, inputs, kinds):
    """The width, a power of two, and the shift whose smoothed problem `result` solves."""
    margins = np.asarray(margin(result.params, inputs["tables"][2], inputs["levels"][1]))

    def kernel(width):
        def excess(shift):
            rates = special.expit((margins + shift) / width)
            return np.average(rates, weights=inputs["weights"]) - TAIL

        is_active = result.multipliers.inequality > 1e-6
        return width, optimize.brentq(excess, -99, 99, xtol=1e-15) if is_active else -99.0

    def stationarity(kernel):
        problem = random_problem(kinds, inputs, kernel)
        return jp.check(problem, result.params, key=jax.random.key(0), samples=1024).stationarity

    ideal = 2 ** np.round(np.log2(0.5 * margins.std() * ROWS**-0.2))
    return min((kernel(ideal * factor) for factor in (0.5, 1, 2)), key=stationarity)


def errors(kinds, seed):
    """Each mode's largest error along a random direction, over the larger of 1 and the slope.

    None if the run does not succeed. Its derivative must then be NaN.
    """
    point, unravel = ravel_pytree(random_inputs(seed))
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=point.size)
    step, tol = SHARPENED if "CVaR" in kinds else SMOOTH

    def solved(point, start, kernel=None):
        problem = random_problem(kinds, unravel(point), kernel)
        return jp.solve(problem, start, key=jax.random.key(seed), tol=tol, max_iterations=300)

    def outputs(*arguments):
        result = solved(*arguments)
        unique = result.multipliers.inequality, result.multipliers.bounds
        return ravel_pytree((result.params, result.objective, unique))[0], result

    _, linear, result = jax.linearize(lambda at: outputs(at, jnp.zeros(N)), point, has_aux=True)
    forward, kernel = linear(direction), None
    if not result.success:
        assert np.isnan(forward).all()
        return None
    if "Chance" in kinds:
        kernel = kernel_of(result, unravel(point), kinds)
    ends = [outputs(point + sign * step * direction, result.params, kernel) for sign in (1, -1)]
    slope = (ends[0][0] - ends[1][0]) / (2 * step)
    mixture = rng.normal(size=slope.size)
    (gradient,) = jax.linear_transpose(linear, point)(mixture)
    missed = np.abs(forward - slope).max(), np.abs(gradient @ direction - mixture @ slope)
    return [float(error / max(1, np.abs(slope).max())) for error in missed]


def accuracy(_):
    """Each mixture has a seed of its own."""
    for seed, kinds in enumerate(itertools.product(*KINDS)):
        forward, reverse = errors(kinds, seed) or (None, None)
        row = {"seed": seed, "terms": ", ".join(kinds), "solved": forward is not None}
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


def limited_risk(kind, rewards, rows=None):
    """The best reward with a risk of at most 1, for standard normal losses: a table or draws.

    Returns the problem and k. The population's solution is rewards / (k‖rewards‖).
    """

    def term(fn, **options):
        if rows is None:
            return jp.Expectation(fn, lambda key: jax.random.normal(key, (2,)), **options)
        return jp.FiniteSum(fn, rows, **options)

    excess, quantile = term(lambda x, z: z @ x - 1), stats.norm.isf(0.1)
    variance = term(lambda x, z: (z @ x, (z @ x) ** 2), outer=lambda x, m: m[1] - m[0] ** 2 - 1)
    limit, k = {
        "outer": (variance, 1.0),
        "CVaR": (jp.CVaR(excess, tail=0.1), stats.norm.pdf(quantile) / 0.1),
        "Chance": (jp.Chance(excess, at_most=0.1), quantile),
    }[kind]
    return jp.Problem(lambda x: -rewards @ x, inequality=limit), k


def risk(_):
    """On draws, the Jacobian of `limited_risk`'s solution, which rests on the curvature."""
    rewards = np.array([0.6, 0.8])
    for kind in ("outer", "CVaR", "Chance"):

        def solution(rewards, key, kind=kind):
            return jp.solve(limited_risk(kind, rewards)[0], jnp.full(2, 0.3), key=key).params

        found = [jax.jacrev(solution)(rewards, jax.random.key(seed)) for seed in SEEDS]
        expected = (np.eye(2) - np.outer(rewards, rewards)) / limited_risk(kind, rewards)[1]
        missed = np.linalg.norm(np.array(found) - expected, axis=(1, 2)) / np.linalg.norm(expected)
        yield {"term": kind, "largest relative error": missed.max()}


def cost(folder):
    """Median processor seconds of later calls, taken in turns. Seed 0's first calls compile."""
    for seed in SEEDS:
        problem, start = paper(folder, seed, name="bank")

        def solved(problem, start=start, seed=seed):
            return jp.solve(problem, start, key=jax.random.key(seed))

        calls = {
            "solve": solved,
            "gradient of params": jax.grad(lambda problem: solved(problem).params.sum()),
            "gradient of objective": jax.grad(lambda problem: solved(problem).objective),
        }
        each = [[_seconds(f, problem) for f in calls.values()] for _ in range(11)]
        seconds = np.median(each, axis=0)
        extra = {"extra solves": seconds[1] / seconds[0] - 1, "first gradient": each[0][1]}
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
    report.run_parts("derivatives", __doc__, (accuracy, noise, risk, cost, memory), seeds=SEEDS)


if __name__ == "__main__":
    main()
