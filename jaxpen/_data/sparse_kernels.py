"""The loops of a sparse product: entry by entry for a CPU, and in pieces for an accelerator."""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# All in entries. The first is what a piece costs beside its own.
_PIECE_OVERHEAD, _WIDEST_PIECE = 6, 256
_CPU_TRIP, _ACCELERATOR_TRIP = 2**15, 2**23
# XLA compiles a loop to one native function only if each trip reads little.
_MOST_NATIVE_BYTES, _MOST_LANES = 64, 4
_IN_BOUNDS = "promise_in_bounds"


class Pieces(NamedTuple):
    """How a matrix's rows are cut into pieces of one width."""

    width: int
    per_row: float
    """The expected number of pieces in a row."""

    @classmethod
    def of(cls, entries: int, rows: int) -> "Pieces":
        """Return pieces as wide as the mean row, of which a row's last is half empty."""
        mean = max(math.ceil(entries / max(rows, 1)), 1)
        width = min(mean, _WIDEST_PIECE)
        return cls(width, mean / width + 0.5)

    @property
    def row_work(self) -> float:
        """In elements of a dense array, for each output."""
        return self.per_row * (self.width + _PIECE_OVERHEAD)


class Factor(enum.IntEnum):
    ENTRIES, ROWS, COLUMNS = range(3)


@dataclasses.dataclass(frozen=True)
class Contraction:
    """Which factor is wanted, and its type. With `squares`, the entries count as their squares."""

    gives: Factor
    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Pieces
    squares: bool = False

    def by_factor(self, *operands: Any) -> dict[Factor, Any]:
        return dict(zip((f for f in Factor if f != self.gives), operands, strict=True))

    def times(self, left: Array, right: Array) -> Array:
        left = left.astype(jnp.result_type(left, right))
        return (left * left if self.squares else left) * right


def contract_on_cpu(
    columns: Array, spans: Array, a: Array, b: Array, *, form: Contraction
) -> Array:
    if columns.size and 0 < b.shape[1] * b.dtype.itemsize <= _MOST_NATIVE_BYTES:
        # XLA would move a constant matrix into the inner loop, and copy it there for every row.
        columns, spans, a, b = lax.optimization_barrier((columns, spans, a, b))
        return _contract_by_entries(columns, spans, a, b, form)
    return contract_by_pieces(columns, spans, a, b, form=form, most=_CPU_TRIP)


def _contract_by_entries(
    columns: Array, spans: Array, a: Array, b: Array, form: Contraction
) -> Array:
    """Contract in a scalar loop. For a few outputs, a CPU is up to 4 times slower in pieces."""
    gives, factors = form.gives, form.by_factor(a, b)
    # The loop keeps its state in memory, so a trip costs more than an entry.
    lanes = min(_MOST_NATIVE_BYTES // (b.shape[1] * b.dtype.itemsize), _MOST_LANES)
    at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def add(out: Array, index: Array, term: Array) -> Array:
        total = at(out, index) + term.astype(out.dtype)
        return lax.dynamic_update_index_in_dim(out, total, index, 0, allow_negative_indices=False)

    def add_row(row: Array, out: Array) -> Array:
        start, length, shift = at(spans, row)

        def add_entries(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first, total = carry
            for lane in range(lanes):
                places = first + lane, row, at(columns, first + lane) + shift
                term = form.times(*(at(a, places[factor]) for factor, a in factors.items()))
                term = jnp.where(first + lane < start + length, term, 0) if lane else term
                term = term.sum() if gives == Factor.ENTRIES else term
                total = total + term if gives == Factor.ROWS else add(total, places[gives], term)
            return first + lanes, total

        def over_entries(total: Array) -> Array:
            return lax.while_loop(lambda c: c[0] < start + length, add_entries, (start, total))[1]

        if gives == Factor.ROWS:
            return add(out, row, over_entries(jnp.zeros(form.shape[1], form.dtype)))
        return over_entries(out)

    return lax.fori_loop(0, len(spans), add_row, jnp.zeros(form.shape, form.dtype))


def contract_by_pieces(
    columns: Array,
    spans: Array,
    a: Array,
    b: Array,
    *,
    form: Contraction,
    most: int = _ACCELERATOR_TRIP,
) -> Array:
    """Contract the rows' pieces, about `most` numbers at a time. An empty row has one piece."""
    out, factors = jnp.zeros(form.shape, form.dtype), form.by_factor(a, b)
    width, count = min(form.pieces.width, len(columns)), len(spans)
    if not (width and count and b.size and out.size):
        return out
    expected = count * form.pieces.per_row
    # A batch takes a few trips, so that the last wastes little.
    trips = max(math.ceil(expected * width * b.shape[1] / most), 4)
    block = math.ceil(expected / trips)
    places, lanes = jnp.arange(block, dtype=np.int32), np.arange(width, dtype=np.int32)[None]

    needed = jnp.maximum(lax.div(spans[:, 1] + (width - 1), np.int32(width)), 1)
    ends = jnp.cumsum(needed, dtype=np.int32)
    table = jnp.concatenate([spans, (ends - needed)[:, None]], axis=1)
    later_ends = jnp.pad(ends, (0, block), constant_values=2**31 - 1)

    def trip(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, row, out = carry
        ending = lax.dynamic_slice_in_dim(later_ends, row, block) - first
        marks = jnp.zeros(block + 1, np.int32).at[ending].add(1, mode="drop")
        reached = row + jnp.cumsum(marks, dtype=np.int32)
        owners, row = jnp.minimum(reached[:-1], count - 1), reached[-1]
        start, length, shift, first_piece = _take(table, owners).T[..., None]
        offset = ((first + places)[:, None] - first_piece) * width
        # A window may not pass the end of the entries, so the last ones begin early.
        window = jnp.clip(start + offset, 0, len(columns) - width)
        within = window - start + lanes
        is_own = ((within >= offset) & (within < length))[..., None]
        indices = _windows(columns, window, width) + shift
        read = {
            Factor.ENTRIES: lambda a: _windows(a, window, width)[..., None],
            Factor.ROWS: lambda a: _take(a, owners)[:, None],
            Factor.COLUMNS: lambda a: _take(a, indices),
        }
        terms = jnp.where(is_own, form.times(*(read[f](a) for f, a in factors.items())), 0)
        if form.gives == Factor.ROWS:
            out = _scatter_add(out, owners, terms.sum(1))
        elif form.gives == Factor.COLUMNS:
            out = _scatter_add(out, indices, terms)
        else:
            out = _scatter_add(out, window + lanes, terms.sum(2))
        return first + block, row, out

    zero = jnp.zeros((), np.int32)
    return lax.while_loop(lambda carry: carry[0] < ends[-1], trip, (zero, zero, out))[2]


def _windows(array: Array, starts: Array, width: int) -> Array:
    axes = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(array, starts, axes, (width,), mode=_IN_BOUNDS)


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode=_IN_BOUNDS, wrap_negative_indices=False)


def _scatter_add(array: Array, indices: Array, terms: Array) -> Array:
    added = array.at[indices].add
    return added(terms.astype(array.dtype), mode=_IN_BOUNDS, wrap_negative_indices=False)
