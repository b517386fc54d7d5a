"""Many different solves in one process: what they compile, what they keep, and how soon they stop.

python -m experiments.repeated DATA
"""

import argparse
import os
import signal
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp
from experiments import jobs, report, workloads

SOLVES = 200


def _timed(problem, start, **options):
    began = time.perf_counter()
    result = jax.block_until_ready(jp.solve(problem, start, key=jax.random.key(0), **options))
    return result, time.perf_counter() - began


def _classifier(X, y, radius):
    loss = jp.FiniteSum(lambda w, row: jnp.logaddexp(0, -row[1] * (row[0] @ w)), (X, y))
    return jp.Problem(loss, inequality=lambda w: w @ w - radius), np.zeros(X.shape[1])


def changes(folder):
    """Seconds and compilations, for the first call and after each kind of change."""
    compiled, rows = [], {}
    jax.random.key(0)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: "backend_compile" in event and compiled.append(event)
    )
    X, y = map(np.asarray, workloads.table(folder, "bank"))
    cases = {"first call": (0, 1.0), "new lambdas": (0, 1.0), "new level": (0, 2.0)}
    for name, (dropped, radius) in (cases | {"7 rows fewer": (7, 2.0)}).items():
        compiled.clear()
        result, seconds = _timed(*_classifier(X[dropped:], y[dropped:], radius))
        rows[name] = {"solved": result.success, "seconds": seconds, "compiled": len(compiled)}
    return rows


def memory():
    """Resident megabytes as solves of new functions and shapes go by. Linux only."""
    random, rows = np.random.default_rng(0), {}
    for number in range(1, SOLVES + 1):
        X = random.normal(size=(600 + number, 3 + number % 17))
        assert _timed(*_classifier(X, np.sign(X[:, 0] + X[:, 1]), 1.0))[0].success
        if number == 1 or number % 50 == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            rows[number] = {"MB": pages * os.sysconf("SC_PAGE_SIZE") / 1e6}
    return rows


def stopping(after=2.0):
    """The seconds from the request to the checked result, on the whitening job."""
    problem, start = jobs.whitening()
    _timed(problem, start, max_iterations=6)
    _, check = _timed(problem, start, max_iterations=0)
    by_clock = _timed(problem, start, max_seconds=after)[1]
    threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
    by_hand = _timed(problem, start)[1]
    delays = {"max_seconds": by_clock - after, "Ctrl-C": by_hand - after, "one check alone": check}
    return {name: {"seconds": seconds} for name, seconds in delays.items()}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", help="the folder of public data sets")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = {"changes": changes(options.data), "memory": memory(), "stopping": stopping()}
    for name, rows in results.items():
        report.print_table({name: case, **row} for case, row in rows.items())
    report.write_results("repeated", results, seeds=[0])


if __name__ == "__main__":
    main()
