"""After an evaluation: the verdict so far, and the remedy if steps have stopped helping."""

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select
from jaxpen._base.linalg import divide, norm
from jaxpen._base.status import Status
from jaxpen._methods.auto.acceptance import fresh_region
from jaxpen._methods.auto.curvature import guessed
from jaxpen._methods.auto.merit import Merit, length_scale, row_scales
from jaxpen._methods.auto.reading import Reading
from jaxpen._methods.auto.sample import linearization
from jaxpen._methods.auto.state import RESTART, AutoState
from jaxpen._methods.auto.watch import Remedy, Signs, observe

_DIVERGED = 1e13


def review(state: AutoState, reading: Reading, signs: Signs) -> tuple[AutoState, Remedy]:
    """Take stock of the progress, and start the metric afresh if that is the remedy."""
    violation = reading.residuals.violation
    watch, remedy = observe(state.watch, signs, reading.error, violation, reading.infeasible)
    verdict = _verdict(state, reading, remedy.verdict)
    state = _with_refuge(state._replace(watch=watch), xp.where(reading.infeasible, violation, 0))
    state = _with_fresh_model(state, reading, remedy.forget)
    stage = state.stage
    contraction = xp.where(signs.accepted, divide(reading.error, stage.error), 1)
    stage = stage._replace(
        trials=stage.trials + (signs.tried & ~watch.restoring),
        contraction=xp.where(signs.tried, contraction, stage.contraction),
        error=reading.error,
        hessian_wait=stage.hessian_wait - signs.tried,
    )
    return state._replace(stage=stage), remedy._replace(verdict=verdict)


def _verdict(state: AutoState, reading: Reading, verdict: Array) -> Array:
    """The watch's `verdict`, amended by where the run is and has been."""
    scale, objective = length_scale(state.x), linearization(state.moments).objective
    diverged = (scale > _DIVERGED * length_scale(state.origin)) | (objective < -(_DIVERGED**2.5))
    verdict = xp.where(diverged & (reading.distance <= 1e-3 * scale), Status.UNBOUNDED, verdict)
    # A run that has seen a feasible point has only lost its way.
    lost = (state.refuge_violation == 0) & (verdict == Status.INFEASIBLE)
    return xp.where(lost, Status.STALLED, verdict)


def _with_refuge(state: AutoState, violation: Array) -> AutoState:
    shelters = state.known & (violation <= state.refuge_violation)
    return state._replace(
        refuge=xp.where(shelters, state.x, state.refuge),
        refuge_violation=xp.where(shelters, violation, state.refuge_violation),
    )


def _with_fresh_model(state: AutoState, reading: Reading, forget: Array) -> AutoState:
    """The merit in the present units. To `forget` or restart, a new metric, radius and ρ too."""
    at, restoring = linearization(state.moments), state.watch.restoring
    restarts, scale = state.plan.kind == RESTART, length_scale(state.x)
    forget |= restarts
    force = xp.where(restoring, 1, norm(at.gradient))
    # Each nudged restart takes more care than the last.
    care = xp.where(restarts, 30 ** state.watch.nudges.astype(scale.dtype), 1)
    merit, region = state.trial.merit, fresh_region(state.x, at)
    fixed_scales = xp.where(forget, row_scales(state.x, at, uniform=True), merit.scales)
    merit = Merit(
        objective_weight=(~restoring).astype(scale.dtype),
        penalty=xp.maximum(xp.where(forget, 0, merit.penalty), (care - 1) * force),
        scales=xp.where(restoring, fixed_scales, reading.scales),
    )
    guess = guessed(state.curvature, force / scale)
    return state._replace(
        curvature=select(forget, guess, state.curvature),
        region=select(forget, region._replace(radius=region.radius / care), state.region),
        trial=state.trial._replace(merit=merit),
    )
