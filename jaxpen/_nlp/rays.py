"""A term's true values and its claimed slopes along a ray, on common rows or draws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host
from jaxpen._base.linalg import dot
from jaxpen._nlp.flat import FlatProblem
from jaxpen._sources.batches import Batch
from jaxpen._sources.passes import sample_mean
from jaxpen._sources.work import MOST_OPERATIONS, operations
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.sequence import RowSequence
from jaxpen._terms.statistic import FunctionOfMeans
from jaxpen._terms.tails import TailOracle
from jaxpen._terms.term import Linearization, TermOracle, or_forward


class RayOracle:
    """Term `index` of `flat`, times `weights`, on about its first `rows` rows.

    A `Chance` or a `CVaR` stands as the mean of its margins, whose slopes it is made of.

    Attributes:
        rows: Those that each point reads.
    """

    def __init__(
        self, flat: FlatProblem, index: int, weights: Array, key: Array, rows: float
    ) -> None:
        term, sequence = flat.terms[index], flat.sequences[index]
        self._group = sequence.compiled if sequence else TermGroup([term])
        self._run_rows, self._weights, self._sample = 0, weights, (None, None)
        self.rows, self._flat, self._index = term.population, flat, index
        # Long code takes longer to compile again than to evaluate a point at a time.
        is_long = operations(term.term.fn.code.jaxpr) > MOST_OPERATIONS
        self._is_pointwise = is_long and is_host() and not flat.is_sparse
        self._is_pointwise &= sequence is None or type(sequence) is RowSequence
        self._key = key
        if sequence and rows < term.population:
            self._run_rows = sequence.chunk_rows
            runs = math.ceil(rows / self._run_rows)
            self._sample = sequence.cursor(key, 0, self._run_rows), np.int32(runs)  # type: ignore[assignment]
            self.rows = runs * self._run_rows

    def __call__(self, x: Array, direction: Array, steps: Array) -> tuple[Array, Array]:
        """Return the values at `x` + step·`direction`, and the slopes along `direction` there."""
        if self._is_pointwise:
            found = [self._linearize(x + step * direction) for step in steps]
            values, jacobians = map(np.array, zip(*found, strict=True))
            return dot(values, self._weights), dot(dot(jacobians, direction), self._weights)
        arrays = x, direction, steps, self._weights, *self._sample
        return self._group(_along_ray, self._run_rows, *arrays)

    def _linearize(self, x: Array) -> Linearization:
        flat, runs = self._flat, self._sample[1]
        if (sequence := flat.sequences[self._index]) is None:
            return flat.unsampled_linearizations(x)[self._index]
        if runs is None:
            return sequence.whole(x)
        units: Any = np.ones((flat.spreads, flat.n))
        return sequence.extend(x, flat.no_moments()[self._index], runs, self._key, units).mean


def _along_ray(
    terms: list[TermOracle],
    run_rows: int,
    x: Array,
    direction: Array,
    steps: Array,
    weights: Array,
    cursor: Any,
    runs: Array | None,
) -> tuple[Array, Array]:
    (term,) = terms
    mean: Any = term.on_all_rows
    if runs is not None:
        assert term.source is not None
        mean = sample_mean(term.source, cursor, run_rows, jnp.asarray(runs), x.dtype)

    def share(point: Array, batch: Batch | None) -> Array:
        if isinstance(term, TailOracle):
            return weights[0] * TermOracle.value(term, point, batch).sum()
        return dot(weights, term.value(point, batch))

    def at(step: Array) -> tuple[Array, Array]:
        point = x + step * direction
        if isinstance(term, FunctionOfMeans):
            value, jacobian = term.summary(point, mean).linearization
            return dot(weights, value), dot(weights, dot(jacobian, direction))

        def on_batch(batch: Batch | None) -> tuple[Array, Array]:
            def twice(point: Array) -> tuple[Array, Array]:
                return (value := share(point, batch)), value

            gradient, value = or_forward(jax.grad)(twice, has_aux=True)(point)
            return value, dot(gradient, direction)

        return mean(on_batch)

    return jax.lax.map(at, steps)
