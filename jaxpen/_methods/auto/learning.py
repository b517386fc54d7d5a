"""The first half of a step: make the planned evaluation, and learn from it."""

import jax
import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import charge_all
from jaxpen._base.linalg import dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.acceptance import assess, fresh_region
from jaxpen._methods.auto.curvature import Curvature, after_secant
from jaxpen._methods.auto.hessian import SampledHessian, curvature_floor, from_hessian
from jaxpen._methods.auto.merit import length_scale
from jaxpen._methods.auto.reading import Reading
from jaxpen._methods.auto.sample import Evaluation, Sample, linearization
from jaxpen._methods.auto.state import EXTEND, TRY, AutoState, Units
from jaxpen._methods.auto.watch import Signs

_DRIFT_SHARE = 1e-4
"""The rounding error that following an affine sum may add, as a share of the tolerance."""


def evaluate(sample: Sample, state: AutoState) -> tuple[AutoState, Signs]:
    """Carry out the plan. The signs that need a `Reading` are left for `review`."""
    flat, plan, trial = sample.flat, state.plan, state.trial
    tries, extends = plan.kind == TRY, plan.kind == EXTEND
    latest = Evaluation(state.x, state.moments, xp.where(state.known, state.drift, np.inf))
    # Multipliers carry an error in an inequality's value into the stationarity.
    most_drift = _DRIFT_SHARE * state.goal.tol.min() / (1 + norm(trial.multipliers))
    (_, moments, drift), work = sample.evaluate(plan.x, plan.size, latest, extends, most_drift)
    old, new = linearization(state.moments), linearization(moments)
    outcome = assess(flat, state.x, old, trial, new, state.region, not sample.is_partial)

    finite = all_finite(new)
    moves = xp.where(tries, outcome.accepted, finite)
    keeps = moves | extends | ~state.known
    fresh = fresh_region(plan.x, new)
    region = select(tries, outcome.region, fresh._replace(radius=state.region.radius))
    # A step that is tried again with a correction keeps its metric.
    teaches = tries & finite & ~region.shift.any()
    learned = after_secant(state.curvature, outcome.step, outcome.change, moves)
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
        origin=xp.where(finite & ~state.known, plan.x, state.origin),
        x=xp.where(moves, plan.x, state.x),
        moments=select(keeps, moments, state.moments),
        drift=xp.where(keeps, drift, state.drift),
        known=finite | (state.known & ~plan.adds_rows),
        region=region,
        curvature=select(teaches, learned, state.curvature),
        units=select(finite, jax.tree.map(xp.maximum, slopes, state.units), state.units),
    )
    return state, signs


def refresh_metric(
    sample: Sample, hessian: SampledHessian, state: AutoState, reading: Reading
) -> AutoState:
    size, multipliers = state.plan.hessian_size, reading.residuals.multipliers

    def refreshed(curvature: Curvature) -> Curvature:
        active = (multipliers > 0) | ~sample.flat.is_inequality
        at, matrix = linearization(state.moments), hessian(state.x, multipliers, size)
        force = at.gradient + reading.residuals.bound_multipliers + dot(multipliers, at.jacobian)
        floor = curvature_floor(matrix, force, reading.error / length_scale(state.x))
        return from_hessian(curvature, matrix, active[:, None] * at.jacobian, floor)

    due = size.any() & state.known & ~state.watch.restoring
    return state._replace(
        curvature=when(due, refreshed, state.curvature),
        counts=charge_all(state.counts, hessian.work(due * size)),
    )
