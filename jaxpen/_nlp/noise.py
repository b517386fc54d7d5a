"""The standard errors that sampling leaves in the residuals, and the rows that would lower them."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.linearization import Noise
from jaxpen._terms.moments import Moments, combine_variances, replicate_errors, variances

_SELDOM = 0.5
"""Of the deviation: the mean absolute value of what is not zero in a sixth of the groups."""
_LEAST_EFFECT = 0.25
"""Of the mean effect of a parameter's size on one draw."""


def sampling_noise(
    flat: FlatProblem,
    moments: tuple[Moments, ...],
    multipliers: Array,
    slack_margin: Array | float,
    x_scale: int = 0,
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
            value, force = variances(term_moments, sequence.groups, weight, x_scale)
        if sequence is not None and is_inequality.any():
            force += (weight**2 * value).sum()
            value = xp.where(term_moments.mean.value + slack_margin * xp.sqrt(value) < 0, 0, value)
        stationarity.append(force)
        by_row.append(value)
    violation = [zero, *(rows.sum() for rows in by_row[1:])]
    return Noise(xp.array(stationarity), xp.array(violation), xp.concatenate(by_row)[1:])


class Dispersion(NamedTuple):
    """How one row scatters each entry of the Lagrangian's gradient, and then each constraint."""

    variances: Array
    """For each term, that of its mean times its rows."""
    typical: Array
    """The standard deviation, or the mean absolute value if that is less. A rare, large event
    raises only the first, and must not loosen the tolerance that it is to be found within."""
    is_seldom: Array
    """Whether nearly every group of draws gives zero."""


def dispersion(
    flat: FlatProblem, x: Array, moments: tuple[Moments, ...], multipliers: Array
) -> Dispersion:
    """Return the scatter of the samples that are read in part, in the user's units."""
    variances, magnitudes = [], xp.zeros(flat.n + flat.m, flat.dtype)
    scatter = magnitudes
    parts = zip(flat.sequences, moments, flat.weights(multipliers), strict=True)
    for index, (sequence, term, weight) in enumerate(parts):
        if sequence is None or term.entries is None:
            variances.append(0 * magnitudes)
            continue

        groups = term.chunks.astype(flat.dtype) * sequence.groups
        rows = sequence.chunk_rows / sequence.groups
        spread = _stack_entries(flat, index, xp.maximum(term.entries.spread, 0), weight**2)
        variances.append(divide(rows * spread, groups - 1))
        scatter = scatter + variances[-1]
        if term.replicates:
            squares = (replicate_errors(term) ** 2).sum(0)
            by_replicates = rows * groups * _stack_entries(flat, index, squares, weight**2)
            variances[-1] = combine_variances(variances[-1], by_replicates, term.chunks)
        # The mean absolute value of a normal variable is √(2/π) of its deviation.
        magnitude = _stack_entries(flat, index, term.entries.magnitude, xp.abs(weight))
        magnitudes = magnitudes + divide(math.sqrt(rows * math.pi / 2) * magnitude, groups)
    typical = xp.minimum(xp.sqrt(scatter), magnitudes)
    is_seldom = magnitudes < _SELDOM * xp.sqrt(scatter)
    if flat.jumps or flat.has_replicates.any():
        # A jump that is seldom crossed, or a median at which stratified groups cancel, would take
        # endless draws.
        is_eased = is_seldom[: flat.n] | flat.smooths_jumps
        least = is_eased * (_LEAST_EFFECT * (typical[: flat.n] * xp.abs(x)).mean())
        least = xp.where(typical[: flat.n] > 0, divide(least, xp.abs(x)), 0)
        most = typical[: flat.n].mean()
        typical = xp.maximum(typical, xp.append(xp.minimum(least, most), 0 * typical[flat.n :]))
    return Dispersion(xp.array(variances), typical, is_seldom)


def _stack_entries(flat: FlatProblem, index: int, sums: Array, weight: Array) -> Array:
    """Return term `index`'s share of each entry of the gradient, and of each constraint."""
    values = [xp.zeros(term.size, flat.dtype) for term in flat.terms]
    values[index] = sums[:, -1]
    return xp.concatenate([dot(weight, sums[:, :-1]), *values[1:]])


def growth_needed(noise: Noise, rows: Array, allowed: Array) -> Array:
    """The factor by which each term's sample must grow for standard errors within `allowed`.

    `rows` holds the present sample sizes. Sizes in proportion to the terms' standard deviations
    (Neyman's allocation) reach each of the two errors with the fewest rows.
    """
    deviations = xp.sqrt(xp.array([noise.stationarity, noise.violation]) * rows[None])
    shares = deviations / allowed[:, None]
    return divide((shares * shares.sum(1, keepdims=True)).max(0), rows)
