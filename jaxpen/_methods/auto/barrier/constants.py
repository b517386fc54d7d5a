"""The constants of the barrier. None has units. Several are those of Wächter and Biegler (2006)."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class BarrierConstants:
    push: float = 0.01
    """How far the start is moved from a bound, as a share of its size or of the room."""
    first_weight: float = 0.1
    """Of the barrier, as a share of the force. So is the next."""
    least_weight: float = 1e-15
    least_centring: float = 1e-4
    weight_per_violation: float = 1e-4
    weight_cut: float = 0.2
    stage_error: float = 10.0
    """A stage ends when its error is below this multiple of the barrier's weight."""
    to_boundary: float = 0.99
    dual_spread: float = 1e10
    damping: float = 1e-5
    """A pull towards a lone bound, from which the barrier would push for ever."""

    first_shift: float = 1e-4
    shift_rise: float = 8.0
    shift_fall: float = 3.0
    saddle_shift: float = 1e-5
    """A solution whose Hessian needs more is a saddle."""
    most_shift: float = 1e20

    kept_decrease: float = 0.1
    """The share of the penalty's fall that a step must keep."""
    most_corrections: int = 4
    most_trials: int = 25
    short_step: float = 0.02
    short_patience: int = 3
    """After so many short steps, the linearised constraints are no longer imposed."""
    hopeless_penalty: float = 1e7
    """As a multiple of the force."""

    penalty_error: float = 1e-3
    landing_error: float = 1e-5
    """The errors, as shares of the force, at which the penalty rises and a landing is tried."""
    landing_gain: float = 30.0
    """By so much the error must fall before the next try."""
    wild_landing: float = 10.0
    scale_tolerance: float = 10.0
    held_share: float = 0.01
    descent_share: float = 0.25
    """What a step that descends, but leaves the error, adds towards holding the weight."""
    free_patience: int = 5
    landing_steps: int = 6
    most_restarts: int = 1
    """From a nudged point: off a saddle, or before a failure is final."""
    most_failures: int = 6
    least_hessian_rows: int = 256


BARRIER = BarrierConstants()
