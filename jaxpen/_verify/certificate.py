"""Residuals verified at a point: exact for exact terms and sums, bounded for expectations."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import while_loop
from jaxpen._base.counts import Counts, charge
from jaxpen._base.linalg import normal_quantile
from jaxpen._base.tree import all_finite
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._oracles.moments import Moments
from jaxpen._oracles.noise import growth_needed, sampling_noise
from jaxpen._oracles.sources import Stream, Table
from jaxpen._verify.residuals import Residuals, residuals_at, unknown_residuals

ERROR_RATE = 0.05
_LEAST_GROUPS = 64
_MOST_CHUNKS = 2**30
# The confidence radius takes this share of the tolerance, and the point's own error the rest.
_RADIUS_SHARE = 0.42


class Certificate(NamedTuple):
    residuals: Residuals
    finite: Array
    """Whether each term, with its derivative, is finite."""


class Sampling(NamedTuple):
    """How expectations are sampled: until `tol` can be decided, within limits on rows per term."""

    key: Array
    error_rate: Array | float
    least_rows: int
    most_rows: Array | float
    tol: Array


def unknown_certificate(flat: FlatProblem) -> Certificate:
    return Certificate(unknown_residuals(flat), xp.ones(len(flat.terms), bool))


def certify(
    flat: FlatProblem, x: Array, sampling: Sampling, counts: Counts
) -> tuple[Certificate, Counts]:
    """Evaluate every term afresh at `x`, and charge the rows to `check_samples`."""
    known = flat.unsampled_tangents(x)
    for index, sequence in enumerate(flat.sequences):
        if sequence and isinstance(sequence.term.source, Table):
            known[index] = sequence.whole(x)
    moments = tuple(
        empty._replace(mean=known.get(index, empty.mean))
        for index, empty in enumerate(flat.no_moments())
    )
    rows = sum(term.source.count for term in flat.terms if isinstance(term.source, Table))
    counts = charge(counts, check_samples=rows)
    if flat.has_streams:
        moments, residuals, counts = _bound_expectations(flat, x, moments, sampling, counts)
    else:
        residuals = residuals_at(flat, x, Linearization.stack([term.mean for term in moments]))
    return Certificate(residuals, xp.array([all_finite(term.mean) for term in moments])), counts


def _bound_expectations(
    flat: FlatProblem, x: Array, moments: tuple[Moments, ...], sampling: Sampling, counts: Counts
) -> tuple[tuple[Moments, ...], Residuals, Counts]:
    """Upper bounds on both residuals that hold together, but for the sampling's error rate.

    For Gaussian noise e of any covariance and z ≥ 1.25, P(‖e‖² > z² E‖e‖²) is largest in one
    dimension (Székely and Bakirov, 2003). So the trace of the covariance gives the radius.
    """
    sequences = [s if s and isinstance(s.term.source, Stream) else None for s in flat.sequences]
    chunk_rows = np.array([s.chunk_rows if s else 1 for s in sequences], flat.dtype)
    least = [
        math.ceil(max(_LEAST_GROUPS / s.groups, sampling.least_rows / s.chunk_rows)) if s else 0
        for s in sequences
    ]
    most = xp.minimum(sampling.most_rows / chunk_rows, _MOST_CHUNKS)
    # Two residuals, two tails each; then Student's correction for the fewest groups.
    normal = -normal_quantile(xp.asarray(sampling.error_rate / 4, flat.dtype))
    quantile = normal * (1 + (normal**2 + 1) / (4 * (_LEAST_GROUPS - 1)))

    units = xp.ones((flat.spreads, flat.n), flat.dtype)
    Stage = tuple[tuple[Moments, ...], Residuals, Array]

    def sample_more(stage: Stage) -> Stage:
        moments, _, chunks = stage
        moments = tuple(
            sequence.extend(x, term, chunks[index], sampling.key, units) if sequence else term
            for index, (sequence, term) in enumerate(zip(sequences, moments, strict=True))
        )
        found = residuals_at(flat, x, Linearization.stack([term.mean for term in moments]))
        noise = sampling_noise(flat, moments, found.multipliers, quantile + 3)
        estimates = xp.array([found.stationarity, found.violation])
        radii = quantile * xp.sqrt(xp.array([noise.stationarity.sum(), noise.violation.sum()]))
        # Once a residual is clearly above its tolerance, a rough bound is all that is of use.
        failed = (estimates - radii > sampling.tol).any()
        allowed = xp.maximum(_RADIUS_SHARE * sampling.tol, 0.25 * estimates)
        allowed = xp.where(failed, allowed.max(), allowed)
        have = chunks.astype(flat.dtype)
        growth = growth_needed(noise, have * chunk_rows, allowed / quantile)
        wanted = xp.ceil(xp.minimum(have * xp.minimum(growth, 8), most))
        chunks = xp.where(growth > 1.1, xp.maximum(wanted.astype(np.int32), chunks), chunks)
        stationarity, violation = estimates + radii
        return moments, found._replace(stationarity=stationarity, violation=violation), chunks

    moments, residuals, _ = while_loop(
        lambda stage: (xp.array([term.chunks for term in stage[0]]) < stage[2]).any(),
        sample_more,
        (moments, unknown_residuals(flat), xp.array(least, np.int32)),
    )
    for sequence, term in zip(sequences, moments, strict=True):
        if sequence:
            counts = charge(counts, term.chunks, check_samples=sequence.chunk_rows)
    return moments, residuals, counts
