"""The sample on which `Auto` works: fixed between growths, and nested across them."""

import functools
import math
from collections import Counter
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.counts import Work
from jaxpen._base.linalg import dot, norm
from jaxpen._base.tree import select, when
from jaxpen._methods.auto.trial import MOST_PREDICTIONS
from jaxpen._methods.paper.estimators import corrected_value
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._oracles.moments import Moments, RowSequence, no_moments
from jaxpen._oracles.sources import Table
from jaxpen._oracles.term_oracle import Tangent, TermOracle
from jaxpen._verify.certificate import exact_tangent

WHOLE = np.int32(2**31 - 1)
"""In place of a number of chunks: every row of a table, or an exact term."""

_ALWAYS_WHOLE_ROWS = 512
_MOST_FIRST_ROWS = 4096


class Evaluation(NamedTuple):
    x: Array
    moments: tuple[Moments, ...]
    drift: Array
    """For each term, a bound on the rounding error that following its tangent has added."""


def linearization(moments: tuple[Moments, ...]) -> Linearization:
    return Linearization.stack([term.mean for term in moments]).without_void_rows()


class Sample:
    """Evaluates each term on the first chunks of its rows. A size is one count of chunks per term.

    Attributes:
        sequences: None for a term that is always evaluated whole.
        population: Each term's rows: none if it is exact, and infinitely many for an expectation.
    """

    def __init__(self, flat: FlatProblem, keys: Array) -> None:
        self.flat = flat
        self.population = np.array([_population(term) for term in flat.terms], np.float32)
        self.sequences = [
            RowSequence(term, flat, keys[index]) if rows > _ALWAYS_WHOLE_ROWS else None
            for index, (term, rows) in enumerate(zip(flat.terms, self.population, strict=True))
        ]
        self.can_grow = np.array([sequence is not None for sequence in self.sequences])
        self.chunk_rows = np.array([s.chunk_rows if s else 1 for s in self.sequences], np.float32)
        self.is_partial = bool(self.can_grow.any())
        # Where a pass is dear, a correction is worth predicting before the step is tried.
        self.predicts = self.is_partial and any(
            term.size and not term.is_affine for term in flat.constraints
        )

    def empty(self) -> tuple[Moments, ...]:
        return tuple(no_moments(term, self.flat) for term in self.flat.terms)

    def first_size(self) -> np.ndarray:
        """Enough groups to show the noise, and enough rows that the objective does not overfit."""
        size = np.full(len(self.sequences), WHOLE)
        for index, sequence in enumerate(self.sequences):
            if sequence is not None:
                rows = 64 if index else min(max(128, 2 * self.flat.n), _MOST_FIRST_ROWS)
                if 2 * rows < self.population[index]:
                    size[index] = math.ceil(max(rows / sequence.chunk_rows, 2 / sequence.groups))
        return size

    def rows(self, size: Array) -> Array:
        return jnp.where(size == WHOLE, self.population, size.astype(np.float32) * self.chunk_rows)

    def cost(self, size: Array, have: Array) -> Array:
        """The rows that `evaluate` visits to reach `size` from `have`."""
        added = jnp.where(size == WHOLE, self.rows(size), self.rows(size - have))
        return jnp.where(self.can_grow & (have == WHOLE), 0, added).sum()

    def evaluate(
        self, x: Array, size: Array, latest: Evaluation, extends: Array, most_drift: Array
    ) -> tuple[Evaluation, list[Work]]:
        """Every term at `x`. If that only `extends` `latest`, its rows are not read again.

        After one pass, an affine sum follows its tangent until its drift would pass `most_drift`.
        """
        found, drifts, work = [], [], []
        for index, (term, sequence) in enumerate(zip(self.flat.terms, self.sequences, strict=True)):
            earlier, drift = latest.moments[index], jnp.zeros((), x.dtype)
            if sequence is None:
                moments = self._whole(term, exact_tangent(term, x))
                work.append(Work(1, term.work(int(_population(term)))))
            else:
                known = select(extends, earlier, no_moments(term, self.flat))
                moments = sequence.extend(x, known, jnp.where(size[index] == WHOLE, 0, size[index]))
                work.append(Work(moments.chunks - known.chunks, term.work(sequence.chunk_rows)))
            if sequence is not None and isinstance(term.source, Table):
                mean, is_current, is_whole = earlier.mean, extends, size[index] == WHOLE
                if term.is_affine:
                    mean, drift = self._followed(mean, x - latest.x, latest.drift[index])
                    is_current |= drift <= most_drift
                due = is_whole & ~(is_current & (earlier.chunks == WHOLE))
                mean = when(due, lambda _, term=term: exact_tangent(term, x), mean)  # type: ignore[misc]
                moments = select(is_whole, self._whole(term, mean), moments)
                drift = jnp.where(is_whole & ~due, drift, 0)
                work.append(Work(due, term.work(term.source.count)))
            found.append(moments)
            drifts.append(drift)
        return Evaluation(x, tuple(found), jnp.stack(drifts)), work

    def _whole(self, term: TermOracle, mean: Tangent) -> Moments:
        return no_moments(term, self.flat)._replace(chunks=jnp.asarray(WHOLE), mean=mean)

    def _followed(self, tangent: Tangent, step: Array, drift: Array) -> tuple[Tangent, Array]:
        value, jacobian = tangent
        rounding = self.flat.epsilon * (norm(jacobian) * norm(step) + norm(value))
        return Tangent(value + dot(jacobian, step), jacobian), drift + rounding

    def predicted_values(self, x: Array, anchor: Array, moments: tuple[Moments, ...]) -> Array:
        """The constraints at `x`, from their tangents at `anchor` and one chunk: equation (5.2)."""
        parts = []
        for term, sequence, known in zip(
            self.flat.constraints, self.sequences[1:], moments[1:], strict=True
        ):
            if term.is_affine:
                parts.append(known.mean.value + dot(known.mean.jacobian, x - anchor))
            elif sequence is None:
                parts.append(term.on_all_rows(functools.partial(term.value, x)))
            else:
                rows = sequence.chunk_rows
                batch, _ = sequence.read(sequence.cursor(0, rows), rows)
                parts.append(corrected_value(term, x, anchor, known.mean, batch))
        return jnp.concatenate(parts)

    def most_prediction_rows(self) -> int:
        return MOST_PREDICTIONS * self.prediction_work()["samples"]

    def prediction_work(self) -> Counter[str]:
        """The counts of `predicted_values`."""
        work: Counter[str] = Counter()
        for index, term in enumerate(self.flat.constraints if self.predicts else [], 1):
            if term.is_affine:
                continue
            if sequence := self.sequences[index]:
                work.update(term.work(sequence.chunk_rows, values=2))
            else:
                work.update(term.work(int(_population(term)), derivatives=0))
        return work


def _population(term: TermOracle) -> float:
    if isinstance(term.source, Table):
        return term.source.count
    return 0 if term.source is None else math.inf
