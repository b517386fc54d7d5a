"""The terms that were smoothed, as the user stated them. The verdict is on these."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import precision, xp
from jaxpen._base.control import fori_loop
from jaxpen._base.counts import Counts, charge
from jaxpen._base.linalg import divide, norm, normal_quantile
from jaxpen._nlp.flat import FlatProblem, ProblemLinearization
from jaxpen._terms.moments import Moments
from jaxpen._terms.smoothed_term import GAP_DRAWS
from jaxpen._terms.tail_sequence import TailSequence
from jaxpen._terms.tails import BAND, ChanceOracle, Count
from jaxpen._terms.term import NO_LIMIT
from jaxpen._verify.every_row import examine_rows
from jaxpen._verify.jumps import read_tables
from jaxpen._verify.residuals import Residuals
from jaxpen._verify.smoothing_gap import Kinks

_GAP_DRAWS = 2**16
_CLEAR_OF_NOISE = 4
_MOST_SKEWNESS = 0.25
"""Of a weighted rate. It is 1 where a single event makes up the variance."""


class _Event(NamedTuple):
    excess: Array
    """The counted rate less the limit."""
    violation: Array
    """Positive unless the limit is shown to hold."""
    is_at_limit: Array
    density: Array


class Unsmoothed:
    """What the exact terms say at `x`.

    Args:
        anchor: Where the smoothed terms are linearised. Only at kinks may it differ from `x`.
        key: Its draws are used for nothing else.
        error_rate: That of all the binomial bounds together.
        draws: The least and the most for each of them.
    """

    def __init__(
        self,
        flat: FlatProblem,
        x: Array,
        anchor: Array,
        key: Array,
        error_rate: Any,
        draws: tuple[Any, Any],
    ) -> None:
        self._flat, self._x, self.anchor = flat, x, anchor
        self._events: dict[int, _Event] = {}
        self._values: dict[int, Array] = {}
        self._gaps: dict[int, Array] = {}
        self._read: list[tuple[Array, int]] = []
        for index, rows in flat.tails.items():
            if isinstance(rows.term, ChanceOracle):
                chunks = rows.chunks_for(xp.clip(rows.term.counted_draws, *draws))
                rate = error_rate / max(int(np.count_nonzero(flat.drawn_chances)), 1)
                stated = flat.stated_jumps.tails[index]
                self._events[index] = _count_events(stated, rows.term, x, key, chunks, rate)
            else:
                chunks = rows.chunks_for(xp.minimum(draws[0], _GAP_DRAWS))
                value, self._gaps[index] = rows.exact_cvar(anchor, key, chunks)
                # For draws the smoothed value stays. It is the larger, and has a standard error.
                self._values |= {} if rows.is_stream else {index: value[None]}
            self._read += [(chunks, rows.chunk_rows)] * rows.is_stream
        self._rows = {n: examine_rows(limit, x) for n, limit in flat.row_limits.items()}
        self._read += [(xp.int32(1), int(t.table.population)) for t in flat.row_limits.values()]
        self._kinks = Kinks(flat, anchor, x, key) if flat.sharp else None
        for term in flat.terms if flat.sharp else []:
            is_drawn = math.isinf(term.population)
            self._read += [(xp.asarray(flat.kink_width > 0, np.int32), GAP_DRAWS)] * is_drawn

    @property
    def events_hold(self) -> Array | None:
        violations = [event.violation for event in self._events.values()]
        violations += [rows.largest for rows in self._rows.values()]
        return (xp.array(violations) <= 0).all() if violations else None

    def charged(self, counts: Counts) -> Counts:
        for chunks, rows in self._read:
            counts = charge(counts, chunks, check_samples=rows)
        return counts

    def linearization(self, smoothed: tuple[Moments, ...]) -> ProblemLinearization:
        """With exact values. A `Chance` shows only its slack: its violation is the count's."""
        values = dict(self._values)
        for index, value in self._true_values(smoothed).items():
            # Where relu(g) ≤ 0 holds it has no slack, and so would take any multiplier.
            slack = xp.minimum(value, smoothed[index].mean.value)
            values[index] = xp.where(
                self._flat.terms[index].is_inequality & (value <= 0), slack, value
            )
        for index, event in self._events.items():
            band = BAND * self._flat.tails[index].term.tail.width
            by_count = xp.maximum(divide(event.excess, event.density), NO_LIMIT)
            slack = xp.minimum(smoothed[index].mean.value, xp.minimum(by_count, -band))
            values[index] = xp.where(event.is_at_limit, 0 * slack, slack)
        for index, rows in self._rows.items():
            shifted = values.get(index, smoothed[index].mean.value)
            values[index] = xp.minimum(shifted - rows.surplus, 0)
        means = enumerate(term.mean for term in smoothed)
        return ProblemLinearization.stack(
            [m._replace(value=values.get(n, m.value)) for n, m in means]
        )

    def residuals(self, found: Residuals, smoothed: tuple[Moments, ...]) -> Residuals:
        """`found`, with the gaps of the subgradients, and each `Chance` in units of probability."""
        flat = self._flat
        weights = flat.weights(found.multipliers)
        values = [found.objective[None], *(found.values[rows] for rows in flat.slices)]
        gap = sum((xp.abs(weights[index]) * gap).sum() for index, gap in self._gaps.items())
        residual, violation = found.stationarity, found.violation
        if self._kinks:
            gap += self._kinks.gap(weights, [term.mean for term in smoothed])
            residual, violation = (
                residual + self._kinks.drift(weights),
                violation + self._kinks.doubt,
            )
        for index, value in self._true_values(smoothed).items():
            values[index] = value
        for index, event in self._events.items():
            values[index], weights[index] = (
                event.excess[None],
                divide(weights[index], event.density),
            )
        violations = [violation, *(event.violation for event in self._events.values())]
        for index, value in read_tables(flat, self._x, [term.mean for term in smoothed]).items():
            is_on, is_inequality = flat.jumps[index].is_on, flat.terms[index].is_inequality
            values[index] = xp.where(is_on, value, values[index])
            violations += [is_on * norm(xp.maximum(value, 0) if is_inequality else value)] * (
                index > 0
            )
        for index, (margin, _) in self._rows.items():
            values[index] = xp.full_like(values[index], margin)
            violations.append(xp.maximum(margin, 0))
        is_read = 0 in flat.jumps and math.isfinite(flat.objective.population)
        return found._replace(
            objective=values[0][0] if is_read else found.objective,
            stationarity=xp.hypot(residual, gap),
            violation=norm(xp.array(violations)),
            values=xp.concatenate(values)[1:],
            multipliers=xp.concatenate(weights)[1:],
        )

    def _true_values(self, smoothed: tuple[Moments, ...]) -> dict[int, Array]:
        means = [term.mean for term in smoothed]
        return dict(enumerate(self._kinks.values(means))) if self._kinks else {}


def _count_events(
    rows: TailSequence, term: ChanceOracle, x: Array, key: Array, chunks: Array, error_rate: Any
) -> _Event:
    count, limit = rows.count(x, key, chunks), term.tail.level
    excess = count.rate - limit
    if not rows.is_stream:
        # The count decides, however the rate rounds.
        least = precision(excess).eps * limit
        excess = xp.where(count.holds, xp.minimum(excess, 0), xp.maximum(excess, least))
        return _Event(excess, xp.maximum(excess, 0), count.near_rate >= limit, count.density)
    draws = chunks.astype(excess.dtype) * rows.chunk_rows
    worth = draws / _typical_weight(term, count, draws) if term.is_rare else draws
    bound = binomial_bound(count.rate, worth, error_rate)
    noise = term.standard_error(draws) + term.standard_error(term.counted_draws)
    is_at_limit = count.near_rate >= term.aim - _CLEAR_OF_NOISE * noise / 2**0.5
    return _Event(
        excess, xp.maximum(bound - limit, 0), is_at_limit & (count.near_rate > 0), count.density
    )


def _typical_weight(term: ChanceOracle, count: Count, draws: Array) -> Array:
    """Return that of an event, over which `draws` are worth plain ones (Korn and Graubard, 1998).

    If a few weights dominate, every event is given the largest weight that the mixture allows.
    """
    level, mixture = term.tail.level, term.tail.mixture
    square, cube = count.powers
    # Well within the limit there are few events, and the pilot has measured those at it.
    square = xp.maximum(square, xp.asarray(mixture.variance) / 2)
    is_normal = term.is_trusted & (cube <= _MOST_SKEWNESS * square * xp.sqrt(square * draws))
    return xp.where(is_normal, level * square, 1 / xp.asarray(mixture.shares)[0])


def binomial_bound(rate: Array, draws: Array, error_rate: Any) -> Array:
    """An upper bound on a probability, for any number of draws and of events.

    It is Zubkov and Serov's (2013), which is within one event of Clopper and Pearson's.
    """
    allowed = normal_quantile(xp.asarray(error_rate, rate.dtype)) ** 2 / (2 * draws)
    rate = xp.minimum(rate + 1 / draws, 1)

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        rise = middle - rate
        # The Kullback-Leibler divergence, in a form that keeps its digits for a small rise.
        divergence = -rate * xp.log1p(divide(rise, rate))
        divergence -= (1 - rate) * xp.log1p(-divide(rise, 1 - rate))
        is_plausible = divergence < allowed
        return xp.where(is_plausible, middle, bracket[0]), xp.where(
            is_plausible, bracket[1], middle
        )

    return fori_loop(np.int32(60), halve, (rate, xp.ones_like(rate)))[1]
