"""The driver's pure transitions: start a run, advance it, judge its point, and sum it up.

The Python loop, the traced loop and `sweep` are all made of these.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.counts import Counts, combine, difference, sample_digits
from jaxpen._base.linalg import epsilon
from jaxpen._base.status import RUNNING, Status
from jaxpen._base.tree import PyTree, all_finite, refuse_derivatives, select, when
from jaxpen._driver.task import Task
from jaxpen._methods.protocol import Info, Report
from jaxpen._oracles.flat import FlatProblem
from jaxpen._problem.box import clip
from jaxpen._result.history import History, Log, appended, empty_log
from jaxpen._result.result import Result, named_residuals
from jaxpen._verify.certificate import (
    ERROR_RATE,
    Certificate,
    Sampling,
    certify,
    unknown_certificate,
)

STEP, CHECK, CLOSE, DONE = range(4)
"""What a run needs next. CLOSE is the check of a run that has ended."""

_LEAST_CHECK_ROWS = 1024
# A check may draw this multiple of the run's own samples, and at least this many rows.
_CHECK_EFFORT, _CHECK_ALLOWANCE = 8, 2**16
# Two evaluations by the same code agree within this many rounding errors.
_AUDIT_ROUNDINGS = 1000


class Run(NamedTuple):
    state: Any
    params: PyTree
    """The method's last finite point."""
    iterations: Array
    status: Array
    """`RUNNING`, or an ending that a larger budget would not change."""
    exhausted: Array
    """Whether the next step would pass `max_samples`."""
    log: Log
    recorded: PyTree
    certificate: Certificate
    verified: Array
    """Whether `certificate` was verified at `params`. If not, it holds the method's estimates."""
    ready: Array
    """Whether the point is worth a check."""
    checks: Array
    next_check: Array
    """The first iteration at which estimates may ask for another check."""
    check_counts: Counts
    check_key: Array


def start(task: Task, params: PyTree, key: Array) -> Run:
    task, params = refuse_derivatives((task, params))
    flat = FlatProblem(task.problem, params)
    params = flat.unflatten(clip(flat.flatten(params), flat.box))
    state = task.method.init(task.problem, params, key)
    if not hasattr(state, "params") or not isinstance(getattr(state, "counts", None), Counts):
        raise TypeError(
            f"{type(task.method).__name__}.init returned a {type(state).__name__}. A state needs "
            "the fields `params` and `counts`, which starts as Counts.zero()."
        )
    recorded = None
    if task.grid is not None:
        points = len(task.grid)
        recorded = jax.tree.map(lambda a: jnp.broadcast_to(a, (points, *a.shape)), params)
    run = Run(
        # Weak types would change after one step, and the step would compile twice.
        state=jax.tree.map(_strongly_typed, state),
        params=params,
        iterations=jnp.int32(0),
        status=jnp.int32(RUNNING),
        exhausted=jnp.array(False),
        log=empty_log(flat.dtype),
        recorded=recorded,
        certificate=unknown_certificate(flat),
        verified=jnp.array(False),
        ready=jnp.array(False),
        checks=jnp.int32(0),
        next_check=jnp.int32(0),
        check_counts=Counts.zero(),
        # Methods split `key` or fold in small numbers, so none of them reaches this stream.
        check_key=jax.random.fold_in(key, 2**32 - 1),
    )
    return aim(task, run)


def aim(task: Task, run: Run) -> Run:
    """Point the run at the task's tolerance and budget."""
    if hasattr(task.method, "_aim"):
        run = run._replace(state=task.method._aim(run.state, task.goal))
    status = jnp.where(run.status == Status.CONVERGED, _verdict(task, run), run.status)
    return run._replace(status=status, exhausted=_is_exhausted(task, run))


def advance(task: Task, run: Run) -> Run:
    """One step of the method, with the driver's bookkeeping."""
    state = run.state
    if hasattr(task.method, "_resting"):
        # Under vmap, a run that waits is stepped with the others and its step is thrown away.
        state = task.method._resting(state, phase(task, run) != STEP)
    state, info = task.method.step(task.problem, state)
    state = jax.tree.map(_strongly_typed, state)
    dtype = run.log.rows.dtype
    estimates = Info(*(jnp.asarray(getattr(info, name, jnp.nan), dtype) for name in Info._fields))
    report = info if isinstance(info, Report) else Report(*estimates, jnp.int32(RUNNING))  # type: ignore[arg-type]

    finite = all_finite(state.params)
    params = select(finite, state.params, run.params)
    status = jnp.where(finite, report.status, Status.NONFINITE).astype(jnp.int32)
    ready = report.ready
    if ready is None:
        # A method with no estimates is checked on the schedule alone.
        above = jnp.stack([report.stationarity, report.violation]) > task.goal.tol
        ready = ~above.any() & (run.iterations >= run.next_check)
    verified = jnp.array(False) if report.exact is None else report.exact & finite
    certificate = report.certificate or _estimated(run.certificate, report)

    samples = sample_digits(state.counts)
    recorded = run.recorded
    if task.grid is not None:
        ahead = difference(task.grid, samples) >= 0
        recorded = jax.tree.map(
            lambda new, old: jnp.where(ahead.reshape(-1, *[1] * new.ndim), new[None], old),
            params,
            recorded,
        )
    after = run._replace(
        state=state,
        params=params,
        iterations=run.iterations + 1,
        status=status,
        log=appended(run.log, run.iterations, History(state.counts.samples, *report[:4])),
        recorded=recorded,
        certificate=certificate,
        verified=verified,
        ready=ready & ~verified,
    )
    after = after._replace(
        status=jnp.where(ready & verified, _verdict(task, after), after.status),
        exhausted=_is_exhausted(task, after),
    )
    if _step_samples(task, after) is not None:
        return after
    # This method cannot tell a step's cost beforehand, so a step past the budget is undone.
    return select(_samples_left(task, state) < 0, run._replace(exhausted=jnp.array(True)), after)


def judge(task: Task, run: Run) -> Run:
    """Verify the residuals at the run's point."""
    flat = FlatProblem(task.problem, run.params)
    look = (run.checks + 1).astype(flat.dtype)
    spent = jnp.asarray(run.state.counts.samples).astype(flat.dtype)
    sampling = Sampling(
        key=jax.random.fold_in(run.check_key, run.checks),
        # These sum to ERROR_RATE over any number of looks.
        error_rate=ERROR_RATE / (look * (look + 1)),
        least_rows=_LEAST_CHECK_ROWS,
        most_rows=jnp.maximum(_CHECK_EFFORT * spent, _CHECK_ALLOWANCE),
        tol=task.goal.tol,
    )
    certificate, counts = certify(flat, flat.flatten(run.params), sampling, run.check_counts)
    run = run._replace(
        certificate=certificate,
        verified=jnp.array(True),
        ready=jnp.array(False),
        checks=run.checks + 1,
        next_check=run.iterations + run.iterations // (2 if flat.has_streams else 4),
        check_counts=counts,
    )
    return run._replace(status=_verdict(task, run))


def audit(task: Task, run: Run) -> Run:
    """Check a resumed run's point afresh, since the terms' code may have changed meanwhile.

    If the residuals are confirmed the run is left as it is, so that it keeps the bits of an
    undisturbed one. If not, what the method remembers is wrong too, and it starts again.
    """
    judged = judge(task, run)
    old, new = run.certificate.residuals, judged.certificate.residuals
    epsilon = FlatProblem(task.problem, run.params).epsilon
    slack = _AUDIT_ROUNDINGS * jnp.append(new.rounding, epsilon)
    was, now = (jnp.stack([r.stationarity, r.violation, r.objective]) for r in (old, new))
    close = jnp.isclose(was, now, epsilon**0.5, jnp.nan_to_num(slack), equal_nan=True).all()
    confirmed = close & (judged.status == _verdict(task, run))
    return select(confirmed | ~run.verified, run, restart(task, run))


def restart(task: Task, run: Run) -> Run:
    """Start the method afresh at the run's point. The counts and the history go on."""
    key = jax.random.fold_in(jax.random.fold_in(run.check_key, 2**32 - 1), run.iterations)
    fresh = start(task, run.params, key)
    state = with_counts(fresh.state, combine(run.state.counts, fresh.state.counts))
    carried = ("iterations", "log", "recorded", "checks", "check_counts", "check_key")
    return aim(task, fresh._replace(state=state, **{name: getattr(run, name) for name in carried}))


def with_counts(state: Any, counts: Counts) -> Any:
    """`state`, whatever its class, with other counts."""
    return jax.tree.map(
        lambda node: counts if node is state.counts else node,
        state,
        is_leaf=lambda node: isinstance(node, Counts),
    )


def phase(task: Task, run: Run) -> Array:
    ended = (run.status != RUNNING) | run.exhausted | (run.iterations >= task.max_iterations)
    unverified = jnp.where(run.ready, CHECK, jnp.where(ended, CLOSE, STEP))
    return jnp.where(ended & run.verified, DONE, unverified)


def summarize(task: Task, run: Run) -> Result:
    """The run as a `Result`. Only a verified point can be a success."""
    flat = FlatProblem(task.problem, run.params)
    status = jnp.where(run.verified, _verdict(task, run), RUNNING)
    unfinished = jnp.where(phase(task, run) == DONE, Status.BUDGET_SPENT, Status.INTERRUPTED)
    labels = [term.label for term in flat.terms]
    return Result(
        params=run.params,
        **named_residuals(flat, run.certificate.residuals)._asdict(),
        status=jnp.where(status == RUNNING, unfinished, status).astype(jnp.int32),
        tol=task.tol,
        counts=combine(run.state.counts, run.check_counts),
        iterations=run.iterations,
        history=History(*run.log.rows.T),
        recorded=run.recorded,
        _diagnosis={
            "finite": dict(zip(labels, run.certificate.finite, strict=True)),
            "rounding": run.certificate.residuals.rounding,
            "bounded": flat.has_streams & run.verified,
            "out_of_iterations": run.iterations >= task.max_iterations,
        },
    )


def run_to_end(task: Task, run: Run) -> Run:
    """The whole loop as one traced computation. Under `vmap`, runs wait to be checked together."""

    def until_judged(run: Run) -> Run:
        run = jax.lax.while_loop(lambda r: phase(task, r) == STEP, lambda r: advance(task, r), run)
        return when(phase(task, run) != DONE, lambda r: judge(task, r), run)

    return jax.lax.while_loop(lambda run: phase(task, run) != DONE, until_judged, run)


def _verdict(task: Task, run: Run) -> Array:
    """The status that a verified certificate gives."""
    residuals = run.certificate.residuals
    within = (jnp.stack([residuals.stationarity, residuals.violation]) <= task.goal.tol).all()
    # Along an unbounded ray, a gradient in small units is within any tolerance.
    converged = within & (run.status != Status.UNBOUNDED)
    status = jnp.where(run.status == Status.CONVERGED, RUNNING, run.status)
    # A residual can round to exactly zero, which proves nothing about so fine a tolerance.
    finest = jnp.minimum(1e-3 * residuals.rounding, epsilon(residuals.rounding))
    is_luck = (task.goal.tol < finest).any()
    status = jnp.where(converged, jnp.where(is_luck, Status.STALLED, Status.CONVERGED), status)
    return jnp.where(run.certificate.finite.all(), status, Status.NONFINITE).astype(jnp.int32)


def _estimated(like: Certificate, report: Report) -> Certificate:
    residuals = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), like.residuals)._replace(
        objective=report.objective, stationarity=report.stationarity, violation=report.violation
    )
    return Certificate(residuals, jnp.ones_like(like.finite))


def _samples_left(task: Task, state: Any) -> Array:
    return difference(task.max_samples, sample_digits(state.counts))


def _step_samples(task: Task, run: Run) -> Array | float | None:
    """The cost of the next step, if the method knows it beforehand."""
    if hasattr(task.method, "_step_samples"):
        return float(task.method._step_samples(task.problem, run.params))
    return getattr(run.state, "next_samples", None) if hasattr(task.method, "_aim") else None


def _is_exhausted(task: Task, run: Run) -> Array:
    cost = _step_samples(task, run)
    return _samples_left(task, run.state) < (0 if cost is None else cost)


def _strongly_typed(leaf: Any) -> Array:
    leaf = leaf if isinstance(leaf, Array) else jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if getattr(jax.typeof(leaf), "weak_type", False) else leaf
