"""The sample on which `Auto` works: fixed between growths, and nested across them."""

import functools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import Work
from jaxpen._base.linalg import dot, norm
from jaxpen._methods.auto.trial import MOST_PREDICTIONS
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._oracles.moments import Moments, no_moments
from jaxpen._oracles.sources import Table
from jaxpen._oracles.term import Tangent, TermOracle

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

    def __init__(self, flat: FlatProblem, key: Array) -> None:
        self.flat, self.key, self.sequences = flat, key, flat.sequences
        self.population = np.array([term.population for term in flat.terms], np.float32)
        self.can_grow = np.array([sequence is not None for sequence in self.sequences])
        self.chunk_rows = np.array([s.chunk_rows if s else 1 for s in self.sequences], np.float32)
        self.is_partial = bool(self.can_grow.any())
        # Where a pass is dear, a correction is worth predicting before the step is tried.
        self.predicts = self.is_partial and any(
            term.size and not term.is_affine for term in flat.constraints
        )

    def empty(self) -> tuple[Moments, ...]:
        return tuple(no_moments(term) for term in self.flat.terms)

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
        return xp.where(size == WHOLE, self.population, size.astype(np.float32) * self.chunk_rows)

    def cost(self, size: Array, have: Array) -> Array:
        """The rows that `evaluate` visits to reach `size` from `have`."""
        added = xp.where(size == WHOLE, self.rows(size), self.rows(size - have))
        return xp.where(self.can_grow & (have == WHOLE), 0, added).sum()

    def evaluate(
        self, x: Array, size: Array, latest: Evaluation, extends: Array, most_drift: Array
    ) -> tuple[Evaluation, list[Work]]:
        """Every term at `x`. If that only `extends` `latest`, its rows are not read again.

        After one pass, an affine sum follows its tangent until its drift would pass `most_drift`.
        """
        found, drifts, work, exact = [], [], [], self.flat.unsampled_tangents(x)
        for index, (term, sequence) in enumerate(zip(self.flat.terms, self.sequences, strict=True)):
            earlier, drift = latest.moments[index], xp.zeros((), x.dtype)
            if sequence is None:
                moments = self._whole(term, exact[index])
                work.append(Work(1, term.work(term.population)))
            else:
                known = select(extends, earlier, no_moments(term))
                moments = sequence.extend(
                    x, known, xp.where(size[index] == WHOLE, 0, size[index]), self.key
                )
                work.append(Work(moments.chunks - known.chunks, term.work(sequence.chunk_rows)))
            if sequence is not None and isinstance(term.source, Table):
                mean, is_current, is_whole = earlier.mean, extends, size[index] == WHOLE
                if term.is_affine:
                    mean, drift = self._followed(mean, x - latest.x, latest.drift[index])
                    is_current |= drift <= most_drift
                due = is_whole & ~(is_current & (earlier.chunks == WHOLE))
                mean = when(due, lambda _, s=sequence: s.whole(x), mean)  # type: ignore[misc]
                moments = select(is_whole, self._whole(term, mean), moments)
                drift = xp.where(is_whole & ~due, drift, 0)
                work.append(Work(due, term.work(term.source.count)))
            found.append(moments)
            drifts.append(drift)
        return Evaluation(x, tuple(found), xp.array(drifts)), work

    def _whole(self, term: TermOracle, mean: Tangent) -> Moments:
        return no_moments(term)._replace(chunks=xp.asarray(WHOLE), mean=mean)

    def _followed(self, tangent: Tangent, step: Array, drift: Array) -> tuple[Tangent, Array]:
        value, jacobian = tangent
        rounding = self.flat.epsilon * (norm(jacobian) * norm(step) + norm(value))
        return Tangent(value + dot(jacobian, step), jacobian), drift + rounding

    def predicted_values(self, x: Array, anchor: Array, moments: tuple[Moments, ...]) -> Array:
        """The constraints at `x`, from their tangents at `anchor` and one chunk: equation (5.2)."""
        flat, parts = self.flat, {}
        chosen = tuple(n for n, i in enumerate(flat.unsampled) if i and not flat.terms[i].is_affine)
        if chosen:
            parts = dict(
                zip(
                    (flat.unsampled[n] for n in chosen),
                    flat.compiled(_values, chosen, x),
                    strict=True,
                )
            )
        for index, term in enumerate(flat.constraints, 1):
            known, sequence = moments[index].mean, self.sequences[index]
            if term.is_affine:
                parts[index] = known.value + dot(known.jacobian, x - anchor)
            elif sequence:
                cursor = sequence.cursor(self.key, 0, sequence.chunk_rows)
                parts[index] = sequence.compiled(
                    _corrected, sequence.chunk_rows, x, anchor, known, cursor
                )
        return xp.concatenate([parts[i] for i in sorted(parts)])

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
                work.update(term.work(term.population, derivatives=0))
        return work


def _values(terms, chosen, x):
    return [terms[n].on_all_rows(functools.partial(terms[n].value, x)) for n in chosen]


def _corrected(terms, rows, x, anchor, known, cursor):
    (term,) = terms
    return term.corrected_value(x, anchor, known, term.source.read(cursor, rows)[0])
