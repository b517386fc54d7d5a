"""The Lagrangian's second derivatives, on a few rows of each sampled term."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.sequence import mean_of_runs
from jaxpen._oracles.sources import Batch
from jaxpen._oracles.term import TermOracle


class HessianOracle:
    def __init__(self, flat: FlatProblem, key: Array) -> None:
        self._flat, self._key = flat, key
        # Each run of rows adds an n×n matrix, so short runs would mostly be overhead.
        self.run_rows = [
            s.chunk_rows * math.ceil(min(3 * flat.n, 384) / s.chunk_rows) if s else term.population
            for s, term in zip(flat.sequences, flat.terms, strict=True)
        ]
        self.curved = [i for i, t in enumerate(flat.terms) if t.is_objective or not t.is_affine]

    def prepare(self, x: Array) -> bool:
        multipliers, runs = xp.zeros(self._flat.m, x.dtype), np.ones(len(self.run_rows), np.int32)
        return all(group.prepare(*call) for group, *call in self._calls(x, multipliers, runs))

    def __call__(self, x: Array, multipliers: Array, runs: Array) -> Array:
        hessian = sum(group(*call) for group, *call in self._calls(x, multipliers, runs))
        return (hessian + hessian.T) / 2

    def _calls(self, x: Array, multipliers: Array, runs: Array) -> list[Any]:
        flat, calls = self._flat, []
        weights = flat.weights(multipliers)
        for index in self.curved:
            if sequence := flat.sequences[index]:
                rows = self.run_rows[index]
                cursor = sequence.cursor(self._key, 0, rows)
                calls.append(
                    (sequence.compiled, _sampled, rows, x, weights[index], cursor, runs[index])
                )
        chosen = tuple(n for n, index in enumerate(flat.unsampled) if index in self.curved)
        if chosen:
            calls.append(
                (flat.compiled, _exact, chosen, x, [weights[flat.unsampled[n]] for n in chosen])
            )
        return calls


def _on_batch(term: TermOracle, x: Array, weights: Array, batch: Batch | None) -> Array:
    return jax.hessian(lambda x: dot(weights, term.value(x, batch)))(x)


def _sampled(terms, rows, x, weights, cursor, runs):
    (term,) = terms
    return mean_of_runs(
        term.source, functools.partial(_on_batch, term, x, weights), cursor, rows, runs
    )


def _exact(terms, chosen, x, weights):
    return sum(
        terms[n].on_all_rows(functools.partial(_on_batch, terms[n], x, w))
        for n, w in zip(chosen, weights)
    )
