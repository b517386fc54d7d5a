"""A safeguard on the scaling of the variables, which the interior-point method measures once.

A control problem's objective is often linear, and each row of its Jacobian has entries of ±1 in any
units, so the vote of `estimate_x_scale` has little to go on. The constraints' own sizes say more.
"""

from typing import Any

import numpy as np

from jaxpen._base.linalg import divide, irregular
from jaxpen._base.sparse_rows import Vector
from jaxpen._methods.auto.barrier.evaluator import Evaluator
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Evaluation


def safeguard_x_scale(
    evaluator: Evaluator, evaluation: Evaluation, point: Any, voted: Vector, variation: float
) -> Vector:
    """The `voted` units, but for those that the start or the bounds contradict.

    A large start is no accident, but a small one may be. So the start can raise a unit up to its
    own largest entry, and only the bounds can take one below the given unit.
    """
    lengths, room = (
        _characteristic_lengths(evaluator, evaluation, point, variation),
        np.diff(evaluator.bounds.sides, axis=0)[0],
    )
    room, tolerance = np.where(room > 0, room, np.inf), CONSTANTS.unit_tolerance
    least = np.minimum(np.minimum(lengths, room), np.abs(point.x).max()) * np.isfinite(lengths)
    most = np.minimum(np.maximum(lengths, 1), room)
    x_scale = np.where(least > tolerance * voted, least, voted)
    x_scale = np.where(x_scale > tolerance * most, most, x_scale)
    return np.exp2(np.ceil(np.log2(x_scale)))


def _characteristic_lengths(
    evaluator: Evaluator, evaluation: Evaluation, point: Any, variation: float
) -> Vector:
    """The shortest move of each parameter that changes some term by its own size."""
    slopes = np.abs(point.at.jacobian)
    shares = divide(1, np.maximum(np.abs(point.at.values), slopes @ np.abs(point.x)))
    steepness = (slopes * shares[:, None]).max(0, initial=0)
    if not evaluator.flat.is_affine.all() and shares.any():
        # Irregular weights keep the curvatures of neighbouring rows from cancelling.
        multipliers = variation * shares * irregular(len(shares), 0, shares.dtype)
        curvature = evaluator.hessian(evaluation, multipliers).diagonal / variation
        steepness = np.fmax(steepness, np.sqrt(curvature))
    return divide(1, steepness, np.inf)
