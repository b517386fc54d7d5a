"""What passes between a method and the driver, which calls `init` and `step` and nothing else."""

import enum
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxpen._base.counts import LARGEST_COUNT, Counts, difference, sample_digits, to_digits
from jaxpen._base.status import RUNNING
from jaxpen._base.tree import PyTree
from jaxpen._problem.problem import Problem
from jaxpen._verify.certificate import Certificate


class Method(Protocol):
    """Two pure functions. The state is a pytree with the fields `params` and `counts`.

    A state may also have:

    - a `Goal`, in any field, which the driver keeps up to date;
    - `next_samples`, a bound on the samples of the next step, which is not taken if that would
      pass the budget;
    - `as_solved(flat)`, which gives the driver's flattened problem with the smoothing that the
      method has reached. The check takes its subgradients from that, and its values from the terms
      as stated.

    The method's class may have a `state_version`, by default 1. Raise it when a field of the state
    changes its meaning, and older checkpoints restart from their point.
    """

    def init(self, problem: Problem, params: PyTree, key: Array) -> Any:
        """Return the state at the start, or raise if a setting or the problem does not suit."""

    def step(self, problem: Problem, state: Any) -> tuple[Any, Any]:
        """Do one outer iteration of bounded work, and return the next state and an `Info`."""


class WarmStart(NamedTuple):
    """The multipliers of a nearby solution, flattened: the constraints' and the bounds'."""

    rows: Array
    bounds: Array


class Goal(NamedTuple):
    """What the run is for. A method puts `Goal()` in its state, and the driver fills it in."""

    tol: Any = np.zeros(2)
    """For stationarity and for violation."""
    max_samples: Any = to_digits(LARGEST_COUNT)
    """In the counters' digits. Read it through `samples_left`."""
    is_default: Any = np.False_
    """Whether the user left `tol` to the solver."""
    rests: Any = np.False_
    """Whether the step will be discarded, so that it should be cheap: under `vmap` a run that has
    ended is stepped along with the others. No samples are then left."""

    def samples_left(self, counts: Counts) -> Array:
        """Return the budget less `counts.samples`, as a float32 that is exact below 2²⁴."""
        return difference(self.max_samples, sample_digits(counts))


class Assessment(NamedTuple):
    """A method's view of its point, in the problem's own units. A field of None is not judged."""

    tol: Any = None
    """For stationarity and for violation. It takes the place of a default `tol`."""
    accurate: Any = True
    """Whether small residuals here would mean a solution. If not, the point is no success."""
    rounding_noise: Any = None
    """The largest residuals that rounding alone might give."""
    sums: Any = None
    """For each residual, the size of what adds up to it."""
    sizes: Any = None
    """For each parameter, a move that would change the terms a good deal."""


class StepKind(enum.IntEnum):
    """What an iteration did, for the log."""

    STEP = 0
    """That of a method which does not say."""
    START = 1
    """The terms were evaluated at the start, or at a new one."""
    SQP = 2
    REJECTED = 3
    RESTORATION = 4
    """The violation alone was lowered."""
    SAMPLE = 5
    """The sample grew, or its smoothing was shifted."""
    RESCALING = 6
    """The units or the smoothing changed."""
    BARRIER = 7
    CROSSOVER = 8


class Info(NamedTuple):
    """What a method says after a step. Every field is optional, and none can give `success`.

    The first four are its own estimates, which fill `Result.history`. NaN means that it has none.
    """

    objective: Any = float("nan")
    stationarity: Any = float("nan")
    violation: Any = float("nan")
    penalty: Any = float("nan")
    status: Any = RUNNING
    """`RUNNING`, or the `Status` with which the run ends unless its point passes the check."""
    ready: Any = None
    """Whether the point is worth a check. By default, if the estimates are within `tol`."""
    certificate: Certificate | None = None
    """The residuals of the method's latest evaluation, as the driver's own code found them."""
    exact: Any = None
    """Whether that evaluation read all the data, so that the driver need not repeat it."""
    assessment: Assessment | None = None
    """Given after every step or after none."""
    kind: Any = None
    """For the log: a `StepKind`."""
    rows: Any = None
    """For the log: those that the estimates rest on, if that is not all that the step read."""
