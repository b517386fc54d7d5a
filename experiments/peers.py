"""SLSQP (SciPy) and IPOPT (cyipopt), with L-BFGS or exact Hessians, stopped at a verified residual.

Their own stopping tests are turned off. A first run applies `kkt.py` to every iterate and ends at
the first that passes. A timed run repeats it up to that iterate with no checking. An evaluation is
a distinct point, however many functions and derivatives are asked for there.
"""

import contextlib
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from experiments import kkt

MAX_ITERATIONS, MAX_SECONDS = 1000, 90.0
SLSQP_ACCURACY = 1e-16
IPOPT_OPTIONS = {
    "max_wall_time": MAX_SECONDS,
    "max_iter": MAX_ITERATIONS,
    "tol": 1e-16,
    "acceptable_iter": 0,
    # By default IPOPT solves a problem with wider bounds, whose solution can fail the check.
    "bound_relax_factor": 0.0,
    "check_derivatives_for_naninf": "yes",
    "print_level": 0,
    "sb": "yes",
}


class Run(NamedTuple):
    x: np.ndarray
    solved: bool
    evaluations: int
    iterations: int
    seconds: float
    message: str


def solve(peer, oracle, tol, *, fused=True):
    """Run `PEERS[peer]` until an iterate passes the independent check, or it gives up.

    With `fused`, derivatives are computed with every value, which is faster if most trial points
    are accepted. The two kinds of oracle round differently, so their paths can differ.
    """

    checking = []

    def passes(x, first_order=None):
        began = time.perf_counter()
        verdict = kkt.passes(oracle.point(x, first_order), tol)
        checking.append(time.perf_counter() - began)
        return verdict

    calls, start = _Calls(oracle, passes, fused), time.perf_counter()
    with _quiet():
        x, message = PEERS[peer](calls)
        effort = len(calls.points), len(calls.iterates), time.perf_counter() - start - sum(checking)
        if calls.final is not None:
            return Run(calls.final, True, *effort, "verified")
        return Run(x, passes(x), *effort, message)


def seconds(peer, oracle, run, *, fused):
    """The time to repeat `run`, which must have used the same kind of oracle."""
    calls = _Calls(oracle, lambda x, _: np.array_equal(x, run.x), fused)
    with _quiet():
        start = time.perf_counter()
        x, _ = PEERS[peer](calls)
        end = calls.final_time or time.perf_counter()
    if calls.final is None and not np.array_equal(x, run.x, equal_nan=True):
        raise RuntimeError(f"{peer} took another path when timed, so the time is not comparable.")
    return end - start


class _Calls:
    """One run's view of an oracle: it caches, counts points, and notices the final iterate."""

    def __init__(self, oracle, is_final, fused=True):
        self.oracle, self.is_final, self.fused = oracle, is_final, fused
        self.points = {}
        self.final = self.final_time = None
        self.iterates = set()

    def values(self, x):
        key = x.tobytes()
        if key not in self.points:
            self._store(key, (self.oracle.first_order if self.fused else self.oracle.values)(x))
        return self.points[key][:3]

    def derivatives(self, x):
        """Both peers ask for derivatives at their iterates only, so this is where to judge."""
        key = x.tobytes()
        if len(self.points.get(key, ())) < 6:
            self._store(key, self.oracle.first_order(x))
        if self.final is None and key not in self.iterates:
            self.iterates.add(key)
            if self.is_final(x, self.points[key]):
                self.final, self.final_time = x.copy(), time.perf_counter()
        return self.points[key][3:]

    def _store(self, key, outputs):
        # Only the newest Jacobians are kept: a long run would fill the memory with them.
        if self.points:
            newest = next(reversed(self.points))
            self.points[newest] = self.points[newest][:3]
        self.points.pop(key, None)
        self.points[key] = outputs


class _Finished(Exception):
    pass


def _slsqp(calls):
    program = calls.oracle.program

    def gradient(x):
        slope = calls.derivatives(x)[0]
        if calls.final is not None:
            raise _Finished
        return slope.copy()

    def constraint(kind, index, sign):
        return {
            "type": kind,
            "fun": lambda x: sign * calls.values(x)[index],
            "jac": lambda x: sign * calls.derivatives(x)[index],
        }

    kinds = (constraint("eq", 1, 1), constraint("ineq", 2, -1))
    try:
        result = optimize.minimize(
            lambda x: float(calls.values(x)[0]),
            program.start,
            jac=gradient,
            method="SLSQP",
            bounds=program.bounds and optimize.Bounds(*_bounds(program)),
            constraints=[k for k, count in zip(kinds, calls.oracle.counts, strict=True) if count],
            options={"ftol": SLSQP_ACCURACY, "maxiter": MAX_ITERATIONS},
        )
    except _Finished:
        return calls.final, ""
    return result.x, result.message


def _ipopt(calls, *, exact=False):
    import cyipopt

    class Callbacks:
        def objective(self, x):
            return float(calls.values(x)[0])

        def constraints(self, x):
            return np.concatenate(calls.values(x)[1:])

        def gradient(self, x):
            return calls.derivatives(x)[0].copy()

        def jacobian(self, x):
            return np.vstack(calls.derivatives(x)[1:]).ravel()

        def hessian(self, x, multipliers, objective_weight):
            weights = np.append(objective_weight, multipliers)
            return calls.oracle.hessian(x, weights)[np.tril_indices(len(x))]

        def intermediate(self, *_):
            return calls.final is None

    if not exact:
        del Callbacks.hessian
    program, counts = calls.oracle.program, calls.oracle.counts
    lower, upper = _bounds(program)
    solver = cyipopt.Problem(
        n=program.start.size,
        m=sum(counts),
        problem_obj=Callbacks(),
        lb=lower,
        ub=upper,
        cl=np.repeat([0.0, -np.inf], counts),
        cu=np.zeros(sum(counts)),
    )
    for option, value in IPOPT_OPTIONS.items():
        solver.add_option(option, value)
    solver.add_option("hessian_approximation", "exact" if exact else "limited-memory")
    x, info = solver.solve(program.start)
    return x, info["status_msg"].decode()


def _bounds(program):
    return [np.full(program.start.shape, side) for side in program.bounds or (-np.inf, np.inf)]


@contextlib.contextmanager
def _quiet():
    """A diverging run overflows, and SLSQP warns when it clips a step to the bounds."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        yield


PEERS = {"slsqp": _slsqp, "ipopt": _ipopt, "ipopt-exact": partial(_ipopt, exact=True)}
