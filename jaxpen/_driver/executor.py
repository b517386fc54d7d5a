"""What the outer loop asks of a way of running."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree
from jaxpen._driver.task import Task
from jaxpen._driver.transitions import Run, Transition, phase
from jaxpen._result.result import Result

Runs = list[Run]
"""One entry per block of runs."""


class Signal(NamedTuple):
    """What the loop needs to know, with one entry per run."""

    phase: Any
    iterations: Any
    samples: Any
    stationarity: Any
    violation: Any
    next_samples: Any
    """Those that the next iteration will read, or zero if the method cannot tell."""

    @classmethod
    def of(cls, task: Task, run: Run) -> "Signal":
        found, samples = run.certificate.residuals, run.state.counts.samples
        so_far = phase(task, run), run.iterations, samples, found.stationarity, found.violation
        return cls(*so_far, run.next_samples)


class Executor(abc.ABC):
    """Applies the transitions to the runs of one call."""

    @abc.abstractmethod
    def start(self, task: Task, params: PyTree, keys: Array) -> tuple[Runs, Signal]: ...

    @abc.abstractmethod
    def advance(
        self, task: Task, runs: Runs, deadline: float, *, singly: bool
    ) -> tuple[Runs, Signal]:
        """Iterate once, or unless `singly` perhaps a few quick times.

        Raises:
            OutOfTime: If `deadline`, on the monotonic clock, cut the iteration short.
        """

    @abc.abstractmethod
    def apply(
        self, transition: Transition, task: Task, runs: Runs, chosen: np.ndarray, deadline: float
    ) -> tuple[Runs, Signal]:
        """Apply `transition` to the chosen runs. The `deadline` is as in `advance`."""

    @abc.abstractmethod
    def summarize(self, task: Task, runs: Runs) -> Result: ...

    @abc.abstractmethod
    def gather(self, blocks: list[PyTree]) -> PyTree:
        """The blocks joined in NumPy, with keys as integers."""

    @abc.abstractmethod
    def scatter(self, whole: Run, like: Runs) -> Runs:
        """The inverse of `gather`, for a run whose keys are typed again."""

    def merge(self, chosen: np.ndarray, runs: Runs, otherwise: Runs) -> Runs:
        """`runs` where chosen, and `otherwise` elsewhere."""
        return runs if chosen.all() else otherwise
