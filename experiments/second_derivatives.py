"""The jobs that need second derivatives or care with units, against their known optima.

    python -m experiments.second_derivatives

Their times beside IPOPT's are in `first_call.py`.
"""

import time

import jax

import jaxpen as jp
from experiments import jobs, report

REGRESSIONS = ((1000, 1), (1000, 5), (1000, 20))
"""Features and outputs."""


def _solved(problem, start):
    began = time.perf_counter()
    result = jax.block_until_ready(jp.solve(problem, start, key=jax.random.key(0)))
    row = {"success": result.success, "iterations": result.iterations}
    return result, row | {"first call s": time.perf_counter() - began}


def known(name):
    problem, start = getattr(jobs, name)()
    result, row = _solved(problem, start)
    objective = result.objective
    if name == "random_rod":
        # The optimum is that on these draws.
        objective = jax.vmap(problem.objective.fn, (None, 0))(
            result.params, jobs.rod_draws()
        ).mean()
    return row | {"objective's error": float(objective) / jobs.OPTIMA[name] - 1}


def raw_against_standardised(features, outputs, rows=2500):
    runs = (_solved(*jobs.regression(features, outputs, orders=o, rows=rows)) for o in (0, 5))
    (standard, _), (raw, row) = runs
    passes = {"passes": raw.counts.samples / rows, "standardised": standard.counts.samples / rows}
    return row | {"objective's error": float(raw.objective / standard.objective) - 1} | passes


def main():
    jax.config.update("jax_enable_x64", True)
    rows = {name: known(name) for name in ("cart_pole", "least_variance", "random_rod")}
    rows |= {f"regression {n} × {k}": raw_against_standardised(n, k) for n, k in REGRESSIONS}
    report.print_table({"job": name, **row} for name, row in rows.items())
    report.write_results("second_derivatives", rows, seeds=[0])


if __name__ == "__main__":
    main()
