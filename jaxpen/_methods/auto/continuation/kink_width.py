"""The width over which kinks are smoothed: zero until steps stall, and then falling.

This is a smoothing method for nonsmooth minimisation, as surveyed by Chen (2012).
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.linalg import norm
from jaxpen._base.status import Status
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.continuation.hessian_sample import ALWAYS_DENSE
from jaxpen._methods.auto.continuation.sample import WHOLE, Sample
from jaxpen._methods.auto.continuation.smoothing import (
    GAP_SHARE,
    STAGE_TRIALS,
    WIDTH_EXPONENT,
    KinkWidth,
    Round,
    has_ended,
)
from jaxpen._verify.smoothing_gap import Kinks, first_width, is_near_kink

_KINK_TRIALS = 60
"""After so many steps on all the rows, a small problem's kinks are taken to be at fault."""
_FIRST_GAP_MULTIPLE = 100.0
"""The gap at the first width, times this, is the scale for the relative tolerance."""


def update_kink_width(sample: Sample, old: KinkWidth, now: Round) -> tuple[KinkWidth, Array]:
    """The next round's width, and the least tolerances that the precision leaves."""
    flat, is_on, is_stalled = sample.flat, old.width > 0, now.status == Status.STALLED
    trials, is_slow = now.trials + 1, (now.size == WHOLE).all()
    is_slow &= trials % _KINK_TRIALS == 0
    if flat.has_streams:
        # No sample is the last, and each larger one would stall at a greater cost.
        is_slow = (trials % STAGE_TRIALS == 0) | now.is_stalling
    is_slow &= ~now.is_ready & (flat.n <= ALWAYS_DENSE or flat.is_sparse)
    new = when(
        ~is_on & (is_stalled | is_slow), lambda _: _initial_width(sample, now, is_stalled), old
    )

    # A wide smoothing may leave a term's domain, or leave no room within a constraint.
    is_coarse = is_on & has_ended(now.status)
    is_coarse, gaps = when(
        is_on & now.is_solved, lambda _: _measure_gap(sample, old, now), (is_coarse, 0 * now.tols)
    )
    may_fall = old.width / 4 >= old.finest
    return new._replace(
        width=xp.where(is_coarse & may_fall, old.width / 4, new.width),
        first_gap=xp.where(new.first_gap > 0, new.first_gap, gaps[0]),
    ), 2 * gaps * (is_coarse & ~may_fall)


def _initial_width(sample: Sample, now: Round, is_stalled: Array) -> KinkWidth:
    flat = sample.flat.sharp or sample.flat
    x = now.best_point
    size = xp.maximum(norm(x), norm(now.origin)) / flat.n**0.5
    width = first_width(flat, x, xp.where(size > flat.epsilon**0.5, size, 1))
    # A guard such as maximum(p, 1e-12) is a kink that the run never meets.
    width = select(is_near_kink(flat, x, xp.where(is_stalled, width, width / 16)), width, 0 * width)
    return KinkWidth(width, width * 16 * flat.epsilon**WIDTH_EXPONENT, 0 * width)


def _measure_gap(sample: Sample, old: KinkWidth, now: Round) -> tuple[Array, Array]:
    """Whether the smoothing takes too much of the tolerance, and what it adds to each residual."""
    flat, values = sample.flat, [term.mean.value for term in now.evaluation.moments]
    kinks = Kinks(flat, now.evaluation.x, sample.key)
    gap, true = kinks.gap(now.weights, values), kinks.values(values)
    exact = xp.concatenate([true.get(index, value) for index, value in enumerate(values)])[1:]
    after, before = (norm(excess(a, flat.is_inequality)) for a in (exact, now.evaluation.at.values))
    gaps = xp.array([gap, after - before + kinks.doubt])
    is_coarse = (gaps > GAP_SHARE * now.tols).any() | (gap > now.most_gap)
    # In small units any gap is within the tolerance.
    first_gap = xp.where(old.first_gap > 0, old.first_gap, np.inf)
    return is_coarse | (gap > _FIRST_GAP_MULTIPLE * now.relative_tol * first_gap), gaps
