"""The solver's own algebra, at the highest precision that the device has."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def _one_at_a_time(routine: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    """A LAPACK routine that `vmap` turns into a loop on a CPU.

    A batched call blocks one of XLA's threads until others have done its parts, so as many such
    calls at once as there are cores never return.
    """

    def call(*arrays: Array, **options: Any) -> Any:
        single = functools.partial(routine, **fixed, **options)
        if jax.default_backend() != "cpu":
            return single(*arrays)
        return jax.custom_batching.sequential_vmap(lambda *arrays: single(*arrays))(*arrays)

    return call


cholesky = _one_at_a_time(jax.lax.linalg.cholesky, symmetrize_input=False)
eigh = _one_at_a_time(jnp.linalg.eigh)
pinv = _one_at_a_time(jnp.linalg.pinv)
qr = _one_at_a_time(jnp.linalg.qr)
solve_triangular = _one_at_a_time(jax.scipy.linalg.solve_triangular)
svd = _one_at_a_time(jnp.linalg.svd, full_matrices=False)


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b`. Accelerators would otherwise round float32 operands to about three digits."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def norm(a: Array, axis: int | None = None) -> Array:
    """The Euclidean norm; for a matrix without `axis`, the Frobenius norm."""
    return jnp.sqrt(jnp.sum(a * a, axis=axis))


def epsilon(a: Array) -> float:
    return float(jnp.finfo(a.dtype).eps)


def divide(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient where the denominator is positive, and `otherwise` elsewhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def project_on_ball(a: Array, radius: ArrayLike) -> Array:
    return a * jnp.minimum(1, divide(radius, norm(a), 1.0))


def compensated_add(total: Array, residue: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's step: the new total, and the part of the sum that rounding left out of it."""
    increment = term + residue
    new_total = total + increment
    return new_total, increment - (new_total - total)
