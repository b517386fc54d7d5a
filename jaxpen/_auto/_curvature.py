"""How `Auto` learns its metric: from secant pairs, and from Hessians on a few rows."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._auto._sample import Sample
from jaxpen._counts import Work
from jaxpen._linalg import cholesky, divide, dot, epsilon, norm
from jaxpen._metric import Dense, LimitedMemory
from jaxpen._oracles import FlatProblem
from jaxpen._sources import Batch, Table
from jaxpen._term_oracle import TermOracle
from jaxpen._tree import all_finite, select

_MAX_DENSE_PARAMETERS = 300
_MEMORY = 8
_LEAST_SHARE = 0.2
_MOST_RISE_WHEN_REJECTED = 100.0
_ROWS_PER_PARAMETER = 32
_MOST_SHIFTS = 12


class Curvature(NamedTuple):
    metric: Dense | LimitedMemory
    guessed: Array
    """Whether the metric is a multiple of the identity that no measurement has touched."""
    measured: Array
    """Whether it grew from a Hessian, whose overall scale needs no correction."""
    step: Array
    bend: Array
    """sᵀy for the latest step s, against which a Hessian is tested."""


def unknown_curvature(flat: FlatProblem) -> Curvature:
    one, n = jnp.ones((), flat.dtype), flat.n
    metric: Dense | LimitedMemory
    if n <= _MAX_DENSE_PARAMETERS:
        metric = Dense(jnp.eye(n, dtype=flat.dtype))
    else:
        metric = LimitedMemory(one, *[jnp.zeros((_MEMORY, n), flat.dtype)] * 4)
    return Curvature(metric, jnp.array(True), jnp.array(False), jnp.zeros(n, flat.dtype), 0 * one)


def guessed(curvature: Curvature, scale: Array) -> Curvature:
    metric = curvature.metric.reset(jnp.where(scale > 0, scale, 1))
    return Curvature(metric, jnp.array(True), jnp.array(False), curvature.step, 0 * curvature.bend)


def after_secant(curvature: Curvature, step: Array, change: Array, accepted: Array) -> Curvature:
    """Powell's damped BFGS update, for the `change` in the Lagrangian's gradient along `step`."""
    metric = curvature.metric
    predicted = metric.times(step)
    expected, bend = dot(step, predicted), dot(step, change)
    ratio = divide(bend, expected)
    # BFGS is slow to unlearn curvature, so a metric that is too stiff is softened as a whole.
    soften = jnp.sqrt(jnp.clip(ratio, _LEAST_SHARE, 1))
    is_linear = norm(change) <= 1e-3 * norm(predicted)
    factor = jnp.where(curvature.measured | (ratio < 0), 1, soften)
    factor = jnp.where(is_linear, _LEAST_SHARE, factor)
    factor = jnp.where(curvature.guessed & (ratio > 0) & ~is_linear, ratio, factor)
    ratio, predicted = ratio / factor, predicted * factor

    weight = jnp.where(ratio < _LEAST_SHARE, (1 - _LEAST_SHARE) / (1 - ratio), 1)
    damped = jnp.where(is_linear, predicted, weight * change + (1 - weight) * predicted)
    updated = metric.scaled(factor).updated(step, damped)
    # A rejected trial may lie where the function is nothing like it is here.
    plausible = accepted | (norm(change) <= _MOST_RISE_WHEN_REJECTED * norm(predicted) / factor)
    usable = (expected > 0) & plausible & all_finite(updated)
    learned = Curvature(updated, jnp.array(False), curvature.measured, step, bend)
    return select(usable, learned, curvature)


class SampledHessian:
    """The Lagrangian's Hessian on a few rows. It costs about as much as a pass, and saves many.

    Attributes:
        available: Whether passes are dear, the parameters few, and all terms twice differentiable.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, flat = sample, sample.flat
        # Each run of rows adds an n×n matrix, so short runs would mostly be overhead.
        self._run_rows = [
            s.chunk_rows * math.ceil(min(3 * flat.n, 384) / s.chunk_rows) if s else int(rows)
            for s, rows in zip(sample.sequences, sample.population, strict=True)
        ]
        self.available = sample.is_partial and flat.n <= _MAX_DENSE_PARAMETERS
        self._parts = {
            index: jax.jit(functools.partial(self._of_term, index))
            for index, term in enumerate(flat.terms if self.available else [])
            if term.is_objective or not term.is_affine
        }
        self.available = self.available and self._traces()

    def size(self, sample_size: Array, effort: Array, lead: Array, is_last: Array) -> Array:
        """Its runs of rows for each term, at most `lead` times the rows of `sample_size`.

        A stage that is not the last needs one digit. The last may take the share 6/n of the rows,
        which costs about as much as a pass over them.
        """
        sample = self._sample
        rows, population, n = sample.rows(sample_size), sample.population, sample.flat.n
        all_rows = jnp.where(np.isinf(population), rows, population)
        least = _ROWS_PER_PARAMETER * max(n, 32)
        enough = jnp.where(is_last, jnp.maximum(least, min(0.25, 6 / n) * all_rows), least / 2)
        most = jnp.minimum(lead * rows, population)
        wanted = jnp.minimum(effort.astype(np.float32) * enough, most)
        runs = wanted // np.maximum(self._run_rows, 1).astype(np.float32)
        return jnp.maximum(runs, 1).astype(jnp.int32)

    def cost(self, size: Array) -> Array:
        runs = jnp.where(self._sample.can_grow, size, size.any()).astype(np.float32)
        rows = [rows * (index in self._parts) for index, rows in enumerate(self._run_rows)]
        return dot(runs, np.array(rows, np.float32))

    def work(self, size: Array) -> list[Work]:
        """A row's Hessian counts as one visit, and as one derivative for each parameter."""
        flat, can_grow = self._sample.flat, self._sample.can_grow
        return [
            Work(
                size[index] if can_grow[index] else size.any(),
                flat.terms[index].work(self._run_rows[index], derivatives=flat.n),
            )
            for index in self._parts
        ]

    def __call__(self, x: Array, multipliers: Array, size: Array) -> Array:
        weights = [jnp.ones(1, x.dtype), *(multipliers[rows] for rows in self._sample.flat.slices)]
        parts = [part(x, weights[i], size[i]) for i, part in self._parts.items()]
        hessian = functools.reduce(jnp.add, parts)
        return (hessian + hessian.T) / 2

    def _of_term(self, index: int, x: Array, weights: Array, runs: Array) -> Array:
        term, sequence = self._sample.flat.terms[index], self._sample.sequences[index]
        on_batch = _batch_hessian(term, x, weights)
        if sequence is None:
            return term.source.mean(on_batch) if isinstance(term.source, Table) else on_batch(None)
        rows = self._run_rows[index]

        def add(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            batch, cursor = sequence.read(carry[1], rows)
            return carry[0] + on_batch(batch), cursor

        start = jnp.zeros((x.size, x.size), x.dtype), sequence.cursor(0, rows)
        return jax.lax.fori_loop(jnp.int32(0), runs, add, start)[0] / runs.astype(x.dtype)

    def _traces(self) -> bool:
        flat = self._sample.flat
        try:
            for index, part in self._parts.items():
                sizes = flat.n, flat.terms[index].size
                shapes = (jax.ShapeDtypeStruct((size,), flat.dtype) for size in sizes)
                part.eval_shape(*shapes, jax.ShapeDtypeStruct((), np.int32))
        except (TypeError, ValueError, NotImplementedError):
            # Callbacks and custom derivative rules may stop at first order.
            return False
        return True


def _batch_hessian(term: TermOracle, x: Array, weights: Array) -> Callable[[Batch | None], Array]:
    return lambda batch: jax.hessian(lambda x: dot(weights, term.value(x, batch)))(x)


def from_hessian(curvature: Curvature, hessian: Array, normals: Array, floor: Array) -> Curvature:
    """The Hessian plus `floor`·I, made positive definite, if it explains the latest step.

    Curvature along `normals`, the active constraints' unit normals, does not change the step, so
    it is added before any shift.
    """
    size, identity = norm(hessian), jnp.eye(len(hessian), dtype=hessian.dtype)
    floor = jnp.maximum(floor, epsilon(hessian) ** 0.75 * size)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number = carry[0]
        shift = jnp.where(number > 1, 1e-4 * size * 3 ** number.astype(size.dtype), 0)
        matrix = hessian + jnp.where(number > 0, size, 0) * dot(normals.T, normals)
        factor = cholesky(matrix + (floor + shift) / 2 * identity)
        return number + 1, matrix + (floor + shift) * identity, all_finite(factor)

    _, matrix, definite = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[0] < _MOST_SHIFTS) & jnp.isfinite(size),
        attempt,
        (jnp.int32(0), hessian, jnp.array(False)),
    )
    # A sum of kinks bends although each of its pieces is flat.
    explains = dot(curvature.step, dot(matrix, curvature.step)) >= 0.1 * curvature.bend
    seeded = curvature._replace(
        metric=Dense(matrix), guessed=jnp.array(False), measured=jnp.array(True)
    )
    return select(definite & explains, seeded, curvature)
