"""The last touch to an update, which holds a few exact rows to rounding.

It is the prox-linear step d from the point that the inner optimiser proposes, within the bounds:

    minimise  ½‖d‖² + ρ‖W(c + Jd)‖

W gives the rows of J unit length, so ρ is a trust radius. The step is taken only if it lowers Wc.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import divide, epsilon, norm
from jaxpen._constrain import leaves
from jaxpen._constrain.bounds import LeafBounds
from jaxpen._constrain.leaves import Leaves
from jaxpen._linalg.metric import Isotropic
from jaxpen._linalg.subproblem import Subproblem, excess, prox_linear_step

_MOST_ROWS, _SMALL_JACOBIAN = 32, 2**17
"""Each row costs a backward pass, and a Jacobian of so many entries stays in the cache."""
_LEAST_RADIUS, _SLIGHT = 2.0, 0.3
"""In inner steps: enough to undo one and gain as much again; and too little to upset the loss."""
_SMOOTH = 0.2
"""The angle by which a smooth row's slope may turn in a step."""
_TINY, _GROWTH, _SHRINKAGE = 1e-8, 1.5, 0.5
"""The radius when the inner optimiser stands still, and its factors after a good and a bad step."""


class Corrector(NamedTuple):
    radius: Array
    removed: Array
    """What the last step did to each row's value, and the correction undid."""


class Held(NamedTuple):
    """What the feedback knows of the rows before the step."""

    values: Array
    is_pushed: Array
    has_arrived: Array
    step_length: Array


def is_affordable(rows: int, parameters: int) -> bool:
    return rows == 1 or 0 < rows <= min(_MOST_ROWS, _SMALL_JACOBIAN // parameters)


def correct(
    function: Callable[[Leaves], Array],
    rows: Held,
    is_inequality: np.ndarray,
    radius: Array,
    x: Leaves,
    update: Leaves,
    movable: Leaves,
    box: LeafBounds | None,
) -> tuple[Leaves, Corrector]:
    """Return the step to take in place of `update`, in the `movable` entries and within `box`."""
    step = update if box is None else box.clip(update)
    free = jax.tree.map(lambda a, b, moves: (a == b) & moves, update, step, movable)
    values, pull_back = jax.vjp(function, leaves.add(x, step))
    (jacobian,) = jax.vmap(pull_back)(jnp.eye(len(values), dtype=values.dtype))
    # An inequality that is pushed is held from both sides, or noise would drive it far inside.
    signs = jnp.where(is_inequality & rows.is_pushed & (values < 0), -1, jnp.isfinite(values))
    weights = signs * divide(1.0, jnp.sqrt(leaves.row_squares(leaves.masked(free, jacobian))))
    # A row that bent within the step is at a kink, where only the feedback finds its multiplier.
    drift, moved = values - rows.values, leaves.length(step)
    bend = abs(weights * (leaves.times(jacobian, step) - drift))
    is_rough = bend > _SMOOTH * moved + epsilon(bend) ** 0.5 * leaves.length(x)
    weights = jnp.where(is_rough, 0, weights)
    jacobian = leaves.scaled_rows(weights, jacobian)

    def weigh(values: Array) -> Array:
        return jnp.where(weights != 0, weights * values, 0)

    length = jnp.maximum(rows.step_length, moved)
    penalty = jnp.maximum(radius, _LEAST_RADIUS * length + _TINY)
    room = box and LeafBounds(*(leaves.add(side, step, -1) for side in box))
    change, pull = _project(weigh(values), jacobian, tuple(is_inequality), penalty, free, room)
    corrected = leaves.add(step, change)
    reached, predicted = function(leaves.add(x, corrected)), leaves.times(jacobian, change)
    outcomes = weigh(values), weigh(values) + predicted, weigh(reached)
    distances = abs(excess(jnp.stack(outcomes), is_inequality[None]))
    # Either norm may fall: a row out of all reach would rule the Euclidean one.
    before, predicted, after = jnp.stack([norm(distances, 1), distances.sum(1)], 1)
    # A step too short to measure must be allowed to grow.
    after -= 4 * epsilon(before) * before
    is_taken = (after <= before).any() & (rows.has_arrived | (pull <= _SLIGHT * length))
    factor = jnp.where(is_taken & (after <= (before + predicted) / 2).any(), _GROWTH, _SHRINKAGE)
    # Where no step can help, nothing else would stop the radius's growth.
    new_radius = jnp.minimum(factor * pull, before[0] / epsilon(before) ** 0.5)
    undone = jnp.where(weights != 0, values - reached, 0)
    removed = jnp.clip(drift, jnp.minimum(undone, 0), jnp.maximum(undone, 0))
    removed = jnp.where(is_taken & jnp.isfinite(removed), removed, 0)
    radius = jnp.where(new_radius > 0, new_radius, radius * ~weights.any())
    return select(is_taken, corrected, update), Corrector(radius, removed)


# Jitted, so that a loop without `jit` compiles these loops only once.
@functools.partial(jax.jit, static_argnums=2)
def _project(
    values: Array, jacobian: Leaves, signed: Any, penalty: Array, free: Leaves, box: Any
) -> tuple[Leaves, Array]:
    """Return d, and its multipliers' norm. An entry that meets a bound is held there."""
    is_inequality = np.array(signed)

    def solve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        held, free = leaves.masked([~leaf for leaf in carry[0]], carry[1]), carry[0]
        rows = leaves.masked(free, jacobian)
        # No step reaches further, and an unreachable row would starve the others.
        slackest = jnp.where(is_inequality, penalty / epsilon(penalty), 2 * penalty)
        targets = jnp.clip(values + leaves.times(jacobian, held), -slackest, 2 * penalty)
        if len(values) == 1:
            pulls = excess(divide(targets, leaves.row_squares(rows)), is_inequality)
            pulls = jnp.clip(pulls, -penalty, penalty)
        else:
            factor = leaves.triangular_factor(rows).T
            small = Subproblem(0 * targets, targets, factor, is_inequality)
            pulls = prox_linear_step(small, Isotropic(jnp.ones_like(penalty)), penalty).multipliers
        wanted = leaves.add(held, leaves.combination(pulls, rows), -1)
        change = wanted if box is None else box.clip(wanted)
        is_met = jax.tree.map(lambda a, b, free: free & (abs(a - b) > 0), wanted, change, free)
        goes_on = jnp.stack([leaf.any() for leaf in is_met]).any()
        return jax.tree.map(jnp.logical_xor, free, is_met), change, norm(pulls), goes_on

    start = free, [0 * leaf[0] for leaf in jacobian], 0 * penalty, penalty >= 0
    return (solve(start) if box is None else jax.lax.while_loop(lambda c: c[3], solve, start))[1:3]
