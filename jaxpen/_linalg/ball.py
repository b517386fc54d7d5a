"""The prox-linear step for equalities in the Euclidean metric, through its dual on a ball.

    minimise  gᵀd + ½‖d‖² + ρ‖c + Wᵀd‖      maximise  λᵀc − ½‖g + Wλ‖²  over ‖λ‖ ≤ ρ

WᵀW is never formed: squaring the condition number is more than float32 can bear.
"""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import when, while_loop
from jaxpen._base.linalg import divide, dot, epsilon, norm, qr, solve_triangular, svd

_MAX_NEWTON_STEPS = 50


class BallSolution(NamedTuple):
    """The step and the multipliers that solve the subproblem with equalities alone."""

    direction: Array
    multipliers: Array
    multiplier_norm: Array
    """The norm of the part of the multipliers that acts on the step."""


def solve_on_ball(
    columns: Array, gradient: Array, values: Array, penalty: Array, used: Array | None = None
) -> BallSolution:
    """Solve the problem above for the n×m matrix W of any rank, ignoring columns not `used`."""
    n, m = columns.shape
    if m == 0:
        return BallSolution(-gradient, values, xp.zeros((), gradient.dtype))
    if used is not None:
        columns, values = xp.where(used[None], columns, 0), xp.where(used, values, 0)
        if m <= n:
            # Each unused column gets an axis of its own, so that it does not cost full rank.
            size = norm(columns, axis=0).max()
            axes = xp.diag(xp.where(used, 0, xp.where(size > 0, size, 1)))
            columns, gradient = xp.concatenate([columns, axes]), xp.append(gradient, 0 * axes[0])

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
    multipliers = small.multipliers if used is None else xp.where(used, small.multipliers, 0)
    return BallSolution(
        (dot(basis, small.direction) - across)[:n], multipliers, small.multiplier_norm
    )


def _solve_inside(
    triangle: Array, along: Array, values: Array, penalty: Array
) -> tuple[BallSolution, Array]:
    """The step that meets the linearised constraints, and whether it is the solution."""
    direction = -solve_triangular(triangle, values, trans="T")
    multipliers = -solve_triangular(triangle, direction + along)
    multiplier_norm = norm(multipliers)
    independent = xp.abs(xp.diag(triangle)) > epsilon(values) ** 0.5 * norm(triangle, axis=0)
    return BallSolution(direction, multipliers, multiplier_norm), independent.all() & (
        multiplier_norm <= penalty
    )


def _solve_anywhere(triangle: Array, along: Array, values: Array, penalty: Array) -> BallSolution:
    left, singular, right = svd(triangle)
    rounding = 2 * max(4, len(values)) ** 0.5 * epsilon(values)
    ranked = singular > rounding * singular[0]
    singular = xp.where(ranked, singular, 0)
    reachable = xp.where(ranked, dot(right, values), 0)
    unreachable = values - dot(reachable, right)
    unreachable -= dot(xp.where(ranked, dot(right, unreachable), 0), right)
    unreachable = xp.where(norm(unreachable) > 4 * rounding * norm(values), unreachable, 0)

    along = dot(along, left)
    numerators = reachable - singular * along
    shift = _secular_root(
        xp.append(numerators, norm(unreachable)) / penalty, xp.append(singular**2, 0)
    )
    acting = divide(numerators, singular**2 + shift)
    # Equal to along + singular * acting, without its cancellation when the multipliers are large.
    pushed = xp.where(
        ranked, divide(shift * along + singular * reachable, singular**2 + shift), along
    )
    multipliers = dot(acting, right) + divide(unreachable, shift)
    return BallSolution(-dot(left, pushed), multipliers, norm(acting))


def _secular_root(numerators: Array, poles: Array) -> Array:
    """Return the least t ≥ 0 with ‖numerators / (poles + t)‖ ≤ 1 (Moré and Sorensen, 1983).

    The norm's reciprocal is concave in t, so Newton's method rises to the root from a lower bound.
    """

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, _, steps = carry
        ratios = divide(numerators, poles + shift)
        length = norm(ratios)
        outside = length > 1 + 2 * epsilon(poles)
        rise = divide((length - 1) * length**2, divide(ratios**2, poles + shift).sum())
        return shift + xp.where(outside, rise, 0), outside, steps + 1

    lower_bound = xp.maximum(xp.abs(numerators) - poles, 0).max()
    return while_loop(
        lambda carry: carry[1] & (carry[2] < _MAX_NEWTON_STEPS),
        improve,
        (lower_bound, xp.array(True), xp.int32(0)),
    )[0]
