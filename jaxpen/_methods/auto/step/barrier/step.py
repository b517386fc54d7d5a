"""The barrier step: Newton's on the perturbed KKT conditions, and at the end on the active set.

See Nocedal and Wright (2006), chapter 19.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import masked, select, when, while_loop
from jaxpen._base.linalg import divide, dot, irregular, norm
from jaxpen._linalg.kkt import LeastCurvature
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._methods.auto.step.acceptance import (
    LEAST_CUT,
    RADIUS_GROWTH,
    BarrierChange,
    StepOutcome,
)
from jaxpen._methods.auto.step.barrier import crossover
from jaxpen._methods.auto.step.barrier.inertia import CorrectedSystem, correct_inertia
from jaxpen._methods.auto.step.barrier.model import BarrierModel, Bounds, Direction, PrimalDual
from jaxpen._methods.auto.step.barrier.newton import solve_corrector, update_penalty
from jaxpen._methods.auto.step.barrier.parameter import (
    BarrierSchedule,
    init_schedule,
    probe_barrier_parameter,
    update_schedule,
)
from jaxpen._methods.auto.step.barrier.start import (
    fit_multipliers,
    measure_gradient_scale,
    measure_lengths,
    start_interior,
    weigh_rows,
)
from jaxpen._methods.auto.step.direction import Iterate, Proposal, Step, double_effort
from jaxpen._methods.auto.step.nlp import SparseHessianEstimate
from jaxpen._methods.auto.step.restoration import PROGRESS
from jaxpen._methods.auto.step.saddles import HessianSummary, no_hessian
from jaxpen._methods.auto.step.scaling import Point, Scaling
from jaxpen._methods.auto.step.state import LEAP, RESCALE, TRY, StepState
from jaxpen._methods.protocol import StepKind, WarmStart

OUTSIDE, INTERIOR, CROSSOVER, RETURN = range(4)
"""The phases: before the first interior point, within, on the bounds, and on the way back."""

_LEAST_DAMPING = 1e-8
_WARM_LEVEL, _LEAST_LEVEL = 0.01, 1e-12
"""A warm start's level is the first times the square of its move."""
_SADDLE_SHIFT = 1e-5
"""A solution whose Hessian needs more is a saddle."""
_GREAT_SHIFT = 0.01
"""A smaller one distorts the multipliers less than leaving out the normal step would."""


class BarrierMemory(NamedTuple):
    """The primal-dual point and its direction, with what chooses the next."""

    phase: Array
    interior: PrimalDual
    direction: Direction
    schedule: BarrierSchedule
    crossover: crossover.Crossover
    shift: Array
    """The last that made an interior point's Hessian positive along the constraints."""
    damping: Array
    """The least shift, after steps that were much too long."""
    gain: Array
    """The share of the violation that `direction` removes in the linear model."""
    is_corrected: Array
    """Whether `direction` has a second-order correction."""
    gradient_scale: Array
    first_gradient_scale: Array
    objective_diagonal: Array
    """That of the objective's first Hessian, in the user's units."""
    hessian: HessianSummary
    curvature_deficit: Array
    """The shift of the last interior point's Hessian, over the gradient's scale."""
    newton_step: Array
    decrement: Array


class BarrierStep(Step):
    """A primal-dual interior-point method, whose steps each cost one factorisation."""

    is_predictable = False

    def init_memory(self, x: Array) -> BarrierMemory:
        zero, rows = xp.zeros((), x.dtype), xp.zeros(self.nlp.m, x.dtype)
        interior = PrimalDual(x, rows, rows, xp.zeros((2, len(x)), x.dtype))
        return BarrierMemory(
            phase=xp.int32(OUTSIDE),
            interior=interior,
            direction=Direction(interior._replace(x=0 * x), zero, zero),
            schedule=init_schedule(zero),
            crossover=crossover.no_crossover(x, self.nlp.m),
            shift=zero,
            damping=zero,
            gain=zero,
            is_corrected=xp.array(False),
            gradient_scale=zero + 1,
            first_gradient_scale=zero + 1,
            objective_diagonal=0 * x,
            hessian=no_hessian(x),
            curvature_deficit=zero,
            newton_step=x + np.nan,
            decrement=zero,
        )

    def warm_start(self, memory: BarrierMemory, start: WarmStart) -> BarrierMemory:
        active = memory.crossover._replace(
            rows=start.rows > 0,
            sides=xp.array([start.bounds < 0, start.bounds > 0]),
            multipliers=start.rows,
            is_warm=xp.array(True),
        )
        return memory._replace(phase=xp.int32(CROSSOVER), crossover=active)

    def admit(self, scaling: Scaling, state: StepState) -> Array:
        """A start is pushed off its bounds, once the scales have been measured where it was."""

        def push(x: Array) -> Array:
            inside = Bounds(scaling).push_inside(x / scaling.x_scale, _start_level(state))
            return scaling.take_step(inside, 0 * x)

        return masked(state.plan.starts_afresh & state.scaling.is_measured, push, state.plan.x)

    def barrier_change(
        self, scaling: Scaling, state: StepState, start: Point, end: Point
    ) -> BarrierChange:
        bounds, interior = Bounds(scaling), state.memory.interior
        slack_step = state.trial.fraction * state.memory.direction.change.slacks
        slacks = _reset_slacks(bounds, interior.slacks + slack_step, end)
        barriers = bounds.barrier(start.x, interior.slacks), bounds.barrier(end.x, slacks)
        slope = bounds.barrier_slope(interior, end.x - start.x, slack_step)
        return BarrierChange(
            barriers,
            (interior.slacks, slacks),
            slack_step,
            slope,
            state.memory.curvature_deficit > 0,
        )

    def update(
        self, scaling: Scaling, state: StepState, point: Point, outcome: StepOutcome
    ) -> BarrierMemory:
        memory, trial, plan, bounds = state.memory, state.trial, state.plan, Bounds(scaling)
        is_warm = memory.crossover.is_warm & ~(plan.starts_afresh & state.scaling.is_measured)
        phase = xp.where(plan.starts_afresh & ~is_warm, OUTSIDE, memory.phase)
        moved = (phase == INTERIOR) & (outcome.accepted | (plan.kind == LEAP))
        mu, direction = trial.merit.barrier_parameter, memory.direction
        interior = when(
            moved, lambda old: bounds.move(old, direction, trial.fraction, mu), memory.interior
        )
        # In restoration the multipliers are those of a norm.
        length = trial.merit.restoring * norm(interior.multipliers / trial.merit.scales)
        is_cold = (phase == OUTSIDE) & (_start_level(state) == 1)
        multipliers = xp.where(is_cold, 0, interior.multipliers / xp.maximum(length, 1))
        is_back = (phase == RETURN) & (point.x == interior.x).all()
        phase = xp.where(is_back, INTERIOR, phase)
        here = PrimalDual(
            point.x, _reset_slacks(bounds, interior.slacks, point), multipliers, interior[3]
        )
        interior = select(phase <= INTERIOR, here, interior)

        def forget_errors(memory: BarrierMemory) -> BarrierMemory:
            never, old = np.inf + mu, memory.crossover
            return memory._replace(
                schedule=memory.schedule._replace(least_error=never),
                crossover=old._replace(steps=0 * old.steps, least_error=never, entry_error=never),
            )

        memory = masked(plan.kind != TRY, forget_errors, memory)
        active = memory.crossover._replace(is_warm=is_warm)
        return memory._replace(phase=phase.astype(np.int32), interior=interior, crossover=active)

    def estimate_multipliers(self, memory: BarrierMemory) -> tuple[None, Array]:
        """The best ones would take several more factorisations."""
        active = memory.crossover.signed_multipliers(self.nlp.is_inequality)
        return None, xp.where(memory.phase == CROSSOVER, active, memory.interior.multipliers)

    def log_kind(self, state: StepState) -> Array:
        return xp.where(state.trial.is_forced, StepKind.CROSSOVER, StepKind.BARRIER)

    def propose(self, state: StepState, now: Iterate) -> tuple[StepState, Proposal]:
        scaling, point, bounds = now.scaling, now.point, Bounds(now.scaling)
        estimate, is_measured = self.nlp.sparse_hessian(state.effort), state.scaling.is_measured
        starts = (state.memory.phase == OUTSIDE) & is_measured & state.known
        state = when(starts, lambda state: _start(state, now, bounds), state)
        state = when(state.known & ~starts, lambda state: _choose_phase(state, now, bounds), state)
        phase, is_rejected = state.memory.phase, now.outcome.tried & ~now.outcome.accepted

        # A rejected step is only cut, unless its second-order correction is to be made or undone.
        is_corrected = state.trust_region.correction.any() | state.memory.is_corrected
        is_due = ((phase == INTERIOR) & (~is_rejected | is_corrected)) | (phase == CROSSOVER)
        is_due, is_first = is_due & state.known, ~is_measured & state.known
        is_warm = state.memory.crossover.is_warm
        surveys = is_first & ~is_warm
        fits = starts & ~state.trial.merit.restoring & point.at.gradient.any()
        fits &= (_start_level(state) == 1) & (~self.nlp.is_inequality & ~self.nlp.is_affine).any()
        state = when(fits & is_due, lambda state: _fit(state, now, bounds, estimate), state)
        calls = xp.where(surveys, 1 + (not scaling.is_affine.all()), is_due).astype(np.int32)
        diagonal, hessian = _take_hessians(state, now, estimate, surveys, calls)
        state = when(
            is_due, lambda state: _find_direction(state, now, bounds, estimate, hessian), state
        )

        def survey(_: object) -> tuple[BarrierMemory, Array]:
            summary = select(surveys, no_hessian(point.x), state.memory.hessian)
            memory = state.memory._replace(
                hessian=summary._replace(diagonal=diagonal),
                objective_diagonal=diagonal / scaling.x_scale**2,
            )
            return memory, measure_lengths(point, diagonal, (calls > 1) * hessian.diagonal)

        memory, lengths = when(is_first, survey, (state.memory, 0 * point.x))
        abandons = is_warm & (memory.phase != CROSSOVER)
        active = memory.crossover._replace(is_warm=is_warm & ~abandons)
        state = state._replace(memory=memory._replace(crossover=active))

        # The first step from a new interior point is tried whole.
        is_new = state.plan.starts_afresh | state.trial.is_forced
        radius = xp.where(is_new, np.inf, state.trust_region.radius)
        resumes = state.trial.is_forced & (phase == INTERIOR) & (state.memory.schedule.idle == 0)
        state = _plan_trial(state, scaling, point, bounds, radius)
        return state, Proposal(
            newton_step=xp.where(is_due, state.memory.newton_step, np.nan),
            decrement=state.memory.decrement,
            last_step=0 * point.x,
            hessian=state.memory.hessian,
            measures_scale=is_first,
            work=estimate.work(calls),
            lengths=lengths,
            needs_restart=(phase == OUTSIDE) & state.known,
            resumes_progress=resumes,
            keeps_trial=is_warm,
            abandons_warm_start=abandons,
        )


def _start_level(state: StepState) -> Array:
    """Return how far inside a start goes, as a share of a cold start's way.

    One that follows a solution stays near it, the more so the less it has moved from there.
    """
    moved = xp.abs((state.plan.x - state.trial.x) / state.scaling.x_scale).max()
    is_warm = (state.plan.kind == RESCALE) & state.trial.is_forced & (moved > 0)
    return xp.where(is_warm, xp.clip(_WARM_LEVEL * moved**2, _LEAST_LEVEL, 1), 1)


def _reset_slacks(bounds: Bounds, slacks: Array, point: Point) -> Array:
    """Raise each slack that falls short of its constraint's, which lowers the merit function."""
    return bounds.is_inequality * xp.maximum(slacks, -point.at.values)


def _model(state: StepState, now: Iterate, bounds: Bounds) -> BarrierModel:
    memory, merit, epsilon = state.memory, state.trial.merit, now.scaling.epsilon
    return BarrierModel(
        bounds, memory.interior, now.point.at, merit, memory.gradient_scale, epsilon
    )


def _limit_rise(mu: Array, state: StepState, now: Iterate) -> Array:
    """Where the curvature changes fast, a large error is no sign that μ is too small."""
    old = state.trial.merit.barrier_parameter
    return xp.where(now.scaling.nlp.is_sharp, xp.minimum(mu, old), mu)


def _with_merit(state: StepState, memory: BarrierMemory, **changes: Array) -> StepState:
    trial = state.trial._replace(merit=state.trial.merit._replace(**changes))
    return state._replace(trial=trial, memory=memory)


def _fit(
    state: StepState, now: Iterate, bounds: Bounds, estimate: SparseHessianEstimate
) -> StepState:
    model, memory = _model(state, now, bounds), state.memory
    fitted = fit_multipliers(model, estimate.factorizer, estimate.zero(now.point.x))
    interior = memory.interior._replace(multipliers=fitted)
    return state._replace(memory=memory._replace(interior=interior))


def _take_hessians(
    state: StepState, now: Iterate, estimate: SparseHessianEstimate, surveys: Array, calls: Array
) -> tuple[Array, Hessian]:
    """Return the first Hessian's diagonal, and the last. One loop keeps one copy in a program.

    A step takes one, for its multipliers. A cold start `surveys` the objective's, and then that for
    weighted rows, by which the variables' scales are measured.
    """
    memory, x, x_scale = state.memory, state.evaluation.x, now.scaling.x_scale
    active, weight = memory.crossover, state.trial.merit.objective_weight
    is_crossing = memory.phase == CROSSOVER
    own = xp.where(is_crossing, active.multipliers * active.rows, memory.interior.multipliers)

    def read(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Hessian]:
        done, diagonal, _ = carry
        multipliers = when(done > 0, lambda _: weigh_rows(now.point, diagonal), own * ~surveys)
        arrays = estimate.read(x, multipliers, xp.where(surveys, 1, weight), x_scale)
        return done + 1, xp.where(done > 0, diagonal, arrays.diagonal), arrays

    start = xp.int32(0), 0 * x, estimate.zero(x)
    _, diagonal, arrays = while_loop(lambda carry: carry[0] < calls, read, start)
    return diagonal, estimate.complete(arrays, x, own, weight, x_scale)


def _start(state: StepState, now: Iterate, bounds: Bounds) -> StepState:
    memory, (x, at), zero = state.memory, now.point, 0 * state.memory.shift
    curvatures = memory.objective_diagonal * now.scaling.x_scale**2 * xp.maximum(xp.abs(x), 1)
    scale = measure_gradient_scale(bounds, at.gradient, curvatures)
    interior, mu = start_interior(bounds, now.point, state.trial.merit, scale, _start_level(state))
    kept = xp.where(bounds.is_inequality, 0, memory.interior.multipliers)
    interior = interior._replace(multipliers=interior.multipliers + kept)
    memory = memory._replace(
        phase=xp.int32(INTERIOR),
        interior=interior,
        schedule=init_schedule(zero),
        crossover=crossover.no_crossover(x, len(at.values)),
        shift=zero,
        damping=zero,
        gradient_scale=xp.where(state.trial.merit.restoring, 1, scale),
        first_gradient_scale=scale,
    )
    return _with_merit(state, memory, barrier_parameter=mu)


def _choose_phase(state: StepState, now: Iterate, bounds: Bounds) -> StepState:
    """Update μ and the damping after a step, and begin, go on with or give up the crossover."""
    memory, trial, outcome, phase = state.memory, state.trial, now.outcome, state.memory.phase

    def after_step(state: StepState) -> StepState:
        model, scale = _model(state, now, bounds), memory.gradient_scale
        errors = model.errors(trial.merit.barrier_parameter)
        descended = outcome.descended & (trial.fraction > LEAST_CUT)
        schedule, mu = update_schedule(memory.schedule, model, errors, descended)
        # A step of which little was kept was too long for the Hessian to foresee.
        kept, least = divide(trial.fraction, memory.direction.max_step), _LEAST_DAMPING * scale
        damping = xp.where(kept > PROGRESS, memory.damping / 10, memory.damping)
        damping = xp.where(damping < least / 10, 0, damping)
        raised = xp.maximum(RADIUS_GROWTH * memory.curvature_deficit * scale, least)
        is_still = norm(outcome.step) <= (10 * model.epsilon) ** 0.5 * now.point.size
        is_resting = (schedule.idle > 0) & (is_still | (errors[1] <= model.epsilon**0.55 * scale))
        begins = crossover.is_worth_trying(memory.crossover, model, errors[1], is_resting)
        begins &= ~trial.merit.restoring
        begun = crossover.begin_crossover(memory.crossover, memory.interior.multipliers, errors[1])
        changed = memory._replace(
            phase=xp.where(begins, CROSSOVER, INTERIOR).astype(np.int32),
            schedule=schedule,
            crossover=select(begins, begun, memory.crossover),
            damping=xp.where(kept < LEAST_CUT, raised, damping),
        )
        effort = double_effort(state.effort, kept < LEAST_CUT)
        return _with_merit(
            state._replace(effort=effort), changed, barrier_parameter=_limit_rise(mu, state, now)
        )

    def after_crossover_step(state: StepState) -> StepState:
        error, old, epsilon = now.kkt.error, memory.crossover, now.scaling.epsilon
        failed = crossover.has_failed(old, error, memory.gradient_scale, epsilon)
        failed = outcome.tried & (failed | ~outcome.accepted)
        last_step = memory.direction.change.x
        changed = memory._replace(
            phase=xp.where(failed, RETURN, CROSSOVER).astype(np.int32),
            crossover=crossover.revise_active_set(old, bounds, now.point, last_step, error),
        )
        return state._replace(memory=changed, effort=double_effort(state.effort, failed))

    state = when((phase == INTERIOR) & outcome.accepted & ~trial.is_forced, after_step, state)
    state = when(phase == CROSSOVER, after_crossover_step, state)
    phase = xp.where(now.is_reset, OUTSIDE, state.memory.phase).astype(np.int32)
    return state._replace(memory=state.memory._replace(phase=phase))


def _find_direction(
    state: StepState,
    now: Iterate,
    bounds: Bounds,
    estimate: SparseHessianEstimate,
    hessian: Hessian,
) -> StepState:
    """Factor the Newton equations of this phase, and solve them."""
    point, memory, merit = now.point, state.memory, state.trial.merit
    is_crossing, is_warm = memory.phase == CROSSOVER, memory.crossover.is_warm
    gradient, multipliers = merit.objective_weight * point.at.gradient, memory.interior.multipliers
    scale = measure_gradient_scale(bounds, gradient, hessian.diagonal * xp.abs(point.x))
    scale = xp.where(merit.restoring, xp.abs(multipliers / merit.scales).max(), scale)
    memory = memory._replace(
        gradient_scale=xp.where(is_crossing & ~is_warm, memory.gradient_scale, scale),
        first_gradient_scale=xp.where(is_warm, scale, memory.first_gradient_scale),
    )
    state = state._replace(memory=memory)
    model, scale, zero = _model(state, now, bounds), memory.gradient_scale, 0 * scale
    equations = when(
        is_crossing,
        lambda _: crossover.crossover_equations(memory.crossover, model, point, hessian),
        model.equations(model.target(zero)),
    )
    # Alone, the constraints may leave many directions free (Levenberg and Marquardt).
    least = xp.maximum(
        memory.damping, merit.restoring * merit.barrier_parameter**0.5 * scale / point.size
    )
    shifts = select(is_crossing, (zero, _LEAST_DAMPING * scale), (least, memory.shift))
    # On the central path they may rightly grow fast.
    multipliers = xp.where(is_crossing, memory.crossover.multipliers, np.inf)
    solved = correct_inertia(estimate.factorizer, hessian, model, multipliers, equations, shifts)

    state = masked(is_crossing, lambda state: _cross_over(state, now, bounds, solved), state)
    state = when(
        ~is_crossing, lambda state: _follow_path(state, now, model, hessian, solved, least), state
    )
    return state._replace(memory=_assess_hessian(state.memory, now, hessian, solved.shift))


def _follow_path(
    state: StepState,
    now: Iterate,
    model: BarrierModel,
    hessian: Hessian,
    solved: CorrectedSystem,
    least: Array,
) -> StepState:
    """Return the state with the direction to the central path, from the affine-scaling step."""
    memory, old, correction = (
        state.memory,
        model.merit.barrier_parameter,
        state.trust_region.correction,
    )
    system, shift, step, multiplier_step = solved
    predictor = model.direction(model.target(0 * old), step, multiplier_step)
    error = when(shift > 0, lambda _: model.errors(old)[1], 0 * old)
    probed = probe_barrier_parameter(model, predictor, error, shift > 0)
    mu = xp.where(
        memory.schedule.is_monotone | ~xp.isfinite(probed), old, _limit_rise(probed, state, now)
    )
    modes = (
        memory.schedule.is_monotone,
        shift > xp.maximum(least, _GREAT_SHIFT * model.gradient_scale),
    )
    direction = solve_corrector(model, system, predictor, mu, correction, modes)
    # Where crossover fails, as on x·log x near zero, the interior point may be the answer itself.
    is_judged = xp.isfinite(memory.crossover.entry_error) & (least == 0)
    # So may a start at which every slope vanishes, unless it is a saddle.
    is_judged |= ~step.any() & ~model.merit.restoring
    # What it may still gain includes the duality gap, which is all that a linear programme has.
    curvature = dot(step, dot(hessian.matrix, step) + (hessian.remainder_diagonal + shift) * step)
    memory = memory._replace(
        direction=direction,
        crossover=crossover.identify_active_set(memory.crossover, model, predictor),
        shift=xp.where(shift > least, shift, memory.shift),
        curvature_deficit=shift / model.gradient_scale,
        gain=divide(model.linear_gain(direction.change), model.distance, 1.0),
        is_corrected=correction.any(),
        newton_step=xp.where(is_judged, step, np.nan),
        decrement=curvature + model.bounds.count * model.complementarity(),
    )
    penalty = update_penalty(model, direction, mu, hessian)
    return _with_merit(state, memory, barrier_parameter=mu, penalty=penalty)


def _cross_over(
    state: StepState, now: Iterate, bounds: Bounds, solved: CorrectedSystem
) -> StepState:
    """Return the state with Newton's step on the active set."""
    memory, (x, at), active = state.memory, now.point, state.memory.crossover
    onto, multipliers = active.project(bounds, x) - x, active.multipliers * active.rows
    step, goes_on = onto + solved.step, xp.isfinite(solved.step).all()
    goes_on &= ~active.is_warm | (solved.shift <= _SADDLE_SHIFT * memory.gradient_scale)
    memory = memory._replace(
        phase=xp.where(goes_on, CROSSOVER, RETURN).astype(np.int32),
        crossover=active._replace(multipliers=multipliers + solved.multiplier_step * active.rows),
        direction=memory.direction._replace(change=memory.direction.change._replace(x=step)),
        newton_step=xp.where(onto.any() | ~goes_on, np.nan, step),
        decrement=dot(step, at.gradient + dot(multipliers, at.jacobian)),
    )
    return state._replace(memory=memory)


def _assess_hessian(
    memory: BarrierMemory, now: Iterate, hessian: Hessian, shift: Array
) -> BarrierMemory:
    """Return the memory with what the tests of termination and of a saddle need."""
    (x, at), scale = now.point, memory.gradient_scale
    deficit = xp.minimum(shift / scale, memory.curvature_deficit)
    if now.scaling.nlp.is_objective_affine:
        # A system of equations has no saddles.
        deficit = deficit * at.gradient.any()
    # The inertia shows that there is a way down, and almost any move leads onto it.
    direction = irregular(len(x), 0, x.dtype)
    least = LeastCurvature(direction / norm(direction), -deficit * (deficit > _SADDLE_SHIFT))
    # Wild multipliers would raise the rounding floor, and with it the default tolerance.
    tol, curving = now.scaling.nlp.default_tol, xp.minimum(scale, memory.first_gradient_scale)
    most = tol**0.5 * norm(at.gradient) + tol * curving * now.point.size
    is_balanced = now.kkt.scaled.stationarity <= most
    return memory._replace(
        hessian=HessianSummary(x, hessian.diagonal, least),
        newton_step=xp.where(is_balanced, memory.newton_step, np.nan),
    )


def _plan_trial(
    state: StepState, scaling: Scaling, point: Point, bounds: Bounds, radius: Array
) -> StepState:
    """Return the state with its trial, which is cut to `radius`."""
    memory, (change, max_step, _) = state.memory, state.memory.direction
    is_finite = xp.isfinite(change.x).all() & xp.isfinite(change.multipliers).all()
    fraction = xp.minimum(max_step, divide(radius, norm(change.x), 1.0))
    fraction = xp.where(memory.phase == INTERIOR, fraction, memory.phase == CROSSOVER)
    fraction = xp.where(is_finite, fraction, 0)
    x = point.x + xp.where(is_finite, fraction * change.x, 0)
    x = xp.where(memory.phase == CROSSOVER, memory.crossover.project(bounds, x), x)
    x = xp.where(memory.phase == RETURN, memory.interior.x, x)
    trial = state.trial._replace(
        x=scaling.take_step(x, 0 * x),
        multipliers=memory.interior.multipliers + change.multipliers,
        direction=change.x,
        fraction=fraction,
        gain=fraction * memory.gain,
        is_forced=memory.phase >= CROSSOVER,
    )
    return state._replace(trial=trial, trust_region=state.trust_region._replace(radius=radius))
