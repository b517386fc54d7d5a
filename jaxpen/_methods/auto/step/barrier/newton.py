"""The interior-point direction: Mehrotra's (1992) predictor and corrector, and its penalty."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, while_loop
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._linalg.primal_dual import Hessian, PrimalDualSystem
from jaxpen._methods.auto.step.barrier.model import BarrierModel, Direction, Target
from jaxpen._methods.auto.step.merit import PENALTY_MARGIN

_LEAST_PREDICTOR_STEP = 0.05
"""After a shorter affine-scaling step, Mehrotra's second-order term would mislead."""
_LEAST_PENALTY = 1e-6
_MOST_PENALTY = 1e6
"""As a multiple of the multipliers, whatever a step asks for."""
_KEPT_DECREASE = 0.1
"""The share of the violation's fall that the merit function must keep."""


_SECOND_ORDER, _PLAIN, _TANGENTIAL, _DONE = np.arange(4, dtype=np.int32)


class _Corrector(NamedTuple):
    """The solve that is next, with its target. One loop keeps one copy in a compiled program."""

    kind: Array
    target: Target
    direction: Direction


def solve_corrector(
    model: BarrierModel,
    system: PrimalDualSystem,
    predictor: Direction,
    mu: Array,
    correction: Array,
    modes: tuple[Array, Array],
) -> Direction:
    """Return the direction to the central path of `mu`.

    Args:
        correction: The second-order correction of the constraints' values.
        modes: Whether `mu` is held, and whether the system needed a great inertia correction.
    """
    (is_monotone, is_distorted), merit = modes, model.merit

    residual, has_bounds = model.removed + correction, model.bounds.count > 0
    plain, second = (model.target(mu, p)._replace(residual=residual) for p in (None, predictor))
    # A shift resists the move to the constraints. Multipliers that paid for that would make the
    # next Hessian need a larger shift still, so they are those of the tangential step.
    has_equalities = not model.bounds.is_inequality.all()
    after = xp.where(is_distorted & ~merit.restoring & has_equalities, _TANGENTIAL, _DONE)

    def solve(search: _Corrector) -> _Corrector:
        kind, target, direction = search
        aim = target._replace(residual=xp.where(kind == _TANGENTIAL, 0, residual))
        found = model.direction(aim, *system.solve(*model.right_side(aim)))
        change, old = found.change, direction.change
        descends = model.slope(change, mu) < merit.penalty * model.linear_gain(change)
        retries = (kind == _SECOND_ORDER) & ~descends
        multipliers = xp.where(model.bounds.is_inequality, old.multipliers, change.multipliers)
        tangential = direction._replace(change=old._replace(multipliers=multipliers))
        return _Corrector(
            xp.where(retries, _PLAIN, xp.where(kind == _TANGENTIAL, _DONE, after)),
            select(retries, plain, target),
            select(kind == _TANGENTIAL, tangential, found),
        )

    uses_second = xp.minimum(predictor.max_step, predictor.max_dual_step) > _LEAST_PREDICTOR_STEP
    uses_second &= ~is_monotone & has_bounds
    kind = xp.where(has_bounds | correction.any(), _PLAIN, after)
    kind = xp.where(uses_second, _SECOND_ORDER, kind)
    first = _Corrector(kind, select(uses_second, second, plain), predictor)
    return while_loop(lambda search: search.kind != _DONE, solve, first).direction


def update_penalty(model: BarrierModel, direction: Direction, mu: Array, hessian: Hessian) -> Array:
    """Return a ρ for which the direction descends by a fair share.

    See Byrd, Hribar and Nocedal (1999). It halves while steps do not need it.
    """
    change, merit, multipliers = direction.change, model.merit, model.interior.multipliers
    step = change.x
    curvature = dot(step, dot(hessian.matrix, step) + hessian.remainder_diagonal * step)
    rise = model.slope(change, mu) + xp.maximum(curvature + model.barrier_curvature(change), 0) / 2
    needed = divide(xp.maximum(rise, 0), (1 - _KEPT_DECREASE) * model.linear_gain(change))
    most = _MOST_PENALTY * norm((multipliers + change.multipliers) / merit.scales)
    # Below the multipliers' length it is not exact, and would accept any fall of the objective.
    least = xp.maximum(PENALTY_MARGIN * norm(multipliers / merit.scales), merit.penalty / 2)
    least = xp.maximum(least, _LEAST_PENALTY * model.gradient_scale)
    return xp.where(merit.restoring, 1, xp.fmax(PENALTY_MARGIN * xp.minimum(needed, most), least))
