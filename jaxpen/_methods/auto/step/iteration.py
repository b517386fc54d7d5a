"""One iteration of the step loop: evaluate, accept or reject, and propose the next trial.

The globalisation is a trust radius on an exact penalty function, with feasibility restoration
(Nocedal and Wright, 2006, chapters 18 and 19).
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import masked, select, when
from jaxpen._base.linalg import norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.step.acceptance import (
    StepOutcome,
    TrustRegion,
    accept_step,
    init_trust_region,
    no_outcome,
)
from jaxpen._methods.auto.step.direction import Iterate, Proposal, Step
from jaxpen._methods.auto.step.kkt_error import KKTError, measure_kkt_error
from jaxpen._methods.auto.step.merit import Merit, no_trial, row_scales
from jaxpen._methods.auto.step.restoration import (
    MOST_RESTARTS,
    Restoration,
    count_idle_steps,
    init_monitor,
    monitor_progress,
)
from jaxpen._methods.auto.step.saddles import no_saddle
from jaxpen._methods.auto.step.scaling import Point, Scaling, init_scaling
from jaxpen._methods.auto.step.state import EXTEND, RESTART, TRY, Plan, StepState
from jaxpen._methods.auto.step.termination import TerminationScales
from jaxpen._methods.protocol import Goal, StepKind

_RESTART_DAMPING = 30.0
"""Each restart after a failed restoration has a radius so much smaller, and a larger penalty."""


class Progress(NamedTuple):
    """What an iteration found, for the tests of termination and failure."""

    outcome: StepOutcome
    termination: TerminationScales
    restoration: Restoration
    proposal: Proposal
    idle: Array
    """The steps without progress that rounding may be to blame for."""
    has_best_multipliers: bool
    """Whether the residuals are the least that any multipliers give."""
    kind: Array


def init_steps(step: Step, x: Array) -> StepState:
    """Return the state at the start `x`. Nothing is evaluated."""
    nlp, no = step.nlp, xp.array(False)
    evaluation = nlp.empty_evaluation(x)
    return StepState(
        plan=Plan(xp.int32(RESTART), x),
        evaluation=evaluation,
        known=no,
        scaling=init_scaling(x),
        trial=no_trial(x, nlp.m),
        trust_region=init_trust_region(Point(x, evaluation.at)),
        monitor=init_monitor(x),
        saddle=no_saddle(x),
        wants_hessian=no,
        effort=xp.int32(1),
        memory=step.init_memory(x),
    )


def take_step(step: Step, state: StepState, goal: Goal) -> tuple[StepState, Progress]:
    """Carry out the plan, and return the state with the next trial."""
    scaling, trial_kind = Scaling(step.nlp, state.scaling.x_scale), step.log_kind(state)
    state, point, outcome = _evaluate_and_accept(step, scaling, state)
    state = state._replace(memory=step.update(scaling, state, point, outcome))
    guess, multipliers = step.estimate_multipliers(state.memory)
    kkt = measure_kkt_error(scaling, point, state.evaluation, guess, multipliers)
    termination = TerminationScales(scaling, point, kkt, state.scaling, goal)
    monitor, restoration = monitor_progress(state.monitor, state.trial, outcome, termination)
    state = _update_merit(step, state._replace(monitor=monitor), point, kkt, restoration)
    state, proposal = step.propose(state, Iterate(scaling, point, kkt, outcome, restoration.resets))

    is_still = (state.trial.x == state.evaluation.x).all()
    idle = count_idle_steps(monitor, restoration, outcome, termination, is_still)
    idle = xp.where(proposal.resumes_progress, 0, idle)
    kind = _classify_step(state.plan, outcome, restoration, trial_kind)
    step.nlp.charge(proposal.work)
    return state, Progress(
        outcome, termination, restoration, proposal, idle, multipliers is None, kind
    )


def _evaluate_and_accept(
    step: Step, scaling: Scaling, state: StepState
) -> tuple[StepState, Point, StepOutcome]:
    """Evaluate the planned point, and move to it unless it is a trial that fails the test."""
    nlp, trial, latest = step.nlp, state.trial, state.evaluation
    plan, x = state.plan, step.admit(scaling, state)
    tries, extends = plan.kind == TRY, plan.kind == EXTEND
    found = nlp.evaluate(x, scaling.x_scale, latest, (state.known, extends), trial.multipliers)
    start, end = scaling.point(latest.x, latest.at), scaling.point(found.x, found.at)
    finite = all_finite(end.at)

    def test(_: object) -> tuple[StepOutcome, TrustRegion]:
        barrier = step.barrier_change(scaling, state, start, end)
        return accept_step(scaling, start, trial, end, barrier, state.trust_region, finite)

    fresh = init_trust_region(end)._replace(radius=state.trust_region.radius)
    outcome, trust_region = when(tries & ~trial.is_forced, test, (no_outcome(end), fresh))
    # A forced trial is a watchdog step (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).
    is_forced = tries & trial.is_forced
    outcome = outcome._replace(tried=tries, accepted=outcome.accepted | (is_forced & finite))

    keeps = xp.where(tries, outcome.accepted, finite) | extends | ~state.known
    known = finite | (state.known & ~plan.updates_nlp)
    origin = xp.where(finite & ~state.known, plan.x, state.scaling.origin)
    state = state._replace(
        evaluation=select(keeps, found, latest),
        known=known,
        scaling=state.scaling._replace(origin=origin),
        trust_region=trust_region,
    )
    point = select(keeps, end, start)
    blank = masked(~known, lambda at: jax.tree.map(xp.zeros_like, at), point.at)
    return state, Point(point.x, blank), outcome._replace(step=end.x - start.x)


def _update_merit(
    step: Step, state: StepState, point: Point, kkt: KKTError, restoration: Restoration
) -> StepState:
    """Return the state with the merit function for the next step; afresh, with a new radius too."""
    restoring, merit, restarts = restoration.restoring, state.trial.merit, state.monitor.restarts

    def reset(_: object) -> tuple[Merit, TrustRegion, Array]:
        gradient_scale = xp.where(restoring, 1, norm(point.at.gradient))
        exponent = xp.where(state.plan.kind == RESTART, restarts, 0).astype(gradient_scale.dtype)
        damping, trust_region = _RESTART_DAMPING**exponent, init_trust_region(point)
        radius = xp.maximum(trust_region.radius, step.nlp.least_radius) / damping
        # The last restoration minimises the violation that the user is shown.
        scales = row_scales(point, uniform=restoring & (restarts >= MOST_RESTARTS))
        fresh = Merit((damping - 1) * gradient_scale, merit.barrier_parameter, scales, restoring)
        return fresh, trust_region._replace(radius=radius), xp.ones_like(radius)

    merit = merit._replace(
        scales=xp.where(restoring, merit.scales, kkt.scales), restoring=restoring
    )
    merit, trust_region, fraction = masked(
        restoration.resets | state.plan.starts_afresh,
        reset,
        (merit, state.trust_region, state.trial.fraction),
    )
    trial = state.trial._replace(merit=merit, fraction=fraction)
    return state._replace(trust_region=trust_region, trial=trial)


def _classify_step(
    plan: Plan, outcome: StepOutcome, restoration: Restoration, trial_kind: Array
) -> Array:
    taken = xp.where(restoration.was_restoring, StepKind.RESTORATION, trial_kind)
    tried = xp.where(outcome.accepted, taken, StepKind.REJECTED)
    fresh = xp.where(plan.kind == RESTART, StepKind.START, StepKind.RESCALING)
    untried = xp.where(plan.starts_afresh, fresh, StepKind.SAMPLE)
    return xp.where(outcome.tried, tried, untried).astype(np.int32)
