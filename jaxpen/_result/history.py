"""A run's estimates over time, in fixed memory."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

HISTORY_LENGTH = 256


class History(NamedTuple):
    """The method's own estimates after its iterations. They are not verified.

    Each array has 256 entries, padded with NaN. A longer run is thinned evenly, and its last
    iteration is always there.
    """

    samples: Array
    objective: Array
    stationarity: Array
    violation: Array
    penalty: Array


class Log(NamedTuple):
    rows: Array
    stride: Array
    """The iterations per row."""


def empty_log(dtype: np.dtype) -> Log:
    return Log(jnp.full((HISTORY_LENGTH, len(History._fields)), jnp.nan, dtype), jnp.int32(1))


def appended(log: Log, index: Array, entry: History) -> Log:
    """`log` with the entry of iteration `index`, counted from zero."""
    full = index // log.stride >= HISTORY_LENGTH
    halved = jnp.pad(log.rows[1::2], ((0, HISTORY_LENGTH // 2), (0, 0)), constant_values=jnp.nan)
    rows, stride = jnp.where(full, halved, log.rows), jnp.where(full, 2 * log.stride, log.stride)
    row = jnp.stack([jnp.asarray(value).astype(rows.dtype) for value in entry])
    return Log(
        jnp.where((np.arange(HISTORY_LENGTH) == index // stride)[:, None], row[None], rows), stride
    )
