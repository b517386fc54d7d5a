"""A run as the `Result` that the user sees."""

from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import combine
from jaxpen._base.status import RUNNING, Draws, Status
from jaxpen._driver.task import Haste, Task
from jaxpen._driver.transitions import (
    DONE,
    Run,
    anchor_of,
    as_solved,
    phase,
    rounding_effect,
    tolerances,
    verdict,
    verify_rounded,
)
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.influence import smoothing_of
from jaxpen._problem.terms import FiniteSum
from jaxpen._result.history import History
from jaxpen._result.result import Result, named_residuals
from jaxpen._sources.sources import Stream


def summarize(task: Task, run: Run) -> Result:
    """The run as a `Result`. Only a verified point can be a success."""
    flat, run = task.flat_problem(run.params), verify_rounded(task, run)
    status = xp.where(run.verified, verdict(task, run), RUNNING)
    is_done, solved = phase(task, run) == DONE, as_solved(flat, run.state)
    out_of_time = xp.logical_not(is_done) & (task.haste == Haste.OUT_OF_TIME)
    unfinished = xp.where(is_done | out_of_time, Status.BUDGET_SPENT, Status.INTERRUPTED)
    return Result(
        params=run.params,
        **named_residuals(flat, run.certificate.residuals)._asdict(),
        status=xp.where(status == RUNNING, unfinished, status).astype(np.int32),
        tol=_reported_tol(task, run),
        counts=combine(run.state.counts, run.check_counts),
        iterations=run.iterations,
        history=History(*run.log.rows.T),
        recorded=run.recorded,
        _diagnosis={
            "finite": dict(zip(flat.labels, run.certificate.finite, strict=True)),
            "rounding": run.certificate.residuals.rounding,
            "bounded": flat.has_streams & run.verified,
            "draws": run.check_draws,
            "kinks": xp.asarray(solved.kink_width > 0),
            "steps": {
                label: np.bool_(term.is_step)
                for label, term in zip(flat.labels[1:], flat.constraints, strict=True)
            },
            "precision": xp.asarray(task.precision),
            "out_of_iterations": run.iterations >= task.max_iterations,
            "out_of_time": out_of_time,
            "tolerances": tolerances(task, run),
            "loosened": (tolerances(task, run) > task.goal.tol) & (not flat.has_streams),
            "accurate": run.assessment.accurate,
            "rounding_noise": run.assessment.rounding_noise + rounding_effect(task, run),
        }
        | _events(flat)
        | _draws(flat, run)
        | _jumps(flat, run)
        | _averages(flat)
        | _working_sets(flat, solved, run)
        | _kinks(flat, solved, run)
        | _findings(flat, run)
        | ({"smoothing": smoothing_of(solved)} if flat.tails else {}),
    )


def _findings(flat: FlatProblem, run: Run) -> dict[str, Any]:
    """The entries that only some problems have."""
    found: dict[str, Any] = {}
    if run.inspection is not None:
        found["faults"] = dict(zip(flat.labels, run.inspection.faults, strict=True))
        found["fault_entry"] = run.inspection.entry
    if run.certificate.objective_error is not None:
        found["objective_error"] = xp.where(run.verified, run.certificate.objective_error, np.nan)
    return found


def _kinks(flat: FlatProblem, solved: FlatProblem, run: Run) -> dict[str, Any]:
    """The last smoothing of the kinks, and its solution, whose slopes verify the point."""
    if not flat.kinked:
        return {}
    width = xp.asarray(solved.kink_width, flat.dtype)
    return {"kink_width": width, "kink_anchor": anchor_of(solved, run)}


def _working_sets(flat: FlatProblem, solved: FlatProblem, run: Run) -> dict[str, Any]:
    """For each limit on every row, the rows that held the point, and their multipliers."""
    if not flat.row_limits:
        return {}
    weights = flat.weights(run.certificate.residuals.multipliers)
    found = {
        flat.labels[index]: limit.working_set._asdict() | {"multipliers": weights[index]}
        for index, limit in solved.row_limits.items()
    }
    return {"working_sets": found}


def _averages(flat: FlatProblem) -> dict[str, Any]:
    """The inequalities that are plain means of a table, which a user may have meant by row."""
    found = {
        label: np.True_
        for label, term in zip(flat.labels, flat.terms, strict=True)
        if term.is_inequality and isinstance(term.term, FiniteSum) and term.term.outer is None
    }
    return {"averages": found} if found else {}


def _draws(flat: FlatProblem, run: Run) -> dict[str, Any]:
    """For each expectation, how its draws were made."""
    found: dict[str, Any] = {}
    for index, term in enumerate(flat.terms):
        if isinstance(term.source, Stream):
            bits, is_weighted = term.source.bits, index in flat.rare
            kind = Draws.INDEPENDENT
            if bits.dimensions:
                kind = Draws.STRATIFIED if bits.is_complete else Draws.PARTLY_STRATIFIED
            found[flat.labels[index]] = {"kind": np.int32(kind)}
            if is_weighted and run.certificate.is_trusted is not None:
                is_trusted = run.certificate.is_trusted[flat.rare.index(index)]
                found[flat.labels[index]]["trusted"] = is_trusted
            if run.certificate.hides_event is not None:
                hides_event = run.verified & run.certificate.hides_event[index, 0]
                found[flat.labels[index]]["hides_event"] = hides_event
    return {"sampling": found} if found else {}


def _jumps(flat: FlatProblem, run: Run) -> dict[str, Any]:
    """The last smoothing of each term that may jump."""
    if not flat.jumping or not hasattr(run.state, "jump_widths"):
        return {}
    pairs = zip(flat.jumping, run.state.jump_widths, strict=True)
    return {"jumps": {flat.labels[index]: setting._asdict() for index, setting in pairs}}


def _events(flat: FlatProblem) -> dict[str, Any]:
    """For each `Chance`, whether it is on draws."""
    tails = flat.tails.items()
    found = {flat.labels[n]: np.bool_(s.is_stream) for n, s in tails if s.term.tail.is_chance}
    return {"events": found} if found else {}


def _reported_tol(task: Task, run: Run) -> Array:
    """One number for a default: the looser of the two, unless both residuals meet a tighter."""
    if np.ndim(task.tol):
        return task.tol
    tols, residuals = tolerances(task, run), run.certificate.residuals
    found = xp.maximum(
        xp.array([residuals.stationarity, residuals.violation]), run.assessment.rounding_noise
    )
    least = xp.where((tols > task.tol).any(), np.inf, 2 * found.max())
    tol = xp.maximum(xp.fmin(least, tols.max()), tols.min())
    # So that it bounds the residuals of the point as it is returned.
    return (tol + task.has_default_tol * rounding_effect(task, run).max()).astype(task.tol.dtype)
