"""The interface of a way to find a direction. `SQPStep` and `BarrierStep` are the two."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Work
from jaxpen._methods.auto.step.acceptance import BarrierChange, StepOutcome
from jaxpen._methods.auto.step.kkt_error import KKTError
from jaxpen._methods.auto.step.nlp import NLP
from jaxpen._methods.auto.step.saddles import HessianSummary
from jaxpen._methods.auto.step.scaling import Point, Scaling
from jaxpen._methods.auto.step.state import StepState
from jaxpen._methods.protocol import WarmStart

_MOST_EFFORT = 2**10


class Iterate(NamedTuple):
    """The point from which a direction is wanted, and how the run came to it."""

    scaling: Scaling
    point: Point
    kkt: KKTError
    outcome: StepOutcome
    is_reset: Array
    """Whether the progress monitor asks for a fresh start from here."""


class Proposal(NamedTuple):
    """What a `Step` found at the iterate, beside its trial. Vectors are in the scaled variables."""

    newton_step: Array
    """The estimate of the way to the solution, or NaN if there is none."""
    decrement: Array
    last_step: Array
    hessian: HessianSummary
    measures_scale: Array
    """Whether `hessian` is new, and fit to set the variables' scales by."""
    work: list[Work]
    lengths: Array | None = None
    """For each variable, the shortest move that changes some constraint by its own size."""
    needs_restart: Any = False
    """Whether there is no trial, since the point must first be admitted."""
    resumes_progress: Array | bool = False
    """Whether the idle steps were a detour, from a path on which the error was still falling."""
    keeps_trial: Array | bool = False
    """Whether the trial stands even if the variables' scales change."""
    abandons_warm_start: Array | bool = False
    """Whether the run should begin again from its start, as if it had been given no multipliers."""


class Step(abc.ABC):
    """A way to find a direction. What it remembers is `state.memory`."""

    is_predictable: ClassVar[bool]
    """Whether the last step's contraction foretells the next one's, so that it may go untried."""

    def __init__(self, nlp: NLP) -> None:
        self.nlp = nlp

    @abc.abstractmethod
    def init_memory(self, x: Array) -> Any: ...

    @abc.abstractmethod
    def warm_start(self, memory: Any, start: WarmStart) -> Any:
        """Return the first `memory` for a start that is near a solution with these multipliers."""

    def admit(self, scaling: Scaling, state: StepState) -> Array:
        """Return the planned point, or the nearest from which this step can start."""
        return state.plan.x

    def barrier_change(
        self, scaling: Scaling, state: StepState, start: Point, end: Point
    ) -> BarrierChange | None:
        """Return what a barrier adds to the merit function along the trial step."""
        return None

    @abc.abstractmethod
    def update(self, scaling: Scaling, state: StepState, point: Point, outcome: StepOutcome) -> Any:
        """Return the memory after an evaluation. `point` is the iterate, moved or not."""

    @abc.abstractmethod
    def estimate_multipliers(self, memory: Any) -> tuple[Array | None, Array | None]:
        """Return a guess of the active set, or multipliers that spare the search for the best."""

    @abc.abstractmethod
    def propose(self, state: StepState, now: Iterate) -> tuple[StepState, Proposal]:
        """Return the state with the next trial, which is cut to the trust radius."""

    @abc.abstractmethod
    def log_kind(self, state: StepState) -> Any:
        """Return the `StepKind` of the state's trial."""


def double_effort(effort: Array, is_due: Array) -> Array:
    return xp.minimum((1 + is_due) * effort, _MOST_EFFORT).astype(effort.dtype)
