"""The constants of the interior-point method. Several are those of Wächter and Biegler (2006).

Barrier parameters, shifts, errors, multipliers and penalties are multiples of the gradient's scale.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class BarrierConstants:
    """The constants, by the part of the method that they tune."""

    # The start
    push: float = 0.01
    """How far it is moved from a bound, as a share of its size or of the room."""
    most_first_multiplier: float = 1e3

    # The barrier parameter
    first_barrier: float = 0.1
    least_barrier: float = 1e-15
    least_centring: float = 1e-4
    """The least factor by which one step lowers it."""
    barrier_per_violation: float = 1e-4
    shifted_share: float = 0.1
    """Of the error, below which a step with a shifted Hessian does not take it."""
    free_patience: int = 5
    """After so many steps that leave the error, it is held."""
    descent_share: float = 0.25
    """What such a step counts for, if it descends."""
    held_share: float = 0.01
    """Of the error, at which it is held."""
    stage_error: float = 10.0
    """It is cut once the error is below this multiple of it."""
    barrier_decrease: float = 0.2

    # The step
    least_fraction_to_boundary: float = 0.99
    dual_spread: float = 1e10
    one_sided_damping: float = 1e-5
    """Towards a lone bound, from which the barrier would push for ever."""
    first_shift: float = 1e-4
    shift_rise: float = 8.0
    shift_fall: float = 3.0
    most_shift: float = 1e20
    least_damping: float = 1e-8
    least_hessian_rows: int = 256

    # The penalty and the search
    least_penalty: float = 1e-6
    most_penalty: float = 1e6
    """As a multiple of the multipliers, whatever a step asks for."""
    kept_decrease: float = 0.1
    """The share of the violation's fall that the penalty function must keep."""
    scale_tolerance: float = 10.0
    most_corrections: int = 4
    most_trials: int = 25
    short_step: float = 0.02
    short_patience: int = 3
    """After so many short steps, the linearised constraints are no longer imposed."""
    penalty_error: float = 1e-3
    """The error at which the penalty then rises."""
    hopeless_penalty: float = 1e7

    # Crossover, and the end
    crossover_error: float = 1e-5
    crossover_gain: float = 30.0
    """By so much the error must fall before the next try."""
    crossover_steps: int = 6
    crossover_divergence: float = 10.0
    """The error at which one is given up at once."""
    most_failures: int = 6
    saddle_shift: float = 1e-5
    """A solution whose Hessian needs more is a saddle."""
    most_restarts: int = 1
    """From a nudged point: off a saddle, or before a failure is final."""


BARRIER = BarrierConstants()
