"""How far the inner optimiser moves for a given gradient, measured since optax does not say."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import divide, norm
from jaxpen._constrain.kalman import FAST
from jaxpen._constrain.leaves import Leaves, squares_by_leaf

FIRST_STEPS, _COHERENT = 5, 0.9
"""The loss is noisy if so many steps' averaging leaves less than this share of its gradient."""


class Response(NamedTuple):
    lengths: Array
    """For each leaf, the mean lengths of its update, its averaged gradient and its gradient."""
    peaks: Array
    """Of `_list_sizes`."""
    is_noisy: Array

    @property
    def step_length(self) -> Array:
        return norm(self.lengths, 1)[0]

    @property
    def rate(self) -> Array:
        """The learning rate at which plain gradient descent would take steps as long."""
        # The average lags a gradient that dies away, and then the gradient itself counts.
        return divide(self.step_length, norm(self.lengths[1:].min(0)))

    @property
    def metric(self) -> Array:
        """Each leaf's own rate, relative to `rate`. It is 0 for a frozen leaf."""
        return divide(self.lengths[0], self.lengths[1:].min(0) * self.rate, 1.0)

    @property
    def coherence(self) -> Array:
        """The share of the gradient that averaging leaves: 0.23 of noise, and less of chatter."""
        return divide(norm(self.lengths[1]), norm(self.lengths[-1]), 1.0)

    @property
    def decay(self) -> Array:
        """How far a schedule has lowered the learning rate, from 1 to 0.

        Convergence also shortens the steps, and a growing gradient also lowers Adam's rate. Only
        a schedule does both.
        """
        return divide(_list_sizes(self.lengths), self.peaks, 1.0).max()


def _list_sizes(lengths: Array) -> Array:
    """Return the step's length, and that over each kind of gradient's."""
    totals = norm(lengths, 1)
    return divide(totals[0], totals.at[0].set(1))


def update_response(
    old: Response, mean: Leaves, gradient: Leaves, update: Leaves, steps: Array
) -> tuple[Response, Leaves]:
    """Take in the inner optimiser's `update` for `gradient`, whose running `mean` is returned."""
    rate = jnp.maximum(FAST, 1 / (steps * old.lengths.any() + 1)).astype(old.lengths.dtype)
    pairs = zip(mean, gradient, strict=True)
    mean = [jnp.where(jnp.isfinite(new), last + rate * (new - last), last) for last, new in pairs]
    # Only exact rows need the last of these.
    vectors = (update, mean, gradient)[: len(old.lengths)]
    lengths = jnp.sqrt(squares_by_leaf([leaf for vector in vectors for leaf in vector]))
    new = old._replace(lengths=old.lengths + FAST * (lengths.reshape(-1, len(mean)) - old.lengths))
    is_noisy = jnp.where(steps < FIRST_STEPS, new.coherence < _COHERENT, old.is_noisy)
    peaks = jnp.maximum(old.peaks, _list_sizes(new.lengths))
    return select(jnp.isfinite(lengths.sum()), Response(new.lengths, peaks, is_noisy), old), mean
