"""Why a run ended."""

import enum

RUNNING = -1
"""The status of a run that has not ended. No `Result` carries it."""


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` is an integer array that compares with these."""

    # Saved results hold these numbers, so they never change.
    CONVERGED = 0
    """Both residuals were verified to be within the tolerance at the returned point."""
    BUDGET_SPENT = 1
    """`max_samples`, `max_iterations` or `max_seconds` was reached."""
    INFEASIBLE = 2
    """The violation is above the tolerance and at a local minimum."""
    UNBOUNDED = 3
    """The objective falls without limit along feasible points."""
    NONFINITE = 4
    """A term gave NaN or infinity, and the method could not step around it."""
    STALLED = 5
    """No more progress is possible: the limit of the precision, or a kink."""
    PENALTY_SETTLED = 6
    """The paper's stopping test holds, but the residuals are above the tolerance."""
    INTERRUPTED = 7
    """Ctrl-C or the callback stopped the run."""


class Precision(enum.IntEnum):
    """The precision of a run. Past `WIDENED` it is float32, and the name says why."""

    # Saved results hold these numbers too.
    FLOAT64 = 0
    WIDENED = 1
    """The parameters are float32, and the run is in float64."""
    METHOD = 2
    DEVICE = 3
    CALLBACK = 4
    FIXED_DTYPE = 5
    FIXED_DRAWS = 6


class Fault(enum.IntEnum):
    """Why a term's small residuals prove nothing. Saved results hold these numbers too."""

    NONE = 0
    SLOPE = 1
    """Near the point it falls where its derivative says that it does not."""
    INDEX = 2
    """It reads or writes an array out of range."""


class Draws(enum.IntEnum):
    """Where an expectation's random bits came from. Saved results hold these numbers."""

    INDEPENDENT, PARTLY_STRATIFIED, STRATIFIED = range(3)
