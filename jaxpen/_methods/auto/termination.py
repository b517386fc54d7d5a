"""The termination test, and the default tolerance that suits the problem's scale.

A small KKT residual may only mean small units. The length of the Newton step beside the point's,
and the Newton decrement beside the objective's variation, mean the same in any units (Dennis and
Schnabel, 1983, chapter 7; Boyd and Vandenberghe, 2004, chapter 9).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import precision, xp
from jaxpen._base.linalg import divide, dot, norm, ratio
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.noise_scales import NoiseScales
from jaxpen._methods.auto.continuation.sample import Evaluation
from jaxpen._methods.auto.continuation.smoothing import counts_a_table, meets_shifts
from jaxpen._methods.auto.kkt_error import KKTError
from jaxpen._methods.auto.scaling import Point, Scaling, ScalingState
from jaxpen._methods.protocol import Assessment, Goal
from jaxpen._nlp.noise import growth_needed, sampling_noise

_LOOSEST_RELATIVE_TOL = 0.05
"""A looser `tol` does not loosen the test of the Newton step further."""
_LEAST_LENGTH = 1e-3
"""Of the start's length: the scale for steps near a solution of zero."""
_ZERO_POINT = 1e-3
"""Of the start's size. A smaller point counts as zero."""
_LONGEST_UNTRIED_STEP = 0.05
"""Of the point's length. The last contraction predicts nothing for a longer step."""
_RESIDUAL_MARGIN = 0.05
"""The residuals may be the relative tolerance over this, since the Newton step decides."""
_GAIN_TOL = 1e-6
"""Of the objective: what the Newton step may still gain, by default and in any precision."""
_LEAST_VARIATION = 1e-6
"""Of the Lagrangian's variation at the start: its floor, as it vanishes at a solution of zero."""
_LEAST_GRADIENT_SCALE = 1e-3
"""The same for the gradient's scale, over the point's length."""


class Accuracy(NamedTuple):
    """The result of the termination test, and what it asks of the sample and the smoothing."""

    assessment: Assessment
    solved: Array
    """Whether the point is accurate and within the tolerance, on the present sample."""
    lacking: Array
    """The factor by which each term's sample is too small for the tolerance."""
    may_settle: Array
    """False while some parameter has far more to gain on the present sample than its noise."""
    most_gap: Array
    """By how much smoothing may move the objective, beside what the draws can resolve."""


class NewtonStep(NamedTuple):
    """The step from a point, as an estimate of its distance from the solution."""

    direction: Array
    decrement: Array
    contraction: Array
    """The share of the residuals that the step is expected to leave."""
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
        evaluation: Evaluation,
        kkt: KKTError,
        scaling_state: ScalingState,
        goal: Goal,
    ) -> None:
        self.scaling, self.point, self.evaluation = scaling, point, evaluation
        self.kkt, self.goal = kkt, goal
        default, origin = scaling.flat.default_tol, scaling_state.origin
        self._first_sizes = scaling_state.first_sizes
        self.tol = xp.clip(goal.tol[0], default, _LOOSEST_RELATIVE_TOL)
        self.length = xp.maximum(norm(point.x), _LEAST_LENGTH * norm(origin / scaling.x_scale))
        self.longest_step = xp.maximum(2 * self.tol, CONSTANTS.finest_accuracy) * self.length
        self.value_sums = dot(xp.abs(point.at.jacobian), xp.abs(point.x))
        if not scaling.flat.has_streams:
            self.value_sums += evaluation.deviations[1:]
        self._found = xp.array([kkt.unscaled.stationarity, kkt.unscaled.violation])
        self._is_objective_constant = scaling.flat.objective.is_affine & ~point.at.gradient.any()
        self._typical_sizes = xp.maximum(xp.abs(point.x), self.length / len(point.x) ** 0.5)
        self._noise_share = scaling.epsilon**CONSTANTS.noise_exponent
        self._violated = xp.abs(excess(point.at.values, scaling.is_inequality))

    @property
    def is_infeasible(self) -> Array:
        """Whether the violation matters, and is beyond both rounding and sampling."""
        kkt = self.kkt
        rounding = max(self._noise_share, 4 * self.scaling.data_epsilon) * self.value_sums
        matters = kkt.distance > self.longest_step
        matters |= kkt.unscaled.violation > self.goal.tol[1]
        is_clear = kkt.distance > CONSTANTS.clear_of_noise * kkt.distance_noise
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

    def accuracy(
        self, step: NewtonStep, diagonal: Array, first_variation: Array, rows: Array, idle: Array
    ) -> Accuracy:
        """`idle` counts the steps without progress, after which rounding may be to blame."""
        flat, goal, rows = self.scaling.flat, self.goal, rows.astype(self._found.dtype)
        # In float32, so much noise could hide a wrong point.
        is_stalling = (idle >= CONSTANTS.noise_patience) & (not flat.is_single)
        gradient_sums = self._gradient_sums(diagonal, xp.abs(self.point.x))
        sums = self._in_user_units(gradient_sums, self.value_sums)
        rounding, most_noise = 2 * self.scaling.epsilon * sums, self._most_noise(diagonal)
        # The true residual may be one rounding error above the one that was found.
        floor = rounding + xp.minimum(self._found, rounding)
        # Constraints on float32 data are known no better: redundant ones contradict each other.
        contradiction = 4 * self.scaling.data_epsilon * sums
        floor = xp.maximum(floor, xp.minimum(2 * self._found, contradiction))
        is_noise = is_stalling & (self._found <= most_noise)
        floor = xp.where(is_noise, xp.maximum(floor, 2 * self._found), floor)

        if flat.has_streams:
            scales = NoiseScales(
                self.scaling,
                self.point,
                self.evaluation,
                self.kkt,
                diagonal,
                (gradient_sums, self.value_sums),
                rows,
                self.tol,
                goal.is_default,
            )
            tol, allowed, lacking = self._for_expectations(scales, floor, rows)
            is_quiet = CONSTANTS.error_share**2 * scales.lacking.max() <= 1
            may_settle, most_gap = scales.is_settled, self.tol * scales.objective
            # A step from the last sample is returned untried, since trying it costs the most.
            is_last = (lacking.max() <= CONSTANTS.size_margin) & (not counts_a_table(flat))
            is_short = norm(step.direction) <= _LONGEST_UNTRIED_STEP * self.length
            left = xp.where(is_last & is_short, step.contraction, 1)
            shortfall = scales.shortfall(step.direction, step.decrement, step.is_shrinking)
        else:
            lacking = self._lacking_of_tables(gradient_sums, rows)
            may_settle, most_gap = xp.array(True), np.inf + self.tol
            is_quiet = CONSTANTS.error_share**2 * lacking.max() <= 1
            # The Newton step decides. If it leaves less than the default allows, `tol` says so.
            wanted = xp.maximum(self.tol * sums / _RESIDUAL_MARGIN, 2 * self._found)
            tol = self._choose_tolerance(
                xp.minimum(goal.tol, xp.where(wanted > 0, wanted, np.inf)), floor
            )
            # The floor is no excuse while steps still help.
            aim = xp.minimum(tol, goal.tol)
            allowed, left = xp.where(idle > 0, tol, xp.maximum(aim - rounding, aim / 2)), 1
            shortfall = self._step_shortfall(step, diagonal, first_variation)
            shortfall = xp.maximum(shortfall, self._gradient_shortfall(diagonal, first_variation))
        distance = self.kkt.distance / xp.maximum(self.longest_step, self.scaling.epsilon)
        shortfall = left * xp.maximum(shortfall, distance)
        accurate = shortfall <= xp.where(is_stalling, CONSTANTS.noise_allowance, 1)
        solved = accurate & (left * self._found <= allowed).all()
        if flat.tails:
            multipliers = self.kkt.unscaled.multipliers
            solved &= is_stalling | meets_shifts(flat, self.evaluation, multipliers, left < 1)
        assessment = Assessment(tol, accurate & is_quiet, most_noise, sums, self._user_sizes)
        return Accuracy(assessment, solved, lacking.astype(np.float32), may_settle, most_gap)

    def _choose_tolerance(self, wanted: Array, floor: Array) -> Array:
        """The user's tolerance, or else the one that is `wanted`, if the `floor` allows it."""
        return xp.where(self.goal.is_default, xp.maximum(wanted, floor), self.goal.tol)

    def _for_expectations(
        self, scales: NoiseScales, floor: Array, rows: Array
    ) -> tuple[Array, Array, Array]:
        """The tolerance, the error that leaves room for the check's, and the growth for that."""
        multipliers, margin = self.kkt.unscaled.multipliers, CONSTANTS.clear_of_noise
        noise = sampling_noise(self.scaling.flat, self.evaluation.moments, multipliers, margin, -1)
        wanted = self.tol * self._in_user_units(
            scales.gradient_scales, scales.values, with_held=True
        )
        # A smoothing's gap counts in the stationarity, and has the objective's units.
        is_smoothed = (self.scaling.flat.kink_width > 0) | bool(self.scaling.flat.tails)
        gap = (
            self.tol
            * is_smoothed
            * (scales.objective + dot(scales.gradient_scales, xp.abs(self.point.x)))
        )
        wanted = xp.hypot(wanted, xp.array([gap, 0 * gap]))
        # A residual with no scale, as the violation is without constraints, is exactly zero.
        wanted = xp.where(wanted > 0, wanted, xp.where(wanted.any(), wanted.max(), self.goal.tol))
        least, lacking = floor, scales.lacking
        if (draws := self.scaling.flat.solved_draws).any():
            # A `Chance` sets its own sample, and the default is what that can resolve.
            shares = xp.where(draws > 0, rows / np.maximum(draws, 1), 0).astype(rows.dtype)
            resolved = xp.sqrt(dot(noise.stationarity, shares)) / CONSTANTS.error_share
            least = xp.maximum(floor, xp.array([resolved, 0 * resolved]))
            lacking = xp.where(draws > 0, CONSTANTS.size_margin * divide(1, shares), lacking)
        tol = self._choose_tolerance(wanted, least)
        allowed = xp.maximum(CONSTANTS.error_share * tol, precision(tol).tiny ** 0.25)
        lacking = xp.maximum(lacking, growth_needed(noise, rows, allowed))
        return tol, xp.maximum(allowed, xp.minimum(floor, tol)), lacking

    def _most_noise(self, diagonal: Array) -> Array:
        """Rounding noise may also come from parts that cancel, as at an entry of zero."""
        sizes = self._typical_sizes
        value_sums = dot(xp.abs(self.point.at.jacobian), sizes) + self.value_sums
        return self._noise_share * self._in_user_units(
            self._gradient_sums(diagonal, sizes), value_sums
        )

    def _step_shortfall(self, step: NewtonStep, diagonal: Array, first_variation: Array) -> Array:
        """At most 1 if the step is short, or changes next to nothing, as along a valley."""
        objective, decrement = xp.abs(self.point.at.objective), xp.abs(step.decrement)
        variation = xp.maximum(self.variation(diagonal), _LEAST_VARIATION * first_variation)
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
        flat, epsilon = self.scaling.flat, self.scaling.epsilon
        allowed = _GAIN_TOL * self.tol / flat.default_tol * xp.abs(self.point.at.objective)
        if flat.is_single:
            rounding, finest_step = epsilon**2 * variation, epsilon * self.length
        else:
            rounding, finest_step = self.tol * least_decrement, self.tol**1.5 * self.length
        # A step near rounding gains nothing, and neither does any step on a constant objective.
        is_idle = (norm(step.direction) <= finest_step) | self._is_objective_constant
        shortfall = xp.sqrt(ratio(xp.abs(step.decrement), allowed + rounding))
        shortfall = xp.where(is_idle, 0, shortfall)
        if not flat.is_single:
            return shortfall
        # If rounding hides the gain, it must not blur a parameter that is small but not zero.
        shares = xp.sqrt(ratio(diagonal * self.point.x**2, rounding))
        is_blurred = (shares > CONSTANTS.zero_roundings) & (shares < CONSTANTS.sure_roundings)
        return xp.where(is_blurred.any() & (allowed < rounding), np.inf, shortfall)

    def _gradient_shortfall(self, diagonal: Array, first_variation: Array) -> Array:
        """At a kink BFGS learns any curvature, so the Hessian must account for the gradient."""
        gradient_scale = norm(self._gradient_sums(diagonal, self._typical_sizes))
        gradient_scale += divide(_LEAST_GRADIENT_SCALE * first_variation, self.length)
        return ratio(self.kkt.scaled.stationarity, xp.sqrt(self.tol) * gradient_scale)

    def _gradient_sums(self, diagonal: Array, sizes: Array) -> Array:
        """For each parameter, the size of what adds up to the Lagrangian's gradient."""
        at, multipliers = self.point.at, self.kkt.scaled.multipliers
        return (
            diagonal * sizes + xp.abs(at.gradient) + dot(xp.abs(multipliers), xp.abs(at.jacobian))
        )

    def _in_user_units(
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

    def _lacking_of_tables(self, gradient_sums: Array, rows: Array) -> Array:
        flat, (x, at), noise = self.scaling.flat, self.point, self.kkt.noise
        gradient_scale, values = norm(gradient_sums), norm(at.jacobian * x[None], axis=1)
        if not any(flat.sequences):
            return 0 * rows
        relative = ratio(noise.values, values**2)
        by_term = xp.array(
            [0 * gradient_scale, *(relative[part].max(initial=0) for part in flat.slices)]
        )
        noise = noise._replace(
            stationarity=ratio(noise.stationarity, gradient_scale**2), violation=by_term
        )
        return growth_needed(noise, rows, xp.full(2, CONSTANTS.error_share * self.tol))
