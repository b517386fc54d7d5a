"""What passes between a method and the driver."""

from typing import Any, NamedTuple, Protocol

from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.tree import PyTree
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


class Goal(NamedTuple):
    """What the run is for. A method that plans its work by it has `_aim(state, goal)`."""

    tol: Array
    """For stationarity and for violation."""
    max_samples: Array
    """In the counters' digits."""
