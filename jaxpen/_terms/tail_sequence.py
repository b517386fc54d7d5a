"""The passes over the rows of a `Chance` or a `CVaR`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import when
from jaxpen._base.keys import key_words
from jaxpen._base.tree import refuse_derivatives
from jaxpen._sources.passes import sample_mean
from jaxpen._sources.sources import Stream
from jaxpen._terms.design_points import Fit, fit_mixture
from jaxpen._terms.moments import Entries, Moments
from jaxpen._terms.sequence import parts_of
from jaxpen._terms.statistic import Summary
from jaxpen._terms.statistic_sequence import StatisticSequence
from jaxpen._terms.tails import ChanceOracle, Count, CVaROracle, Scatter, TailOracle


class TailSequence(StatisticSequence):
    """A table, which is always read whole. `key` and `chunks` matter only for draws."""

    term: TailOracle
    is_stream = False

    def chunks_for(self, rows: Any) -> Array:
        return xp.ceil(xp.asarray(rows / self.chunk_rows, np.float32)).astype(np.int32)

    def spread(self, x: Array) -> Array:
        return self.compiled(_of_term, TailOracle.spread, x)

    def count(self, x: Array, key: Array, chunks: Array) -> Count:
        return self.compiled(_of_term, ChanceOracle.count_of_table, x)

    def exact_quantile(self, x: Array, key: Array, chunks: Array, near: Array) -> Array:
        """For draws, that of the rate `aim` if it is `near` that."""
        return self.compiled(_of_term, TailOracle.quantile_of_table, x)

    def exact_cvar(self, x: Array, key: Array, chunks: Array) -> tuple[Array, Array]:
        return self.compiled(_of_term, CVaROracle.exact_of_table, x)


class DrawnTailSequence(TailSequence):
    """Making a draw costs more than all that is done with it, so one pass finds all that it can."""

    is_stream = True

    def extend(
        self, x: Array, moments: Moments, chunks: Array, key: Array, x_scale: Array
    ) -> Moments:
        def afresh(_: Moments) -> Moments:
            summary, scatter = self._pass(x, key, chunks)
            groups = (chunks * self.groups).astype(x.dtype)
            # The error in a `Chance`'s quantile is covered by the margin below its limit.
            value = groups * scatter.value[None] * (not self.term.tail.is_chance)
            jacobian = groups * (x_scale**2 * scatter.jacobian[None]).sum(1)
            spread = xp.append(groups * scatter.jacobian, value)[None]
            # A tail is rare by design, so its size is that of its standard deviation.
            entries = Entries(spread, xp.sqrt(groups * spread))
            return Moments(chunks, summary.linearization, value, jacobian[:, None, None], entries)

        return when(chunks > moments.chunks, afresh, moments)

    def prepare(self, x: Array, key: Array, *, is_whole: bool) -> None:
        place = self.cursor(key, 0, self.chunk_rows), 0
        self.compiled.prepare(_of_draws, self._chunking[:2], x, *place)

    def count(self, x: Array, key: Array, chunks: Array) -> Count:
        rate, near_rate, density, *powers = self._mean(ChanceOracle.marks, x, key, chunks)
        return Count(rate, rate <= self.term.tail.level, near_rate, density, powers)

    def fit_mixture(self, x: Array, key: Array) -> Fit:
        return self.compiled(fit_mixture, None, x, key_words(key))

    def exact_quantile(self, x: Array, key: Array, chunks: Array, near: Array) -> Array:
        assert isinstance(self.term, ChanceOracle)
        histogram = self._mean(ChanceOracle.histogram, x, key, chunks, near)
        return self.term.quantile_of_histogram(histogram, near)

    def exact_cvar(self, x: Array, key: Array, chunks: Array) -> tuple[Array, Array]:
        (quantile,) = self._of_chunks(x, key, chunks).inner.value
        excess, gap = self._mean(CVaROracle.excess_of_draws, x, key, chunks, quantile)
        return quantile + excess, gap

    def _of_chunks(self, x: Array, key: Array, chunks: Array) -> Summary:
        return self._pass(x, key, chunks)[0]

    def _pass(self, x: Array, key: Array, chunks: Array) -> tuple[Summary, Scatter]:
        cursor = self.cursor(key, 0, self.chunk_rows)
        return self.compiled(_of_draws, self._chunking[:2], x, cursor, chunks)

    def _mean(self, of_batch: Any, x: Array, key: Array, chunks: Array, *more: Array) -> Any:
        rows, parts = self.chunk_rows, [(0, chunks)]
        if is_host():
            parts = parts_of(int(chunks), int(chunks) * rows * self.term.pass_work)  # type: ignore[assignment]
        calls = [(x, self.cursor(key, a, rows), b - a, *more) for a, b in parts]
        found = self.compiled.each(_mean_of_draws, (of_batch, rows), calls)
        shares = (xp.asarray((b - a) / chunks, x.dtype) for a, b in parts)
        return sum(share * mean for share, mean in zip(shares, found, strict=True))


def tail_sequence(term: TailOracle, salt: int, spreads: int) -> TailSequence:
    kind = DrawnTailSequence if isinstance(term.source, Stream) else TailSequence
    return kind(term, salt, spreads)


def _of_term(terms: list[Any], question: Any, x: Array) -> Any:
    return question(terms[0], x)


def _of_draws(
    terms: list[Any], chunking: tuple[int, int], x: Array, cursor: Any, chunks: Array
) -> tuple[Summary, Scatter]:
    (term,), (groups, group_rows) = terms, chunking
    rows = groups * group_rows
    mean = sample_mean(term.source, cursor, rows, chunks, x.dtype)

    def over_groups(of_group: Any) -> Any:
        def of_chunk(batch: Any) -> Any:
            by_group = jax.tree.map(lambda a: a.reshape(*chunking, *a.shape[1:]), batch)
            return jax.tree.map(lambda a: a.mean(0), jax.vmap(of_group)(by_group))

        return mean(of_chunk)

    first = term.drawn_margins(x, cursor, rows, term.least_rows)
    return refuse_derivatives(term.summary_of_draws(x, first, over_groups))


def _mean_of_draws(
    terms: list[Any], settings: Any, x: Array, cursor: Any, chunks: Array, *more: Array
) -> Array:
    (term,), (of_batch, rows) = terms, settings
    # The binomial bound on a count holds only for independent draws.
    source = term.source.independent() if of_batch is ChanceOracle.marks else term.source
    mean = sample_mean(source, cursor, rows, jnp.asarray(chunks), x.dtype)
    return mean(lambda batch: of_batch(term, x, batch, *more))
