"""The solver's own algebra: LAPACK on the host, and else the device's highest precision."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.arrays import is_host, precision, xp
from jaxpen._base.keys import mix_bits
from jaxpen._base.sparse_rows import SparseRows

_BLOCK = 64


def _routine(on_host: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    """A LAPACK routine, which gives NaN where it fails, and which `vmap` loops over on a CPU.

    A batched call blocks one of XLA's threads until others have done its parts, so as many such
    calls at once as there are cores never return.
    """

    def call(*arrays: Array, **options: Any) -> Any:
        if is_host():
            return on_host(*arrays, **options)
        plain = functools.partial(traced, **options)
        single = jax.custom_batching.custom_vmap(lambda *arrays: plain(*arrays))

        @single.def_vmap
        def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
            def member(index: Array) -> Any:
                return single(*(a[index] if b else a for a, b in zip(arrays, batched, strict=True)))

            # The choice waits until JAX knows the device.
            found = jax.lax.platform_dependent(
                cpu=lambda: jax.lax.map(member, np.arange(size, dtype=np.int32)),
                default=lambda: jax.vmap(plain, [0 if b else None for b in batched])(*arrays),
            )
            return found, jax.tree.map(lambda _: True, found)

        return single(*arrays)

    return call


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failed else factor


def _solve_triangular(
    triangle: np.ndarray, right: np.ndarray, *, lower: bool = False, trans: str = "N"
) -> np.ndarray:
    columns = right.reshape(len(right), -1)
    solved = scipy.linalg.blas.dtrsm(1.0, triangle, columns, lower=lower, trans_a=trans == "T")
    return solved.reshape(right.shape)


def _reflectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's own `qr` spends longer on its arguments than on a small matrix."""
    return scipy.linalg.lapack.dgeqrf(matrix, lwork=_BLOCK * matrix.shape[1])[:2]


def _qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (packed, factors), rank = _reflectors(matrix), min(matrix.shape)
    basis = scipy.linalg.lapack.dorgqr(packed[:, :rank], factors, lwork=_BLOCK * rank)[0]
    return basis, np.triu(packed[:rank])


def _iterative(routine: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """NumPy raises, or LAPACK complains on standard error, where the input is not finite."""

    def call(matrix: np.ndarray) -> Any:
        if np.isfinite(matrix).all():
            try:
                return routine(matrix)
            except np.linalg.LinAlgError:
                pass
        return tuple(np.full_like(part, np.nan) for part in routine(np.zeros_like(matrix)))

    return call


def _svd(matrix: np.ndarray) -> Any:
    try:
        return scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


cholesky = _routine(_cholesky, functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False))
eigh = _routine(_iterative(functools.partial(scipy.linalg.eigh, driver="evd")), jnp.linalg.eigh)
pinv = _routine(np.linalg.pinv, jnp.linalg.pinv)
qr = _routine(_qr, jnp.linalg.qr)
qr_triangle = _routine(
    lambda matrix: np.triu(_reflectors(matrix)[0][: matrix.shape[1]]),
    functools.partial(jnp.linalg.qr, mode="r"),
)
solve_triangular = _routine(_solve_triangular, jax.scipy.linalg.solve_triangular)
svd = _routine(_iterative(_svd), functools.partial(jnp.linalg.svd, full_matrices=False))


def dot(a: Any, b: Any) -> Array:
    """`a @ b`. Accelerators would otherwise round float32 operands to about three digits."""
    if is_host() or isinstance(a, SparseRows) or isinstance(b, SparseRows):
        return a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def norm(a: Any, axis: int | None = None) -> Any:
    """The Euclidean norm; for a matrix without `axis`, the Frobenius norm."""
    if a.ndim == 1 and is_host():
        return xp.sqrt(a @ a)
    return xp.sqrt((a * a).sum(axis))


def epsilon(a: Any) -> float:
    return float(precision(a).eps)


def round_to_single(a: Array) -> Array:
    """Return the nearest numbers that float32 holds. XLA may drop a cast to it and back."""
    return a.astype(np.float32).astype(a.dtype) if is_host() else jax.lax.reduce_precision(a, 8, 23)


def power_of_two(exponents: Array) -> Array:
    """Return 2 to these whole numbers, within the normal range. XLA's `exp2` is not exact."""
    info, bits = np.finfo(exponents.dtype), np.dtype(f"i{exponents.dtype.itemsize}")
    biased = xp.clip(exponents, info.minexp, info.maxexp - 1).astype(bits) + info.maxexp - 1
    return xp.asarray(biased << info.nmant).view(exponents.dtype)


def divide(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient where the denominator is positive, and `otherwise` elsewhere."""
    positive = denominator > 0
    if is_host() and positive.ndim == 0 and positive:
        return numerator / denominator  # type: ignore[return-value]
    safe = denominator if is_host() else jnp.where(positive, denominator, 1)
    return xp.where(positive, numerator / safe, otherwise)


def ratio(amount: Array, scale: Array) -> Array:
    """Return `amount` over `scale`. Nothing is small beside a scale of zero, but zero itself."""
    return xp.where(amount == 0, 0, amount / xp.maximum(scale, precision(amount).eps * amount))


def normal_quantile(probability: Array) -> Any:
    if is_host():
        return np.float64(statistics.NormalDist().inv_cdf(float(probability)))
    return jax.scipy.special.ndtri(probability)


def irregular(size: int, number: Any, dtype: Any) -> Array:
    """Vector number `number` of a fixed family with entries in (−1, 1) and no symmetry."""
    bits = mix_bits(
        xp.arange(size, dtype=np.uint32) + mix_bits(xp.asarray(number + 1, np.uint32)[None])
    )
    return ((bits >> 8).astype(dtype) + 0.5) / 2**23 - 1


def project_on_ball(a: Array, radius: ArrayLike) -> Array:
    return a * xp.minimum(1, divide(radius, norm(a), 1.0))


def compensated_add(total: Array, residue: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's step: the new total, and the part of the sum that rounding left out of it."""
    if total.dtype == np.float64:
        # Only float32 loses digits that matter over thousands of terms.
        return total + term, residue
    increment = term + residue
    new_total = total + increment
    return new_total, increment - (new_total - total)
