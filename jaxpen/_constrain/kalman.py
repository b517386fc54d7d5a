"""Running estimates of the constraints' values, from one batch a step.

A batch's value is far too noisy to steer by, and a plain average of past values is out of date.
So each row's value is carried along the path by the slope on the newest batch, which played no
part in choosing that path, and a Kalman filter blends in the measured values. The filter measures
both of its noises, so it is free of units, and averages for longer as the learning rate falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import divide, epsilon

FAST, SLOW = 0.1, 0.02
"""The averaging rates of what changes with the parameters, and of noise."""
_BRIEF = 0.5
"""That of a row's rise and trend, which change at every step."""
_ANCHOR_PACE, _FASTEST_ANCHOR = 1.25, 0.01
"""The anchor's rate in the filter's gains, and its limit."""
_DISTRUST = 4.0
"""Carrying errs by curvature as well as by noise, so its measured variance counts this often."""
_DRIFT_LEVEL = 3.0**2 * SLOW / 2
"""Three standard deviations of the average innovation, squared, in units of the values' noise."""


class Filter(NamedTuple):
    """One number for each row."""

    sightings: Array
    """The steps at which the row was finite."""
    frequency: Array
    """Their recent share of all steps."""
    anchored: Array
    """The value at the anchor."""
    latest: Array
    """The value at the last parameters."""
    rise: Array
    """The averaged change in the value from the anchor to the parameters."""
    gain: Array
    residual: Array
    drift: Array
    value_noise: Array
    carry_noise: Array
    average: Array
    """Of `latest`, over some fifty steps."""
    trend: Array
    movement: Array
    """The mean change of `latest` in a step, and its mean square."""


def update_filter(
    old: Filter, seen: Array, value: Array, surprise: Array, is_sampled: np.ndarray, steps: Array
) -> tuple[Filter, Array]:
    """Return the new filter, and the values as estimated without this batch's, unless exact.

    A force that depended on a batch's value would share that batch's noise with its Jacobian.
    `surprise` is what this batch adds to the rise, or 0 if that was not measured.
    """
    expected, follow = old.rise, anchor_rate(old, is_sampled)
    blends = seen & (old.sightings > 0) & is_sampled
    frequency = old.frequency + jnp.maximum(SLOW, 1 / (steps + 1)) * (seen - old.frequency)
    # Dividing by the frequency keeps the carry unbiased for a row that most batches lack.
    carry = follow * divide(surprise, frequency)
    rise = expected + _BRIEF * surprise
    innovation = jnp.where(blends, value - (old.anchored + expected + surprise), 0)
    gain = jnp.where(blends, _gain(old), jnp.where(seen, 1, old.gain))
    anchored = old.anchored + follow * expected + carry + gain * innovation
    anchored = jnp.where(seen & ~blends, value - (1 - follow) * rise, anchored)
    latest = jnp.where(seen & ~blends, value, anchored + (1 - follow) * rise)
    change, repeats = latest - old.latest, seen & (old.sightings > 0)

    def averaged(average: Array, sample: Array, rate: float, where: Array = blends) -> Array:
        weight = jnp.where(where, jnp.maximum(rate, divide(1, old.sightings)), 0)
        return average + weight * (sample - average)

    new = Filter(
        sightings=old.sightings + seen,
        frequency=frequency,
        anchored=anchored,
        latest=latest,
        rise=rise,
        gain=gain,
        residual=jnp.where(seen, (1 - gain) * innovation, old.residual),
        drift=old.drift + blends * SLOW * (innovation - old.drift),
        # From the difference of two successive batches, so that an error does not pass for noise.
        value_noise=averaged(old.value_noise, (innovation - old.residual) ** 2 / 2, SLOW),
        carry_noise=averaged(old.carry_noise, carry**2, FAST),
        average=jnp.where(repeats, averaged(old.average, latest, SLOW, repeats), latest),
        trend=averaged(old.trend, change, _BRIEF, repeats),
        movement=averaged(old.movement, change**2, FAST, repeats),
    )
    return new, latest - gain * innovation


def anchor_rate(old: Filter, is_sampled: np.ndarray) -> Array:
    """The part of its way to the parameters that the anchor moves in a step.

    The value is carried along the anchor's smooth path, so that the optimiser's jitter does not add
    up as error. The noisier the values, the longer they are averaged, and the path with them.
    """
    if not is_sampled.any():
        return jnp.ones((), old.gain.dtype)
    gain = jnp.sum(is_sampled * old.gain * old.frequency) / int(is_sampled.sum())
    return jnp.minimum(_ANCHOR_PACE * gain, _FASTEST_ANCHOR)


def _gain(old: Filter) -> Array:
    """The weight of the next value. It must not depend on that value, or skewed noise biases it."""
    noise = old.value_noise + (epsilon(old.gain) * old.residual) ** 2
    # Innovations that keep one sign reveal a change that no slope shows, such as a new target.
    unexplained = SLOW * jnp.maximum(old.drift**2 - _DRIFT_LEVEL * noise, 0)
    doubt = old.gain + divide(_DISTRUST * old.carry_noise + unexplained, noise)
    return 1 / (1 + 1 / doubt)
