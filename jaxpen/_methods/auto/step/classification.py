"""What kind of point the iterate is, and so what the next evaluation should be."""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import masked, select, when
from jaxpen._base.linalg import power_of_two
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.step.iteration import Progress
from jaxpen._methods.auto.step.restarts import perturb, retreat
from jaxpen._methods.auto.step.restoration import diverges, failure_status, init_monitor
from jaxpen._methods.auto.step.saddles import check_second_order, escape_saddle
from jaxpen._methods.auto.step.scaling import ScalingState, estimate_x_scale, safeguard_x_scale
from jaxpen._methods.auto.step.state import EXTEND, LEAP, RESCALE, RESTART, TRY, Plan, StepState

_LEAST_SIZE = 1e-3
"""Of a parameter's start. Its scale does not follow it further towards zero."""
_MOST_SCALE = 2.0**20
"""Of a parameter's size. On a plateau every slope vanishes, which calls for any scale at all."""


class Classification(NamedTuple):
    """The run's status, and whether the point is a minimum, is badly scaled or is a saddle."""

    status: Array
    is_minimum: Array
    rescales: Array
    escapes: Array


class NLPChange(NamedTuple):
    """How the NLP of the next iteration differs from this one's."""

    is_refined: Array
    """Whether it is a little nearer the problem that it stands in for."""
    leaps: Array
    """Whether the trial should then be taken on trust."""
    retries: Array
    """Whether a failure is put down to this NLP, and so does not count."""


def classify_point(
    state: StepState, found: Progress, solved: Array, is_final: Array
) -> tuple[StepState, Classification]:
    """Apply the tests of scaling, second order and failure.

    Args:
        solved: Whether the point passed the first-order test.
        is_final: Whether a solution of this NLP would end the run.
    """
    termination, proposal, solved = found.termination, found.proposal, solved & state.known
    scaling_state = _update_scaling(state, found)
    rescales = (scaling_state.x_scale != state.scaling.x_scale).any() | proposal.needs_restart
    is_known, escapes, saddle = check_second_order(
        proposal.hessian, termination, state.trial.direction, state.saddle, solved & ~rescales
    )
    is_known &= ~rescales
    is_minimum = is_known & ~escapes

    is_far = diverges(termination, scaling_state)
    # A solved point may have nowhere to move while it waits for its Hessian.
    is_exhausted = found.restoration.is_exhausted & ~(solved & ~is_minimum)
    status = failure_status(state.monitor, is_exhausted, found.restoration.was_restoring, is_far)

    # A warm start's steps are untested, so nothing that they meet says that the problem is bad.
    status = xp.where(proposal.keeps_trial, RUNNING, status)

    def without_values(_: Array) -> Array:
        _, may_retreat = retreat(termination.scaling.nlp, scaling_state.origin, state.plan)
        return xp.where(may_retreat, RUNNING, Status.NONFINITE).astype(np.int32)

    status = masked(~state.known, without_values, status)
    state = state._replace(
        scaling=scaling_state, saddle=saddle, wants_hessian=solved & ~is_known & is_final
    )
    return state, Classification(status, is_minimum, rescales, escapes)


def _update_scaling(state: StepState, found: Progress) -> ScalingState:
    """Return the scales that a new Hessian calls for, unless they have only just changed."""
    termination, proposal = found.termination, found.proposal
    scaling, point, diagonal = termination.scaling, termination.point, proposal.hessian.diagonal
    is_start = ~state.scaling.is_measured

    def estimate(old: ScalingState) -> ScalingState:
        origin = xp.abs(old.origin)
        least_sizes = xp.maximum(xp.abs(proposal.last_step), _LEAST_SIZE * origin / old.x_scale)
        magnitudes = scaling.nlp.gradient_magnitudes(state.evaluation) * old.x_scale
        x_scale = estimate_x_scale(scaling, point, diagonal, least_sizes, is_start, magnitudes)
        if proposal.lengths is not None:
            x_scale = safeguard_x_scale(scaling, point, x_scale, proposal.lengths)
        sizes, variation = xp.maximum(origin, x_scale), termination.variation(diagonal)
        first = ScalingState(x_scale, old.origin, sizes, variation)
        known = xp.maximum(xp.abs(point.x) * old.x_scale, old.first_sizes)
        most = _MOST_SCALE * power_of_two(xp.ceil(xp.log2(xp.where(is_start, 1, known))))
        return select(is_start, first, old._replace(x_scale=xp.minimum(x_scale, most)))

    is_due = proposal.measures_scale & state.known & ((state.plan.kind != RESCALE) | is_start)
    return when(is_due & ~found.restoration.restoring, estimate, state.scaling)


def plan_evaluation(
    state: StepState, found: Progress, point_is: Classification, change: NLPChange
) -> StepState:
    """Return the state with its next plan: the trial, unless something calls for a new start."""
    scaling, point, monitor = found.termination.scaling, found.termination.point, state.monitor
    refined = xp.where(change.leaps, LEAP, EXTEND)
    proposal = found.proposal
    rescales = point_is.rescales & xp.logical_not(proposal.keeps_trial)
    kind = xp.where(rescales, RESCALE, xp.where(change.is_refined, refined, TRY))
    x = xp.where((kind == TRY) | (kind == LEAP), state.trial.x, state.evaluation.x)
    origin, returns_to_origin = state.scaling.origin, point_is.status == Status.UNBOUNDED
    returns_to_origin = (returns_to_origin & change.retries) | proposal.abandons_warm_start

    def after_restoration(_: Array) -> Array:
        was_feasible = monitor.best_violation == 0
        return xp.where(was_feasible, monitor.best_point, perturb(scaling, point, monitor.restarts))

    def after_saddle(_: Array) -> Array:
        direction = proposal.hessian.least.direction
        return escape_saddle(scaling, point, direction, state.saddle.returns)

    starts = (
        (found.restoration.restarts & ~change.is_refined, after_restoration),
        (point_is.escapes, after_saddle),
        (returns_to_origin, lambda _: origin),
        (~state.known, lambda _: retreat(scaling.nlp, origin, state.plan)[0]),
    )

    def restart(x: Array) -> Array:
        for is_due, start in starts:
            x = masked(is_due, start, x)
        return x

    restarts = functools.reduce(operator.or_, (is_due for is_due, _ in starts))
    x = when(restarts, restart, x)
    state = state._replace(
        plan=Plan(xp.where(restarts, RESTART, kind).astype(np.int32), x),
        scaling=masked(returns_to_origin, ScalingState.forget, state.scaling),
        monitor=monitor._replace(
            best_violation=xp.where(change.is_refined, np.inf, monitor.best_violation)
        ),
    )
    return masked(change.retries | point_is.escapes | returns_to_origin, forget_progress, state)


def forget_progress(state: StepState) -> StepState:
    """Return `state` for a planned point or an NLP on which no step has failed yet."""
    merit = state.trial.merit._replace(restoring=xp.array(False))
    old = state.monitor
    monitor = init_monitor(state.plan.x)._replace(error=old.error, contraction=old.contraction)
    return state._replace(trial=state.trial._replace(merit=merit), monitor=monitor)
