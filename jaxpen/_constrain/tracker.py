"""Running estimates of the constraints' values and Jacobian, from one batch a step.

A batch's value is far too noisy to steer by, and a plain average of past values is out of date.
So each row's value is carried along the path by the Jacobian of the newest batch, which played no
part in choosing that path, and a Kalman filter blends in the measured values. The filter measures
both of its noises, so it is free of units, and averages for longer as the learning rate falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide, epsilon
from jaxpen._constrain.constraints import Rows
from jaxpen._constrain.projection import row_dots
from jaxpen._oracles.term import Tangent

_FAST = 0.1
"""The averaging rate of what changes with the parameters."""
_SLOW = 0.02
"""The averaging rate of the values' noise."""
_FOLLOW = 0.2
"""The part of its way to the parameters that an anchor moves in a step. Carrying the value along
this smoothed path keeps the optimiser's jitter from adding up as error."""
_DISTRUST = 4.0
"""Carrying errs by curvature as well as by noise, so its measured variance counts this often."""
_DRIFT_LEVEL = 3.0**2 * _SLOW / 2
"""Three standard deviations of the average innovation, squared, in units of the values' noise."""


class Filter(NamedTuple):
    """One number per row."""

    sightings: Array
    anchored: Array
    """The value at the row's anchor."""
    latest: Array
    """The value at the point where the row was last seen."""
    gain: Array
    residual: Array
    drift: Array
    value_noise: Array
    carry_noise: Array
    jacobian_noise: Array
    """The variance of the averaged Jacobian's row, summed over the free parameters."""


class Tracker(NamedTuple):
    anchors: Array
    jacobian: Array
    stacked_filter: Array
    """One array, since each leaf of the state adds to the time that a call of a step takes."""

    @property
    def filter(self) -> Filter:
        return Filter(*self.stacked_filter)


class Progress(NamedTuple):
    """How the values changed since each row was last seen. All are zero if it is unseen or new."""

    before: Array
    predicted: Array
    reached: Array


class Sighting(NamedTuple):
    seen: Array
    """The rows whose value and Jacobian were finite."""
    values: Array
    """The best estimates at the parameters."""
    jacobian: Array
    """This batch's rows where seen, and the averaged ones elsewhere."""
    progress: Progress


def new_tracker(m: int, x: Array) -> Tracker:
    shapes = (m, x.size), (m, x.size), (len(Filter._fields), m)
    return Tracker(*(jnp.zeros(shape, x.dtype) for shape in shapes))


def observe(
    tracker: Tracker, rows: Rows, x: Array, measured: Tangent, free: Array
) -> tuple[Tracker, Sighting]:
    """Take in the batch's values and Jacobian at `x`. Exact rows replace their estimates."""
    old = tracker.filter
    known = old.sightings > 0
    lead = x[None] - tracker.anchors
    deviation = measured.jacobian - tracker.jacobian
    # Multiplying by the mask, unlike selecting, lets a NaN anywhere in the row reach its sum.
    scatter = row_dots(deviation * free[None].astype(x.dtype), deviation)
    seen = jnp.isfinite(measured.value + scatter)
    predicted = old.anchored + row_dots(tracker.jacobian, lead)
    surprise = row_dots(deviation, lead)

    averaging = known & rows.is_sampled
    rate = jnp.where(averaging, jnp.maximum(_FAST, 1 / (old.sightings + 1)), 1)
    blended = jnp.stack(_blended(old, measured.value, predicted, surprise, scatter, rate))
    new = jnp.where(averaging[None], blended, jnp.stack(_restarted(measured.value)))

    jacobian = jnp.where(seen[:, None], measured.jacobian, tracker.jacobian)
    keep = jnp.where(seen, 1 - rate, 1)[:, None]
    lag = jnp.where(averaging, 1 - _FOLLOW, 0).astype(x.dtype)[:, None]
    tracker = Tracker(
        jnp.where(seen[:, None], x[None] - lag * lead, tracker.anchors),
        jacobian + keep * (tracker.jacobian - jacobian),
        jnp.where(seen[None], new, tracker.stacked_filter),
    )
    reached = jnp.where(rows.is_sampled, predicted + surprise, measured.value)
    progress = Progress(*(jnp.where(seen & known, v, 0) for v in (old.latest, predicted, reached)))
    values = jnp.where(seen, tracker.filter.latest, predicted)
    return tracker, Sighting(seen, values, jacobian, progress)


def _restarted(value: Array) -> Filter:
    one, zero = jnp.ones_like(value), jnp.zeros_like(value)
    return Filter(one, value, value, one, zero, zero, zero, zero, zero)


def _blended(
    old: Filter, value: Array, predicted: Array, surprise: Array, scatter: Array, rate: Array
) -> Filter:
    """One step of the filter. `predicted + surprise` is the value carried by this batch."""
    carried = predicted + surprise
    innovation = value - carried
    gain = _gain(old)
    estimate = carried + gain * innovation

    def averaged(average: Array, sample: Array, rate: float) -> Array:
        return average + jnp.maximum(rate, 1 / old.sightings) * (sample - average)

    return Filter(
        sightings=old.sightings + 1,
        anchored=estimate - (1 - _FOLLOW) * (carried - old.anchored),
        latest=estimate - (1 - _FOLLOW) * (1 - rate) * surprise,
        gain=gain,
        residual=value - estimate,
        drift=old.drift + _SLOW * (innovation - old.drift),
        # From the difference of two successive batches, so that an error does not pass for noise.
        value_noise=averaged(old.value_noise, (innovation - old.residual) ** 2 / 2, _SLOW),
        carry_noise=averaged(old.carry_noise, (_FOLLOW * surprise) ** 2, _FAST),
        jacobian_noise=averaged(old.jacobian_noise, _FAST / 2 * scatter, _FAST),
    )


def _gain(old: Filter) -> Array:
    """The weight of the next value. It must not depend on that value, or skewed noise biases it."""
    noise = old.value_noise + (epsilon(old.gain) * old.residual) ** 2
    # Innovations that keep one sign reveal a change that no Jacobian shows, such as a new target.
    unexplained = _SLOW * jnp.maximum(old.drift**2 - _DRIFT_LEVEL * noise, 0)
    doubt = old.gain + divide(_DISTRUST * old.carry_noise + unexplained, noise)
    return 1 / (1 + 1 / doubt)
