"""pandas frames and series as arrays. Whoever passes one has imported pandas already."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np


def is_frame(leaf: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.DataFrame | pandas.Series | pandas.Index)


def is_series(leaf: Any) -> bool:
    return is_frame(leaf) and isinstance(leaf, sys.modules["pandas"].Series)


def values_by_label(name: str, series: Any, index: Any) -> np.ndarray:
    """Return the values of `series` in the order of the start's `index`, whose labels it needs."""
    if not series.index.equals(index):
        lacking, extra = (
            [label for label in a if label not in b]
            for a, b in ((index, series.index), (series.index, index))
        )
        if lacking or extra:
            fault = f"lacks {lacking[0]!r}" if lacking else f"also has {extra[0]!r}"
            raise ValueError(
                f"{name} must have the start's labels, but it {fault}. Use .reindex(start.index, "
                "fill_value=...), with -inf or inf for no bound."
            )
        if not (index.is_unique and series.index.is_unique):
            raise ValueError(
                f"{name} cannot be matched to the start, since a label is repeated. Make them "
                "unique, or pass .to_numpy() to match by position."
            )
        series = series.reindex(index)
    return frame_values(name, series)


def frame_values(name: str, frame: Any) -> np.ndarray:
    """Return the columns side by side, in the dtype that holds them all. A missing value is NaN."""
    columns = _columns(name, frame)
    if not columns:
        raise ValueError(f"{name} has no columns. Select those that `fn` reads.")
    dtypes = [_numeric_dtype(subject, column) for subject, column in columns]
    if frame.ndim == 2 and all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        # pandas holds columns, and the solver reads rows.
        return np.ascontiguousarray(frame.to_numpy(np.result_type(*dtypes)))
    arrays = [
        column.to_numpy(np.result_type(dtype, np.float32), na_value=np.nan)
        if column.hasnans
        else column.to_numpy(dtype)
        for (_, column), dtype in zip(columns, dtypes, strict=True)
    ]
    return np.stack(arrays, axis=1) if frame.ndim == 2 else arrays[0]


def refuse_missing(name: str, frame: Any, weights: Any = None) -> None:
    """Refuse a missing value in a row that has weight."""
    for subject, column in _columns(name, frame):
        if not column.hasnans:
            continue
        counted = True if weights is None else np.asarray(weights[:]) > 0
        if (rows := np.flatnonzero(np.asarray(column.isna()) & counted)).size:
            raise ValueError(
                f"{subject} has missing values: {len(rows):,}, the first in row {rows[0]:,} "
                "counted from 0. Fill them with .fillna, or drop those rows with .dropna or a "
                "weight of 0."
            )


def refuse_misaligned(label: str, frames: Mapping[str, Any]) -> None:
    """Refuse frames, given by name, whose rows pandas would pair otherwise than by position.

    Pairing by label is no safe guess: a frame that was made from an array has lost its labels.
    """
    indexes = [(name, frame.index) for name, frame in frames.items() if hasattr(frame, "index")]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"{label}: `{indexes[0][0]}` and `{name}` have different indexes, or one index in "
                "different orders, so their rows may not belong together. To pair them by label, "
                'use X, y = X.align(y, join="inner", axis=0). To pair them by position, pass '
                ".to_numpy()."
            )


def _columns(name: str, frame: Any) -> list[tuple[str, Any]]:
    """Return each column, with the words that a message names it by."""
    columns = frame.items() if frame.ndim == 2 else [(frame.name, frame)]
    return [(name if title is None else f"{name}, column {title!r},", c) for title, c in columns]


def _numeric_dtype(subject: str, column: Any) -> np.dtype:
    if column.dtype.kind not in "biufc":
        raise TypeError(
            f"{subject} has the dtype {column.dtype}, which is not numeric. Encode categories with "
            "pd.get_dummies, convert numbers with pd.to_numeric, or drop the column."
        )
    # Nullable and Arrow columns have the first, and sparse ones the second.
    dtype = column.dtype
    return np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))
