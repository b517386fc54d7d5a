"""A cheap estimate of the constraints at a point near one where they are known."""

import functools
from collections import Counter
from typing import Any

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.term import Tangent, TermOracle


class Predictor:
    """Equation (5.2) on one chunk of each sampled term. An affine term needs no rows.

    Attributes:
        work: The counts of one prediction; empty if every constraint is affine.
    """

    def __init__(self, flat: FlatProblem, key: Array, is_wanted: bool) -> None:
        self._flat, self._key = flat, key
        self._curved = [
            i for i, t in enumerate(flat.terms) if i and t.size and not t.is_affine and is_wanted
        ]
        self.work: Counter[str] = Counter()
        for index in self._curved:
            term, sequence = flat.terms[index], flat.sequences[index]
            if sequence:
                self.work.update(term.work(sequence.chunk_rows, values=2))
            else:
                self.work.update(term.work(term.population, derivatives=0))

    def prepare(self, x: Array, tangents: list[Tangent]) -> None:
        for _, group, *call in self._calls(x, x, tangents):
            group.prepare(*call)

    def __call__(self, x: Array, anchor: Array, tangents: list[Tangent]) -> Array:
        """The constraints at `x`, given each term's tangent at `anchor`."""
        parts = [value + dot(jacobian, x - anchor) for value, jacobian in tangents]
        for indices, group, *call in self._calls(x, anchor, tangents):
            for index, value in zip(indices, group(*call), strict=True):
                parts[index] = value
        return xp.concatenate(parts[1:])

    def _calls(self, x: Array, anchor: Array, tangents: list[Tangent]) -> list[Any]:
        flat, calls = self._flat, []
        for index in self._curved:
            if sequence := flat.sequences[index]:
                rows = sequence.chunk_rows
                known = anchor, tangents[index], sequence.cursor(self._key, 0, rows)
                calls.append(([index], sequence.compiled, _corrected_value, rows, x, *known))
        if exact := [index for index in flat.unsampled if index in self._curved]:
            calls.append(
                (exact, flat.compiled, _values, tuple(map(flat.unsampled.index, exact)), x)
            )
        return calls


def _values(terms: list[TermOracle], chosen: tuple[int, ...], x: Array) -> list[Array]:
    return [terms[n].on_all_rows(functools.partial(terms[n].value, x)) for n in chosen]


def _corrected_value(
    terms: list[TermOracle], rows: int, x: Array, anchor: Array, known: Tangent, cursor: Any
) -> list[Array]:
    (term,) = terms
    assert term.source is not None
    return [term.corrected_value(x, anchor, known, term.source.read(cursor, rows)[0])]
