"""The passes over the rows of a term that is a function of its whole sample."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import when
from jaxpen._base.linalg import compensated_add
from jaxpen._base.tree import refuse_derivatives
from jaxpen._oracles.chunks import row_bytes
from jaxpen._oracles.moments import Moments, no_moments
from jaxpen._oracles.sequence import RowSequence, leading, several_runs
from jaxpen._oracles.sources import Batch, Source, Table, in_pieces
from jaxpen._oracles.statistic import Mean, Statistic, Summary
from jaxpen._oracles.term import Tangent, TermOracle


class StatisticSequence(RowSequence):
    """Two samples' statistics do not merge, so a sample that grows is read again."""

    term: Statistic
    rereads = True
    _latest: tuple[bytes, Summary] | None = None

    def extend(
        self, x: Array, moments: Moments, chunks: Array, key: Array, units: Array
    ) -> Moments:
        def afresh(_: Moments) -> Moments:
            summary = self._of_chunks(x, key, chunks)
            empty, about = no_moments(self.term, self._spreads), (summary, chunks * self.groups)
            return self._extended(x, empty, chunks, key, units, about)._replace(
                mean=summary.tangent
            )

        return moments if self._is_short else when(chunks > moments.chunks, afresh, moments)

    def whole(self, x: Array) -> Tangent:
        return self._of_table(x).tangent

    def summary(self, x: Array, key: Array, rows: Array, *, is_blank: bool = False) -> Summary:
        """That of the chunks that hold the first `rows` rows. A blank one reads nothing."""
        if is_blank:
            return self.term.blank(x)
        if self._is_short:
            return self._of_table(x)
        return self._of_chunks(x, key, xp.ceil(rows / self.chunk_rows).astype(np.int32))

    def prepare(self, x: Array, key: Array, *, is_whole: bool) -> None:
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


def sample_mean(source: Source, cursor: Any, rows: int, chunks: Array, dtype: Any) -> Mean:
    """Averages over `chunks` runs of `rows` from `cursor` on. A table's rows count once at most."""
    count = chunks.astype(dtype)
    if isinstance(source, Table):
        count = jnp.minimum(count, source.count / rows)

    def mean(batch_mean: Callable[[Batch], Any]) -> Any:
        on_batch = in_pieces(batch_mean, source.capacity.fitting())

        def on_run(index: Any, batch: Batch) -> Any:
            if isinstance(source, Table):
                left = source.count - index * rows
                batch = batch.masked(np.arange(rows, dtype=np.int32) < left, dtype)
            return on_batch(batch)

        def add(trip: Array, carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            done = trip * runs
            found, cursor = several_runs(
                source, lambda n, b: on_run(done + n, b), carry[0], rows, runs
            )
            terms = (leading(a, chunks - done).sum(0) for a in jax.tree.leaves(found))
            pairs = zip(carry[1], terms, strict=True)
            return cursor, [compensated_add(*pair, term) for pair, term in pairs]

        one = jax.eval_shape(lambda place: on_run(np.int32(0), source.read(place, rows)[0]), cursor)
        runs = source.capacity.runs(rows, row_bytes(one))
        shapes, structure = jax.tree.flatten(one)
        zeros = [(jnp.zeros(s.shape, s.dtype),) * 2 for s in shapes]
        _, sums = jax.lax.fori_loop(jnp.int32(0), -(-chunks // runs), add, (cursor, zeros))
        return jax.tree.unflatten(structure, [total / count for total, _ in sums])

    return mean


def _of_table(terms: list[TermOracle], _: None, x: Array) -> Summary:
    (term,) = terms
    assert isinstance(term, Statistic)
    return refuse_derivatives(term.summary_of_table(x))


def _of_sample(terms: list[TermOracle], rows: int, x: Array, cursor: Any, chunks: Array) -> Summary:
    (term,) = terms
    assert isinstance(term, Statistic) and term.source is not None
    mean = sample_mean(term.source, cursor, rows, chunks, x.dtype)
    return refuse_derivatives(term.summary(x, mean))
