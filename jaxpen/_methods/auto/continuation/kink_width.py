"""The width over which kinks are smoothed: zero until steps are slow beside one, and then falling.

This is a smoothing method for nonsmooth minimisation, as surveyed by Chen (2012).
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.linalg import divide, norm
from jaxpen._base.status import Status
from jaxpen._base.tree import all_finite
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.continuation.hessian_sample import ALWAYS_DENSE
from jaxpen._methods.auto.continuation.sample import WHOLE, Sample
from jaxpen._methods.auto.continuation.smoothing import (
    GAP_SHARE,
    STAGE_TRIALS,
    WIDTH_EXPONENT,
    KinkWidth,
    Round,
    Smoothing,
    has_ended,
)
from jaxpen._nlp.landing import Landing
from jaxpen._verify.residuals import residuals_at
from jaxpen._verify.smoothing_gap import Kinks, first_width, gathers_kinks, meets_kinks

_WINDOW, _LEAST_PROGRESS = 6, 8
"""Steps are slow if so many do not cut the residuals by this factor."""
_FALL, _MOST_FALL = 4, 256
_QUICK_ROUND, _SLOW_ROUND = 6, 12
"""In steps. After a quick round the width falls faster, and after a slow one more slowly."""
_LOST_ROUND = 30
"""After so many steps a long fall was too long, and half of it is taken back."""
_LONGEST_ROUND = 100
"""A network's round may never end, and a wide smoothing would bias it."""
_PERSISTENCE = 1 / 8
"""A least violation that a fall of the width changes by less is not the smoothing's."""
_FIRST_GAP_MULTIPLE = 100.0
"""The gap at the first width, times this, is the scale for the relative tolerance."""
_MOST_GAP_RATE = 1000.0
"""Of the first gap over the first width. At a jump the gap does not fall with the width."""


def update_kink_width(
    sample: Sample, old: Smoothing, now: Round, is_sharpening: Array
) -> tuple[KinkWidth, Array]:
    """Return the next round's width, and the least tolerances that the precision leaves.

    While a tail `is_sharpening` the width falls with that one, so that their path is straight.
    """
    assert old.kinks is not None
    flat, kinks, is_on = sample.flat, old.kinks, old.kinks.width > 0
    is_first = kinks.first_gap == 0
    kinks = kinks._replace(sums=xp.where(is_first, now.sums[0], kinks.sums).astype(flat.dtype))
    first = when(~is_on, lambda kinks: _start_if_slow(sample, kinks, now), kinks)

    # A wide smoothing may leave a term's domain, or leave no room within a constraint.
    is_infeasible = is_on & (now.status == Status.INFEASIBLE)
    violation = norm(excess(now.evaluation.at.values, flat.is_inequality)).astype(flat.dtype)
    persists = is_infeasible & (xp.abs(violation - kinks.error) < _PERSISTENCE * violation)
    has_failed = has_ended(now.status)
    is_coarse = is_on & (has_failed | (now.trials >= _LONGEST_ROUND)) & ~persists
    kinks = kinks._replace(error=xp.where(is_infeasible, violation, kinks.error))
    is_unbounded = is_on & (now.status == Status.UNBOUNDED)
    unsolved = kinks, 0 * now.tols, xp.where(is_coarse, np.inf, 0 * kinks.width)
    measured, objective = when(
        (is_on & now.is_solved) | is_unbounded,
        lambda _: _measure_gap(sample, old, now),
        (unsolved, now.evaluation.at.objective),
    )
    kinks, gaps, excess_gap = select(is_unbounded, unsolved, measured)
    is_coarse = (excess_gap > 1) | (is_on & is_sharpening)
    falls = is_coarse & (kinks.width / _FALL >= kinks.finest)

    pace = xp.where(
        now.trials <= _QUICK_ROUND, _FALL, xp.where(now.trials < _SLOW_ROUND, 1, 1 / _FALL)
    )
    last_fall = divide(kinks.last_width, kinks.width)
    factor = xp.minimum(pace * last_fall, 2 * excess_gap)
    # A long fall needs an accurate prediction, which a sample's noise would spoil.
    is_predictable = now.is_solved & ~is_sharpening & (not flat.has_streams)
    factor = xp.clip(factor * is_predictable, _FALL, _MOST_FALL)
    width = xp.where(falls, xp.maximum(kinks.width / factor, kinks.finest), kinks.width)
    is_lost = ~now.is_solved & ~persists & (has_failed | (now.trials >= _LOST_ROUND))
    width = xp.where(is_lost & (last_fall > 2 * _FALL), kinks.width * xp.sqrt(last_fall), width)
    # A smoothed branch leaks beyond its kink, and a factor that grows can make the leak a ray.
    is_spurious = is_unbounded & (objective > now.evaluation.at.objective / 2)
    narrower = kinks.width / _MOST_FALL
    width = xp.where(is_spurious, narrower * (narrower >= kinks.finest), width)
    kinks = kinks._replace(
        width=width.astype(flat.dtype),
        landing_share=kinks.landing_share * (width == kinks.width),
        # A fall after a failure leaves the path of solutions, and is never taken back.
        last_width=kinks.last_width * (now.is_solved | (width >= kinks.width)),
    )
    return select(is_on, kinks, first), 2 * gaps * (is_coarse & ~falls)


def _start_if_slow(sample: Sample, kinks: KinkWidth, now: Round) -> KinkWidth:
    """Smoothing starts if steps are slow, or have ended, within a width of some kink."""
    flat, at = sample.flat.sharp or sample.flat, now.evaluation.at
    # A norm has a value at zero, but no slope.
    is_at_tip = (now.status == Status.NONFINITE) & all_finite((at.objective, at.values))
    has_stopped = has_ended(now.status) | is_at_tip

    def measure_error(_: Array) -> Array:
        multipliers = xp.concatenate(now.weights)[1:]
        found = residuals_at(flat, now.evaluation.x, at, multipliers=multipliers)
        return xp.hypot(found.stationarity, found.violation).astype(flat.dtype)

    x, trail, error = now.evaluation.x, kinks.trail, kinks.error
    moved = xp.concatenate([x[None], xp.where(xp.isnan(trail[:-1]), x[None], trail[:-1])])
    trail = xp.where((x != trail[0]).any(), moved, trail)
    if flat.has_streams:
        # No sample is the last, and each larger one would stall at a greater cost.
        is_slow = (now.trials + 1) % STAGE_TRIALS == 0
        has_stopped |= now.is_stalling & ~now.is_ready
    else:
        # A look costs a few passes, so a long run takes ever fewer.
        doublings = xp.log2(xp.maximum(now.trials // (4 * _WINDOW), 1)).astype(np.int32)
        looks = (now.size == WHOLE).all() & (now.trials % (_WINDOW << doublings) == 0)
        error = when(looks, measure_error, error)
        is_slow = looks & (now.trials > 0) & (_LEAST_PROGRESS * error > kinks.error)

    def start(kinks: KinkWidth) -> KinkWidth:
        length = xp.maximum(norm(now.best_point), norm(now.origin))
        length = xp.where(length > flat.epsilon**0.5, length, flat.n**0.5)
        width = first_width(flat, now.best_point, length / flat.n**0.5, sample.key)
        is_near, is_crossed = meets_kinks(flat, trail, width, sample.key)
        if flat.n > ALWAYS_DENSE and not flat.is_sparse:
            # Newton's steps are dear here. A network crosses its kinks, but is not held by them.
            is_crossed &= gathers_kinks(flat, x, width, sample.key)
        # A guard such as maximum(p, 1e-12) is a kink that the run never crosses.
        width = width * (is_near & (is_crossed | has_stopped))
        finest = width * 16 * flat.epsilon**WIDTH_EXPONENT
        return kinks._replace(width=width, finest=finest, length=length, error=error * (width == 0))

    kinks = kinks._replace(error=error, trail=trail)
    return when(has_stopped | (is_slow & ~now.is_ready), start, kinks)


def _measure_gap(
    sample: Sample, old: Smoothing, now: Round
) -> tuple[tuple[KinkWidth, Array, Array], Array]:
    """Return what the smoothing adds to each residual, and the factor by which that is too much.

    Both are for the point on the kinks, once that is near enough to be returned. The true
    objective there comes last.
    """
    assert old.kinks is not None
    flat, kinks, anchor, at = sample.flat, old.kinks, now.evaluation.x, now.evaluation.at
    share = xp.where(kinks.last_width > kinks.width, kinks.width / kinks.last_width, 0)
    landed = Landing(old.last_solution, share).of(flat, anchor)
    distance = divide(norm(landed - anchor), now.relative_tol * kinks.length)
    distance = xp.where((share > 0) | (kinks.length == 0), distance, np.inf)
    lands = (distance <= 1) & (kinks.length > 0)

    smoothed = [term.mean for term in now.evaluation.moments]
    true = Kinks(flat, anchor, xp.where(lands, landed, anchor), sample.key)
    gap, exact = true.gap(now.weights, smoothed), xp.concatenate(true.values(smoothed))
    after, before = (norm(excess(a, flat.is_inequality)) for a in (exact[1:], at.values))
    gaps = xp.array([gap + true.drift(now.weights), after - before + true.doubt])

    is_first = kinks.first_gap == 0
    first_gap = xp.where(is_first, gap, kinks.first_gap)
    rate = xp.where(is_first, gap / kinks.width, kinks.first_rate)
    is_sound = all_finite(gaps) & (gap <= _MOST_GAP_RATE * rate * kinks.width)
    # In small units any gap is within the tolerance.
    most = _FIRST_GAP_MULTIPLE * now.relative_tol * first_gap
    if np.isinf(flat.objective.population):
        most = xp.minimum(most, now.most_gap)
    ratios = xp.append(divide(gaps, GAP_SHARE * now.tols), xp.array([divide(gap, most), distance]))
    kinks = kinks._replace(
        first_gap=first_gap,
        first_rate=rate,
        landing_share=share * (lands & is_sound),
        # The point on the kinks may be the edge of a domain, or of a jump.
        length=kinks.length * (is_sound | ~lands),
    )
    found = kinks, xp.where(is_sound, gaps, 0), xp.where(is_sound, ratios.max(), np.inf)
    return found, exact[0].astype(at.objective.dtype)
