"""The merit function: the exact ℓ₂ penalty, with each constraint scaled to unit slope.

It is exact once ρ exceeds the norm of the multipliers (Han and Mangasarian, 1979).
"""

from typing import NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, norm
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.step.scaling import Point, Scaling
from jaxpen._nlp.linearization import ProblemLinearization

PENALTY_MARGIN = 1.5
"""ρ is kept this factor above the least value that the step needs."""


class Merit(NamedTuple):
    """The merit function f + μ·B + ρ‖D(c, max(h + s, 0))‖, for a diagonal matrix D of `scales`.

    B is the logarithmic barrier of the bounds and the slacks s. An SQP step has neither.
    """

    penalty: Array
    barrier_parameter: Array
    scales: Array
    restoring: Array
    """The run's one mode: whether f is left out, to restore feasibility."""

    @property
    def objective_weight(self) -> Array:
        return (~self.restoring).astype(self.scales.dtype)

    def distance(self, scaling: Scaling, values: Array) -> Array:
        """The scaled violation of each row of `values`. Rows have about unit slope."""
        scales = self.scales if values.ndim == 1 else self.scales[None]
        return norm(scales * excess(values, scaling.is_inequality), axis=-1)

    def scale(self, at: ProblemLinearization) -> ProblemLinearization:
        weight, scales = self.objective_weight, self.scales
        return ProblemLinearization(
            weight * at.objective,
            weight * at.gradient,
            scales * at.values,
            scales[:, None] * at.jacobian,
        )


class Trial(NamedTuple):
    """The trial point, with the step, the multipliers and the merit function that gave it."""

    x: Array
    """In the user's units, like `multipliers`."""
    merit: Merit
    multipliers: Array
    direction: Array
    """The whole step, in the scaled variables."""
    fraction: Array
    """The share of it that the radius and the bounds allowed."""
    gain: Array
    """The share of the violation that the linear model expects to go."""
    is_forced: Array
    """Whether it is taken with no test, as its `Step` can find the way back."""


def no_trial(x: Array, m: int) -> Trial:
    one, rows, no = xp.ones((), x.dtype), xp.ones(m, x.dtype), xp.array(False)
    return Trial(x, Merit(0 * one, 0 * one, rows, no), 0 * rows, xp.zeros_like(x), one, one, no)


def row_scales(point: Point, uniform: Array | bool = False) -> Array:
    """Factors that give each row unit slope, or, if `uniform`, the steepest row alone.

    A row that is flat for its value is scaled as if its root were one point's size away.
    """
    slopes = xp.maximum(norm(point.at.jacobian, axis=1), xp.abs(point.at.values) / point.size)
    return divide(1, xp.where(uniform, slopes.max(initial=0), slopes), 1.0)
