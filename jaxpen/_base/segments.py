"""Gathers and segmented reductions whose indices are known at trace time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host

_MOST_PADDING = 3
"""The places in a padded table, for each entry and segment."""
_MOST_WIDTH = 32
"""XLA splits a longer reduction in three kernels."""
_ALONG_FIRST_AXIS = jax.lax.GatherDimensionNumbers((), (0,), (0,))


def take(vector: Array, places: np.ndarray) -> Array:
    """Return `vector[places]`, without JAX's handling of places that are out of range."""
    if is_host():
        return vector.take(places)
    indices = places.astype(np.int32)[..., None]
    return jax.lax.gather(vector, indices, _ALONG_FIRST_AXIS, (1,), mode="promise_in_bounds")


class Segments:
    """The entries of a vector, each of which belongs to one of `count` segments.

    They are laid out as a padded table (the ELLPACK format), since a gather is quicker than a
    scatter and adds in one order on every device. Long segments are reduced in pieces.
    """

    def __init__(self, owners: np.ndarray, count: int) -> None:
        lengths = np.bincount(owners, minlength=count)
        width = max(lengths.max(initial=0), 1)
        if width > _MOST_WIDTH or width * count > _MOST_PADDING * (len(owners) + count):
            width = int(np.clip(len(owners) // count, 4, _MOST_WIDTH))
        pieces = np.maximum(-(-lengths // width), 1)
        order = np.argsort(owners, kind="stable")
        first_places = width * (np.cumsum(pieces) - pieces) - (np.cumsum(lengths) - lengths)
        table = np.full(pieces.sum() * width, -1)
        table[np.arange(len(owners)) + first_places[owners[order]]] = order
        self._table = table.reshape(-1, width)
        is_whole = len(self._table) == count
        self._of_pieces = None if is_whole else Segments(np.repeat(np.arange(count), pieces), count)

    def reduce(self, entries: Array, name: str) -> Array:
        """Return the "sum" or the "max" of each segment's entries and zero."""
        padded = jnp.zeros(self._table.shape, entries.dtype)
        if len(entries):
            padded = jnp.where(self._table < 0, padded, take(entries, np.maximum(self._table, 0)))
        found = getattr(padded, name)(1)
        return found if self._of_pieces is None else self._of_pieces.reduce(found, name)
