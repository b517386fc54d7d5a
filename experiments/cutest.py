"""jaxpen, SLSQP and IPOPT on small CUTEst problems, to 1e-6 in float64.

    python -m experiments.cutest --jobs 2
    python -m experiments.cutest --suite equality --solvers jaxpen --only HS56 BT1
    python -m experiments.cutest --solvers      # no runs: the stored results' summary and figure

A peer has solved a problem if any of its iterates passes `kkt.py`. jaxpen has if it reports success
and the point it returns passes. New runs replace their own entries in `results/cutest.json`.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np

from experiments import cutest_problems, peers, report
from experiments.oracle import Oracle

TOL = 1e-6
MAX_OPERATIONS = 5000
SOLVERS = ("jaxpen", *peers.PEERS)
LABELS = {
    "jaxpen": "jaxpen",
    "slsqp": "SLSQP",
    "ipopt": "IPOPT (L-BFGS)",
    "ipopt-exact": "IPOPT (exact Hessians)",
}


def run_problem(name, solvers, seconds):
    """One row per solver."""
    peers.IPOPT_OPTIONS["max_wall_time"] = seconds
    oracle = Oracle(cutest_problems.program(name))
    rows = {
        solver: _run_jaxpen(name, oracle, seconds)
        if solver == "jaxpen"
        else _run_peer(solver, oracle)
        for solver in solvers
    }
    # Hundreds of compiled solvers would exhaust the process's memory maps.
    jax.clear_caches()
    return rows


def _run_peer(peer, oracle):
    if peer == "ipopt-exact" and oracle.operations() > MAX_OPERATIONS:
        return {"solved": False, "status": "not run: its Hessian takes minutes to compile"}
    run = peers.solve(peer, oracle, TOL)
    row = {
        "solved": run.solved,
        "evaluations": run.evaluations,
        "iterations": run.iterations,
        "status": run.message[:40],
    }
    return row | _rounded(oracle.verdict(run.x))


def _run_jaxpen(name, oracle, seconds):
    import jaxpen as jp

    try:
        result = jp.solve(
            *cutest_problems.problem(name),
            tol=TOL,
            max_seconds=seconds,
            progress=False,
        )
    except Exception as error:  # A refusal or a crash is a failure on this problem alone.
        return {"solved": False, "status": f"{type(error).__name__}: {error}"[:200]}
    verdict = oracle.verdict(result.params)
    verified = max(verdict["stationarity"], verdict["violation"]) <= TOL
    return {
        "solved": bool(result.success) and verified,
        # Each iteration evaluates one point, whether it is then accepted or not.
        "evaluations": int(result.iterations),
        "iterations": int(result.iterations),
        "status": jp.Status(int(result.status)).name,
        "false_success": bool(result.success) and not verified,
        **_rounded(verdict),
    }


def _rounded(verdict):
    return {key: float(f"{value:.7g}") for key, value in verdict.items()}


def run(names, solvers, jobs, seconds):
    """Yield `(name, rows)` for each problem, in order."""
    work = partial(run_problem, solvers=solvers, seconds=seconds)
    if jobs == 1:
        yield from zip(names, map(work, names), strict=True)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from zip(names, pool.map(work, names), strict=True)


def summarise(suite, results):
    """Print the counts, and every problem on which jaxpen is behind or wrong."""
    names = cutest_problems.names(suite)
    solved = {s: {n for n, row in rows.items() if row["solved"]} for s, rows in results.items()}
    common = set.intersection(*solved.values())
    by_peers = set().union(*(solved[solver] for solver in solved if solver != "jaxpen"))
    print(f"\n{suite}: {len(names)} problems; a peer solves {len(by_peers)}, all {len(common)}")
    report.print_table(
        {
            "solver": solver,
            "run": len(rows),
            "solved": len(solved[solver]),
            "false success": sum(row.get("false_success", False) for row in rows.values())
            if solver == "jaxpen"
            else None,
            "median evaluations where all solve": np.median(
                [rows[name]["evaluations"] for name in common] or np.nan
            ),
            "iterations": np.median(
                [rows[name].get("iterations", np.nan) for name in common] or np.nan
            ),
        }
        for solver, rows in results.items()
    )
    ours = results.get("jaxpen", {})
    behind = [
        {"problem": name, **row, "solved by": " ".join(s for s in solved if name in solved[s])}
        for name, row in sorted(ours.items())
        if row.get("false_success") or (name in by_peers and not row["solved"])
    ]
    if behind:
        print("Solved by a peer and not by jaxpen, or a false success:")
        columns = ("problem", "status", "evaluations", "stationarity", "violation", "solved by")
        report.print_table(behind, columns)
    if ours:
        print("Solved by jaxpen alone:", " ".join(sorted(solved["jaxpen"] - by_peers)) or "none")


def draw_profile(results):
    """Dolan and Moré's profile of evaluations, of the solvers that have run a whole suite."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.6), layout="constrained")
    titles = (
        "Equalities only",
        "Inequalities or bounds",
        "Held out: equations",
        "Held out: bounds",
    )
    panels = figure.subplots(2, 2, sharey=True).ravel()
    for axes, suite, title in zip(panels, cutest_problems.SUITES, titles, strict=True):
        names = cutest_problems.names(suite)
        costs = {
            solver: np.array(
                [rows[n]["evaluations"] if rows[n]["solved"] else np.inf for n in names]
            )
            for solver, rows in results.get(suite, {}).items()
            if set(names) <= set(rows)
        }
        factors = np.geomspace(1, 128, 1000)
        for solver, cost in costs.items():
            within = cost <= factors[:, None] * np.min(list(costs.values()), axis=0)
            index = SOLVERS.index(solver)
            axes.step(
                factors,
                (within & np.isfinite(cost)).mean(axis=1),
                where="post",
                color=f"C{index}",
                linestyle=("-", "--", ":", "-.")[index],
                label=f"{LABELS[solver]}: {np.isfinite(cost).sum()} solved",
            )
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlim=(1, 128), ylim=(0, 1), title=f"{title} ({len(names)} problems)")
        axes.set_xlabel("evaluations, as a multiple of the best solver's")
        if costs:
            axes.legend(loc="lower right", frameon=False)
    figure.supylabel("share of problems solved", fontsize="medium")
    report.FIGURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(report.FIGURES / "cutest_profile.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    suites = cutest_problems.SUITES
    parser.add_argument("--suite", nargs="+", choices=suites, default=suites)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these problems only")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--seconds", type=float, default=120.0, help="for jaxpen and for IPOPT")
    parser.add_argument("--no-save", action="store_true", help="keep the stored results and figure")
    options = parser.parse_args()
    suite_of = {name: suite for suite in options.suite for name in cutest_problems.names(suite)}
    if unknown := set(options.only or ()) - set(suite_of):
        parser.error(f"not in the chosen suites: {' '.join(sorted(unknown))}")

    def merged(results, name, rows):
        for solver, row in rows.items():
            results.setdefault(suite_of[name], {}).setdefault(solver, {})[name] = row
        return results

    results, start = report.read_results("cutest"), time.perf_counter()
    names = (options.only or list(suite_of)) if options.solvers else []
    for name, rows in run(names, options.solvers, options.jobs, options.seconds):
        merged(results, name, rows)
        outcomes = (_outcome(solver, row) for solver, row in rows.items())
        print(f"{time.perf_counter() - start:4.0f} s {name:9}", " | ".join(outcomes), flush=True)
        if not options.no_save:
            # Saved after each problem, on top of the file as it is now: a run may be cut short.
            stored = merged(report.read_results("cutest"), name, rows)
            report.write_results("cutest", stored, seeds=[], packages=("sif2jax", "cyipopt-wheels"))
    for suite in options.suite:
        if suite in results:
            summarise(suite, results[suite])
    if not options.no_save:
        draw_profile(results)


def _outcome(solver, row):
    if row["solved"]:
        return f"{solver} {row['evaluations']}"
    if "evaluations" not in row:
        return f"{solver} {row['status']}"
    residuals = f"{row['stationarity']:.1e} {row['violation']:.1e}"
    return f"{solver} FAILED after {row['evaluations']} ({row['status']}; {residuals})"


if __name__ == "__main__":
    main()
