"""The metrics: positive definite matrices B for the step's proximal term ½ dᵀBd.

The BFGS update and its limited-memory form are in Nocedal and Wright (2006), chapters 6 and 7.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import with_entry, xp
from jaxpen._base.control import fori_loop
from jaxpen._base.linalg import cholesky, divide, dot, eigh, epsilon, qr, solve_triangular


class Whitening(NamedTuple):
    """A matrix T with TᵀT = B⁻¹, on the free variables."""

    forward: Callable[[Array], Array]
    """T times a matrix whose other rows are zero."""
    backward: Callable[[Array], Array]
    """Tᵀ times a vector."""


class Isotropic(NamedTuple):
    """The paper's metric, I/γ."""

    step_size: Array

    def times(self, vector: Array) -> Array:
        return vector / self.step_size

    def whitening(self, free: Array | None) -> Whitening:
        root = xp.sqrt(self.step_size)
        return Whitening(lambda matrix: root * matrix, lambda vector: root * vector)


class Dense(NamedTuple):
    """A metric that is stored as an n×n matrix, for problems with few parameters."""

    matrix: Array

    def times(self, vector: Array) -> Array:
        return dot(self.matrix, vector)

    def typical(self) -> Array:
        return xp.diag(self.matrix).mean()

    def whitening(self, free: Array | None) -> Whitening:
        matrix = self.matrix
        identity = xp.eye(len(matrix), dtype=bool)
        if free is not None:
            matrix = xp.where((free[:, None] & free[None]) | identity, matrix, 0)
        # Updates leave rounding errors of this size, which must not make the factor fail.
        matrix = xp.where(identity, matrix * (1 + 8 * epsilon(matrix)), matrix)
        factor = cholesky(matrix)
        return Whitening(
            lambda columns: solve_triangular(factor, columns, lower=True),
            lambda vector: solve_triangular(factor, vector, lower=True, trans="T"),
        )

    def reset(self, curvature: Array) -> "Dense":
        return Dense(curvature * xp.eye(len(self.matrix), dtype=self.matrix.dtype))

    def shift(self, shift: Array) -> "Dense":
        return Dense(self.matrix + self.reset(shift).matrix)

    def scale(self, factor: Array) -> "Dense":
        return Dense(factor * self.matrix)

    def update(self, step: Array, change: Array) -> "Dense":
        """The BFGS update, after which B `step` = `change`. Their product must be positive."""
        added, removed = _bfgs_pair(step, change, self.times(step))
        return Dense(self.matrix + xp.outer(added, added) - xp.outer(removed, removed))


class LimitedMemory(NamedTuple):
    """The L-BFGS matrix σD + AᵀA − RᵀR: σD after the last few updates, in O(n) memory."""

    curvature: Array
    diagonal: Array
    steps: Array
    changes: Array
    added: Array
    removed: Array

    def times(self, vector: Array) -> Array:
        return (
            self.curvature * self.diagonal * vector
            + dot(dot(self.added, vector), self.added)
            - dot(dot(self.removed, vector), self.removed)
        )

    def typical(self) -> Array:
        return self.curvature * self.diagonal.mean()

    def whitening(self, free: Array | None) -> Whitening:
        root = xp.sqrt(self.curvature * self.diagonal)
        rows = xp.concatenate([self.added, self.removed]) / root[None]
        rows = rows if free is None else xp.where(free[None], rows, 0)
        signs = xp.repeat(xp.array([1, -1], rows.dtype), len(self.added))
        basis, triangle = qr(rows.T)
        changes, axes = eigh(dot(triangle * signs[None], triangle.T))
        floor = 8 * epsilon(rows) * (1 + xp.abs(changes).max())
        stretch = dot(axes * (1 / xp.sqrt(xp.maximum(1 + changes, floor)) - 1)[None], axes.T)

        def apply_stretch(array: Array) -> Array:
            return array + dot(basis, dot(stretch, dot(basis.T, array)))

        return Whitening(
            lambda a: apply_stretch(a / root[:, None]), lambda a: apply_stretch(a) / root
        )

    def reset(self, curvature: Array) -> "LimitedMemory":
        curvature = curvature / self.diagonal.mean()
        return LimitedMemory(curvature, self.diagonal, *[xp.zeros_like(self.steps)] * 4)

    def shift(self, shift: Array) -> "LimitedMemory":
        return self._replace(diagonal=self.diagonal + shift / self.curvature)

    def scale(self, factor: Array) -> "LimitedMemory":
        root = xp.sqrt(factor)
        return LimitedMemory(
            factor * self.curvature,
            self.diagonal,
            self.steps,
            factor * self.changes,
            root * self.added,
            root * self.removed,
        )

    def update(self, step: Array, change: Array, *, rescales: bool = True) -> "LimitedMemory":
        """The oldest pair is dropped. If it `rescales`, σ is measured anew from this one."""
        measured = dot(change, change / self.diagonal) / dot(step, change)
        return self._replace(
            curvature=measured if rescales else self.curvature,
            steps=xp.concatenate([self.steps[1:], step[None]]),
            changes=xp.concatenate([self.changes[1:], change[None]]),
        ).rebuild()

    def rebuild(self) -> "LimitedMemory":
        """The metric with A and R made from its pairs and its present σD."""

        def add_pair(index: Array, metric: LimitedMemory) -> LimitedMemory:
            step = metric.steps[index]
            added, removed = _bfgs_pair(step, metric.changes[index], metric.times(step))
            return metric._replace(
                added=with_entry(metric.added, index, added),
                removed=with_entry(metric.removed, index, removed),
            )

        empty = self._replace(added=xp.zeros_like(self.steps), removed=xp.zeros_like(self.steps))
        return fori_loop(len(self.steps), add_pair, empty)


Metric = Isotropic | Dense | LimitedMemory


def _bfgs_pair(step: Array, change: Array, predicted: Array) -> tuple[Array, Array]:
    """The vectors whose outer products the update adds and removes; zero for an empty pair."""
    return (
        divide(change, xp.sqrt(dot(step, change))),
        divide(predicted, xp.sqrt(dot(step, predicted))),
    )
