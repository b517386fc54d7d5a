"""A float32 call, run in float64 and rounded."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpen._base.compile import is_transformed
from jaxpen._base.float64 import has_x64
from jaxpen._base.linalg import round_to_single
from jaxpen._base.status import Precision
from jaxpen._base.tree import PyTree, is_readable
from jaxpen._driver.fingerprint import fingerprint
from jaxpen._driver.loop import Supervision
from jaxpen._driver.task import Call
from jaxpen._problem.widening import narrow, narrow_like, run_widened, widen
from jaxpen._result.result import Check, Multipliers, Result

Found = TypeVar("Found", Result, Check)


def run_in_precision(
    run: Callable[[Call, Supervision], Result], call: Call, supervision: Supervision
) -> Result:
    """Return `run(call, supervision)`, in float64 if the call's problem was widened."""
    if call.task.precision != Precision.WIDENED:
        return run(call, supervision)
    callback, users_x64 = supervision.callback, has_x64()
    if supervision.checkpoint is not None and not is_transformed():
        supervision = supervision._replace(stated=fingerprint(call))

    def report(result: Result) -> object:
        assert callback is not None
        result = round_result(result, call.params)
        with jax.enable_x64(users_x64):
            return callback(result)

    def run_wide() -> Result:
        task = call.task._replace(tol=call.task.tol.astype(np.float64))
        wide = call._replace(task=task, params=widen(call.params))
        watched = supervision._replace(callback=report) if callable(callback) else supervision
        try:
            return round_result(run(wide, watched), call.params)
        except OSError as error:
            # A checkpoint that could not be written hands over the run so far.
            if hasattr(error, "result"):
                error.result = round_result(error.result, call.params)
            raise

    return run_widened(call.task.problem, run_wide)


def round_result(found: Found, params: PyTree) -> Found:
    """Return what was `found` in float64, in the dtypes of `params`."""
    rounded = narrow(found, params)
    multipliers = with_bounds_like(rounded.multipliers, params)
    if isinstance(rounded, Check):
        return rounded._replace(multipliers=multipliers)  # type: ignore[return-value]
    recorded = None if rounded.recorded is None else narrow_like(rounded.recorded, params)
    point = narrow_like(rounded.params, params)
    assert isinstance(found, Result)
    lost = list(map(_lost_in_rounding, *map(jax.tree.leaves, (found.params, params))))
    diagnosis = rounded._diagnosis | {"remainder": narrow(lost, params)}
    if (anchor := found._diagnosis.get("kink_anchor")) is not None:
        # Its distances from the kinks are far below float32's rounding.
        lost_of_anchor = _lost_in_rounding(anchor, diagnosis["kink_anchor"])
        diagnosis["anchor_remainder"] = narrow(lost_of_anchor, params)
    return dataclasses.replace(
        rounded, params=point, multipliers=multipliers, recorded=recorded, _diagnosis=diagnosis
    )


def with_bounds_like(multipliers: Multipliers, params: PyTree) -> Multipliers:
    """Return `multipliers` with those of the bounds in each parameter's own dtype."""
    return multipliers._replace(bounds=narrow_like(multipliers.bounds, params))


def restore_result(result: Result) -> Result:
    """Return `result` in float64, at the point that was rounded. x64 must be on.

    Beside a raw timestamp, rounding an intercept may move every residual by more than its size.
    """
    wide = widen(result)
    leaves, structure = jax.tree.flatten(wide.params)
    lost = wide._diagnosis.get("remainder", [0] * len(leaves))
    params = jax.tree.unflatten(structure, map(operator.add, leaves, lost))
    diagnosis = dict(wide._diagnosis)
    if "anchor_remainder" in diagnosis:
        diagnosis["kink_anchor"] = diagnosis["kink_anchor"] + diagnosis.pop("anchor_remainder")
    return dataclasses.replace(wide, params=params, _diagnosis=diagnosis)


def _lost_in_rounding(leaf: Array, like: Array) -> Any:
    if not is_readable(leaf):
        return leaf - round_to_single(leaf) if like.dtype == np.float32 else 0 * leaf
    with np.errstate(all="ignore"):
        return np.asarray(leaf) - np.asarray(leaf).astype(like.dtype)
