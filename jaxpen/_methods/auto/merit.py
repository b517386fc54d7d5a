"""The penalty function in `Auto`'s own units."""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, norm
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._step.subproblem import excess


class Merit(NamedTuple):
    """w·f + ρ‖D(c, max(h, 0))‖, for a diagonal matrix D of `scales`."""

    objective_weight: Array
    """1, or 0 while feasibility is being restored."""
    penalty: Array
    scales: Array

    def distance(self, flat: FlatProblem, values: Array) -> Array:
        """The scaled violation. Rows have about unit slope, so it is a length."""
        scales = xp.broadcast_to(self.scales, values.shape)
        return norm(scales * excess(values, flat.is_inequality), axis=-1)

    def scaled(self, at: Linearization) -> Linearization:
        weight, scales = self.objective_weight, self.scales
        return Linearization(
            weight * at.objective,
            weight * at.gradient,
            scales * at.values,
            scales[:, None] * at.jacobian,
        )


def length_scale(x: Array) -> Array:
    return xp.maximum(norm(x), 1)


def resolution(flat: FlatProblem, x: Array) -> Array:
    """The scaled violation that rounding `x` can cause."""
    return 4 * flat.epsilon * norm(x)


def row_scales(x: Array, at: Linearization, *, uniform: bool = False) -> Array:
    """Factors that give each row unit slope, or, if `uniform`, the steepest row alone.

    A row that is flat for its value is scaled as if its root were one length scale away.
    """
    slopes = xp.maximum(norm(at.jacobian, axis=1), xp.abs(at.values) / length_scale(x))
    return divide(1, xp.full_like(slopes, slopes.max(initial=0)) if uniform else slopes, 1.0)
