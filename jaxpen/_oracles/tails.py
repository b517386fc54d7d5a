"""`Chance` as a smoothed quantile, and `CVaR` as a smoothed mean beyond it.

A smoothed probability has no slope far from its limit, but a quantile has (Peña-Ordieres, Luedtke
and Wächter, 2020). CVaR is Rockafellar and Uryasev's (2000) minimum over a threshold, which is the
same quantile, so it is found here and is no parameter of the problem.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.keys import any_key
from jaxpen._base.linalg import divide
from jaxpen._oracles.sources import Batch, Stream, Table
from jaxpen._oracles.statistic import Mean, Statistic, Summary
from jaxpen._oracles.term import NO_LIMIT, Tangent
from jaxpen._problem.tail import Tail

BAND = 1 / 64
"""A `Chance` is at its limit if its exact quantile is within this share of the width below zero."""

_PILOT_DRAWS = 4096
_FIRST_EVENTS, _MOST_FIRST_DRAWS = 512, 2**20
_MOST_ROOT_STEPS = 200
_STREAM_ROOT_STEP = 0.2
"""In widths. A last Newton step so short leaves an error far below the sampling's."""
_BINS, _WINDOW = 4096, 8
_LEAST_EVENTS, _AMPLE_EVENTS, _AMPLE_DRAWS = 2**10, 2**16, 2**23
_MARGIN = 6
"""In standard errors: three for the verdict's bound, and two for each of two samples' noise."""

Over = Callable[[Callable[[Array], Array]], Array]
"""From a function of a vector of margins, with a row for each, to the mean of those rows."""


class Count(NamedTuple):
    rate: Array
    holds: Array
    """Whether the rate on these rows is within the limit."""
    near_rate: Array
    """The rate if margins within the band count too."""
    density: Array
    """That of the margins at zero."""


class TailOracle(Statistic):
    """A row's margin is the largest entry of `fn`. A table is always read whole."""

    source: Table | Stream

    @property
    def tail(self) -> Tail:
        return self.term.outer

    @property
    def least_rows(self) -> float:  # type: ignore[override]
        draws = min(max(_PILOT_DRAWS, _FIRST_EVENTS / self.tail.level), _MOST_FIRST_DRAWS)
        return draws if math.isinf(self.population) else self.population

    def spread(self, x: Array) -> Array:
        """The margins' standard deviation, from their mean deviation, which outliers move less."""
        margins, weights = self._held(x, self._hard)
        weights = jnp.where(jnp.abs(margins) < -NO_LIMIT / 2, weights, 0)
        margins, weights = jnp.where(weights > 0, margins, 0), divide(weights, weights.sum())
        centre = (weights * margins).sum()
        spread = math.sqrt(math.pi / 2) * (weights * jnp.abs(margins - centre)).sum()
        return jnp.where(spread > 64 * jnp.finfo(self.dtype).eps * jnp.abs(centre), spread, 0)

    @abc.abstractmethod
    def ideal_width(self, spread: Array, rows: Array) -> Array:
        """For a sample of `rows`. A table's is a power of two, so that `check` can find it."""

    def summary(self, x: Array, mean: Mean) -> Summary:
        quantile = self._smoothed_quantile(x, mean)

        def beyond(joined: Array, batch: Batch) -> Array:
            return self._beyond(joined[:-1], batch, joined[-1])

        size, joined = 2 - self.tail.is_chance, jnp.append(x, quantile)
        value, jacobian = mean(functools.partial(self.tangent_of, beyond, size, joined))
        found, density = Tangent(value, jacobian[:, :-1]), -jacobian[0, -1]
        inner = Tangent(quantile[None], divide(found.jacobian[:1], density))
        if self.counted_draws:
            # This pass is one more of Newton's steps.
            inner = inner._replace(value=quantile + divide(value - self.tail.level, density))
        return Summary(x, self._tangent(inner, found), inner, density)

    def blank(self, x: Array) -> Summary:
        return Summary(x, self._zeros(1, x), self._zeros(1, x), xp.zeros((), x.dtype))

    @abc.abstractmethod
    def _tangent(self, quantile: Tangent, beyond: Tangent) -> Tangent: ...

    def _beyond(self, x: Array, batch: Batch, quantile: Array) -> Array:
        """The smoothed share of margins above `quantile`, and for CVaR their mean excess."""
        width = self.tail.width
        scaled = (self._soft(x, batch) - quantile)[:, None] / width
        excess = [] if self.tail.is_chance else [width * jax.nn.softplus(scaled)]
        return batch.mean(jnp.concatenate([jax.nn.sigmoid(scaled), *excess], axis=1))

    def _entries(self, x: Array, batch: Batch) -> Array:
        return self._as_numbers(self.by_row(x, batch))

    def _hard(self, x: Array, batch: Batch) -> Array:
        return self._entries(x, batch).max(1)

    def _soft(self, x: Array, batch: Batch) -> Array:
        entries, width = self._entries(x, batch), self.tail.width
        if entries.shape[1] == 1:
            return entries[:, 0]
        return width * jax.nn.logsumexp(entries / width, axis=1)

    def _held(self, x: Array, margins: Callable[[Array, Batch], Array]) -> tuple[Array, Array]:
        """The margins and weights of a whole table, or of a few fixed draws."""
        if isinstance(self.source, Table):
            return self.source.each_row(functools.partial(margins, x), self.dtype)
        stream, rows = self.source, min(self.source.chunk, _PILOT_DRAWS)
        keys = stream.tickets(any_key(), (_PILOT_DRAWS // rows, rows))
        found = jax.lax.map(lambda keys: margins(x, stream.fetch(keys)), keys).ravel()
        return found, jnp.ones_like(found)

    def _streamed(self, x: Array, mean: Mean, margins: Callable[[Array, Batch], Array]) -> Over:
        return lambda function: mean(lambda batch: batch.mean(function(margins(x, batch))))

    def _smoothed_quantile(self, x: Array, mean: Mean) -> Array:
        margins, weights = self._held(x, self._soft)
        over = _over(margins, weights)
        start = over(lambda m: jnp.where(m > NO_LIMIT / 2, m, 0)[:, None])[0]
        stride = jnp.maximum(margins.max() - start, self.tail.width)
        found = _root(over, self.tail, start, stride, jnp.finfo(self.dtype).eps ** 0.5)
        if isinstance(self.source, Table):
            return found
        over = self._streamed(x, mean, self._soft)
        if self.tail.is_chance:
            # Near its limit, the shift is a better guess than a few draws give.
            found = jnp.where(
                jnp.abs(found + self.tail.shift) < stride / 8, -self.tail.shift, found
            )
        return _root(over, self.tail, found, stride / 4, _STREAM_ROOT_STEP)

    def _sorted_quantile(self, margins: Array, weights: Array) -> Array:
        """The least margin that no more than the share `level` of the weight exceeds."""
        negated, weights = jax.lax.sort((-margins, weights), num_keys=1)
        passed = jnp.cumsum(weights)
        return -negated[jnp.argmax(passed > self.tail.level * passed[-1])]


class ChanceOracle(TailOracle):
    """Its value is the smoothed quantile of the margin, plus the shift."""

    @property
    def counted_draws(self) -> float:  # type: ignore[override]
        events = min(
            max(min(self.tail.level, 1 - self.tail.level) * _AMPLE_DRAWS, _LEAST_EVENTS),
            _AMPLE_EVENTS,
        )
        return events / min(self.tail.level, 1 - self.tail.level) * math.isinf(self.population)

    def standard_error(self, draws: Any) -> Any:
        return (self.tail.level * (1 - self.tail.level) / draws) ** 0.5

    @property
    def aim(self) -> float:
        """The rate that draws are held to, so far inside the limit that fresh ones show it."""
        return self.tail.level - _MARGIN * self.standard_error(self.counted_draws)

    def ideal_width(self, spread: Array, rows: Array) -> Array:
        if isinstance(self.source, Stream):
            return 0.1 * spread
        return 2 ** xp.round(xp.log2(0.5 * spread * self.population**-0.2))

    def value(self, x: Array, batch: Any) -> Array:
        quantile = self._summary.inner_at(x)
        surplus = self._beyond(x, batch, quantile[0]) - self.tail.level
        return quantile + divide(1, self._summary.scales) * surplus + self.tail.shift

    def exact_quantile(self, x: Array, mean: Mean, smoothed: Array) -> Array:
        """For draws, that of the rate `aim`: the upper edge of its bin in one pass's histogram."""
        if isinstance(self.source, Table):
            return self._sorted_quantile(*self._held(x, self._hard))
        step = 2 * _WINDOW * self.tail.width / _BINS
        lowest = smoothed - step * _BINS / 2

        def histogram(batch: Batch) -> Array:
            bins = jnp.clip(jnp.ceil((self._hard(x, batch) - lowest) / step), 0, _BINS - 1)
            return jnp.zeros(_BINS, self.dtype).at[bins.astype(np.int32)].add(1 / len(bins))

        at_or_above = jnp.cumsum(mean(histogram)[::-1])
        return lowest + step * (_BINS - 1 - jnp.argmax(at_or_above > self.aim)).astype(self.dtype)

    def count(self, x: Array, mean: Mean) -> Count:
        """The event itself, with no smoothing. A margin that is NaN counts as one."""
        level, width = self.tail.level, self.tail.width

        def marks(margins: Array) -> Array:
            slopes = jax.nn.sigmoid(margins / width) * jax.nn.sigmoid(-margins / width) / width
            return jnp.stack([~(margins <= 0), ~(margins < -BAND * width), slopes], axis=1)

        if isinstance(self.source, Stream):
            rate, near_rate, density = self._streamed(x, mean, self._hard)(marks)
            return Count(rate, rate <= level, near_rate, density)
        margins, weights = self._held(x, self._hard)
        rate, near_rate, density = _over(margins, weights)(marks)
        holds = rate <= level
        if self.term.weights is None:
            holds = (~(margins <= 0)).sum() <= math.floor(level * self.population * (1 + 1e-15))
        return Count(rate, holds, near_rate, density)

    def _tangent(self, quantile: Tangent, beyond: Tangent) -> Tangent:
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

    def exact(self, x: Array, mean: Mean) -> tuple[Array, Array]:
        """The CVaR, and by how much the mean under the gradient's weights falls short of it."""
        smoothed = self._smoothed_quantile(x, mean)
        over, threshold = self._streamed(x, mean, self._hard), smoothed
        if isinstance(self.source, Table):
            held = self._held(x, self._hard)
            over, threshold = _over(*held), self._sorted_quantile(*held)

        def parts(margins: Array) -> Array:
            excess, scaled = margins - threshold, (margins - smoothed) / self.tail.width
            misweight = jax.nn.sigmoid(jnp.where(excess > 0, -scaled, scaled))
            return jnp.stack([jnp.maximum(excess, 0), jnp.abs(excess) * misweight], axis=1)

        excess, gap = over(parts) / self.tail.level
        return threshold + excess, gap

    def _tangent(self, quantile: Tangent, beyond: Tangent) -> Tangent:
        value, jacobian = (part[1:] / self.tail.level for part in beyond)
        return Tangent(quantile.value + value, jacobian)


def _over(margins: Array, weights: Array) -> Over:
    return lambda function: (weights[:, None] * function(margins)).sum(0) / weights.sum()


class _Search(NamedTuple):
    point: Array
    lower: Array
    upper: Array
    stride: Array
    steps: Array
    done: Array


def _root(over: Over, tail: Tail, start: Array, stride: Array, last_step: Any) -> Array:
    """Where the smoothed share of larger margins is `level`.

    Newton's method on the share's logit, which is nearly straight, within a bracket.
    """
    level, width, eps = tail.level, tail.width, jnp.finfo(start.dtype).eps

    def advance(search: _Search) -> _Search:
        point = search.point

        def kernel(margins: Array) -> Array:
            above, below = (jax.nn.sigmoid(s * (margins - point) / width) for s in (1, -1))
            return jnp.stack([above, below, above * below / width], axis=1)

        above, below, density = over(kernel)
        surplus = jnp.log(above * (1 - level)) - jnp.log(below * level)
        lower = jnp.where(surplus > 0, point, search.lower)
        upper = jnp.where(surplus > 0, search.upper, point)
        step = surplus * above * below / density
        is_short = jnp.abs(step) <= jnp.maximum(last_step * width, 2 * eps * jnp.abs(point))
        is_safe = jnp.abs(step) <= jnp.minimum(search.stride, (upper - lower) / 2)
        is_bracketed = jnp.isfinite(upper - lower)
        halved = jnp.where(
            is_bracketed, (lower + upper) / 2, point + jnp.sign(surplus) * search.stride
        )
        # Between two distant margins the share is level, and any point there is a root.
        is_root = jnp.abs(surplus) <= 8 * eps
        moved = jnp.where(is_root, point, jnp.where(is_safe | is_short, point + step, halved))
        done = is_root | is_short | (moved == point) | jnp.isnan(moved)
        stride = search.stride * jnp.where(is_safe | is_bracketed, 1, 2)
        return _Search(moved, lower, upper, stride, search.steps + 1, done)

    far = jnp.full_like(start, np.inf)
    last = jax.lax.while_loop(
        lambda search: ~search.done & (search.steps < _MOST_ROOT_STEPS),
        advance,
        _Search(start, -far, far, stride, jnp.int32(0), jnp.array(False)),
    )
    return jnp.where(last.done, last.point, np.nan)
