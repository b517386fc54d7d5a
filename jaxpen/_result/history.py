"""A run's estimates over time, in fixed memory."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import with_entry, xp
from jaxpen._base.control import when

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
    return Log(xp.full((HISTORY_LENGTH, len(History._fields)), np.nan, dtype), xp.int32(1))


def append_entry(log: Log, index: Array, entry: History) -> Log:
    """`log` with the entry of iteration `index`, counted from zero."""

    def thin(log: Log) -> Log:
        kept = log.rows[1::2]
        return Log(xp.concatenate([kept, xp.full_like(kept, np.nan)]), 2 * log.stride)

    rows, stride = when(index // log.stride >= HISTORY_LENGTH, thin, log)
    row = xp.array(list(entry), rows.dtype)
    return Log(with_entry(rows, index // stride, row), stride)
