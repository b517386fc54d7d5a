"""The sparse LDLᵀ factorisation without pivoting, and its solve, as JAX programs.

Each has two schedules, between which JAX chooses when it knows the device. A CPU takes the entries
one at a time, in loops that XLA compiles to one kernel. An accelerator takes a level of the
elimination tree at a time, for all the runs of a batch (Anderson and Saad, 1989).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpen._base.platforms import by_platform
from jaxpen._base.segments import take
from jaxpen._linalg.elimination import Elimination

MOST_PARALLEL_UPDATES = 2**26
"""An accelerator's schedule lists them, in 16 bytes each."""
_LOAD, _STORE = -1, -2
"""In place of a pivot, these mark the passes that move a column to the work vector and back."""


def factor_ldl(plan: Elimination, entries: Array) -> Array:
    """Return the factor of the matrix with these `entries`: L, with D in place of its diagonal."""
    factor = _factor(plan, take(jnp.append(entries, 0), plan.sources))
    pivots = take(factor, plan.starts[plan.columns])
    return jnp.where(plan.rows == plan.columns, factor, factor / pivots)


def solve_ldl(plan: Elimination, factor: Array, right: Array) -> Array:
    return take(_solve(plan, factor, take(right, plan.order)), plan.ranks)


def _read(vector: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(vector, place, keepdims=False, allow_negative_indices=False)


def _write(vector: Array, place: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(vector, value, place, 0, allow_negative_indices=False)


def _as_tables(*tables: np.ndarray) -> Any:
    """XLA would copy a constant into each loop that reads it."""
    return lax.optimization_barrier([np.asarray(table, np.int32) for table in tables])


def _list_passes(plan: Elimination) -> tuple[np.ndarray, ...]:
    """Return the first place, the last place and the pivot of each pass down a part of a column."""
    firsts, lasts, below = plan.starts[:-1], plan.starts[1:] - 1, plan.below
    own, sources, kinds = np.arange(plan.size), plan.columns[below], np.ones(plan.size, int)
    order = np.argsort(np.concatenate([own, plan.rows[below], own]), kind="stable")
    tables = (
        (firsts, below, firsts),
        (lasts, lasts[sources], lasts),
        (_LOAD * kinds, firsts[sources], _STORE * kinds),
    )
    return tuple(np.concatenate(parts)[order] for parts in tables)


def _factor_by_columns(plan: Elimination, factor: Array) -> Array:
    """The left-looking algorithm: load a column, subtract those before it, and store it.

    XLA makes one kernel only of a loop that is flat and small, and keeps it from copying the array
    only if each trip has one write. So the work vector lies behind the factor.
    """
    passes, size = _list_passes(plan), len(factor)
    firsts, lasts, pivots, work_places = _as_tables(*passes, size + plan.rows)

    def update(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, offset, memory = carry
        first, last, pivot = (_read(table, number) for table in (firsts, lasts, pivots))
        place = first + offset
        entry, in_work = _read(memory, place), _read(work_places, place)
        change = entry * (_read(memory, first) / _read(memory, pivot))
        left = _read(memory, in_work) - jnp.where(pivot == _STORE, 0, change)
        target = jnp.where(pivot == _STORE, place, in_work)
        memory = _write(memory, target, jnp.where(pivot == _LOAD, entry, left))
        return number + (place == last), jnp.where(place == last, 0, offset + 1), memory

    start = jnp.int32(0), jnp.int32(0), jnp.pad(factor, (0, plan.size))
    return lax.while_loop(lambda carry: carry[0] < len(firsts), update, start)[2][:size]


def _solve_by_entries(plan: Elimination, factor: Array, vector: Array) -> Array:
    if not len(places := plan.below):
        return vector / factor

    def substitute(vector: Array, *tables: np.ndarray) -> Array:
        places, targets, sources = _as_tables(*tables)

        def subtract(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            number, vector = carry
            place, target, source = (_read(table, number) for table in (places, targets, sources))
            change = _read(factor, place) * _read(vector, source)
            return number + 1, _write(vector, target, _read(vector, target) - change)

        return lax.while_loop(lambda c: c[0] < len(places), subtract, (jnp.int32(0), vector))[1]

    rows, columns = plan.rows[places], plan.columns[places]
    vector = substitute(vector, places, rows, columns) / take(factor, plan.starts[:-1])
    return substitute(vector, places[::-1], columns[::-1], rows[::-1])


def _pad_levels(levels: np.ndarray, steps: np.ndarray, idle: list[int]) -> np.ndarray:
    """Return the `steps` in chunks of one width and one level each, filled with the `idle` step."""
    counts = np.bincount(levels, minlength=1)
    width = max(len(levels) // len(counts), 1)
    room = -(-counts // width) * width
    order = np.argsort(levels, kind="stable")
    first_places = (np.cumsum(room) - room) - (np.cumsum(counts) - counts)
    table = np.tile(np.array(idle, np.int32), (room.sum(), 1))
    table[np.arange(len(levels)) + first_places[levels[order]]] = steps.T[order]
    return table.reshape(-1, width, len(idle)).swapaxes(1, 2)


def _subtract_by_levels(values: Array, chunks: np.ndarray, change: Callable[..., Array]) -> Array:
    """Subtract `change(values, *places)` at each chunk's targets. An idle one is past the end."""

    def subtract(values: Array, chunk: Any) -> tuple[Array, None]:
        targets, *places = chunk
        return values.at[targets].add(-change(values, *places), mode="drop"), None

    return lax.scan(subtract, values, chunks)[0]


def _gather(values: Array, places: Any) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _factor_by_levels(plan: Elimination, factor: Array) -> Array:
    """The right-looking algorithm. Runs are along the trailing axes, here and below."""
    if plan.updates > MOST_PARALLEL_UPDATES:
        raise ValueError(
            f"The sparse factor fills in, to {plan.updates:,} updates, and a compiled call on an "
            f"accelerator takes at most {MOST_PARALLEL_UPDATES:,}. Make a plain call, outside "
            "`jit`, `vmap` and `sweep`, or compile for a CPU."
        )

    def change(factor: Array, left: Array, right: Array, pivot: Array) -> Array:
        return _gather(factor, left) * (_gather(factor, right) / _gather(factor, pivot))

    updates = plan.list_updates()
    chunks = _pad_levels(plan.levels[plan.columns[updates[3]]], updates, [len(factor), 0, 0, 0])
    return _subtract_by_levels(factor, chunks, change)


def _solve_by_levels(plan: Elimination, factor: Array, vector: Array) -> Array:
    def change(vector: Array, places: Array, sources: Array) -> Array:
        return _gather(factor, places) * _gather(vector, sources)

    places, idle = plan.below, [plan.size, 0, 0]
    rows, columns = plan.rows[places], plan.columns[places]
    # A column's entries wait only for its own pivot on the way up, and for their rows' coming down.
    up = _pad_levels(plan.levels[columns], np.array([rows, places, columns]), idle)
    down = _pad_levels(plan.levels[rows], np.array([columns, places, rows]), idle)[::-1]
    vector = _subtract_by_levels(vector, up, change) / _gather(factor, plan.starts[:-1])
    return _subtract_by_levels(vector, down, change)


def _run_by_run(function: Callable[..., Array]) -> Callable[..., Array]:
    @functools.wraps(function)
    def call(plan: Elimination, *arrays: Array) -> Array:
        if arrays[0].ndim == 1:
            return function(plan, *arrays)
        runs = [array.reshape(len(array), -1).T for array in arrays]
        return lax.map(lambda run: function(plan, *run), runs).T.reshape(arrays[-1].shape)

    return call


_factor = by_platform("ldl_factor", _run_by_run(_factor_by_columns), _factor_by_levels)
_solve = by_platform("ldl_solve", _run_by_run(_solve_by_entries), _solve_by_levels)
