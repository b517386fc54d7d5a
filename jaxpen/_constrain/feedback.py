"""Multipliers by proportional-integral control, with gains that are measured and not tuned.

This is the method of multipliers, run a little at each step. A row's value, over the length of its
gradient, is a distance. The proportional part is the force under which the inner optimiser would
cover that distance in a step, and the integral keeps a share of that force.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import divide, epsilon, norm
from jaxpen._base.tree import all_finite
from jaxpen._constrain.kalman import FAST
from jaxpen._constrain.response import Response
from jaxpen._linalg.subproblem import excess

_INTEGRAL_RATE = 0.01
"""The share of the proportional force that the integral gains in a step."""
_STRONGEST = 2.0
"""The limit on the proportional force, in lengths of the other forces. Adam moves no faster under
a larger one, and remembers it for a thousand steps."""
_NOISIEST = 1.5
"""The same for the force that one standard deviation of a batch's value would call up."""
_OPENING = 1000.0
"""The factor on a row's gain until it is first met. A model may not recover from a few steps in
which the loss has its way, as when a VAE's posterior collapses."""
_SLOPE_RATE, _PROGRESS_RATE = 0.05, 0.02
"""The averaging rates of the squared slopes, and of the distance that progress is judged by."""
_GOOD_PROGRESS = 0.2
"""The fall below that average at which a force is enough, and its integral waits."""
_WARM_UP, _OPENING_WARM_UP = 8.0, 2.0
"""The squared slopes that a row needs for its full gain. A few may all be small by chance."""


class Sensitivity(NamedTuple):
    """The mean squared length of each row's gradient on a batch."""

    samples: Array
    mean_square: Array
    flat_share: Array
    """The share of the samples that were exactly zero."""

    def updated(self, squares: Array, measured: Array) -> "Sensitivity":
        samples = self.samples + measured
        rate = jnp.where(measured, jnp.maximum(_SLOPE_RATE, divide(1, samples)), 0)
        new = Sensitivity(
            samples,
            self.mean_square + rate * (squares - self.mean_square),
            self.flat_share + rate * ((squares == 0) - self.flat_share),
        )
        return select(jnp.isfinite(new.mean_square), new, self)


class Forces(NamedTuple):
    """Running means of squared lengths."""

    loss: Array
    """Of the loss's gradient, in each leaf."""
    together: Array
    """Of Jᵀλ, in each leaf."""
    apart: Array
    """Of its rows, summed."""
    distance: Array
    """Of the way back to the constraints."""
    earlier_distance: Array
    """The same, averaged more slowly."""

    def with_loss(self, squares: Array, steps: Array) -> "Forces":
        return self._kept(loss=_averaged(self.loss, squares, FAST, steps))

    def with_distance(self, square: Array, steps: Array) -> "Forces":
        return self._kept(
            distance=jnp.maximum(_averaged(self.distance, square, FAST, steps), square / 4),
            earlier_distance=_averaged(self.earlier_distance, square, _PROGRESS_RATE, steps),
        )

    def with_force(self, together: Array, apart: Array) -> "Forces":
        return self._kept(
            together=self.together + FAST * (together - self.together),
            apart=self.apart + FAST * (apart - self.apart),
        )

    @property
    def coupling(self) -> Array:
        """Rows that push the same way add up to a stiffer spring than each would be."""
        return jnp.maximum(divide(self.together.sum(), self.apart), 1)

    @property
    def load(self) -> Array:
        """The length of a force that matches the loss's gradient in the leaves where both act."""
        loss, force = (jnp.sqrt(divide(each, each.sum())) for each in (self.loss, self.together))
        contested = jnp.sqrt(loss * force)
        ratio = divide(jnp.sum(contested * loss), jnp.sum(contested * force), 1.0)
        return jnp.where(self.loss.sum() > 0, ratio * jnp.sqrt(self.loss.sum()), 1)

    @property
    def stall(self) -> Array:
        """From 0 while the distance falls briskly, to 1 when it does not fall."""
        progress = 1 - divide(self.distance, self.earlier_distance, 1.0)
        return jnp.clip(1 - progress / _GOOD_PROGRESS, 0, 1)

    def _kept(self, **fields: Array) -> "Forces":
        return select(all_finite(fields), self._replace(**fields), self)


class Controlled(NamedTuple):
    """The rows of one step. A row's force is `boost` times its multiplier times its gradient."""

    values: Array
    noise: Array
    """The variance of a batch's value."""
    integral: Array
    boost: Array
    """The steps for each sighting of the row, and 0 if this step has none."""
    uncorrected: Array
    """The share of a force's effect on the row that the correction leaves."""
    side: Array
    """See `first_side`."""


def first_side(
    side: Array, is_new: Array, values: Array, noise: Array, is_inequality: np.ndarray
) -> Array:
    """The sign of each row's first violation, and 0 once a batch could not tell it from none."""
    violation = excess(values, is_inequality)
    side = jnp.where(is_new, jnp.sign(violation), side)
    return jnp.where(side * violation > jnp.sqrt(noise), side, 0)


def control(
    rows: Controlled,
    sensitivity: Sensitivity,
    is_inequality: np.ndarray,
    forces: Forces,
    response: Response,
    steps: Array,
) -> tuple[Array, Array, Forces]:
    """The multipliers for this step, and their next integral."""
    slope, is_opening = jnp.sqrt(sensitivity.mean_square), rows.side != 0
    scale, distances = rows.boost * slope, divide(rows.values, slope) * (rows.boost > 0)
    forces = forces.with_distance(jnp.sum(excess(distances, is_inequality) ** 2), steps)
    load, coupling = forces.load, forces.coupling
    others = load + jnp.sqrt(coupling) * norm(scale * rows.integral)

    # Each compliance is a distance for each unit of force, and the softest one holds.
    # The spring stiffens by less than a schedule would allow, so that the noise dies down.
    spring = coupling * divide(response.rate, response.decay**0.25)
    limited = jnp.sqrt(coupling * forces.distance) / (_STRONGEST * others)
    # Noise must not be answered in proportion to the integral, or redundant rows would run away.
    evidence = jnp.minimum(divide(rows.values**2, rows.noise), 1)
    quiet = divide(jnp.sqrt(rows.noise), slope) / (_NOISIEST * (load + evidence * others))
    compliance = jnp.maximum(jnp.where(is_opening, spring / _OPENING, spring), limited)
    warm_up = jnp.where(is_opening, _OPENING_WARM_UP, _WARM_UP)
    trust = jnp.minimum(sensitivity.samples / warm_up, 1) ** 2
    proportional = divide(trust * distances, jnp.maximum(compliance, quiet) * scale)

    share = _INTEGRAL_RATE * rows.boost / jnp.where(is_opening, 1, rows.uncorrected)
    # Anti-windup. At its limit the proportional part grows with the integral, so that would soar.
    patience = jnp.where(is_opening | (limited > spring), forces.stall, 1)
    gained = jnp.minimum(share, 1) * patience * jnp.sqrt(response.decay) * proportional
    # Beyond this the loss would be lost in the rounding of the sum.
    largest = jnp.maximum(divide(load, epsilon(load) ** 0.5 * scale), jnp.abs(rows.integral))
    integral = jnp.clip(rows.integral + gained, -largest, largest)
    multipliers = rows.integral + proportional
    return excess(multipliers, is_inequality), excess(integral, is_inequality), forces


def _averaged(mean: Array, sample: Array, rate: float, steps: Array) -> Array:
    return mean + jnp.maximum(rate, 1 / (steps + 1)) * (sample - mean)
