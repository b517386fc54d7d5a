"""The widths with which `Auto` smooths tails and kinks, and the update of the tails' widths.

Within a round the problem is smooth and fixed. Once it is solved, a `Chance` is shifted to meet its
count and a table's `CVaR` is sharpened, until the terms as the user stated them are solved too. A
`Chance` is a smoothed quantile (Peña-Ordieres, Luedtke and Wächter, 2020), and a `CVaR` smooths the
formula of Rockafellar and Uryasev (2000).
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.status import Status
from jaxpen._methods.auto.continuation.exchange import (
    Exchange,
    init_exchange,
    meets_row_shifts,
    no_exchange,
)
from jaxpen._methods.auto.continuation.jump_widths import (
    JumpSmoothing,
    init_jump_smoothing,
    no_jump_smoothing,
)
from jaxpen._methods.auto.continuation.sample import Evaluation, Sample
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.landing import Landing
from jaxpen._problem.mixture import Mixture
from jaxpen._terms.tail_sequence import TailSequence
from jaxpen._terms.tails import BAND, ChanceOracle
from jaxpen._verify.widths import ideal_widths

STAGE_TRIALS = 40
"""The most steps on a sample that can still grow."""
WIDTH_PERIOD = 8
"""The steps between two looks at whether the widths still suit the margins."""
GAP_SHARE = 0.25
"""The share of the tolerance that smoothing may take."""
WIDTH_EXPONENT = 0.65
"""A width is at least eps to this power, as a share of what it smooths."""
_LOOSEST_SHARE = 20
"""In relative tolerances: the most stationarity, beside its sums, as in the termination test."""
_STREAM_WIDTH_SLACK = 1.5
_FINAL_SHIFT = 0.5
"""In widths. After a longer shift, a `Chance` is counted on fresh draws again."""
_LEAST_SPREAD = 1e-3
"""Of the margins' first spread. A width does not follow a spread that vanishes."""
_MIXTURE_GAIN = 2
_SHIFT_ERROR = 0.4
"""In bands: how far a shift may leave a table's quantile from the middle of its band."""


class KinkWidth(NamedTuple):
    """The one width of all kinks, and what its rounds have measured."""

    width: Array
    """Zero until steps have been slow."""
    error: Array
    """The residuals at the last look at that; later, the violation of an infeasible round."""
    trail: Array
    """The last few points until then, the latest first."""
    finest: Array
    first_gap: Array
    first_rate: Array
    """That gap over its width."""
    sums: Array
    """The stationarity's, in the first round. Later ones are swollen by the kinks' curvature."""
    last_width: Array
    """That of the smoothing's `last_solution`."""
    length: Array
    """The point's, when smoothing began. Zero if it cannot land on its kinks."""
    landing_share: Array
    """That of the `Landing` that this round has accepted."""


class Smoothing(NamedTuple):
    """The smoothing parameters of a round. The first five have an entry for each term."""

    widths: Array
    shifts: Array
    changes: Array
    """The latest change in a `Chance`'s shift, or in a `CVaR`'s width by sharpening."""
    first_spreads: Array
    counted: Array
    """The size of the sample whose shift was set by fresh draws."""
    last_solution: Array
    """That of the last round that was sharpened; NaN before."""
    rounds: Array
    """Zero until the tails' widths have been measured."""
    kinks: KinkWidth | None
    exchange: Exchange | None = None
    mixtures: tuple[Mixture, ...] | None = None
    jumps: tuple[JumpSmoothing, ...] | None = None

    @property
    def kink_width(self) -> Array:
        return 0 * self.widths[0] if self.kinks is None else self.kinks.width

    def limit_tolerance(self, flat: FlatProblem, tol: Array) -> Array:
        """Return the `tol` for steps, which in small units the kinks' curvature must not loosen."""
        if self.kinks is None or flat.has_streams:
            return tol
        most = _LOOSEST_SHARE * xp.maximum(tol[0], flat.default_tol) * self.kinks.sums
        is_limited = (self.kinks.first_gap > 0) & (most > 0) & (most < tol[0])
        return xp.array([xp.where(is_limited, most, tol[0]), tol[1]], tol.dtype)

    def apply(self, flat: FlatProblem) -> FlatProblem:
        flat = flat if self.exchange is None else flat.with_working_sets(self.exchange.working_sets)
        flat = flat.with_mixtures(self.mixtures)
        flat = flat.smoothed(self.widths, self.shifts) if flat.tails else flat
        if self.jumps is not None:
            pairs = zip(flat.jumping, self.jumps, strict=True)
            flat = flat.smooth_jumps({index: state.setting for index, state in pairs})
        if self.kinks is None:
            return flat
        flat = flat.smooth_kinks(self.kinks.width)
        flat.landing = Landing(self.last_solution, self.kinks.landing_share)
        return flat


class Round(NamedTuple):
    """The state of the run within a round of continuation, from which the next is chosen."""

    evaluation: Evaluation
    size: Array
    next_size: Array
    weights: list[Array]
    """Each term's, in the Lagrangian."""
    status: Array
    is_settled: Array
    """Whether steps on this sample have ended."""
    is_solved: Array
    is_ready: Array
    samples_left: Array
    tols: Array
    relative_tol: Array
    most_gap: Array
    sums: Array
    """For each residual, the size of what adds up to it."""
    best_point: Array
    """The point that the run would return."""
    origin: Array
    trials: Array
    """The steps tried in this round, on this sample."""
    is_stalling: Array
    """Whether one more step without progress would be a stall."""
    may_update: Array
    """Whether the evaluation is finite, and the steps are not about to start afresh."""
    sizes: Array
    """For each parameter, a move that would change the terms a good deal."""


def has_ended(status: Array) -> Array:
    """Whether steps have failed, perhaps only because of the smoothing."""
    return (status == Status.STALLED) | (status == Status.INFEASIBLE)


def no_kinks(flat: FlatProblem) -> KinkWidth:
    zeros = KinkWidth(*[xp.zeros((), flat.dtype)] * len(KinkWidth._fields))
    return zeros._replace(trail=xp.full((3, flat.n), np.nan, flat.dtype))


def no_smoothing(flat: FlatProblem) -> Smoothing | None:
    """None if nothing can be smoothed."""
    zeros, none = xp.zeros(len(flat.terms), flat.dtype), xp.zeros(len(flat.terms), np.int32)
    kinks, unknown = no_kinks(flat) if flat.kinked else None, xp.full(flat.n, np.nan, flat.dtype)
    smoothing = Smoothing(zeros + 1, zeros, zeros, zeros, none, unknown, xp.int32(0), kinks)
    mixtures = tuple(flat.tails[index].term.tail.mixture for index in flat.rare)
    smoothing = smoothing._replace(
        exchange=no_exchange(flat),
        mixtures=jax.tree.map(lambda a: xp.asarray(a, flat.dtype), mixtures) or None,
        jumps=no_jump_smoothing(flat),
    )
    return smoothing if flat.tails or kinks or flat.row_limits or flat.jumping else None


def init_widths(sample: Sample, smoothing: Smoothing, x: Array, size: Array) -> Smoothing:
    """`smoothing`, with the widths that suit the start if it has none yet."""

    def first(old: Smoothing) -> Smoothing:
        flat = sample.flat
        old = old._replace(
            exchange=old.exchange and init_exchange(flat, old.exchange, x),
            mixtures=tuple(fit.mixture for fit in flat.fit_mixtures(x, sample.key)) or None,
            jumps=old.jumps and init_jump_smoothing(flat, old.jumps, x),
        )
        flat = flat.with_mixtures(old.mixtures)
        widths, spreads = ideal_widths(flat, x, sample.rows(size), old.widths)
        return old._replace(widths=widths, first_spreads=spreads, rounds=old.rounds + 1)

    return when(smoothing.rounds == 0, first, smoothing)


def update_tail_smoothing(
    sample: Sample, old: Smoothing, now: Round
) -> tuple[Smoothing, Array, Array]:
    """The next smoothing, the least tolerance that the precision leaves, and the chunks drawn."""
    flat, x = sample.flat, now.evaluation.x
    ideal, spreads = ideal_widths(flat, x, sample.rows(now.next_size), old.widths)
    first_spreads = xp.where(old.first_spreads > 0, old.first_spreads, spreads)
    scales = xp.maximum(spreads, _LEAST_SPREAD * first_spreads)
    widths, shifts, changes, floor = list(old.widths), list(old.shifts), list(old.changes), 0 * x[0]
    counted, drawn = list(old.counted), list(0 * old.counted)
    for index, rows in flat.tails.items():
        width, is_chance = widths[index], rows.term.tail.is_chance
        slack = _STREAM_WIDTH_SLACK if rows.is_stream else 2 if is_chance else 4
        # Margins whose spread vanishes at the solution would draw the width down for ever.
        wanted = xp.where(spreads[index] < scales[index], width, ideal[index])
        is_off = (wanted > 1.01 * slack * width) | (1.01 * slack * wanted < width)
        if is_chance:
            change, drawn[index] = when(
                now.is_settled & ~is_off & (counted[index] != now.size[index]),
                lambda _, index=index: _compute_shift(sample, index, old, now),  # type: ignore[misc]
                (0 * width, drawn[index]),
            )
            # After a long shift the smoothing's bias is another.
            is_final = (drawn[index] > 0) & (xp.abs(change) < _FINAL_SHIFT * width)
            counted[index] = xp.where(is_final, now.size[index], counted[index] * ~is_off)
            shifts[index] = xp.where(is_off, shifts[index] * wanted / width, shifts[index] + change)
        elif rows.is_stream:
            change = 0 * width
        else:
            is_off &= changes[index] == 0
            change, least = when(
                now.is_solved & ~is_off,
                lambda _, index=index, rows=rows: _reduce_width(  # type: ignore[misc]
                    sample, rows, index, scales[index], now
                ),
                (0 * width, 0 * width),
            )
            is_in_the_way = ~is_off & _may_leave_no_room(flat, index, scales[index], now)
            change = xp.where(is_in_the_way, -0.75 * width, change)
            width, floor = width + change, floor + least
        widths[index] = xp.where(is_off, wanted, width)
        changes[index] = xp.where(change != 0, change, changes[index] * ~is_off)
    new = old._replace(
        widths=xp.array(widths),
        shifts=xp.array(shifts),
        changes=xp.array(changes),
        first_spreads=first_spreads,
        counted=xp.array(counted),
    )
    return new, floor, xp.array(drawn)


def update_mixtures(sample: Sample, old: Smoothing, now: Round) -> tuple[Smoothing, Array]:
    """Return the smoothing with each mixture that is clearly better, and the margins evaluated."""
    assert old.mixtures is not None
    # Each search has other draws, since a check may have found what the last one missed.
    salt = (old.rounds + now.size[sample.flat.rare[0]]).astype(np.uint32)
    fits = sample.flat.fit_mixtures(now.evaluation.x, sample.key ^ salt)
    mixtures, counted = list(old.mixtures), list(old.counted)
    for number, (index, fit) in enumerate(zip(sample.flat.rare, fits, strict=True)):
        is_better = _MIXTURE_GAIN * fit.mixture.variance < fit.old_variance
        mixtures[number] = select(is_better, fit.mixture, mixtures[number])
        counted[index] *= ~is_better
    new = old._replace(mixtures=tuple(mixtures), counted=xp.array(counted))
    return new, xp.array([fit.draws for fit in fits], np.int32)


def counts_a_table(flat: FlatProblem) -> bool:
    """Whether a table has a `Chance`. The least step may break its count, so none goes untried."""
    is_counted = (rows.term.tail.is_chance and not rows.is_stream for rows in flat.tails.values())
    return any(is_counted) or bool(flat.row_limits)


def meets_shifts(
    flat: FlatProblem, evaluation: Evaluation, multipliers: Array, takes_step: Array
) -> Array:
    """Whether each smoothed `Chance` holds as closely as its count needs, whatever `tol` is."""
    is_met, weights = meets_row_shifts(flat, evaluation), flat.weights(multipliers)
    for index, rows in flat.tails.items():
        value, band = evaluation.moments[index].mean.value[0], BAND * rows.term.tail.width
        if rows.term.tail.is_chance and rows.is_stream:
            is_met &= takes_step | (value <= band)
        elif rows.term.tail.is_chance:
            miss = xp.where(weights[index][0] > 0, xp.abs(value), value)
            is_met &= miss <= (0.5 - _SHIFT_ERROR) * band
    return is_met


def _compute_shift(sample: Sample, index: int, old: Smoothing, now: Round) -> tuple[Array, Array]:
    """What would put the exact quantile in the middle of its band, if it is not near there.

    On draws, the last shift is counted on many fresh chunks. Their number comes second.
    """
    # The events are those of the term as it was stated.
    rows, last = sample.flat.stated_jumps.tails[index], old.changes[index]
    value, band = now.evaluation.moments[index].mean.value[0], BAND * old.widths[index]
    fresh = xp.int32(0)
    if rows.is_stream:
        assert isinstance(rows.term, ChanceOracle)
        # A run that goes on after its last shift has failed a check.
        draws = rows.term.counted_draws * xp.where(old.counted[index] > 0, 2, 1)
        draws = xp.minimum(draws, now.samples_left / len(sample.flat.terms) / 2)
        fresh = rows.chunks_for(draws) * (now.is_ready & (draws > sample.rows(now.size)[index]))
    chunks, key = select(fresh > 0, (fresh, ~sample.key), (now.size[index], sample.key))
    exact = rows.exact_quantile(now.evaluation.x, key, chunks, value)
    change = exact + band / 2 - value
    is_off = xp.abs(change) > (1 if rows.is_stream else _SHIFT_ERROR) * band
    # On draws, the answer may be one step on from here, and that step may use up a small slack.
    is_slack = xp.maximum(value, exact) < -(old.widths[index] if rows.is_stream else band)
    # One row sets a table's quantile, and may move faster than the rest.
    most = xp.where((change * last < 0) & (not rows.is_stream), xp.abs(last) / 2, np.inf)
    return xp.where(is_off & ~is_slack, xp.clip(change, -most, most), 0), fresh


def _may_leave_no_room(flat: FlatProblem, index: int, scale: Array, now: Round) -> Array:
    """Whether a `CVaR`'s limit is unmet by no more than its smoothing can add."""
    tail, value = flat.tails[index].term.tail, now.evaluation.moments[index].mean.value[0]
    # While steps go on, only a width that is large beside the margins' spread is a suspect.
    least = xp.where(tail.width > scale / 8, tail.width / 8, np.inf)
    least = xp.where(has_ended(now.status), 0, least)
    is_within = (least < value) & (value < tail.width * (1 - math.log(tail.level)))
    return is_within & (index > 0) & (tail.width > flat.epsilon**WIDTH_EXPONENT * scale)


def _reduce_width(
    sample: Sample, rows: TailSequence, index: int, scale: Array, now: Round
) -> tuple[Array, Array]:
    """The change in a table's width, and the tolerance that it needs if it can fall no further."""
    smoothed, width = now.evaluation.moments[index].mean.value[0], rows.term.tail.width
    exact, gap = rows.exact_cvar(now.evaluation.x, sample.key, now.size[index])
    error, weight = gap + (index > 0) * (smoothed - exact), now.weights[index][0]
    is_coarse = weight * error > GAP_SHARE * now.tols[0] / len(sample.flat.tails)
    is_coarse |= (weight > 0) & (error > now.relative_tol * scale)
    finest = sample.flat.epsilon**WIDTH_EXPONENT * xp.maximum(scale, xp.abs(exact))
    may_fall = width / 4 >= finest
    return xp.where(is_coarse & may_fall, -0.75 * width, 0), 2 * weight * error * ~may_fall
