"""The passes over the rows of a `Chance` or a `CVaR`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._oracles.moments import Moments
from jaxpen._oracles.sources import Stream
from jaxpen._oracles.statistic_sequence import StatisticSequence, sample_mean
from jaxpen._oracles.tails import ChanceOracle, Count, CVaROracle, TailOracle


class TailSequence(StatisticSequence):
    """`key` and `chunks` name a sample of draws. A table is read whole."""

    term: TailOracle

    @property
    def is_stream(self) -> bool:
        return isinstance(self.term.source, Stream)

    def extend(
        self, x: Array, moments: Moments, chunks: Array, key: Array, units: Array
    ) -> Moments:
        found = super().extend(x, moments, chunks, key, units)
        # The error in a `Chance`'s quantile is covered by the margin below its limit.
        is_chance = self.term.tail.is_chance
        return found._replace(value_spread=0 * found.value_spread) if is_chance else found

    def chunks_for(self, rows: Any) -> Array:
        return xp.ceil(xp.asarray(rows / self.chunk_rows, np.float32)).astype(np.int32)

    def spread(self, x: Array) -> Array:
        return self.compiled(_spread, None, x)

    def count(self, x: Array, key: Array, chunks: Array) -> Count:
        return self._ask(ChanceOracle.count, x, key, chunks)

    def exact_quantile(self, x: Array, key: Array, chunks: Array, smoothed: Array) -> Array:
        return self._ask(ChanceOracle.exact_quantile, x, key, chunks, smoothed)

    def exact_cvar(self, x: Array, key: Array, chunks: Array) -> tuple[Array, Array]:
        return self._ask(CVaROracle.exact, x, key, chunks)

    def _ask(self, question: Any, x: Array, key: Array, chunks: Array, *more: Array) -> Any:
        cursor = self.cursor(key, 0, self.chunk_rows) if self.is_stream else None
        return self.compiled(_answer, (question, self.chunk_rows), x, cursor, chunks, *more)


def _spread(terms: list[Any], _: None, x: Array) -> Array:
    return terms[0].spread(x)


def _answer(
    terms: list[Any], settings: Any, x: Array, cursor: Any, chunks: Array, *more: Array
) -> Any:
    (term,), (question, rows) = terms, settings
    mean = sample_mean(term.source, cursor, rows, jnp.asarray(chunks), x.dtype)
    return question(term, x, mean, *more)
