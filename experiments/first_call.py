"""Each solver's first call, with its compilation, and its later calls, in a fresh process.

    python -m experiments.first_call DATA
    python -m experiments.first_call DATA --only crane --no-save

There is no disk cache. A peer is charged for compiling its oracles and for its run up to the first
iterate that passes `kkt.py`; its first and its later calls each use the kind of oracle that suits
them. jaxpen has its default settings, and its answer gets the same check.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxpen as jp
from experiments import cutest_problems, held_out, jobs, peers, report
from experiments.oracle import Oracle, as_program
from experiments.workloads import WORKLOADS

TOL = 1e-6
LINEUPS = {
    "bank": ("jaxpen", "jaxpen-jit", "ipopt", "ipopt-exact", "slsqp"),
    "loans": ("jaxpen", "jaxpen-jit", "ipopt", "slsqp"),
    "million": ("jaxpen", "ipopt", "slsqp"),
    # Exact Hessians took IPOPT minutes on this one.
    "crane": ("jaxpen", "ipopt"),
    "whitening": ("jaxpen", "ipopt"),
    "multinomial": ("jaxpen", "ipopt"),
    **dict.fromkeys(held_out.SUMS, ("jaxpen", "ipopt", "ipopt-exact")),
    "cutest": ("jaxpen", "ipopt"),
}
CUTEST_STRIDE = 12
LATER_SECONDS, MOST_REPEATS = 1.5, 15


def _problem(name, folder):
    if name in WORKLOADS:
        return WORKLOADS[name](folder, 0)
    if name in held_out.SUMS:
        return held_out.SUMS[name]()
    return getattr(jobs, name)() if name in jobs.__dict__ else cutest_problems.problem(name)


def _repeated(first, later):
    """The median of as many later calls as fit in a few seconds; None after a long first call."""
    if first > 10:
        return None
    times = [later(1)]
    while len(times) < MOST_REPEATS and sum(times) < LATER_SECONDS:
        times.append(later(len(times) + 1))
    return np.median(times)


def _jaxpen(problem, start, oracle, jit):
    keys, results = [jax.random.key(seed) for seed in range(MOST_REPEATS + 1)], []

    def timed(number):
        began = time.perf_counter()
        result = jp.solve(problem, start, key=keys[number], jit=jit, progress=False)
        results.append(jax.block_until_ready(result))
        return time.perf_counter() - began

    first = timed(0)
    # A compiled solve's first call is nearly all compilation.
    later, result = _repeated(0 if jit else first, timed), results[0]
    verdict = oracle.verdict(result.params)
    solved = bool(result.success) and max(verdict["stationarity"], verdict["violation"]) <= TOL
    return {"solved": solved, "first": first, "later": later, "iterations": int(result.iterations)}


def _peer(peer, oracle):
    def timed(function, *args):
        began = time.perf_counter()
        function(*args)
        return time.perf_counter() - began

    def compiling(function, *args):
        return timed(function, *args) - timed(function, *args)

    x, weights = oracle.program.start, np.ones(1 + sum(oracle.counts))
    costs = {True: compiling(oracle.first_order, x)}
    costs[True] += compiling(oracle.hessian, x, weights) if peer == "ipopt-exact" else 0
    costs[False] = costs[True] + compiling(oracle.values, x)
    rows = []
    for fused, cost in costs.items():
        run = peers.solve(peer, oracle, TOL, fused=fused)
        # A run that failed is charged the time that it took to give up.
        seconds = run.seconds
        if run.solved and seconds < 5 * LATER_SECONDS:
            seconds = _repeated(
                0, lambda _, r=run, f=fused: peers.seconds(peer, oracle, r, fused=f)
            )
        rows.append({"solved": run.solved, "first": cost + seconds, "later": seconds})
        rows[-1]["iterations"] = run.iterations
        # Values alone can only save time where trial points are rejected.
        if run.evaluations <= 1.1 * run.iterations or not run.solved:
            break
    rows = [row for row in rows if row["solved"]] or rows
    return {key: min(row[key] for row in rows) for key in rows[0]}


def measure(name, solver, folder):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem, start = jax.block_until_ready(_problem(name, folder))
    if name in held_out.SUMS:
        # The faster setting of IPOPT needs less than this.
        peers.IPOPT_OPTIONS["max_wall_time"] = 5.0
    is_ours = name in LINEUPS
    oracle = Oracle(as_program(problem, start) if is_ours else cutest_problems.program(name))
    # Whoever compiles first in a process pays for starting the compiler. Nobody is charged for it.
    jax.jit(jax.grad(jax.numpy.sin))(1.0)
    if solver.startswith("jaxpen"):
        return _jaxpen(problem, start, oracle, jit=True if solver == "jaxpen-jit" else None)
    return _peer(solver, oracle)


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def compare(name, folder, solvers, rounds):
    """Medians over rounds, which alternate between the solvers, or else over CUTEst problems."""
    names = [name] * rounds
    if name == "cutest":
        suites = cutest_problems.SUITES[:2]
        names = [n for suite in suites for n in cutest_problems.names(suite)][::CUTEST_STRIDE]
    runs = [{s: in_fresh_process(measure, each, s, folder) for s in solvers} for each in names]

    def combined(solver, key):
        found = [run[solver][key] for run in runs]
        return f"{sum(found)} of {len(found)}" if key == "solved" else found[0] and np.median(found)

    return {solver: {key: combined(solver, key) for key in runs[0][solver]} for solver in solvers}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", help="the folder of public data sets")
    parser.add_argument("--only", nargs="+", choices=LINEUPS, default=list(LINEUPS))
    parser.add_argument("--solvers", nargs="+", help="by default, those that suit each problem")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--no-save", action="store_true", help="keep the stored results")
    options = parser.parse_args()
    for name in options.only:
        rows = compare(name, options.data, options.solvers or LINEUPS[name], options.rounds)
        print(f"\n{name}: seconds")
        report.print_table({"solver": solver, **row} for solver, row in rows.items())
        if not options.no_save:
            stored = report.read_results("first_call") | {name: rows}
            report.write_results("first_call", stored, seeds=None, packages=("cyipopt-wheels",))


if __name__ == "__main__":
    main()
