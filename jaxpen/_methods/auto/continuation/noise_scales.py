"""The termination scales of a problem with an expectation, entry by entry.

Each parameter and each constraint has a scale of its own, as in a componentwise backward error
(Oettli and Prager, 1964), so neither the units nor a large neighbour can hide it.
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot, norm, ratio
from jaxpen._methods.auto.continuation.sample import Evaluation
from jaxpen._methods.auto.step.kkt_error import CLEAR_OF_NOISE
from jaxpen._methods.auto.step.termination import TerminationScales
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.linearization import Noise
from jaxpen._nlp.noise import dispersion, growth_needed

ERROR_SHARE = 0.2
"""The standard error of an expectation's last sample, as a share of the tolerance."""
_SPREAD_RANGE = 0.5, 4.0
"""The default tolerance follows the sums that make up a residual, within these multiples of one
draw's scatter. That bounds the sample on both sides, in any units."""
_LEAST_SIGNAL = 1 / 16
_SIGNIFICANCE = 10.0
"""Sums that are so many standard errors from zero are followed down to the least signal."""
_LEAST_SCALE = 0.01
"""Of a noisy entry's sum: about what one step on a sampled Hessian leaves of it."""
_LEAST_AFFINE_SCALE = 1e-3
"""The same for an affine constraint, which a step meets more closely."""
_CANCELLED_SCALE = 0.05
"""Of the force that would move a parameter by its own size."""
_LEAST_SIZE = 1e-6
"""Of the point's length: the size of a parameter that is zero and has no noise."""
_NEGLIGIBLE_GAIN = 0.01
"""Of what sampling loses. A step that gains less is not worth an evaluation."""
_NOISELESS_GAIN = 1e-3
"""Of the allowed error. It stands in where sampling loses nothing."""


class NoiseScales:
    """The scale of each entry of the KKT residuals, in the scaled variables.

    Args:
        diagonal: That of the Hessian.
        sums: The size of what adds up to each entry of the gradient, and to each constraint.
        rows: Those of each term's sample.

    Attributes:
        gradient_scales: The scale of each entry of the Lagrangian's gradient.
        values: That of each constraint.
        objective: What the objective would lose if the parameters rested on one draw.
        gap: The scale of a smoothing's gap, which has the objective's units.
        lacking: The factor by which each term's sample is too small for `tol` in some entry.
        is_settled: Whether the gradient's entries are about as small as their standard errors.
    """

    def __init__(
        self,
        flat: FlatProblem,
        termination: TerminationScales,
        evaluation: Evaluation,
        diagonal: Array,
        sums: tuple[Array, Array],
        rows: Array,
    ) -> None:
        scaling, point, kkt = termination.scaling, termination.point, termination.kkt
        scaled, n, tol, is_default = (
            kkt.scaled,
            flat.n,
            termination.tol,
            termination.goal.is_default,
        )
        x_scale, total = (
            xp.concatenate([scaling.x_scale, xp.ones_like(sums[1])]),
            xp.concatenate(sums),
        )
        variances, typical, is_seldom = dispersion(
            flat, evaluation.x, evaluation.moments, scaled.multipliers
        )
        typical = typical * x_scale
        # The squared standard errors. Those of an inequality that is clearly slack do not count.
        counted = xp.concatenate([xp.ones(n, bool), kkt.noise.values > 0])
        errors = variances * (counted * x_scale**2)[None] * divide(1, rows)[:, None]

        least, most = _SPREAD_RANGE
        signals = divide(total, typical)
        is_clear = total > _SIGNIFICANCE * xp.sqrt(errors.sum(0))
        # Where the solution cannot be told from zero, the scatter is the only scale that there is.
        best = xp.where(is_clear & (typical > 0), signals, 0)[:n].max()
        least = xp.where(best > 0, xp.clip(most * best, _LEAST_SIGNAL, 1), least)
        scales = typical * xp.where(is_default, xp.clip(signals, least, most), xp.fmax(signals, 1))
        if flat.has_replicates.any():
            # At a median every stratified group cancels, so the scatter vanishes with the error.
            by_size = _CANCELLED_SCALE * xp.abs(point.x) * diagonal
            scales = xp.maximum(scales, is_seldom * xp.append(by_size, 0 * sums[1]))

        relative = ratio(errors, scales[None] ** 2)
        worst = Noise(relative[:, :n].max(1), relative[:, n:].max(1, initial=0), sums[1])
        self.lacking = growth_needed(worst, rows, xp.full(2, ERROR_SHARE * tol))
        # A residual with little noise or none is held no closer than the last step can bring it.
        is_linear = np.append(np.zeros(n, bool), flat.is_affine)
        floor = xp.where(typical > 0, _LEAST_SCALE * total, total)
        floor = xp.where(is_linear, _LEAST_AFFINE_SCALE * total, floor)
        gradient_scales, self.values = xp.split(xp.maximum(scales, floor), [n])
        # The sums of a noiseless entry whose solution is zero vanish with its error.
        self.gradient_scales = xp.maximum(
            gradient_scales, flat.epsilon**0.5 * norm(point.x) * diagonal
        )
        # A parameter that only passes on forces between constraints holds their rounding errors.
        rounding = (
            flat.epsilon**0.5 * self.gradient_scales.max() * ((typical[:n] == 0) & (diagonal == 0))
        )
        self.gradient_scales = xp.maximum(self.gradient_scales, rounding)
        # How far one draw would move each parameter.
        self._point, self._tol, self._influence = point, tol, divide(typical[:n], diagonal)
        self.objective = dot(typical[:n], self._influence)
        # Piecewise linear draws have no curvature, and a smoothed tail adds next to none. So the
        # influence may be astronomical, and would excuse any stationarity.
        self.gap = dot(typical[:n], xp.minimum(self._influence, termination.length))
        self._gradient = point.at.gradient + dot(scaled.multipliers, point.at.jacobian)
        self._gradient += scaled.bound_multipliers
        noise = xp.maximum(xp.sqrt(errors.sum(0))[:n], ERROR_SHARE * tol * self.gradient_scales)
        self.is_settled = norm(ratio(xp.abs(self._gradient), noise)) <= CLEAR_OF_NOISE * n**0.5

    def shortfall(self, step: Array, decrement: Array, is_shrinking: Array) -> Array:
        """Return at most 1 if Newton's `step` is short for every parameter.

        Along a valley it never is. There it is enough that the gradient is small, and that the
        step would gain much less than the sampling loses.
        """
        x, allowed = self._point.x, ERROR_SHARE * self._tol
        sizes = xp.maximum(xp.abs(x), self._influence)
        sizes = xp.maximum(sizes, _LEAST_SIZE * norm(x))
        by_length = ratio(xp.abs(step), allowed * sizes).max()
        lost = _NEGLIGIBLE_GAIN * allowed**2 * self.objective
        lost += (_NOISELESS_GAIN * allowed) ** 2 * dot(self.gradient_scales, xp.abs(x))
        by_gradient = ratio(xp.abs(self._gradient), allowed * self.gradient_scales).max()
        by_decrement = xp.maximum(by_gradient, xp.sqrt(ratio(xp.abs(decrement), lost)))
        by_step = xp.minimum(by_length, xp.where(is_shrinking, np.inf, by_decrement))
        # At a kink BFGS learns any curvature at all, and then every step is short.
        return xp.maximum(by_step, ERROR_SHARE * by_gradient)
