"""Scrambled Sobol points beside plain draws, rare events, jumps, and the verdict's coverage.

    python -m experiments.simulators
    python -m experiments.simulators --only accuracy figure

Runs are plain calls with JAX's defaults. Times are processor seconds of later calls, and draws
include the check's.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxpen as jp
from experiments import jobs, report
from experiments.simulators import problems

SEEDS, COVERAGE_SEEDS = 50, 400


def run(problem, start, seeds, **options):
    """Return the results, with the draws and the seconds of each."""
    results, seconds = [], []
    for seed in seeds:
        began = time.process_time()
        results.append(jp.solve(problem, start, key=jax.random.key(seed), **options))
        seconds.append(time.process_time() - began)
    draws = [result.counts.samples + result.counts.check_samples for result in results]
    return results, np.array(draws, float), np.array(seconds)


def beside_plain(name, problem, start, seeds, **options):
    row = {"job": name}
    for way, stated in (("Sobol", problem), ("plain", problems.with_plain_draws(problem))):
        run(stated, start, [0])
        results, draws, seconds = run(stated, start, seeds, **options)
        row[f"{way} solved"] = sum(bool(result.success) for result in results)
        row |= {f"{way} draws": np.median(draws), f"{way} s": np.median(seconds)}
    return row | {f"ratio of {a}": row[f"plain {a}"] / row[f"Sobol {a}"] for a in ("draws", "s")}


def default_tol(problem, start):
    """Return the tolerance that plain draws get by default, which is 1e-2 of the terms' scales."""
    result = run(problems.with_plain_draws(problem), start, [0])[0][0]
    return np.asarray(result._diagnosis["tolerances"], float)


def accuracy():
    """Plain draws get 90 s, which on the rod they use up."""
    for make, divisor in ((problems.farm, 10), (problems.farm, 100), (jobs.random_rod, 10)):
        tol, name = tuple(default_tol(*make()) / divisor), f"{make.__name__} to {0.01 / divisor:g}"
        yield beside_plain(name, *make(), [1], tol=tol, max_seconds=90, max_samples=10**10)


def overhead():
    for make in (problems.queue, problems.rejection):
        tol = tuple(default_tol(*make()))
        yield beside_plain(f"{make.__name__}, same tol", *make(), range(1, 6), tol=tol)
        yield beside_plain(f"{make.__name__}, default", *make(), range(1, 6))


def rare():
    for limit in (1e-6, 1e-9):
        results, draws, seconds = run(*problems.walls(limit), range(SEEDS))
        heights = np.array([result.params for result in results], float)
        rates = np.array(list(map(problems.flood_rate, heights))) / limit
        yield {
            "at_most": limit,
            "solved": sum(bool(result.success) for result in results),
            "within the limit": (rates <= 1).sum(),
            "rate over limit": [rates.min(), rates.max()],
            "largest excess cost": max(heights @ problems.WALL_COSTS)
            / problems.least_wall_cost(limit)
            - 1,
            "most draws": draws.max(),
            "first s": seconds[0],
            "later s": np.median(seconds),
        }


def jumps():
    cases = (problems.prices, problems.best_prices()[0]), (problems.seats, problems.best_fare())
    for make, best in cases:
        results, draws, seconds = run(*make(), range(SEEDS))
        errors = np.array([np.abs(np.asarray(r.params) / best - 1).max() for r in results])
        solved = np.array([result.success for result in results])
        yield {
            "job": make.__name__,
            "solved": solved.sum(),
            "solved but 2% off": (solved & (errors > 0.02)).sum(),
            "largest error": errors.max(),
            "median draws": np.median(draws),
            "first s": seconds[0],
            "later s": np.median(seconds),
        }


def many_jumps():
    (result,), (draws,), (seconds,) = run(*problems.prices(40), [0])
    best, loss = problems.best_prices(40)
    gap = 1 - loss(np.asarray(result.params, float)) / loss(best)
    yield {"solved": result.success, "gap": gap, "draws": draws, "first s": seconds}


def coverage():
    """A run is covered if the true residual is within its bound, or the true rate its limit."""
    for make in (problems.smooth, problems.skewed, problems.kinked):
        problem, start, gradient = make()
        results = run(problem, start, range(COVERAGE_SEEDS))[0]
        true = [np.linalg.norm(gradient(np.asarray(r.params, float))) for r in results]
        covered = np.array(true) <= [result.stationarity for result in results]
        solved = sum(bool(result.success) for result in results)
        yield {"kind": make.__name__, "solved": solved, "covered": covered.mean()}
    limit = jp.Chance(jp.Expectation(lambda x, z: jnp.abs(z) - x, jax.random.normal), at_most=1e-7)
    problem = jp.Problem(lambda x: x, inequality=limit)
    results = run(problem, jnp.asarray(5.0), range(COVERAGE_SEEDS))[0]
    holds = np.array([2 * stats.norm.sf(float(result.params)) <= 1e-7 for result in results])
    solved = np.array([result.success for result in results])
    yield {"kind": "rare", "solved": solved.sum(), "covered": (holds | ~solved).mean()}


def figure():
    """The error of the returned point under a budget that no tolerance cuts short."""
    page, budgets = Figure(figsize=(8, 3.2), layout="constrained"), 4 ** np.arange(6, 11)
    for axes, make in zip(page.subplots(1, 2), (problems.smooth, problems.kinked), strict=True):
        problem, start, gradient = make()
        for way, stated in (
            ("scrambled Sobol", problem),
            ("plain", problems.with_plain_draws(problem)),
        ):
            errors = []
            for budget in budgets:
                results = run(stated, start, range(8), tol=1e-8, max_samples=int(budget))[0]
                true = [np.linalg.norm(gradient(np.asarray(r.params, float))) for r in results]
                errors.append(np.median(true))
            axes.loglog(budgets, errors, "o-", label=way)
            yield {"job": make.__name__, "draws": way, "errors": errors}
        axes.set(xlabel="max_samples", ylabel="true stationarity", title=f"A {make.__name__} term")
        axes.legend()
    page.savefig(report.FIGURES / "error_against_draws.png")


def main():
    parts = accuracy, overhead, rare, jumps, many_jumps, coverage, figure
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        rows = []
        for row in parts[name]():
            rows.append(row)
            found = report.read_results("simulators") | {name: rows}
            report.write_results("simulators", found, seeds=range(SEEDS))
        report.print_table(rows)


if __name__ == "__main__":
    main()
