"""`solve`: one problem, one run."""

import functools
import os
import time
from collections.abc import Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.compile import is_transformed
from jaxpen._base.tree import PyTree, Static
from jaxpen._driver.compiled import Blocks
from jaxpen._driver.host import suits_host
from jaxpen._driver.implicit import differentiable
from jaxpen._driver.labelled import keeps_labels
from jaxpen._driver.loop import Callback, Supervision, drive
from jaxpen._driver.precision import run_in_precision
from jaxpen._driver.task import Call, prepare
from jaxpen._methods.protocol import Method
from jaxpen._problem.problem import Problem
from jaxpen._result.result import Result


@keeps_labels
def solve(
    problem: Problem,
    params: PyTree,
    *,
    key: Array | None = None,
    method: Method | None = None,
    tol: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    max_samples: int | None = None,
    max_iterations: int | None = None,
    record: Sequence[int] | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
    jit: bool | None = None,
    verbose: bool = False,
    multipliers: PyTree = None,
) -> Result:
    """Solve `problem` from `params`, and verify the residuals at the point that is returned.

    It also runs under `jax.jit` and `jax.vmap`, without `callback`, `checkpoint` and `max_seconds`.
    Ctrl-C returns the result so far. The terms are traced at each call, so they are solved as they
    stand now; only new operations or shapes compile. `jax.grad` and `jax.jvp` give the derivative
    of the solution with respect to whatever the problem reads, or NaN where there is none.

    Args:
        problem: What to solve.
        params: The start, a pytree of float32 or float64 arrays. It is moved within the bounds.
            `Auto` solves a float32 problem in float64 where it can, and rounds the answer. A pandas
            series comes back as one, and bounds that are series are matched to it by label.
        key: A PRNG key, required once a term is sampled.
        method: `Auto()` by default.
        tol: The absolute tolerance: one number, or (stationarity, violation). By default 1e-6,
            which `Auto` tightens for small units and loosens to the rounding floor; with an
            `Expectation`, 1% in the problem's own units.
        max_samples: The cap on `counts.samples`. By default 10⁹ with an `Expectation`, else none.
        max_iterations: The cap on outer iterations. By default 2,000, or 10⁶ if `max_samples` is
            given and a term is sampled.
        record: Sample counts. `result.recorded` holds the last point reached within each.
        callback: Called after each iteration with the result so far, whose residuals are the
            method's estimates. A true return value stops the run.
        progress: Whether to show a progress bar. By default, only on a terminal.
        checkpoint: A file to save the run to, and to resume from if it exists. Budgets are totals
            over all the calls that share it, and may be raised; `tol` may change too.
        max_seconds: The cap on this call's time, compiling included. The point is still checked.
        jit: Whether `Auto`'s whole step is compiled, which takes seconds and pays on many repeated
            solves. If not, its logic runs in NumPy and only the terms are compiled. By default it
            is compiled only for sharded data, or for a large Jacobian on an accelerator. Other
            methods, and calls under `jit` or `vmap`, are always compiled.
        verbose: Whether to print a line for each iteration, in place of the progress bar. It works
            under `jit` too, by a host callback.
        multipliers: `result.multipliers` of a nearby solution, or a pytree shaped like it, for a
            warm start of `Auto`. `params` is then taken to be near the solution. Poor ones cost
            iterations, never the answer.

    Returns:
        The point with its verified residuals. Test `result.success`; read `result.message`.
    """
    if not isinstance(verbose, bool | np.bool_):
        raise TypeError(f"verbose is {verbose!r}. It must be True or False.")
    progress = False if verbose and progress is None else progress
    supervision = Supervision(time.monotonic(), max_seconds, callback, progress, checkpoint)
    if jit is not None and not isinstance(jit, bool | np.bool_):
        raise TypeError(f"jit is {jit!r}. It must be True, False or None.")
    budgets = max_samples, max_iterations
    call = prepare(
        problem,
        params,
        key,
        method,
        tol,
        *budgets,
        record,
        multipliers=multipliers,
        may_stream=not jit,
    )
    call = call._replace(task=call.task._replace(is_verbose=Static(bool(verbose))))

    def run(call: Call) -> Result:
        return run_in_precision(functools.partial(_run_call, jit=jit), call, supervision)

    return differentiable(run, call, supervision) if is_transformed() else run(call)


def _run_call(call: Call, supervision: Supervision, jit: bool | None) -> Result:
    on_host = call.task.is_auto and not is_transformed()
    on_host = on_host and (suits_host(call.task.problem, call.params) if jit is None else not jit)
    return drive(call, None if on_host else Blocks(), supervision)
