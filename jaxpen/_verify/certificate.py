"""Residuals verified at a point: exact for exact terms and sums, bounded for expectations."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import while_loop
from jaxpen._base.counts import Counts, charge
from jaxpen._base.keys import CheckKey, key_for
from jaxpen._base.linalg import norm, normal_quantile
from jaxpen._base.tree import all_finite
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.noise import growth_needed, sampling_noise
from jaxpen._sources.sobol import round_turns
from jaxpen._sources.sources import Stream, Table
from jaxpen._terms.extreme_draws import has_far_tails
from jaxpen._terms.moments import Moments, variances
from jaxpen._terms.sequence import RowSequence
from jaxpen._verify.far_tails import allow_for_far_tails, exceed_tolerance
from jaxpen._verify.jumps import estimate_bias, with_own_values
from jaxpen._verify.residuals import Residuals, residuals_at, unknown_residuals
from jaxpen._verify.unsmoothed import Unsmoothed

ERROR_RATE = 0.05
_LEAST_GROUPS = 64
# Draws that miss a rare event show no spread. These hold one of chance 2e-4 about 13 times.
AMPLE_ROWS = 2**16
# Draws that all agree give no measure of what they miss. These hold one of chance 1e-6 four times.
_SILENT_ROWS, _SILENT_WORK = 2**22, 2**32
_BRIEF_ROWS, _BRIEF_WORK = 2**10, 2**25
_MOST_CHUNKS = 2**30
# The confidence radius takes this share of the tolerance, and the point's own error the rest.
_RADIUS_SHARE = 0.42


class Certificate(NamedTuple):
    residuals: Residuals
    finite: Array
    """Whether each term, with its derivative, is finite."""
    events_hold: Array | None = None
    """Whether each `Chance` is within its limit, to which no tolerance applies."""
    objective_error: Array | None = None
    """The standard error of an objective that is measured on draws."""
    is_trusted: Array | None = None
    """For each rare tail, whether its weights can be believed."""
    hides_event: Array | None = None
    """For each term, whether its far tails exceed the tolerance: beyond the check's draws, and
    beyond the budget's."""


class Sampling(NamedTuple):
    """How expectations are sampled: until `tol` can be decided, within limits on rows per term."""

    key: Array
    error_rate: Array | float
    least_rows: Array | int
    most_rows: Array | float
    tol: Array
    budget: Array | float = 0.0
    """The most rows that the run itself may take."""


def unknown_certificate(flat: FlatProblem) -> Certificate:
    has_events = any(rows.term.tail.is_chance for rows in flat.tails.values())
    hold = xp.array(False) if has_events or flat.row_limits or flat.rare else None
    error = xp.full((), np.nan, flat.dtype) if _streams(flat)[0] else None
    finite = xp.ones(len(flat.terms), bool)
    hides = None
    if any(map(has_far_tails, flat.stated_jumps.terms)):
        hides = xp.zeros((len(flat.terms), 2), bool)
    trusted = xp.ones(len(flat.rare), bool) if flat.rare else None
    return Certificate(unknown_residuals(flat), finite, hold, error, trusted, hides)


def brief_rows(flat: FlatProblem) -> int:
    """Return the draws for the check of a run that was cut short: ample, if they are cheap."""
    return _affordable_rows(flat, _BRIEF_WORK, _BRIEF_ROWS, AMPLE_ROWS)


def _affordable_rows(flat: FlatProblem, work: int, least: int, most: int) -> int:
    row_work = sum(rows.term.pass_work for rows in _streams(flat) if rows)
    return int(np.clip(work / max(row_work, 1), least, most))


def certify(
    flat: FlatProblem,
    x: Array,
    sampling: Sampling,
    counts: Counts,
    multipliers: Array | None = None,
    anchor: Array | None = None,
) -> tuple[Certificate, Counts, Array]:
    """Evaluate every term afresh at `x`, and charge the rows to `check_samples`.

    The last output is the fewest draws that any expectation was bounded with. Where there is
    none, `multipliers` may take the place of the best ones. Where kinks are smoothed, slopes are
    taken at the `anchor`.
    """
    anchor = x if anchor is None else anchor
    if flat.rare:
        # A search of its own, so that the run's mixture cannot hide a way to fail.
        fits = flat.fit_mixtures(x, key_for(CheckKey.MIXTURE, sampling.key))
        flat = flat.vary(mixtures=[fit.mixture for fit in fits])
        counts = charge(counts, sum(fit.draws for fit in fits), check_samples=1)
    flat = with_own_values(flat)
    known = flat.unsampled_linearizations(anchor)
    for index, sequence in enumerate(flat.sequences):
        if sequence and isinstance(sequence.term.source, Table):
            known[index] = sequence.whole(anchor)
    moments = tuple(
        empty._replace(mean=known.get(index, empty.mean))
        for index, empty in enumerate(flat.no_moments())
    )
    rows = sum(term.source.count for term in flat.terms if isinstance(term.source, Table))
    counts = charge(counts, check_samples=rows)
    if flat.drawn_chances.any():
        # Half for the events, and half for the residuals.
        sampling = sampling._replace(error_rate=sampling.error_rate / 2)
    is_drawn = flat.has_streams and (flat.tails or flat.sharp)
    key = key_for(CheckKey.COUNT, sampling.key) if is_drawn else sampling.key
    limits = sampling.least_rows, sampling.most_rows
    exact = Unsmoothed(flat, x, anchor, key, sampling.error_rate, limits)
    if flat.has_streams:
        moments, residuals, counts = _bound_expectations(flat, x, moments, sampling, counts, exact)
    else:
        residuals = residuals_at(flat, x, exact.linearization(moments), multipliers=multipliers)
    if flat.jumps and flat.has_streams:
        bias = estimate_bias(
            flat, anchor, moments, flat.weights(residuals.multipliers), sampling.key
        )
        unheld = residuals.measure_unheld(bias.gradient)
        residuals = residuals._replace(stationarity=residuals.stationarity + unheld)
        for sequence, chunks in zip(_streams(flat), bias.chunks, strict=True):
            counts = charge(counts, chunks, check_samples=sequence.chunk_rows if sequence else 0)
    if flat.tails or flat.sharp or flat.row_limits or flat.jumps:
        residuals, counts = exact.residuals(residuals, moments), exact.charged(counts)
    draws = xp.array(
        [
            term.chunks.astype(flat.dtype) * sequence.chunk_rows if sequence else np.inf
            for sequence, term in zip(_streams(flat), moments, strict=True)
        ],
        flat.dtype,
    )
    fewest = draws.min() if flat.has_streams else xp.zeros((), flat.dtype)
    budget = xp.maximum(sampling.budget, sampling.most_rows)
    residuals, parts, counts = allow_for_far_tails(
        flat, x, residuals, draws, budget, sampling.key, counts, is_due=fewest >= AMPLE_ROWS
    )
    hides = None if parts is None else exceed_tolerance(parts, residuals, sampling.tol)
    finite = xp.array([all_finite(term.mean) for term in moments])
    error = None
    if objective := _streams(flat)[0]:
        error = xp.sqrt(variances(moments[0], objective.groups, xp.ones(1, flat.dtype), 0)[0][0])
    certificate = Certificate(residuals, finite, exact.events_hold, error, hides_event=hides)
    if flat.rare:
        trusted = xp.array([flat.tails[index].term.is_trusted for index in flat.rare])
        hold = trusted.all() & (exact.events_hold is None or exact.events_hold)
        certificate = certificate._replace(events_hold=hold, is_trusted=trusted)
    return certificate, counts, fewest


def _streams(flat: FlatProblem) -> list[RowSequence | None]:
    return [s if s and isinstance(s.term.source, Stream) else None for s in flat.sequences]


def _is_silent(flat: FlatProblem, moments: tuple[Moments, ...]) -> Array:
    """Return, for each term, whether no draw has yet moved what the residuals read of it."""

    def is_silent(index: int, term: Moments) -> Array:
        # Equal numbers leave a spread of rounding errors.
        size = 4 * flat.epsilon * xp.sqrt(_LEAST_GROUPS * term.chunks.astype(flat.dtype))
        is_still = term.jacobian_spread[-1].trace() <= (size * norm(term.mean.jacobian)) ** 2
        has_still_value = term.value_spread.sum() <= (size * norm(term.mean.value)) ** 2
        return is_still & (has_still_value | (index == 0)) & (index not in flat.tails)

    return xp.array([is_silent(*pair) for pair in enumerate(moments)])


def _bound_expectations(
    flat: FlatProblem,
    x: Array,
    moments: tuple[Moments, ...],
    sampling: Sampling,
    counts: Counts,
    exact: Unsmoothed,
) -> tuple[tuple[Moments, ...], Residuals, Counts]:
    """Upper bounds on both residuals that hold together, but for the sampling's error rate.

    For Gaussian noise e of any covariance and z ≥ 1.25, P(‖e‖² > z² E‖e‖²) is largest in one
    dimension (Székely and Bakirov, 2003). So the trace of the covariance gives the radius.

    Multipliers that were fitted to a constraint's own draws could cancel any gradient with their
    noise. So they are fitted on a pilot sample of the constraints, of the same size. The objective
    needs none: no choice of multipliers magnifies its noise.
    """
    sequences = _streams(flat)
    piloted = [None, *sequences[1:]]
    copies = np.array([2 if s else 1 for s in piloted])
    pilot_key = key_for(CheckKey.PILOT, sampling.key) if any(piloted) else sampling.key
    chunk_rows = np.array([s.chunk_rows if s else 1 for s in sequences], flat.dtype)
    groups = np.array([s.groups if s else 1 for s in sequences])

    def chunks_for(rows: Array | int) -> Array:
        chunks = xp.ceil(xp.maximum(_LEAST_GROUPS / groups, rows / chunk_rows)).astype(np.int32)
        return xp.where(np.array(list(map(bool, sequences))), chunks, 0)

    most = xp.minimum(sampling.most_rows / (copies * chunk_rows), _MOST_CHUNKS).astype(flat.dtype)
    # Two residuals, two tails each; then Student's correction for the fewest groups.
    normal = -normal_quantile(xp.asarray(sampling.error_rate / 4, flat.dtype))
    quantile = normal * (1 + (normal**2 + 1) / (4 * (_LEAST_GROUPS - 1)))

    units = xp.ones((flat.spreads, flat.n), flat.dtype)
    silent_rows = _affordable_rows(flat, _SILENT_WORK, AMPLE_ROWS, _SILENT_ROWS)
    Drawn = tuple[Moments, ...]
    Stage = tuple[Drawn, Drawn, Residuals, Array]

    def extend_all(sample: Drawn, of: list[RowSequence | None], key: Array, chunks: Array) -> Drawn:
        return tuple(
            sequence.extend(exact.anchor, term, chunks[index], key, units) if sequence else term
            for index, (sequence, term) in enumerate(zip(of, sample, strict=True))
        )

    def sample_more(stage: Stage) -> Stage:
        moments, pilot, _, chunks = stage
        moments = extend_all(moments, sequences, sampling.key, chunks)
        pilot = (moments[0], *extend_all(pilot, piloted, pilot_key, chunks)[1:])
        found = residuals_at(flat, x, exact.linearization(pilot))
        if any(piloted):
            at = exact.linearization(moments)
            found = residuals_at(flat, x, at, multipliers=found.multipliers)
        noise = sampling_noise(flat, moments, found.multipliers, quantile + 3)
        estimates = xp.array([found.stationarity, found.violation])
        radii = quantile * xp.sqrt(xp.array([noise.stationarity.sum(), noise.violation.sum()]))
        # Once a residual is clearly above its tolerance, a rough bound is all that is of use.
        failed = (estimates - radii > sampling.tol).any()
        allowed = xp.maximum(_RADIUS_SHARE * sampling.tol, 0.25 * estimates)
        allowed = xp.where(failed, allowed.max(), allowed)
        have = chunks.astype(flat.dtype)
        growth = growth_needed(noise, have * chunk_rows, allowed / quantile)
        # The same holds if even the radius alone cannot come within the tolerance.
        needed = have * xp.where(flat.has_replicates, xp.sqrt(growth), growth)
        is_hopeless = (needed * _RADIUS_SHARE**2 > most).any() & (sampling.tol > 0).all()
        wanted = have * xp.minimum(growth, 8)
        wanted = xp.where(flat.has_replicates, round_turns(wanted), wanted)
        wanted = xp.ceil(xp.minimum(wanted, xp.where(is_hopeless, most / 64, most)))
        chunks = xp.where(growth > 1.1, xp.maximum(wanted.astype(np.int32), chunks), chunks)
        bounds = estimates + radii
        # Even a brief check passes a point only on ample draws.
        least = xp.where(_is_silent(flat, moments), silent_rows, AMPLE_ROWS)
        chunks = xp.maximum(chunks, chunks_for(least) * (bounds <= sampling.tol).all())
        return moments, pilot, found._replace(stationarity=bounds[0], violation=bounds[1]), chunks

    moments, _, residuals, _ = while_loop(
        lambda stage: (xp.array([term.chunks for term in stage[0]]) < stage[3]).any(),
        sample_more,
        (moments, moments, unknown_residuals(flat), chunks_for(sampling.least_rows)),
    )
    for sequence, times, term in zip(sequences, copies.tolist(), moments, strict=True):
        if sequence:
            counts = charge(counts, term.chunks, check_samples=times * sequence.chunk_rows)
    return moments, residuals, counts
