"""Whether the implicit function theorem holds at a computed solution, and on which active set.

The conditions are those of Fiacco (1976), less the independence of the constraints. The point is
only near a solution, so each is judged by way of the Newton step that would take it there.
"""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import in_turn, while_loop
from jaxpen._base.linalg import dot, epsilon, irregular, norm
from jaxpen._base.status import Status
from jaxpen._base.tree import all_finite
from jaxpen._nlp.kink_curvature import KinkWidths
from jaxpen._nlp.lagrangian import Lagrangian
from jaxpen._problem.box import Box, clip
from jaxpen._problem.jumps import needs_lattice
from jaxpen._result.result import Result
from jaxpen._sensitivity.system import KKTVector, SensitivitySystem, scales_of

_MOST_ROUNDS = 12
_MOST_DRIFT = 0.25
"""Towards a singular solution, a Newton step changes the system by half or more."""
_MOST_MARGINAL_DRIFT = 1e-3
"""Two readings of a curvature that rounding made will hardly agree so well."""
_NO_DRIFT = 1e-4
"""A probe has about 1 along every direction, so an image this short needs no second round."""
_MOST_UNEXPLAINED, _MOST_UNEXPLAINED_ON_LATTICE = 0.1, 0.5
"""Of the curvature. A lattice's is a second difference, with the noise of one."""


class Defect(enum.IntEnum):
    NONE, FAILED, SINGULAR, KINK = range(4)
    # These concern only standard errors.
    ORDERED_TABLES, UNEQUAL_TABLES, NONFINITE, THIN_TAIL, UNFINISHED = range(4, 9)


class _WorkingSet(NamedTuple):
    rows: Array
    sides: Array
    """-1 where the lower bound holds a parameter, 1 where the upper does, and else 0."""


class LocalModel:
    """The quadratic model of the problem at a result's point. It serves one trace, or the host.

    Args:
        multiplier_change: What is added to the result's multipliers.
        kinks: Their widths, if they are smoothed. The model's point is then beside the result's.

    Attributes:
        solution: The result's.
        multipliers: The result's, without the traces that inactive constraints have.
        step: The Newton step in the parameters, with the multipliers at its end.
    """

    def __init__(
        self,
        lagrangian: Lagrangian,
        result: Result,
        multiplier_change: Array | float = 0.0,
        kinks: KinkWidths | None = None,
    ) -> None:
        self.lagrangian, self.kinks, self.means = lagrangian, kinks, lagrangian.means
        self.flat, self.x = flat, x = lagrangian.flat, lagrangian.x
        settings = result._diagnosis.get("jumps", {}).values()
        self._has_jumps = xp.array([False, *(setting["is_on"] for setting in settings)]).any()
        self._success = xp.asarray(result.status) == int(Status.CONVERGED)
        rows = [xp.asarray(a, x.dtype).ravel() for a in jax.tree.leaves(result.multipliers[:2])]
        stacked = self.lagrangian.own_multipliers(xp.concatenate([x[:0], *rows]))
        self.solution = KKTVector(
            flat.flatten(result.params), stacked, flat.flatten(result.multipliers.bounds)
        )
        self._room = (flat.box or Box(x - np.inf, x + np.inf)).around(x)
        guess = self._first_guess(self.solution._replace(rows=stacked + multiplier_change))
        self.multipliers = xp.where(guess.rows, stacked + multiplier_change, 0)
        self._matrices = self.lagrangian.kkt_matrices(self.multipliers)
        self.scales, self._latest = scales_of(self._matrices), dict[Any, SensitivitySystem]()
        (self.rows, self.sides), self.step, self._is_settled = self._settle(guess)
        self.system = self._system_of(_WorkingSet(self.rows, self.sides))

    @property
    def move(self) -> Array:
        """The way from the result's parameters to the model's solution."""
        return self.x - self.solution.x + self.step.x

    def on_free(self, vector: Array) -> Array:
        return vector * (self.sides == 0)

    def _system_of(self, guess: _WorkingSet) -> SensitivitySystem:
        """The host keeps the latest, which is the one that the search settles on."""
        key = guess.rows.tobytes() + guess.sides.tobytes() if is_host() else object()
        if key not in self._latest:
            self._latest = {key: SensitivitySystem(self._matrices, guess.rows, guess.sides != 0)}
        return self._latest[key]

    def _balance(self, solution: KKTVector) -> KKTVector:
        return jax.tree.map(xp.divide, solution, self.scales)

    def defect(self, spread: Array | None = None) -> Array:
        """Return the `Defect`. `spread` is a sampling error of the parameters, if one matters."""
        system = self.system.balanced
        is_steady = self.drift() <= xp.where(system.is_marginal, _MOST_MARGINAL_DRIFT, _MOST_DRIFT)
        is_regular = self._is_settled & system.has_correct_inertia & is_steady
        # A step that crosses a kink may find the same Hessian beyond it. An expectation's step is
        # at least as long as the sampling error of these draws.
        if self.kinks or (spread is None and (self.flat.has_streams or self.flat.kinked)):
            spread = self.step.x
        is_kinked = xp.array(False) if spread is None else self._hides_curvature(spread)
        # Beside a singular system, any rounding error would pass for a kink.
        is_kinked &= is_regular | ~system.is_marginal
        cases = [~self._success, is_kinked, ~is_regular]
        return xp.select(cases, [Defect.FAILED, Defect.KINK, Defect.SINGULAR], Defect.NONE)

    def _first_guess(self, solution: KKTVector) -> _WorkingSet:
        """A constraint is active if its force exceeds its distance."""
        lengths, (lower, upper) = norm(self.means.jacobian, axis=1), self._room
        is_pressed = solution.rows * lengths**2 > xp.maximum(-self.means.values, 0)
        rows = (is_pressed | ~self.flat.is_inequality) & (lengths > 0)
        below, above = (-solution.bounds > -lower) | (lower == upper), solution.bounds > upper
        return _WorkingSet(rows, xp.where(above, 1, xp.where(below, -1, 0)).astype(np.int32))

    def _settle(self, guess: _WorkingSet) -> tuple[_WorkingSet, KKTVector, Array]:
        """The primal-dual active-set method, on the quadratic model."""

        def revise(
            carry: tuple[Array, _WorkingSet, KKTVector, Array],
        ) -> tuple[Array, _WorkingSet, KKTVector, Array]:
            rounds, guess, *_ = carry
            step = self._newton_step(guess)
            revised = self._revise(guess, step, rounds == 0)
            is_same = (revised.rows == guess.rows).all() & (revised.sides == guess.sides).all()
            return rounds + 1, revised, step, is_same | ~all_finite(step) | ~self._success

        zeros = KKTVector(0 * self.x, 0 * self.multipliers, 0 * self.x)
        _, guess, step, has_ended = while_loop(
            lambda carry: ~carry[3] & (carry[0] < _MOST_ROUNDS),
            revise,
            (xp.int32(0), guess, zeros, xp.array(False)),
        )
        return guess, step, has_ended & all_finite(step)

    def _newton_step(self, guess: _WorkingSet) -> KKTVector:
        # From the point's own multipliers: where they are not unique, others may be negative.
        multipliers = xp.where(guess.rows, self.multipliers, 0)
        force = self.means.gradient + dot(multipliers, self.means.jacobian)
        to_bounds = xp.where(guess.sides > 0, self._room.upper, self._room.lower)
        step = self._system_of(guess).solve(KKTVector(-force, -self.means.values, to_bounds))
        return step._replace(rows=multipliers + step.rows)

    def _revise(self, guess: _WorkingSet, step: KKTVector, is_first: Array) -> _WorkingSet:
        """A multiplier of zero frees its constraint, but only once, so that a tie cannot cycle."""
        x_scale, per_row, _ = self.scales
        (lower, upper), forces, noise = self._room, self._balance(step), self._noise()
        least = xp.where(is_first, noise, -noise)
        excess = (self.means.values + dot(self.means.jacobian, step.x)) * per_row
        rows = xp.where(guess.rows, (forces.rows > least) & ~(excess < -noise), excess > noise)
        rows = xp.where(self.flat.is_inequality, rows, guess.rows)
        below, above = (lower - step.x) / x_scale > noise, (step.x - upper) / x_scale > noise
        stays = (guess.sides * forces.bounds > least) | (lower == upper)
        sides = xp.where(guess.sides == 0, 1 * above - 1 * below, guess.sides * stays)
        return _WorkingSet(rows, sides.astype(np.int32))

    def _noise(self) -> Array:
        """What rounding may leave in a balanced force or distance."""
        x_scale, per_row, _ = self.scales
        sizes = [self.means.gradient * x_scale, self.multipliers / per_row, self.x / x_scale]
        return epsilon(self.x) ** 0.75 * xp.abs(xp.concatenate(sizes)).max()

    def drift(self) -> Array:
        """Return by how much the system K changes over the Newton step: little, Kantorovich asks.

        Near a curved valley of solutions, K is as far from singular as the point is from the
        valley, which no fixed threshold can tell. Power iteration estimates the size of K⁻¹ΔK.
        """
        flat, (x_scale, per_row, _), dtype = self.flat, self.scales, self.x.dtype
        jacobian, rows = self.means.jacobian, self.rows
        # Curvature that is left over from a cancellation does not survive other rounding errors.
        nudge = 16 * flat.epsilon
        x = clip((self.x + self.step.x) * (1 + nudge * irregular(flat.n, 1, dtype)), flat.box)
        # An equality with no slope may have any multiplier, which matters unless it is an identity.
        is_flat = ~rows & ~flat.is_inequality
        multipliers = self.step.rows * (1 + nudge) + is_flat * (1 / x_scale).mean() ** 2
        summaries = self.lagrangian.summaries_at(x)

        def size(vector: KKTVector) -> Array:
            return norm(xp.concatenate(self._balance(vector)[:2]))

        def amplify(carry: tuple[Array, KKTVector, Array]) -> tuple[Array, KKTVector, Array]:
            rounds, vector, _ = carry
            _, after = self.lagrangian.slope((x, multipliers), (vector.x, vector.rows), summaries)
            before = self.system.hessian_times(vector.x) + dot(vector.rows, jacobian)
            values = after.values - dot(jacobian, vector.x)
            image = self.system.solve(KKTVector(after.gradient - before, values, 0 * x))
            factor = xp.where(size(image) == 0, 1, size(image))
            return rounds + 1, jax.tree.map(lambda a: a / factor, image), size(image)

        first = KKTVector(
            self.on_free(irregular(flat.n, 2, dtype)) * x_scale,
            rows * irregular(flat.m, 3, dtype) * per_row,
            0 * x,
        )
        *_, drift = while_loop(
            lambda carry: (carry[0] < 2) & (carry[2] > _NO_DRIFT),
            amplify,
            (xp.int32(0), first, xp.ones((), dtype)),
        )
        return drift

    def _hides_curvature(self, spread: Array) -> Array:
        """Whether the gradient changes over ±`spread` by more than the Hessians account for.

        Rows that cross a kink give the mean a curvature that no row's Hessian shows. For smooth
        terms Simpson's rule leaves an error of fifth order.
        """
        x_scale, (lower, upper) = self.scales.x, self._room
        most = xp.minimum(-lower, upper) / 2
        spread = xp.clip(self.on_free(spread), -most, most)

        def at_end(x: Array) -> Array:
            direction, summaries = (spread, 0 * self.multipliers), self.lagrangian.summaries_at(x)
            gradient, change = self.lagrangian.slope((x, self.multipliers), direction, summaries)
            return xp.stack([gradient, change.gradient])

        ends = xp.stack([self.x - spread, self.x + spread])
        gradients, slopes = in_turn(at_end, ends).swapaxes(0, 1)
        middle = self.system.hessian_times(spread)
        missed = (gradients[1] - gradients[0]) / 2 - (slopes.sum(0) + 4 * middle) / 6
        error = self.system.solve(KKTVector(missed, 0 * self.multipliers, 0 * spread)).x
        is_noisy = any(needs_lattice(term.term) for term in self.flat.terms) & self._has_jumps
        most = xp.where(is_noisy, _MOST_UNEXPLAINED_ON_LATTICE, _MOST_UNEXPLAINED)
        is_large = xp.abs(error / x_scale).max() > most * xp.abs(spread / x_scale).max()
        return is_large & (xp.abs(missed * x_scale).max() > self._noise())
