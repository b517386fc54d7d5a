"""The KKT residuals in NumPy and SciPy alone, so that no solver marks its own work.

For `min f` subject to `c = 0`, `h ≤ 0` and bounds, with `L = f + λᵀc + μᵀh`:

    stationarity = min ‖(∇L + z, μ⊙h, z⊙distance to its bound)‖₂  over λ, μ ≥ 0 and z
    violation    = ‖(c, max(h, 0), distance outside the bounds)‖₂

`z` is positive at an upper bound and negative at a lower one. The minimum is evaluated at explicit
multipliers, so an inexact minimiser can only overstate it.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls


class Point(NamedTuple):
    """First-order information at `x`. Jacobians have one row per constraint, or no rows."""

    x: np.ndarray
    gradient: np.ndarray
    equality: np.ndarray
    equality_jacobian: np.ndarray
    inequality: np.ndarray
    inequality_jacobian: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Residuals(NamedTuple):
    stationarity: float
    violation: float

    def within(self, tol):
        return self.stationarity <= tol and self.violation <= tol


def point(x, gradient, *, equality=None, inequality=None, bounds=None):
    """A float64 `Point`. Each kind of constraint is `(values, jacobian)`, or None."""
    x = np.asarray(x, float)
    parts = []
    for values, jacobian in (equality or ((), ()), inequality or ((), ())):
        parts += [
            np.asarray(values, float).ravel(),
            np.asarray(jacobian, float).reshape(-1, x.size),
        ]
    sides = (np.broadcast_to(np.asarray(s, float), x.shape) for s in bounds or (-np.inf, np.inf))
    return Point(x, np.asarray(gradient, float), *parts, *sides)


def residuals(at, multipliers=None):
    """Both residuals, or infinities where something is not finite.

    Finding the best multipliers takes a dense matrix with a column per finite bound. Giving
    `multipliers=(λ, μ)` instead costs O(n·m), and bounds the stationarity from above.
    """
    # An inequality with no slope here, as √(x²) has none at zero, must hold but balances nothing.
    slopes = at.inequality_jacobian
    at = at._replace(inequality_jacobian=np.where(np.isfinite(slopes).all(1)[:, None], slopes, 0))
    if not all(np.isfinite(part).all() for part in at[:6]):
        return Residuals(np.inf, np.inf)
    multipliers = best_multipliers(at) if multipliers is None else multipliers
    return Residuals(_stationarity(at, *multipliers), violation(at))


def residuals_of_slope(at, inequality_multipliers):
    """The same with no Jacobian, where `at.gradient` is already the Lagrangian's."""
    if not all(np.isfinite(part).all() for part in at[:6]):
        return Residuals(np.inf, np.inf)
    return Residuals(_unbalanced(at, at.gradient, inequality_multipliers), violation(at))


def passes(at, tol):
    """`residuals(at).within(tol)`, without the least squares where the violation decides."""
    return violation(at) <= tol and residuals(at).within(tol)


def violation(at):
    excess = np.concatenate([at.inequality, at.lower - at.x, at.x - at.upper])
    return _norm(at.equality, np.maximum(excess, 0))


def best_multipliers(at):
    """`(λ, μ)` by non-negative least squares, with each finite bound as one more inequality."""
    normals, slacks = [at.inequality_jacobian], [at.inequality]
    for sign, bound in ((-1, at.lower), (1, at.upper)):
        (finite,) = np.nonzero(np.isfinite(bound))
        normals.append(sign * (finite[:, None] == np.arange(at.x.size)))
        slacks.append((bound - at.x)[finite])
    slacks = np.concatenate(slacks)
    signed, signed_scale = _unit_columns(np.vstack([np.vstack(normals).T, np.diag(slacks)]))
    free, free_scale = _unit_columns(np.pad(at.equality_jacobian.T, ((0, slacks.size), (0, 0))))
    target = np.pad(-at.gradient, (0, slacks.size))

    def fit_free(right_side):
        return np.linalg.lstsq(free, right_side, rcond=None)[0]

    weights = np.zeros(slacks.size)
    if slacks.size:
        # λ has no sign, so it is projected out. A column that the equalities span is left as
        # rounding noise, which a huge weight would turn into a direction.
        remainder = signed - free @ fit_free(signed)
        remainder[:, np.linalg.norm(remainder, axis=0) < 1e-13] = 0
        wanted = target - free @ fit_free(target)
        weights = _refined(remainder, wanted, nnls(remainder, wanted, maxiter=100 * slacks.size)[0])
    equality = fit_free(target - signed @ weights) / free_scale
    return equality, (weights / signed_scale)[: at.inequality.size]


def _refined(matrix, target, weights):
    """Where nearly opposite normals need huge weights, one solve gets only their first digits."""
    used, refined = weights > 0, weights.copy()
    for _ in range(2):
        refined[used] += np.linalg.lstsq(matrix[:, used], target - matrix @ refined, rcond=None)[0]
    return refined if (refined >= 0).all() else weights


def _stationarity(at, equality, inequality):
    equality = np.asarray(equality, float)
    inequality = np.maximum(np.asarray(inequality, float), 0)
    slope = at.gradient + equality @ at.equality_jacobian + inequality @ at.inequality_jacobian
    return _unbalanced(at, slope, inequality)


def _unbalanced(at, slope, inequality):
    # The best z leaves min (slope + z)² + (z·distance)² = slope²·sin²(arctan(distance)).
    distance = np.abs(np.where(slope < 0, at.upper, at.lower) - at.x)
    return _norm(slope * np.sin(np.arctan(distance)), inequality * at.inequality)


def _unit_columns(matrix):
    scale = np.hypot.reduce(matrix, axis=0)
    scale[scale == 0] = 1
    return matrix / scale, scale


def _norm(*parts):
    # hypot does not overflow at a diverged point.
    return float(np.hypot.reduce(np.concatenate([[0.0], *parts])))
