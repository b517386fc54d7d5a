"""What passes between a method and the driver."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.arrays import xp
from jaxpen._base.status import RUNNING
from jaxpen._base.tree import PyTree
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.problem import Problem
from jaxpen._verify.certificate import Certificate


class Info(NamedTuple):
    """A method's own estimates after a step. NaN means that it has none.

    They fill `Result.history` and tell the driver when a point is worth checking. They never decide
    the verdict.
    """

    objective: ArrayLike = float("nan")
    stationarity: ArrayLike = float("nan")
    violation: ArrayLike = float("nan")
    penalty: ArrayLike = float("nan")


class Method(Protocol):
    """Two pure functions. The state is a pytree with the fields `params` and `counts`."""

    def init(self, problem: Problem, params: PyTree, key: Array) -> Any:
        """The state at the start."""

    def step(self, problem: Problem, state: Any) -> tuple[Any, Any]:
        """One outer iteration of bounded work: the next state, and an `Info`."""


class Assessment(NamedTuple):
    """A method's view of its point, in the problem's own units."""

    tol: Array
    """For stationarity and for violation: the goal's, or a default fitted to the units."""
    accurate: Array
    """Whether small residuals here would mean a solution."""
    rounding_noise: Array
    """The largest residuals that rounding alone might give."""
    sums: Array
    """For each residual, the size of what adds up to it."""
    sizes: Array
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


class Report(NamedTuple):
    """An `Info`, with what the built-in methods can add."""

    objective: Array
    stationarity: Array
    violation: Array
    penalty: Array
    status: Array
    """`RUNNING`, or why the method cannot go on. Never `CONVERGED`: that is the driver's word."""
    ready: Array | None = None
    """Whether the point is worth checking, if the estimates alone should not decide."""
    certificate: Certificate | None = None
    """The residuals of the method's latest evaluation of every term at its point."""
    exact: Array | None = None
    """Whether that evaluation used all the data, so that the driver need not repeat it."""
    assessment: Assessment | None = None
    kind: Array | None = None
    """A `StepKind`."""
    rows: Array | None = None
    """Those of the sample that the estimates rest on, if that is not all that the step read."""

    @classmethod
    def running(cls, objective: Any, stationarity: Any, violation: Any, penalty: Any) -> "Report":
        return cls(objective, stationarity, violation, penalty, xp.int32(RUNNING))


class Goal(NamedTuple):
    """What the run is for."""

    tol: Array
    """For stationarity and for violation."""
    max_samples: Array
    """In the counters' digits."""
    is_default: Array
    """Whether the user left `tol` to the solver."""


class Driven(abc.ABC):
    """All that the driver asks of a method. The built-in ones derive from it.

    The names are private because those classes are public. A user's method is wrapped in one.
    """

    _state_version: ClassVar[int] = 1
    """Raised when a field of the state changes its meaning, so that old checkpoints restart."""
    _assesses: ClassVar[bool] = False
    """Whether each report has an `Assessment`, without which a point is then no success."""

    @abc.abstractmethod
    def init(self, problem: Problem, params: PyTree, key: Array) -> Any: ...

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> tuple[Any, Any]: ...

    @property
    def _runs_on_host(self) -> bool:
        """Whether `_start` and `_iterate` are written against `xp`."""
        return False

    def _validate(self, problem: Problem) -> None:  # noqa: B027
        """Refuse bad settings, or a problem that the method cannot take."""

    def _on_host(self, problem: Problem, params: PyTree) -> FlatProblem:
        """The problem in the form that serves a whole run on the host."""
        return FlatProblem(problem, params)

    def _start(self, flat: FlatProblem, params: PyTree, key: Array) -> Any:
        return self.init(flat.problem, params, key)

    def _iterate(self, flat: FlatProblem, state: Any) -> tuple[Any, Report]:
        state, info = self.step(flat.problem, state)
        return state, info if isinstance(info, Report) else Report.running(*info)

    def _as_solved(self, flat: FlatProblem, state: Any) -> FlatProblem:
        """`flat` with the smoothing that the method has reached, for the check's gradients."""
        return flat

    def _aim(self, state: Any, goal: Goal) -> Any:
        """`state`, for a method that plans its work by the tolerance or the budget."""
        return state

    def _resting(self, state: Any, rests: Array) -> Any:
        """`state`, made cheap to step if it `rests`: under `vmap` a waiting run is stepped too."""
        return state

    def _next_samples(self, flat: FlatProblem, state: Any) -> Any:
        """A bound on the next step's samples. With None, a step past the budget is undone."""
        return None
