"""Notices when steps stop helping, tries the remedies in turn, and says when none is left."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.status import RUNNING, Status

_IDLE = 10
"""How idle a fruitless trial is, if one that only glides counts 1."""
_IDLE_PATIENCE = 15 * _IDLE
_BLOCKED_PATIENCE = 10
_MOST_RESTORATIONS = 12
_MOST_NUDGES = 2


class Watch(NamedTuple):
    least_error: Array
    idle: Array
    """The idleness since the error or the penalty function last fell."""
    blocked: Array
    """Trials since the violation last fell or promised to."""
    violation_mark: Array
    restored_to: Array
    """The violation that the last restoration left, unless a feasible point has followed."""
    error_at_reset: Array
    restoring: Array
    restorations: Array
    nudges: Array

    @property
    def is_flagging(self) -> Array:
        return self.idle >= 3 * _IDLE


class Signs(NamedTuple):
    """What the latest evaluation showed."""

    tried: Array
    """Whether it was of a trial step, and not of new rows or a new start."""
    accepted: Array
    descended: Array
    glided: Array
    promising: Array
    """Whether the step went a good way towards feasibility, or was only held by its radius."""
    motionless: Array


class Remedy(NamedTuple):
    forget: Array
    """Start the metric and the radius afresh."""
    nudge: Array
    """Move at random, in case this stationary point of the violation is a saddle."""
    verdict: Array


def fresh_watch(like: Array) -> Watch:
    infinity, zero = xp.full((), np.inf, like.dtype), np.int32(0)
    return Watch(infinity, zero, zero, infinity, infinity, infinity, xp.array(False), zero, zero)


def observe(
    watch: Watch, signs: Signs, error: Array, violation: Array, infeasible: Array
) -> tuple[Watch, Remedy]:
    """`infeasible` is whether the violation is beyond the tolerance, rounding and noise."""
    restoring = watch.restoring
    improved = ((error < 0.9 * watch.least_error) & ~restoring) | ~signs.tried
    least_error = xp.where(improved, error, watch.least_error)
    idle = xp.where(improved | signs.descended, 0, watch.idle + xp.where(signs.glided, 1, _IDLE))
    stuck = (idle >= _IDLE_PATIENCE) | signs.motionless

    fell = violation < xp.where(restoring, 0.1, 0.9) * watch.violation_mark
    advancing = fell | signs.promising | ~infeasible
    blocked = xp.where(advancing, 0, watch.blocked + 1)
    enters = ~restoring & infeasible & (stuck | (blocked >= _BLOCKED_PATIENCE))
    leaves = restoring & (fell | ~infeasible)
    cornered = restoring & stuck & ~leaves
    nudge = cornered & (watch.nudges < _MOST_NUDGES)
    resets = ~restoring & ~infeasible & stuck

    stalled = resets & ~(least_error < 0.5 * watch.error_at_reset)
    stalled |= enters & (watch.restorations >= _MOST_RESTORATIONS)
    verdict = xp.where(stalled, Status.STALLED, RUNNING)
    verdict = xp.where(cornered & ~nudge, Status.INFEASIBLE, verdict)
    forget = enters | leaves | resets | nudge
    marks = xp.where(restoring, leaves, advancing | enters)
    # Undoing what the steps since the last restoration did is no reason to end the next.
    mark = xp.where(enters, xp.minimum(violation, watch.restored_to), violation)
    restored_to = xp.where(leaves, violation, watch.restored_to)
    watch = Watch(
        least_error=xp.where(leaves, np.inf, least_error),
        idle=xp.where(forget, 0, idle),
        blocked=xp.where(forget, 0, blocked),
        violation_mark=xp.where(marks, mark, watch.violation_mark),
        restored_to=xp.where(infeasible, restored_to, np.inf),
        error_at_reset=xp.where(resets, least_error, watch.error_at_reset),
        restoring=(restoring | enters) & ~leaves,
        restorations=watch.restorations + enters,
        nudges=watch.nudges + nudge,
    )
    return watch, Remedy(forget, nudge, verdict.astype(np.int32))
