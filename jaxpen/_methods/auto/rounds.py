"""The end of an iteration on a smoothed problem: the next round, if this one is over."""

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import Work, charge_all
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.accuracy import Yardsticks
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.recovery import fresh_watch
from jaxpen._methods.auto.sample import Sample
from jaxpen._methods.auto.smoothing import Round, retuned
from jaxpen._methods.auto.state import RESCALE, RESTART, AutoState, Plan
from jaxpen._methods.protocol import Report
from jaxpen._oracles.flat import FlatProblem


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
        is_ready=report.ready,
        samples_left=state.samples_left,
        tol=assessment.tol[0],
        relative_tol=sticks.tol,
    )
    is_due = now.is_settled | ((state.stage.trials + 1) % CONSTANTS.width_period == 0)
    is_due &= state.known & (old.rounds < CONSTANTS.most_rounds) & (plan.kind < RESTART)
    new, floor, drawn = when(
        is_due, lambda _: retuned(sample, old, now), (old, 0 * now.tol, 0 * old.counted)
    )
    x = state.evaluation.x
    is_sharper = report.ready & (new.widths == old.widths / 4).any()
    start = xp.where(is_sharper, extrapolated(sample.flat, x, old.last_solution), x)
    new = new._replace(last_solution=xp.where(is_sharper, x, new.last_solution))
    work = [
        Work(drawn[n], s.term.work(s.chunk_rows, derivatives=0))
        for n, s in sample.flat.tails.items()
    ]
    state = state._replace(smoothing=new, counts=charge_all(state.counts, work))
    # These residuals are the smoothed problem's.
    report = with_least_tol(state, report._replace(exact=xp.array(False)), floor)
    afresh = started_afresh(sample, state, report, start, now.next_size)
    return select(new.rounds > old.rounds, afresh, (state, report))


def extrapolated(flat: FlatProblem, x: Array, last_solution: Array) -> Array:
    """As a width falls by fours, the solution moves along a path that becomes straight."""
    ahead = flat.representable(x + (x - last_solution) / 4)
    return xp.where(xp.isfinite(ahead).all(), ahead, x)


def with_least_tol(state: AutoState, report: Report, floor: Array) -> Report:
    """The default tolerance gives way to the gap that the finest width leaves."""
    assert report.assessment is not None
    tol = xp.maximum(report.assessment.tol, xp.array([floor * state.goal.is_default, 0 * floor]))
    return report._replace(assessment=report.assessment._replace(tol=tol))


def started_afresh(
    sample: Sample, state: AutoState, report: Report, x: Array, size: Array
) -> tuple[AutoState, Report]:
    """The start of a round at `x`. The problem has changed."""
    assert report.assessment is not None
    no, samples = xp.array(False), sample.cost(size) * (1 + 1e-6) + sample.prediction_rows
    return state._replace(
        params=sample.flat.unflatten(state.evaluation.x),
        plan=Plan(xp.int32(RESCALE), x, size, samples),
        stage=state.stage._replace(trials=xp.int32(0)),
        trial=state.trial._replace(merit=state.trial.merit._replace(restoring=no)),
        curvature=state.curvature._replace(effort=xp.int32(1)),
        watch=fresh_watch(x),
    ), report._replace(
        status=xp.int32(RUNNING),
        ready=no,
        exact=no,
        assessment=report.assessment._replace(accurate=no),
    )
