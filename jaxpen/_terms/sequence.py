"""A sampled term's rows in a fixed random order, and the passes over them."""

import functools
import itertools
import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.linalg import compensated_add, dot
from jaxpen._sources.batches import Batch, in_pieces
from jaxpen._sources.passes import leading, several_runs
from jaxpen._sources.sobol import BLOCK, REPLICATES
from jaxpen._sources.sources import Table
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.moments import Entries, Moments, Replicates, merge_moments
from jaxpen._terms.statistic import Statistic
from jaxpen._terms.term import Linearization, TermOracle

T = TypeVar("T")

_GROUPS_ENTRIES = 2**15
# A group this large hides the loop's overhead, and a Jacobian this small the cost of its spread.
_AMPLE_GROUP_WORK, _SMALL_JACOBIAN = 2**12, 2**12
# The parts of a long pass depend on its size alone, so the bits do not depend on the cores.
_PART_WORK, _MOST_PARTS = 2**21, 16
# The clock and Ctrl-C are heeded between parts, so a part takes a fraction of a second at most.
_LONGEST_PART_WORK, _ACCELERATION = 2**26, 64


class _Chunking(NamedTuple):
    groups: int
    group_rows: int
    has_spread: bool = True


class _Sums(NamedTuple):
    """Over groups of rows. Each array in a loop is more code to compile, so the value rides as the
    Jacobian's last column. Squares are taken about the first group, which keeps their digits."""

    first: Array
    total: Array
    value_squares: Array
    jacobian_squares: Array
    entries: Entries | None
    by_replicate: Array | None


class RowSequence:
    """The rows come in chunks of `groups` equal groups. A key and `salt` choose their order.

    Per-sample gradients are never built: the spread is that of the groups' means. Of stratified
    draws, each group of a chunk comes from another replicate.
    """

    rereads = False
    """Whether a sample that grows is read from its start."""

    def __init__(self, term: TermOracle, salt: int, spreads: int) -> None:
        assert term.source is not None
        self.term, self.compiled = term, TermGroup([term])
        self._source, self._salt, self._spreads = term.source, salt, spreads
        if isinstance(term.source, Table):
            self.groups = 1
            group_rows = min(max(32, term.source.count // 512), term.source.chunk)
        else:
            fitting = min(
                _GROUPS_ENTRIES // (term.packing.size * max(term.size, 1)),
                term.source.chunk // BLOCK,
            )
            self.groups = REPLICATES if term.has_replicates else min(max(fitting, 1), REPLICATES)
            group_rows = BLOCK
        self.chunk_rows = self.groups * group_rows
        self._chunking = _Chunking(self.groups, group_rows)

    def cursor(self, key: Array, run: Array | int, rows: int) -> Any:
        """The place of run number `run`, when the sequence is cut into runs of `rows`."""
        return self._source.cursor(key, self._salt, run, rows)

    def parts(self, runs: int, work: float) -> list[tuple[int, int]]:
        """An accelerator has no cores to share, and is many times faster."""
        if self._source.capacity.site.is_cpu:
            return parts_of(runs, work)
        return _evenly(runs, math.ceil(work / (_ACCELERATION * _LONGEST_PART_WORK)))

    def extend(
        self, x: Array, moments: Moments, chunks: Array, key: Array, x_scale: Array
    ) -> Moments:
        """`moments`, after the chunks that bring it to `chunks`. `x_scale` has a row per spread."""
        return self._extend_moments(x, moments, chunks, key, x_scale, None)

    def _extend_moments(
        self, x: Array, moments: Moments, chunks: Array, key: Array, x_scale: Array, about: Any
    ) -> Moments:
        added, rows = xp.maximum(chunks - moments.chunks, 0), self.chunk_rows
        parts: list[Any] = [(0, added)]
        if is_host():
            if not added:
                return moments
            parts = self.parts(int(added), int(added) * rows * self.term.pass_work)
        # The host's program may also serve for a whole pass, whose last chunk is short.
        last_rows = rows if is_host() else None
        calls: list[Any] = [
            (x, x_scale, self._zeros, self.cursor(key, moments.chunks + a, rows), b - a, last_rows)
            for a, b in parts
        ]
        calls = calls if about is None else [(*call, about) for call in calls]
        found = self.compiled.each(_sums, self._chunking, calls)
        for sums, (first, last) in zip(found, parts, strict=True):
            part = _as_moments(sums, xp.asarray(last - first, np.int32), self.groups, x_scale)
            moments = merge_moments(moments, part, self.groups, x_scale)
        return moments

    def whole(self, x: Array) -> Linearization:
        """A table's linearisation over all its rows."""
        if not is_host() or self._source.is_split:
            return self.compiled(exact_linearizations, None, x)[0]
        chunking, calls = self._whole_pass(x)
        total: Any = sum(self._totals(chunking, calls))
        mean = total * (chunking.group_rows / self.term.population)
        return Linearization(mean[:, -1], mean[:, :-1])

    def prepare(self, x: Array, key: Array, *, is_whole: bool) -> None:
        """Start to compile the host's passes."""
        if not is_whole:
            self._prepare_sample(x, key)
        elif isinstance(self._source, Table) and not self._source.is_split:
            chunking, calls = self._whole_pass(x)
            self.compiled.prepare(_sums, chunking, *calls[0])

    def _prepare_sample(self, x: Array, key: Array, *about: Any) -> None:
        place = self.cursor(key, 0, self.chunk_rows), 0, 0
        self.compiled.prepare(_sums, self._chunking, x, self._ones, self._zeros, *place, *about)

    @property
    def _ones(self) -> np.ndarray:
        return np.ones((self._spreads, self.term.packing.size), self.term.dtype)

    @property
    def _zeros(self) -> _Sums:
        """As an argument, they spare the program the code that would make them."""
        k, dtype = self.term.size, self.term.dtype
        packed = xp.zeros((k, self.term.packing.size + 1), dtype)
        squares = xp.zeros(k, dtype), xp.zeros((self._spreads, k, k), dtype)
        entries = Entries(packed, packed) if self._spreads > 1 else None
        each = xp.zeros((REPLICATES, *packed.shape), dtype) if self.term.has_replicates else None
        return _Sums(packed, packed, *squares, entries, each)

    def _totals(self, chunking: _Chunking, calls: list[Any]) -> list[Any]:
        return [sums.total for sums in self.compiled.each(_sums, chunking, calls)]

    def _whole_pass(self, x: Array) -> tuple[_Chunking, list[Any]]:
        """The calls of `_sums` that read each row once."""
        table, chunking, work = self._source, self._chunking, self.term.pass_work
        assert isinstance(table, Table)
        # Where the sample's program is about as fast, it spares compiling another.
        is_short = self.chunk_rows * work < _AMPLE_GROUP_WORK or not table.capacity.site.is_cpu
        if is_short or self.term.size * len(x) > _SMALL_JACOBIAN:
            chunking = _Chunking(1, table.even_chunk, has_spread=False)
        rows, shared = chunking.group_rows, (x, self._ones, self._zeros)
        return chunking, [
            (
                *shared,
                table.in_order(a * rows, rows),
                b - a,
                min(table.count - (b - 1) * rows, rows),
            )
            for a, b in self.parts(math.ceil(table.count / rows), table.count * work)
        ]


def exact_linearizations(terms: list[TermOracle], _: None, x: Array) -> list[Linearization]:
    return [term.exact_linearization(x) for term in terms]


def parts_of(runs: int, work: float) -> list[tuple[int, int]]:
    """The ranges of `runs` that the host's cores share, if they take `work` in all."""
    parts = min(2 ** int(math.log2(max(work / _PART_WORK, 1))), _MOST_PARTS)
    return _evenly(runs, max(parts, math.ceil(work / _LONGEST_PART_WORK)))


def _evenly(runs: int, parts: int) -> list[tuple[int, int]]:
    parts = min(max(parts, 1), runs)
    return list(itertools.pairwise(runs * part // parts for part in range(parts + 1)))


def _sums(
    terms: list[TermOracle],
    chunking: _Chunking,
    x: Array,
    x_scale: Array,
    zeros: _Sums,
    cursor: Any,
    chunks: Array,
    last_rows: Array | None,
    about: Any = None,
) -> _Sums:
    """The sums of `chunks` chunks from `cursor` on. Only `last_rows` of the last one count."""
    (term,), (groups, group_rows, has_spread) = terms, chunking
    if isinstance(term, Statistic):
        term = term.about(*about)
    source, rows = term.source, groups * group_rows
    assert source is not None
    fitting = source.capacity.fitting()
    runs = source.capacity.runs(rows, groups * zeros.total.nbytes)

    def linearize_group(batch: Batch) -> Array:
        value, jacobian = in_pieces(functools.partial(term.linearize, x), fitting)(batch)
        return jnp.concatenate([jacobian, value[:, None]], axis=1)

    def of_chunk(index: Array, batch: Batch) -> Array:
        if isinstance(source, Table) and last_rows is not None:
            counted = (np.arange(rows, dtype=np.int32) < last_rows) | (index < chunks - 1)
            batch = batch.masked(counted, x.dtype)
        if groups == 1:
            return linearize_group(batch)[None]
        by_group = jax.tree.map(lambda a: a.reshape(groups, group_rows, *a.shape[1:]), batch)
        if rows > 2 * fitting:
            return jax.lax.map(linearize_group, by_group)
        return jax.vmap(linearize_group)(by_group)

    def absorb(trip: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (cursor, first, total, residue, spreads), done = carry, trip * runs
        found, cursor = several_runs(source, lambda n, b: of_chunk(done + n, b), cursor, rows, runs)

        def keep_counted(stacked: Array) -> Array:
            return leading(stacked, chunks - done).reshape(runs * groups, *stacked.shape[2:])

        if has_spread:
            first = jax.lax.select(trip == 0, found[0, 0], first)
            deviations = keep_counted(found - first[None, None])
            entries = zeros.entries and Entries(
                (deviations**2).sum(0), jnp.abs(keep_counted(found)).sum(0)
            )
            each = None
            if zeros.by_replicate is not None:
                each = keep_counted(found).reshape(runs, *zeros.by_replicate.shape).sum(0)
            added = *_squares(deviations, x_scale), entries, each
            spreads = jax.tree.map(jnp.add, spreads, added)
        return cursor, first, *compensated_add(total, residue, keep_counted(found).sum(0)), spreads

    start = cursor, zeros.first, zeros.total, zeros.total, zeros[2:]
    _, first, total, _, spreads = jax.lax.fori_loop(jnp.int32(0), -(-chunks // runs), absorb, start)
    return _Sums(first, total, *spreads)


def _as_moments(sums: _Sums, chunks: Array, groups: int, x_scale: Array) -> Moments:
    count = xp.maximum(groups * chunks, 1).astype(sums.total.dtype)
    mean = sums.total / count
    values, jacobians = _squares((mean - sums.first)[None], x_scale)
    spreads = sums.value_squares - count * values, sums.jacobian_squares - count * jacobians
    entries = sums.entries and sums.entries._replace(
        spread=sums.entries.spread - count * (mean - sums.first) ** 2
    )
    replicates = None if sums.by_replicate is None else Replicates(sums.by_replicate, x_scale)
    return Moments(chunks, Linearization(mean[:, -1], mean[:, :-1]), *spreads, entries, replicates)


def _squares(deviations: Array, x_scale: Array) -> tuple[Array, Array]:
    """Summed over the groups: the values' squares, and the products of the Jacobian's rows."""
    rows = deviations[None, ..., :-1] * x_scale[:, None, None]
    if rows.shape[2] == 1:
        products = (rows * rows).sum((1, 3))[..., None]
    else:
        products = dot(rows, rows.swapaxes(2, 3)).sum(1)
    return (deviations[..., -1] ** 2).sum(0), products
