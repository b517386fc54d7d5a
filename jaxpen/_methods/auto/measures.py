"""The residuals at the current point, in the user's units and in the frame's, and their noise."""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import when
from jaxpen._base.linalg import norm
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.frame import Frame, Point
from jaxpen._methods.auto.merit import row_scales
from jaxpen._methods.auto.sample import Evaluation
from jaxpen._oracles.noise import Noise, sampling_noise
from jaxpen._step.subproblem import excess
from jaxpen._verify.residuals import Residuals, residuals_at


class Measures(NamedTuple):
    reported: Residuals
    own: Residuals
    """In the frame's units, like all that follows."""
    scales: Array
    distance: Array
    """The violation with rows of unit slope."""
    error: Array
    """Both residuals as one number, in the units of the gradient."""
    noise: Noise
    distance_noise: Array
    variances: Array
    """Each term's part in the squared standard error of `error`."""


def measure(
    frame: Frame,
    point: Point,
    evaluation: Evaluation,
    guess: Array | None,
    multipliers: Array | None = None,
) -> Measures:
    """`guess`, a step's active set, only saves time. So do `multipliers`, which end the search."""
    flat, at = frame.flat, point.at
    reported = residuals_at(flat, evaluation.x, evaluation.at, guess, multipliers)
    # In other units, other multipliers are best, and other bounds are near.
    own = when(
        (frame.units != 1).any(),
        lambda _: residuals_at(frame, *point, guess, multipliers),
        reported,
    )
    scales = row_scales(point)
    distance = norm(scales * excess(at.values, flat.is_inequality))
    stiffness = norm(at.gradient) / point.size
    stiffness = xp.where(stiffness > 0, stiffness, 1)
    noise = sampling_noise(flat, evaluation.moments, own.multipliers, CONSTANTS.clear_of_noise)
    spreads = scales**2 * noise.values
    by_term = xp.array([0 * distance, *(spreads[rows].sum() for rows in flat.slices)])
    return Measures(
        reported=reported,
        own=own,
        scales=scales,
        distance=distance,
        error=xp.hypot(own.stationarity, stiffness * distance),
        noise=noise,
        distance_noise=xp.sqrt(spreads.sum()),
        variances=noise.stationarity + stiffness**2 * by_term,
    )
