"""Once steps stall among kinks, `Auto` smooths them and lets the width fall. On the host only."""

import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import norm
from jaxpen._base.status import Status
from jaxpen._methods.auto.accuracy import Yardsticks
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.hessians import Hessians
from jaxpen._methods.auto.rounds import extrapolated, started_afresh, with_least_tol
from jaxpen._methods.auto.sample import WHOLE
from jaxpen._methods.auto.smoothing import Rounding
from jaxpen._methods.auto.state import AutoState, Plan
from jaxpen._methods.protocol import Report
from jaxpen._step.subproblem import excess
from jaxpen._verify.kinks import Kinks, first_width, is_near_kink

Planned = tuple[AutoState, Report]


def with_kinks(
    hessians: Hessians, sticks: Yardsticks, last: Plan, planned: Planned, tuned: Planned
) -> Planned:
    """`last` was just carried out, and `tuned` is `planned` after the tails' own round.

    All widths fall together, since a step that one of them calls for must cross the others.
    """
    if planned[0].rounding.width:
        return _sharpened(hessians, sticks, last, planned, tuned)
    (state, report), flat = planned, hessians.flat
    is_slow = flat.n <= CONSTANTS.dense_metric and (last.size == WHOLE).all() and not report.ready
    is_slow = is_slow and (state.stage.trials + 1) % CONSTANTS.kink_trials == 0
    if not (report.status == Status.STALLED or is_slow) or not (hessians.is_dense and flat.kinked):
        return tuned
    x = flat.flatten(state.params)
    size = max(norm(x), norm(state.scaling.origin)) / np.sqrt(flat.n)
    width = first_width(flat, x, size if size > flat.epsilon**0.5 else 1)
    # A guard such as maximum(p, 1e-12) is a kink that the run never meets.
    if not width or not is_near_kink(
        flat, x, width if report.status == Status.STALLED else width / 16
    ):
        return tuned
    finest = width * 16 * flat.epsilon**CONSTANTS.width_exponent
    rounding = Rounding(xp.asarray(width), xp.asarray(finest), xp.zeros(()), np.nan * x)
    state = state._replace(rounding=rounding)
    return started_afresh(hessians.sample, state, report, x, last.size)


def _sharpened(
    hessians: Hessians, sticks: Yardsticks, last: Plan, planned: Planned, tuned: Planned
) -> Planned:
    (state, report), flat = planned, hessians.flat
    rounding, x = state.rounding, state.evaluation.x
    assert report.assessment is not None
    # A wide smoothing may leave a term's domain, or leave no room within a constraint.
    is_coarse = report.status in (Status.STALLED, Status.INFEASIBLE)
    gap, next_x = 0 * rounding.width, x
    if report.ready:
        kinks, found = Kinks(flat, x), sticks.measures.reported
        values = [term.mean.value for term in state.evaluation.moments]
        gap = kinks.gap(flat.weights(found.multipliers), values)
        exact = xp.concatenate([kinks.values.get(n, value) for n, value in enumerate(values)])[1:]
        added = norm(excess(exact, flat.is_inequality)) - found.violation
        first_gap = rounding.first_gap or gap
        is_coarse = (xp.array([gap, added]) > CONSTANTS.gap_share * report.assessment.tol).any()
        # In small units any gap is within the tolerance.
        is_coarse |= gap > CONSTANTS.first_gap_multiple * sticks.tol * first_gap
        next_x = extrapolated(flat, x, rounding.last_solution)
        rounding = rounding._replace(first_gap=first_gap, last_solution=x)
    if not is_coarse:
        return tuned
    if rounding.width / 4 < rounding.finest:
        return tuned[0], with_least_tol(*tuned, 2 * gap)
    rounding = rounding._replace(width=rounding.width / 4)
    state = state._replace(rounding=rounding, smoothing=tuned[0].smoothing)
    return started_afresh(hessians.sample, state, report, next_x, last.size)
