"""The end of an iteration on a smoothed problem: the next round, if this one is over."""

import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.accuracy import Yardsticks
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.recovery import fresh_watch
from jaxpen._methods.auto.sample import Sample
from jaxpen._methods.auto.smoothing import Round, retuned
from jaxpen._methods.auto.state import RESCALE, RESTART, AutoState, Plan
from jaxpen._methods.protocol import Report


def with_next_round(
    sample: Sample, sticks: Yardsticks, last: Plan, state: AutoState, report: Report
) -> tuple[AutoState, Report]:
    """`last` is the plan that was just carried out."""
    old, plan, assessment = state.smoothing, state.plan, report.assessment
    assert old is not None and assessment is not None and report.ready is not None
    is_stalled = report.status == Status.STALLED
    has_ended = report.ready | is_stalled | (report.status == Status.INFEASIBLE)
    now = Round(
        evaluation=state.evaluation,
        size=last.size,
        # A ready point's plan only provides for a check that fails.
        next_size=xp.where(report.ready, last.size, plan.size),
        weights=sample.flat.weights(sticks.measures.reported.multipliers),
        is_settled=has_ended | plan.adds_rows,
        is_solved=report.ready | (plan.adds_rows & sample.flat.has_streams),
        tol=assessment.tol[0],
        relative_tol=sticks.tol,
    )
    is_due = now.is_settled | ((state.stage.trials + 1) % CONSTANTS.width_period == 0)
    is_due &= state.known & (old.rounds < CONSTANTS.most_rounds) & (plan.kind < RESTART)
    new, floor = when(is_due, lambda _: retuned(sample, old, now), (old, 0 * now.tol))
    goes_on = new.rounds > old.rounds

    x, size, merit = state.evaluation.x, now.next_size, state.trial.merit
    # As the width falls, the solution moves along a path that becomes straight.
    is_sharper = report.ready & (new.widths == old.widths / 4).any()
    ahead = sample.flat.representable(x + (x - old.last_solution) / 4)
    start = xp.where(is_sharper & xp.isfinite(ahead).all(), ahead, x)
    new = new._replace(last_solution=xp.where(is_sharper, x, new.last_solution))
    afresh = state._replace(
        params=sample.flat.unflatten(x),
        plan=Plan(
            xp.int32(RESCALE), start, size, sample.cost(size) * (1 + 1e-6) + sample.prediction_rows
        ),
        stage=state.stage._replace(trials=xp.int32(0)),
        trial=state.trial._replace(merit=merit._replace(restoring=xp.array(False))),
        watch=fresh_watch(x),
    )
    tol = xp.maximum(assessment.tol, xp.array([floor * state.goal.is_default, 0 * floor]))
    return select(goes_on, afresh, state)._replace(smoothing=new), report._replace(
        status=xp.where(goes_on, RUNNING, report.status).astype(np.int32),
        ready=report.ready & ~goes_on,
        # These residuals are the smoothed problem's.
        exact=xp.array(False),
        assessment=assessment._replace(tol=tol, accurate=assessment.accurate & ~goes_on),
    )
