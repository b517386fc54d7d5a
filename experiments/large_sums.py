"""jaxpen against SLSQP and IPOPT on large finite sums: time, passes, memory and compile time.

    python -m experiments.large_sums DATA
    python -m experiments.large_sums DATA --only bank loans --solvers jaxpen --no-save

All solvers get the same terms and start, and every answer is checked in float64 by `kkt.py`. Times
leave out compiling. They are medians over repeats, which alternate between the solvers, and then
over instances. The speed-up is over the faster peer. A pass is as many rows as the objective has,
whichever term they are from; for a peer, it is a distinct point. The peers run in float64 only.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxpen as jp
from experiments import peers, report
from experiments.oracle import Oracle, as_program
from experiments.workloads import WORKLOADS

TOL = {"float64": 1e-6, "float32": 1e-4}
SOLVERS = ("jaxpen", "slsqp", "ipopt")
GROWING = ("250k", "500k", "million")
# The peers need minutes for an instance of the others.
INSTANCES = {"bank": 8, "loans": 8, "bank-float32": 3, "loans-float32": 3, "adult": 2}


def compare(name, folder, seed, solvers, repeats):
    """For one instance, each solver's median time and passes, and its worst residuals."""
    problem, start = WORKLOADS[name](folder, seed)
    tol = TOL[start.dtype.name]
    oracle = Oracle(as_program(jax.tree.map(_as_float64, problem), start))
    runners = {}
    for solver in solvers:
        if solver == "jaxpen":
            _timed_solve(problem, start, 0)
            runners[solver] = partial(_run_jaxpen, problem, start, oracle)
        elif start.dtype == np.float64:
            runners[solver] = _peer_runner(solver, oracle, tol)
    rounds = [{solver: run(key) for solver, run in runners.items()} for key in range(repeats)]
    return {solver: _combined([runs[solver] for runs in rounds]) for solver in runners}


def _as_float64(leaf):
    return leaf.astype(float) if getattr(leaf, "dtype", None) == np.float32 else leaf


def _timed_solve(problem, start, seed):
    # float32 runs as it does for its users, with no float64 to fall back on.
    with jax.enable_x64(start.dtype == np.float64):
        key, began = jax.random.key(seed), time.perf_counter()
        result = jp.solve(problem, start, key=key, tol=TOL[start.dtype.name], progress=False)
        return jax.block_until_ready(result), time.perf_counter() - began


def _run_jaxpen(problem, start, oracle, seed):
    result, seconds = _timed_solve(problem, start, seed)
    verdict = oracle.verdict(result.params)
    verified = max(verdict["stationarity"], verdict["violation"]) <= TOL[start.dtype.name]
    rows = len(jax.tree.leaves(problem.objective.data)[0])
    return {
        "solved": bool(result.success) and verified,
        "seconds": seconds,
        "passes": (int(result.counts.samples) + int(result.counts.check_samples)) / rows,
        **verdict,
    }


def _peer_runner(peer, oracle, tol):
    """Find the peer's final iterate, and which of the two kinds of oracle is faster for it."""
    runs = {fused: peers.solve(peer, oracle, tol, fused=fused) for fused in (True, False)}

    def rank(fused):
        return not runs[fused].solved, peers.seconds(peer, oracle, runs[fused], fused=fused)

    fused = min(runs, key=rank)
    run = runs[fused]
    row = {"solved": run.solved, "passes": run.evaluations, **oracle.verdict(run.x)}
    return lambda _: row | {"seconds": peers.seconds(peer, oracle, run, fused=fused)}


def _combined(rows):
    combine = {"solved": all, "seconds": np.median, "passes": np.median, "objective": np.median}
    combine |= {"stationarity": np.max, "violation": np.max}
    return {key: how([row[key] for row in rows]) for key, how in combine.items()}


def summary(instances):
    """One row per solver. A peer that fails is charged only the time it took to give up."""
    rows = {solver: _combined([runs[solver] for runs in instances]) for solver in instances[0]}
    rivals = [solver for solver in rows if solver != "jaxpen"]
    if rivals and "jaxpen" in rows:
        speedups = [
            min(runs[peer]["seconds"] for peer in rivals) / runs["jaxpen"]["seconds"]
            for runs in instances
        ]
        rows["jaxpen"] |= {"speed-up": np.median(speedups), "least": min(speedups)}
    if {"jaxpen", "slsqp"} <= set(rows):
        gaps = [runs["jaxpen"]["objective"] - runs["slsqp"]["objective"] for runs in instances]
        rows["jaxpen"]["objective above SLSQP's"] = max(gaps)
    return rows


def first_call(name, folder):
    """Compile time and peak memory of one solve. It means something only in a fresh process."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem, start = jax.block_until_ready(WORKLOADS[name](folder, 0))
    first, second = (_timed_solve(problem, start, 0)[1] for _ in range(2))
    return {
        "first call s": first,
        "compile s": first - second,
        "data MB": sum(leaf.nbytes for leaf in jax.tree.leaves(problem.objective.data)) / 1e6,
        "peak MB": _peak_megabytes(),
    }


def _peak_megabytes():
    """Linux only. `ru_maxrss` would not do: a child starts with its parent's peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _print_growth(results):
    small, large = (results.get(name, {}) for name in (GROWING[0], GROWING[-1]))
    if "first call" in small and "first call" in large:
        before, after = small["first call"], large["first call"]
        slope = (after["peak MB"] - before["peak MB"]) / (after["data MB"] - before["data MB"])
        constant = after["peak MB"] - slope * after["data MB"]
        growth = large["solvers"]["jaxpen"]["seconds"] / small["solvers"]["jaxpen"]["seconds"]
        print(f"{after['data MB'] / before['data MB']:.3g}× the rows take {growth:.3g}× the time.")
        print(f"Peak memory is {slope:.2f}× the data plus {constant:.0f} MB.")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", help="the folder of public data sets")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--seeds", type=int, help="instances of each; by default 1 to 8")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-first-call", action="store_true", help="skip compile time and memory")
    parser.add_argument("--no-save", action="store_true", help="keep the stored results")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    results = {}
    for name in options.only:
        seeds = range(options.seeds or INSTANCES.get(name, 1))
        instances = [
            compare(name, options.data, s, options.solvers, options.repeats) for s in seeds
        ]
        entry = results[name] = {"seeds": seeds, "solvers": summary(instances)}
        print(f"\n{name}")
        report.print_table({"solver": solver, **row} for solver, row in entry["solvers"].items())
        if name in ("bank", *GROWING) and "jaxpen" in options.solvers and not options.no_first_call:
            entry["first call"] = in_fresh_process(first_call, name, options.data)
            report.print_table([entry["first call"]])
        if not options.no_save:
            # A workload is replaced whole: times from different runs are not comparable.
            stored = report.read_results("large_sums") | {name: entry}
            report.write_results("large_sums", stored, seeds=None, packages=("cyipopt-wheels",))
    _print_growth(results)


if __name__ == "__main__":
    main()
