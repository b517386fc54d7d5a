"""The tuning constants of `Auto`'s SQP steps and of its sample. None has units."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class AutoConstants:
    """The constants, by the part of the method that they tune."""

    # Sampling
    first_rows: int = 64
    """For a constraint. The objective starts with twice as many, or two for each parameter."""
    most_first_rows: int = 4096
    rows_per_column: int = 8
    """Of a sparse matrix. A row tells of few columns, so a smaller sample fits its own noise."""
    most_search_rows: int = 2**20
    """A function of means that is undefined on so many draws is taken to be undefined."""
    stage_growth: float = 5.0
    stage_trials: int = 40
    whole_from_share: float = 0.25
    """Scattered rows are slower to read than a whole table in order."""
    stage_evaluations: float = 4.0
    """With a budget for fewer evaluations of the next stage, one large last stage does better."""
    ample_evaluations: float = 100.0
    """With a budget for fewer, rows do more good in the gradient than in the Hessian."""
    clear_of_noise: float = 3.0
    """In standard errors."""
    error_share: float = 0.2
    """The standard error of an expectation's last sample, as a share of the tolerance."""
    spread_range: tuple[float, float] = (0.5, 4.0)
    """The default tolerance follows the sums that make up a residual, within these multiples of
    one draw's scatter. That bounds the sample on both sides, in any units."""
    least_signal: float = 1 / 16
    significance: float = 10.0
    """Sums that are so many standard errors from zero are followed down to the least signal."""
    drift_share: float = 1e-4
    """The rounding error that following an affine sum may add, as a share of the tolerance."""
    slow_contraction: float = 0.4
    trusted_contraction: float = 0.7
    """Below this, a sampled run returns a last step that no evaluation has tried."""
    size_margin: float = 1.12
    """A sample within this factor of what the tolerance needs is large enough."""

    # Curvature
    iteration_work: float = 3e6
    """What an iteration costs apart from the terms and the factorisations."""
    dense_metric: int = 300
    dense_hessian: int = 2048
    """The most parameters for each of the two."""
    dense_worth: float = 30.0
    """A dense Hessian is used if it costs fewer iterations than this."""
    newton_worth: float = 4.0
    """The iterations that a Newton step saves."""
    hessian_rows: float = 32.0
    """For each parameter, if a row is as cheap as a linear model's."""
    rank_rows: float = 2.0
    hessian_lead: float = 2.0
    tight_hessian_share: float = 0.2
    """The Hessian's rows over the sample's: at most, and under a tight budget."""
    pass_derivatives: float = 6.0
    """The columns of a row's Hessian that cost as much as reading the row."""
    assumed_draws: int = 2**14
    hessian_wait: int = 3
    most_effort: int = 2**10
    explained_share: float = 0.1
    forcing: float = 0.1
    """Conjugate gradients cut their residual by this factor."""
    curvature_margin: float = 10.0
    most_products: int = 250
    curvature_products: int = 20
    """Those that look for negative curvature."""
    probes: tuple[int, ...] = (4, 4, 4, 4, 8, 32)
    """The products in each round that estimates the diagonal. A refresh repeats the last."""
    probe_rows: int = 256
    memory: int = 8
    floor_share: float = 0.1
    """Levenberg and Marquardt's shift, as a share of the error over the point's size."""
    powell_damping: float = 0.2
    implausible_rise: float = 100.0

    # Units
    unit_tolerance: float = 16.0
    """A parameter's unit changes when it is found wrong by more than this factor."""
    size_tolerance: float = 64.0
    """The same later in the run, and for all the units together."""
    polish_rounds: int = 4

    # Step
    penalty_margin: float = 1.5
    penalty_floor: float = 0.1
    penalty_rise: float = 10.0
    most_rises: int = 8
    least_gain: float = 0.1
    """The share of the violation that a step should promise to remove."""
    most_corrections: int = 3
    prediction_passes: float = 50.0
    """With a Jacobian of so many rows, the second-order error is found on the whole sample."""
    settled_correction: float = 0.02
    most_second_order: float = 0.25
    """The second-order error that a correction can mend, as a share of the step."""
    least_cut: float = 0.1
    cut_short: float = 0.3
    remembered_points: int = 4
    radius_growth: float = 4.0
    good_ratio: float = 0.25
    armijo_fraction: float = 1e-4

    # Recovery
    progress: float = 0.9
    patience: float = 15.0
    """The steps without progress that make a stall."""
    approximate_share: float = 0.1
    """What a step adds towards a stall if it descends only by the gradients' estimate."""
    blocked_patience: int = 10
    most_restorations: int = 12
    most_restarts: int = 2
    restart_damping: float = 30.0
    diverged: float = 1e13

    # Smoothing
    width_period: int = 8
    """The steps between two looks at whether the widths still suit the margins."""

    # Accuracy
    finest_accuracy: float = 1e-5
    """Of the Newton step, as a share of the point's size, however tight the tolerance."""
    zero_roundings: float = 8.0
    sure_roundings: float = 500.0
    """In float32, a parameter between so many rounding errors of the point is not known to 1%."""
    noise_patience: float = 3.0
    """After so many steps without progress, small residuals are taken for float64's rounding."""
    noise_allowance: float = 30.0
    """The factor by which the Newton step may then be longer."""
    noise_exponent: float = 0.6
    """Rounding noise is at most eps to this power, as a share of what is summed."""


CONSTANTS = AutoConstants()
