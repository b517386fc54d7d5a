"""The Lagrangian's second derivatives, whole or as products, on runs of each sampled term's rows."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Work
from jaxpen._base.linalg import dot
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.sequence import mean_of_runs
from jaxpen._oracles.sources import Batch
from jaxpen._oracles.term import TermOracle, or_forward
from jaxpen._oracles.work import operations

# Each run of rows adds up a whole result, so short runs would mostly be overhead.
_RUN_WORK_PER_ENTRY, _MOST_RUN_ROWS = 64, 384
_MOST_OPERATIONS = 2000
"""The second derivatives of longer code, such as an unrolled loop, take minutes to compile."""


class HessianOracle:
    """A size is a number of runs for each term. Rows come in the order of the term's sample.

    Attributes:
        curved: Which terms are not affine.
        run_rows: The rows of one run: all of a short sum, and none of an exact or affine term.
        row_work: The work of one row, or of an exact term, in one call.
    """

    def __init__(self, flat: FlatProblem, key: Array, *, dense: bool) -> None:
        self._flat, self._key, self._dense = flat, key, dense
        self._derivatives = flat.n if dense else 2
        self.curved = np.array([not term.is_affine for term in flat.terms])
        self.row_work = self.curved * np.array([t.work_of(self._derivatives) for t in flat.terms])
        rows = [term.population for term in flat.terms]
        for index, sequence in enumerate(flat.sequences):
            if sequence:
                entries = flat.n**2 if dense else flat.n
                wanted = _RUN_WORK_PER_ENTRY * entries / max(self.row_work[index], 1)
                chunks = math.ceil(min(wanted, _MOST_RUN_ROWS) / sequence.chunk_rows)
                rows[index] = chunks * sequence.chunk_rows
        self.run_rows = self.curved * np.array(rows, np.int64)

    def exists(self) -> bool:
        """Whether the terms have second derivatives. Callbacks and custom rules may lack them."""
        known = self._flat.has_second_derivatives
        if self._dense not in known:
            known[self._dense] = self._prepare()
        return known[self._dense]

    def _prepare(self) -> bool:
        flat = self._flat
        codes = [term.term.fn.code for term in flat.terms if not term.is_affine]
        if any(operations(code.jaxpr) > _MOST_OPERATIONS for code in codes):
            return False
        x, multipliers = xp.zeros(flat.n, flat.dtype), xp.zeros(flat.m, flat.dtype)
        calls = self._calls(x, multipliers, np.ones(len(flat.terms), np.int32))
        return all(group.prepare(*call, None if self._dense else x) for group, *call in calls)

    def matrix(self, x: Array, multipliers: Array, runs: Array) -> Array:
        parts = (group(*call, None) for group, *call in self._calls(x, multipliers, runs))
        hessian = sum(parts, xp.zeros((len(x), len(x)), x.dtype))
        return (hessian + hessian.T) / 2

    def product(self, x: Array, multipliers: Array, runs: Array) -> Any:
        """The function that multiplies a vector by the Hessian."""
        calls = self._calls(x, multipliers, runs)
        return lambda vector: sum((group(*call, vector) for group, *call in calls), 0 * vector)

    def work(self, runs: Array, calls: Array) -> list[Work]:
        """A row counts as one visit, and as n derivatives in a Hessian or two in a product."""
        flat = self._flat
        return [
            Work(
                calls * (runs[index] if flat.sequences[index] else 1),
                flat.terms[index].work(self.run_rows[index], derivatives=self._derivatives),
            )
            for index in np.flatnonzero(self.curved)
        ]

    def _calls(self, x: Array, multipliers: Array, runs: Array) -> list[Any]:
        flat, calls = self._flat, []
        weights = flat.weights(multipliers)
        for index, sequence in enumerate(flat.sequences):
            if sequence and self.curved[index]:
                rows = int(self.run_rows[index])
                sample = sequence.cursor(self._key, 0, rows), runs[index]
                calls.append(
                    (sequence.compiled, _on_runs, (rows, self._dense), x, weights[index], *sample)
                )
        if self.curved[flat.unsampled].any():
            chosen = [weights[index] for index in flat.unsampled]
            calls.append((flat.compiled, _on_all_rows, self._dense, x, chosen))
        return calls


def _on_batch(
    term: TermOracle, x: Array, weights: Array, vector: Array | None, batch: Batch | None
) -> Array:
    def gradient(x: Array) -> Array:
        return or_forward(jax.grad)(lambda x: dot(weights, term.value(x, batch)))(x)

    return jax.jacfwd(gradient)(x) if vector is None else jax.jvp(gradient, (x,), (vector,))[1]


def _on_runs(
    terms: list[TermOracle],
    settings: tuple[int, bool],
    x: Array,
    weights: Array,
    cursor: Any,
    runs: Array,
    vector: Array | None,
) -> Array:
    (term,), (rows, _) = terms, settings
    assert term.source is not None
    on_batch = functools.partial(_on_batch, term, x, weights, vector)
    return mean_of_runs(
        term.source, on_batch, cursor, rows, runs, x.shape * (1 + (vector is None)), x.dtype
    )


def _on_all_rows(
    terms: list[TermOracle], _: bool, x: Array, weights: list[Array], vector: Array | None
) -> Any:
    return sum(
        term.on_all_rows(functools.partial(_on_batch, term, x, weight, vector))
        for term, weight in zip(terms, weights, strict=True)
        if not term.is_affine
    )
