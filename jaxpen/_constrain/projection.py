"""The prox-linear step in the Euclidean metric, with every constraint in units of length.

    minimise  gᵀd + ½‖d‖² + ρ‖W(c + Jd)‖   within the bounds

W gives the rows of J unit length, so the scale of a constraint changes nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.control import when
from jaxpen._base.linalg import divide, dot, epsilon, norm, project_on_ball
from jaxpen._constrain import leaves
from jaxpen._constrain.bounds import LeafBounds
from jaxpen._constrain.leaves import Leaves
from jaxpen._linalg.metric import Isotropic
from jaxpen._linalg.subproblem import Subproblem, prox_linear_step

_FARTHEST_TARGET = 2.0
"""In penalties. No step reaches further, and an unreachable row would starve the others."""
_MOST_ROUNDS, _MOST_BISECTIONS = 30, 40


class NoisyRows(NamedTuple):
    values: Array
    jacobian: Leaves
    noise: Array
    """The variance of each row of the Jacobian. It damps directions that the data leave unsure."""
    is_inequality: np.ndarray


class Projection(NamedTuple):
    direction: Leaves
    multipliers: Array
    multiplier_norm: Array
    """The norm of the multipliers in units of length, at most the penalty."""
    weights: Array
    change: Array
    """The Jacobian times the direction."""
    unheld: Leaves | None
    """The parameters that no bound holds back."""


def project(
    gradient: Leaves, rows: NoisyRows, penalty: Array, guess: Array, box: LeafBounds | None = None
) -> Projection:
    """Solve the problem above. `guess`, the multipliers of an earlier one, only saves time."""
    squares = leaves.row_squares(rows.jacobian)
    weights = divide(1.0, jnp.sqrt(squares + rows.noise))
    farthest = _FARTHEST_TARGET * penalty
    slackest = jnp.where(rows.is_inequality, penalty / epsilon(penalty), farthest)
    values = jnp.clip(weights * rows.values, -slackest, farthest)
    if box is None and len(values) == 1:
        # The dual is an interval, which needs no factorisation.
        slope = leaves.times(rows.jacobian, gradient)
        least = jnp.where(rows.is_inequality, 0, -penalty)
        pulls = jnp.clip(values - weights * slope, least, penalty)
        direction = _descent(gradient, weights * pulls, rows.jacobian)
        change = -slope - squares * weights * pulls
        return Projection(direction, weights * pulls, norm(pulls), weights, change, None)

    jacobian = leaves.scaled_rows(weights, rows.jacobian)
    unit = rows._replace(values=values, jacobian=jacobian, noise=weights**2 * rows.noise)
    solve = _unbounded if box is None else functools.partial(_bounded, box=box)
    pulls = solve(gradient, unit, penalty, project_on_ball(divide(guess, weights), penalty))
    wanted = _descent(gradient, pulls, jacobian)
    direction = wanted if box is None else box.clip(wanted)
    unheld = None if box is None else jax.tree.map(jnp.equal, wanted, direction)
    change = leaves.times(rows.jacobian, direction)
    return Projection(direction, weights * pulls, norm(pulls), weights, change, unheld)


def _descent(gradient: Leaves, multipliers: Array, jacobian: Leaves) -> Leaves:
    return [-leaf for leaf in leaves.add(gradient, leaves.combination(multipliers, jacobian))]


def _unbounded(gradient: Leaves, rows: NoisyRows, penalty: Array, guess: Array) -> Array:
    """The multipliers, from the same problem in a basis of m + 1 vectors."""
    m = len(guess)
    columns = jax.tree.map(
        lambda rows, g: jnp.concatenate([rows, g[None]]), rows.jacobian, gradient
    )
    triangle = leaves.triangular_factor(columns)[:m]
    # One more variable for each row adds its noise to the diagonal of JJᵀ.
    jacobian = jnp.concatenate([triangle[:, :m].T, jnp.diag(jnp.sqrt(rows.noise))], axis=1)
    small = Subproblem(jnp.pad(triangle[:, m], (0, m)), rows.values, jacobian, rows.is_inequality)
    step = prox_linear_step(small, Isotropic(jnp.ones_like(penalty)), penalty, guess > 0)
    return step.multipliers


def _bounded(
    gradient: Leaves, rows: NoisyRows, penalty: Array, guess: Array, box: LeafBounds
) -> Array:
    """Newton's method on the dual, which is quadratic while the same bounds hold the step back."""

    def ascent(pulls: Array) -> Array:
        step = box.clip(_descent(gradient, pulls, rows.jacobian))
        return rows.values + leaves.times(rows.jacobian, step) - rows.noise * pulls

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pulls, _, rounds = carry
        wanted = _descent(gradient, pulls, rows.jacobian)
        step = box.clip(wanted)
        free = jax.tree.map(jnp.equal, wanted, step)
        held = leaves.masked([~leaf for leaf in free], step)
        face = rows._replace(
            values=rows.values + leaves.times(rows.jacobian, held),
            jacobian=leaves.masked(free, rows.jacobian),
        )
        target = _unbounded(leaves.masked(free, gradient), face, penalty, pulls)

        wanted = _descent(gradient, target, rows.jacobian)
        assumed = leaves.add(held, leaves.masked(free, wanted))
        error = leaves.length(leaves.add(box.clip(wanted), assumed, -1))
        solved = ~(error > 4 * epsilon(error) * (leaves.length(assumed) + norm(target)))

        def searched(_: Array) -> Array:
            change = target - pulls
            return pulls + change * _last_rise(lambda t: dot(change, ascent(pulls + t * change)))

        new = when(~solved, searched, target)
        return new, solved | (new == pulls).all(), rounds + 1

    start = guess, jnp.array(False), jnp.array(0)
    last = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < _MOST_ROUNDS), improve, start)
    return last[0]


def _last_rise(slope: Callable[[Array], Array]) -> Array:
    """A point of [0, 1] just before the falling function `slope` turns negative."""

    def bisect(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, trial, count = carry
        rises = slope(trial) >= 0
        low, high = jnp.where(rises, trial, low), jnp.where(rises, high, trial)
        return low, high, (low + high) / 2, count + 1

    return jax.lax.while_loop(
        lambda carry: (carry[0] < 0.99 * carry[1]) & (carry[3] < _MOST_BISECTIONS),
        bisect,
        (jnp.array(0.0), jnp.array(1.0), jnp.array(1.0), jnp.array(0)),
    )[0]
