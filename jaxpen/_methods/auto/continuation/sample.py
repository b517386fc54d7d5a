"""The sample average approximation on which `Auto` works: fixed, until it grows by more rows.

See Shapiro, Dentcheva and Ruszczyński (2009), chapter 5.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import Work
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.step.sqp.steering import MOST_CORRECTIONS
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.linearization import ProblemLinearization
from jaxpen._nlp.prediction import Predictor
from jaxpen._terms.moments import Moments
from jaxpen._terms.sequence import RowSequence, exact_linearizations
from jaxpen._terms.term import Linearization

WHOLE = np.int32(2**31 - 1)
"""In place of a number of chunks: every row of a table, or an exact term."""
_FIRST_ROWS = 64
"""For a constraint. The objective starts with twice as many, or two for each parameter."""
_MOST_FIRST_ROWS = 4096
_ROWS_PER_COLUMN = 8
"""Of a sparse matrix. A row tells of few columns, so a smaller sample fits its own noise."""
WHOLE_FROM_SHARE = 0.25
"""Scattered rows are slower to read than a whole table in order."""
_AMPLE_EVALUATIONS = 100.0
"""With a budget for fewer, rows do more good in the gradient than in the Hessian."""
_PREDICTION_PASSES = 50.0
"""With a Jacobian of so many rows, the second-order error is found on the whole sample."""


class Evaluation(NamedTuple):
    """The linearisation of every term at `x` on the sample, in the user's units."""

    x: Array
    moments: tuple[Moments, ...]
    drift: Array
    """For each term, a bound on the rounding error that extrapolating it has added."""
    deviations: Array
    """For each value, the standard deviation of one row's, as the last partial sample showed it."""

    @property
    def at(self) -> ProblemLinearization:
        return ProblemLinearization.stack([term.mean for term in self.moments])

    def shift(self, changes: Array) -> "Evaluation":
        """Return the evaluation with `changes` added to the terms' values, one for each."""
        moments = (
            term._replace(mean=term.mean._replace(value=term.mean.value + changes[index]))
            for index, term in enumerate(self.moments)
        )
        return self._replace(moments=tuple(moments))


def finite_terms(evaluation: Any) -> Array:
    return xp.array([all_finite(term.mean) for term in evaluation.moments])


class Sample:
    """The sample: the first chunks of each term's rows. A size is one count of chunks per term."""

    def __init__(self, flat: FlatProblem, key: Array) -> None:
        self.flat, self.key = flat, key
        self.population = np.array([term.population for term in flat.terms], np.float32)
        self.can_grow = np.array([sequence is not None for sequence in flat.sequences])
        self.chunk_rows = np.array([s.chunk_rows if s else 1 for s in flat.sequences], np.float32)
        self.rereads = np.array([bool(s and s.rereads) for s in flat.sequences])
        self.least_rows = np.array([term.least_rows for term in flat.terms], np.float32)
        self.sparse_columns = [t.source.sparse_columns if t.source else 0 for t in flat.terms]
        self.is_partial = bool(self.can_grow.any())
        self.predictor = Predictor(flat, key, self.is_partial)
        # Those that an iteration may need, at one chunk of each term.
        most = self.predictor.work(np.ones(len(flat.terms), int), 2 * MOST_CORRECTIONS)
        # A limit on every row may need a pass to begin its round, and one to end it.
        passes = sum(2 * limit.table.population for limit in flat.row_limits.values())
        self.prediction_rows = np.float32(passes + sum(n * work["samples"] for n, work in most))

    def prepare(self, x: Array, size: Array, second_derivatives: Callable[[], Any]) -> None:
        """Start to compile the host's programs. Each compiles while the next is traced."""
        flat = self.flat
        for sequence, chunks in zip(flat.sequences, size, strict=True):
            if sequence:
                sequence.prepare(x, self.key, is_whole=chunks == WHOLE)
        if flat.unsampled and not flat.is_sparse:
            flat.compiled.prepare(exact_linearizations, None, x)
        second_derivatives()
        if not flat.is_sparse:
            self.predictor.prepare(x)

    def empty_evaluation(self, x: Array) -> Evaluation:
        sizes = len(self.flat.terms), 1 + self.flat.m
        return Evaluation(x, self.flat.no_moments(), *(xp.zeros(size, x.dtype) for size in sizes))

    def first_size(self) -> np.ndarray:
        """Enough groups to show the noise, and enough rows that the objective does not overfit."""
        size, least = np.full(len(self.flat.terms), WHOLE), _FIRST_ROWS
        first = min(2 * max(least, self.flat.n), _MOST_FIRST_ROWS)
        for index, sequence in enumerate(self.flat.sequences):
            rows = max(least, WHOLE_FROM_SHARE * first) if index else first
            rows = max(rows, self.flat.terms[index].least_rows)
            rows = max(rows, _ROWS_PER_COLUMN * self.sparse_columns[index])
            if sequence and 2 * rows < self.population[index]:
                size[index] = math.ceil(max(rows / sequence.chunk_rows, 2 / sequence.groups))
        return size

    def rows(self, size: Array) -> Array:
        return xp.where(size == WHOLE, self.population, size.astype(np.float32) * self.chunk_rows)

    def cost(self, size: Array, have: Array | int = 0) -> Array:
        """The rows that `evaluate` visits to reach `size` from `have`."""
        added = xp.where(size == WHOLE, self.population, self.rows(size - have * ~self.rereads))
        return xp.where(self.can_grow & (have == WHOLE), 0, added).sum()

    def is_tight(self, size: Array, budget: Array) -> Array:
        return budget < _AMPLE_EVALUATIONS * self.cost(size)

    def prediction_runs(self, size: Array, budget: Array) -> Array:
        """One chunk, and more as far as a term's values are cheap beside its Jacobian."""
        passes = np.array([min(term.size, self.flat.n) - 1 for term in self.flat.terms], np.float32)
        share = np.minimum(passes / _PREDICTION_PASSES, 1) * ~self.is_tight(size, budget)
        return xp.clip(share * self.rows(size) / self.chunk_rows, 1, 2**16).astype(np.int32)

    def evaluate(
        self,
        x: Array,
        size: Array,
        x_scale: Array,
        latest: Evaluation,
        extends: Array,
        most_drift: Array,
    ) -> tuple[Evaluation, list[Work]]:
        """Every term at `x`. If that only `extends` `latest`, its rows are not read again.

        After one pass, an affine sum is extrapolated until its drift would pass `most_drift`.
        """
        flat, work = self.flat, []
        found, drifts = list(flat.no_moments()), [xp.zeros((), x.dtype)] * len(flat.terms)
        deviations = [latest.deviations[:1], *(latest.deviations[1:][rows] for rows in flat.slices)]
        for index, linearization in flat.unsampled_linearizations(x).items():
            found[index] = found[index]._replace(chunks=xp.asarray(WHOLE), mean=linearization)
            work.append(Work(1, flat.terms[index].work(flat.terms[index].population)))
        x_scale = xp.array([x_scale, xp.ones_like(x_scale)][: flat.spreads])
        for index, sequence in enumerate(flat.sequences):
            if sequence is None:
                continue
            term, empty, earlier = sequence.term, found[index], latest.moments[index]
            is_whole, known = size[index] == WHOLE, select(extends, earlier, empty)
            chunks = xp.where(is_whole, 0, size[index])
            found[index] = part = sequence.extend(x, known, chunks, self.key, x_scale)
            added = part.chunks - known.chunks
            read = part.chunks * (added > 0) if sequence.rereads else added
            work.append(Work(read, term.work(sequence.chunk_rows)))
            deviations[index] = xp.where(is_whole, deviations[index], _deviation(sequence, part))
            if math.isinf(term.population):
                continue
            mean, is_current, drift = earlier.mean, extends, drifts[index]
            if term.is_affine:
                mean, magnitude = _extrapolate(mean, x - latest.x)
                drift = latest.drift[index] + flat.epsilon * norm(magnitude + deviations[index])
                is_current |= drift <= most_drift
            due = is_whole & ~(is_current & (earlier.chunks == WHOLE))
            mean = when(due, lambda _, sequence=sequence: sequence.whole(x), mean)  # type: ignore[misc]
            found[index] = select(
                is_whole, empty._replace(chunks=xp.asarray(WHOLE), mean=mean), part
            )
            drifts[index] = xp.where(is_whole & ~due, drift, 0)
            work.append(Work(due, term.work(term.population)))
        return Evaluation(x, tuple(found), xp.array(drifts), xp.concatenate(deviations)), work


def _extrapolate(linearization: Linearization, step: Array) -> tuple[Linearization, Array]:
    """An affine term after `step`, and the size of the numbers that this rounds."""
    value, jacobian = linearization
    magnitude = dot(abs(jacobian), xp.abs(step)) + xp.abs(value)
    return Linearization(value + dot(jacobian, step), jacobian), magnitude


def _deviation(sequence: RowSequence, moments: Moments) -> Array:
    groups = (moments.chunks * sequence.groups).astype(moments.value_spread.dtype)
    variance = divide(xp.maximum(moments.value_spread, 0), groups - 1)
    return xp.sqrt(variance * sequence.chunk_rows / sequence.groups)
