"""The driver's pure transitions: start a run, iterate, and judge its point.

They are written against `xp`, and both executors are made of them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import masked, select, when
from jaxpen._base.counts import Counts, combine, difference, sample_digits
from jaxpen._base.keys import RunKey, as_threefry, key_for
from jaxpen._base.linalg import epsilon, norm, round_to_single
from jaxpen._base.status import RUNNING, Fault, Precision, Status
from jaxpen._base.tree import PyTree, all_finite, refuse_derivatives, strongly_typed
from jaxpen._driver.iteration_log import LogLine, print_line
from jaxpen._driver.task import Haste, Task
from jaxpen._driver.warm_start import flatten_multipliers
from jaxpen._methods.protocol import Assessment, Goal, Info, StepKind
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.box import clip
from jaxpen._result.history import History, Log, append_entry, empty_log
from jaxpen._verify.certificate import (
    AMPLE_ROWS,
    ERROR_RATE,
    Certificate,
    Sampling,
    brief_rows,
    certify,
    unknown_certificate,
)
from jaxpen._verify.faults import find_faults, is_doubtful, typical_sizes

STEP, CHECK, CLOSE, DONE = range(4)
"""What a run needs next. CLOSE is the check of a run that has ended."""

# A check may draw this multiple of the run's own samples, and at least this many rows.
_CHECK_EFFORT, _CHECK_ALLOWANCE = 8, 2**16
# Two evaluations by the same code agree within this many rounding errors.
_AUDIT_ROUNDINGS = 1000
# A restart from a fault must lower the objective by this share of it, to earn another.
_LEAST_GAIN = 1e-4


class Inspection(NamedTuple):
    """The search for faults in the terms, which small residuals would not show."""

    is_done: Array
    """Whether it was made at the run's point."""
    faults: Array
    """A `Fault` for each term, as the latest search found."""
    objective: Array
    """That of the last point from which a fault made the run start again."""
    entry: Array
    """That of its term at which a false slope lies."""


class Run(NamedTuple):
    state: Any
    params: PyTree
    """The method's last finite point."""
    iterations: Array
    status: Array
    """`RUNNING`, or an ending that a larger budget would not change."""
    exhausted: Array
    """Whether the next step would pass `max_samples`."""
    next_samples: Array
    """A bound on those of the next step, or zero if the method has none."""
    log: Log
    recorded: PyTree
    certificate: Certificate
    assessment: Assessment
    verified: Array
    """Whether `certificate` was verified at `params`. If not, it holds the method's estimates."""
    ready: Array
    """Whether the point is worth a check."""
    checks: Array
    next_check: Array
    """The first iteration at which estimates may ask for another check."""
    check_counts: Counts
    check_key: Array
    check_draws: Array
    """The fewest draws that an expectation had in the latest check."""
    inspection: Inspection | None
    """None if the terms' operations leave no doubt."""


Transition = Callable[[Task, Run], Run]


def start(task: Task, params: PyTree, key: Array) -> Run:
    if not is_host():
        task, params = refuse_derivatives((task, params))
    flat, key = task.flat_problem(params), as_threefry(key)
    params = flat.unflatten(clip(flat.flatten(params), flat.box))
    state = task.method.init(task.problem, params, key)
    if task.multipliers is not None:
        state = state.warm_start(flat, flatten_multipliers(flat, task.multipliers))
    recorded = None
    if task.grid is not None:
        points = len(task.grid)
        recorded = jax.tree.map(lambda a: xp.broadcast_to(a, (points, *a.shape)), params)
    run = Run(
        state=_settle_types(state, state),
        params=params,
        iterations=xp.int32(0),
        status=xp.int32(RUNNING),
        exhausted=xp.array(False),
        next_samples=xp.float32(0),
        log=empty_log(flat.dtype),
        recorded=recorded,
        certificate=unknown_certificate(flat),
        assessment=Assessment(
            tol=xp.asarray(task.goal.tol.astype(flat.dtype)),
            accurate=xp.array(not task.assesses),
            rounding_noise=xp.zeros(2, flat.dtype),
            sums=xp.zeros(2, flat.dtype),
            sizes=typical_sizes(flat.flatten(params)),
        ),
        verified=xp.array(False),
        ready=xp.array(False),
        checks=xp.int32(0),
        next_check=xp.int32(0),
        check_counts=Counts.zero(),
        check_key=key,
        check_draws=xp.zeros((), flat.dtype),
        inspection=_no_inspection(flat),
    )
    return aim(task, run)


def _no_inspection(flat: FlatProblem) -> Inspection | None:
    faults, highest = xp.zeros(len(flat.terms), np.int32), xp.full((), np.inf, flat.dtype)
    return Inspection(xp.array(False), faults, highest, xp.int32(0)) if is_doubtful(flat) else None


def aim(task: Task, run: Run) -> Run:
    """Point the run at the task's tolerance and budget."""
    run = run._replace(state=_with_goal(run.state, task.goal))
    status = xp.where(run.status == Status.CONVERGED, verdict(task, run), run.status)
    return _with_next_cost(task, run._replace(status=status))


def iterate(task: Task, run: Run) -> Run:
    """One step of the method, with the driver's bookkeeping."""
    flat, state = task.flat_problem(run.params), run.state
    if not is_host():
        rests = phase(task, run) != STEP
        state = _with_goal(
            state, task.goal._replace(max_samples=task.max_samples * ~rests, rests=rests)
        )
    state, info = task.method.step(task.problem, state)
    state = _settle_types(state, run.state)

    finite = all_finite(state.params)
    params = select(finite, state.params, run.params)
    status = xp.int32(select(finite, info.status, Status.NONFINITE))
    ready = info.ready
    if ready is None:
        # A method with no estimates is checked on the schedule alone.
        above = xp.array([info.stationarity, info.violation]) > task.goal.tol
        ready = ~above.any() & (run.iterations >= run.next_check)
    ready = xp.asarray(ready, bool)
    verified = xp.array(False) if info.exact is None else info.exact & finite
    certificate = info.certificate or _estimate_certificate(run.certificate, info)
    certificate = run.certificate._replace(
        residuals=certificate.residuals, finite=certificate.finite
    )

    recorded = run.recorded
    if task.grid is not None:
        ahead = difference(task.grid, sample_digits(state.counts)) >= 0
        recorded = jax.tree.map(
            lambda new, old: xp.where(ahead.reshape(-1, *[1] * new.ndim), new[None], old),
            params,
            recorded,
        )
    after = run._replace(
        state=state,
        params=params,
        iterations=run.iterations + 1,
        status=status,
        log=append_entry(run.log, run.iterations, History(state.counts.samples, *info[:4])),
        recorded=recorded,
        certificate=certificate,
        assessment=_complete_like(task, info.assessment, run.assessment),
        verified=verified,
        ready=ready & (~verified | (run.inspection is not None)),
        inspection=run.inspection and run.inspection._replace(is_done=xp.array(False)),
    )
    status = masked(ready & verified, lambda _: verdict(task, after), status)
    after = _with_next_cost(task, after._replace(status=status))
    if task.is_verbose.value:
        print_line(_describe_iteration(flat, run, after, info), phase(task, run) == STEP)
    # A step past the budget is undone. Compiled, that copies the state, so a bound is trusted.
    if hasattr(state, "next_samples") and not is_host():
        return after
    return select(_samples_left(task, state) < 0, run._replace(exhausted=xp.array(True)), after)


def _describe_iteration(flat: FlatProblem, before: Run, after: Run, info: Info) -> LogLine:
    step = norm(flat.flatten(after.params) - flat.flatten(before.params))
    read = difference(sample_digits(after.state.counts), sample_digits(before.state.counts))
    rows = read if info.rows is None else info.rows
    kind = xp.int32(StepKind.STEP) if info.kind is None else info.kind
    return LogLine(after.iterations, *info[:3], step, info.penalty, rows, kind)


def judge(task: Task, run: Run) -> Run:
    """Verify the residuals at the run's point, and that its terms' derivatives can be believed."""
    if run.inspection is None:
        return _verify(task, run)
    run = when(~run.verified, lambda run: _verify(task, _land(task, run)), run)
    run = run._replace(ready=xp.array(False))
    has_ended = _has_ended(task, run) & run.certificate.finite.all() & (task.haste == Haste.NONE)
    run = when(_is_within(task, run) | has_ended, functools.partial(_inspect, task), run)
    assert run.inspection is not None
    return run._replace(inspection=run.inspection._replace(is_done=run.verified))


def _land(task: Task, run: Run) -> Run:
    """Move the point from a smoothed problem's solution onto its kinks."""
    flat = as_solved(task.flat_problem(run.params), run.state)
    if flat.landing is None:
        return run
    return run._replace(params=flat.unflatten(flat.landing.of(flat, anchor_of(flat, run))))


def anchor_of(flat: FlatProblem, run: Run) -> Array:
    """Return the point whose slopes, in `flat` as it was solved, verify the run's point."""
    x = flat.flatten(run.params)
    if flat.sharp is None:
        return x
    own = flat.flatten(run.state.params)
    return xp.where((flat.kink_width > 0) & all_finite(own), own, x)


def _inspect(task: Task, run: Run) -> Run:
    """A fault ends the run, unless it is a jump that can be smoothed, or it shows a lower point
    and the last such one led lower too."""
    flat, last, found = task.flat_problem(run.params), run.inspection, run.certificate.residuals
    assert last is not None
    solved, jumping = as_solved(flat, run.state), flat.jumping
    if limits := solved.row_limits:
        flat = flat.with_working_sets({n: limit.working_set for n, limit in limits.items()})
    # On a kink itself a slope may be NaN, or neither side's.
    flat, x = flat.smooth_jumps(solved.jumps), anchor_of(solved, run)
    key = _own_key(run, RunKey.INSPECTION, run.checks, flat)
    sizes, counts = run.assessment.sizes, run.check_counts
    (faults, _, lower, entry), counts = find_faults(flat, x, found, sizes, key, counts)
    is_lower = found.objective < last.objective - _LEAST_GAIN * xp.abs(found.objective)
    goes_on = (lower != x).any() & is_lower & task.assesses
    goes_on &= (run.status == RUNNING) | (run.status == Status.STALLED)
    jumps = None
    if jumping and hasattr(run.state, "smooth_jumps"):
        are_on = xp.array([setting.is_on for setting in run.state.jump_widths])
        jumps = are_on | (faults[np.array(jumping)] == Fault.SLOPE)
        goes_on |= (jumps != are_on).any() & ~_is_spent(task, run)
    # A run that fails after a fault made it start again is still best explained by that fault.
    faults, entry = select(
        faults.any() | _is_within(task, run), (faults, entry), (last.faults, last.entry)
    )
    inspection = Inspection(
        xp.array(True), faults, found.objective.astype(last.objective.dtype), xp.int32(entry)
    )
    run = run._replace(inspection=inspection, check_counts=counts)
    status = xp.where(faults.any() & (run.status == RUNNING), Status.STALLED, run.status)
    run = run._replace(status=verdict(task, run._replace(status=status)))

    def go_on(run: Run) -> Run:
        run = restart(task, run._replace(params=flat.unflatten(lower)))
        return run if jumps is None else run._replace(state=run.state.smooth_jumps(jumps))

    return when(goes_on, go_on, run)


def _verify(task: Task, run: Run, *, is_repeated: bool = False) -> Run:
    flat = as_solved(task.flat_problem(run.params), run.state)
    look = (run.checks + 1).astype(flat.dtype)
    spent = xp.asarray(run.state.counts.samples).astype(flat.dtype)
    ample = xp.maximum(_CHECK_EFFORT * spent, _CHECK_ALLOWANCE)
    # A rare event that failed one check must not slip through the next.
    least = xp.maximum(AMPLE_ROWS, (2 if task.assesses else 1) * run.check_draws)
    sampling = Sampling(
        key=_own_key(run, RunKey.CHECK, run.checks, flat),
        # These sum to ERROR_RATE over any number of looks.
        error_rate=ERROR_RATE / (look * (look + 1)),
        least_rows=xp.where(task.haste == Haste.NONE, least, brief_rows(flat)),
        most_rows=xp.where(task.haste == Haste.NONE, ample, brief_rows(flat)),
        tol=tolerances(task, run),
        budget=spent + xp.asarray(_samples_left(task, run.state)).astype(flat.dtype),
    )
    # The barrier certifies with multipliers of its own, which an audit must use too.
    own = run.certificate.residuals.multipliers if flat.is_sparse and is_repeated else None
    x, anchor = flat.flatten(run.params), anchor_of(flat, run)
    certificate, counts, draws = certify(flat, x, sampling, run.check_counts, own, anchor)
    run = run._replace(
        certificate=certificate,
        verified=xp.array(True),
        ready=xp.array(False),
        checks=run.checks + 1,
        next_check=run.iterations + run.iterations // (2 if flat.has_streams else 4),
        check_counts=counts,
        check_draws=draws,
    )
    # More draws would not mend the weights, or reach an event that the whole budget would miss.
    is_lost = xp.array(False)
    if certificate.is_trusted is not None:
        is_lost |= ~certificate.is_trusted.all()
    if certificate.hides_event is not None:
        is_lost |= certificate.hides_event[:, 1].any() & (task.haste == Haste.NONE)
    status = xp.where(is_lost & (run.status == RUNNING), Status.STALLED, run.status)
    run = run._replace(status=status.astype(np.int32))
    return run._replace(status=verdict(task, run))


def verify_rounded(task: Task, run: Run) -> Run:
    """Hold a widened run's point to the user's `tol` again, as float32 will round it."""
    flat, packing = task.flat_problem(run.params), task.returned.value
    if packing is None or flat.has_streams:
        return run

    def verify(run: Run) -> Run:
        rounded = jax.tree.map(_round_like, run.params, packing.like)
        again = _verify(
            task, run._replace(params=rounded, status=xp.int32(Status.STALLED)), is_repeated=True
        )
        return again._replace(params=run.params)

    return when(run.verified & (verdict(task, run) == Status.CONVERGED), verify, run)


def _round_like(leaf: Array, like: jax.ShapeDtypeStruct) -> Array:
    return round_to_single(leaf) if like.dtype == np.float32 else leaf


def rounding_effect(task: Task, run: Run) -> Array:
    """Return a bound on what rounding the point to the user's dtype adds to each residual."""
    sums = run.assessment.sums
    return xp.where(
        task.precision == Precision.WIDENED, 2 * task.coarsening * epsilon(sums) * sums, 0
    )


def audit(task: Task, run: Run) -> Run:
    """Check a resumed run's point afresh, since the terms' code may have changed meanwhile.

    If the residuals are confirmed the run is left as it is, so that it keeps the bits of an
    undisturbed one. If not, what the method remembers is wrong too, and it starts again.
    """
    judged = _verify(task, run, is_repeated=True)
    old, new = run.certificate.residuals, judged.certificate.residuals
    epsilon = task.flat_problem(run.params).epsilon
    slack = _AUDIT_ROUNDINGS * xp.append(new.rounding, epsilon)
    was, now = (xp.array([r.stationarity, r.violation, r.objective]) for r in (old, new))
    close = xp.isclose(was, now, epsilon**0.5, xp.nan_to_num(slack), equal_nan=True).all()
    confirmed = close & (judged.status == verdict(task, run))
    return select(confirmed | ~run.verified, run, restart(task, run))


def restart(task: Task, run: Run) -> Run:
    """Start the method afresh at the run's point. The counts and the history go on."""
    key = jax.random.fold_in(key_for(RunKey.RESTART, run.check_key), run.iterations)
    fresh = start(task._replace(multipliers=None), run.params, key)
    state = with_counts(fresh.state, combine(run.state.counts, fresh.state.counts))
    carried = ("iterations", "log", "recorded", "checks", "check_counts", "check_key")
    inspection = run.inspection and run.inspection._replace(is_done=xp.array(False))
    fresh = fresh._replace(inspection=inspection)
    return aim(task, fresh._replace(state=state, **{name: getattr(run, name) for name in carried}))


def with_counts(state: Any, counts: Counts) -> Any:
    """`state`, whatever its class, with other counts."""
    return jax.tree.map(
        lambda node: counts if node is state.counts else node,
        state,
        is_leaf=lambda node: isinstance(node, Counts),
    )


def _with_goal(state: Any, goal: Goal) -> Any:
    """Return `state` with `goal` in the place of each `Goal` within it."""

    def replace(old: Goal) -> Goal:
        return Goal(*(xp.asarray(a).astype(b.dtype) for a, b in zip(goal, old, strict=True)))

    return jax.tree.map(
        lambda node: replace(node) if isinstance(node, Goal) else node,
        state,
        is_leaf=lambda node: isinstance(node, Goal),
    )


def as_solved(flat: FlatProblem, state: Any) -> FlatProblem:
    """Return `flat` with the smoothing that the method has reached, for the check's gradients."""
    return state.as_solved(flat) if hasattr(state, "as_solved") else flat


def phase(task: Task, run: Run) -> Any:
    ended, is_judged = _has_ended(task, run), run.verified
    if run.inspection is not None:
        is_judged = is_judged & run.inspection.is_done
    return select(ended & is_judged, DONE, select(run.ready, CHECK, select(ended, CLOSE, STEP)))


def _has_ended(task: Task, run: Run) -> Array:
    return (run.status != RUNNING) | _is_spent(task, run)


def _is_spent(task: Task, run: Run) -> Array:
    return run.exhausted | (run.iterations >= task.max_iterations)


def _own_key(run: Run, purpose: RunKey, number: Array, flat: FlatProblem) -> Array:
    """Only draws need a fresh key, and deriving one compiles a program."""
    if not flat.has_streams:
        return run.check_key
    return jax.random.fold_in(key_for(purpose, run.check_key), number)


def tolerances(task: Task, run: Run) -> Array:
    is_fitted = task.has_default_tol & task.assesses
    return xp.where(is_fitted, run.assessment.tol, task.goal.tol)


def _is_within(task: Task, run: Run) -> Array:
    """Whether the residuals, and the method's view of them, would make the point a solution."""
    found = run.certificate.residuals
    within = (xp.array([found.stationarity, found.violation]) <= tolerances(task, run)).all()
    # Along an unbounded ray, a gradient in small units is within any tolerance.
    within &= run.assessment.accurate & (run.status != Status.UNBOUNDED)
    return within if run.certificate.events_hold is None else within & run.certificate.events_hold


def verdict(task: Task, run: Run) -> Array:
    """The status that a verified certificate gives."""
    residuals, converged = run.certificate.residuals, _is_within(task, run)
    if run.inspection is not None:
        converged &= run.inspection.is_done & ~run.inspection.faults.any()
    status = xp.where(run.status == Status.CONVERGED, RUNNING, run.status)
    # A residual can round to exactly zero, which proves nothing about so fine a tolerance.
    finest = task.coarsening * xp.minimum(1e-3 * residuals.rounding, epsilon(residuals.rounding))
    # A default that was tightened, as it is at a solution of zero, asked for no such proof.
    tol_below_rounding = (task.goal.tol < finest).any()
    status = xp.where(
        converged, xp.where(tol_below_rounding, Status.STALLED, Status.CONVERGED), status
    )
    return xp.where(run.certificate.finite.all(), status, Status.NONFINITE).astype(np.int32)


def _estimate_certificate(like: Certificate, info: Info) -> Certificate:
    residuals = jax.tree.map(lambda a: xp.full_like(a, np.nan), like.residuals)._replace(
        objective=info.objective, stationarity=info.stationarity, violation=info.violation
    )
    return Certificate(residuals, xp.ones_like(like.finite))


def _complete_like(task: Task, new: Assessment | None, old: Assessment) -> Assessment:
    """Return `new` in the types of `old`, which also has the fields that it leaves out."""
    if new is None or is_host():
        return new or old
    pairs = zip(new._replace(tol=task.goal.tol) if new.tol is None else new, old, strict=True)
    return Assessment(*(b if a is None else xp.full(b.shape, a, b.dtype) for a, b in pairs))


def _samples_left(task: Task, state: Any) -> Array:
    return difference(task.max_samples, sample_digits(state.counts))


def _with_next_cost(task: Task, run: Run) -> Run:
    cost = xp.asarray(getattr(run.state, "next_samples", 0), np.float32)
    return run._replace(exhausted=_samples_left(task, run.state) < cost, next_samples=cost)


def _settle_types(state: Any, like: Any) -> Any:
    """`state` with types that the next step keeps. NumPy's promotions would let them drift."""
    if not is_host():
        return jax.tree.map(strongly_typed, state)
    leaves, structure = jax.tree.flatten(state)
    pairs = zip(leaves, jax.tree.leaves(like), strict=True)
    return jax.tree.unflatten(
        structure, [a if a is b else np.asarray(a, b.dtype) for a, b in pairs]
    )
