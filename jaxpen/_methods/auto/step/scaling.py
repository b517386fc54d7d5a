"""The diagonal scaling of the variables, in which `Auto` takes every norm.

The gradient, the Hessian's diagonal, the Jacobian, the point and the bounds each say how the
parameters' scales compare. Any one of them can mislead, as an entry that happens to be near zero
does, so they vote: by median polish of their logarithms (Tukey, 1977). The Jacobian's vote is its
equilibration (Ruiz, 2001).
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import while_loop
from jaxpen._base.linalg import divide, norm, power_of_two
from jaxpen._linalg.subproblem import Subproblem, excess
from jaxpen._methods.auto.step.nlp import NLP
from jaxpen._nlp.linearization import ProblemLinearization
from jaxpen._problem.box import Box

_FIRST_TOLERANCE = 16.0
"""At the start, a parameter's scale changes if it is found wrong by more than this factor."""
_LATER_TOLERANCE = 64.0
"""The same later in the run, and for all the scales together."""
_POLISH_ROUNDS = 4
_LOG_RESOLUTION = 2**16


class Point(NamedTuple):
    """A point and the problem's linearisation there, in the scaled variables."""

    x: Array
    at: ProblemLinearization

    @property
    def size(self) -> Array:
        return xp.maximum(norm(self.x), 1)


class ScalingState(NamedTuple):
    """The scale of each variable, and the sizes at the start that later tests refer to."""

    x_scale: Array
    origin: Array
    """The start, or the first point where the terms are finite."""
    first_sizes: Array
    """For each parameter, the larger of its start and its first unit; zeros until it has one."""
    first_variation: Array
    """The Lagrangian's, at the start."""

    @property
    def is_measured(self) -> Array:
        return self.first_sizes.any()

    def forget(self) -> "ScalingState":
        return init_scaling(self.origin)


def init_scaling(x: Array) -> ScalingState:
    return ScalingState(xp.ones_like(x), x, xp.zeros_like(x), xp.zeros((), x.dtype))


class Scaling:
    """The change of variables from x to x / `x_scale`.

    The scales are powers of two, so the change rounds nothing.
    """

    def __init__(self, nlp: NLP, x_scale: Array) -> None:
        self.nlp, self.x_scale = nlp, x_scale
        self.is_inequality, self.epsilon = nlp.is_inequality, nlp.epsilon
        self.is_affine, self.data_epsilon = nlp.is_affine, nlp.data_epsilon
        self.box = None if nlp.box is None else Box(*(side / x_scale for side in nlp.box))

    def point(self, x: Array, at: ProblemLinearization) -> Point:
        """From the user's units."""
        gradient, jacobian = at.gradient * self.x_scale, at.jacobian * self.x_scale[None]
        x, at = x / self.x_scale, at._replace(gradient=gradient, jacobian=jacobian)
        return Point(x, at.without_void_rows(x, self.is_affine))

    def take_step(self, x: Array, step: Array) -> Array:
        """`x` + `step` in the user's units and dtypes, and exactly on any bound that it reaches."""
        moved = x + step
        if self.box is not None:
            room = self.box.around(x)
            moved = xp.where(step <= room.lower, self.box.lower, moved)
            moved = xp.where(step >= room.upper, self.box.upper, moved)
        return self.nlp.representable(moved * self.x_scale)

    def subproblem(self, x: Array, at: ProblemLinearization) -> Subproblem:
        return Subproblem(*at[1:], self.is_inequality, self.box and self.box.around(x))

    def resolution(self, x: Array) -> Array:
        """The distance from the constraints that rounding `x` can cause."""
        return 4 * self.epsilon * norm(x)


def estimate_x_scale(
    scaling: Scaling,
    point: Point,
    diagonal: Array,
    least_sizes: Array,
    is_start: Array,
    magnitudes: Array,
) -> Array:
    """Return the scales that the evidence at `point` calls for, if the present ones are far off.

    `diagonal` is that of the Hessian. `least_sizes` holds other lengths, such as the last step's.
    `magnitudes`, those of the gradient's parts, stand in for a Hessian that is zero.
    """
    x, at = point
    lengths = (
        [xp.abs(x)] if scaling.box is None else [xp.abs(x), scaling.box.upper - scaling.box.lower]
    )
    # Later the gradient says only which parameters have yet to converge.
    curving = xp.where(diagonal.any(), xp.sqrt(diagonal), magnitudes)
    slopes = [curving, is_start * at.gradient, *(1 / length for length in lengths)]
    # A soft maximum's slopes by all but its largest entries vanish, whatever their units.
    telling = abs(at.jacobian) * ~scaling.nlp.is_soft_maximum[:, None]
    shifts = _median_polish(xp.log2(xp.abs(xp.array(slopes))), telling)
    factors = _if_beyond(shifts, xp.where(is_start, _FIRST_TOLERANCE, _LATER_TOLERANCE))

    size = (xp.maximum(xp.abs(x), least_sizes) / factors).max()
    roots = divide(
        xp.abs(excess(at.values, scaling.is_inequality)), norm(at.jacobian * factors[None], axis=1)
    )
    newton = divide(xp.abs(at.gradient * factors).max(), (diagonal * factors**2).max())
    # Only an affine row's root is sure. Else the start, the roots and the given units take a vote.
    guess = xp.maximum(roots.max(initial=0), newton)
    voted = xp.clip(1 / factors.max(), xp.minimum(size, guess), xp.maximum(size, guess))
    sure = xp.where(scaling.is_affine, roots, 0).max(initial=0)
    size = xp.where(is_start, xp.where(size > 0, xp.maximum(voted, sure), guess), size)
    shift = xp.log2(xp.where((size > 0) & (size < np.inf), size, 1))
    x_scale = scaling.x_scale * factors * _if_beyond(shift, _LATER_TOLERANCE)
    # Their squares must stay finite.
    most = 2.0 ** (xp.finfo(x.dtype).maxexp // 3)
    return xp.clip(x_scale, 1 / most, most)


def safeguard_x_scale(scaling: Scaling, point: Point, voted: Array, lengths: Array) -> Array:
    """Return the `voted` scales, but for those that the constraints' `lengths` contradict.

    A control problem's objective is often linear, and each row of its Jacobian has entries of ±1 in
    any units, so the vote has little to go on. A large start is no accident, but a small one may
    be. So the start can raise a scale up to its own largest entry, and only the bounds can take one
    below the given unit.
    """
    room = np.inf if scaling.box is None else scaling.box.upper - scaling.box.lower
    room = xp.where(room > 0, room, np.inf)
    least = xp.minimum(xp.minimum(lengths, room), xp.abs(point.x).max()) * xp.isfinite(lengths)
    most = xp.minimum(xp.maximum(lengths, 1), room)
    x_scale = xp.where(least > _FIRST_TOLERANCE * voted, least, voted)
    x_scale = xp.where(x_scale > _FIRST_TOLERANCE * most, most, x_scale)
    return power_of_two(xp.ceil(xp.log2(x_scale) - 1e-9))


def _median_polish(logs: Array, jacobian: Array) -> Array:
    """Powers of two for the parameters that bring the slopes of each witness near one another."""
    jacobian = jacobian * ((jacobian > 0).sum(1) > 1)[:, None]

    def polish(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, shifts = carry
        # The Jacobian's vote is that of Ruiz's scaling, which heeds the largest entries alone.
        rows = jacobian * xp.exp2(shifts)[None]
        column_slopes = (rows * divide(1, rows.max(1))[:, None]).max(0, initial=0)
        votes = xp.concatenate([logs, xp.log2(column_slopes)[None] - shifts[None]])
        known = xp.isfinite(votes)
        known &= (known.sum(1) > 1)[:, None]
        votes = xp.where(known, votes, np.nan)
        low, high = _middle(votes + shifts[None], known.sum(1))
        proposals = (low + high)[:, None] / 2 - votes
        low, high = _middle(proposals.T, known.sum(0))
        # One witness is not enough, and of two the more modest is believed.
        shifts = xp.where(known.sum(0) > 1, xp.clip(0, low, high), 0)
        # Slopes are often small by accident, and together. Curvature is not, so it has a veto.
        limited = xp.clip(shifts, xp.minimum(proposals[0], 0), xp.maximum(proposals[0], 0))
        return rounds + 1, xp.where(known[0], limited, shifts)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        is_far = xp.abs(carry[1]).max() > math.log2(_FIRST_TOLERANCE) / 2
        return (carry[0] == 0) | (is_far & (carry[0] < _POLISH_ROUNDS))

    _, shifts = while_loop(goes_on, polish, (xp.int32(0), xp.zeros_like(logs[0])))
    return shifts


def _middle(rows: Array, counts: Array) -> tuple[Array, Array]:
    """The two middle entries of each row, which has `counts` that are not NaN."""
    places = xp.array([xp.maximum(counts - 1, 0) // 2, counts // 2]).T
    # XLA sorts integers several times as fast.
    keys = xp.where(xp.isnan(rows), 2**30, rows * _LOG_RESOLUTION).astype(np.int32)
    middle = xp.take_along_axis(xp.sort(keys, axis=1, stable=False), places, axis=1).T
    low, high = xp.where(counts[None] > 0, middle.astype(rows.dtype) / _LOG_RESOLUTION, np.nan)
    return low, high


def _if_beyond(shifts: Array, tolerance: Array | float) -> Array:
    return power_of_two(
        xp.where(xp.abs(shifts) > xp.log2(xp.asarray(tolerance, shifts.dtype)), xp.round(shifts), 0)
    )
