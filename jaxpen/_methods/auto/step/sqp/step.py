"""The SQP step: update the metric, and solve the prox-linear subproblem in it.

See Nocedal and Wright (2006), chapter 18, and for the subproblem Cui, Shi, Wang and Xiao (2025).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import masked, when
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._linalg.subproblem import none_active
from jaxpen._methods.auto.step.acceptance import StepOutcome
from jaxpen._methods.auto.step.direction import Iterate, Proposal, Step, double_effort
from jaxpen._methods.auto.step.scaling import Point, Scaling
from jaxpen._methods.auto.step.sqp.curvature import (
    Curvature,
    init_curvature,
    reset_curvature,
    update_bfgs,
)
from jaxpen._methods.auto.step.sqp.dense_hessians import refresh_dense_hessian
from jaxpen._methods.auto.step.sqp.hessian_products import refresh_from_products
from jaxpen._methods.auto.step.sqp.hessians import FLOOR_SHARE, HessianContext, HessianUpdate
from jaxpen._methods.auto.step.sqp.steering import StepLimits, solve_subproblems
from jaxpen._methods.auto.step.state import StepState
from jaxpen._methods.auto.step.termination import SLOW_CONTRACTION
from jaxpen._methods.protocol import StepKind, WarmStart

_HESSIAN_WAIT = 3
"""The trials, for each unit of effort, before slow progress may call for another Hessian."""
_CUT_SHORT = 0.3
"""Of a step. If the radius left less of the last one, the next is damped."""
_LEAST_MODEL_RADIUS = 0.01
"""Of the point's size. A step that a smaller radius had shaped would pass as accurate."""


class SQPMemory(NamedTuple):
    """The metric, and the last subproblem's active set."""

    curvature: Curvature
    active: Array
    meets_model: Array
    """Whether the last step met the linearised constraints."""
    is_open: Array
    """The parameters whose slope was found to be infinite on a bound, as that of a root is."""


class SQPStep(Step):
    """Sequential quadratic programming, whose subproblem finds the active set."""

    is_predictable = True

    def init_memory(self, x: Array) -> SQPMemory:
        nlp = self.nlp
        return SQPMemory(
            init_curvature(nlp), none_active(nlp.m, nlp.box), xp.array(False), xp.zeros(nlp.n, bool)
        )

    def warm_start(self, memory: SQPMemory, start: WarmStart) -> SQPMemory:
        """They give the first active set. So near a solution, least squares finds their values."""
        sides = [] if self.nlp.box is None else [start.bounds < 0, start.bounds > 0]
        return memory._replace(active=xp.concatenate([start.rows > 0, *sides]))

    def update(
        self, scaling: Scaling, state: StepState, point: Point, outcome: StepOutcome
    ) -> SQPMemory:
        # A step that is tried again with a correction keeps its metric.
        curvature = when(
            outcome.tried & ~state.trust_region.correction.any(),
            lambda old: update_bfgs(old, outcome.step, outcome.change, outcome.accepted),
            state.memory.curvature,
        )
        curvature, is_open = (
            curvature._replace(wait=curvature.wait - outcome.tried),
            state.memory.is_open,
        )
        if (box := self.nlp.box) is not None:
            is_reached = (state.trial.x <= box.lower) | (state.trial.x >= box.upper)
            is_open = is_open | (is_reached & ~xp.isfinite(outcome.change))
        return state.memory._replace(curvature=curvature, is_open=is_open)

    def estimate_multipliers(self, memory: SQPMemory) -> tuple[Array, None]:
        return memory.active, None

    def log_kind(self, state: StepState) -> int:
        return StepKind.SQP

    def propose(self, state: StepState, now: Iterate) -> tuple[StepState, Proposal]:
        (scaling, point, kkt, _, _), trial, region = now, state.trial, state.trust_region
        model_radius = xp.maximum(region.radius, _LEAST_MODEL_RADIUS * point.size)
        state, (curvature, metric, is_new, work) = self._refresh_hessian(state, now, model_radius)

        # Cutting a step also cuts its good directions, so the flat ones are held back beforehand.
        was_cut = (trial.fraction < _CUT_SHORT) & ~trial.merit.restoring & state.known
        damping = FLOOR_SHARE * divide(kkt.scaled.stationarity, model_radius)
        damped = when(was_cut, lambda metric: metric.shift(damping), metric)
        noise = xp.maximum(kkt.distance_noise, 4 * scaling.data_epsilon * norm(point.x))
        limits = StepLimits(region.radius, region.correction, noise, state.memory.is_open)
        predict, guess = self.nlp.predictor(state.evaluation), state.memory.active
        trial, active, meets_model, predictions = solve_subproblems(
            scaling, point, damped, trial.merit, guess, limits, predict
        )

        # A step towards feasibility alone says nothing of the distance to a solution.
        newton_step = xp.where(trial.merit.restoring, np.nan, trial.direction)
        proposal = Proposal(
            newton_step=newton_step,
            decrement=dot(newton_step, metric.times(newton_step)),
            last_step=curvature.step,
            hessian=curvature.hessian_summary,
            measures_scale=is_new,
            work=work + self.nlp.prediction_work(predictions),
        )
        memory = SQPMemory(curvature, active, meets_model, state.memory.is_open)
        return state._replace(trial=trial, memory=memory), proposal

    def _refresh_hessian(
        self, state: StepState, now: Iterate, radius: Array
    ) -> tuple[StepState, HessianUpdate]:
        """Take a Hessian on a new start or NLP, when progress is slow, and before the end."""
        nlp, memory, point, merit = self.nlp, state.memory, now.point, state.trial.merit
        is_fresh = now.is_reset | state.plan.starts_afresh
        scale = xp.where(merit.restoring, 1, norm(point.at.gradient)) / point.size
        curvature = masked(is_fresh, lambda old: reset_curvature(old, scale), memory.curvature)

        # Differences of gradients are dear, so they serve the scaling and the saddle test, and a
        # new sample if a small part of it will do.
        is_exact = nlp.has_second_derivatives()
        is_slow = now.outcome.tried & (state.monitor.contraction > SLOW_CONTRACTION)
        is_slow &= (curvature.wait <= 0) & is_exact
        is_changed = state.plan.updates_nlp & nlp.has_cheap_hessians()
        effort = double_effort(state.effort, is_slow)
        is_due = is_fresh | is_changed | is_slow | state.wants_hessian
        context = HessianContext(
            now=now,
            merit=merit,
            step_multipliers=state.trial.multipliers,
            step_active=memory.active,
            meets_model=memory.meets_model,
            radius=radius,
            effort=effort,
            allowed=state.known & ~merit.restoring,
            is_fresh=is_fresh,
            is_changed=is_changed,
            is_final=state.wants_hessian,
        )
        curvature = curvature._replace(
            wait=xp.where(is_due, _HESSIAN_WAIT * effort, curvature.wait)
        )
        refresh = refresh_dense_hessian if nlp.has_dense_hessians else refresh_from_products
        return state._replace(effort=effort), refresh(curvature, context, is_due)
