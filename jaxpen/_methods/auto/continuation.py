"""The continuation loop, which refines the smoothing each time that its problem is solved.

A secant predictor along the path of solutions starts the next round (Allgower and Georg, 1990).
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import Work, charge_all
from jaxpen._base.status import RUNNING
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.kink_width import update_kink_width
from jaxpen._methods.auto.planning import IterationSummary
from jaxpen._methods.auto.restoration import init_monitor
from jaxpen._methods.auto.sample import Evaluation, Sample
from jaxpen._methods.auto.smoothing import Round, Smoothing, has_ended, update_tail_smoothing
from jaxpen._methods.auto.state import EXTEND, RESCALE, RESTART, AutoState, Plan
from jaxpen._methods.protocol import Report


def advance_continuation(
    sample: Sample, found: IterationSummary, last: Plan, state: AutoState, report: Report
) -> tuple[AutoState, Report]:
    """`last` is the plan that was just carried out."""
    flat, old, plan, assessment = sample.flat, state.smoothing, state.plan, report.assessment
    assert old is not None and assessment is not None
    assert report.ready is not None and report.exact is not None
    has_failed = has_ended(report.status)
    now = Round(
        evaluation=state.evaluation,
        size=last.size,
        # A ready point's plan only provides for a check that fails.
        next_size=xp.where(report.ready, last.size, plan.size),
        weights=flat.weights(found.termination.kkt.unscaled.multipliers),
        status=report.status,
        is_settled=report.ready | has_failed | plan.adds_rows,
        is_solved=report.ready | (plan.adds_rows & flat.has_streams),
        is_ready=report.ready,
        samples_left=state.samples_left,
        tols=assessment.tol,
        relative_tol=found.termination.tol,
        most_gap=found.accuracy.most_gap,
    )
    state, new, floor = _update_smoothing(sample, state, old, now)
    # The default tolerance gives way to the gap that the finest width leaves.
    tol = xp.maximum(assessment.tol, floor * state.goal.is_default)
    # These residuals are the smoothed problem's.
    exact = report.exact & (old.kink_width == 0) & (not flat.tails)
    report = report._replace(exact=exact, assessment=assessment._replace(tol=tol))

    before, after = (xp.append(each.widths, each.kink_width) for each in (old, new))
    x, is_first = state.evaluation.x, (before[-1] == 0) & (after[-1] > 0)
    is_sharper = now.is_solved & ((after == before / 4) & (before > 0)).any()
    # As a width falls by fours, the solution moves along a path that becomes straight.
    ahead = flat.representable(x + (x - old.last_solution) / 4)
    start = xp.where(is_sharper & xp.isfinite(ahead).all(), ahead, x)
    start = xp.where(is_first, flat.flatten(state.params), start)
    solution = xp.where(is_sharper, x, xp.where(is_first, np.nan, old.last_solution))

    is_reshaped, is_shifted = (after != before).any(), (new.shifts != old.shifts).any()
    rounds = new.rounds + (is_reshaped | is_shifted)
    state = state._replace(smoothing=new._replace(last_solution=solution, rounds=rounds))
    # A shift changes no derivative, so what the steps have learnt still holds.
    kind = xp.where(is_reshaped | has_failed | state.trial.merit.restoring, RESCALE, EXTEND)
    # Kinks are sharpened while the sample is small, where a round is cheap.
    size = xp.where(after[-1] != before[-1], last.size, now.next_size)
    samples = sample.cost(size) * (1 + 1e-6) + sample.prediction_rows
    plan = Plan(kind.astype(np.int32), start, size, samples)
    shifted = state._replace(evaluation=_shift_values(state.evaluation, new.shifts - old.shifts))
    return select(rounds > old.rounds, _start_round(sample, shifted, report, plan), (state, report))


def _update_smoothing(
    sample: Sample, state: AutoState, old: Smoothing, now: Round
) -> tuple[AutoState, Smoothing, Array]:
    """All widths may fall together, since a step that one calls for must cross the others."""
    new, floor = old, 0 * now.tols[0]
    if tails := sample.flat.tails:
        is_due = now.is_settled | ((state.stage.trials + 1) % CONSTANTS.width_period == 0)
        is_due &= state.known & (old.rounds < CONSTANTS.most_rounds) & (state.plan.kind < RESTART)
        idle = old, floor, 0 * old.counted
        new, floor, drawn = when(is_due, lambda _: update_tail_smoothing(sample, old, now), idle)
        work = [Work(drawn[n], s.term.work(s.chunk_rows, derivatives=0)) for n, s in tails.items()]
        state = state._replace(counts=charge_all(state.counts, work))
    floors = xp.array([floor, 0 * floor])
    if old.kinks is not None:
        kinks, least = update_kink_width(sample, old.kinks, now, state)
        new, floors = new._replace(kinks=kinks), floors + least
    return state, new, floors


def _shift_values(evaluation: Evaluation, changes: Array) -> Evaluation:
    moments = (
        term._replace(mean=term.mean._replace(value=term.mean.value + changes[index]))
        for index, term in enumerate(evaluation.moments)
    )
    return evaluation._replace(moments=tuple(moments))


def _start_round(
    sample: Sample, state: AutoState, report: Report, plan: Plan
) -> tuple[AutoState, Report]:
    """The start of a round. The problem has changed."""
    assert report.assessment is not None
    no = xp.array(False)
    return state._replace(
        params=sample.flat.unflatten(state.evaluation.x),
        plan=plan,
        stage=state.stage._replace(trials=xp.int32(0)),
        trial=state.trial._replace(merit=state.trial.merit._replace(restoring=no)),
        curvature=state.curvature._replace(effort=xp.int32(1)),
        monitor=init_monitor(plan.x),
    ), report._replace(
        status=xp.int32(RUNNING),
        ready=no,
        exact=no,
        assessment=report.assessment._replace(accurate=no),
    )
