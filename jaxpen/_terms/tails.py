"""`Chance` as a smoothed quantile, and `CVaR` as a smoothed mean beyond it.

A smoothed probability has no slope far from its limit, but a quantile has (Peña-Ordieres, Luedtke
and Wächter, 2020). CVaR is Rockafellar and Uryasev's (2000) minimum over a threshold, which is the
same quantile, so it is found here and is no parameter of the problem.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.keys import any_key
from jaxpen._base.linalg import divide
from jaxpen._problem.mixture import MOST_VARIANCE, suits_plain_draws
from jaxpen._problem.tail import Tail
from jaxpen._sources.batches import Batch, Mean
from jaxpen._sources.sources import Stream, Table
from jaxpen._terms.quantile import Shares, smoothed_quantile, sorted_quantile
from jaxpen._terms.spread import estimate_spread
from jaxpen._terms.statistic import Statistic, Summary
from jaxpen._terms.term import NO_LIMIT, Linearization

BAND = 1 / 64
"""A `Chance` is at its limit if its exact quantile is within this share of the width below zero."""

_PILOT_DRAWS = 4096
_FIRST_EVENTS, _MOST_FIRST_DRAWS = 24, 2**20
_STEP_AT_LIMIT, _STEP_ELSEWHERE, _NEAR_LIMIT = 0.2, 0.01, 1.5
"""In widths: the last Newton steps on draws, and how far the first few draws may be off."""
_FOLD, _RARE_STRIDE = (math.exp(-1), math.exp(1)), 32
"""Shares of a rare tail that are two mean excesses apart; and a search's stride, in widths."""
_BINS, _WINDOW = 2048, 4
_LEAST_EVENTS, _AMPLE_EVENTS, _AMPLE_DRAWS = 2**10, 40_000, 2**22
_MARGIN = 5
"""In standard errors: 2.2 for the verdict's bound, and 2 of the difference of two samples."""
_SOLVED_SHARE, _LEAST_SOLVED = 1 / 8, 2**15
"""The objective loses only the square of a gradient's error, so steps need fewer draws."""


class Scatter(NamedTuple):
    """The variances over groups of draws, of the value and of each entry of the gradient."""

    value: Array
    jacobian: Array


class Count(NamedTuple):
    rate: Array
    holds: Array
    """Whether the rate on these rows is within the limit."""
    near_rate: Array
    """The rate if margins within the band count too."""
    density: Array
    """That of the margins at zero."""
    powers: Any = None
    """For a rare tail, the mean square and cube of the events' weights over the limit."""


class TailOracle(Statistic):
    """A row's margin is the largest entry of `fn`. A table is always read whole."""

    source: Table | Stream

    @property
    def tail(self) -> Tail:
        return self.term.outer

    @property
    def has_several_margins(self) -> bool:
        return self.term.fn.code.outputs.size > 1

    @property
    def is_rare(self) -> bool:
        """Whether it is sampled from a mixture, with weights."""
        return self.tail.mixture is not None

    @property
    def is_trusted(self) -> Any:
        """Whether its draws can show the tail: plainly, or by a mixture that has found it."""
        if not self.is_rare or suits_plain_draws(self.tail.level):
            return True
        is_complete = isinstance(self.source, Stream) and self.source.bits.is_complete
        return is_complete & (xp.asarray(self.tail.mixture.variance) <= MOST_VARIANCE)

    @property
    def has_replicates(self) -> bool:
        """Stratification gains a tail little beyond what its groups show."""
        return False

    @property
    def least_rows(self) -> float:  # type: ignore[override]
        if self.is_rare:
            return _PILOT_DRAWS
        draws = min(max(_PILOT_DRAWS, _FIRST_EVENTS / self.tail.level), _MOST_FIRST_DRAWS)
        return draws if math.isinf(self.population) else self.population

    def spread(self, x: Array) -> Array:
        """Return the margins' standard deviation.

        A rare tail's is measured by its mean excess, which may be far from the bulk's.
        """
        if isinstance(self.source, Table):
            margins, weights = self._held(x)
        else:
            margins, weights = self._pilot_margins(x, _PILOT_DRAWS, is_hard=True)
            weights = jnp.ones_like(margins) if weights is None else weights
        weights = jnp.where(jnp.abs(margins) < -NO_LIMIT / 2, weights, 0)
        spread, rounding = estimate_spread(margins, weights)
        if self.is_rare:
            margins, weights = jnp.where(weights > 0, margins, 0), divide(weights, weights.sum())
            # The excess is about exponential, so this is twice its mean.
            far, near = (sorted_quantile(margins, weights, self.tail.level * a) for a in _FOLD)
            spread = jnp.where(self.tail.mixture.shares[0] < 1, far - near, spread)
        return jnp.where(spread > rounding, spread, 0)

    @abc.abstractmethod
    def ideal_width(self, spread: Array, rows: Array) -> Array:
        """For a sample of `rows`. A table's is a power of two, so that `check` can find it."""

    def summary(self, x: Array, mean: Mean) -> Summary:
        if isinstance(self.source, Stream):
            first = self._pilot_margins(x, self.least_rows, is_hard=False)
            return self.summary_of_draws(x, first, mean)[0]
        quantile, _ = self._smoothed_quantile(*self._held(x, is_hard=False))
        beyond = mean(functools.partial(self._linearize_beyond, x, quantile))
        return self._summarise(x, quantile, quantile, beyond)

    def summary_of_draws(
        self, x: Array, first: tuple[Array, Array | None], over_groups: Mean
    ) -> tuple[Summary, Scatter]:
        """Each of Newton's steps on the quantile is a whole pass, and one is usually enough."""
        tail, (start, stride) = self.tail, self._smoothed_quantile(*first)
        # At its limit, the shift is a better guess than a few draws give.
        is_near = tail.is_chance & (jnp.abs(start + tail.shift) < _NEAR_LIMIT * tail.width)

        def shares_at(threshold: Array) -> Shares:
            def of_group(batch: Batch) -> tuple[Any, ...]:
                found = self._linearize_beyond(x, threshold, batch)
                slopes = found.jacobian[-1]
                return found, found.value[-1] ** 2, slopes**2, slopes * slopes[-1]

            found, *squares = over_groups(of_group)
            above, is_limit = found.value[0], is_near & (threshold == -tail.shift)
            short = tail.width * jnp.where(is_limit, _STEP_AT_LIMIT, _STEP_ELSEWHERE)
            more = threshold, found, squares
            return Shares(above, 1 - above, -found.jacobian[0, -1], short, more)

        start = jnp.where(is_near, -tail.shift, start)
        quantile, (threshold, found, (values, squares, products)) = smoothed_quantile(
            shares_at, tail.level, start, stride / 4
        )
        summary = self._summarise(x, quantile, threshold, found)
        # The stand-in's gradient on a group, in which the threshold moves with the quantile.
        slopes, along = found.jacobian[-1], summary.inner.jacobian[0]
        squares, products = squares - slopes**2, products - slopes * slopes[-1]
        variances = squares[:-1] + 2 * along * products[:-1] + along**2 * squares[-1]
        scatter = Scatter(values - found.value[-1] ** 2, variances)
        return summary, jax.tree.map(lambda a: divide(jnp.maximum(a, 0), slopes[-1] ** 2), scatter)

    def blank(self, x: Array) -> Summary:
        return Summary(x, self._zeros(1, x), self._zeros(1, x), xp.zeros((), x.dtype))

    def drawn_margins(
        self, x: Array, cursor: Any, rows: int, draws: float, *, is_hard: bool = False
    ) -> tuple[Array, Array | None]:
        """Those of at least `draws` from `cursor` on, in runs of `rows`, and any weights."""

        def read(cursor: Any, _: None) -> tuple[Any, Any]:
            batch, cursor = self.source.read(cursor, rows)
            return cursor, ((self._hard if is_hard else self._soft)(x, batch), batch.weights)

        runs = jax.lax.scan(read, cursor, length=math.ceil(draws / rows))[1]
        return jax.tree.map(jnp.ravel, runs)

    def quantile_of_table(self, x: Array) -> Array:
        return sorted_quantile(*self._held(x), self.tail.level)

    @abc.abstractmethod
    def _linearize_tail(
        self, quantile: Linearization, threshold: Array, beyond: Linearization
    ) -> Linearization: ...

    def _summarise(
        self, x: Array, quantile: Array, threshold: Array, beyond: Linearization
    ) -> Summary:
        """From the `_linearize_beyond` at a `threshold` next to the quantile."""
        found, density = (
            Linearization(beyond.value, beyond.jacobian[:, :-1]),
            -beyond.jacobian[0, -1],
        )
        inner = Linearization(quantile[None], divide(found.jacobian[:1], density))
        return Summary(x, self._linearize_tail(inner, threshold, found), inner, density)

    def _linearize_beyond(self, x: Array, threshold: Array, batch: Batch) -> Linearization:
        """The last column is the slope by the threshold."""

        def beyond(joined: Array, batch: Batch) -> Array:
            return self._beyond(joined[:-1], batch, joined[-1])

        return self.linearize_function(
            beyond, 2 - self.tail.is_chance, jnp.append(x, threshold), batch
        )

    def _beyond(self, x: Array, batch: Batch, quantile: Array) -> Array:
        """The smoothed share of margins above `quantile`, and for CVaR their mean excess."""
        width = self.tail.width
        scaled = (self._soft(x, batch) - quantile)[:, None] / width
        excess = [] if self.tail.is_chance else [width * jax.nn.softplus(scaled)]
        return batch.mean(jnp.concatenate([jax.nn.sigmoid(scaled), *excess], axis=1))

    def entries(self, x: Array, batch: Batch) -> Array:
        """Far draws may leave a term's domain. For a rare `Chance` they count as events."""
        found = self._as_numbers(self.by_row(x, batch))
        if not (self.is_rare and self.tail.is_chance):
            return found
        is_defined = jnp.isfinite(jax.lax.stop_gradient(found)).all(1)
        # No weight cancels a NaN in a derivative, so another row stands in.
        stand_ins = jnp.where(is_defined, jnp.arange(len(found)), jnp.argmax(is_defined))
        found = self.by_row(x, jax.tree.map(lambda a: a[stand_ins], batch))
        return jnp.where(is_defined[:, None], self._as_numbers(found), -NO_LIMIT)

    def _hard(self, x: Array, batch: Batch) -> Array:
        return self.entries(x, batch).max(1)

    def _soft(self, x: Array, batch: Batch) -> Array:
        entries, width = self.entries(x, batch), self.tail.width
        if not self.has_several_margins:
            return entries[:, 0]
        return width * jax.nn.logsumexp(entries / width, axis=1)

    def _pilot_margins(self, x: Array, draws: float, *, is_hard: bool) -> tuple[Array, Any]:
        cursor = self.source.cursor(any_key(), 0, 0, self.source.chunk)
        return self.drawn_margins(x, cursor, self.source.chunk, draws, is_hard=is_hard)

    def _held(self, x: Array, *, is_hard: bool = True) -> tuple[Array, Array]:
        """The margins and weights of a whole table."""
        assert isinstance(self.source, Table)
        margins = functools.partial(self._hard if is_hard else self._soft, x)
        return self.source.each_row(margins, self.dtype)

    def _smoothed_quantile(self, margins: Array, weights: Array | None) -> tuple[Array, Array]:
        """With the distance from the margins' mean to the largest."""
        width = self.tail.width
        start = _mean(jnp.where(margins > NO_LIMIT / 2, margins, 0), weights)
        stride = jnp.maximum(margins.max() - start, width)
        if self.is_rare and weights is not None:
            start, stride = sorted_quantile(margins, weights, self.tail.level), _RARE_STRIDE * width

        def shares_at(point: Array) -> Shares:
            above, below = (jax.nn.sigmoid(s * (margins - point) / width) for s in (1, -1))
            means = (_mean(a, weights) for a in (above, below, above * below / width))
            return Shares(*means, width * jnp.finfo(self.dtype).eps ** 0.5)  # type: ignore[call-arg]

        return smoothed_quantile(shares_at, self.tail.level, start, stride)[0], stride


class ChanceOracle(TailOracle):
    """Its value is the smoothed quantile of the margin, plus the shift."""

    @property
    def counted_draws(self) -> Any:
        """Those on which the rate is set, and as many on which it is verified."""
        rarity = min(self.tail.level, 1 - self.tail.level)
        plain = min(max(rarity * _AMPLE_DRAWS, _LEAST_EVENTS), _AMPLE_EVENTS) / rarity
        if not self.is_rare:
            return plain
        variance = xp.asarray(self.tail.mixture.variance)
        weighted = xp.clip(_AMPLE_EVENTS / 2 * variance, 2 * _LEAST_SOLVED, _AMPLE_DRAWS)
        return xp.where((variance > MOST_VARIANCE) & self.is_trusted, plain, weighted)

    @property
    def solved_draws(self) -> Any:  # type: ignore[override]
        if math.isfinite(self.population):
            return 0
        return xp.maximum(_SOLVED_SHARE * self.counted_draws, _LEAST_SOLVED)

    def standard_error(self, draws: Any) -> Any:
        level = self.tail.level
        variance = xp.asarray(self.tail.mixture.variance) if self.is_rare else (1 - level) / level
        return level * (variance / draws) ** 0.5

    @property
    def aim(self) -> Any:
        """The rate that draws are held to, so far inside the limit that fresh ones show it."""
        aim = self.tail.level - _MARGIN * self.standard_error(self.counted_draws)
        return xp.maximum(aim, self.tail.level / 2) if self.is_rare else aim

    def ideal_width(self, spread: Array, rows: Array) -> Array:
        if isinstance(self.source, Stream):
            return 0.1 * spread
        return 2 ** xp.round(xp.log2(0.5 * spread * self.population**-0.2))

    def value(self, x: Array, batch: Any) -> Array:
        quantile = self._summary.inner_at(x)
        surplus = self._beyond(x, batch, quantile[0]) - self.tail.level
        return quantile + divide(1, self._summary.scales) * surplus + self.tail.shift

    def histogram(self, x: Array, batch: Batch, centre: Array) -> Array:
        """The shares of the margins in fine bins about `centre`, which hold their upper edges."""
        bins = jnp.ceil((self._hard(x, batch) - centre) / self._bin_width) + _BINS // 2
        bins = jnp.clip(bins, 0, _BINS - 1).astype(np.int32)
        weights = 1 if batch.weights is None else batch.weights
        return jnp.zeros(_BINS, self.dtype).at[bins].add(weights / len(bins))

    def quantile_of_histogram(self, shares: Array, centre: Array) -> Array:
        """That of the rate `aim`, rounded up."""
        from_top = xp.argmax(xp.cumsum(shares[::-1]) > self.aim)
        return centre + self._bin_width * (_BINS // 2 - 1 - from_top).astype(shares.dtype)

    def marks(self, x: Array, batch: Batch) -> Array:
        """The rate, the near rate and the density of a `Count`, and then any `powers`."""
        marks = self._marks(self._hard(x, batch))
        if batch.weights is not None:
            level = self.tail.level
            weights = jnp.where(marks[0], batch.weights / level, 0)
            marks += [weights / level, weights**2 / level]
        return batch.mean(jnp.stack(marks, axis=1))

    def count_of_table(self, x: Array) -> Count:
        margins, weights = self._held(x)
        marks, level = self._marks(margins), self.tail.level
        rate, near_rate, density = (_mean(mark, weights) for mark in marks)
        holds = rate <= level
        if self.term.weights is None:
            holds = marks[0].sum() <= math.floor(level * self.population * (1 + 1e-15))
        return Count(rate, holds, near_rate, density)

    @property
    def _bin_width(self) -> Array:
        return 2 * _WINDOW * self.tail.width / _BINS

    def _marks(self, margins: Array) -> list[Array]:
        """The event itself, with no smoothing. A margin that is NaN counts as one."""
        width = self.tail.width
        slopes = jax.nn.sigmoid(margins / width) * jax.nn.sigmoid(-margins / width) / width
        return [~(margins <= 0), ~(margins < -BAND * width), slopes]

    def _linearize_tail(
        self, quantile: Linearization, threshold: Array, beyond: Linearization
    ) -> Linearization:
        return quantile._replace(value=quantile.value + self.tail.shift)


class CVaROracle(TailOracle):
    """Its value is at least the CVaR. Its gradient weights each row by between 0 and 1/level, with
    mean 1, so it is a subgradient of the CVaR but for a gap that falls with the width."""

    def ideal_width(self, spread: Array, rows: Array) -> Array:
        if isinstance(self.source, Stream):
            # The bias falls as the square of this, and so faster than the standard error.
            return 0.5 * spread * rows ** (-1 / 3)
        return 4 ** xp.round(xp.log2(spread / 8) / 2)

    def value(self, x: Array, batch: Any) -> Array:
        quantile = self._summary.inner_at(x)
        return quantile + self._beyond(x, batch, quantile[0])[1:] / self.tail.level

    def exact_of_table(self, x: Array) -> tuple[Array, Array]:
        """The CVaR, and by how much the mean under the gradient's weights falls short of it."""
        held = self._held(x)
        threshold = sorted_quantile(*held, self.tail.level)
        smoothed, _ = self._smoothed_quantile(*held)
        excess, gap = (_mean(a, held[1]) for a in self._excess(held[0], threshold, smoothed))
        return threshold + excess, gap

    def excess_of_draws(self, x: Array, batch: Batch, quantile: Array) -> Array:
        """The same pair, less the smoothed `quantile` in the first."""
        return batch.mean(jnp.stack(self._excess(self._hard(x, batch), quantile, quantile), axis=1))

    def _excess(self, margins: Array, threshold: Array, smoothed: Array) -> list[Array]:
        excess, scaled = margins - threshold, (margins - smoothed) / self.tail.width
        misweight = jax.nn.sigmoid(jnp.where(excess > 0, -scaled, scaled))
        return [a / self.tail.level for a in (jnp.maximum(excess, 0), jnp.abs(excess) * misweight)]

    def _linearize_tail(
        self, quantile: Linearization, threshold: Array, beyond: Linearization
    ) -> Linearization:
        value, jacobian = (part[1:] / self.tail.level for part in beyond)
        # A search that failed leaves no value.
        return Linearization(threshold + value + 0 * quantile.value, jacobian)


def _mean(by_row: Array, weights: Array | None) -> Array:
    return by_row.mean() if weights is None else (weights * by_row).sum() / weights.sum()
