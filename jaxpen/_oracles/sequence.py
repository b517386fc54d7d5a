"""A sampled term's rows in a fixed random order, and the passes over them."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.linalg import compensated_add, dot
from jaxpen._oracles.compiled import TermGroup
from jaxpen._oracles.moments import Moments, merged
from jaxpen._oracles.sources import Batch, Source, Table, row_bytes
from jaxpen._oracles.term import Tangent, TermOracle

_STREAM_GROUP = 16
# A group this large hides the loop's overhead, and a Jacobian this small the cost of its spread.
_AMPLE_GROUP_BYTES, _SMALL_JACOBIAN = 2**14, 2**12
# The parts of a long pass depend on its size alone, so the bits do not depend on the cores.
_PART_BYTES, _MOST_PARTS = 2**23, 16


class _Chunking(NamedTuple):
    groups: int
    group_rows: int
    has_spread: bool = True


class RowSequence:
    """The rows come in chunks of `groups` equal groups. A key and `salt` choose their order.

    Per-sample gradients are never built: the spread is that of the groups' means.
    """

    def __init__(self, term: TermOracle, salt: int, spreads: int) -> None:
        assert term.source is not None
        self.term, self.compiled = term, TermGroup([term])
        self._source, self._salt, self._spreads = term.source, salt, spreads
        if isinstance(term.source, Table):
            self.groups = 1
            group_rows = min(max(32, term.source.count // 512), term.source.chunk)
        else:
            entries, most = (2**15, 16) if jax.default_backend() == "cpu" else (2**24, 256)
            fitting = min(
                entries // (term.packing.size * max(term.size, 1)),
                term.source.chunk // _STREAM_GROUP,
            )
            self.groups, group_rows = min(max(fitting, 1), most), _STREAM_GROUP
        self.chunk_rows, self._chunking = (
            self.groups * group_rows,
            _Chunking(self.groups, group_rows),
        )

    @property
    def _plain_units(self) -> np.ndarray:
        return np.ones((self._spreads, self.term.packing.size))

    def cursor(self, key: Array, run: Array | int, rows: int) -> Any:
        """The place of run number `run`, when the sequence is cut into runs of `rows`."""
        return self._source.cursor(key, self._salt, run, rows)

    def extend(
        self, x: Array, moments: Moments, chunks: Array, key: Array, units: Array
    ) -> Moments:
        """`moments`, after the chunks that bring it to `chunks`. `units` has a row per spread."""
        added = xp.maximum(chunks - moments.chunks, 0)
        if is_host() and not added:
            return moments
        cursor = self.cursor(key, moments.chunks, self.chunk_rows)
        # The host's program may also serve for a whole pass, whose last chunk is short.
        last_rows = self.chunk_rows if is_host() else None
        new = self.compiled(_moments, self._chunking, x, units, cursor, added, last_rows)
        return merged(moments, new, self.groups, units)

    def whole(self, x: Array) -> Tangent:
        """A table's tangent over all its rows."""
        if not is_host() or self._source.is_split:
            return self.compiled(exact_tangents, None, x)[0]
        chunking, calls, shares = self._whole_pass(x)
        parts = [part.mean for part in self.compiled.each(_moments, chunking, calls)]
        return Tangent(*(sum(map(np.multiply, shares, each)) for each in zip(*parts, strict=True)))

    def prepare(self, x: Array, key: Array, *, is_whole: bool) -> None:
        """Start to compile the host's passes."""
        if not is_whole:
            cursor = self.cursor(key, 0, self.chunk_rows)
            self.compiled.prepare(_moments, self._chunking, x, self._plain_units, cursor, 0, 0)
        elif isinstance(self._source, Table) and not self._source.is_split:
            chunking, calls, _ = self._whole_pass(x)
            self.compiled.prepare(_moments, chunking, *calls[0])

    def _whole_pass(self, x: Array) -> tuple[_Chunking, list[Any], list[float]]:
        """The calls of `_moments` that read each row once, and each one's share of the mean."""
        table, chunking = self._source, self._chunking
        assert isinstance(table, Table)
        width = row_bytes(table.row)
        # Where the sample's program is about as fast, it spares compiling another.
        is_ample = self.chunk_rows * width >= _AMPLE_GROUP_BYTES
        if not is_ample or self.term.size * len(x) > _SMALL_JACOBIAN:
            chunking = _Chunking(1, table.even_chunk, has_spread=False)
        rows = chunking.group_rows
        chunks = math.ceil(table.count / rows)
        parts = min(2 ** max(int(math.log2(max(table.count * width / _PART_BYTES, 1))), 0), chunks)
        ends = np.linspace(0, chunks, min(parts, _MOST_PARTS) + 1).astype(int)
        calls, shares = [], []
        for first, last in itertools.pairwise(ends):
            last_rows = min(table.count - (last - 1) * rows, rows)
            calls.append(
                (x, self._plain_units, table.in_order(first * rows, rows), last - first, last_rows)
            )
            shares.append((last - first) * rows / table.count)
        return chunking, calls, shares


def exact_tangents(terms: list[TermOracle], _: None, x: Array) -> list[Tangent]:
    return [term.exact_tangent(x) for term in terms]


def mean_of_runs(
    source: Source,
    batch_mean: Callable[[Batch], Array],
    cursor: Any,
    rows: int,
    runs: Array,
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> Array:
    """The mean over `runs` runs of `rows` rows from `cursor` on."""

    def add(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        batch, cursor = source.read(carry[1], rows)
        return carry[0] + batch_mean(batch), cursor

    total, _ = jax.lax.fori_loop(jnp.int32(0), runs, add, (jnp.zeros(shape, dtype), cursor))
    return total / jnp.asarray(runs, dtype)


def _moments(
    terms: list[TermOracle],
    chunking: _Chunking,
    x: Array,
    units: Array,
    cursor: Any,
    chunks: Array,
    last_rows: Array | None,
) -> Moments:
    """The moments of `chunks` chunks from `cursor` on. Only `last_rows` of the last one count.

    Spreads are summed about the first group, which keeps their digits. The value rides
    as the Jacobian's last column, since each array in the loop is more code to compile.
    """
    (term,), (groups, group_rows, has_spread) = terms, chunking
    source, rows, k = term.source, groups * group_rows, term.size
    assert source is not None

    def group_tangent(batch: Batch) -> Array:
        value, jacobian = term.tangent(x, batch)
        return jnp.concatenate([jacobian, value[:, None]], axis=1)

    def absorb(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        cursor, first, total, residue, spreads = carry
        batch, cursor = source.read(cursor, rows)
        if isinstance(source, Table) and last_rows is not None:
            counted = (np.arange(rows, dtype=np.int32) < last_rows) | (index < chunks - 1)
            batch = batch.masked(counted, x.dtype)
        if groups == 1:
            found = group_tangent(batch)[None]
        else:
            by_group = jax.tree.map(lambda a: a.reshape(groups, group_rows, *a.shape[1:]), batch)
            found = jax.vmap(group_tangent)(by_group)
        if has_spread:
            first = jax.lax.select(index == 0, found[0], first)
            spreads = jax.tree.map(jnp.add, spreads, _squares(found - first[None], units))
        return cursor, first, *compensated_add(total, residue, found.sum(0)), spreads

    zeros = functools.partial(jnp.zeros, dtype=x.dtype)
    packed = zeros((k, x.size + 1))
    start = cursor, packed, packed, packed, (zeros(k), zeros((len(units), k, k)))
    _, first, total, _, spreads = jax.lax.fori_loop(jnp.int32(0), chunks, absorb, start)
    count = jnp.maximum(groups * chunks, 1).astype(x.dtype)
    mean = total / count
    if has_spread:
        offsets = _squares((mean - first)[None], units)
        spreads = jax.tree.map(lambda a, b: a - count * b, spreads, offsets)
    return Moments(chunks, Tangent(mean[:, -1], mean[:, :-1]), *spreads)


def _squares(deviations: Array, units: Array) -> tuple[Array, Array]:
    """Summed over the groups: the values' squares, and the products of the Jacobian's rows."""
    rows = deviations[None, ..., :-1] * units[:, None, None]
    if rows.shape[2] == 1:
        products = (rows * rows).sum((1, 3))[..., None]
    else:
        products = dot(rows, rows.swapaxes(2, 3)).sum(1)
    return (deviations[..., -1] ** 2).sum(0), products
