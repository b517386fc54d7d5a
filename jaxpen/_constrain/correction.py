"""The change to the inner optimiser's update that leads back to the constraints.

It is the prox-linear step from that update. Its penalty is a length, and acts as a trust radius.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import epsilon, norm
from jaxpen._constrain.constraints import Rows
from jaxpen._constrain.projection import Linearization, no_guess, project
from jaxpen._constrain.tracker import Progress, Sighting, Tracker
from jaxpen._problem.box import Box
from jaxpen._step.penalty import raised_penalty
from jaxpen._step.subproblem import excess

SHORTEST = 1e-8
"""The length from which the penalty grows when the inner optimiser stands still."""
_LEAST_PENALTY = 2.0
"""In inner steps: enough to undo one, and to gain as much again."""
_LEAST_RESTORED = 0.05
"""The part of a noisy violation that a step removes. More would chase the noise."""
_GROWTH, _SHRINKAGE = 1.5, 0.5


class Corrector(NamedTuple):
    """What the last step that could move left behind."""

    step_size: Array
    pull: Array
    weights: Array
    active: Array
    free: Array
    """The parameters that were neither frozen nor held by a bound."""
    just_moved: Array


def new_corrector(rows: Rows, x: Array, bounded: bool) -> Corrector:
    return Corrector(
        step_size=jnp.zeros((), x.dtype),
        pull=jnp.zeros((), x.dtype),
        weights=jnp.zeros(len(rows.is_sampled), x.dtype),
        active=no_guess(rows, x.size, bounded),
        free=jnp.ones(x.size, bool),
        just_moved=jnp.array(False),
    )


def recent_peak(peak: Array, size: Array) -> Array:
    return jnp.maximum(0.9 * peak, size)


def corrected(
    corrector: Corrector,
    rows: Rows,
    update: Array,
    movable: Array,
    tracker: Tracker,
    sighting: Sighting,
    box: Box | None,
) -> tuple[Array, Corrector]:
    """The step to take in place of `update`, in the `movable` entries. `box` bounds the step."""
    length = norm(update)
    free_length = length if box is None else norm(jnp.where(corrector.free, update, 0))
    step_size = recent_peak(corrector.step_size, free_length)
    pull = _judged_pull(corrector, rows, sighting.progress)
    distance = norm(excess(corrector.weights * sighting.values, rows.is_inequality))
    # Where no step can help, nothing else would stop the penalty's growth.
    pull = jnp.minimum(pull, distance / epsilon(update) ** 0.5)
    penalty = raised_penalty(pull, _LEAST_PENALTY * jnp.maximum(step_size, length) + SHORTEST, 1.0)

    is_slack = rows.is_inequality & (sighting.values < 0)
    restored = jnp.where(is_slack, 1, jnp.maximum(tracker.filter.gain, _LEAST_RESTORED))
    model = Linearization(
        restored * sighting.values,
        jnp.where(movable[None], tracker.jacobian, 0),
        tracker.filter.jacobian_noise,
    )
    if box is not None:
        # A start outside the bounds is clipped later, by the updates' own rounding.
        box = Box(jnp.minimum(box.lower, 0), jnp.maximum(box.upper, 0))
    step = project(-update, model, rows, penalty, corrector.active, box)

    free = movable if step.held is None else movable & ~step.held
    moves = movable.any() & jnp.isfinite(length + step.pull)
    after = Corrector(step_size, step.pull, step.weights, step.active, free, moves)
    waiting = corrector._replace(pull=pull, just_moved=moves)
    return jnp.where(movable, step.direction, 0), select(moves, after, waiting)


def _judged_pull(corrector: Corrector, rows: Rows, progress: Progress) -> Array:
    """More than the last pull if it won half of the gain that was predicted, and else less."""
    before, predicted, reached = (
        norm(excess(corrector.weights * values, rows.is_inequality)) for values in progress
    )
    # A step too short to measure must be allowed to grow.
    rounding = 4 * epsilon(before) * before
    trusted = reached <= jnp.minimum(before, (before + predicted) / 2) + rounding
    judged = corrector.pull * jnp.where(trusted, _GROWTH, _SHRINKAGE)
    return jnp.where(corrector.just_moved & (before > 0), judged, corrector.pull)
