"""jaxpen and IPOPT on CUTEst's constrained problems above 200 variables or constraints.

    python -m experiments.cutest_large
    python -m experiments.cutest_large --suite large-tuned --solvers jaxpen --only CLNLBEAM
    python -m experiments.cutest_large --solvers      # no runs: the stored results' summary

Both have default settings, in float64. jaxpen has solved a problem if it reports success and its
point passes `kkt.py` at the tolerance that it states. IPOPT has if it says so, or its point passes
at 1e-6. Each run has a process of its own, and caps on its CPU time and memory.
"""

import argparse
import multiprocessing
import resource
import time

import jax
import numpy as np

from experiments import cutest_problems, report, sparse_peer

TOL = 1e-6
SOLVERS = ("jaxpen", "ipopt")
_SETUP_SECONDS, _MOST_BYTES = 20, 8 * 10**9


def _run_ipopt(name, seconds):
    program = cutest_problems.program(name)
    found = sparse_peer.SparseIpopt(program).solve(seconds)
    residuals = sparse_peer.residuals(program, found.x, found.multipliers)
    return {
        "solved": bool(found.status in (0, 1) or residuals.within(TOL)),
        "status": found.status,
        "iterations": found.iterations,
        "objective": found.objective,
        **residuals._asdict(),
    }


def _run_jaxpen(name, seconds):
    import jaxpen as jp

    clock = []

    def is_late(_):
        clock.append(time.process_time())
        return clock[-1] - clock[0] > seconds

    result = jp.solve(*cutest_problems.problem(name), callback=is_late, progress=False)
    multipliers = np.concatenate([[], *map(np.ravel, jax.tree.leaves(result.multipliers[:2]))])
    residuals = sparse_peer.residuals(cutest_problems.program(name), result.params, multipliers)
    verified = residuals.within(max(TOL, float(result.tol)))
    return {
        "solved": bool(result.success) and verified,
        "false_success": bool(result.success) and not verified,
        "status": jp.Status(int(result.status)).name,
        "iterations": int(result.iterations),
        "objective": float(result.objective),
        "tol": float(result.tol),
        **residuals._asdict(),
    }


def _report(solver, name, seconds, pipe):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # Some problems take long to build their data, which is no solver's fault.
    cutest_problems.program(name)
    loaded = time.process_time()
    resource.setrlimit(resource.RLIMIT_CPU, (int(loaded + seconds + _SETUP_SECONDS),) * 2)
    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES,) * 2)
    try:
        row = {"jaxpen": _run_jaxpen, "ipopt": _run_ipopt}[solver](name, seconds)
    except Exception as error:  # A refusal or a crash is a failure on this problem alone.
        row = {"solved": False, "status": f"{type(error).__name__}: {error}"[:200]}
    pipe.send(row | {"cpu_seconds": round(time.process_time() - loaded, 1)})


def run(solver, name, seconds):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["asdex", "cyipopt", "equinox", "jaxpen", "experiments.sparse_peer"]
    )
    ours, theirs = context.Pipe()
    process = context.Process(target=_report, args=(solver, name, seconds, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        return {"solved": False, "status": "out of time or memory"}
    finally:
        process.kill()
        process.join()


def summarise(suite, results):
    solved = {s: {n for n, row in rows.items() if row["solved"]} for s, rows in results.items()}
    common = set.intersection(*solved.values())
    print(f"\n{suite}: {len(cutest_problems.names(suite))} problems; all solve {len(common)}")
    report.print_table(
        {
            "solver": solver,
            "run": len(rows),
            "solved": len(solved[solver]),
            "false success": sum(row.get("false_success", False) for row in rows.values()),
            "median iterations where all solve": np.median([rows[n]["iterations"] for n in common]),
            "alone": " ".join(sorted(solved[solver] - common)),
        }
        for solver, rows in results.items()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    suites = cutest_problems.LARGE_SUITES
    parser.add_argument("--suite", nargs="+", choices=suites, default=suites)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these problems only")
    parser.add_argument("--seconds", type=float, default=10.0, help="CPU, after one iteration")
    options = parser.parse_args()
    for suite in options.suite:
        for name in cutest_problems.names(suite):
            for solver in options.solvers if name in (options.only or [name]) else ():
                row = run(solver, name, options.seconds)
                print(
                    name,
                    solver,
                    *(f"{v:.6g}" if type(v) is float else v for v in row.values()),
                    flush=True,
                )
                # Saved after each run, on top of the file as it is now: this may be cut short.
                stored = report.read_results("cutest_large")
                stored.setdefault(suite, {}).setdefault(solver, {})[name] = row
                packages = "sif2jax", "cyipopt-wheels", "asdex", "qdldl"
                report.write_results("cutest_large", stored, seeds=[], packages=packages)
        summarise(suite, report.read_results("cutest_large")[suite])


if __name__ == "__main__":
    main()
