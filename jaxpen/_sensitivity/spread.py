"""The variances of a solution."""

from typing import NamedTuple

import jax
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot


class Spread(NamedTuple):
    covariance: Array
    objective: Array
    """A variance, like `multipliers`: those of the rows, then those of the bounds."""
    multipliers: Array

    @classmethod
    def of(cls, objective: Array, solution: Array, n: int) -> "Spread":
        """Return the mean squares of changes, one in each row."""
        x, multipliers = solution[:, :n], solution[:, n:]
        return cls(dot(x.T, x) / len(x), (objective**2).mean(), (multipliers**2).mean(0))

    def geometric_mean(self, other: "Spread") -> "Spread":
        """Return the largest covariances between two errors of these spreads."""
        mine, theirs = (xp.sqrt(xp.diag(spread.covariance)) for spread in (self, other))
        products = mine[:, None] * theirs[None]
        rest = jax.tree.map(lambda a, b: xp.sqrt(a) * xp.sqrt(b), self[1:], other[1:])
        return Spread((products + products.T) / 2, *rest)
