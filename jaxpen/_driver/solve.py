"""`solve`: one problem, one run."""

import os
from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.compile import is_staging
from jaxpen._base.tree import PyTree
from jaxpen._driver.loop import Callback, drive
from jaxpen._driver.runner import Runner
from jaxpen._driver.task import prepare
from jaxpen._methods.protocol import Method
from jaxpen._problem.problem import Problem
from jaxpen._result.result import Result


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
) -> Result:
    """Solve `problem` from `params`, and verify the residuals at the point that is returned.

    It also runs under `jax.jit` and `jax.vmap`, without `callback` and `checkpoint`. Ctrl-C returns
    the result so far. New data of the same shapes does not recompile, but a new function does.

    Args:
        problem: What to solve.
        params: The start, a pytree of float32 or float64 arrays. It is moved within the bounds.
        key: A PRNG key, required once a term is sampled.
        method: `Auto()` by default.
        tol: The absolute tolerance: one number, or (stationarity, violation). By default 1e-6 in
            float64, 1e-4 in float32, and 1e-2 with an `Expectation`.
        max_samples: The cap on `counts.samples`. By default 10⁹ with an `Expectation`, else none.
        max_iterations: The cap on outer iterations. By default 2,000, or 10⁶ if `max_samples` is
            given and a term is sampled.
        record: Sample counts. `result.recorded` holds the last point reached within each.
        callback: Called after each iteration with the result so far, whose residuals are the
            method's estimates. A true return value stops the run.
        progress: Whether to show a progress bar. By default, only on a terminal.
        checkpoint: A file to save the run to, and to resume from if it exists. Budgets are totals
            over all the calls that share it, and may be raised; `tol` may change too.

    Returns:
        The point with its verified residuals. Test `result.success`; read `result.message`.
    """
    task, params, key = prepare(
        problem, params, key, method, tol, max_samples, max_iterations, record
    )
    return drive(Runner(nested=is_staging()), task, params, key, callback, progress, checkpoint)
