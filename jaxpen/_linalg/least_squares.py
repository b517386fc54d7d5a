"""The multipliers that best balance a gradient: the KKT system with H = I."""

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot, epsilon, qr_triangle, solve_triangular, svd
from jaxpen._base.sparse_rows import Matrix, SparseRows
from jaxpen._linalg.primal_dual import identity_system


def least_squares_multipliers(jacobian: Matrix, gradient: Array, damping: Array) -> Array:
    """Return the λ that minimises ‖g + Jᵀλ‖² + ‖damping⊙λ‖², and is zero where `damping` is.

    A dense JJᵀ is never formed: squaring the condition number is more than float32 can bear.
    """
    (m, n), is_used = jacobian.shape, damping > 0
    if isinstance(jacobian, SparseRows):
        system = identity_system(jacobian * is_used[:, None], xp.where(is_used, damping**2, 1))
        zeros = xp.zeros_like(damping)
        return xp.where(system.has_correct_inertia, system.solve(-gradient, zeros)[1], zeros)
    scales = divide(1, damping)
    return scales * (_ridge_by_qr if m <= n else _ridge_by_svd)(jacobian.T * scales[None], gradient)


def _ridge_by_qr(columns: Array, gradient: Array) -> Array:
    m = columns.shape[1]
    upper = xp.concatenate([columns, gradient[:, None]], axis=1)
    triangle = qr_triangle(xp.concatenate([upper, xp.eye(m, m + 1, dtype=upper.dtype)]))
    return -solve_triangular(triangle[:m, :m], triangle[:m, m])


def _ridge_by_svd(columns: Array, gradient: Array) -> Array:
    left, singular, right = svd(columns)
    ranked = singular > 8 * epsilon(gradient) * singular[0]
    filters = xp.where(ranked, 1 / (singular**2 + 1), 0)
    found = -dot(filters * singular * dot(gradient, left), right)
    # The columns' sizes differ widely, and a round of refinement recovers the lost digits.
    remaining = gradient + dot(columns, found)
    return found - dot(filters * (singular * dot(remaining, left) + dot(right, found)), right)
