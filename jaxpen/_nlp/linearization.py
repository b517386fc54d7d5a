"""The values and first derivatives of a whole problem at a point, and their standard errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import epsilon, norm
from jaxpen._base.sparse_rows import SparseRows


class ProblemLinearization(NamedTuple):
    """f, ∇f, and the stacked constraints (equalities first) with their m×n Jacobian."""

    objective: Array
    gradient: Array
    values: Array
    jacobian: Array

    @classmethod
    def stack(cls, linearizations: Sequence[tuple[Array, Array]]) -> "ProblemLinearization":
        """From one linearisation per term, the objective's first."""
        if any(isinstance(jacobian, SparseRows) for _, jacobian in linearizations):
            (objective, *rows), (gradient, *blocks) = zip(*linearizations, strict=True)
            stacked: Any = SparseRows.stack(blocks)
            return cls(objective[0], gradient[0], xp.concatenate(rows), stacked)
        values, jacobian = (xp.concatenate(parts) for parts in zip(*linearizations, strict=True))
        return cls(values[0], jacobian[0], values[1:], jacobian[1:])

    def without_void_rows(self, x: Array, is_affine: np.ndarray) -> "ProblemLinearization":
        """Rows that are rounding error in both value and slope, set to zero.

        An identity such as sum(softmax(x)) = 1 gives them. Taken at face value they would block a
        random direction, and a huge multiplier would pass a point that is no solution. An affine
        row that small is taken to be in small units.
        """
        if is_affine.all():
            return self
        rounding = epsilon(self.values)
        flat = norm(self.jacobian * xp.maximum(xp.abs(x), 1)[None], axis=1) <= 4 * rounding
        void = flat & ~is_affine & (xp.abs(self.values) <= 64 * rounding)
        return self._replace(
            values=xp.where(void, 0, self.values),
            jacobian=self.jacobian * (~void).astype(self.values.dtype)[:, None],
        )


class Noise(NamedTuple):
    """Squared standard errors."""

    stationarity: Array
    """One per term."""
    violation: Array
    """One per term, from the constraint rows that may be active."""
    values: Array
    """One per constraint row, zero for an inequality that is clearly slack."""
