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
from jaxpen._constrain.kalman import FAST, SLOW
from jaxpen._constrain.response import Response
from jaxpen._linalg.subproblem import excess

_INTEGRAL_RATE, _COMPOUNDING = 0.01, 0.1
"""The share of the proportional force that the integral gains in a step, and at that force's limit
the share of the integral itself that counts. Adam cannot follow a force that grows faster."""
_STRONGEST, _GENTLE, _NOISIEST, _CREDIT = 2.0, 0.35, 1.5, 0.5
"""In lengths of the other forces, the most for the proportional force: in general, on a path,
for one deviation of noise, and for a correction. Adam remembers more for a thousand steps."""
_RAW, _RAW_PATIENCE = 0.6, 0.3
"""For raw values, the factors on the noise's force and on a small integral's rate."""
_RAW_STEPS, _FILTERED_STEPS = 10.0, 2.0
"""Those over which the proportional part spreads a noisy distance, so that the noise averages."""
_OPENING, _URGENT, _CERTAIN = 1000.0, 4.5, 4.0
"""Until a row is first met: the factor on its gain, and the loss's gradients added to its limit if
it is off by so many deviations. Much of its force may fall on leaves that the loss leaves alone."""
_CHATTER, _MOST = 0.12, 3.0
"""Below this coherence more force only overshoots more, so it is held to so many gradients."""
_FARTHEST = 100.0
"""In the longest steps. A row that no step can help is infinitely far, and starves the rest."""
_LEAST_COUPLING = 0.1
"""With no loss, what is left of a violation lies where the rows cancel, and needs more gain."""
_GOOD_PROGRESS = 0.2
"""The fall of the squared distance below its slow mean at which the integral waits."""
_SQUARES_RATE, _WARM_UP, _OPENING_WARM_UP = 0.05, 8.0, 2.0
"""The squared slopes' averaging rate, and those needed for a full gain: a few may all be small."""


class MeanSquares(NamedTuple):
    """Running means of squared lengths on a batch, and the share of those that were zero."""

    samples: Array
    mean: Array
    flat_share: Array

    def update(self, squares: Array, measured: Array | np.ndarray) -> "MeanSquares":
        samples = self.samples + measured
        rate = jnp.where(measured, jnp.maximum(_SQUARES_RATE, divide(1, samples)), 0)
        flat_share = self.flat_share + rate * ((squares == 0) - self.flat_share)
        new = MeanSquares(samples, self.mean + rate * (squares - self.mean), flat_share)
        return select(jnp.isfinite(new.mean), new, self)


class Controlled(NamedTuple):
    """The rows of one step. A row's force is `boost` times its multiplier times its gradient."""

    values: Array
    integral: Array
    boost: Array
    """The steps for each sighting of the row, and 0 if this step has none."""
    estimates: Array
    noise: Array
    """The variance of a batch's value."""
    removed: Array
    """What the last step did to the value, and the correction undid."""
    is_opening: Array
    is_gentle: Array
    is_raw: Array


def control(
    rows: Controlled,
    slopes: MeanSquares,
    is_inequality: np.ndarray,
    forces: MeanSquares,
    progress: Array,
    response: Response,
    steps: Array,
) -> tuple[Array, Array, Array]:
    """Return the multipliers for this step, their next integral, and the next `progress`."""
    slope = jnp.sqrt(slopes.mean)
    scale, distances = rows.boost * slope, divide(rows.values, slope) * (rows.boost > 0)
    square = jnp.sum(excess(distances, is_inequality) ** 2)
    rates = jnp.maximum(jnp.array([FAST, SLOW]), 1 / (steps + 1)).astype(square.dtype)
    progress = jnp.where(jnp.isfinite(square), progress + rates * (square - progress), progress)
    recent = jnp.maximum(progress[0], square / 4)
    longest, deviation = response.peaks[0], divide(jnp.sqrt(rows.noise), slope)
    # Clipping the noise would leave only its sign, and next to no force while the steps are short.
    farthest = jnp.where(longest > 0, _FARTHEST * longest + _CERTAIN * deviation, jnp.inf)
    distances = jnp.clip(distances, -farthest, farthest)
    within = divide(jnp.sum(excess(distances, is_inequality) ** 2), square, 1.0)
    loss, together, apart = forces.mean
    load = jnp.where(loss > 0, jnp.sqrt(loss), 1)
    # Rows that push the same way add up to a stiffer spring than each would be.
    coupling = jnp.maximum(divide(together, apart, 1.0), jnp.where(loss > 0, 1, _LEAST_COUPLING))
    others = load + jnp.sqrt(coupling) * norm(scale * rows.integral)

    # Each compliance is a distance for each unit of force, and the softest one holds.
    # The spring stiffens by less than a schedule would allow, so that the noise dies down.
    spring = coupling * divide(response.rate, response.decay**0.25)
    evidence = divide(rows.estimates**2, rows.noise)
    urgency = _URGENT * load * (rows.is_opening & (evidence > _CERTAIN**2))
    strongest = jnp.where(rows.is_gentle, _GENTLE, _STRONGEST) * others + urgency
    limited = jnp.sqrt(coupling * within * recent) / strongest
    # Noise must not be answered in proportion to the integral, or redundant rows would run away.
    tolerated = _NOISIEST * (load + jnp.minimum(evidence, 1) * others)
    quiet = deviation / (jnp.where(rows.is_raw, _RAW, 1) * tolerated)
    softest = jnp.maximum(jnp.where(rows.is_opening, spring / _OPENING, spring), quiet)
    compliance = jnp.maximum(softest, limited)
    trust = jnp.minimum(slopes.samples / jnp.where(rows.is_opening, _OPENING_WARM_UP, _WARM_UP), 1)
    # What a correction leaves is the next one's to remove. Both would wind each other up.
    pull = divide(trust**2 * distances, scale) * (abs(rows.values) >= abs(rows.removed))

    # Anti-windup. At its limit the proportional part grows with the integral, so that would soar.
    stall = jnp.clip(1 - (1 - divide(recent, progress[1], 1.0)) / _GOOD_PROGRESS, 0, 1)
    stall *= _COMPOUNDING + (1 - _COMPOUNDING) * load / others
    size = jnp.minimum(_RAW_PATIENCE + scale * jnp.abs(rows.integral) / load, 1)
    patience = jnp.where(rows.is_raw & (quiet > spring), size, 1)
    patience = jnp.where(rows.is_opening | (limited > softest), stall, patience)
    share = jnp.minimum(_INTEGRAL_RATE * rows.boost, 1) * patience * jnp.sqrt(response.decay)
    # The correction hides a violation from the feedback, so the integral gets its force at once.
    credit = jnp.clip(divide(trust**2 * rows.removed, spring * slope * load), -_CREDIT, _CREDIT)
    # Beyond this the loss would be lost in the rounding of the sum. With no loss to balance, an
    # integral could only wind up, and the rule is a plain penalty.
    most = jnp.where(response.coherence < _CHATTER, _MOST, epsilon(loss) ** -0.5)
    largest = jnp.maximum(divide(most * jnp.sqrt(loss), scale), jnp.abs(rows.integral))
    held = jnp.clip(rows.integral + divide(credit * load, scale), -largest, largest)
    integral = jnp.clip(held + share * divide(pull, compliance), -largest, largest)
    spread = jnp.where(rows.is_raw, _RAW_STEPS, _FILTERED_STEPS * (rows.noise > 0))
    multipliers = held + divide(pull, jnp.maximum(compliance, ~rows.is_opening * spread * spring))
    return excess(multipliers, is_inequality), excess(integral, is_inequality), progress
