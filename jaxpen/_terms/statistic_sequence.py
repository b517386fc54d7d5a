"""The passes over the rows of a term that is a function of its whole sample."""

from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import when
from jaxpen._base.tree import refuse_derivatives
from jaxpen._sources.passes import sample_mean
from jaxpen._terms.moments import Moments, no_moments
from jaxpen._terms.sequence import RowSequence
from jaxpen._terms.statistic import Statistic, Summary
from jaxpen._terms.term import Linearization, TermOracle


class StatisticSequence(RowSequence):
    """Two samples' statistics do not merge, so a sample that grows is read again."""

    term: Statistic
    rereads = True
    _latest: tuple[bytes, Summary] | None = None

    def extend(
        self, x: Array, moments: Moments, chunks: Array, key: Array, x_scale: Array
    ) -> Moments:
        def afresh(_: Moments) -> Moments:
            summary = self._of_chunks(x, key, chunks)
            empty, about = no_moments(self.term, self._spreads), (summary, chunks * self.groups)
            return self._extend_moments(x, empty, chunks, key, x_scale, about)._replace(
                mean=summary.linearization
            )

        return moments if self._is_short else when(chunks > moments.chunks, afresh, moments)

    def whole(self, x: Array) -> Linearization:
        return self._of_table(x).linearization

    def summary(self, x: Array, key: Array, rows: Array, *, is_blank: bool = False) -> Summary:
        """That of the chunks that hold the first `rows` rows. A blank one reads nothing."""
        if is_blank:
            return self.term.blank(x)
        if self._is_short:
            return self._of_table(x)
        return self._of_chunks(x, key, xp.ceil(rows / self.chunk_rows).astype(np.int32))

    def prepare(self, x: Array, key: Array, *, is_whole: bool) -> None:
        if not is_whole and not self._is_short:
            cursor = self.cursor(key, 0, self.chunk_rows)
            self.compiled.prepare(_of_sample, self.chunk_rows, x, cursor, 0)
            self._prepare_sample(x, key, (self.term.blank(x), 0))
        if np.isfinite(self.term.population):
            self.compiled.prepare(_of_table, None, x)

    @property
    def _is_short(self) -> bool:
        """Whether it is a table that is never read in part."""
        return self.term.population <= 2 * self.term.least_rows

    def _of_table(self, x: Array) -> Summary:
        """The host keeps the latest, since a Hessian asks for it again."""
        if not is_host():
            return self.compiled(_of_table, None, x)
        if self._latest is None or self._latest[0] != x.tobytes():
            self._latest = x.tobytes(), self.compiled(_of_table, None, x)
        return self._latest[1]

    def _of_chunks(self, x: Array, key: Array, chunks: Array) -> Summary:
        cursor = self.cursor(key, 0, self.chunk_rows)
        return self.compiled(_of_sample, self.chunk_rows, x, cursor, chunks)


def _of_table(terms: list[TermOracle], _: None, x: Array) -> Summary:
    (term,) = terms
    assert isinstance(term, Statistic)
    return refuse_derivatives(term.summary_of_table(x))


def _of_sample(terms: list[TermOracle], rows: int, x: Array, cursor: Any, chunks: Array) -> Summary:
    (term,) = terms
    assert isinstance(term, Statistic) and term.source is not None
    mean = sample_mean(term.source, cursor, rows, chunks, x.dtype)
    return refuse_derivatives(term.summary(x, mean))
