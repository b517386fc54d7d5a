"""Running means of a sampled term's tangent, with the spread that gives their standard errors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import compensated_add, divide, dot
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.sources import Batch, Stream, Table
from jaxpen._oracles.term_oracle import Tangent, TermOracle

_STREAM_GROUP = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


class Moments(NamedTuple):
    """What the first `chunks` chunks of a term's sample say at one point."""

    chunks: Array
    mean: Tangent
    value_spread: Array
    """The sum over groups of rows of the value's squared deviation, of shape (k,)."""
    jacobian_spread: Array
    """The same for products of the Jacobian's rows, of shape (k, k)."""


def no_moments(term: TermOracle, flat: FlatProblem) -> Moments:
    k, spread = term.size, term.size if term.source else 0

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, flat.dtype)

    return Moments(
        jnp.int32(0), Tangent(zeros(k), zeros(k, flat.n)), zeros(spread), zeros(spread, spread)
    )


class RowSequence:
    """A term's rows in a fixed random order, in chunks of `groups` equal groups.

    Per-sample gradients are never built: the spread is that of the groups' means.
    """

    def __init__(self, term: TermOracle, flat: FlatProblem, key: Array) -> None:
        assert term.source is not None
        self._term, self._source, self._key = term, term.source, key
        if isinstance(term.source, Table):
            self.groups = 1
            self.group_rows = min(max(32, term.source.count // 512), term.source.chunk)
        else:
            entries, most = (2**15, 16) if jax.default_backend() == "cpu" else (2**24, 256)
            fitting = min(
                entries // (flat.n * max(term.size, 1)), term.source.chunk // _STREAM_GROUP
            )
            self.groups, self.group_rows = int(np.clip(fitting, 1, most)), _STREAM_GROUP
        self.chunk_rows = self.groups * self.group_rows

    def cursor(self, index: Array | int, rows: int) -> Array:
        """The place of run number `index`, when the sequence is cut into runs of `rows`.

        Loops carry a cursor. XLA would otherwise compute each row's index once per element.
        """
        if isinstance(self._source, Stream):
            return jnp.asarray(index, jnp.int32)
        return _lattice(self._source.count, self._key, index, rows)

    def read(self, cursor: Array, rows: int) -> tuple[Batch, Array]:
        """The run at `cursor`, and the place of the next."""
        source = self._source
        if isinstance(source, Stream):
            key = jax.random.fold_in(self._key, cursor)
            return source.fetch(source.tickets(key, (rows,))), cursor + 1
        jump = _stride(source.count) * rows % source.count
        return source.fetch(cursor), _wrapped(cursor + jump, source.count)

    def extend(self, x: Array, moments: Moments, chunks: Array) -> Moments:
        """`moments`, after the chunks that bring it to `chunks`."""

        def absorb(carry: tuple[Moments, Tangent, Array]) -> tuple[Moments, Tangent, Array]:
            moments, residue, cursor = carry
            batch, cursor = self.read(cursor, self.chunk_rows)
            tangents = self._group_tangents(x, batch)
            share = 1 / (moments.chunks + 1).astype(x.dtype)
            before = jax.tree.map(lambda new, mean: new - mean[None], tangents, moments.mean)
            shift = jax.tree.map(lambda a, lost: (a.mean(0) - lost) * share, before, residue)
            after = jax.tree.map(lambda a, moved: a - moved[None], before, shift)
            # Welford's update. With no mean yet its factor `before` would carry the whole value.
            before = jax.tree.map(lambda a, b: jnp.where(moments.chunks > 0, a, b), before, after)
            sums = [
                compensated_add(*parts) for parts in zip(moments.mean, residue, shift, strict=True)
            ]
            products = jax.vmap(lambda a, b: dot(a, b.T))(before.jacobian, after.jacobian)
            moments = Moments(
                moments.chunks + 1,
                Tangent(*(total for total, _ in sums)),
                moments.value_spread + jnp.sum(before.value * after.value, axis=0),
                moments.jacobian_spread + products.sum(0),
            )
            return moments, Tangent(*(lost for _, lost in sums)), cursor

        residue = jax.tree.map(jnp.zeros_like, moments.mean)
        start = moments, residue, self.cursor(moments.chunks, self.chunk_rows)
        return jax.lax.while_loop(lambda carry: carry[0].chunks < chunks, absorb, start)[0]

    def variances(self, moments: Moments, multipliers: Array) -> tuple[Array, Array]:
        """The variance of each mean value, and the trace of the covariance of the mean Jᵀλ."""
        groups = moments.chunks.astype(multipliers.dtype) * self.groups
        scale = divide(1, groups * (groups - 1))
        force = dot(multipliers, dot(moments.jacobian_spread, multipliers))
        return scale * jnp.maximum(moments.value_spread, 0), scale * jnp.maximum(force, 0)

    def _group_tangents(self, x: Array, batch: Batch) -> Tangent:
        if self.groups == 1:
            return jax.tree.map(lambda a: a[None], self._term.tangent(x, batch))
        grouped = jax.tree.map(
            lambda a: a.reshape(self.groups, self.group_rows, *a.shape[1:]), batch
        )
        return jax.vmap(self._term.tangent, (None, 0))(x, grouped)


def _lattice(count: int, key: Array, run: Array | int, size: int) -> Array:
    """Rows `run * size` onwards of a permutation that jumps by the golden ratio of the table.

    It repeats no row and covers a sorted table evenly, and unlike a shuffle it costs nothing.
    """
    # A key's own bits serve as the random offset. Python's integers do the products that overflow.
    offset = (jax.random.key_data(key).ravel()[-1] % count).astype(jnp.int32)
    if isinstance(run, int):
        start = jnp.int32(_stride(count) * size * run % count)
    else:
        jumps = np.array([(_stride(count) * size << bit) % count for bit in range(30)], np.int32)
        taken = jnp.where((run >> np.arange(30, dtype=np.int32)) & 1 == 1, jumps, 0)
        start = jax.lax.reduce(taken, np.int32(0), lambda a, b: _wrapped(a + b, count), (0,))
    within = (np.arange(size, dtype=np.int64) * _stride(count) % count).astype(np.int32)
    return _wrapped(_wrapped(offset + start, count) + within, count)


def _stride(count: int) -> int:
    candidates = range(max(1, round(_GOLDEN * count)), count + 1)
    return next(stride for stride in candidates if math.gcd(stride, count) == 1)


def _wrapped(index: Array, count: int) -> Array:
    """`index % count`, for the sum of two indices."""
    return jax.lax.select(index >= count, index - count, index)


class Noise(NamedTuple):
    """The squared standard errors that sampling leaves in the residuals."""

    stationarity: Array
    """One per term."""
    violation: Array
    """One per term, from the constraint rows that may be active."""
    values: Array
    """One per constraint row, zero for an inequality that is clearly slack."""


def sampling_noise(
    flat: FlatProblem,
    sequences: list[RowSequence | None],
    moments: tuple[Moments, ...],
    multipliers: Array,
    slack_margin: Array | float,
) -> Noise:
    """The noise of terms with a sequence. Slack by `slack_margin` standard errors is clear."""
    zero = jnp.zeros((), flat.dtype)
    stationarity, by_row = [], []
    weights = [jnp.ones(1, flat.dtype), *(multipliers[rows] for rows in flat.slices)]
    signed = [np.zeros(1, bool), *(flat.is_inequality[rows] for rows in flat.slices)]
    for sequence, term_moments, weight, is_inequality in zip(
        sequences, moments, weights, signed, strict=True
    ):
        value, force = jnp.zeros_like(weight), zero
        if sequence is not None:
            value, force = sequence.variances(term_moments, weight)
        stationarity.append(force + jnp.sum(jnp.where(is_inequality, weight**2 * value, 0)))
        slack = is_inequality & (term_moments.mean.value + slack_margin * jnp.sqrt(value) < 0)
        by_row.append(jnp.where(slack, 0, value))
    violation = [zero, *(rows.sum() for rows in by_row[1:])]
    return Noise(jnp.stack(stationarity), jnp.stack(violation), jnp.concatenate(by_row)[1:])


def growth_needed(noise: Noise, rows: Array, allowed: Array) -> Array:
    """The factor by which each term's sample must grow for standard errors within `allowed`.

    `rows` holds the present sample sizes. Sizes in proportion to the terms' standard deviations
    (Neyman's allocation) reach each of the two errors with the fewest rows.
    """
    deviations = jnp.sqrt(jnp.stack([noise.stationarity, noise.violation]) * rows[None])
    shares = deviations / allowed[:, None]
    return divide((shares * shares.sum(1, keepdims=True)).max(0), rows)
