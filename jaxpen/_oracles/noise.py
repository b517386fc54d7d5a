"""The standard errors that sampling leaves in the residuals, and the rows that would lower them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.moments import Moments, variances


class Noise(NamedTuple):
    """Squared standard errors."""

    stationarity: Array
    """One per term."""
    violation: Array
    """One per term, from the constraint rows that may be active."""
    values: Array
    """One per constraint row, zero for an inequality that is clearly slack."""


def sampling_noise(
    flat: FlatProblem,
    moments: tuple[Moments, ...],
    multipliers: Array,
    slack_margin: Array | float,
    units: int = 0,
) -> Noise:
    """Slack by `slack_margin` standard errors is clear. A term that was read whole has no noise."""
    zero = xp.zeros((), flat.dtype)
    stationarity, by_row = [], []
    signed = [np.zeros(1, bool), *(flat.is_inequality[rows] for rows in flat.slices)]
    for sequence, term_moments, weight, is_inequality in zip(
        flat.sequences, moments, flat.weights(multipliers), signed, strict=True
    ):
        value, force = xp.zeros_like(weight), zero
        if sequence is not None:
            value, force = variances(term_moments, sequence.groups, weight, units)
        if sequence is not None and is_inequality.any():
            force += (weight**2 * value).sum()
            value = xp.where(term_moments.mean.value + slack_margin * xp.sqrt(value) < 0, 0, value)
        stationarity.append(force)
        by_row.append(value)
    violation = [zero, *(rows.sum() for rows in by_row[1:])]
    return Noise(xp.array(stationarity), xp.array(violation), xp.concatenate(by_row)[1:])


def growth_needed(noise: Noise, rows: Array, allowed: Array) -> Array:
    """The factor by which each term's sample must grow for standard errors within `allowed`.

    `rows` holds the present sample sizes. Sizes in proportion to the terms' standard deviations
    (Neyman's allocation) reach each of the two errors with the fewest rows.
    """
    deviations = xp.sqrt(xp.array([noise.stationarity, noise.violation]) * rows[None])
    shares = deviations / allowed[:, None]
    return divide((shares * shares.sum(1, keepdims=True)).max(0), rows)
