"""The optimality conditions on all of each table, and on fixed draws of each expectation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import dot
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._oracles.sources import Batch, Stream, Table, chunked_mean, mean_of_draws
from jaxpen._oracles.term import TermOracle, or_forward

T = TypeVar("T")

DRAWS = 2**16
"""The draws of an expectation in one block."""
_LONG_CHUNK_WORK = 2**24


class Conditions(NamedTuple):
    """L = f + λᵀc, its gradient, and the stacked constraints c."""

    lagrangian: Array
    gradient: Array
    values: Array


class Lagrangian:
    """Every expectation draws with the same `key`, so redundant ones stay redundant."""

    def __init__(self, flat: FlatProblem, key: Array) -> None:
        self.flat, self._key = flat, key

    def linearization(self, x: Array, blocks: Array | int = 1) -> Linearization:
        """With so many `blocks` of draws. All other methods read only the first."""

        def tangent(term: TermOracle) -> Any:
            on_block = functools.partial(self._mean, term, functools.partial(term.tangent, x))
            if not isinstance(term.source, Stream) or isinstance(blocks, int):
                return on_block()

            def absorb(block: Array, mean: Any) -> Any:
                share = 1 / (block + 1).astype(x.dtype)
                return jax.tree.map(lambda a, b: a + share * (b - a), mean, on_block(block))

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_block))
            return jax.lax.fori_loop(0 * blocks, blocks, absorb, zeros)

        found = Linearization.stack([tangent(term) for term in self.flat.terms])
        return found.without_void_rows(x, self.flat.is_affine)

    def conditions(self, x: Array, multipliers: Array, *, by_data: bool = False) -> Conditions:
        """`by_data` suits a derivative with respect to the problem, in place of the point."""
        parts = []
        for term, weights in zip(self.flat.terms, self.flat.weights(multipliers), strict=True):
            on_batch = functools.partial(_weighted_gradient, term, x, weights)
            parts.append(self._mean(term, on_batch, by_data=by_data))
        values = jnp.concatenate([value for _, value in parts])
        gradient = functools.reduce(jnp.add, [gradient for gradient, _ in parts])
        return Conditions(values[0] + dot(multipliers, values[1:]), gradient, values[1:])

    def hessian_times(self, x: Array, multipliers: Array, vector: Array) -> Array:
        def gradient(x: Array) -> Array:
            pairs = zip(self.flat.terms, self.flat.weights(multipliers), strict=True)
            parts = (
                self._mean(term, functools.partial(_weighted_gradient, term, x, weights))[0]
                for term, weights in pairs
                if not term.is_affine
            )
            return sum(parts, jnp.zeros_like(x))

        return jax.jvp(gradient, (x,), (vector,))[1]

    def mean_over_scores(
        self,
        statistic: Callable[[Conditions], T],
        group: Sequence[int],
        x: Array,
        multipliers: Array,
        means: Linearization,
    ) -> T:
        """The mean of `statistic` over batches of the rows that the terms in `group` share.

        It is given each row's score: what the row adds to the conditions, less their mean.
        """
        flat, weights = self.flat, self.flat.weights(multipliers)

        def scores(index: int, batch: Batch) -> Conditions:
            def of_row(row: Any, weight: Array | None) -> Conditions:
                alone = Batch(jax.tree.map(lambda a: a[None], row), None)
                gradient, value = _weighted_gradient(flat.terms[index], x, weights[index], alone)
                values = jnp.zeros_like(multipliers)
                if index == 0:
                    gradient, value = gradient - means.gradient, value - means.objective
                else:
                    rows = flat.slices[index - 1]
                    gradient -= dot(weights[index], means.jacobian[rows])
                    value -= means.values[rows]
                    values = values.at[rows].set(value)
                score = Conditions(dot(weights[index], value), gradient, values)
                return score if weight is None else jax.tree.map(lambda a: weight * a, score)

            return jax.vmap(of_row)(*batch)

        first = flat.terms[group[0]]
        if isinstance(first.source, Stream):
            return self._mean(first, lambda batch: statistic(scores(group[0], batch)))

        def part(start: Array | int, size: int) -> T:
            rows, tables = start + jnp.arange(size), (flat.terms[i].source for i in group)
            each = [scores(i, t.fetch(rows)) for i, t in zip(group, tables, strict=True) if t]
            return statistic(jax.tree.map(lambda *parts: sum(parts), *each))

        assert first.source is not None
        return chunked_mean(part, first.source.count, first.source.chunk)

    def _mean(
        self,
        term: TermOracle,
        on_batch: Callable[[Any], T],
        block: Array | int = 0,
        *,
        by_data: bool = False,
    ) -> T:
        """The one way to a term's value. It takes the term to be a plain mean of its rows."""
        if by_data and term.source is not None:
            # Reverse mode would keep the intermediate values of every chunk.
            on_batch = jax.checkpoint(on_batch, prevent_cse=False)
        if isinstance(term.source, Stream):
            return mean_of_draws(term.source, on_batch, jax.random.fold_in(self._key, block), DRAWS)
        if by_data and isinstance(term.source, Table):
            # In reverse mode each chunk adds up an array as large as the table.
            rows = max(term.source.chunk, int(_LONG_CHUNK_WORK / term.row_work))
            return term.source.mean(on_batch, rows)
        return term.on_all_rows(on_batch)


def finite_rows(term: TermOracle, x: Array) -> Array:
    """Which rows of a table hold finite numbers and give a finite value, whatever their weight."""
    assert isinstance(term.source, Table)

    def is_finite(row: Any) -> Array:
        value = term.value(x, Batch(jax.tree.map(lambda a: a[None], row), None))
        reals = [a for a in jax.tree.leaves(row) if jnp.issubdtype(a.dtype, jnp.inexact)]
        return jnp.array([jnp.isfinite(a).all() for a in (value, *reals)]).all()

    rows = min(term.source.chunk, term.source.count)
    return jax.lax.map(is_finite, term.term.data, batch_size=rows)


def _weighted_gradient(
    term: TermOracle, x: Array, weights: Array, batch: Batch | None
) -> tuple[Array, Array]:
    """The gradient of the term's share of the Lagrangian, and the term's value."""

    def share(x: Array) -> tuple[Array, Array]:
        value = term.value(x, batch)
        return dot(weights, value), value

    return or_forward(jax.grad)(share, has_aux=True)(x)
