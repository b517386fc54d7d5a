"""Whether the implicit function theorem holds at a computed solution, and on which active set.

The conditions are those of Fiacco (1976), less the independence of the constraints. The point is
only near a solution, so each is judged by way of the Newton step that would take it there.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import dot, epsilon, irregular, norm
from jaxpen._base.tree import all_finite
from jaxpen._oracles.flat import FlatProblem, Linearization
from jaxpen._oracles.lagrangian import Lagrangian
from jaxpen._problem.box import Box, clip
from jaxpen._result.result import Result
from jaxpen._sensitivity.system import Balanced, ExactSystem, Triple

_MOST_ROUNDS = 12
_MOST_DRIFT = 0.25
"""Towards a singular solution, a Newton step changes the system by half or more."""
_NO_DRIFT = 1e-4
"""A probe has about 1 along every direction, so an image this short needs no second round."""
_MOST_UNEXPLAINED = 0.1


class Defect(enum.IntEnum):
    NONE, FAILED, SINGULAR, KINK = range(4)


class Point(NamedTuple):
    """What is read of a `Result`."""

    solution: Triple
    success: Array
    at_kink: Array
    """Whether the solver had to smooth a kink to get there."""

    @classmethod
    def of(cls, flat: FlatProblem, result: Result) -> "Point":
        equality, inequality, bounds = result.multipliers
        rows = [jnp.ravel(a) for a in jax.tree.leaves((equality, inequality))]
        stacked = jnp.concatenate([jnp.zeros(0, flat.dtype), *rows], dtype=flat.dtype)
        return cls(
            Triple(flat.flatten(result.params), stacked, flat.flatten(bounds)),
            result.success,
            jnp.asarray(result._diagnosis.get("kinks", False)),
        )


class _Guess(NamedTuple):
    rows: Array
    sides: Array
    """-1 where the lower bound holds a parameter, 1 where the upper does, and else 0."""


class Neighbourhood:
    """The problem about a point.

    Attributes:
        multipliers: The point's, without the traces that inactive constraints have.
        step: The Newton step in the parameters, with the multipliers at its end.
    """

    def __init__(
        self, lagrangian: Lagrangian, point: Point, *, dense: bool, blocks: Array | int = 1
    ) -> None:
        self._at_kink = point.at_kink
        self.lagrangian, self._success, flat = lagrangian, point.success, lagrangian.flat
        self.x = x = point.solution.x
        self.means: Linearization = lagrangian.linearization(x, blocks)
        self._room = (flat.box or Box(x - np.inf, x + np.inf)).around(x)
        guess = self._first_guess(point.solution)
        self.multipliers = jnp.where(guess.rows, point.solution.rows, 0)
        times = functools.partial(lagrangian.hessian_times, x, self.multipliers)
        self._matrices = Balanced.of(times, self.means.jacobian, dense=dense)
        (rows, self.sides), self.step, self._is_settled = self._settled(guess)
        self.system = ExactSystem(self._matrices, rows, self.sides != 0)

    def defect(self, spread: Array | None) -> Array:
        """`spread` is a change of the parameters that sampling might cause, if any is at issue."""
        is_regular = self._is_settled & self.system.is_definite() & self._is_steady()
        is_kinked = False if spread is None else self._hides_curvature(spread)
        cases = [~self._success, self._at_kink | is_kinked, ~is_regular]
        return jnp.select(cases, [Defect.FAILED, Defect.KINK, Defect.SINGULAR], Defect.NONE)

    def _first_guess(self, solution: Triple) -> _Guess:
        """A constraint is active if its force exceeds its distance."""
        lengths, (lower, upper) = norm(self.means.jacobian, axis=1), self._room
        is_pressed = solution.rows * lengths**2 > jnp.maximum(-self.means.values, 0)
        rows = (is_pressed | ~self.lagrangian.flat.is_inequality) & (lengths > 0)
        below, above = (-solution.bounds > -lower) | (lower == upper), solution.bounds > upper
        return _Guess(rows, jnp.where(above, 1, jnp.where(below, -1, 0)).astype(np.int32))

    def _settled(self, guess: _Guess) -> tuple[_Guess, Triple, Array]:
        """The primal-dual active-set method, on the quadratic model."""

        def revise(
            carry: tuple[Array, _Guess, Triple, Array],
        ) -> tuple[Array, _Guess, Triple, Array]:
            rounds, guess, *_ = carry
            step = self._newton_step(guess)
            revised = self._revised(guess, step, rounds == 0)
            is_same = (revised.rows == guess.rows).all() & (revised.sides == guess.sides).all()
            return rounds + 1, revised, step, is_same | ~all_finite(step) | ~self._success

        zeros = Triple(0 * self.x, 0 * self.multipliers, 0 * self.x)
        _, guess, step, has_ended = jax.lax.while_loop(
            lambda carry: ~carry[3] & (carry[0] < _MOST_ROUNDS),
            revise,
            (jnp.int32(0), guess, zeros, jnp.array(False)),
        )
        return guess, step, has_ended & all_finite(step)

    def _newton_step(self, guess: _Guess) -> Triple:
        # From the point's own multipliers: where they are not unique, others may be negative.
        multipliers = jnp.where(guess.rows, self.multipliers, 0)
        force = self.means.gradient + dot(multipliers, self.means.jacobian)
        to_bounds = jnp.where(guess.sides > 0, self._room.upper, self._room.lower)
        system = ExactSystem(self._matrices, guess.rows, guess.sides != 0)
        step = system.nearest(Triple(-force, -self.means.values, to_bounds))
        return step._replace(rows=multipliers + step.rows)

    def _revised(self, guess: _Guess, step: Triple, is_first: Array) -> _Guess:
        """A multiplier of zero frees its constraint, but only once, so that a tie cannot cycle."""
        units, row_units, _ = self._matrices.scales
        (lower, upper), forces, noise = self._room, self._matrices.balanced(step), self._noise()
        least = jnp.where(is_first, noise, -noise)
        excess = (self.means.values + dot(self.means.jacobian, step.x)) / row_units
        rows = jnp.where(guess.rows, (forces.rows > least) & ~(excess < -noise), excess > noise)
        rows = jnp.where(self.lagrangian.flat.is_inequality, rows, guess.rows)
        below, above = (lower - step.x) * units > noise, (step.x - upper) * units > noise
        stays = (guess.sides * forces.bounds > least) | (lower == upper)
        sides = jnp.where(guess.sides == 0, 1 * above - 1 * below, guess.sides * stays)
        return _Guess(rows, sides.astype(np.int32))

    def _noise(self) -> Array:
        """What rounding may leave in a balanced force or distance."""
        units, row_units, _ = self._matrices.scales
        sizes = [self.means.gradient / units, self.multipliers * row_units, self.x * units]
        return epsilon(self.x) ** 0.75 * jnp.abs(jnp.concatenate(sizes)).max()

    def _is_steady(self) -> Array:
        """Whether the system K stays much the same over the Newton step, as Kantorovich asks.

        Near a curved valley of solutions, K is as far from singular as the point is from the
        valley, which no fixed threshold can tell. Power iteration estimates the size of K⁻¹ΔK.
        """
        flat, (units, row_units, _), dtype = (
            self.lagrangian.flat,
            self._matrices.scales,
            self.x.dtype,
        )
        jacobian, rows = self.means.jacobian, self.system.rows
        # Curvature that is left over from a cancellation does not survive other rounding errors.
        nudge = 16 * flat.epsilon
        x = clip((self.x + self.step.x) * (1 + nudge * irregular(flat.n, 1, dtype)), flat.box)
        # An equality with no slope may have any multiplier, which matters unless it is an identity.
        is_flat = ~rows & ~flat.is_inequality
        multipliers = self.step.rows * (1 + nudge) + is_flat * units.mean() ** 2

        def size(vector: Triple) -> Array:
            return norm(jnp.concatenate(self._matrices.balanced(vector)[:2]))

        def amplify(carry: tuple[Array, Triple, Array]) -> tuple[Array, Triple, Array]:
            rounds, vector, _ = carry
            _, after = jax.jvp(self.lagrangian.conditions, (x, multipliers), vector[:2])
            before = self._matrices.times(vector.x * units) * units + dot(vector.rows, jacobian)
            values = after.values - dot(jacobian, vector.x)
            image = self.system.nearest(Triple(after.gradient - before, values, 0 * x))
            factor = jnp.where(size(image) == 0, 1, size(image))
            return rounds + 1, jax.tree.map(lambda a: a / factor, image), size(image)

        first = Triple(
            self.system.active.on_free(irregular(flat.n, 2, dtype)) / units,
            rows * irregular(flat.m, 3, dtype) / row_units,
            0 * x,
        )
        *_, drift = jax.lax.while_loop(
            lambda carry: (carry[0] < 2) & (carry[2] > _NO_DRIFT),
            amplify,
            (jnp.int32(0), first, jnp.ones((), dtype)),
        )
        return drift <= _MOST_DRIFT

    def _hides_curvature(self, spread: Array) -> Array:
        """Whether the gradient changes over ±`spread` by more than the Hessians account for.

        Rows that cross a kink give the mean a curvature that no row's Hessian shows. For smooth
        terms Simpson's rule leaves an error of fifth order.
        """
        units, (lower, upper) = self._matrices.units, self._room
        most = jnp.minimum(-lower, upper) / 2
        spread = jnp.clip(self.system.active.on_free(spread), -most, most)

        def gradient(x: Array) -> Array:
            return self.lagrangian.conditions(x, self.multipliers).gradient

        ends = jnp.stack([self.x - spread, self.x + spread])
        gradients, slopes = jax.lax.map(lambda x: jax.jvp(gradient, (x,), (spread,)), ends)
        middle = self._matrices.times(spread * units) * units
        missed = (gradients[1] - gradients[0]) / 2 - (slopes.sum(0) + 4 * middle) / 6
        error = self.system.nearest(Triple(missed, 0 * self.multipliers, 0 * spread)).x
        is_large = jnp.abs(error * units).max() > _MOST_UNEXPLAINED * jnp.abs(spread * units).max()
        return is_large & (jnp.abs(missed / units).max() > self._noise())
