"""The Jacobian of many constraints, from products with the colours of its pattern."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.linalg import dot, epsilon, irregular
from jaxpen._base.segments import take
from jaxpen._base.sparse_rows import Pattern, SparseRows, stacked_pattern
from jaxpen._base.tree import refuse_derivatives
from jaxpen._nlp.sparse.coloring import (
    Reading,
    jacobian_readings,
    locate_entries,
    multiply_by_colors,
)
from jaxpen._nlp.sparse.patterns import reproduces
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.term import Linearization, TermOracle

Map = Callable[[Array], Array]

_BLOCK = 8
"""The products in one call. It is fixed, so that compiling need not wait for the colours."""


class SparseJacobian:
    """`terms` are evaluated whole. Each pattern has a row for each of its term's values."""

    def __init__(self, terms: Sequence[TermOracle]) -> None:
        self._group, self._n = TermGroup(terms), terms[0].packing.size
        self._is_affine = all(term.is_affine for term in terms)
        self._affine_entries: np.ndarray | None = None
        self._sizes = self._n, sum(term.size for term in terms)

    def prepare(self, *, reverse: bool) -> bool:
        """Whether the terms have this mode. Its program starts to compile."""
        seeds = np.zeros(self._sizes[reverse], np.int32), np.zeros(self._sizes[reverse])
        return self._group.prepare(_products, reverse, np.zeros(self._n), *seeds, 0)

    def choose_modes(self, patterns: Sequence[Pattern]) -> tuple[bool, bool]:
        """Return whether forward mode may serve, and whether reverse mode may."""
        forward, reverse = (
            not reading.products or self.prepare(reverse=bool(side))
            for side, reading in enumerate(
                jacobian_readings(stacked_pattern(*patterns), True, True)
            )
        )
        return forward, reverse

    def use(self, patterns: Sequence[Pattern], modes: tuple[bool, bool]) -> None:
        self._patterns, self._pattern = patterns, stacked_pattern(*patterns)
        self._readings = jacobian_readings(self._pattern, *modes)
        self._probes_reverse = not self._readings[0].products and bool(self._readings[1].products)

    def linearizations(self, x: Array) -> list[Linearization]:
        """One for each term, once the pattern has passed a test at `x`."""
        probe = irregular(self._sizes[self._probes_reverse], 0, x.dtype)
        values, entries = (self._read_on_host if is_host() else self._read_traced)(x, probe)
        sizes = [(pattern.shape[0], pattern.size) for pattern in self._patterns]
        ends = itertools.pairwise(np.cumsum([(0, 0), *sizes], axis=0))
        return [
            Linearization(values[a:b], SparseRows(pattern, entries[first:last]))  # type: ignore[arg-type]
            for pattern, ((a, first), (b, last)) in zip(self._patterns, ends, strict=True)
        ]

    def _read_on_host(self, x: Any, probe: Array) -> tuple[Any, Any]:
        everywhere, reverse = np.zeros(len(probe), np.int32), self._probes_reverse
        values, (product, *_) = self._group(_products, reverse, x, everywhere, probe, 0)
        entries = self._affine_entries
        if entries is None:
            entries = np.zeros(self._pattern.size)
            for side, reading in enumerate(self._readings):
                self._read(entries, x, reading, bool(side))
            if not self._is_confirmed(entries, probe, product):
                raise RuntimeError(
                    "the constraints' Jacobian does not reproduce its own product with a vector, "
                    "as when a custom derivative rule is not linear in its tangents. Correct it."
                )
            self._affine_entries = entries if self._is_affine else None
        return values, entries

    def _read_traced(self, x: Array, probe: Array) -> tuple[Array, Array]:
        """A compiled run cannot raise, so entries that fail the test are NaN."""
        products = []
        for reverse, reading in enumerate(self._readings):
            found = x[:0, None]
            if reading.products or reverse == self._probes_reverse:
                seed = irregular(self._sizes[reverse], 0, x.dtype)
                values, times = _linearize(self._group.terms, x, bool(reverse))
                found = multiply_by_colors(times, reading, seed)
            products.append(found)
        joined = jnp.concatenate([found[:-1].ravel() for found in products])
        entries = take(joined, locate_entries(self._readings, self._sizes[::-1]))
        is_confirmed = self._is_confirmed(entries, probe, products[self._probes_reverse][-1])
        return refuse_derivatives((values, jnp.where(is_confirmed, entries, np.nan)))

    def _is_confirmed(self, entries: Any, probe: Array, product: Array) -> Any:
        """A pattern that missed an entry would let a wrong point pass as a solution."""

        def times(matrix: SparseRows, vector: Array) -> Array:
            return dot(vector, matrix) if self._probes_reverse else dot(matrix, vector)

        jacobian = SparseRows(self._pattern, entries)
        magnitudes = times(abs(jacobian), xp.abs(probe))
        floor = epsilon(probe) ** 0.4 * xp.maximum(magnitudes.max(), product.any())
        return reproduces(times(jacobian, probe), magnitudes, product, floor)

    def _read(self, entries: np.ndarray, x: np.ndarray, reading: Reading, reverse: bool) -> None:
        ones = np.ones(len(reading.colors))
        for first in range(0, reading.products, _BLOCK):
            _, products = self._group(_products, reverse, x, reading.colors, ones, first)
            for color, product in zip(range(first, reading.products), products, strict=False):
                reading.store(entries, color, product)


def _linearize(terms: list[TermOracle], x: Array, reverse: bool) -> tuple[Array, Map]:
    """Return the values at `x`, and the product with their Jacobian: from the left if `reverse`."""

    def evaluate(x: Array) -> Array:
        return jnp.concatenate([t.on_all_rows(functools.partial(t.value, x)) for t in terms])

    if reverse:
        values, pullback = jax.vjp(evaluate, x)
        return values, lambda seed: pullback(seed)[0]
    # Unlike `jax.linearize`, this keeps nothing of each step of a loop. XLA merges the rest.
    return evaluate(x), lambda seed: jax.jvp(evaluate, (x,), (seed,))[1]


def _products(
    terms: list[TermOracle], reverse: bool, x: Array, colors: Array, weights: Array, first: Array
) -> tuple[Array, Array]:
    """The terms' values, and the Jacobian's products with `weights` on a block of colours."""
    (values, times), numbers = _linearize(terms, x, reverse), np.arange(_BLOCK, dtype=np.int32)
    seeds = jnp.where(colors[None] == first + numbers[:, None], weights[None], 0)
    return values, jax.vmap(times)(seeds)
