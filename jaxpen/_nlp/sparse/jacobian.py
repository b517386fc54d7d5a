"""The Jacobian of many constraints, from products with the colours of its pattern."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import epsilon, irregular
from jaxpen._base.sparse_rows import Pattern, SparseRows, stacked_pattern
from jaxpen._nlp.sparse.coloring import Reading, jacobian_readings
from jaxpen._nlp.sparse.patterns import reproduces
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.term import Linearization, TermOracle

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

    def use(self, patterns: Sequence[Pattern]) -> None:
        self._patterns, self._pattern = patterns, stacked_pattern(*patterns)
        readings = jacobian_readings(self._pattern, True, True)
        forward, reverse = (
            not reading.products or self.prepare(reverse=bool(side))
            for side, reading in enumerate(readings)
        )
        self._readings = jacobian_readings(self._pattern, forward, reverse)

    def linearizations(self, x: np.ndarray) -> list[Linearization]:
        """One for each term, once the pattern has passed a test at `x`."""
        reverse = not self._readings[0].products and bool(self._readings[1].products)
        probe = irregular(self._sizes[reverse], 0, x.dtype)
        everywhere = np.zeros(len(probe), np.int32)
        values, (product, *_) = self._group(_products, reverse, x, everywhere, probe, 0)
        entries = self._affine_entries
        if entries is None:
            entries = np.zeros(self._pattern.size)
            for side, reading in enumerate(self._readings):
                self._read(entries, x, reading, bool(side))
            _confirm(SparseRows(self._pattern, entries), probe, product, reverse)
            self._affine_entries = entries if self._is_affine else None
        sizes = [(pattern.shape[0], pattern.size) for pattern in self._patterns]
        ends = itertools.pairwise(np.cumsum([(0, 0), *sizes], axis=0))
        return [
            Linearization(values[a:b], SparseRows(pattern, entries[first:last]))  # type: ignore[arg-type]
            for pattern, ((a, first), (b, last)) in zip(self._patterns, ends, strict=True)
        ]

    def _read(self, entries: np.ndarray, x: np.ndarray, reading: Reading, reverse: bool) -> None:
        ones = np.ones(len(reading.colors))
        for first in range(0, reading.products, _BLOCK):
            _, products = self._group(_products, reverse, x, reading.colors, ones, first)
            for color, product in zip(range(first, reading.products), products, strict=False):
                reading.store(entries, color, product)


def _confirm(jacobian: SparseRows, probe: Any, product: np.ndarray, reverse: bool) -> None:
    """A pattern that missed an entry would let a wrong point pass as a solution."""
    matrix = jacobian.matrix.T if reverse else jacobian.matrix
    largest = max(abs(matrix).sum(1).max(), np.abs(product).max() > 0)
    if not reproduces(matrix, probe, product, epsilon(probe) ** 0.4 * largest):
        raise RuntimeError(
            "the constraints' Jacobian does not reproduce its own product with a vector, as when a "
            "custom derivative rule is not linear in its tangents. Correct the rule."
        )


def _products(
    terms: list[TermOracle], reverse: bool, x: Array, colors: Array, weights: Array, first: Array
) -> tuple[Array, Array]:
    """The terms' values, and the Jacobian's products with `weights` on a block of colours."""

    def values(x: Array) -> Array:
        return jnp.concatenate([t.on_all_rows(functools.partial(t.value, x)) for t in terms])

    seeds = jnp.where(
        colors[None] == first + np.arange(_BLOCK, dtype=np.int32)[:, None], weights[None], 0
    )
    if reverse:
        found, pullback = jax.vjp(values, x)
        return found, jax.vmap(pullback)(seeds)[0]
    return jax.vmap(lambda seed: jax.jvp(values, (x,), (seed,)), out_axes=(None, 0))(seeds)
