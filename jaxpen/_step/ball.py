"""The prox-linear step for equalities in the Euclidean metric, through its dual on a ball.

    minimise  gᵀd + ½‖d‖² + ρ‖c + Wᵀd‖      maximise  λᵀc − ½‖g + Wλ‖²  over ‖λ‖ ≤ ρ

WᵀW is never formed: squaring the condition number is more than float32 can bear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide, dot, epsilon, norm, qr, solve_triangular, svd
from jaxpen._base.tree import when

_MAX_NEWTON_STEPS = 50


class BallSolution(NamedTuple):
    direction: Array
    multipliers: Array
    pull: Array
    """The norm of the part of the multipliers that acts on the step."""


def solve_on_ball(
    columns: Array, gradient: Array, values: Array, penalty: Array, used: Array | None = None
) -> BallSolution:
    """Solve the problem above for the n×m matrix W of any rank, ignoring columns not `used`."""
    n, m = columns.shape
    if m == 0:
        return BallSolution(-gradient, values, jnp.zeros((), gradient.dtype))
    if used is not None:
        columns, values = jnp.where(used[None], columns, 0), jnp.where(used, values, 0)
        if m <= n:
            # Each unused column gets an axis of its own, so that it does not cost full rank.
            size = norm(columns, axis=0).max()
            axes = jnp.diag(jnp.where(used, 0, jnp.where(size > 0, size, 1)))
            columns, gradient = jnp.concatenate([columns, axes]), jnp.pad(gradient, (0, m))

    basis, triangle = qr(columns)
    along = dot(gradient, basis)
    across = gradient - dot(basis, along)
    # Near a solution the gradient lies almost within the basis, and one projection leaves noise.
    across -= dot(basis, dot(across, basis))

    def by_singular_values(_: object) -> BallSolution:
        return _solve_anywhere(triangle, along, values, penalty)

    if m <= n:
        inside, valid = _solve_inside(triangle, along, values, penalty)
        small = when(~valid, by_singular_values, inside)
    else:
        small = by_singular_values(None)
    multipliers = small.multipliers if used is None else jnp.where(used, small.multipliers, 0)
    return BallSolution((dot(basis, small.direction) - across)[:n], multipliers, small.pull)


def _solve_inside(
    triangle: Array, along: Array, values: Array, penalty: Array
) -> tuple[BallSolution, Array]:
    """The step that meets the linearised constraints, and whether it is the solution."""
    direction = -solve_triangular(triangle, values, trans="T")
    multipliers = -solve_triangular(triangle, direction + along)
    pull = norm(multipliers)
    independent = jnp.abs(jnp.diag(triangle)) > epsilon(values) ** 0.5 * norm(triangle, axis=0)
    return BallSolution(direction, multipliers, pull), independent.all() & (pull <= penalty)


def _solve_anywhere(triangle: Array, along: Array, values: Array, penalty: Array) -> BallSolution:
    left, singular, right = svd(triangle)
    rounding = 2 * max(4, len(values)) ** 0.5 * epsilon(values)
    ranked = singular > rounding * singular[0]
    singular = jnp.where(ranked, singular, 0)
    reachable = jnp.where(ranked, dot(right, values), 0)
    unreachable = values - dot(reachable, right)
    unreachable -= dot(jnp.where(ranked, dot(right, unreachable), 0), right)
    unreachable = jnp.where(norm(unreachable) > 4 * rounding * norm(values), unreachable, 0)

    along = dot(along, left)
    numerators = reachable - singular * along
    shift = _secular_root(
        jnp.append(numerators, norm(unreachable)) / penalty, jnp.pad(singular**2, (0, 1))
    )
    acting = divide(numerators, singular**2 + shift)
    # Equal to along + singular * acting, without its cancellation when the multipliers are large.
    pushed = jnp.where(
        ranked, divide(shift * along + singular * reachable, singular**2 + shift), along
    )
    multipliers = dot(acting, right) + divide(unreachable, shift)
    return BallSolution(-dot(left, pushed), multipliers, norm(acting))


def _secular_root(numerators: Array, poles: Array) -> Array:
    """The least t ≥ 0 with ‖numerators / (poles + t)‖ ≤ 1.

    The norm's reciprocal is concave in t, so Newton's method rises to the root from a lower bound.
    """

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, _, steps = carry
        ratios = divide(numerators, poles + shift)
        length = norm(ratios)
        outside = length > 1 + 2 * epsilon(poles)
        rise = divide((length - 1) * length**2, divide(ratios**2, poles + shift).sum())
        return shift + jnp.where(outside, rise, 0), outside, steps + 1

    lower_bound = jnp.maximum(jnp.abs(numerators) - poles, 0).max()
    return jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _MAX_NEWTON_STEPS),
        improve,
        (lower_bound, jnp.array(True), jnp.int32(0)),
    )[0]
