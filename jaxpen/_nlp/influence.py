"""Any term as a plain mean of rows, with the same derivatives at a point, by x and by the data.

The stand-in of an `outer` or a `CVaR` errs by the square of a quantity that has no slope in x, so
its mixed derivatives are right too. A quantile's are not, so a `Chance` is taken as the smoothed
rate, which is zero on the same points.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.keys import from_words
from jaxpen._base.linalg import divide, dot
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.jumps import needs_lattice
from jaxpen._sources.batches import Batch, Mean
from jaxpen._sources.passes import mean_of_points
from jaxpen._sources.sources import Stream, Table
from jaxpen._terms.quantile import sorted_quantile
from jaxpen._terms.statistic import Statistic, Summary
from jaxpen._terms.tails import ChanceOracle, CVaROracle, TailOracle
from jaxpen._terms.term import TermOracle

T = TypeVar("T")

DRAWS = 2**16
_TAIL_DRAWS, _MOST_DRAWS = 2**11, 2**23


class RateScales(NamedTuple):
    per_count: Array
    """It turns a result's multiplier, which is per counted rate, into the smoothed rate's."""
    density: Array
    """That of the margins at the limit, under the kernel."""
    gain: Array
    tilt: Array
    """With `gain`, it gives the rate under a wider kernel the gradient that the run's gives."""


class SmoothedRate(ChanceOracle):
    """A `Chance`'s rate under its kernel and shift, less the limit.

    Attributes:
        is_counted: Whether the value is the count's, and only the slopes are smoothed.
        given: The summary whose `gain` and `tilt` apply, if any.
    """

    is_counted = False
    given: Summary | None = None

    def value(self, x: Array, batch: Any) -> Array:
        rate = self._beyond(x, batch, -self.tail.shift)
        if self.is_counted:
            events = (self._hard(x, batch) > 0).astype(rate.dtype)
            rate += jax.lax.stop_gradient(batch.mean(events[:, None]) - rate)
        if self.given is None:
            return rate - self.tail.level
        scales = self.given.scales
        return scales.gain * (rate - self.tail.level) + dot(scales.tilt, x - self.given.x)

    def summary(self, x: Array, mean: Mean) -> Summary:
        def on_batch(batch: Batch) -> Any:
            margins = jnp.stack([self._hard(x, batch), self._soft(x, batch) + self.tail.shift], 1)
            kernel = jax.nn.sigmoid(margins / self.tail.width)
            return self.linearize(x, batch), batch.mean(kernel * (1 - kernel))

        linearization, (counted, smoothed) = mean(on_batch)
        density = smoothed / self.tail.width
        scales = RateScales(
            divide(counted, smoothed), density, 1 + 0 * density, 0 * linearization.jacobian
        )
        return Summary(x, linearization, linearization, scales)


class SharpObjective(CVaROracle):
    """A table's `CVaR` as a result reports it: exact, although its slopes are smoothed.

    The run sharpens no further than the slopes need, which may leave the smoothed value well above.
    Its derivative by the rows' weights would be off by as much.
    """

    def summary(self, x: Array, mean: Mean) -> Summary:
        """`scales` is the exact quantile."""
        assert isinstance(self.source, Table)
        held = self.source.each_row(functools.partial(self._hard, x), self.dtype)
        return super().summary(x, mean)._replace(scales=sorted_quantile(*held, self.tail.level))

    def value(self, x: Array, batch: Any) -> Array:
        margins, width = self._hard(x, batch)[:, None], self.tail.width
        smoothed = width * jax.nn.softplus((margins - self._summary.inner.value) / width)
        surplus = jax.lax.stop_gradient(smoothed - jnp.maximum(margins - self._summary.scales, 0))
        offset = self._summary.scales - self._summary.inner.value
        return super().value(x, batch) + offset - batch.mean(surplus) / self.tail.level


def as_plain(term: TermOracle, summary: Any = None, *, for_spread: bool = False) -> TermOracle:
    """The mean that stands for `term`. Without a `summary`, it can only make one."""
    if isinstance(term, ChanceOracle):
        rate = SmoothedRate(term.term, *term.role)
        # A table's count moves in jumps, and is within one of the smoothed rate at a solution.
        rate.is_counted = for_spread or math.isinf(term.population)
        rate.given = summary
        return rate
    if isinstance(term, CVaROracle) and term.is_objective and math.isfinite(term.population):
        term = SharpObjective(term.term, *term.role)
    return term.about(summary) if isinstance(term, Statistic) else term


def effective_rows(term: TermOracle) -> Any:
    """Return the number of equally weighted rows that tell as much as the term's (Kish, 1965)."""
    if not isinstance(term.source, Table) or term.term.weights is None:
        return term.population
    weights = term.term.weights.astype(term.dtype)
    weights /= weights.max()
    return weights.sum() ** 2 / (weights**2).sum()


def score_factor(term: TermOracle) -> Any:
    """Return what the term's scores are multiplied by: one, but for a `Chance` on a table.

    Few events are skewed, and a point that was fitted to them meets more in the population. So
    their spread is taken at the far end of the count's 95% interval (Wilson, 1927).
    """
    if not isinstance(term, ChanceOracle):
        return 1
    level = term.tail.level
    skewness = abs(1 - 2 * level) / (effective_rows(term) * level * (1 - level)) ** 0.5
    return (1 + 1.96 * skewness) ** 0.5


def draws_for(term: TermOracle) -> int:
    """The draws of an expectation in one block: more for a thin tail, to hold enough of it."""
    if needs_lattice(term.term) or (isinstance(term, TailOracle) and term.is_rare):
        return 4 * DRAWS
    if not isinstance(term, TailOracle):
        return DRAWS
    return min(max(2 ** math.ceil(math.log2(_TAIL_DRAWS / term.tail.level)), DRAWS), _MOST_DRAWS)


def mean_of_term(
    term: TermOracle, on_batch: Callable[[Any], T], words: Array, block: Any = 0, rows: int = 0
) -> T:
    """Return the mean of `on_batch` over a term's table, or over one `block` of its draws."""
    if not isinstance(term.source, Stream):
        return term.on_all_rows(on_batch)
    key = jax.random.fold_in(from_words(words), block)
    return mean_of_points(term.source, on_batch, key, draws_for(term), rows)


def smoothing_of(flat: FlatProblem) -> Array | None:
    """A row of widths and one of shifts, with a column for each term; None if it has no tail."""
    tails = [term.tail if isinstance(term, TailOracle) else None for term in flat.terms]
    columns = [(tail.width, tail.shift) if tail else (1, 0) for tail in tails]
    return xp.array(columns, flat.dtype).T if flat.tails else None


def with_smoothing(flat: FlatProblem, smoothing: Array | None) -> FlatProblem:
    return flat if smoothing is None else flat.smoothed(*xp.asarray(smoothing, flat.dtype))


def sharpen_slack(flat: FlatProblem, constraints: Any) -> FlatProblem:
    """Return `flat` with each inactive `CVaR` on a table all but exact. Its run had no need to.

    `constraints` are a result's.
    """
    if (smoothing := smoothing_of(flat)) is None:
        return flat
    widths, values = list(smoothing[0]), jax.tree.leaves(constraints)
    for index, rows in flat.tails.items():
        if index and isinstance(rows.term, CVaROracle) and not rows.is_stream:
            # Smoothing raises a CVaR by at most this.
            gap = widths[index] * (1 - math.log(rows.term.tail.level))
            is_slack = xp.asarray(values[index - 1]).sum() < -2 * gap
            widths[index] *= xp.where(is_slack, flat.epsilon**0.25, 1)
    return flat.smoothed(xp.array(widths, flat.dtype), smoothing[1])


def widen_kernels(flat: FlatProblem, x: Array, *, tables: bool) -> tuple[FlatProblem, list[int]]:
    """`flat` with kernels that estimate a population's curvature, and the terms that changed.

    A `CVaR` curves as the density at its quantile, which a narrow kernel reads from a few rows
    (Powell, 1991). A `Chance` curves as that density's slope, which needs a wider kernel still: a
    run ends where the noise in it makes a minimum, and so overstates it. Those on `tables` are left
    alone, unless these stand for a population.
    """
    chosen = {
        index: rows
        for index, rows in flat.tails.items()
        if (isinstance(rows.term, CVaROracle) if rows.is_stream else tables)
    }
    if not chosen or (smoothing := smoothing_of(flat)) is None:
        return flat, []
    widths = list(smoothing[0])
    for index, rows in chosen.items():
        count = draws_for(rows.term) if rows.is_stream else rows.term.population
        share = 0.6 * count ** (-1 / 7) if rows.term.tail.is_chance else 0.5 * count**-0.2
        widths[index] = xp.maximum(widths[index], share * rows.spread(x))
    return flat.smoothed(xp.array(widths), smoothing[1]), list(chosen)


def match_slope(sharp: Summary, wide: Summary) -> Summary:
    """Return the `sharp` summary of a `Chance`, for the kernel that gave the `wide` one."""
    gain = divide(sharp.scales.density, wide.scales.density)
    tilt = sharp.linearization.jacobian - gain * wide.linearization.jacobian
    return sharp._replace(scales=sharp.scales._replace(gain=gain, tilt=tilt))
