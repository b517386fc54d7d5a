"""The change to the inner optimiser's update that leads back to the dense constraints.

It is the prox-linear step from that update. Its penalty is a length, and acts as a trust radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import divide, epsilon, norm
from jaxpen._constrain import leaves
from jaxpen._constrain.bounds import LeafBounds
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.projection import NoisyRows, project
from jaxpen._linalg.penalty import raise_penalty
from jaxpen._linalg.subproblem import excess

SHORTEST = 1e-8
"""The length from which the penalty grows when the inner optimiser stands still."""
_LEAST_PENALTY = 2.0
"""In inner steps: enough to undo one, and to gain as much again."""
_LEAST_RESTORED = 0.2
"""The part of a noisy violation that a step removes. More would chase the noise."""
_FADE = 0.01
"""The rate at which the correction leaves a steady push to the feedback, whose force goes through
the inner optimiser. Only then is the point of rest a KKT point."""
_GROWTH, _SHRINKAGE = 1.5, 0.5


class Corrector(NamedTuple):
    """What the last step that could move left behind."""

    step_size: Array
    pull: Array
    just_moved: Array
    weights: Array
    multipliers: Array
    bias: Array
    """The slow mean of what the correction was asked to remove, in units of length."""
    before: Array
    predicted: Array
    """The values before that step, and after it by the linear model."""


def recent_peak(peak: Array, size: Array) -> Array:
    return jnp.maximum(0.9 * peak, size)


def judged(
    corrector: Corrector, reached: Array, seen: Array, is_inequality: np.ndarray
) -> Corrector:
    """With more than the last pull if it won half of the gain that was predicted, and else less."""
    before, predicted, reached = (
        norm(excess(jnp.where(seen, corrector.weights * values, 0), is_inequality))
        for values in (corrector.before, corrector.predicted, reached)
    )
    # A step too short to measure must be allowed to grow.
    rounding = 4 * epsilon(before) * before
    trusted = reached <= jnp.minimum(before, (before + predicted) / 2) + rounding
    factor = jnp.where(trusted, _GROWTH, _SHRINKAGE)
    due = (corrector.just_moved > 0) & (before > 0)
    return corrector._replace(pull=jnp.where(due, factor * corrector.pull, corrector.pull))


def corrected(
    corrector: Corrector,
    free: Leaves,
    rows: NoisyRows,
    gain: Array,
    engaged: Array,
    update: Leaves,
    movable: Leaves,
    box: LeafBounds | None,
) -> tuple[Leaves, Corrector, Leaves]:
    """The step to take in place of `update`, in the `movable` entries and within `box`.

    `gain` is the filter's, and `engaged` marks the rows that the feedback is pushing. `free`, which
    is also returned anew, marks the parameters that were neither frozen nor held by a bound.
    """
    length = leaves.length(update)
    free_length = length if box is None else leaves.length(leaves.masked(free, update))
    step_size = recent_peak(corrector.step_size, free_length)
    distance = norm(excess(corrector.weights * rows.values, rows.is_inequality))
    # Where no step can help, nothing else would stop the penalty's growth.
    pull = jnp.minimum(corrector.pull, distance / epsilon(distance) ** 0.5)
    penalty = raise_penalty(pull, _LEAST_PENALTY * jnp.maximum(step_size, length) + SHORTEST, 1.0)

    is_slack = rows.is_inequality & (rows.values < 0) & ~engaged
    restored = jnp.where(is_slack, 1, jnp.maximum(gain, _LEAST_RESTORED))
    target = restored * rows.values - engaged * divide(corrector.bias, corrector.weights)
    model = rows._replace(values=target, jacobian=leaves.masked(movable, rows.jacobian))
    # An engaged inequality is corrected from both sides, or noise would drive it far inside.
    sign = jnp.where(engaged & (model.values + leaves.times(model.jacobian, update) < 0), -1, 1)
    turned = model._replace(
        values=sign * model.values, jacobian=leaves.scaled_rows(sign, model.jacobian)
    )
    step = project([-leaf for leaf in update], turned, penalty, corrector.multipliers, box)

    unheld = movable if step.unheld is None else jax.tree.map(jnp.logical_and, movable, step.unheld)
    could_move = length + leaves.row_squares(model.jacobian).sum() > 0
    moves = could_move & jnp.isfinite(length + step.multiplier_norm)
    predicted = rows.values + sign * step.change
    bias = engaged * (corrector.bias + _FADE * divide(sign * step.multipliers, step.weights))
    moved = moves.astype(pull.dtype)
    after = Corrector(
        step_size,
        step.multiplier_norm,
        moved,
        step.weights,
        step.multipliers,
        bias,
        rows.values,
        predicted,
    )
    waiting = corrector._replace(pull=pull, just_moved=moved)
    return step.direction, *select(moves, (after, unheld), (waiting, free))
