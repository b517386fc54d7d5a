"""The variances of a solution."""

from typing import NamedTuple

import jax
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot


class Variances(NamedTuple):
    """The sampling variances of a solution's parameters, objective and multipliers."""

    covariance: Array
    objective: Array
    """A variance, like `multipliers`: those of the rows, then those of the bounds."""
    multipliers: Array

    @classmethod
    def of(cls, objective: Array, x: Array, multipliers: Array) -> "Variances":
        """Return the mean squares of changes, one in each row."""
        return cls(dot(x.T, x) / len(x), (objective**2).mean(), (multipliers**2).mean(0))

    def geometric_mean(self, other: "Variances") -> "Variances":
        """Return the largest covariances between two errors of these variances."""
        mine, theirs = (xp.sqrt(xp.diag(each.covariance)) for each in (self, other))
        products = mine[:, None] * theirs[None]
        rest = jax.tree.map(lambda a, b: xp.sqrt(a) * xp.sqrt(b), self[1:], other[1:])
        return Variances((products + products.T) / 2, *rest)
