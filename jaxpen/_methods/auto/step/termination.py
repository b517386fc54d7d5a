"""The termination test, and the default tolerance that suits the problem's scale.

A small KKT residual may only mean small units. The length of the Newton step beside the point's,
and the Newton decrement beside the objective's variation, mean the same in any units (Dennis and
Schnabel, 1983, chapter 7; Boyd and Vandenberghe, 2004, chapter 9).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide, dot, norm, ratio
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.step.kkt_error import CLEAR_OF_NOISE, KKTError
from jaxpen._methods.auto.step.scaling import Point, Scaling, ScalingState
from jaxpen._methods.protocol import Assessment, Goal

_FINEST_ACCURACY = 1e-5
"""Of the Newton step, as a share of the point's size, however tight the tolerance."""
_ZERO_ROUNDINGS = 8.0
_SURE_ROUNDINGS = 500.0
"""In float32, a parameter between so many rounding errors of the point is not known to 1%."""
_NOISE_PATIENCE = 3.0
"""After so many steps without progress, small residuals are taken for float64's rounding."""
NOISE_ALLOWANCE = 30.0
"""The factor by which the Newton step may then be longer."""
_NOISE_EXPONENT = 0.6
"""Rounding noise is at most eps to this power, as a share of what is summed."""
SLOW_CONTRACTION = 0.4
"""A step that leaves more of the error, or of the last step's length, is slow."""
_LOOSEST_RELATIVE_TOL = 0.05
"""A looser `tol` does not loosen the test of the Newton step further."""
_LEAST_LENGTH = 1e-3
"""Of the start's length: the scale for steps near a solution of zero."""
_ZERO_POINT = 1e-3
"""Of the start's size. A smaller point counts as zero."""
_RESIDUAL_MARGIN = 0.05
"""The residuals may be the relative tolerance over this, since the Newton step decides."""
_GAIN_TOL = 1e-6
"""Of the objective: what the Newton step may still gain, by default and in any precision."""
_LEAST_VARIATION = 1e-6
"""Of the Lagrangian's variation at the start: its floor, as it vanishes at a solution of zero."""
_LEAST_GRADIENT_SCALE = 1e-3
"""The same for the gradient's scale, over the point's length."""


class Rounding(NamedTuple):
    """What rounding does to the two residuals, in the user's units."""

    gradient_sums: Array
    """For each scaled parameter, the size of what adds up to the Lagrangian's gradient."""
    sums: Array
    error: Array
    floor: Array
    """The least tolerance that can be shown to hold."""
    most_noise: Array
    is_stalling: Array
    """Whether steps have stopped helping, so that small residuals are taken for noise."""


class FirstOrderTest(NamedTuple):
    """The limits that a solution must meet."""

    tol: Array
    """For the two residuals, as the driver will verify them."""
    allowed: Array
    """The same, with room for the error of that check."""
    shortfall: Array
    """At most 1 if the Newton step is short enough."""
    left: Array | int = 1
    """The share of the error that is expected to remain, if a last step is returned untried."""


class NewtonStep(NamedTuple):
    """The step from a point, as an estimate of its distance from the solution."""

    direction: Array
    decrement: Array
    is_shrinking: Array
    """Whether steps still shrink so fast that another is worth its cost."""


class TerminationScales:
    """The scales to which the termination test compares a point's KKT residuals and step.

    Attributes:
        tol: The relative tolerance: the default for the precision, unless the user's is looser.
        longest_step: The longest Newton step from an accurate point.
        value_sums: For each constraint, the size of what adds up to it. It rounds in proportion.
    """

    def __init__(
        self,
        scaling: Scaling,
        point: Point,
        kkt: KKTError,
        scaling_state: ScalingState,
        goal: Goal,
    ) -> None:
        self.scaling, self.point = scaling, point
        self.kkt, self.goal = kkt, goal
        default, origin = scaling.nlp.default_tol, scaling_state.origin
        self._first_sizes = scaling_state.first_sizes
        self._first_variation = scaling_state.first_variation
        self.tol = xp.clip(goal.tol[0], default, _LOOSEST_RELATIVE_TOL)
        self.length = xp.maximum(norm(point.x), _LEAST_LENGTH * norm(origin / scaling.x_scale))
        self.longest_step = xp.maximum(2 * self.tol, _FINEST_ACCURACY) * self.length
        self.value_sums = dot(abs(point.at.jacobian), xp.abs(point.x)) + kkt.value_magnitudes
        self._found = xp.array([kkt.unscaled.stationarity, kkt.unscaled.violation])
        self._is_objective_constant = scaling.nlp.is_objective_affine & ~point.at.gradient.any()
        self._typical_sizes = xp.maximum(xp.abs(point.x), self.length / len(point.x) ** 0.5)
        self._noise_share = scaling.epsilon**_NOISE_EXPONENT
        self._violated = xp.abs(excess(point.at.values, scaling.is_inequality))

    @property
    def is_infeasible(self) -> Array:
        """Whether the violation matters, and is beyond both rounding and noise."""
        kkt = self.kkt
        rounding = max(self._noise_share, 4 * self.scaling.data_epsilon) * self.value_sums
        matters = kkt.distance > self.longest_step
        matters |= kkt.unscaled.violation > self.goal.tol[1]
        is_clear = kkt.distance > CLEAR_OF_NOISE * kkt.distance_noise
        return matters & is_clear & (self._violated > rounding).any()

    @property
    def _user_sizes(self) -> Array:
        """A point that has fallen to zero has no size of its own, and takes the start's."""
        first = xp.where(self._first_sizes.any(), self._first_sizes, self.scaling.x_scale)
        is_zero = norm(self.point.x) <= _ZERO_POINT * norm(first / self.scaling.x_scale)
        return xp.where(is_zero, first, self._typical_sizes * self.scaling.x_scale)

    def variation(self, diagonal: Array) -> Array:
        """How much the Lagrangian's parts change over the point's own size."""
        sizes = xp.abs(self.point.x)
        return dot(diagonal * sizes + xp.abs(self.point.at.gradient), sizes)

    def measure_rounding(self, diagonal: Array, idle: Array) -> Rounding:
        """`idle` counts the steps without progress, after which rounding may be to blame."""
        scaling, found = self.scaling, self._found
        # In float32, so much noise could hide a wrong point.
        is_stalling = (idle >= _NOISE_PATIENCE) & (not scaling.nlp.is_single)
        gradient_sums = self._gradient_sums(diagonal, xp.abs(self.point.x))
        sums = self.in_user_units(gradient_sums, self.value_sums)
        error, most_noise = 2 * scaling.epsilon * sums, self._most_noise(diagonal)
        # The true residual may be one rounding error above the one that was found.
        floor = error + xp.minimum(found, error)
        # Constraints on float32 data are known no better: redundant ones contradict each other.
        floor = xp.maximum(floor, xp.minimum(2 * found, 4 * scaling.data_epsilon * sums))
        floor = xp.where(is_stalling & (found <= most_noise), xp.maximum(floor, 2 * found), floor)
        return Rounding(gradient_sums, sums, error, floor, most_noise, is_stalling)

    def first_order_test(
        self, step: NewtonStep, diagonal: Array, rounding: Rounding, idle: Array
    ) -> FirstOrderTest:
        """Return the limits for an NLP that is the problem itself: the Newton step decides."""
        # If that step leaves less than the default allows, the tolerance says so.
        wanted = xp.maximum(self.tol * rounding.sums / _RESIDUAL_MARGIN, 2 * self._found)
        wanted = xp.minimum(self.goal.tol, xp.where(wanted > 0, wanted, np.inf))
        tol = self.choose_tolerance(wanted, rounding.floor)
        # The floor is no excuse while steps still help.
        aim = xp.minimum(tol, self.goal.tol)
        allowed = xp.where(idle > 0, tol, xp.maximum(aim - rounding.error, aim / 2))
        shortfall = xp.maximum(
            self._step_shortfall(step, diagonal), self._gradient_shortfall(diagonal)
        )
        return FirstOrderTest(tol, allowed, shortfall)

    def apply(self, test: FirstOrderTest, rounding: Rounding) -> tuple[Assessment, Array]:
        """Return the method's view of the point, and whether that is a solution."""
        distance = self.kkt.distance / xp.maximum(self.longest_step, self.scaling.epsilon)
        shortfall = test.left * xp.maximum(test.shortfall, distance)
        accurate = shortfall <= xp.where(rounding.is_stalling, NOISE_ALLOWANCE, 1)
        solved = accurate & (test.left * self._found <= test.allowed).all()
        sizes = self._user_sizes
        return Assessment(test.tol, accurate, rounding.most_noise, rounding.sums, sizes), solved

    def choose_tolerance(self, wanted: Array, floor: Array) -> Array:
        """Return the user's tolerance, or else the `wanted` one, if the `floor` allows it."""
        return xp.where(self.goal.is_default, xp.maximum(wanted, floor), self.goal.tol)

    def _most_noise(self, diagonal: Array) -> Array:
        """Rounding noise may also come from parts that cancel, as at an entry of zero."""
        sizes = self._typical_sizes
        value_sums = dot(abs(self.point.at.jacobian), sizes) + self.value_sums
        return self._noise_share * self.in_user_units(
            self._gradient_sums(diagonal, sizes), value_sums
        )

    def _step_shortfall(self, step: NewtonStep, diagonal: Array) -> Array:
        """At most 1 if the step is short, or changes next to nothing, as along a valley."""
        objective, decrement = xp.abs(self.point.at.objective), xp.abs(step.decrement)
        variation = xp.maximum(self.variation(diagonal), _LEAST_VARIATION * self._first_variation)
        # Where the solution is zero, the objective's rounding is the only scale that there is.
        least = self.tol**2 * variation + (2 * self.scaling.epsilon) ** 2 * objective
        by_length = ratio(norm(step.direction), self.longest_step)
        by_decrement = xp.where(step.is_shrinking, np.inf, xp.sqrt(ratio(decrement, least)))
        by_gain = self._gain_shortfall(step, diagonal, variation, least)
        return xp.maximum(xp.minimum(by_length, by_decrement), by_gain)

    def _gain_shortfall(
        self, step: NewtonStep, diagonal: Array, variation: Array, least_decrement: Array
    ) -> Array:
        """At most 1 if the step gains next to nothing beside the objective itself.

        An offset makes the point large and its variation too, but leaves the objective as it is.
        """
        nlp, epsilon = self.scaling.nlp, self.scaling.epsilon
        allowed = _GAIN_TOL * self.tol / nlp.default_tol * xp.abs(self.point.at.objective)
        if nlp.is_single:
            rounding, finest_step = epsilon**2 * variation, epsilon * self.length
        else:
            rounding, finest_step = self.tol * least_decrement, self.tol**1.5 * self.length
        # A step near rounding gains nothing, and neither does any step on a constant objective.
        is_idle = (norm(step.direction) <= finest_step) | self._is_objective_constant
        shortfall = xp.sqrt(ratio(xp.abs(step.decrement), allowed + rounding))
        shortfall = xp.where(is_idle, 0, shortfall)
        if not nlp.is_single:
            return shortfall
        # If rounding hides the gain, it must not blur a parameter that is small but not zero.
        shares = xp.sqrt(ratio(diagonal * self.point.x**2, rounding))
        is_blurred = (shares > _ZERO_ROUNDINGS) & (shares < _SURE_ROUNDINGS)
        return xp.where(is_blurred.any() & (allowed < rounding), np.inf, shortfall)

    def _gradient_shortfall(self, diagonal: Array) -> Array:
        """At a kink BFGS learns any curvature, so the Hessian must account for the gradient."""
        gradient_scale = norm(self._gradient_sums(diagonal, self._typical_sizes))
        gradient_scale += divide(_LEAST_GRADIENT_SCALE * self._first_variation, self.length)
        return ratio(self.kkt.scaled.stationarity, xp.sqrt(self.tol) * gradient_scale)

    def _gradient_sums(self, diagonal: Array, sizes: Array) -> Array:
        """For each parameter, the size of what adds up to the Lagrangian's gradient."""
        at, multipliers = self.point.at, self.kkt.scaled.multipliers
        return diagonal * sizes + xp.abs(at.gradient) + dot(xp.abs(multipliers), abs(at.jacobian))

    def in_user_units(
        self, gradient_sums: Array, value_sums: Array, *, with_held: bool = False
    ) -> Array:
        """The sums that count in the stationarity, and in the violation.

        A bound takes up the rounding in an entry that it holds, but not a confidence radius.
        """
        scaling, scaled = self.scaling, self.kkt.scaled
        is_held = (scaled.bound_multipliers != 0) & (not with_held)
        if scaling.box is not None:
            is_held &= (self.point.x <= scaling.box.lower) | (self.point.x >= scaling.box.upper)
        gradient_scale = norm(xp.where(is_held, 0, gradient_sums) / scaling.x_scale)
        complementarity = norm(scaled.multipliers * value_sums * scaling.is_inequality)
        is_slack = scaling.is_inequality & (self.point.at.values < -self._noise_share * value_sums)
        is_slack &= not with_held
        return xp.array(
            [xp.hypot(gradient_scale, complementarity), norm(xp.where(is_slack, 0, value_sums))]
        )
