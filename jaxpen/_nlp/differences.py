"""Second derivatives by central differences of gradients, where autodiff has none to give.

Nocedal and Wright (2006), section 8.1. The rows are the same on both sides.
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import in_turn, when
from jaxpen._base.linalg import divide, dot
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.box import clip


class GradientDifferences:
    """The Hessian of the Lagrangian at `x`, on the first `rows` of each term's sample.

    Args:
        sizes: For each parameter, a move that would change the terms a good deal.
    """

    def __init__(
        self, flat: FlatProblem, key: Array, x: Array, multipliers: Array, rows: Array, sizes: Array
    ) -> None:
        self._flat, self._key, self._x, self._rows = flat, key, x, rows
        self._weights = flat.weights(multipliers)
        # Wider than is best for rounding alone, since a solver within a term is noisier.
        self._widths = flat.epsilon**0.25 * sizes

    def matrix(self) -> Array:
        def column(index: Array) -> Array:
            return self.times((xp.arange(len(self._x)) == index).astype(self._x.dtype))

        hessian = in_turn(column, xp.arange(len(self._x)))
        return (hessian + hessian.T) / 2

    def times(self, vector: Array) -> Array:
        """Return the product. At a bound the difference is one-sided, so nothing is read beyond."""
        length = divide(1, xp.abs(vector / self._widths).max())
        ends = xp.array(
            [clip(self._x + side * length * vector, self._flat.box) for side in (1, -1)]
        )
        after, before = in_turn(self._gradient, ends)
        scaled = vector / self._widths
        taken = divide(dot((ends[0] - ends[1]) / self._widths, scaled), dot(scaled, scaled))
        return divide(after - before, taken)

    def _gradient(self, x: Array) -> Array:
        flat = self._flat
        jacobians = {
            n: linearization.jacobian
            for n, linearization in flat.unsampled_linearizations(x).items()
        }
        x_scale = xp.ones((flat.spreads, flat.n), x.dtype)
        for index, (sequence, empty) in enumerate(
            zip(flat.sequences, flat.no_moments(), strict=True)
        ):
            if sequence and not sequence.term.is_affine:
                is_whole = self._rows[index] >= sequence.term.population
                chunks = xp.ceil(self._rows[index] / sequence.chunk_rows).astype(np.int32)
                mean = sequence.extend(x, empty, chunks * ~is_whole, self._key, x_scale).mean
                if np.isfinite(sequence.term.population):
                    mean = when(is_whole, lambda _, rows=sequence: rows.whole(x), mean)  # type: ignore[misc]
                jacobians[index] = mean.jacobian
        return sum((dot(self._weights[n], jacobian) for n, jacobian in jacobians.items()), 0 * x)
