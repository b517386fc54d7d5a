"""The Lagrangian's Hessian on a few rows, and the metric that is made of it."""

import numpy as np
from jax import Array

from jaxpen._base.arrays import precision, xp
from jaxpen._base.control import fori_loop, select, while_loop
from jaxpen._base.counts import Work
from jaxpen._base.linalg import cholesky, divide, dot, epsilon, norm
from jaxpen._base.tree import all_finite
from jaxpen._methods.auto.curvature import MAX_DENSE_PARAMETERS, Curvature
from jaxpen._methods.auto.sample import Sample
from jaxpen._oracles.hessian import HessianOracle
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
        self._oracle = HessianOracle(flat, sample.key)
        self._run_rows, self._parts = self._oracle.run_rows, self._oracle.curved
        self.available = sample.is_partial and flat.n <= MAX_DENSE_PARAMETERS
        self.available = self.available and self._oracle.prepare(xp.zeros(flat.n, flat.dtype))

    def size(self, sample_size: Array, effort: Array, lead: Array, is_last: Array) -> Array:
        """Its runs of rows for each term, at most `lead` times the rows of `sample_size`.

        A stage that is not the last needs one digit. The last may take the share 6/n of the rows,
        which costs about as much as a pass over them.
        """
        sample = self._sample
        rows, population, n = sample.rows(sample_size), sample.population, sample.flat.n
        all_rows = xp.where(np.isinf(population), rows, population)
        least = _ROWS_PER_PARAMETER * max(n, 32)
        enough = xp.where(is_last, xp.maximum(least, min(0.25, 6 / n) * all_rows), least / 2)
        most = xp.minimum(lead * rows, population)
        wanted = xp.minimum(effort.astype(np.float32) * enough, most)
        runs = wanted // np.maximum(self._run_rows, 1).astype(np.float32)
        return xp.maximum(runs, 1).astype(np.int32)

    def cost(self, size: Array) -> Array:
        runs = xp.where(self._sample.can_grow, size, size.any()).astype(np.float32)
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
        return self._oracle(x, multipliers, size)


def curvature_floor(hessian: Array, force: Array, slope: Array) -> Array:
    """A curvature for directions that the rows leave flat. It vanishes with `slope`.

    `slope` is the error over the length scale, and `force` the Lagrangian's gradient. A parameter
    in large units has a large force, which must not stiffen all the others.
    """
    diagonal = xp.abs(xp.diag(hessian))
    ordinary = _ORDINARY_SPREAD * xp.where(diagonal > 0, diagonal, np.inf).min()
    discounts = xp.sqrt(xp.minimum(1, divide(ordinary, diagonal, 1.0)))
    return _FLOOR_SHARE * slope * divide(norm(discounts * force), norm(force), 1.0)


def from_hessian(curvature: Curvature, hessian: Array, normals: Array, floor: Array) -> Curvature:
    """The Hessian plus `floor`·I, made positive definite, if it explains the latest step.

    Curvature along `normals`, those of the active constraints, does not change the step, so it is
    added before any shift. Both are added in units that balance the matrix.
    """
    identity = xp.eye(len(hessian), dtype=hessian.dtype)
    least = xp.maximum(floor, precision(hessian).tiny ** 0.5)
    units = _balancing_units(xp.abs(hessian) + least * identity)
    squares = xp.outer(units, units)
    hessian, normals = hessian / squares, normals / units[None]
    size, normals = norm(hessian), divide(normals, norm(normals, axis=1)[:, None])
    floor = xp.maximum(floor / units**2, epsilon(hessian) ** 0.75 * size)[None]

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number = carry[0]
        shift = xp.where(number > 1, 1e-4 * size * 3 ** number.astype(size.dtype), 0)
        matrix = hessian + xp.where(number > 0, size, 0) * dot(normals.T, normals)
        factor = cholesky(matrix + (floor + shift) / 2 * identity)
        return number + 1, matrix + (floor + shift) * identity, all_finite(factor)

    _, matrix, definite = while_loop(
        lambda carry: ~carry[2] & (carry[0] < _MOST_SHIFTS) & xp.isfinite(size),
        attempt,
        (np.int32(0), hessian, xp.array(False)),
    )
    matrix *= squares
    # A sum of kinks bends although each of its pieces is flat.
    explains = dot(curvature.step, dot(matrix, curvature.step)) >= 0.1 * curvature.bend
    seeded = curvature._replace(
        metric=Dense(matrix), guessed=xp.array(False), measured=xp.array(True)
    )
    return select(definite & explains, seeded, curvature)


def _balancing_units(magnitudes: Array) -> Array:
    """Ruiz's scaling: u such that each row of `magnitudes` / uuᵀ has a largest entry near 1."""

    def refined(_: Array, units: Array) -> Array:
        return xp.sqrt(units * (magnitudes / units[None]).max(1))

    return fori_loop(_BALANCING_ROUNDS, refined, xp.ones_like(magnitudes[0]))
