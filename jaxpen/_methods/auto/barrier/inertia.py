"""Inertia correction: the shift that makes the Hessian positive along the constraints.

The search for the shift is that of Wächter and Biegler (2006).
"""

from collections.abc import Callable
from typing import TypeVar

from jaxpen._base.tree import all_finite
from jaxpen._linalg.primal_dual import PrimalDualSystem
from jaxpen._methods.auto.barrier.constants import BARRIER

T = TypeVar("T")


def correct_inertia(
    system_for: Callable[[float], PrimalDualSystem],
    use: Callable[[PrimalDualSystem, float], T],
    least: float,
    last: float,
    gradient_scale: float,
) -> tuple[PrimalDualSystem, T, float] | None:
    """Return a KKT system of the right inertia, what `use` makes of it, and its Hessian's shift.

    The search starts from `least`, and goes on from just below the `last` shift that was needed.
    """
    shift = least
    while shift <= BARRIER.most_shift * gradient_scale:
        system = system_for(shift)
        if system.has_correct_inertia and all_finite(found := use(system, shift)):
            return system, found, shift
        first = last / BARRIER.shift_fall if last else BARRIER.first_shift * gradient_scale
        shift = (
            first
            if shift < first
            else shift * BARRIER.shift_rise ** (1 if last and shift < 100 * last else 2)
        )
    return None
