"""The KKT residuals at a point, scaled and unscaled, and their sampling noise.

The conditions are those of Nocedal and Wright (2006), chapter 12.
"""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import when
from jaxpen._base.linalg import norm
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Evaluation
from jaxpen._methods.auto.merit import row_scales
from jaxpen._methods.auto.scaling import Point, Scaling
from jaxpen._nlp.noise import Noise, sampling_noise
from jaxpen._verify.residuals import Residuals, residuals_at


class KKTError(NamedTuple):
    """The residuals of the KKT conditions at one point, with their standard errors."""

    unscaled: Residuals
    scaled: Residuals
    """In the scaled variables, like all that follows."""
    scales: Array
    distance: Array
    """The violation with rows of unit slope."""
    error: Array
    """Both residuals as one number, in the units of the gradient."""
    noise: Noise
    distance_noise: Array
    variances: Array
    """Each term's part in the squared standard error of `error`."""


def measure_kkt_error(
    scaling: Scaling,
    point: Point,
    evaluation: Evaluation,
    guess: Array | None,
    multipliers: Array | None = None,
) -> KKTError:
    """`guess`, a step's active set, only saves time. So do `multipliers`, which end the search."""
    flat, at = scaling.flat, point.at
    unscaled = residuals_at(flat, evaluation.x, evaluation.at, guess, multipliers)
    # In other units, other multipliers are best, and other bounds are near.
    scaled = when(
        (scaling.x_scale != 1).any(),
        lambda _: residuals_at(scaling, *point, guess, multipliers),
        unscaled,
    )
    scales = row_scales(point)
    distance = norm(scales * excess(at.values, flat.is_inequality))
    stiffness = norm(at.gradient) / point.size
    stiffness = xp.where(stiffness > 0, stiffness, 1)
    noise = sampling_noise(flat, evaluation.moments, scaled.multipliers, CONSTANTS.clear_of_noise)
    spreads = scales**2 * noise.values
    by_term = xp.array([0 * distance, *(spreads[rows].sum() for rows in flat.slices)])
    return KKTError(
        unscaled=unscaled,
        scaled=scaled,
        scales=scales,
        distance=distance,
        error=xp.hypot(scaled.stationarity, stiffness * distance),
        noise=noise,
        distance_noise=xp.sqrt(spreads.sum()),
        variances=noise.stationarity + stiffness**2 * by_term,
    )
