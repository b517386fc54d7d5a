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
from jaxpen._methods.auto.acceptance import StepOutcome
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.kkt_error import KKTError
from jaxpen._methods.auto.scaling import Point, Scaling, ScalingState

_BLOCKING_SLOPE = 1e-3
"""Of the sum of its parts. An inequality that rises faster along a ray will block it."""
_LEVELLED_VARIATION = 1e-6
"""Of the variation at the start. With less, the objective has levelled off."""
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
    restored_to: Array
    """The violation that the last restoration left, unless a feasible point has followed."""
    error_at_reset: Array
    restorations: Array
    restarts: Array
    best_point: Array
    """The latest feasible point, or else the least infeasible one, in the user's units."""
    best_violation: Array


class Restoration(NamedTuple):
    """The monitor's decision: to restore feasibility, reset the metric, restart or give up."""

    restoring: Array
    resets_metric: Array
    """Start the metric and the radius afresh."""
    restarts: Array
    """Move at random, in case this stationary point of the violation is a saddle."""
    is_exhausted: Array
    """Whether every reset, restoration and restart has been tried."""


def init_monitor(x: Array) -> ProgressMonitor:
    infinity, none = xp.full((), np.inf, x.dtype), xp.int32(0)
    idle = xp.zeros((), x.dtype)
    return ProgressMonitor(
        infinity, idle, none, infinity, infinity, infinity, none, none, x, infinity
    )


def monitor_progress(
    monitor: ProgressMonitor,
    restoring: Array,
    outcome: StepOutcome,
    x: Array,
    kkt: KKTError,
    infeasible: Array,
) -> tuple[ProgressMonitor, Restoration]:
    """`infeasible` is whether the violation is beyond the tolerance, rounding and noise."""
    error, violation, progress = kkt.error, kkt.unscaled.violation, CONSTANTS.progress
    improved = ((error < progress * monitor.least_error) & ~restoring) | ~outcome.tried
    least_error = xp.where(improved, error, monitor.least_error)
    idleness = xp.where(outcome.approximate_descent, CONSTANTS.approximate_share, 1)
    idle = xp.where(improved | outcome.descended, 0, monitor.idle + idleness)
    stuck = (idle >= CONSTANTS.patience) | (outcome.tried & ~outcome.step.any())

    fell = violation < xp.where(restoring, 1 - progress, progress) * monitor.violation_mark
    advancing = fell | outcome.promising | ~infeasible
    blocked = xp.where(advancing, 0, monitor.blocked + 1)
    enters = ~restoring & infeasible & (stuck | (blocked >= CONSTANTS.blocked_patience))
    leaves = restoring & (fell | ~infeasible)
    cornered = restoring & stuck & ~leaves
    restarts = cornered & (monitor.restarts < CONSTANTS.most_restarts)
    resets = ~restoring & ~infeasible & stuck
    is_exhausted = (resets & ~(least_error < monitor.error_at_reset / 2)) | (cornered & ~restarts)
    is_exhausted |= enters & (monitor.restorations >= CONSTANTS.most_restorations)

    resets_metric = enters | leaves | resets | restarts
    # Undoing what the steps since the last restoration did is no reason to end the next.
    mark = xp.where(enters, xp.minimum(violation, monitor.restored_to), violation)
    marks = xp.where(restoring, leaves, advancing | enters)
    counted = xp.where(infeasible | xp.isnan(violation), violation, 0)
    improves_best = counted <= monitor.best_violation
    monitor = ProgressMonitor(
        least_error=xp.where(leaves, np.inf, least_error),
        idle=xp.where(resets_metric, 0, idle),
        blocked=xp.where(resets_metric, 0, blocked),
        violation_mark=xp.where(marks, mark, monitor.violation_mark),
        restored_to=xp.where(infeasible, xp.where(leaves, violation, monitor.restored_to), np.inf),
        error_at_reset=xp.where(resets, least_error, monitor.error_at_reset),
        restorations=monitor.restorations + enters,
        restarts=monitor.restarts + restarts,
        best_point=xp.where(improves_best, x, monitor.best_point),
        best_violation=xp.where(improves_best, counted, monitor.best_violation),
    )
    return monitor, Restoration(
        (restoring | enters) & ~leaves, resets_metric, restarts, is_exhausted
    )


def failure_status(
    monitor: ProgressMonitor, restoration: Restoration, was_restoring: Array, diverges: Array
) -> Array:
    """Why the run cannot go on. One that has seen a feasible point has only lost its way."""
    ending = xp.where(
        was_restoring & (monitor.best_violation > 0), Status.INFEASIBLE, Status.STALLED
    )
    status = xp.where(restoration.is_exhausted, ending, RUNNING)
    return xp.where(diverges, Status.UNBOUNDED, status).astype(np.int32)


def diverges(
    scaling: Scaling, point: Point, distance: Array, variation: Array, scaling_state: ScalingState
) -> Array:
    """Whether the run has gone far along feasible points, on a ray that nothing will block."""
    first_sizes, first_variation = scaling_state.first_sizes, scaling_state.first_variation
    (x, at), far = point, CONSTANTS.diverged
    growth = divide(xp.abs(x) * scaling.x_scale, first_sizes)
    ray = xp.where(growth > far**0.5, x, 0)
    rises = dot(at.jacobian, ray) > _BLOCKING_SLOPE * dot(xp.abs(at.jacobian), xp.abs(ray))
    is_blocked = (scaling.is_inequality & rises).any()
    if scaling.box is not None:
        is_blocked |= ((ray != 0) & xp.isfinite(xp.where(ray > 0, *scaling.box[::-1]))).any()
    # An objective that levels off has an infimum, and so may one that is still positive.
    still_falls = (variation > _LEVELLED_VARIATION * first_variation) & (at.objective < 0)
    # Beyond this, squares overflow.
    most = float(precision(x).max) ** 0.45
    is_far = ((growth.max() > far) & ~is_blocked & still_falls) | (
        xp.abs(x * scaling.x_scale).max() > most
    )
    is_deep = -at.objective / far**2 > xp.where(first_variation > 0, first_variation, np.inf)
    is_feasible = distance <= _FEASIBLE_DISTANCE * norm(x) + scaling.epsilon
    return (is_far | (is_deep & ~is_blocked) | (-at.objective > most)) & is_feasible
