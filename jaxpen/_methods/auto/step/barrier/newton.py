"""The interior-point direction: Mehrotra's (1992) predictor and corrector, and its penalty."""

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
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
        modes: Whether `mu` is held, and whether the system needed an inertia correction.
    """
    (is_monotone, is_shifted), merit = modes, model.merit

    def solve(target: Target) -> Direction:
        return model.direction(target, *system.solve(*model.right_side(target)))

    def descends(direction: Direction) -> Array:
        change = direction.change
        return model.slope(change, mu) < merit.penalty * model.linear_gain(change)

    residual = model.residual + correction
    plain, second = (model.target(mu, p)._replace(residual=residual) for p in (None, predictor))
    uses_second = xp.minimum(predictor.max_step, predictor.max_dual_step) > _LEAST_PREDICTOR_STEP
    uses_second &= ~is_monotone & (model.bounds.count > 0)
    direction = when(uses_second, lambda _: solve(second), predictor)
    uses_second &= descends(direction)
    is_needed = ~uses_second & ((model.bounds.count > 0) | correction.any())
    direction = when(is_needed, lambda _: solve(plain), direction)
    if model.bounds.is_inequality.all():
        return direction

    def take_tangential(direction: Direction) -> Direction:
        # A shift resists the move to the constraints. Multipliers that paid for that would make
        # the next Hessian need a larger shift still.
        target = select(uses_second, second, plain)._replace(residual=0 * residual)
        _, along = system.solve(*model.right_side(target))
        multipliers = xp.where(model.bounds.is_inequality, direction.change.multipliers, along)
        return direction._replace(change=direction.change._replace(multipliers=multipliers))

    return when(is_shifted & ~merit.restoring, take_tangential, direction)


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
