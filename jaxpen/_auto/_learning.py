"""The first half of a step: make the planned evaluation, and learn from it."""

import jax
import jax.numpy as jnp

from jaxpen._auto import _curvature
from jaxpen._auto._acceptance import assess, fresh_region
from jaxpen._auto._curvature import SampledHessian
from jaxpen._auto._merit import Merit, length_scale, row_scales
from jaxpen._auto._reading import Reading
from jaxpen._auto._sample import Evaluation, Sample, linearization
from jaxpen._auto._state import EXTEND, LEAP, RESTART, TRY, AutoState, Units
from jaxpen._auto._watch import Remedy, Signs, observe
from jaxpen._counts import charge_all
from jaxpen._linalg import divide, norm
from jaxpen._status import Status
from jaxpen._tree import all_finite, select, when

_HESSIAN_FLOOR = 0.1
_DIVERGED = 1e13
_DRIFT_SHARE = 1e-4


def evaluate(sample: Sample, state: AutoState) -> tuple[AutoState, Signs]:
    """Carry out the plan. The signs that need a `Reading` are left for `review`."""
    flat, plan, trial = sample.flat, state.plan, state.trial
    tries, extends = plan.kind == TRY, plan.kind == EXTEND
    latest = Evaluation(state.x, state.moments, jnp.where(state.known, state.drift, jnp.inf))
    # Multipliers carry an error in an inequality's value into the stationarity.
    most_drift = _DRIFT_SHARE * state.goal.tol.min() / (1 + norm(trial.multipliers))
    (_, moments, drift), work = sample.evaluate(plan.x, plan.size, latest, extends, most_drift)
    old, new = linearization(state.moments), linearization(moments)
    outcome = assess(flat, state.x, old, trial, new, state.region, not sample.is_partial)

    finite = all_finite(new)
    moves = jnp.where(tries, outcome.accepted, finite)
    keeps = moves | extends | ~state.known
    fresh = fresh_region(plan.x, new)
    region = select(tries, outcome.region, fresh._replace(radius=state.region.radius))
    # A step that is tried again with a correction keeps its metric.
    teaches = tries & finite & ~region.shift.any()
    learned = _curvature.after_secant(state.curvature, outcome.step, outcome.change, moves)
    slopes = Units(norm(new.gradient), norm(new.jacobian, axis=1) * length_scale(plan.x))
    signs = Signs(
        tried=tries,
        accepted=moves,
        descended=tries & outcome.descended,
        glided=tries & outcome.glided,
        promising=(trial.gain > 0.1) | (region.radius > state.region.radius),
        motionless=tries & ~outcome.step.any(),
    )
    state = state._replace(
        counts=charge_all(state.counts, work),
        origin=jnp.where(finite & ~state.known, plan.x, state.origin),
        x=jnp.where(moves, plan.x, state.x),
        moments=select(keeps, moments, state.moments),
        drift=jnp.where(keeps, drift, state.drift),
        known=finite | (state.known & ~extends & (plan.kind != LEAP)),
        region=region,
        curvature=select(teaches, learned, state.curvature),
        units=select(finite, jax.tree.map(jnp.maximum, slopes, state.units), state.units),
    )
    return state, signs


def review(state: AutoState, reading: Reading, signs: Signs) -> tuple[AutoState, Remedy]:
    """Take stock of the progress, and start the metric afresh if that is the remedy."""
    at, stage, violation = linearization(state.moments), state.stage, reading.residuals.violation
    watch, remedy = observe(state.watch, signs, reading.error, violation, reading.infeasible)
    scale = length_scale(state.x)
    diverged = (scale > _DIVERGED * length_scale(state.origin)) | (at.objective < -(_DIVERGED**2.5))
    unbounded = diverged & (reading.distance <= 1e-3 * scale)
    remedy = remedy._replace(verdict=jnp.where(unbounded, Status.UNBOUNDED, remedy.verdict))

    forgets = remedy.forget | (state.plan.kind == RESTART)
    force = jnp.where(watch.restoring, 1, norm(at.gradient))
    guessed = _curvature.guessed(state.curvature, force / scale)
    merit = state.trial.merit
    merit = Merit(
        objective_weight=(~watch.restoring).astype(scale.dtype),
        penalty=jnp.where(forgets, 0, merit.penalty),
        scales=jnp.where(
            watch.restoring,
            jnp.where(forgets, row_scales(state.x, at, uniform=True), merit.scales),
            reading.scales,
        ),
    )
    contraction = jnp.where(signs.accepted, divide(reading.error, stage.error), 1)
    violation = jnp.where(reading.infeasible, violation, 0)
    shelters = state.known & (violation <= state.refuge_violation)
    # A run that has seen a feasible point has lost its way, and goes back there with more care.
    lost = (state.refuge_violation == 0) & (remedy.verdict == Status.INFEASIBLE)
    remedy = remedy._replace(verdict=jnp.where(lost, Status.STALLED, remedy.verdict))
    care = jnp.where(state.plan.kind == RESTART, 30 ** watch.nudges.astype(scale.dtype), 1)
    region = fresh_region(state.x, at)
    state = state._replace(
        watch=watch,
        curvature=select(forgets, guessed, state.curvature),
        region=select(forgets, region._replace(radius=region.radius / care), state.region),
        trial=state.trial._replace(
            merit=merit._replace(penalty=jnp.maximum(merit.penalty, (care - 1) * force))
        ),
        stage=stage._replace(
            trials=stage.trials + (signs.tried & ~watch.restoring),
            contraction=jnp.where(signs.tried, contraction, stage.contraction),
            error=reading.error,
            hessian_wait=stage.hessian_wait - signs.tried,
        ),
        refuge=jnp.where(shelters, state.x, state.refuge),
        refuge_violation=jnp.where(shelters, violation, state.refuge_violation),
    )
    return state, remedy


def refresh_metric(
    sample: Sample, hessian: SampledHessian, state: AutoState, reading: Reading
) -> AutoState:
    size, multipliers = state.plan.hessian_size, reading.residuals.multipliers

    def refreshed(curvature: _curvature.Curvature) -> _curvature.Curvature:
        active = (multipliers > 0) | ~sample.flat.is_inequality
        normals = (active * reading.scales)[:, None] * linearization(state.moments).jacobian
        # Directions that these rows leave flat get a curvature that vanishes with the error.
        floor = _HESSIAN_FLOOR * reading.error / length_scale(state.x)
        matrix = hessian(state.x, multipliers, size)
        return _curvature.from_hessian(curvature, matrix, normals, floor)

    due = size.any() & state.known & ~state.watch.restoring
    return state._replace(
        curvature=when(due, refreshed, state.curvature),
        counts=charge_all(state.counts, hessian.work(due * size)),
    )
