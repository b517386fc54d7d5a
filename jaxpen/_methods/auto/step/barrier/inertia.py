"""Inertia correction: the shift that makes the Hessian positive along the constraints.

The search for the shift is algorithm IC of Wächter and Biegler (2006).
"""

from typing import Any, NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import masked, placeholder, traced_once, while_loop
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.primal_dual import Factors, Hessian, PrimalDualSystem
from jaxpen._methods.auto.step.barrier.model import NewtonEquations

_FIRST_SHIFT, _MOST_SHIFT = 1e-4, 1e20
_SHIFT_RISE, _SHIFT_FALL = 8.0, 3.0


class CorrectedSystem(NamedTuple):
    """A factored system with the shift that it needed, and its solution; NaN if none would do."""

    system: PrimalDualSystem
    shift: Array
    step: Array
    multiplier_step: Array


class _Search(NamedTuple):
    """The state of the search."""

    next_shift: Array
    found: tuple[Factors, Array, Array, Array]
    goes_on: Array


def correct_inertia(
    factorizer: Factorizer,
    hessian: Hessian,
    jacobian: Any,
    equations: NewtonEquations,
    shifts: tuple[Array, Array],
    gradient_scale: Array,
) -> CorrectedSystem:
    """Solve the `equations` with the least shift that gives them a minimum's inertia.

    The search starts from the first of `shifts`, and goes on from just below the second, which is
    the last that was needed.
    """
    is_free, rows, primal, dual, rhs, values = equations
    (least, last), ones = shifts, is_free.astype(primal.dtype)
    first = xp.where(last > 0, last / _SHIFT_FALL, _FIRST_SHIFT * gradient_scale)
    if hessian.remainder:
        hessian = hessian.scale_variables(ones)
    else:
        hessian = Hessian(
            masked(~is_free.all(), lambda h: h * ones[None] * ones[:, None], hessian[0])
        )
    jacobian = masked(
        ~(is_free.all() & rows.all()), lambda j: j * ones[None] * rows[:, None], jacobian
    )

    @traced_once
    def solve(shift: Array) -> tuple[Factors, Array, Array, Array]:
        system = PrimalDualSystem(
            factorizer, hessian, jacobian, primal + shift, dual, gradient_scale
        )
        return system.factors, shift, *system.solve(rhs, values)

    def attempt(search: _Search) -> _Search:
        _, shift, step, _ = found = solve(search.next_shift)
        rise = xp.where(shift < 100 * last, _SHIFT_RISE, _SHIFT_RISE**2)
        shift = xp.where(shift < first, first, rise * shift).astype(shift.dtype)
        goes_on = ~xp.isfinite(step).all() & (shift / gradient_scale <= _MOST_SHIFT)
        return _Search(shift, found, goes_on)

    start = _Search(least, placeholder(lambda: solve(least)), xp.array(True))
    factors, *solution = while_loop(lambda search: search.goes_on, attempt, start).found
    return CorrectedSystem(PrimalDualSystem.from_factors(factors, hessian), *solution)
