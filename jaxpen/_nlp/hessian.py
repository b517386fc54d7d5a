"""The Lagrangian's second derivatives, whole or as products, on runs of rows."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.counts import Work
from jaxpen._base.linalg import dot
from jaxpen._data.sparse import sparse_parts
from jaxpen._data.sparse_curvature import beside_products, diagonal_of_products
from jaxpen._nlp.differences import GradientDifferences
from jaxpen._nlp.flat import FlatProblem
from jaxpen._sources.batches import Batch
from jaxpen._sources.passes import sum_of_runs
from jaxpen._sources.sobol import BLOCK
from jaxpen._sources.sources import Table
from jaxpen._sources.work import MOST_OPERATIONS, operations
from jaxpen._terms.compiled import Oracle, TermGroup
from jaxpen._terms.single_index import single_index_expansion
from jaxpen._terms.statistic import Statistic
from jaxpen._terms.statistic_sequence import StatisticSequence
from jaxpen._terms.term import TermOracle, or_forward

# Each run of rows adds up a whole result, so short runs would mostly be overhead.
_RUN_WORK_PER_ENTRY, _MOST_RUN_ROWS = 64, 384
_MOST_ROWS = 2**30


class _Request(NamedTuple):
    group: TermGroup
    oracle: Oracle
    settings: Any
    parts: list[tuple[Any, ...]]
    runs: Any

    def mean(self, vector: Array | None) -> Any:
        found = self.group.each(self.oracle, self.settings, [(*p, vector) for p in self.parts])
        return sum(found) / xp.asarray(self.runs, found[0].dtype)


class HessianOracle:
    """A size is a number of runs for each term. Rows come in the order of the term's sample.

    Attributes:
        curved: Which terms are not affine.
        run_rows: The rows of one run: all of a short sum, and none of an exact or affine term.
        row_work: The work of one row, or of an exact term, in one call.
        has_sparse_rows: Which terms are curved, and have a sparse matrix among their data.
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
                unit = BLOCK if math.isinf(rows[index]) else 8
                rows[index] = unit * math.ceil(min(wanted, _MOST_RUN_ROWS) / unit)
                if isinstance(table := sequence.term.source, Table):
                    rows[index] = max(rows[index], min(table.least_run, table.count))
        self.has_sparse_rows = self.curved & [bool(sparse_parts(t.term)) for t in flat.terms]
        self.run_rows = self.curved * np.array(rows, np.int64)

    def runs_for(self, draws: int) -> Array:
        """Return the runs that cover each table, and so many `draws` of each expectation."""
        rows = np.array(
            [draws if math.isinf(t.population) else t.population for t in self._flat.terms]
        )
        return xp.asarray(np.ceil(np.maximum(rows, 1) / np.maximum(self.run_rows, 1)), np.int32)

    def exists(self) -> bool:
        """Whether autodiff gives second derivatives. If not, `differences` stands in."""
        known = self._flat.has_second_derivatives
        if self._dense not in known:
            known[self._dense] = self._prepare()
        return known[self._dense]

    def _prepare(self) -> bool:
        flat = self._flat
        codes = [term.term.fn.code for term in flat.terms if not term.is_affine]
        if not flat.is_sparse and any(operations(c.jaxpr) > MOST_OPERATIONS for c in codes):
            return False
        x, multipliers = xp.zeros(flat.n, flat.dtype), xp.zeros(flat.m, flat.dtype)
        calls = self._calls(x, multipliers, xp.ones(len(flat.terms), np.int32), is_blank=True)
        vector = None if self._dense else x
        return all(call.group.prepare(*call[1:3], *call.parts[0], vector) for call in calls)

    def differences(
        self, x: Array, multipliers: Array, runs: Array, sizes: Array
    ) -> GradientDifferences:
        rows = runs.astype(np.float32) * self.run_rows.astype(np.float32)
        return GradientDifferences(self._flat, self._key, x, multipliers, rows, sizes)

    @property
    def visits(self) -> int:
        """Return how often one Hessian or product reads each of its rows."""
        return 1 if self.exists() else 2 * self._flat.n if self._dense else 2

    def for_diagonal(
        self, x: Array, multipliers: Array, few: Array, runs: Array
    ) -> Callable[[Array], Array]:
        """A product to probe for the diagonal: on a `few` runs, but for sparse products on all."""
        if not self.has_sparse_rows.any():
            return self.product(x, multipliers, few)

        def part(call: _Request, change: Any) -> _Request:
            is_sparse = sparse_parts([term.term for term in call.group.terms])
            oracle = _transform_terms(call.oracle, change) if is_sparse else call.oracle
            return call._replace(oracle=oracle)

        calls = (part(call, diagonal_of_products) for call in self._calls(x, multipliers, runs))
        ones, plain = xp.ones_like(x), (_on_runs, _on_all_rows)
        diagonal = xp.abs(sum(call.mean(ones) for call in calls if call.oracle not in plain))
        others = [part(call, beside_products) for call in self._calls(x, multipliers, few)]
        return lambda vector: sum((call.mean(vector) for call in others), diagonal * vector)

    def matrix(self, x: Array, multipliers: Array, runs: Array, weight: Any = 1) -> Array:
        """Return the Hessian, in which the objective has this `weight`."""
        parts = (call.mean(None) for call in self._calls(x, multipliers, runs, weight=weight))
        hessian = sum(parts, xp.zeros((len(x), len(x)), x.dtype))
        return (hessian + hessian.T) / 2

    def product(
        self,
        x: Array,
        multipliers: Array,
        runs: Array,
        among: np.ndarray | None = None,
        weight: Any = 1,
    ) -> Callable[[Array], Array]:
        """The function that multiplies a vector by the Hessian, or by that `among` some terms."""
        calls = self._calls(x, multipliers, runs, among=among, weight=weight)
        return lambda vector: sum((call.mean(vector) for call in calls), 0 * vector)

    def work(self, runs: Array, calls: Any) -> list[Work]:
        """A row counts as one visit, and as n derivatives in a Hessian or two in a product."""
        flat, calls = self._flat, self.visits * xp.broadcast_to(calls, len(runs))
        derivatives = self._derivatives if self.exists() else 1
        return [
            Work(
                calls[index] * (runs[index] if flat.sequences[index] else 1),
                flat.terms[index].work(self.run_rows[index], derivatives=derivatives),
            )
            for index in np.flatnonzero(self.curved)
        ]

    def _calls(
        self,
        x: Array,
        multipliers: Array,
        runs: Array,
        *,
        among: np.ndarray | None = None,
        weight: Any = 1,
        is_blank: bool = False,
    ) -> list[_Request]:
        """Calls that are blank have the right shapes, and are only to be compiled."""
        flat, calls = self._flat, []
        weights, curved = flat.weights(multipliers, weight), self.curved
        if among is not None:
            weights, curved = [w * used for w, used in zip(weights, among, strict=True)], among
        for index, sequence in enumerate(flat.sequences):
            if sequence and curved[index]:
                rows = int(self.run_rows[index])
                # A row read twice would give the flat directions of a symmetry some curvature.
                count = xp.minimum(rows * runs[index], min(sequence.term.population, _MOST_ROWS))
                ranges: list[Any] = [(0, runs[index])]
                if is_host():
                    ranges = sequence.parts(
                        int(runs[index]), int(count) * float(self.row_work[index])
                    )
                cursors = (sequence.cursor(self._key, first, rows) for first, _ in ranges)
                table = sequence.term.source
                is_whole = is_host() and count == sequence.term.population
                if is_whole and isinstance(table, Table) and table.sparse_columns:
                    # Scattered sparse rows take several times as long to read.
                    cursors = (table.in_order(first * rows, rows) for first, _ in ranges)
                counts = (xp.minimum(last * rows, count) - first * rows for first, last in ranges)
                summary = None
                if isinstance(sequence, StatisticSequence):
                    summary = sequence.summary(x, self._key, count, is_blank=is_blank)
                shared = x, weights[index], summary
                parts = [(*shared, *part) for part in zip(cursors, counts, strict=True)]
                settings = rows, self._dense
                calls.append(_Request(sequence.compiled, _on_runs, settings, parts, count / rows))
        if curved[flat.unsampled].any():
            chosen = [weights[index] for index in flat.unsampled]
            calls.append(_Request(flat.compiled, _on_all_rows, self._dense, [(x, chosen)], 1))
        return calls


@functools.cache
def _transform_terms(oracle: Oracle, change: Any) -> Oracle:
    """`oracle`, for the Hessian of `change` of each term. Programs are kept by its identity."""
    return functools.partial(oracle, change=change)


def _on_batch(
    term: TermOracle,
    x: Array,
    weights: Array,
    vector: Array | None,
    batch: Batch | None,
    change: Any = None,
) -> Array:
    def sum_weighted(x: Array, batch: Batch | None = batch) -> Array:
        return dot(weights, term.value(x, batch))

    is_plain = vector is None and change is None and not sparse_parts(term.term)
    if is_plain and batch is not None and (found := single_index_expansion(sum_weighted, x, batch)):
        return found[2]
    gradient = or_forward(jax.grad)(change(sum_weighted) if change else sum_weighted)
    return jax.jacfwd(gradient)(x) if vector is None else jax.jvp(gradient, (x,), (vector,))[1]


def _on_runs(
    terms: list[TermOracle],
    settings: tuple[int, bool],
    x: Array,
    weights: Array,
    summary: Any,
    cursor: Any,
    count: Array,
    vector: Array | None,
    change: Any = None,
) -> Array:
    (term,), (rows, _) = terms, settings
    if isinstance(term, Statistic):
        term = term.about(summary)
    assert term.source is not None
    on_batch = functools.partial(_on_batch, term, x, weights, vector, change=change)
    zeros = jnp.zeros(x.shape * (1 + (vector is None)), x.dtype)
    return sum_of_runs(term.source, on_batch, cursor, rows, count, zeros)


def _on_all_rows(
    terms: list[TermOracle],
    _: bool,
    x: Array,
    weights: list[Array],
    vector: Array | None,
    change: Any = None,
) -> Any:
    return sum(
        term.on_all_rows(functools.partial(_on_batch, term, x, weight, vector, change=change))
        for term, weight in zip(terms, weights, strict=True)
        if not term.is_affine
    )
