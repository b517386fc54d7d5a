"""The operations that only move entries, in NumPy. JAX would compile each for each shape."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _broadcast(array: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = np.ones(len(shape), int)
    sizes[list(broadcast_dimensions)] = array.shape
    return np.broadcast_to(array.reshape(sizes), shape)


def _reshape(array: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _pad(array: np.ndarray, filling: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(padding_config):
        places = low + (interior + 1) * np.arange(array.shape[axis])
        size = (places[-1] + 1 if len(places) else low) + high
        is_kept, array = (places >= 0) & (places < size), np.moveaxis(array, axis, 0)
        padded = np.full((size, *array.shape[1:]), filling)
        padded[places[is_kept]] = array[is_kept]
        array = np.moveaxis(padded, 0, axis)
    return array


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "optimization_barrier": lambda *arrays: list(arrays),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: array.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
}
"""By the primitive's name. Each takes operands and settings, and returns an array or a list."""
