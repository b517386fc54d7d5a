"""How far the inner optimiser moves for a given gradient, measured since optax does not say."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import divide, norm
from jaxpen._base.tree import all_finite
from jaxpen._constrain.kalman import FAST
from jaxpen._constrain.leaves import Leaves, squares_by_leaf


class Response(NamedTuple):
    step_lengths: Array
    """The mean length of each leaf's update."""
    gradient_lengths: Array
    """The mean length of each leaf's averaged gradient."""
    peak_length: Array
    peak_rate: Array

    @property
    def rate(self) -> Array:
        """The learning rate at which plain gradient descent would take steps as long."""
        return divide(norm(self.step_lengths), norm(self.gradient_lengths))

    @property
    def metric(self) -> Array:
        """Each leaf's own rate, relative to `rate`. It is 0 for a frozen leaf."""
        moves = self.step_lengths > 0
        own = divide(self.step_lengths, self.gradient_lengths * self.rate, moves)
        return jnp.where(self.gradient_lengths * self.rate > 0, own, 1)

    @property
    def decay(self) -> Array:
        """How far a schedule has lowered the learning rate, from 1 to 0.

        Convergence also shortens the steps, and a growing gradient also lowers Adam's rate. Only
        a schedule does both.
        """
        by_length = divide(norm(self.step_lengths), self.peak_length, 1.0)
        return jnp.maximum(by_length, divide(self.rate, self.peak_rate, 1.0))


def new_response(x: Leaves) -> Response:
    dtype = x[0].dtype
    return Response(*(jnp.zeros(shape, dtype) for shape in (len(x), len(x), (), ())))


def averaged_gradient(mean: Leaves, gradient: Leaves, steps: Array) -> Leaves:
    rate = jnp.maximum(FAST, 1 / (steps + 1))
    return [
        jnp.where(jnp.isfinite(new), old + rate * (new - old), old)
        for old, new in zip(mean, gradient, strict=True)
    ]


def updated_response(old: Response, mean_gradient: Leaves, update: Leaves) -> Response:
    def averaged(average: Array, vector: Leaves) -> Array:
        return average + FAST * (jnp.sqrt(squares_by_leaf(vector)) - average)

    new = old._replace(
        step_lengths=averaged(old.step_lengths, update),
        gradient_lengths=averaged(old.gradient_lengths, mean_gradient),
    )
    new = new._replace(
        peak_length=jnp.maximum(old.peak_length, norm(new.step_lengths)),
        peak_rate=jnp.maximum(old.peak_rate, new.rate),
    )
    return select(all_finite(new), new, old)
