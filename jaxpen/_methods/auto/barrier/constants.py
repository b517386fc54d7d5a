"""The constants of the barrier. None has units. Several are those of Wächter and Biegler (2006)."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class BarrierConstants:
    push: float = 0.01
    """How far the start is moved from a bound, as a share of its size or of the room."""
    first_weight: float = 0.1
    """Of the barrier, as a share of the force. So are the next two."""
    landing_weight: float = 1e-5
    least_weight: float = 1e-15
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

    landing_error: float = 10.0
    free_patience: int = 5
    landing_steps: int = 6
    most_failures: int = 6
    least_hessian_rows: int = 256


BARRIER = BarrierConstants()
