"""The test problem of the paper's section 6."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpen._problem.problem import Problem
from jaxpen._problem.terms import FiniteSum
from jaxpen.datasets import _limits

LINEAR_ROWS = 10
CONSTRAINT_SAMPLES = 1000
BASELINE_MEAN, BASELINE_VARIANCE = 1.0, 100.0
NOISE_VARIANCE = 1e-3
START_NORM = 0.01


# The terms are module-level functions: fresh lambdas would make every instance recompile.
def logistic_loss(x: jax.Array, row: tuple[jax.Array, jax.Array]) -> jax.Array:
    features, label = row
    return jnp.logaddexp(0, -label * (features @ x))


def linear_residual(x: jax.Array, row: tuple[jax.Array, jax.Array]) -> jax.Array:
    matrix, target = row
    return matrix @ x - target


def sphere_residual(x: jax.Array) -> jax.Array:
    return x @ x - 1


def constrained_logistic(X: ArrayLike, y: ArrayLike, key: jax.Array) -> tuple[Problem, jax.Array]:
    """Build a logistic regression on the unit sphere under ten noisy linear equalities.

    The constraint `"linear"` is the mean of `A @ x - a` over 1,000 samples of `(A, a)`, and
    `"sphere"` is `x @ x - 1`. With fewer than about 57 features, some draws are infeasible.

    Args:
        X: Features, one row per example. A float32 `X` gives a float32 problem; any other gives
            float64, or float32 while JAX's x64 is off.
        y: Labels, each -1 or +1.
        key: Draws the constraints and the start. It gives the same instance in both dtypes, up to
            rounding.

    Returns:
        The problem, and a random start of norm 0.01.
    """
    features, labels = _check_examples(X, y)
    matrices, targets, start = _draw_instance(key, features.shape[1], features.dtype)
    problem = Problem(
        FiniteSum(logistic_loss, (features, labels)),
        equality={
            "linear": FiniteSum(linear_residual, (matrices, targets)),
            "sphere": sphere_residual,
        },
    )
    return problem, start


def _draw_instance(key: jax.Array, n: int, dtype: np.dtype) -> tuple[jax.Array, ...]:
    """Return the samples of A and of a, and the start."""
    matrix_key, target_key, matrix_noise_key, target_noise_key, start_key = jax.random.split(key, 5)

    def normal(key: jax.Array, *shape: int) -> jax.Array:
        # A float64 draw uses other random bits, so it would be another instance.
        return jax.random.normal(key, shape, jnp.float32).astype(dtype)

    matrix = BASELINE_MEAN + BASELINE_VARIANCE**0.5 * normal(matrix_key, LINEAR_ROWS, n)
    target = BASELINE_MEAN + BASELINE_VARIANCE**0.5 * normal(target_key, LINEAR_ROWS)
    matrix_noise = normal(matrix_noise_key, CONSTRAINT_SAMPLES, LINEAR_ROWS, n)
    target_noise = normal(target_noise_key, CONSTRAINT_SAMPLES, LINEAR_ROWS)
    direction = normal(start_key, n)
    return (
        matrix + (NOISE_VARIANCE / n) ** 0.5 * matrix_noise,
        target + NOISE_VARIANCE**0.5 * target_noise,
        START_NORM * direction / jnp.linalg.norm(direction),
    )


def _check_examples(X: ArrayLike, y: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Return `X` and `y` on the device, in the problem's dtype."""
    if hasattr(X, "toarray"):
        raise TypeError("X is a sparse matrix, and the problem is dense. Pass X.toarray().")
    X, y = (a if isinstance(a, jax.Array) else np.asarray(a) for a in (X, y))
    for name, array in (("X", X), ("y", y)):
        if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
            raise TypeError(
                f"{name} has dtype {array.dtype}, but must hold real numbers. "
                "read_table encodes a table that has text in it."
            )
    if X.ndim != 2 or 0 in X.shape or y.shape != X.shape[:1]:
        raise ValueError(
            f"X has shape {X.shape} and y has shape {y.shape}. They must be (rows, features) "
            "and (rows,), with at least one row and one feature."
        )
    if excess := _limits.size_over_limit(CONSTRAINT_SAMPLES * LINEAR_ROWS, X.shape[1]):
        raise ValueError(
            f"with {X.shape[1]:,} features, the samples of the linear constraint would hold "
            f"{excess}. Use fewer features."
        )
    dtype = jnp.float32 if X.dtype == jnp.float32 else jax.dtypes.canonicalize_dtype(jnp.float64)
    features, labels = jnp.asarray(X, dtype), jnp.asarray(y, dtype)
    if _known_false(jnp.isfinite(features).all()):
        raise ValueError(
            f"X has a NaN or an infinity as {features.dtype}. Fill or drop those rows."
        )
    if _known_false((jnp.abs(labels) == 1).all()):
        raise ValueError("y must hold only -1 and +1. For labels 0 and 1, pass 2 * y - 1.")
    return features, labels


def _known_false(condition: jax.Array) -> bool:
    """Return whether `condition` is false. Under `jit` or `vmap` that is not known."""
    return not isinstance(condition, jax.core.Tracer) and not condition
