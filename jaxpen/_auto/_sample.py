"""The sample on which `Auto` works: fixed between growths, and nested across them."""

import math
from collections import Counter

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._auto._trial import MOST_CORRECTIONS
from jaxpen._certificate import exact_tangent, exact_value
from jaxpen._counts import Counts, charge
from jaxpen._estimators import corrected_value
from jaxpen._linalg import dot
from jaxpen._moments import Moments, RowSequence, no_moments
from jaxpen._oracles import FlatProblem, Linearization
from jaxpen._sources import Table
from jaxpen._term_oracle import Tangent, TermOracle
from jaxpen._tree import select, when

WHOLE = np.int32(2**31 - 1)
"""In place of a number of chunks: every row of a table, or an exact term."""

_ALWAYS_WHOLE_ROWS = 512
_MOST_FIRST_ROWS = 4096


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
            term.size and not term.has_fixed_jacobian for term in flat.constraints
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
        self, x: Array, latest: tuple[Moments, ...], same_point: Array, size: Array, counts: Counts
    ) -> tuple[tuple[Moments, ...], Counts]:
        """Every term at `x`. If `latest` is from the `same_point`, its rows are not read again."""
        found = []
        for index, (term, sequence) in enumerate(zip(self.flat.terms, self.sequences, strict=True)):
            if sequence is None:
                found.append(self._whole(term, exact_tangent(term, x)))
                counts = charge(counts, **term.work(int(_population(term))))
                continue
            known = select(same_point, latest[index], no_moments(term, self.flat))
            moments = sequence.extend(x, known, jnp.where(size[index] == WHOLE, 0, size[index]))
            counts = charge(counts, moments.chunks - known.chunks, **term.work(sequence.chunk_rows))
            if isinstance(term.source, Table):
                due = (size[index] == WHOLE) & (moments.chunks != WHOLE)
                moments, counts = self._pass(term, x, due, moments, latest[index], counts)
            found.append(moments)
        return tuple(found), counts

    def _pass(
        self,
        term: TermOracle,
        x: Array,
        due: Array,
        otherwise: Moments,
        latest: Moments,
        counts: Counts,
    ) -> tuple[Moments, Counts]:
        """A pass over a whole table, if it is `due`."""
        assert isinstance(term.source, Table)
        rows = term.source.count
        # One row of a Jacobian comes almost free with its value.
        if term.size > 1 and term.has_fixed_jacobian:

            def with_values(_: object) -> Moments:
                return self._whole(term, latest.mean._replace(value=exact_value(term, x)))

            reuses = due & (latest.chunks == WHOLE)
            otherwise, due = when(reuses, with_values, otherwise), due & ~reuses
            counts = charge(counts, reuses, **term.work(rows, derivatives=0))
        moments = when(due, lambda _: self._whole(term, exact_tangent(term, x)), otherwise)
        return moments, charge(counts, due, **term.work(rows))

    def _whole(self, term: TermOracle, mean: Tangent) -> Moments:
        return no_moments(term, self.flat)._replace(chunks=jnp.asarray(WHOLE), mean=mean)

    def predicted_values(self, x: Array, anchor: Array, moments: tuple[Moments, ...]) -> Array:
        """The constraints at `x`, from their tangents at `anchor` and one chunk: equation (5.2)."""
        parts = []
        for term, sequence, known in zip(
            self.flat.constraints, self.sequences[1:], moments[1:], strict=True
        ):
            if term.has_fixed_jacobian:
                parts.append(known.mean.value + dot(known.mean.jacobian, x - anchor))
            elif sequence is None:
                parts.append(exact_value(term, x))
            else:
                rows = sequence.chunk_rows
                batch, _ = sequence.read(sequence.cursor(0, rows), rows)
                parts.append(corrected_value(term, x, anchor, known.mean, batch))
        return jnp.concatenate(parts)

    def most_prediction_rows(self) -> int:
        return MOST_CORRECTIONS * self.prediction_work()["samples"]

    def prediction_work(self) -> Counter[str]:
        """The counts of `predicted_values`."""
        work: Counter[str] = Counter()
        for index, term in enumerate(self.flat.constraints if self.predicts else [], 1):
            if term.has_fixed_jacobian:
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
