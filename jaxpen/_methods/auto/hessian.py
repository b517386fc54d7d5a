"""The Lagrangian's Hessian on a few rows, and the metric that is made of it."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.counts import Work
from jaxpen._base.linalg import cholesky, divide, dot, epsilon, norm
from jaxpen._base.tree import all_finite, select
from jaxpen._methods.auto.curvature import MAX_DENSE_PARAMETERS, Curvature
from jaxpen._methods.auto.sample import Sample
from jaxpen._oracles.sources import Batch
from jaxpen._oracles.term_oracle import TermOracle
from jaxpen._step.metric import Dense

_ROWS_PER_PARAMETER = 32
_FLOOR_SHARE = 0.1
_ORDINARY_SPREAD = 100.0
"""Curvatures within this factor of the least are taken to be in the same units."""
_BALANCING_ROUNDS, _MOST_SHIFTS = 4, 12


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
        self.available = sample.is_partial and flat.n <= MAX_DENSE_PARAMETERS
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
            return term.on_all_rows(on_batch)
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


def curvature_floor(hessian: Array, force: Array, slope: Array) -> Array:
    """A curvature for directions that the rows leave flat. It vanishes with `slope`.

    `slope` is the error over the length scale, and `force` the Lagrangian's gradient. A parameter
    in large units has a large force, which must not stiffen all the others.
    """
    diagonal = jnp.abs(jnp.diag(hessian))
    ordinary = _ORDINARY_SPREAD * jnp.where(diagonal > 0, diagonal, jnp.inf).min()
    discounts = jnp.sqrt(jnp.minimum(1, divide(ordinary, diagonal, 1.0)))
    return _FLOOR_SHARE * slope * divide(norm(discounts * force), norm(force), 1.0)


def from_hessian(curvature: Curvature, hessian: Array, normals: Array, floor: Array) -> Curvature:
    """The Hessian plus `floor`·I, made positive definite, if it explains the latest step.

    Curvature along `normals`, those of the active constraints, does not change the step, so it is
    added before any shift. Both are added in units that balance the matrix.
    """
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    least = jnp.maximum(floor, jnp.finfo(hessian.dtype).tiny ** 0.5)
    units = _balancing_units(jnp.abs(hessian) + least * identity)
    squares = jnp.outer(units, units)
    hessian, normals = hessian / squares, normals / units[None]
    size, normals = norm(hessian), divide(normals, norm(normals, axis=1)[:, None])
    floor = jnp.maximum(floor / units**2, epsilon(hessian) ** 0.75 * size)[None]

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
    matrix *= squares
    # A sum of kinks bends although each of its pieces is flat.
    explains = dot(curvature.step, dot(matrix, curvature.step)) >= 0.1 * curvature.bend
    seeded = curvature._replace(
        metric=Dense(matrix), guessed=jnp.array(False), measured=jnp.array(True)
    )
    return select(definite & explains, seeded, curvature)


def _balancing_units(magnitudes: Array) -> Array:
    """Ruiz's scaling: u such that each row of `magnitudes` / uuᵀ has a largest entry near 1."""

    def refined(_: Array, units: Array) -> Array:
        return jnp.sqrt(units * (magnitudes / units[None]).max(1))

    return jax.lax.fori_loop(0, _BALANCING_ROUNDS, refined, jnp.ones_like(magnitudes[0]))
