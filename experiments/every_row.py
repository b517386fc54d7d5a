"""A limit on every row of a large table, against HiGHS and against independent truth.

    python -m experiments.every_row PART [--rows N] [--parameters N] [--limit S] [--peers NAME ...]

Times are on the clock, and those of a first call include compiling. Nothing in the solver was
chosen on the part `portfolio`.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpen as jp
from experiments import report

NEAREST = 2000
PEERS = ("simplex", "interior point", "simplex on the dual")


def timed(function, *args, **options):
    began = time.perf_counter()
    found = jax.block_until_ready(function(*args, **options))
    return found, time.perf_counter() - began


def solve_twice(problem, start, margins_of):
    first = timed(jp.solve, problem, start)[1]
    result, later = timed(jp.solve, problem, start)
    margins = margins_of(jax.tree.map(np.asarray, result.params))
    row = {
        "solver": "jaxpen",
        "success": bool(result.success),
        "seconds": first,
        "later call": later,
        "iterations": int(result.iterations),
        "passes": (result.counts.samples + result.counts.check_samples) / len(margins),
        "rows over": int((margins > 0).sum()),
        "objective": float(result.objective),
    }
    return row, np.argsort(-margins)[:NEAREST]


def highs(peer, c, a, b, **options):
    """The optimum of min c·w under a·w ≤ b, or None. Presolve only slows these problems down."""
    options |= {"presolve": False}
    if peer == "simplex on the dual":
        found = optimize.linprog(b, A_eq=a.T, b_eq=-c, method="highs-ds", options=options)
        return -found.fun if found.success else None
    method = "highs-ds" if peer == "simplex" else "highs-ipm"
    found = optimize.linprog(c, a, b, bounds=(None, None), method=method, options=options)
    return found.fun if found.success else None


def programme(c, a, b, options):
    """A point that meets all the rows, and is optimal on some, is optimal on all."""
    limit = jp.Chance(jp.FiniteSum(lambda w, row: row[0] @ w - row[1], (a, b)), at_most=0)
    problem = jp.Problem(lambda w: c @ w, inequality=limit)
    ours, nearest = solve_twice(problem, jnp.zeros(len(c)), lambda w: a @ w - b)
    yield ours | {"error": abs(ours["objective"] / highs("simplex", c, a[nearest], b[nearest]) - 1)}
    for peer in options.peers:
        best, seconds = timed(highs, peer, c, a, b, time_limit=options.limit)
        row = {"solver": f"HiGHS, {peer}", "success": best is not None, "seconds": seconds}
        row["over our first call"] = seconds / ours["seconds"]
        yield row | ({} if best is None else {"error": abs(ours["objective"] / best - 1)})


def linear(options):
    """Random half-spaces about the origin."""
    rng, shape = np.random.default_rng(0), (options.rows, options.parameters)
    a, b = rng.normal(size=shape), 1 + rng.uniform(size=options.rows)
    return programme(rng.normal(size=options.parameters), a, b, options)


def portfolio(options):
    """The best mean return that loses at most 10% in any heavy-tailed, correlated scenario."""
    rng, n = np.random.default_rng(1), options.parameters
    factors = rng.standard_t(4, (options.rows, 3)) @ rng.normal(0.02, 0.02, (3, n))
    own = rng.standard_t(4, (options.rows, n)) * rng.uniform(0.005, 0.05, n)
    returns = rng.uniform(0, 0.01, n) + factors + own
    return programme(-returns.mean(0), -returns, np.full(options.rows, 0.1), options)


def ball(options):
    """The smallest ball about a cloud. Any weights on its points give a lower bound on r²."""
    rng, n = np.random.default_rng(2), options.parameters - 1
    points = 5 + rng.normal(size=(options.rows, n)) * rng.uniform(0.5, 2, n)
    inside = jp.FiniteSum(lambda p, x: ((x - p[:-1]) ** 2).sum() - p[-1], points)
    problem = jp.Problem(lambda p: p[-1], inequality=jp.Chance(inside, at_most=0))
    ours, nearest = solve_twice(
        problem, jnp.zeros(n + 1), lambda p: ((points - p[:-1]) ** 2).sum(1) - p[-1]
    )
    outermost = points[nearest[: 10 * n]] - points.mean(0)
    squares = (outermost**2).sum(1)
    dual = optimize.minimize(
        lambda u: (u @ outermost) @ (u @ outermost) - u @ squares,
        np.full(len(squares), 1 / len(squares)),
        jac=lambda u: 2 * outermost @ (u @ outermost) - squares,
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints=optimize.LinearConstraint(np.ones(len(squares)), 1, 1),
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    yield ours | {"error": abs(ours["objective"] / -dual.fun - 1)}


PARTS = {part.__name__: part for part in (linear, portfolio, ball)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--parameters", type=int, default=20)
    parser.add_argument("--limit", type=float, default=60, help="for each of HiGHS's methods")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    name, rows = f"{options.part} {options.rows} by {options.parameters}", []
    for row in PARTS[options.part](options):
        rows.append(row)
        known = report.read_results("every_row")
        report.write_results("every_row", known | {name: rows}, seeds="0 to 2")
    report.print_table(rows)


if __name__ == "__main__":
    main()
