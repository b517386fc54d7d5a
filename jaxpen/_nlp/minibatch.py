"""Counted minibatch oracles, for those who write a method."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.counts import Counts, charge
from jaxpen._base.keys import as_threefry
from jaxpen._base.tree import PyTree
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.box import clip
from jaxpen._problem.problem import Problem
from jaxpen._problem.statement import refuse_statistics
from jaxpen._sources.batches import Batch
from jaxpen._terms.term import TermOracle

Batches = tuple[Batch | None, ...]


class Oracles:
    """Counted minibatch oracles, for those who write a method.

    They work on one flat vector `x`. The constraints are stacked into m rows, equalities first.
    Every call takes the counts so far and returns them, updated, as its last output. An exact term
    ignores the batch size, draws no samples and counts as one evaluation.

    Attributes:
        is_inequality: A NumPy mask over the m constraint rows.
    """

    def __init__(self, problem: Problem, params: PyTree) -> None:
        refuse_statistics(problem, "a method built on Oracles")
        self._flat = FlatProblem(problem, params)
        self.is_inequality = self._flat.is_inequality

    def flatten(self, params: PyTree) -> Array:
        """The parameters as one vector."""
        return self._flat.flatten(params)

    def unflatten(self, x: Array) -> PyTree:
        """The vector as parameters."""
        return self._flat.unflatten(x)

    def clip(self, x: Array) -> Array:
        """The nearest vector within the bounds."""
        return clip(x, self._flat.box)

    def draw_objective(self, key: Array, size: int, counts: Counts) -> tuple[Batches, Counts]:
        """A batch for `gradient`, drawn with replacement. It may be used at several points."""
        return _draw([self._flat.objective], key, size, counts)

    def draw_constraints(self, key: Array, size: int, counts: Counts) -> tuple[Batches, Counts]:
        """A batch for `values` or `jacobian`, with `size` rows for each sampled constraint."""
        return _draw(self._flat.constraints, key, size, counts)

    def gradient(self, x: Array, batch: Batches, counts: Counts) -> tuple[Array, Array, Counts]:
        """Unbiased estimates of the objective and of its gradient."""
        value, jacobian = self._flat.objective.linearize(x, batch[0])
        return value[0], jacobian[0], charge(counts, gradients=_evaluations(batch))

    def values(self, x: Array, batch: Batches, counts: Counts) -> tuple[Array, Counts]:
        """An unbiased estimate of the constraints, of shape (m,)."""
        parts = [t.value(x, b) for t, b in zip(self._flat.constraints, batch, strict=True)]
        return jnp.concatenate([x[:0], *parts]), charge(counts, values=_evaluations(batch))

    def jacobian(self, x: Array, batch: Batches, counts: Counts) -> tuple[Array, Counts]:
        """An unbiased estimate of the constraints' Jacobian, of shape (m, n)."""
        pairs = zip(self._flat.constraints, batch, strict=True)
        parts = [term.linearize(x, rows).jacobian for term, rows in pairs]
        return jnp.concatenate([x[None][:0], *parts]), charge(counts, jacobians=_evaluations(batch))


def _draw(terms: list[TermOracle], key: Array, size: int, counts: Counts) -> tuple[Batches, Counts]:
    batches = tuple(
        term.source.fetch(term.source.tickets(jax.random.fold_in(as_threefry(key), index), (size,)))
        if term.source
        else None
        for index, term in enumerate(terms)
    )
    return batches, charge(counts, samples=size * sum(batch is not None for batch in batches))


def _evaluations(batches: Batches) -> int:
    return sum(1 if batch is None else len(jax.tree.leaves(batch.rows)[0]) for batch in batches)
