"""Compiled sparse solves beside CasADi: batches, a predictive controller, and a second stage.

    python -m experiments.control
    python -m experiments.control --only batch loop
    python -m experiments.control --only device     # on an accelerator, with no peer

Times are processor seconds in float64, but `device` goes by the clock. The solvers take turns, and
each figure is the median of its later calls. A first call includes building or compiling.
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp
from experiments import control_problems as cp
from experiments import report

KEY, POSITIONS = jax.random.key(0), (0.5, 1.5)


def timed(function, clock=time.process_time):
    began = clock()
    found = jax.block_until_ready(function())
    return clock() - began, found


def race(makers, rounds, clock=time.process_time):
    """Return for each maker of a call its first time, its later time, and what it found."""
    calls, first, later, found = {}, {}, {name: [] for name in makers}, {}
    for name, make in makers.items():
        building, calls[name] = timed(make, clock)
        seconds, found[name] = timed(calls[name], clock)
        first[name] = building + seconds
    for _ in range(rounds):
        for name, call in calls.items():
            later[name].append(timed(call, clock)[0])
    return {name: (first[name], np.median(later[name]), found[name]) for name in makers}


def peers(name, *arguments):
    from experiments import control_peer

    make = getattr(control_peer, name)
    return {each: functools.partial(make, each, *arguments) for each in control_peer.SOLVERS}


def compared(job, times, own="jaxpen", count=1):
    """Return a row with the later times in ms for each of `count`, and the ratio to the best."""
    others = [name for name in ("ipopt", "fatrop") if name in times]
    row = {"job": job, "first s": times[own][0], "ms": 1e3 * times[own][1] / count}
    row |= {f"{name} ms": 1e3 * times[name][1] / count for name in others}
    row["peer's first s"] = min(times[name][0] for name in others)
    return row | {"peer over jaxpen": min(times[name][1] for name in others) / times[own][1]}


def swing_up(intervals, position):
    result = jp.solve(*cp.swing_up(intervals, position))
    return result.objective, result.iterations, result.success


def batched(positions, dtype=np.float64):
    solve = jax.jit(jax.vmap(functools.partial(swing_up, 50)))

    def call():
        with jax.enable_x64(dtype == np.float64):
            return solve(positions.astype(dtype))

    return lambda: call


def batch():
    """The problem is not convex, so `worse` counts the runs that end 0.1% above IPOPT's cost."""
    positions = np.linspace(*POSITIONS, 256)
    ours = {dtype.__name__: batched(positions, dtype) for dtype in (np.float64, np.float32)}
    times = race(ours | peers("swing_up", 50, positions), rounds=2)
    for name in ours:
        costs, iterations, successes = times[name][2]
        yield compared(f"256 swing-ups, {name}", times, name, len(positions)) | {
            "solved": successes.sum(),
            "worse": (costs > 1.001 * times["ipopt"][2]).sum(),
            "mean iterations": iterations.mean(),
        }


def growth():
    for intervals in (500, 5000):
        program = jax.jit(functools.partial(swing_up, intervals))
        compiled = functools.cache(lambda program=program: program.lower(1.0).compile())
        ours = {"jaxpen": lambda compiled=compiled: functools.partial(compiled(), 1.0)}
        others = peers("swing_up", intervals, [1.0])
        if intervals > 500:
            del others["fatrop"]  # it gave no answer in a minute, and is the slower at 500
        times = race(ours | others, rounds=3)
        memory = compiled().memory_analysis()
        cost, iterations, success = times["jaxpen"][2]
        yield compared(f"{intervals} intervals", times) | {
            "solved": success,
            "cost over IPOPT's": cost / times["ipopt"][2][0],
            "iterations": iterations,
            "working MB": memory.temp_size_in_bytes / 1e6,
        }


def loop():
    cost, slope = jax.jit(cp.close_loop), jax.jit(jax.grad(cp.close_loop, has_aux=True))
    ours = {"jaxpen": lambda: lambda: cost(0.5), "gradient": lambda: lambda: slope(0.5)}
    times = race(ours | peers("close_loop"), rounds=9)
    found, (iterations, successes) = times["jaxpen"][2]
    yield compared("a step of the loop", times, count=cp.LOOP_STEPS) | {
        "solved": successes.sum(),
        "error": abs(found / cp.LOOP_COST - 1),
        "peers' error": max(abs(times[n][2] / cp.LOOP_COST - 1) for n in ("ipopt", "fatrop")),
        "median iterations": np.median(iterations),
    }
    difference = (cost(0.5 + 1e-4)[0] - cost(0.5 - 1e-4)[0]) / 2e-4
    yield {
        "job": "the loop with its gradient",
        "first s": times["gradient"][0],
        "error": abs(times["gradient"][2][0] / difference - 1),
        "loops' time": times["gradient"][1] / times["jaxpen"][1],
    }


def plain():
    given = cp.swing_up(50, 1.0)
    ours = {jit: lambda jit=jit: lambda: jp.solve(*given, jit=jit) for jit in (None, True)}
    times = race(ours | peers("swing_up", 50, [1.0]), rounds=9)
    for jit in ours:
        yield compared(f"solve with jit={jit}", times, jit) | {"solved": times[jit][2].success}


def depots():
    from experiments import control_peer

    for scenarios in (200, 20_000):
        solve = functools.partial(jp.solve, *cp.depots(scenarios), key=KEY)
        peer = functools.partial(control_peer.depots, scenarios)
        times = race({"jaxpen": lambda solve=solve: solve, "ipopt": peer}, rounds=1)
        result = times["jaxpen"][2]
        yield compared(f"{scenarios} scenarios", times) | {
            "solved": result.success,
            "error": abs(result.objective / times["ipopt"][2] - 1),
            "inner solves": result.counts.samples + result.counts.check_samples,
        }


def uneven_sweep():
    """The reference is a sweep of as many copies of one seed, in which no lane is ever idle."""
    keys = jax.random.split(KEY, 1024)
    sweep = functools.partial(jp.sweep, *cp.valley(), method=cp.ScatteredStart(), progress=False)
    first, runs = timed(lambda: sweep(keys))
    counts = np.asarray(runs.iterations)
    typical = np.argmin(np.abs(counts - counts.mean()))
    copies = keys[np.full(len(keys), typical)]
    times = race({"own": lambda: lambda: sweep(keys), "even": lambda: lambda: sweep(copies)}, 5)
    yield {
        "job": "1,024 seeds",
        "first s": first,
        "later s": times["own"][1],
        "solved": runs.success.sum(),
        "iterations: 5%, mean, 95%, most": [
            round(a)
            for a in (*np.insert(np.percentile(counts, [5, 95]), 1, counts.mean()), max(counts))
        ],
        "over their sum": times["own"][1] / (times["even"][1] * counts.mean() / counts[typical]),
    }


def device():
    for runs in (256, 4096):
        positions = jnp.linspace(*POSITIONS, runs)
        times = race({"jaxpen": batched(positions)}, rounds=2, clock=time.perf_counter)
        first, later, (_, iterations, successes) = times["jaxpen"]
        yield {
            "job": f"{runs} swing-ups on {jax.devices()[0].device_kind}",
            "first s": first,
            "ms": 1e3 * later / runs,
            "solved": successes.sum(),
            "mean iterations": iterations.mean(),
            "most iterations": iterations.max(),
        }


def main():
    parts = {f.__name__: f for f in (batch, growth, loop, plain, depots, uneven_sweep, device)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts)[:-1])
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().only:
        rows = list(parts[name]())
        report.print_table(rows)
        found = report.read_results("control") | {name: rows}
        report.write_results("control", found, seeds=[0], packages=["casadi"])


if __name__ == "__main__":
    main()
