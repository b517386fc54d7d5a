"""Multipliers by proportional-integral control, with gains that are measured and not tuned.

This is the method of multipliers, run a little at each step. A row's value, over the length of its
gradient, is a distance. The proportional part is the force under which the inner optimiser would
cover a fixed share of that distance in a step, and the integral keeps a share of that force.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import divide, epsilon, norm
from jaxpen._base.tree import all_finite, select
from jaxpen._constrain.kalman import FAST
from jaxpen._constrain.response import Response
from jaxpen._step.subproblem import excess

_STIFFNESS = 1.0
"""The share of the distance. More would ring under a momentum of 0.9."""
_INTEGRAL_RATE = 0.01
"""The share of the proportional force that the integral gains in a step."""
_STRONGEST = 2.0
"""The limit on the proportional force, in lengths of the other forces. Adam moves no faster under
a larger one, and remembers it for a thousand steps."""
_SLOW = 0.05
"""The averaging rate of the squared slopes."""
_WARM_UP = 8.0
_W1 = 2.0
"""The squared slopes that a row needs for its full gain. A few may all be small by chance."""
_NOISIEST = 1.5
_OPEN, _U = 1000.0, 1.0
_K, _LAG, _FLOOR, _R = 5.0, 0.02, 0.0, 1.0
_A, _B = 0.25, 0.5


class Sensitivity(NamedTuple):
    """The mean squared length of each row's gradient on a batch."""

    samples: Array
    mean_square: Array
    flat_share: Array
    """The share of the samples that were exactly zero."""

    def updated(self, squares: Array, measured: Array) -> "Sensitivity":
        samples = self.samples + measured
        rate = jnp.where(measured, jnp.maximum(_SLOW, divide(1, samples)), 0)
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
    unmet: Array
    sensitivity: Sensitivity
    is_inequality: np.ndarray


class Control(NamedTuple):
    multipliers: Array
    integral: Array


def control(
    rows: Controlled, forces: Forces, response: Response, loss_square: Array, steps: Array
) -> tuple[Control, Forces]:
    """The multipliers for this step, and their next integral."""
    slope = jnp.sqrt(rows.sensitivity.mean_square)
    trust = jnp.clip(rows.sensitivity.samples / jnp.where(rows.unmet, _W1, _WARM_UP), 0, 1) ** 2
    distances = divide(rows.values, slope) * (rows.boost > 0)
    rate = jnp.maximum(FAST, 1 / (steps + 1))
    violation = jnp.sum(excess(distances, rows.is_inequality) ** 2)
    new = forces._replace(
        loss=forces.loss + rate * (loss_square - forces.loss),
        distance=jnp.maximum(forces.distance + rate * (violation - forces.distance), violation / 4),
        earlier_distance=forces.earlier_distance + jnp.maximum(_LAG, 1 / (steps + 1)) * (violation - forces.earlier_distance),
    )
    forces = select(all_finite(new), new, forces)

    # Rows that push the same way add up to a stiffer spring than each would be.
    coupling = jnp.maximum(divide(forces.together.sum(), forces.apart), 1)
    scale = rows.boost * slope
    load = _load(forces)
    others = load + jnp.sqrt(coupling) * norm(scale * rows.integral)
    spring = coupling * divide(response.rate, response.decay**_A) / _STIFFNESS
    limited = jnp.sqrt(coupling * forces.distance) / (_STRONGEST * others)
    compliance = jnp.where(rows.unmet, jnp.maximum(spring / _OPEN, limited), jnp.maximum(spring, limited))
    progress = 1 - divide(forces.distance, forces.earlier_distance, 1.0)
    patience = jnp.where(rows.unmet | (limited > spring), jnp.clip(1 - _K * progress, _FLOOR, 1), 1)
    # Noise must not be answered in proportion to the integral, or redundant rows would run away.
    evidence = jnp.minimum(divide(rows.values**2, rows.noise), 1)
    tolerated = _NOISIEST * (load + evidence * others)
    compliance = jnp.maximum(compliance, divide(jnp.sqrt(rows.noise), slope) / tolerated)
    proportional = divide(trust * distances, compliance * scale)

    share = jnp.minimum(_INTEGRAL_RATE * rows.boost / jnp.where(rows.unmet, _U, rows.uncorrected), 1) * response.decay**_B * patience
    # Beyond this the loss would be lost in the rounding of the sum.
    largest = jnp.maximum(divide(load, epsilon(load) ** 0.5 * scale), jnp.abs(rows.integral))
    integral = jnp.clip(rows.integral + share * proportional, -largest, largest)
    signed = (excess(a, rows.is_inequality) for a in (rows.integral + proportional, integral))
    return Control(*signed), forces


def _load(forces: Forces) -> Array:
    loss, force = (jnp.sqrt(divide(a, a.sum())) for a in (forces.loss, forces.together))
    contested = jnp.sqrt(loss * force)
    ratio = divide(jnp.sum(contested * loss), jnp.sum(contested * force), 1.0)
    return jnp.where(forces.loss.sum() > 0, ratio**_R * jnp.sqrt(forces.loss.sum()), 1)


def with_coupling(forces: Forces, together: Array, apart: Array) -> Forces:
    new = forces._replace(
        together=forces.together + FAST * (together - forces.together),
        apart=forces.apart + FAST * (apart - forces.apart),
    )
    return select(all_finite(new), new, forces)
