"""Inertia correction: the shift that makes the Hessian positive along the constraints.

The search for the shift is algorithm IC of Wächter and Biegler (2006). Where constraints
contradict each other by less than the tolerance, as when a controller starts on a state's limit,
the multipliers' step is stabilised too (Wright, 1998).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import masked, placeholder, traced_once, while_loop
from jaxpen._base.linalg import norm
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.primal_dual import Factors, Hessian, PrimalDualSystem
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.auto.step.barrier.model import BarrierModel, NewtonEquations

_FIRST_SHIFT, _MOST_SHIFT = 1e-4, 1e20
_SHIFT_RISE, _SHIFT_FALL = 8.0, 3.0
_WILD_GROWTH = 10.0
"""Of the multipliers and the gradient. A longer step of the multipliers is suspect."""
_STABILIZING_RIDGE = 1e-5
"""Of the point's size."""
_NEGLIGIBLE_VIOLATION, _NEGLIGIBLE_SHARE = 1e-6, 0.01
"""A stabilised step may leave the default tolerance, and this share of the violation."""
_PLAIN, _STABILIZED, _UNSTABILIZED = np.arange(3, dtype=np.int32)


class CorrectedSystem(NamedTuple):
    """A factored system with the shift that it needed, and its solution; NaN if none would do."""

    system: PrimalDualSystem
    shift: Array
    step: Array
    multiplier_step: Array


class _Search(NamedTuple):
    """The state of the search."""

    next_shift: Array
    stage: Any
    found: tuple[Factors, Array, Array, Array]
    goes_on: Array


def correct_inertia(
    factorizer: Factorizer,
    hessian: Hessian,
    model: BarrierModel,
    multipliers: Array,
    equations: NewtonEquations,
    shifts: tuple[Array, Array],
) -> CorrectedSystem:
    """Solve the `equations` with the least shift that gives them a minimum's inertia.

    The search starts from the first of `shifts`, and goes on from just below the second, which is
    the last that was needed. A step that dwarfs the `multipliers` may be stabilised.
    """
    is_free, rows, primal, dual, rhs, values = equations
    jacobian, gradient_scale, scales = model.at.jacobian, model.gradient_scale, model.merit.scales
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

    size = xp.maximum(norm(model.interior.x), 1)
    ridge = _STABILIZING_RIDGE * size / (gradient_scale * scales**2)
    most = _WILD_GROWTH * (gradient_scale + xp.abs(multipliers / scales).max())
    violation = norm(excess(model.at.values, model.bounds.is_inequality))
    allowed = _NEGLIGIBLE_VIOLATION + _NEGLIGIBLE_SHARE * violation

    @traced_once
    def solve(shift: Array, stage: Any) -> tuple[Factors, Array, Array, Array]:
        diagonals = primal + shift, dual + (stage == _STABILIZED) * ridge
        system = PrimalDualSystem(factorizer, hessian, jacobian, *diagonals, gradient_scale)
        return system.factors, shift, *system.solve(rhs, values)

    def attempt(search: _Search) -> _Search:
        _, shift, step, multiplier_step = found = solve(search.next_shift, search.stage)
        is_wild = (violation > 0) & (xp.abs(multiplier_step / scales).max() > most)
        # If the ridge leaves more unmet, the multipliers are large for a reason.
        is_unmet = norm(ridge * multiplier_step) > allowed
        moves_on = xp.where(
            search.stage == _PLAIN, is_wild, (search.stage == _STABILIZED) & is_unmet
        )
        rise = xp.where(shift < 100 * last, _SHIFT_RISE, _SHIFT_RISE**2)
        raised = xp.where(shift < first, first, rise * shift).astype(shift.dtype)
        rises = ~xp.isfinite(step).all() & (raised / gradient_scale <= _MOST_SHIFT)
        return _Search(
            xp.where(rises, raised, shift), search.stage + moves_on, found, rises | moves_on
        )

    start = _Search(least, _PLAIN, placeholder(lambda: solve(least, _PLAIN)), xp.array(True))
    factors, *solution = while_loop(lambda search: search.goes_on, attempt, start).found
    return CorrectedSystem(PrimalDualSystem.from_factors(factors, hessian), *solution)
