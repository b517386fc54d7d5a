"""The spread of a term's margins or leads, by which a smoothing's width is set."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide

_ROUNDINGS = 64


def estimate_spread(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the standard deviation along the first axis, and the most that rounding could give.

    It is taken from the mean absolute deviation, which outliers move less.
    """
    values, weights = jnp.where(weights > 0, values, 0), divide(weights, weights.sum(0)[None])
    centre = (weights * values).sum(0)
    spread = math.sqrt(math.pi / 2) * (weights * jnp.abs(values - centre[None])).sum(0)
    return spread, _ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.abs(centre)
