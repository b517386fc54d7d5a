"""NumPy's masked arrays. JAX has no masks, and would read the fill values as data."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def refuse_masked(subject: str, array: Any) -> None:
    if _is_masked(array):
        raise ValueError(
            f"{subject} has masked entries, which JAX would read as numbers. Give them values "
            "with .filled(value)."
        )


def refuse_masked_rows(subject: str, block: Any, weightings: Sequence[Any], first: int = 0) -> None:
    """Refuse a masked entry in a row that counts.

    Args:
        subject: What the message calls the table.
        block: The table's rows from `first` on.
        weightings: The weights of each term that reads the table. None counts every row.
        first: The number of the block's first row.
    """
    if not _is_masked(block):
        return
    is_masked = np.ma.getmaskarray(block).reshape(len(block), -1).any(1)
    for weights in weightings:
        counted = True if weights is None else np.asarray(weights[first : first + len(block)]) > 0
        if (rows := np.flatnonzero(is_masked & counted)).size:
            raise ValueError(
                f"{subject} has masked entries, the first in row {first + rows[0]:,} counted from "
                "0, which JAX would read as numbers. Give them values with .filled(value), or drop "
                "those rows or give them a weight of 0."
            )


def _is_masked(array: Any) -> bool:
    # `np.ma.is_masked` alone takes any object's `_mask` for one.
    return np.ma.isMaskedArray(array) and np.ma.is_masked(array)
