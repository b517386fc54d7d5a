"""The rows of a `PerExample`. A step touches only the batch's, whatever the count."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.control import when
from jaxpen._base.linalg import divide
from jaxpen._constrain.feedback import Controlled
from jaxpen._constrain.layout import Entry
from jaxpen._constrain.replicas import Sample
from jaxpen._linalg.subproblem import excess

_CANCELLED = 1e-2
"""The squared violation is kept by its changes. It is summed afresh once in an epoch, and after a
fall to this share in one step, which leaves too few of its digits."""


class Table(NamedTuple):
    multipliers: Array
    values: Array
    no_slope: Array
    square: Array


def gather_rows(entry: Entry, batch: Sample, multipliers: Array) -> tuple[Controlled, Array, Array]:
    """Return the batch's rows, and for each column a sample of its squared slope, if it has one."""
    seen, values, zeros = batch.seen, batch.values, jnp.zeros_like(batch.values)
    integral = multipliers.ravel().at[batch.places].get(mode="fill", fill_value=0)
    boost = seen * divide(entry.size, seen.sum().astype(values.dtype))
    rows = Controlled(values, integral, boost, zeros, zeros, zeros, *[jnp.zeros_like(seen)] * 3)
    # One sighting in an epoch says little of a row, so those in play share one length.
    in_play = seen & ((integral != 0) | (values > 0) | (not entry.is_inequality))
    parts = in_play[None] * jnp.stack([zeros + 1, batch.slopes**2])
    count, total = parts.reshape(2, -1, math.prod(entry.shape[1:])).sum(1)
    return rows, divide(total, count), count > 0


def record(
    entry: Entry, old: Table, batch: Sample, is_probe: Array, integral: Array, steps: Array
) -> Table:
    """Return the table with the rows that were seen. An index's last row counts."""
    places = drop_repeats(jnp.where(batch.seen, batch.places, entry.size), entry.size)

    def read(table: Array) -> Array:
        return table.ravel().at[places].get(mode="fill", fill_value=0)

    def write(table: Array, rows: Array) -> Array:
        return table.ravel().at[places].set(rows, mode="drop").reshape(entry.shape)

    def square(values: Array) -> Array:
        return excess(values, np.array(entry.is_inequality)) ** 2

    after = jnp.where(places < entry.size, batch.values, 0)
    total = old.square + jnp.sum(square(after) - square(read(old.values)))
    # The write must depend on the read, or XLA copies the whole table to keep them apart.
    values = write(old.values, jnp.where(jnp.isnan(total), 0, after))
    is_due = (steps % max(1, entry.size // len(places)) == 0) | ~(total >= _CANCELLED * old.square)
    total = when(is_due, lambda _: square(values).sum(), total)
    is_flat = jnp.where(is_probe, batch.slopes == 0, read(old.no_slope)) & (square(after) > 0)
    return Table(write(old.multipliers, integral), values, write(old.no_slope, is_flat), total)


def drop_repeats(indices: Array, size: int) -> Array:
    """Return `indices` with `size` for all but the last of each: a GPU writes in any order."""
    order = jnp.argsort(indices, stable=True)
    is_last = jnp.append(jnp.diff(indices[order]) != 0, True)
    return jnp.where(jnp.zeros_like(is_last).at[order].set(is_last), indices, size)
