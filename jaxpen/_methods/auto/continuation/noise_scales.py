"""The termination scales of a problem with an expectation, entry by entry.

Each parameter and each constraint has a scale of its own, as in a componentwise backward error
(Oettli and Prager, 1964), so neither the units nor a large neighbour can hide it.
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot, norm, ratio
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Evaluation
from jaxpen._methods.auto.kkt_error import KKTError
from jaxpen._methods.auto.scaling import Point, Scaling
from jaxpen._nlp.noise import Noise, dispersion, growth_needed

_LEAST_SCALE = 0.01
"""Of a noisy entry's sum: about what one step on a sampled Hessian leaves of it."""
_LEAST_AFFINE_SCALE = 1e-3
"""The same for an affine constraint, which a step meets more closely."""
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
        tol: The relative tolerance.
        is_default: Whether the user left the tolerance to the solver.

    Attributes:
        gradient_scales: The scale of each entry of the Lagrangian's gradient.
        values: That of each constraint.
        objective: What the objective would lose if the parameters rested on one draw.
        lacking: The factor by which each term's sample is too small for `tol` in some entry.
        is_settled: Whether the gradient's entries are about as small as their standard errors.
    """

    def __init__(
        self,
        scaling: Scaling,
        point: Point,
        evaluation: Evaluation,
        kkt: KKTError,
        diagonal: Array,
        sums: tuple[Array, Array],
        rows: Array,
        tol: Array,
        is_default: Array,
    ) -> None:
        flat, scaled, n = scaling.flat, kkt.scaled, len(point.x)
        x_scale, total = (
            xp.concatenate([scaling.x_scale, xp.ones_like(sums[1])]),
            xp.concatenate(sums),
        )
        variances, typical = dispersion(flat, evaluation.moments, scaled.multipliers)
        typical = typical * x_scale
        # The squared standard errors. Those of an inequality that is clearly slack do not count.
        counted = xp.concatenate([xp.ones(n, bool), kkt.noise.values > 0])
        errors = variances * (counted * x_scale**2)[None] * divide(1, rows)[:, None]

        least, most = CONSTANTS.spread_range
        signals = divide(total, typical)
        is_clear = total > CONSTANTS.significance * xp.sqrt(errors.sum(0))
        # Where the solution cannot be told from zero, the scatter is the only scale that there is.
        best = xp.where(is_clear & (typical > 0), signals, 0)[:n].max()
        least = xp.where(best > 0, xp.clip(most * best, CONSTANTS.least_signal, 1), least)
        scales = typical * xp.where(is_default, xp.clip(signals, least, most), xp.fmax(signals, 1))

        relative = ratio(errors, scales[None] ** 2)
        worst = Noise(relative[:, :n].max(1), relative[:, n:].max(1, initial=0), sums[1])
        self.lacking = growth_needed(worst, rows, xp.full(2, CONSTANTS.error_share * tol))
        # A residual with little noise or none is held no closer than the last step can bring it.
        is_linear = np.append(np.zeros(n, bool), flat.is_affine)
        floor = xp.where(typical > 0, _LEAST_SCALE * total, total)
        floor = xp.where(is_linear, _LEAST_AFFINE_SCALE * total, floor)
        self.gradient_scales, self.values = xp.split(xp.maximum(scales, floor), [n])
        # How far one draw would move each parameter.
        self._point, self._tol, self._influence = point, tol, divide(typical[:n], diagonal)
        self.objective = dot(typical[:n], self._influence)
        self._gradient = point.at.gradient + dot(scaled.multipliers, point.at.jacobian)
        self._gradient += scaled.bound_multipliers
        noise = xp.maximum(
            xp.sqrt(errors.sum(0))[:n], CONSTANTS.error_share * tol * self.gradient_scales
        )
        self.is_settled = (
            norm(ratio(xp.abs(self._gradient), noise)) <= CONSTANTS.clear_of_noise * n**0.5
        )

    def shortfall(self, step: Array, decrement: Array, is_shrinking: Array) -> Array:
        """Return at most 1 if Newton's `step` is short for every parameter.

        Along a valley it never is. There it is enough that the gradient is small, and that the
        step would gain much less than the sampling loses.
        """
        x, allowed = self._point.x, CONSTANTS.error_share * self._tol
        sizes = xp.maximum(xp.abs(x), self._influence)
        sizes = xp.maximum(sizes, _LEAST_SIZE * norm(x))
        by_length = ratio(xp.abs(step), allowed * sizes).max()
        lost = _NEGLIGIBLE_GAIN * allowed**2 * self.objective
        lost += (_NOISELESS_GAIN * allowed) ** 2 * dot(self.gradient_scales, xp.abs(x))
        by_gradient = ratio(xp.abs(self._gradient), allowed * self.gradient_scales).max()
        by_decrement = xp.maximum(by_gradient, xp.sqrt(ratio(xp.abs(decrement), lost)))
        by_step = xp.minimum(by_length, xp.where(is_shrinking, np.inf, by_decrement))
        # At a kink BFGS learns any curvature at all, and then every step is short.
        return xp.maximum(by_step, CONSTANTS.error_share * by_gradient)
