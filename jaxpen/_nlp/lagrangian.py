"""The optimality conditions on all of each table, and on fixed draws of each expectation."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import traced_once
from jaxpen._base.jaxprs import is_real
from jaxpen._base.keys import key_words
from jaxpen._base.linalg import dot
from jaxpen._linalg.exact_kkt import KKTMatrices
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._nlp.flat import FlatProblem, ProblemLinearization
from jaxpen._nlp.influence import (
    as_plain,
    draws_for,
    match_slope,
    mean_of_term,
    score_factor,
    widen_kernels,
)
from jaxpen._sources.batches import Batch, chunked_mean, in_pieces
from jaxpen._sources.sobol import BLOCK, REPLICATES
from jaxpen._sources.sources import Stream, Table
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.single_index import single_index_expansion
from jaxpen._terms.statistic import Statistic, Summary
from jaxpen._terms.tails import ChanceOracle
from jaxpen._terms.term import Linearization, TermOracle, or_forward

T = TypeVar("T")
Summaries = dict[int, Summary]
"""What the stand-ins need at one point, by their terms' indices."""

_LONG_CHUNK_WORK = 2**24
_MOST_COLUMNS = 128
_MOST_DENSE, _MOST_DENSE_STIFF = 400, 2048
"""With more parameters, a derivative takes the Hessian by its products."""
_FACTORED_ROWS = 2**12
"""Of a sampled term's sparse Hessian. Refinement on all the rows removes the error."""


class Conditions(NamedTuple):
    """L = f + λᵀc, its gradient, and the stacked constraints c."""

    lagrangian: Array
    gradient: Array
    values: Array


class _Layout(NamedTuple):
    """Where the scores of a group's terms go."""

    block_sizes: tuple[int, ...]
    starts: tuple[int, ...]
    """Of each term's values, among the `sampled` rows."""
    sampled: int


class Lagrangian:
    """The problem about `x`. Every expectation draws with `key`, so redundant ones stay so.

    Args:
        solved: The problem, smoothed as the run left it.
        curved: The same, unless kernels give it the curvature of its rows' kinks.
        blocks: Those of draws that give `means`. Derivatives read only the first.
        of_population: Whether the tables stand for a population. The Hessian is then formed.
        is_stiff: Whether kinks are smoothed so narrowly that conjugate gradients would be slow.

    Attributes:
        flat: The problem whose second derivatives serve.
    """

    def __init__(
        self,
        solved: FlatProblem,
        curved: FlatProblem,
        x: Array,
        *,
        key: Array,
        blocks: Array | int,
        of_population: bool,
        is_stiff: bool = False,
    ) -> None:
        self.x, self._solved, self._words = x, solved, key_words(key)
        most = _MOST_DENSE_STIFF if is_stiff else _MOST_DENSE
        self._dense = dense = not solved.is_sparse and (of_population or len(x) <= most)
        self._factored_rows = np.inf if of_population else max(_FACTORED_ROWS, 4 * len(x))
        self.flat, changed = widen_kernels(curved, x, tables=of_population)
        self._curved = {
            index: rows.compiled if (rows := self.flat.sequences[index]) else TermGroup([term])
            for index, term in enumerate(self.flat.terms)
            if not term.is_affine
        }
        self._linearizations, self._sharp = solved.unsampled_linearizations(x), Summaries()
        self._hessians: dict[int, Array] = {}
        for index, rows in enumerate(solved.sequences):
            if rows and isinstance(rows.term, Statistic):
                self._sharp[index] = rows.compiled(_summary, None, x, self._words, blocks)
                self._linearizations[index] = self._sharp[index].linearization
            elif rows and isinstance(rows.term.source, Stream):
                self._linearizations[index] = rows.compiled(_summary, None, x, self._words, blocks)
            elif rows and dense and index == 0 and index in self._curved and curved is solved:
                # The objective's Hessian waits for no multiplier, so one pass gives both.
                arrays = self._prepare_expansion(0, xp.ones(1, x.dtype), None)
                value, gradient, self._hessians[0] = rows.compiled(_expansion, None, *arrays)
                self._linearizations[0] = Linearization(value[None], gradient[None])
            elif rows:
                self._linearizations[index] = rows.whole(x)
        found = ProblemLinearization.stack(
            [self._linearizations[index] for index in sorted(self._linearizations)]
        )
        self.means = found.without_void_rows(x, solved.is_affine)
        self.summaries = self._sharp | self._summaries_of(changed, x)
        for index in changed:
            if isinstance(self.flat.terms[index], ChanceOracle):
                self.summaries[index] = match_slope(self._sharp[index], self.summaries[index])

    def summaries_at(self, x: Array) -> Summaries:
        """Those of another point."""
        stale = [n for n in self.summaries if not isinstance(self.flat.terms[n], ChanceOracle)]
        return self.summaries | self._summaries_of(stale, x)

    def _summaries_of(self, indices: list[int], x: Array) -> Summaries:
        return {n: self._curved[n](_summary, None, x, self._words, 1) for n in indices}

    def own_multipliers(self, reported: Array) -> Array:
        """A result's multipliers, for the terms as they stand here."""
        parts = [
            weights * (self.summaries[n].scales.per_count if isinstance(term, ChanceOracle) else 1)
            for n, (term, weights) in enumerate(
                zip(self.flat.terms, self.flat.weights(reported), strict=True)
            )
        ]
        return xp.concatenate(parts)[1:]

    def kkt_matrices(self, multipliers: Array) -> KKTMatrices:
        """Return H and J, with H in the form that suits the problem."""
        times, formed = traced_once(functools.partial(self._hessian_times, multipliers)), None
        if self._dense:
            formed = Hessian(self._dense_hessian(multipliers))
        elif self.flat.is_sparse:
            formed, is_exact = self._sparse_hessian(multipliers)
            times = formed.times if is_exact else times
        return KKTMatrices(times, formed, self.means.jacobian)

    def _sparse_hessian(self, multipliers: Array) -> tuple[Hessian, bool]:
        """Return the Hessian by its pattern, and whether it has read all that the products do."""
        flat: Any = self.flat
        hessians, has_rows = flat.hessians, [*map(bool, flat.sequences)]
        counts = np.array([term.population for term in flat.terms])
        rows = np.where(counts < np.inf, np.minimum(counts, self._factored_rows), _FACTORED_ROWS)
        runs = np.ceil(np.maximum(rows, 1) / np.maximum(hessians.oracle.run_rows, 1))
        hessian = hessians.at(self.x, multipliers, runs.astype(np.int32), xp.ones_like(self.x))
        is_partial = (has_rows & (rows < counts)).any() or flat.has_statistics
        return hessian, not (is_partial or hessian.remainder)

    def _dense_hessian(self, multipliers: Array) -> Array:
        weights, n = self.flat.weights(multipliers), len(self.x)
        calls = [
            (group, self._prepare_expansion(index, weights[index], self.summaries.get(index)))
            for index, group in self._curved.items()
            if index not in self._hessians
        ]
        parts = [group(_expansion, None, *arrays)[2] for group, arrays in calls]
        hessian = sum([*self._hessians.values(), *parts], xp.zeros((n, n), self.x.dtype))
        return (hessian + hessian.T) / 2

    def _prepare_expansion(
        self, index: int, weights: Array, summary: Summary | None
    ) -> tuple[Any, ...]:
        """The arguments of `_expansion`. The host compiles it beside the products to follow."""
        arrays = self.x, weights, summary, self._words
        if is_host():
            self._curved[index].prepare(_expansion, None, *arrays)
            self._curved[index].prepare(_slope, None, *arrays, self.x, weights)
        return arrays

    def _hessian_times(self, multipliers: Array, vector: Array) -> Array:
        point, direction = (self.x, multipliers), (vector, 0 * multipliers)
        return self.slope(point, direction, self.summaries)[1].gradient

    def slope(
        self, point: tuple[Array, Array], direction: tuple[Array, Array], summaries: Summaries
    ) -> tuple[Array, Conditions]:
        """The Lagrangian's gradient at (x, λ), and how the conditions change along `direction`."""
        (x, multipliers), (vector, turn) = point, direction
        weights, turns = self.flat.weights(multipliers), self.flat.weights(turn)
        turns[0], parts = 0 * turns[0], []
        for index, (_, jacobian) in sorted(self._linearizations.items()):
            if index in self._curved:
                arrays = x, weights[index], summaries.get(index), self._words, vector, turns[index]
                parts.append(self._curved[index](_slope, None, *arrays))
            else:
                forces = dot(weights[index], jacobian), dot(turns[index], jacobian)
                parts.append((*forces, dot(jacobian, vector)))
        gradients, changes, values = zip(*parts, strict=True)
        return functools.reduce(xp.add, gradients), _join_conditions(changes, values, multipliers)

    def mean_over_scores(
        self,
        statistic: Callable[[list[Array], Any], T],
        group: Sequence[Sequence[int]],
        multipliers: Array,
        given: Any,
    ) -> T:
        """Return the mean of `statistic(scores, given)` over the rows that `group`'s terms share.

        A row's score is what it adds to the Lagrangian, its gradient and the `sampled_rows`, less
        their mean. `scores` has a matrix of them for each block of terms in `group`.
        """
        flat, weights = self._solved, self.flat.weights(multipliers)
        indices, is_sampled = [index for block in group for index in block], sampled_rows(flat)
        starts = [int(is_sampled[: flat.slices[n - 1].start].sum()) if n else 0 for n in indices]
        layout = _Layout(tuple(map(len, group)), tuple(starts), int(is_sampled.sum()))
        centres = [(weights[n], self._linearizations[n], self._for_scores(n)) for n in indices]
        terms = TermGroup([flat.terms[index] for index in indices])
        return terms(_mean_over_scores, (statistic, layout), self.x, self._words, centres, given)

    def _for_scores(self, index: int) -> Summary | None:
        """A kernel would hide part of the rows' spread, but a quantile's slope needs one."""
        if (sharp := self._sharp.get(index)) is None:
            return None
        slope = self.summaries[index].inner.jacobian
        return sharp._replace(inner=sharp.inner._replace(jacobian=slope))


def sampled_rows(flat: FlatProblem) -> np.ndarray:
    """Return which rows of the constraints are means over data or draws."""
    is_sampled = np.array([term.source is not None for term in flat.constraints], bool)
    return np.repeat(is_sampled, np.array([term.size for term in flat.constraints], int))


def conditions_by_data(
    flat: FlatProblem, key: Array, x: Array, multipliers: Array, summaries: Summaries
) -> Conditions:
    """The conditions, in a form that suits a derivative with respect to the problem."""
    parts = []
    for index, (term, weights) in enumerate(
        zip(flat.terms, flat.weights(multipliers), strict=True)
    ):
        plain = as_plain(term, summaries.get(index))
        on_batch = functools.partial(_weighted_gradient, plain, x=x, weights=weights)
        if term.source is not None:
            # Reverse mode would keep the intermediate values of every chunk.
            on_batch = jax.checkpoint(on_batch, prevent_cse=False)  # type: ignore[assignment]
        if isinstance(term.source, Table):
            # In reverse mode each chunk adds up an array as large as the table.
            rows = max(term.source.chunk, int(_LONG_CHUNK_WORK / term.row_work))
            parts.append(term.source.mean(on_batch, rows))
        else:
            parts.append(mean_of_term(term, on_batch, key_words(key)))
    gradients, values = zip(*parts, strict=True)
    return _join_conditions(gradients, values, multipliers)


def finite_rows(term: TermOracle, x: Array) -> Array:
    """Which rows of a table hold finite numbers and give a finite value, whatever their weight."""
    assert isinstance(term.source, Table)

    def is_finite(row: Any) -> Array:
        value = TermOracle.value(term, x, Batch(jax.tree.map(lambda a: a[None], row), None))
        reals = [a for a in jax.tree.leaves(row) if is_real(a)]
        return jnp.array([jnp.isfinite(a).all() for a in (value, *reals)]).all()

    rows = min(term.source.chunk, term.source.count)
    return jax.lax.map(is_finite, term.term.data, batch_size=rows)


def _join_conditions(
    gradients: Sequence[Array], values: Sequence[Array], multipliers: Array
) -> Conditions:
    stacked = xp.concatenate(values)
    lagrangian = stacked[0] + dot(multipliers, stacked[1:])
    return Conditions(lagrangian, functools.reduce(xp.add, gradients), stacked[1:])


def _mean_over_scores(
    terms: list[TermOracle], settings: Any, x: Array, words: Array, centres: Any, given: Any
) -> Any:
    (statistic, layout), first = settings, terms[0]

    def scores(number: int, batch: Batch) -> Array:
        (weights, mean, summary), start = centres[number], layout.starts[number]
        term = as_plain(terms[number], summary, for_spread=True)

        def of_row(row: Any, weight: Array | None) -> Array:
            alone = Batch(jax.tree.map(lambda a: a[None], row), None)
            gradient, value = _weighted_gradient(term, alone, x, weights)
            gradient, value = gradient - dot(weights, mean.jacobian), value - mean.value
            values = jnp.zeros(layout.sampled, x.dtype)
            if not term.is_objective:
                values = values.at[start : start + term.size].set(value)
            score = jnp.concatenate([dot(weights, value)[None], gradient, values])
            return score if weight is None else weight * score

        return score_factor(terms[number]) * jax.vmap(of_row)(*batch)

    def by_replicate(batch: Batch) -> Array:
        each = scores(0, batch)
        return each.reshape(-1, REPLICATES, BLOCK, each.shape[1]).mean((0, 2))

    if first.has_replicates:
        means = mean_of_term(first, by_replicate, words, rows=REPLICATES * BLOCK)
        # Scaled, they stand for single draws whose mean would have the same error.
        return statistic([means * (draws_for(first) / REPLICATES) ** 0.5], given)
    if isinstance(first.source, Stream):
        return mean_of_term(first, lambda batch: statistic([scores(0, batch)], given), words)

    def part(start: Array | int, size: int) -> Any:
        tables = [term.source for term in terms if term.source]
        each = (scores(n, table.fetch(start + jnp.arange(size))) for n, table in enumerate(tables))
        return statistic([sum(itertools.islice(each, k)) for k in layout.block_sizes], given)

    assert first.source is not None
    return chunked_mean(part, first.source.count, first.source.chunk)


def _summary(
    terms: list[TermOracle], _: None, x: Array, words: Array, blocks: Array | int
) -> Summary | Linearization:
    term = as_plain(terms[0])

    def mean(on_batch: Callable[[Batch], Any]) -> Any:
        on_block = functools.partial(mean_of_term, term, on_batch, words)
        if not isinstance(term.source, Stream) or isinstance(blocks, int):
            return on_block()

        def absorb(block: Array, mean: Any) -> Any:
            share = 1 / (block + 1).astype(x.dtype)
            return jax.tree.map(lambda a, b: a + share * (b - a), mean, on_block(block))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_block))
        return jax.lax.fori_loop(np.int32(0), blocks, absorb, zeros)

    if isinstance(term, Statistic):
        return term.summary(x, mean)
    return mean(functools.partial(term.linearize, x))


def _slope(
    terms: list[TermOracle],
    _: None,
    x: Array,
    weights: Array,
    summary: Any,
    words: Array,
    *along: Array,
) -> tuple[Array, Array, Array]:
    """The gradient of the term's share, and the change of it and of the term's value."""
    term = as_plain(terms[0], summary)

    def on_batch(batch: Batch | None) -> tuple[Array, Array, Array]:
        function = functools.partial(_weighted_gradient, term, batch)
        (gradient, _), changes = jax.jvp(function, (x, weights), along)
        return gradient, *changes

    return mean_of_term(term, on_batch, words)


def _expansion(
    terms: list[TermOracle], _: None, x: Array, weights: Array, summary: Any, words: Array
) -> tuple[Array, Array, Array]:
    """The term's share of the Lagrangian, with its gradient and its Hessian."""
    term, width = as_plain(terms[0], summary), min(len(x), _MOST_COLUMNS)

    def share(x: Array, batch: Batch | None) -> Array:
        return dot(weights, term.value(x, batch))

    def on_batch(batch: Batch | None) -> tuple[Array, Array, Array]:
        if batch is not None and (found := single_index_expansion(share, x, batch)):
            return found
        gradient = functools.partial(_weighted_gradient, term, batch, weights=weights)
        (slope, value), linear = jax.linearize(gradient, x)
        axes = jnp.eye(len(x), dtype=x.dtype)
        columns = jax.lax.map(lambda axis: linear(axis)[0], axes, batch_size=width)
        return dot(weights, value), slope, columns

    if term.source is None:
        return on_batch(None)
    return mean_of_term(term, in_pieces(on_batch, term.source.capacity.fitting(width)), words)


def _weighted_gradient(
    term: TermOracle, batch: Batch | None, x: Array, weights: Array
) -> tuple[Array, Array]:
    """The gradient of the term's share of the Lagrangian, and the term's value."""

    def share(x: Array) -> tuple[Array, Array]:
        value = term.value(x, batch)
        return dot(weights, value), value

    return or_forward(jax.grad)(share, has_aux=True)(x)
