"""Notices when steps stop helping, tries the remedies in turn, and says when none is left."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import precision, xp
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.acceptance import Outcome
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Frame, Point, Scaling
from jaxpen._methods.auto.measures import Measures

_BLOCKING_SLOPE = 1e-3
"""Of the sum of its parts. An inequality that rises faster along a ray will block it."""
_LEVELLED_VARIATION = 1e-6
"""Of the variation at the start. With less, the objective has levelled off."""
_FEASIBLE_DISTANCE = 1e-3
"""Of the point's length. Far out on a ray, no step keeps closer to the constraints."""


class Watch(NamedTuple):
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


class Remedy(NamedTuple):
    restoring: Array
    forgets: Array
    """Start the metric and the radius afresh."""
    restarts: Array
    """Move at random, in case this stationary point of the violation is a saddle."""
    is_spent: Array
    """Whether no remedy is left."""


def fresh_watch(x: Array) -> Watch:
    infinity, none = xp.full((), np.inf, x.dtype), xp.int32(0)
    idle = xp.zeros((), x.dtype)
    return Watch(infinity, idle, none, infinity, infinity, infinity, none, none, x, infinity)


def observe(
    watch: Watch,
    restoring: Array,
    outcome: Outcome,
    x: Array,
    measures: Measures,
    infeasible: Array,
) -> tuple[Watch, Remedy]:
    """`infeasible` is whether the violation is beyond the tolerance, rounding and noise."""
    error, violation, progress = measures.error, measures.reported.violation, CONSTANTS.progress
    improved = ((error < progress * watch.least_error) & ~restoring) | ~outcome.tried
    least_error = xp.where(improved, error, watch.least_error)
    idleness = xp.where(outcome.approximate_descent, CONSTANTS.approximate_share, 1)
    idle = xp.where(improved | outcome.descended, 0, watch.idle + idleness)
    stuck = (idle >= CONSTANTS.patience) | (outcome.tried & ~outcome.step.any())

    fell = violation < xp.where(restoring, 1 - progress, progress) * watch.violation_mark
    advancing = fell | outcome.promising | ~infeasible
    blocked = xp.where(advancing, 0, watch.blocked + 1)
    enters = ~restoring & infeasible & (stuck | (blocked >= CONSTANTS.blocked_patience))
    leaves = restoring & (fell | ~infeasible)
    cornered = restoring & stuck & ~leaves
    restarts = cornered & (watch.restarts < CONSTANTS.most_restarts)
    resets = ~restoring & ~infeasible & stuck
    is_spent = (resets & ~(least_error < watch.error_at_reset / 2)) | (cornered & ~restarts)
    is_spent |= enters & (watch.restorations >= CONSTANTS.most_restorations)

    forgets = enters | leaves | resets | restarts
    # Undoing what the steps since the last restoration did is no reason to end the next.
    mark = xp.where(enters, xp.minimum(violation, watch.restored_to), violation)
    marks = xp.where(restoring, leaves, advancing | enters)
    counted = xp.where(infeasible | xp.isnan(violation), violation, 0)
    improves_best = counted <= watch.best_violation
    watch = Watch(
        least_error=xp.where(leaves, np.inf, least_error),
        idle=xp.where(forgets, 0, idle),
        blocked=xp.where(forgets, 0, blocked),
        violation_mark=xp.where(marks, mark, watch.violation_mark),
        restored_to=xp.where(infeasible, xp.where(leaves, violation, watch.restored_to), np.inf),
        error_at_reset=xp.where(resets, least_error, watch.error_at_reset),
        restorations=watch.restorations + enters,
        restarts=watch.restarts + restarts,
        best_point=xp.where(improves_best, x, watch.best_point),
        best_violation=xp.where(improves_best, counted, watch.best_violation),
    )
    return watch, Remedy((restoring | enters) & ~leaves, forgets, restarts, is_spent)


def verdict(watch: Watch, remedy: Remedy, was_restoring: Array, diverges: Array) -> Array:
    """Why the run cannot go on. One that has seen a feasible point has only lost its way."""
    ending = xp.where(was_restoring & (watch.best_violation > 0), Status.INFEASIBLE, Status.STALLED)
    status = xp.where(remedy.is_spent, ending, RUNNING)
    return xp.where(diverges, Status.UNBOUNDED, status).astype(np.int32)


def diverges(
    frame: Frame, point: Point, distance: Array, variation: Array, scaling: Scaling
) -> Array:
    """Whether the run has gone far along feasible points, on a ray that nothing will block."""
    first_sizes, first_variation = scaling.first_sizes, scaling.first_variation
    (x, at), far = point, CONSTANTS.diverged
    growth = divide(xp.abs(x) * frame.units, first_sizes)
    ray = xp.where(growth > far**0.5, x, 0)
    rises = dot(at.jacobian, ray) > _BLOCKING_SLOPE * dot(xp.abs(at.jacobian), xp.abs(ray))
    is_blocked = (frame.is_inequality & rises).any()
    if frame.box is not None:
        is_blocked |= ((ray != 0) & xp.isfinite(xp.where(ray > 0, *frame.box[::-1]))).any()
    # An objective that levels off has an infimum, and so may one that is still positive.
    still_falls = (variation > _LEVELLED_VARIATION * first_variation) & (at.objective < 0)
    # Beyond this, squares overflow.
    most = float(precision(x).max) ** 0.45
    is_far = ((growth.max() > far) & ~is_blocked & still_falls) | (
        xp.abs(x * frame.units).max() > most
    )
    is_deep = -at.objective / far**2 > xp.where(first_variation > 0, first_variation, np.inf)
    is_feasible = distance <= _FEASIBLE_DISTANCE * norm(x) + frame.epsilon
    return (is_far | (is_deep & ~is_blocked) | (-at.objective > most)) & is_feasible
