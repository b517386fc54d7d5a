"""How near the current point is to a solution, set against the tolerance and the sample's noise."""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, norm
from jaxpen._methods.auto.merit import length_scale, row_scales
from jaxpen._methods.auto.sample import Sample
from jaxpen._methods.auto.state import AutoState
from jaxpen._oracles.flat import Linearization
from jaxpen._oracles.noise import Noise, sampling_noise
from jaxpen._step.subproblem import excess
from jaxpen._verify.residuals import Residuals, residuals_at

# Slopes below a tenth mean small units, and tighten the tolerance in proportion.
_SMALL_UNITS = 0.1
_CLEAR_OF_NOISE, _CLEAR_OF_ROUNDING = 3.0, 100.0


class Reading(NamedTuple):
    residuals: Residuals
    scales: Array
    distance: Array
    """The violation with rows of unit slope."""
    error: Array
    """Both residuals as one number, in the units of the gradient."""
    targets: Array
    """The tolerances, tightened for small units."""
    scaled: Array
    """The residuals that are to come within `targets`."""
    noise: Noise
    distance_noise: Array
    variances: Array
    """Each term's part in the squared standard error of `error`."""
    infeasible: Array


def read(sample: Sample, state: AutoState) -> Reading:
    flat, x, units = sample.flat, state.x, state.units
    as_evaluated = Linearization.stack([term.mean for term in state.moments])
    at = as_evaluated.without_void_rows()
    residuals = residuals_at(flat, x, as_evaluated, state.trial.active)
    scales, violated = row_scales(x, at), excess(at.values, flat.is_inequality)
    distance = norm(scales * violated)
    stiffness = norm(at.gradient) / length_scale(x)
    stiffness = xp.where(stiffness > 0, stiffness, 1)

    def leeway(slope: Array) -> Array:
        return xp.where(slope > 0, xp.minimum(1, slope / _SMALL_UNITS), 1)

    steepest = leeway(units.rows.max(initial=0))
    targets = state.goal.tol * xp.array([leeway(units.gradient), steepest])
    violation = norm(violated * divide(steepest, leeway(units.rows)))

    noise = sampling_noise(flat, state.moments, residuals.multipliers, _CLEAR_OF_NOISE)
    spreads = scales**2 * noise.values
    by_term = xp.array([0 * distance, *(spreads[rows].sum() for rows in flat.slices)])
    floor = xp.maximum(
        _CLEAR_OF_ROUNDING * residuals.rounding[1], _CLEAR_OF_NOISE * xp.sqrt(noise.values.sum())
    )
    return Reading(
        residuals=residuals,
        scales=scales,
        distance=distance,
        error=xp.hypot(residuals.stationarity, stiffness * distance),
        targets=targets,
        scaled=xp.array([residuals.stationarity, violation]),
        noise=noise,
        distance_noise=xp.sqrt(spreads.sum()),
        variances=noise.stationarity + stiffness**2 * by_term,
        infeasible=(violation > targets[1]) & (residuals.violation > floor),
    )
