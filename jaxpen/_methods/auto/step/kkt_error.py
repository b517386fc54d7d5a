"""The KKT residuals at a point, scaled and unscaled, and their noise.

The conditions are those of Nocedal and Wright (2006), chapter 12.
"""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import when
from jaxpen._base.linalg import norm
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.step.merit import row_scales
from jaxpen._methods.auto.step.nlp import Evaluation
from jaxpen._methods.auto.step.scaling import Point, Scaling
from jaxpen._nlp.linearization import Noise
from jaxpen._verify.residuals import Residuals, residuals_at

CLEAR_OF_NOISE = 3.0
"""In standard errors."""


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
    stiffness: Array
    """The factor that gives `distance` the units of the gradient."""
    value_magnitudes: Array
    """For each constraint, the size of what averages to it."""


def measure_kkt_error(
    scaling: Scaling,
    point: Point,
    evaluation: Evaluation,
    guess: Array | None,
    multipliers: Array | None,
) -> KKTError:
    """`guess`, a step's active set, only saves time. So do `multipliers`, which end the search."""
    nlp, at = scaling.nlp, point.at
    if multipliers is not None:
        # Where the objective has no slope, any others would only shrink along with the residual.
        multipliers = xp.where(at.gradient.any(), multipliers, 0)
    unscaled = residuals_at(nlp, evaluation.x, evaluation.at, guess, multipliers)
    # In other units, other multipliers are best, and other bounds are near.
    scaled = when(
        (scaling.x_scale != 1).any(),
        lambda _: residuals_at(scaling, *point, guess, multipliers),
        unscaled,
    )
    scales = row_scales(point)
    distance = norm(scales * excess(at.values, nlp.is_inequality))
    stiffness = norm(at.gradient) / point.size
    stiffness = xp.where(stiffness > 0, stiffness, 1)
    noise, value_magnitudes = nlp.measure_noise(evaluation, scaled.multipliers)
    return KKTError(
        unscaled=unscaled,
        scaled=scaled,
        scales=scales,
        distance=distance,
        error=xp.hypot(scaled.stationarity, stiffness * distance),
        noise=noise,
        distance_noise=xp.sqrt((scales**2 * noise.values).sum()),
        stiffness=stiffness,
        value_magnitudes=value_magnitudes,
    )
