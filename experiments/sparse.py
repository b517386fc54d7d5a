"""Many constraints: jaxpen beside IPOPT, by Python callbacks and by CasADi, in float64.

    python -m experiments.sparse DATA [--only jobs growth landing loads qp]

Each solver has a fresh process and its default settings. A first call includes finding the patterns
and compiling. Memory is the process's peak, less what it held before the call.
"""

import dataclasses
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp
from experiments import control_peer, report, sparse_peer, sparse_problems
from experiments.first_call import in_fresh_process
from experiments.oracle import as_program

_LATER_SECONDS, _MOST_REPEATS, _CHUNK = 4.0, 7, 50
_CASADI = {"lunar_landing": control_peer.land, "heated_plate": control_peer.heat_plate}


def _chunked(function):
    """`function(x, problem)` of a table's mean, in chunks that stay within the cache."""

    def mean(x, problem):
        def of_chunk(rows):
            return function(x, _with_rows(problem, rows))

        rows = problem.objective.data
        chunks = rows.reshape(-1, min(_CHUNK, len(rows)), rows.shape[1])
        return jax.lax.map(jax.checkpoint(of_chunk), chunks).mean(0)

    return mean


def _with_rows(problem, rows):
    sums = {role: getattr(problem, role) for role in ("objective", "inequality")}
    return dataclasses.replace(
        problem, **{role: dataclasses.replace(term, data=rows) for role, term in sums.items()}
    )


def _ipopt_call(name, problem, start):
    program, settings, options = as_program(problem, start), {}, {}
    if name == "loaded_plate":
        one_row = _with_rows(program.data, program.data.objective.data[:1])
        settings["likeness"] = dataclasses.replace(program, data=one_row)
        sums = {role: _chunked(getattr(program, role)) for role in ("objective", "inequality")}
        program = dataclasses.replace(program, **sums)
    if name == "dense_qp":
        settings["is_dense"] = True
        options = {"jac_d_constant": "yes", "hessian_constant": "yes"}
    peer = sparse_peer.SparseIpopt(program, **settings)

    def call():
        found = peer.solve(**options)
        return found.status == 0, found.objective, found.iterations

    return call


def _jaxpen_call(name, problem, start):
    def call():
        result = jp.solve(problem, start, key=jax.random.key(0), progress=False)
        return bool(result.success), float(result.objective), int(result.iterations)

    return call


def measure(solver, name, args):
    jax.config.update("jax_enable_x64", True)
    problem, start = getattr(sparse_problems, name)(*args)
    # Whoever compiles first in a process pays for starting the compiler. Nobody is charged for it.
    jax.jit(jax.grad(jnp.sin))(1.0)
    held, began = _peak_megabytes(), time.perf_counter()
    if solver == "casadi":
        call = _CASADI[name](*args)
    else:
        call = {"jaxpen": _jaxpen_call, "ipopt": _ipopt_call}[solver](name, problem, start)
    solved, objective, iterations = call()
    first, later = time.perf_counter() - began, []
    while first < 60 and len(later) < _MOST_REPEATS and sum(later) < _LATER_SECONDS:
        began = time.perf_counter()
        call()
        later.append(time.perf_counter() - began)
    return {
        "solved": solved,
        "objective": f"{objective:.8g}",
        "iterations": iterations,
        "first": first,
        "later": np.median(later) if later else None,
        "megabytes": _peak_megabytes() - held,
    }


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _compared(name, *args, peers=("ipopt",)):
    label = f"{name}({', '.join(str(a) for a in args if isinstance(a, int))})"
    for solver in ("jaxpen", *peers):
        yield {"job": label, "solver": solver, **in_fresh_process(measure, solver, name, args)}


def jobs(folder):
    yield from _compared("cart_pole", 500)
    yield from _compared("heated_plate", 70, peers=("ipopt", "casadi"))
    yield from _compared("entropy_balancing", folder)


def growth(_):
    """Ten times the constraints of `jobs`."""
    yield from _compared("cart_pole", 5000)
    yield from _compared("heated_plate", 221, peers=("ipopt", "casadi"))


def landing(_):
    yield from _compared("lunar_landing", 1000, peers=("casadi",))


def loads(_):
    yield from _compared("loaded_plate")


def qp(_):
    yield from _compared("dense_qp")


if __name__ == "__main__":
    packages = "casadi", "cyipopt-wheels", "asdex", "qdldl"
    parts = jobs, growth, landing, loads, qp
    report.run_parts("sparse", __doc__, parts, seeds=[0], packages=packages)
