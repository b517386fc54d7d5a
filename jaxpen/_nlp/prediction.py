"""A cheap estimate of the constraints at a point near one where they are known."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Work
from jaxpen._base.linalg import dot
from jaxpen._nlp.flat import FlatProblem
from jaxpen._sources.passes import sum_of_runs
from jaxpen._terms.statistic import Statistic
from jaxpen._terms.term import Linearization, TermOracle


class Predictor:
    """Equation (5.2) on the first chunks of each sampled term. An affine term needs no rows.

    Attributes:
        curved: The terms that need evaluating, by index.
    """

    def __init__(self, flat: FlatProblem, key: Array, is_wanted: bool) -> None:
        self._flat, self._key = flat, key
        terms = list(enumerate(flat.terms))[1:] if is_wanted else []
        # A few rows say nothing of a statistic. Its error is mended once a step has shown it.
        terms = [(index, term) for index, term in terms if not isinstance(term, Statistic)]
        self.curved = [index for index, term in terms if term.size and not term.is_affine]

    def work(self, runs: Any, calls: Any) -> list[Work]:
        terms, sequences = self._flat.terms, self._flat.sequences
        return [
            Work(calls * runs[index], terms[index].work(sequence.chunk_rows, values=2))
            if (sequence := sequences[index])
            else Work(calls, terms[index].work(terms[index].population, derivatives=0))
            for index in self.curved
        ]

    def prepare(self, x: Array) -> None:
        for _, group, *call in self._calls(x, x, xp.ones(len(self._flat.terms), np.int32)):
            group.prepare(*call)

    def __call__(
        self, x: Array, anchor: Array, linearizations: list[Linearization], runs: Array
    ) -> Array:
        """The constraints at `x`, given the linearisations at `anchor`, from `runs` chunks."""
        parts = [value + dot(jacobian, x - anchor) for value, jacobian in linearizations]
        for indices, group, *call in self._calls(x, anchor, runs):
            for index, value in zip(indices, group(*call), strict=True):
                if self._flat.sequences[index]:
                    value = parts[index] + value / runs[index].astype(value.dtype)
                parts[index] = value
        return xp.concatenate(parts[1:])

    def _calls(self, x: Array, anchor: Array, runs: Array) -> list[Any]:
        flat = self._flat
        calls: list[Any] = []
        for index in self.curved:
            if sequence := flat.sequences[index]:
                rows = sequence.chunk_rows
                sample = sequence.cursor(self._key, 0, rows), rows * runs[index]
                calls.append(([index], sequence.compiled, _error, rows, x, anchor, *sample))
        if exact := [index for index in flat.unsampled if index in self.curved]:
            chosen = tuple(map(flat.unsampled.index, exact))
            calls.append((exact, flat.compiled, _values, chosen, x))
        return calls


def _values(terms: list[TermOracle], chosen: tuple[int, ...], x: Array) -> list[Array]:
    return [terms[n].on_all_rows(functools.partial(terms[n].value, x)) for n in chosen]


def _error(
    terms: list[TermOracle], rows: int, x: Array, anchor: Array, cursor: Any, count: Array
) -> list[Array]:
    (term,) = terms
    assert term.source is not None
    on_batch = functools.partial(term.second_order_error, x, anchor)
    return [sum_of_runs(term.source, on_batch, cursor, rows, count, jnp.zeros(term.size, x.dtype))]
