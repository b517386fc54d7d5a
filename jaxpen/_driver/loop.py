"""The outer loop of `solve` and `sweep`."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.compile import is_transformed
from jaxpen._base.processes import spans_processes
from jaxpen._base.tree import PyTree
from jaxpen._driver import transitions
from jaxpen._driver.checkpoint import Checkpoint
from jaxpen._driver.programs import Signal, Transition
from jaxpen._driver.progress import Progress
from jaxpen._driver.runner import Runner, Runs, Signalled
from jaxpen._driver.shard import with_data
from jaxpen._driver.task import Task
from jaxpen._driver.transitions import CHECK, DONE, STEP
from jaxpen._files.archive import checked_path
from jaxpen._problem.terms import FiniteSum
from jaxpen._result.result import Result

Callback = Callable[[Result], Any]

# Quick iterations are dispatched together, for about this long. Their results do not change.
_BURST_SECONDS = 0.1
# A step on few rows is mostly overhead, so its pace says little about more rows.
_LEAST_BURST_SAMPLES = 2**18
_ONE_STEP = np.zeros(2, np.float32)
_FEW_PARAMETERS = 1024


def drive(
    runner: Runner,
    task: Task,
    params: PyTree,
    keys: Array,
    callback: Callback | None,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Result:
    """Run to the end: in a Python loop, or in a traced one under `jit` or `vmap`."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Pass a function of the result so far.")
    path = None if checkpoint is None else checked_path("checkpoint", checkpoint)
    runner = dataclasses.replace(runner, small=_is_small_model_on_tables(task, params))
    task, (params, keys) = with_data(task, (params, keys))
    if is_transformed():
        for name, value in (("callback", callback), ("checkpoint", checkpoint)):
            if value is not None:
                raise ValueError(
                    f"`{name}` needs the Python loop, but the call is being traced by jit or vmap. "
                    "Call `solve` plainly, or use `sweep` for many seeds."
                )
        return runner.finish(task, runner.start(task, params, keys)[0])
    with contextlib.closing(Progress(progress)) as bar:
        loop = _Loop(runner, task, runner.start(task, params, keys), callback, bar)
        if path is not None:
            loop.keep_in(Checkpoint(path, runner, task, params, keys))
        return loop.complete()


class _Loop:
    _runs: Runs
    _signal: Signal

    def __init__(
        self,
        runner: Runner,
        task: Task,
        started: Signalled,
        callback: Callback | None,
        bar: Progress,
    ) -> None:
        self._runner, self._task, self._callback, self._bar = runner, task, callback, bar
        self._accept(*started)
        self._limits = _ONE_STEP
        # Processes must take the same steps, and their clocks differ.
        self._bursts = callback is None and not spans_processes(task)
        self._checkpoint: Checkpoint | None = None
        # Each run as its last step left it. Saving that, and repeating any check on resuming,
        # keeps a closing check out of a run that goes on under a larger budget.
        self._kept = self._runs
        # The runs whose residuals may rest on evaluations made before resuming, by other code.
        self._inherited = self._resumed = np.zeros(len(self._signal.phase), bool)

    def keep_in(self, checkpoint: Checkpoint) -> None:
        """Resume from `checkpoint` if it holds a run, and save to it from now on."""
        self._checkpoint = checkpoint
        if found := checkpoint.resume(self._runs):
            self._runs, transition = found
            self._apply(transition, ~self._resumed)
            self._kept = self._runs
            self._inherited = self._resumed = ~self._resumed

    def complete(self) -> Result:
        opening = self._kept
        try:
            with contextlib.suppress(KeyboardInterrupt):
                self._iterate()
        finally:
            # Also when the callback raises. A call that failed at once leaves no file.
            if self._checkpoint is not None and self._kept is not opening:
                self._checkpoint.save(self._kept)
        if self._checkpoint is not None and not self._checkpoint.holds_a_run:
            self._checkpoint.save(self._kept)
        if self._inherited.any():
            self._apply(transitions.audit, self._inherited)
        if (self._signal.phase != DONE).any():
            unverified = ~np.atleast_1d(self._runner.gathered([run.verified for run in self._runs]))
            if unverified.any():
                self._apply(transitions.judge, unverified)
        return self._runner.summarize(self._task, self._runs)

    def _iterate(self) -> None:
        while ((phase := self._signal.phase) != DONE).any() or self._inherited.any():
            # A check costs the same for one run as for the batch, so runs wait for each other.
            if (phase == STEP).sum() > (phase == CHECK).sum():
                self._advance(phase == STEP)
                if self._callback and self._callback(
                    self._runner.summarize(self._task, self._runs)
                ):
                    return
            elif (waiting := (phase != STEP) & (phase != DONE)).any():
                self._apply(transitions.judge, waiting)
                self._inherited = self._inherited & ~waiting
            else:
                self._apply(transitions.audit, self._inherited)
                self._inherited = self._resumed = np.zeros_like(waiting)

    def _advance(self, stepping: np.ndarray) -> None:
        before, began = self._signal, time.perf_counter()
        self._inherited = self._inherited | (self._resumed & stepping)
        self._accept(*self._runner.advance(self._task, self._runs, self._limits))
        if self._bursts:
            self._limits = _next_limits(before, self._signal, time.perf_counter() - began)
        if self._checkpoint is not None:
            self._kept = self._runner.merged(stepping, self._runs, self._kept)
            self._checkpoint.save_if_due(self._kept)

    def _apply(self, transition: Transition, chosen: np.ndarray) -> None:
        self._accept(*self._runner.apply(transition, self._task, self._runs, chosen))

    def _accept(self, runs: Runs, signals: list[Array]) -> None:
        self._runs, self._signal = runs, self._runner.read(signals)
        self._bar.update(self._signal)


def _is_small_model_on_tables(task: Task, params: PyTree) -> bool:
    """Tables are read a cache-sized chunk at a time, so then no operation is large."""
    few = sum(leaf.size for leaf in jax.tree.leaves(params)) <= _FEW_PARAMETERS
    return few and isinstance(task.problem.objective, FiniteSum)


def _next_limits(before: Signal, after: Signal, seconds: float) -> np.ndarray:
    """The steps, and the total of samples, that the last burst's pace reaches in the next."""
    scale = _BURST_SECONDS / max(seconds, 1e-6)
    steps = (after.iterations - before.iterations).max()
    samples = max(scale * (after.samples - before.samples).max(), _LEAST_BURST_SAMPLES)
    return np.array([scale * steps, after.samples.max() + samples], np.float32)
