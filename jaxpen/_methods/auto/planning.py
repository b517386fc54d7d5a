"""The second half of a step: choose the next evaluation, and the point to report."""

import functools

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.counts import charge
from jaxpen._base.linalg import divide, norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.hessian import SampledHessian
from jaxpen._methods.auto.merit import length_scale
from jaxpen._methods.auto.reading import Reading
from jaxpen._methods.auto.sample import WHOLE, Sample, linearization
from jaxpen._methods.auto.schedule import samples_left, schedule, trusts_step
from jaxpen._methods.auto.state import EXTEND, LEAP, RESTART, TRY, AutoState, Plan
from jaxpen._methods.auto.trial import propose
from jaxpen._methods.auto.watch import Remedy, fresh_watch
from jaxpen._methods.protocol import Report
from jaxpen._oracles.flat import FlatProblem
from jaxpen._verify.certificate import Certificate

_CUT_SHORT, _DAMPING = 0.3, 0.1


def propose_trial(sample: Sample, state: AutoState, reading: Reading) -> AutoState:
    predict = None
    if sample.predicts:
        predict = functools.partial(sample.predicted_values, anchor=state.x, moments=state.moments)
    at = linearization(state.moments)
    # Cutting a step also cuts its good directions, so the flat ones are held back beforehand.
    was_cut = (state.trial.fraction < _CUT_SHORT) & ~state.watch.restoring
    damping = _DAMPING * divide(reading.residuals.stationarity, state.region.radius)
    trial, predictions = propose(
        sample.flat,
        state.x,
        select(state.known, at, jax.tree.map(xp.zeros_like, at)),
        state.curvature.metric.shifted(xp.where(was_cut & state.known, damping, 0)),
        state.trial,
        state.region.radius,
        state.region.shift,
        reading.distance_noise,
        predict,
    )
    counts = charge(state.counts, predictions, **sample.prediction_work())
    return state._replace(trial=trial, counts=counts)


def plan_next(
    sample: Sample, hessian: SampledHessian, state: AutoState, reading: Reading, remedy: Remedy
) -> tuple[AutoState, Report]:
    flat, last = sample.flat, state.plan
    due = schedule(sample, hessian, state, reading, remedy.verdict)
    grows = (due.size != last.size).any()
    retreat, may_retreat = _retreat(flat, state)
    starts_over = due.doubted & (remedy.verdict == Status.UNBOUNDED)
    nudges = remedy.nudge & ~grows
    restart = xp.where(starts_over, state.origin, _nudged(flat, state.x, state.watch.nudges))
    restart = xp.where(nudges & (state.refuge_violation == 0), state.refuge, restart)
    restarts = ~state.known | starts_over | nudges
    extends = grows & ~due.leaps
    kind = xp.where(extends, EXTEND, xp.where(due.leaps, LEAP, TRY))
    plan = Plan(
        kind=xp.where(restarts, RESTART, kind).astype(np.int32),
        x=xp.where(
            restarts,
            xp.where(state.known, restart, retreat),
            xp.where(extends, state.x, state.trial.x),
        ),
        size=due.size,
        hessian_size=due.hessian_size,
    )
    cost = sample.cost(plan.size, xp.where(plan.kind == EXTEND, last.size, 0))
    cost += sample.most_prediction_rows() + hessian.cost(plan.hessian_size)
    # Past 2²⁴, float32 rounds counts.
    cost = xp.where(cost < 2**24, cost, cost * (1 + 1e-6))

    status = xp.where(due.doubted, RUNNING, remedy.verdict)
    status = xp.where(state.known, status, xp.where(may_retreat, RUNNING, Status.NONFINITE))
    gives_up = (status == Status.INFEASIBLE) | (status == Status.STALLED)
    point = xp.where(gives_up, state.refuge, state.x)
    whole = (last.size == WHOLE).all()
    if sample.is_partial:
        ends = xp.where(due.ready, ~whole, cost > samples_left(state))
        untried = ends & trusts_step(state.stage) & state.known & (status == RUNNING)
        point = xp.where(untried, state.trial.x, point)

    residuals = reading.residuals
    report = Report(
        residuals.objective,
        residuals.stationarity,
        residuals.violation,
        state.trial.merit.penalty,
        status.astype(np.int32),
        ready=due.ready & state.known,
        certificate=Certificate(residuals, xp.array([all_finite(m.mean) for m in state.moments])),
        exact=whole & state.known & (point == state.x).all(),
    )
    state = state._replace(
        params=flat.unflatten(point),
        next_samples=cost,
        plan=plan,
        stage=due.stage,
        watch=select(due.doubted, fresh_watch(point), state.watch),
        refuge_violation=xp.where(grows, np.inf, state.refuge_violation),
    )
    return state, report


def _retreat(flat: FlatProblem, state: AutoState) -> tuple[Array, Array]:
    """Where to go when the current point is not finite, and whether that is anywhere new.

    New rows can leave the domain at a point that suited the old ones, and a logarithm or a root
    often fails on a bound alone.
    """
    origin, tried = state.origin, state.plan.x
    inside = origin
    if flat.box is not None:
        lower, upper = flat.box
        margin = 0.01 * xp.minimum(xp.maximum(xp.abs(origin), 1), upper - lower)
        inside = flat.representable(xp.clip(origin, lower + margin, upper - margin))
    at_origin = (tried == origin).all()
    may_retreat = xp.where(at_origin, (inside != origin).any(), state.plan.adds_rows)
    return xp.where(at_origin, inside, origin), may_retreat & all_finite(origin)


def _nudged(flat: FlatProblem, x: Array, number: Array) -> Array:
    """A small move the first time and a large one later, along no axis of symmetry."""
    direction = xp.sin((xp.arange(1, flat.n + 1, dtype=x.dtype) + number.astype(x.dtype)) ** 1.5)
    share = xp.where(number > 1, 1, 0.01).astype(x.dtype)
    return flat.representable(x + share * length_scale(x) * direction / norm(direction))
