"""Residuals verified at a point: exact for exact terms and sums, bounded for expectations."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxpen._base.counts import Counts, charge
from jaxpen._base.tree import all_finite
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._oracles.moments import Moments, RowSequence, growth_needed, no_moments, sampling_noise
from jaxpen._oracles.sources import Stream, Table
from jaxpen._oracles.term_oracle import Tangent, TermOracle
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
    return Certificate(unknown_residuals(flat), jnp.ones(len(flat.terms), bool))


def exact_tangent(term: TermOracle, x: Array) -> Tangent:
    """An exact term's tangent, or a finite sum's over all its rows."""
    return term.on_all_rows(lambda batch: term.tangent(x, batch))


def certify(
    flat: FlatProblem, x: Array, sampling: Sampling, counts: Counts
) -> tuple[Certificate, Counts]:
    """Evaluate every term afresh at `x`, and charge the rows to `check_samples`."""
    moments = tuple(
        no_moments(term, flat)
        if isinstance(term.source, Stream)
        else no_moments(term, flat)._replace(mean=exact_tangent(term, x))
        for term in flat.terms
    )
    rows = sum(term.source.count for term in flat.terms if isinstance(term.source, Table))
    counts = charge(counts, check_samples=rows)
    if flat.has_streams:
        moments, residuals, counts = _bound_expectations(flat, x, moments, sampling, counts)
    else:
        residuals = residuals_at(flat, x, Linearization.stack([term.mean for term in moments]))
    return Certificate(residuals, jnp.stack([all_finite(term.mean) for term in moments])), counts


def _bound_expectations(
    flat: FlatProblem, x: Array, moments: tuple[Moments, ...], sampling: Sampling, counts: Counts
) -> tuple[tuple[Moments, ...], Residuals, Counts]:
    """Upper bounds on both residuals that hold together, but for the sampling's error rate.

    For Gaussian noise e of any covariance and z ≥ 1.25, P(‖e‖² > z² E‖e‖²) is largest in one
    dimension (Székely and Bakirov, 2003). So the trace of the covariance gives the radius.
    """
    sequences = [
        RowSequence(term, flat, jax.random.fold_in(sampling.key, index))
        if isinstance(term.source, Stream)
        else None
        for index, term in enumerate(flat.terms)
    ]
    chunk_rows = np.array([s.chunk_rows if s else 1 for s in sequences], flat.dtype)
    least = [
        math.ceil(max(_LEAST_GROUPS / s.groups, sampling.least_rows / s.chunk_rows)) if s else 0
        for s in sequences
    ]
    most = jnp.minimum(sampling.most_rows / chunk_rows, _MOST_CHUNKS)
    # Two residuals, two tails each; then Student's correction for the fewest groups.
    normal = -ndtri(jnp.asarray(sampling.error_rate / 4, flat.dtype))
    quantile = normal * (1 + (normal**2 + 1) / (4 * (_LEAST_GROUPS - 1)))

    Stage = tuple[tuple[Moments, ...], Residuals, Array]

    def sample_more(stage: Stage) -> Stage:
        moments, _, chunks = stage
        moments = tuple(
            sequence.extend(x, term, chunks[index]) if sequence else term
            for index, (sequence, term) in enumerate(zip(sequences, moments, strict=True))
        )
        found = residuals_at(flat, x, Linearization.stack([term.mean for term in moments]))
        noise = sampling_noise(flat, sequences, moments, found.multipliers, quantile + 3)
        estimates = jnp.stack([found.stationarity, found.violation])
        radii = quantile * jnp.sqrt(jnp.stack([noise.stationarity.sum(), noise.violation.sum()]))
        # Once a residual is clearly above its tolerance, a rough bound is all that is of use.
        failed = (estimates - radii > sampling.tol).any()
        allowed = jnp.maximum(_RADIUS_SHARE * sampling.tol, 0.25 * estimates)
        allowed = jnp.where(failed, allowed.max(), allowed)
        have = chunks.astype(flat.dtype)
        growth = growth_needed(noise, have * chunk_rows, allowed / quantile)
        wanted = jnp.ceil(jnp.minimum(have * jnp.minimum(growth, 8), most))
        chunks = jnp.where(growth > 1.1, jnp.maximum(wanted.astype(jnp.int32), chunks), chunks)
        stationarity, violation = estimates + radii
        return moments, found._replace(stationarity=stationarity, violation=violation), chunks

    moments, residuals, _ = jax.lax.while_loop(
        lambda stage: (jnp.stack([term.chunks for term in stage[0]]) < stage[2]).any(),
        sample_more,
        (moments, unknown_residuals(flat), jnp.array(least, jnp.int32)),
    )
    for sequence, term in zip(sequences, moments, strict=True):
        if sequence:
            counts = charge(counts, term.chunks, check_samples=sequence.chunk_rows)
    return moments, residuals, counts
