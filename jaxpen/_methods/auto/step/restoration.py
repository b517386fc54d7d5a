"""The progress monitor, which starts and ends feasibility restoration and declares failure.

When steps stop lowering the violation, it alone is minimised, as in the restoration phase of
Fletcher and Leyffer (2002). When they stall at a feasible point, the metric is reset.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import precision, xp
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.step.acceptance import StepOutcome
from jaxpen._methods.auto.step.merit import Trial
from jaxpen._methods.auto.step.scaling import ScalingState
from jaxpen._methods.auto.step.termination import NOISE_ALLOWANCE, TerminationScales

PROGRESS = 0.9
"""An error must fall to this share of its least value, to count as progress."""
PATIENCE = 15.0
"""The steps without progress that make a stall."""
_APPROXIMATE_SHARE = 0.1
"""What a step adds towards a stall if it descends only by the gradients' estimate."""
_BLOCKED_PATIENCE = 10
"""The steps that leave the violation as it is, before restoration starts."""
_CRAWLING_FRACTION = 0.02
"""A step that is cut to less counts as four of those."""
_JAMMED_RISE = 1e3
"""A penalty that rises so much before the violation halves shows that the steps are jammed."""
_MOST_RESTORATIONS = 12
MOST_RESTARTS = 2
_DIVERGED = 1e13
"""The growth of a parameter at which the problem counts as unbounded."""
_LEAST_RESTORING_STEP = 1e-5
"""Of the point's size, and of the violation. A whole step with less of both ends at its minimum."""
_BLOCKING_SLOPE = 1e-3
"""Of the sum of its parts. An inequality that rises faster along a ray will block it."""
_LEVELLED_VARIATION = 1e-6
"""Of the variation at the start. With less along a ray, the objective has levelled off there."""
_FEASIBLE_DISTANCE = 1e-3
"""Of the point's length. Far out on a ray, no step keeps closer to the constraints."""


class ProgressMonitor(NamedTuple):
    """The best values so far, and the counts of steps that have not improved on them."""

    least_error: Array
    idle: Array
    """The steps since the error or the penalty function last fell."""
    blocked: Array
    """The steps since the violation last fell or promised to."""
    violation_mark: Array
    halved: Array
    """The violation and the penalty when the violation last halved."""
    restored_to: Array
    """The violation that the last restoration left, unless a feasible point has followed."""
    error_at_reset: Array
    restorations: Array
    restarts: Array
    best_point: Array
    """The latest feasible point, or else the least infeasible one, in the user's units."""
    best_violation: Array
    error: Array
    contraction: Array
    """The factor by which the latest trial cut the KKT error; 1 if it was rejected."""


class Restoration(NamedTuple):
    """The monitor's decision: to restore feasibility, reset the metric, restart or give up."""

    was_restoring: Array
    restoring: Array
    resets: Array
    """Start the metric and the radius afresh."""
    restarts: Array
    """Move at random, in case this stationary point of the violation is a saddle."""
    is_exhausted: Array
    """Whether every reset, restoration and restart has been tried."""


def init_monitor(x: Array) -> ProgressMonitor:
    infinity, none = xp.full((), np.inf, x.dtype), xp.int32(0)
    idle = xp.zeros((), x.dtype)
    return ProgressMonitor(
        least_error=infinity,
        idle=idle,
        blocked=none,
        violation_mark=infinity,
        halved=xp.array([infinity, idle]),
        restored_to=infinity,
        error_at_reset=infinity,
        restorations=none,
        restarts=none,
        best_point=x,
        best_violation=infinity,
        error=infinity,
        contraction=idle + 1,
    )


def monitor_progress(
    monitor: ProgressMonitor, trial: Trial, outcome: StepOutcome, termination: TerminationScales
) -> tuple[ProgressMonitor, Restoration]:
    """Count the `trial` that was just evaluated, and decide whether the steps have stalled."""
    restoring, infeasible = trial.merit.restoring, termination.is_infeasible
    error, violation = termination.kkt.error, termination.kkt.unscaled.violation
    improved = ((error < PROGRESS * monitor.least_error) & ~restoring) | ~outcome.tried
    least_error = xp.where(improved, error, monitor.least_error)
    idleness = xp.where(outcome.approximate_descent, _APPROXIMATE_SHARE, 1)
    idle = xp.where(improved | outcome.descended, 0, monitor.idle + idleness)
    stuck = (idle >= PATIENCE) | (outcome.tried & ~outcome.step.any() & ~trial.is_forced)

    fell = violation < xp.where(restoring, 1 - PROGRESS, PROGRESS) * monitor.violation_mark
    advancing = fell | outcome.promising | ~infeasible
    is_crawling = outcome.accepted & (trial.fraction < _CRAWLING_FRACTION)
    blocked = xp.where(advancing, 0, monitor.blocked + 1 + 3 * is_crawling)
    penalty = trial.merit.penalty
    halves = (
        (violation < monitor.halved[0] / 2)
        | ~infeasible
        | ~outcome.tried
        | (monitor.halved[1] == 0)
    )
    # After a feasible point, multipliers that are merely large would repeat the same restoration.
    patience = 1 + (monitor.restorations * (monitor.best_violation == 0)).astype(penalty.dtype)
    is_jammed = ~halves & (penalty / _JAMMED_RISE**patience > monitor.halved[1])
    is_blocked = blocked >= _BLOCKED_PATIENCE * patience**2
    enters = ~restoring & infeasible & (stuck | is_jammed | is_blocked)
    leaves = restoring & (fell | ~infeasible)
    is_stationary = (trial.fraction == 1) & (xp.abs(trial.gain) <= _LEAST_RESTORING_STEP)
    is_stationary &= norm(trial.direction) <= _LEAST_RESTORING_STEP * termination.point.size
    cornered = restoring & (stuck | (is_stationary & outcome.tried)) & ~leaves
    restarts = cornered & (monitor.restarts < MOST_RESTARTS)
    stalls = ~restoring & ~infeasible & stuck
    is_exhausted = (stalls & ~(least_error < monitor.error_at_reset / 2)) | (cornered & ~restarts)
    is_exhausted |= enters & (monitor.restorations >= _MOST_RESTORATIONS)

    resets = enters | leaves | stalls | restarts
    # Undoing what the steps since the last restoration did is no reason to end the next.
    mark = xp.where(enters, xp.minimum(violation, monitor.restored_to), violation)
    marks = xp.where(restoring, leaves, advancing | enters)
    counted = xp.where(infeasible | xp.isnan(violation), violation, 0)
    improves_best = counted <= monitor.best_violation
    x = termination.point.x * termination.scaling.x_scale
    contraction = xp.where(outcome.accepted, divide(error, monitor.error), 1)
    monitor = ProgressMonitor(
        least_error=xp.where(leaves, np.inf, least_error),
        idle=xp.where(resets, 0, idle),
        blocked=xp.where(resets, 0, blocked),
        violation_mark=xp.where(marks, mark, monitor.violation_mark),
        halved=xp.where(halves, xp.array([violation, penalty * outcome.tried]), monitor.halved),
        restored_to=xp.where(infeasible, xp.where(leaves, violation, monitor.restored_to), np.inf),
        error_at_reset=xp.where(stalls, least_error, monitor.error_at_reset),
        restorations=monitor.restorations + enters,
        restarts=monitor.restarts + restarts,
        best_point=xp.where(improves_best, x, monitor.best_point),
        best_violation=xp.where(improves_best, counted, monitor.best_violation),
        error=error,
        contraction=xp.where(outcome.tried, contraction, monitor.contraction),
    )
    return monitor, Restoration(
        restoring, (restoring | enters) & ~leaves, resets, restarts, is_exhausted
    )


def count_idle_steps(
    monitor: ProgressMonitor,
    restoration: Restoration,
    outcome: StepOutcome,
    termination: TerminationScales,
    is_still: Array,
) -> Array:
    """Return the steps without progress; at most one, unless rounding may be what stopped them.

    It is not after a long step. Where the run has done far better, a fresh start comes first.
    `is_still` says that the next trial is the point itself.
    """
    is_stuck = is_still | (restoration.resets & ~restoration.was_restoring)
    idle = xp.where(is_stuck, np.inf, monitor.idle)
    is_short = is_stuck | (norm(outcome.step) <= NOISE_ALLOWANCE * termination.longest_step)
    is_near_best = termination.kkt.error <= NOISE_ALLOWANCE * monitor.least_error
    return xp.where(is_short & (is_near_best | restoration.is_exhausted), idle, xp.minimum(idle, 1))


def failure_status(
    monitor: ProgressMonitor, is_exhausted: Array, was_restoring: Array, diverges: Array
) -> Array:
    """Why the run cannot go on. One that has seen a feasible point has only lost its way."""
    ending = xp.where(
        was_restoring & (monitor.best_violation > 0), Status.INFEASIBLE, Status.STALLED
    )
    status = xp.where(is_exhausted, ending, RUNNING)
    return xp.where(diverges, Status.UNBOUNDED, status).astype(np.int32)


def diverges(termination: TerminationScales, scaling_state: ScalingState) -> Array:
    """Whether the run has gone far along feasible points, on a ray that nothing will block."""
    first_sizes, first_variation = scaling_state.first_sizes, scaling_state.first_variation
    scaling, (x, at), far = termination.scaling, termination.point, _DIVERGED
    growth = divide(xp.abs(x) * scaling.x_scale, first_sizes)
    ray = xp.where(growth > far**0.5, x, 0)
    rises = dot(at.jacobian, ray) > _BLOCKING_SLOPE * dot(abs(at.jacobian), xp.abs(ray))
    is_blocked = (scaling.is_inequality & rises).any()
    if scaling.box is not None:
        is_blocked |= ((ray != 0) & xp.isfinite(xp.where(ray > 0, *scaling.box[::-1]))).any()
    # An objective that levels off has an infimum, and so may one that is still positive.
    fall = -dot(at.gradient, ray)
    still_falls = (fall > _LEVELLED_VARIATION * first_variation) & (at.objective < 0)
    # Beyond this, squares overflow.
    most = float(precision(x).max) ** 0.45
    is_far = ((growth.max() > far) & ~is_blocked & still_falls) | (
        xp.abs(x * scaling.x_scale).max() > most
    )
    is_deep = -at.objective / far**2 > xp.where(first_variation > 0, first_variation, np.inf)
    is_feasible = termination.kkt.distance <= _FEASIBLE_DISTANCE * norm(x) + scaling.epsilon
    return (is_far | (is_deep & ~is_blocked) | (-at.objective > most)) & is_feasible
