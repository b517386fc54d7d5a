"""Any term as a plain mean of rows, with the same derivatives at a point, by x and by the data.

The stand-in of an `outer` or a `CVaR` errs by the square of a quantity that has no slope in x, so
its mixed derivatives are right too. A quantile's are not, so a `Chance` is taken as the smoothed
rate, which is zero on the same points.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide
from jaxpen._oracles.batches import Batch, Mean
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.sources import Table
from jaxpen._oracles.statistic import Statistic, Summary
from jaxpen._oracles.tails import ChanceOracle, CVaROracle, TailOracle
from jaxpen._oracles.term import TermOracle

DRAWS = 2**16
_TAIL_DRAWS, _MOST_DRAWS = 2**11, 2**23


class SmoothedRate(ChanceOracle):
    """A `Chance`'s rate under its kernel and shift, less the limit.

    Attributes:
        is_counted: Whether the value is the count's, and only the slopes are smoothed.
    """

    is_counted = False

    def value(self, x: Array, batch: Any) -> Array:
        rate = self._beyond(x, batch, -self.tail.shift)
        if self.is_counted:
            events = (self._hard(x, batch) > 0).astype(rate.dtype)
            rate += jax.lax.stop_gradient(batch.mean(events[:, None]) - rate)
        return rate - self.tail.level

    def summary(self, x: Array, mean: Mean) -> Summary:
        """`scales` turns a result's multiplier, which is per counted rate, into this term's."""

        def on_batch(batch: Batch) -> Any:
            margins = jnp.stack([self._hard(x, batch), self._soft(x, batch) + self.tail.shift], 1)
            kernel = jax.nn.sigmoid(margins / self.tail.width)
            return self.tangent(x, batch), batch.mean(kernel * (1 - kernel))

        tangent, densities = mean(on_batch)
        return Summary(x, tangent, tangent, divide(*densities))


class SharpObjective(CVaROracle):
    """A table's `CVaR` as a result reports it: exact, although its slopes are smoothed.

    The run sharpens no further than the slopes need, which may leave the smoothed value well above.
    Its derivative by the rows' weights would be off by as much.
    """

    def summary(self, x: Array, mean: Mean) -> Summary:
        """`scales` is the exact quantile."""
        assert isinstance(self.source, Table)
        held = self.source.each_row(functools.partial(self._hard, x), self.dtype)
        return super().summary(x, mean)._replace(scales=self._sorted_quantile(*held))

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
        return rate
    if isinstance(term, CVaROracle) and term.is_objective and math.isfinite(term.population):
        term = SharpObjective(term.term, *term.role)
    return term.about(summary) if isinstance(term, Statistic) else term


def draws_for(term: TermOracle) -> int:
    """The draws of an expectation in one block: more for a thin tail, to hold enough of it."""
    if not isinstance(term, TailOracle):
        return DRAWS
    return min(max(2 ** math.ceil(math.log2(_TAIL_DRAWS / term.tail.level)), DRAWS), _MOST_DRAWS)


def smoothing_of(flat: FlatProblem) -> Array | None:
    """A row of widths and one of shifts, with a column for each term; None if it has no tail."""
    tails = [term.tail if isinstance(term, TailOracle) else None for term in flat.terms]
    columns = [(tail.width, tail.shift) if tail else (1, 0) for tail in tails]
    return xp.array(columns, flat.dtype).T if flat.tails else None


def with_smoothing(flat: FlatProblem, smoothing: Array | None) -> FlatProblem:
    return flat if smoothing is None else flat.smoothed(*xp.asarray(smoothing, flat.dtype))


def widened(flat: FlatProblem, x: Array, *, tables: bool) -> tuple[FlatProblem, list[int]]:
    """`flat` with kernels that estimate a population's curvature, and the terms that changed.

    A `CVaR` curves as the density at its quantile, which a narrow kernel reads from a few rows
    (Powell, 1991). Those on `tables` are left alone, unless these stand for a population.
    """
    chosen = {
        index: rows
        for index, rows in flat.tails.items()
        if isinstance(rows.term, CVaROracle) and (tables or rows.is_stream)
    }
    if not chosen or (smoothing := smoothing_of(flat)) is None:
        return flat, []
    widths = list(smoothing[0])
    for index, rows in chosen.items():
        count = draws_for(rows.term) if rows.is_stream else rows.term.population
        widths[index] = xp.maximum(widths[index], 0.5 * rows.spread(x) * count**-0.2)
    return flat.smoothed(xp.array(widths), smoothing[1]), list(chosen)
