"""The proposal from which a rare tail is sampled: a mixture of normals about its ways to fail.

It lives on the standard normals z whose distribution function gives a sampler's uniform bits. One
component is the sampler's own law, which bounds the weights (Hesterberg, 1995), and one is wide,
for failures that lie all around.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxpen._base.linalg import dot
from jaxpen._problem.random_bits import RandomBits

RAREST_PLAIN = 1e-5
"""Plain draws cannot resolve a smaller share."""
MOST_VARIANCE = 512
"""A mixture with more has not found the tail: fewer than 16 of its pilot's draws count."""
_RARE, _FEW_DIMENSIONS = 1e-3, 512
MOST_ENTRIES, _SEARCHED = 96, (16, 64)
"""The components for a margin's own entries, and the range of those for what a search finds."""


class Mixture(NamedTuple):
    """The first two components are the sampler's law and the wide one."""

    centres: Array
    scales: Array
    shares: Array
    variance: Array
    """That of one draw's estimate of the tail's probability, over the probability's square."""

    def transform(self, bits: Array) -> Array:
        """Return z for each row of uniform `bits`, whose first column picks the component."""
        uniform = _centre_bits(bits[:, 0], self.shares.dtype)
        ends = jnp.cumsum(self.shares)
        picked = (uniform[:, None] * ends[-1] > ends[None, :-1]).sum(1)
        return self.centres[picked] + self.scales[picked, None] * as_normals(
            bits[:, 1:], self.shares.dtype
        )

    def log_ratios(self, z: Array) -> Array:
        """Return the log of each component's weighted density at `z`, over the standard one's."""
        own = (z**2).sum(1, keepdims=True)
        distances = own - 2 * dot(z, self.centres.T) + (self.centres**2).sum(1)[None]
        heights = jnp.log(self.shares) - z.shape[1] * jnp.log(self.scales)
        return heights[None] + (own - distances / self.scales[None] ** 2) / 2

    def weigh(self, z: Array) -> Array:
        return jnp.exp(-special.logsumexp(self.log_ratios(z), axis=1))


def suits_plain_draws(level: float) -> bool:
    """Return whether plain draws can resolve this share, allowing for its rounding."""
    return level >= RAREST_PLAIN * (1 - 1e-9)


def first_mixture(level: float, found: RandomBits, entries: int, dtype: Any) -> Mixture | None:
    """Return the sampler's own law in the shape of a mixture, or None if plain draws are better."""
    suits = found.is_complete and found.dimensions <= _FEW_DIMENSIONS
    is_plain = level >= _RARE * (1 - 1e-9) if suits else suits_plain_draws(level)
    if is_plain or not found.dimensions:
        return None
    size = 2 + min(entries, MOST_ENTRIES) + int(np.clip(2 * found.dimensions, *_SEARCHED))
    centres, shares = np.zeros((size, found.dimensions), dtype), np.eye(size, dtype=dtype)[0]
    return Mixture(centres, np.ones(size, dtype), shares, np.asarray(1 / level, dtype))  # type: ignore[arg-type]


def as_normals(bits: Array, dtype: Any) -> Array:
    """Return the standard normals of uniform `bits`, with equal care for both tails."""
    is_upper = bits >> (8 * bits.dtype.itemsize - 1) == 1
    lower = special.ndtri(_centre_bits(jnp.where(is_upper, ~bits, bits), dtype))
    return jnp.where(is_upper, -lower, lower)


def as_bits(z: Array, dtype: np.dtype) -> Array:
    """Return the uniform bits of standard normals `z`."""
    tail = jax.lax.erfc(jnp.abs(z) / math.sqrt(2)) * 2.0 ** (8 * dtype.itemsize - 1)
    return jnp.where(z > 0, ~tail.astype(dtype), tail.astype(dtype))


def _centre_bits(bits: Array, dtype: Any) -> Array:
    return (bits.astype(dtype) + 0.5) * 2.0 ** (-8 * bits.dtype.itemsize)
