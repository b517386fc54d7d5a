"""The outer loop of `solve` and `sweep`."""

import collections
import contextlib
import math
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpen._base.arrays import OutOfTime
from jaxpen._base.compile import FEW_PARAMETERS, is_transformed
from jaxpen._base.processes import from_first_process, spans_processes
from jaxpen._base.status import Status
from jaxpen._base.threads import one_blas_thread
from jaxpen._base.tree import Static
from jaxpen._driver import transitions
from jaxpen._driver.checkpoint import Checkpoint
from jaxpen._driver.compaction import Compaction
from jaxpen._driver.compiled import Blocks, CompiledExecutor
from jaxpen._driver.debugging import is_debugging, not_debugging, raise_at_nan
from jaxpen._driver.executor import Executor, Runs, Signal
from jaxpen._driver.fingerprint import Fingerprint, fingerprint
from jaxpen._driver.host import HostExecutor
from jaxpen._driver.progress import ProgressBar
from jaxpen._driver.task import Call, Haste, Task
from jaxpen._driver.transitions import CHECK, DONE, STEP, Transition
from jaxpen._files.archive import checked_path
from jaxpen._nlp.sparse.problem import with_structure
from jaxpen._problem.packing import Packing
from jaxpen._problem.validation import require_between
from jaxpen._result.result import Result
from jaxpen._terms.indices import refuse_stray_indices

Callback = Callable[[Result], Any]

_PACES, _GRACE_SECONDS = 4, 0.5


class Supervision(NamedTuple):
    """The arguments that concern the Python loop alone."""

    began: float
    max_seconds: float | None
    callback: Callback | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None
    stated: Fingerprint | None = None
    """What a checkpoint knows a widened call by: its fingerprint in the user's precision."""


def drive(call: Call, blocks: Blocks | None, supervision: Supervision) -> Result:
    """Run to the end: compiled in `blocks`, or without them on the host."""
    if not is_debugging():
        return _drive(call, blocks, supervision)
    with not_debugging():
        # A `with` block does not reach other threads.
        result = _drive(call, blocks and blocks._replace(threads=1), supervision)
    if not is_transformed():
        for run in np.argwhere(np.asarray(result.status) == Status.NONFINITE)[:1]:
            point = jax.tree.map(lambda a, run=run: np.asarray(a)[tuple(run)], result.params)
            raise_at_nan(call.problem, jax.device_put(point))
    return result


def _drive(call: Call, blocks: Blocks | None, supervision: Supervision) -> Result:
    began, max_seconds, callback, progress, checkpoint, stated = supervision
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Pass a function of the result so far.")
    path = None if checkpoint is None else checked_path("checkpoint", checkpoint)
    if is_transformed():
        for name in ("callback", "checkpoint", "max_seconds"):
            if getattr(supervision, name) is not None:
                raise ValueError(
                    f"`{name}` needs the Python loop, but the call is being traced by jit or vmap. "
                    "Call `solve` plainly, or use `sweep` for many seeds."
                )
    else:
        refuse_stray_indices(call.task.problem, call.params)
    known_by = None if path is None else stated or fingerprint(call)
    call, compact = _compact_call(call, blocks)
    task, params, keys = call.task, call.params, call.keys
    if blocks and task.is_auto:
        task = task._replace(problem=with_structure(task.problem, params))
        call = call._replace(task=task)
    if is_transformed():
        executor: Any = CompiledExecutor(task, params, blocks or Blocks())
        return compact.expand(executor.run_to_end(task, params, keys))
    deadline = math.inf
    if max_seconds is not None:
        require_between("max_seconds", max_seconds, 0, closed=True)
        deadline = began + float(max_seconds)
    executor = CompiledExecutor(task, params, blocks) if blocks else HostExecutor(params)
    file = Checkpoint(path, executor, call, known_by, compact) if path and known_by else None
    held = contextlib.nullcontext() if file is None else file.held()

    def report(result: Result) -> Any:
        return callback(compact.expand(result))  # type: ignore[misc]

    with held, _blas_threads(params, blocks), contextlib.closing(ProgressBar(progress)) as bar:
        loop = _Loop(executor, call, None if callback is None else report, bar, deadline)
        if file is not None:
            loop.keep_in(file)
        result = compact.expand(loop.complete())
        if file is not None and (failure := file.failure()):
            failure.add_note(
                "The run stopped here, and this error's `result` holds it. The checkpoint keeps "
                "the last step that could be saved, so the same call resumes from there."
            )
            failure.result = result  # type: ignore[attr-defined]
            raise failure
        return result


def _blas_threads(params: Any, blocks: Blocks | None) -> contextlib.AbstractContextManager[None]:
    """XLA calls SciPy's LAPACK too, whose threads can take milliseconds to meet for a small job."""
    is_small = blocks is None or Packing.of(params).size <= FEW_PARAMETERS
    return one_blas_thread() if is_small else contextlib.nullcontext()


def _compact_call(call: Call, blocks: Blocks | None) -> tuple[Call, Compaction]:
    """Return the call as `Auto` is to see it. Another method's counts and state go by the terms."""
    task, returned = call.task, call.task.returned.value
    stacks = task.is_auto and not (blocks and blocks.mesh)
    joins = returned is None or len(set(returned.dtypes)) == 1
    compact = Compaction(task.problem, call.params, stacks=stacks, joins=joins)
    if task.multipliers is not None:
        task = task._replace(multipliers=compact.restate_multipliers(task.multipliers))
    if returned is not None and compact.joined is not None:
        vector = jax.ShapeDtypeStruct((returned.size,), returned.dtype)
        task = task._replace(returned=Static(Packing.of(vector)))
    return call._replace(
        task=task._replace(problem=compact.problem), params=compact.params
    ), compact


class _Loop:
    _runs: Runs
    _signal: Signal

    def __init__(
        self,
        executor: Executor,
        call: Call,
        callback: Callback | None,
        bar: ProgressBar,
        deadline: float,
    ) -> None:
        self._executor = executor
        self._callback = callback
        self._bar = bar
        self._deadline = deadline
        self._task: Task = call.task
        # In seconds for each sample. The least of a few leaves out the time spent compiling.
        self._paces = collections.deque([0.0], maxlen=_PACES)
        self._accept(*executor.start(call.task, call.params, call.keys))
        self._is_shared = spans_processes(call.task)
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
            self._iterate()
        except (KeyboardInterrupt, OutOfTime) as cause:
            haste = Haste.OUT_OF_TIME if isinstance(cause, OutOfTime) else Haste.INTERRUPTED
            self._task = self._task._replace(haste=np.int32(haste))
        finally:
            # Also when the callback raises. A call that failed at once leaves no file.
            if self._checkpoint is not None and self._kept is not opening:
                self._checkpoint.save(self._kept)
        if self._checkpoint is not None and not self._checkpoint.holds_a_run:
            self._checkpoint.save(self._kept)
        if self._inherited.any():
            self._apply(transitions.audit, self._inherited)
        if (self._signal.phase != DONE).any():
            verified = self._executor.gather([run.verified for run in self._runs])
            if not verified.all():
                self._apply(transitions.judge, ~np.atleast_1d(verified))
        return self._executor.summarize(self._task, self._runs)

    def _iterate(self) -> None:
        while ((phase := self._signal.phase) != DONE).any() or self._inherited.any():
            if self._is_late():
                raise OutOfTime
            # A check costs the same for one run as for the batch, so runs wait for each other.
            if np.count_nonzero(stepping := phase == STEP) > np.count_nonzero(phase == CHECK):
                self._step(stepping)
                if self._checkpoint is not None and self._checkpoint.failure():
                    # Going on would pile up work that a kill could lose.
                    self._task = self._task._replace(haste=np.int32(Haste.INTERRUPTED))
                    return
                if self._callback and self._callback(
                    self._executor.summarize(self._task, self._runs)
                ):
                    return
            elif (waiting := (phase != STEP) & (phase != DONE)).any():
                self._apply(transitions.judge, waiting, self._own_deadline)
                self._inherited = self._inherited & ~waiting
            else:
                self._apply(transitions.audit, self._inherited)
                self._inherited = self._resumed = np.zeros_like(waiting)

    def _is_late(self) -> bool:
        """Whether the time is up, or would be long before the next pass could end."""
        if self._deadline == math.inf:
            return False
        left, busy = self._deadline - time.monotonic(), self._signal.phase != DONE
        needed = min(self._paces) * self._signal.next_samples[busy].sum()
        is_late = left <= 0 or needed > left + _GRACE_SECONDS
        if self._is_shared:
            return from_first_process(lambda: b"" if is_late else None) is not None
        return is_late

    def _step(self, stepping: np.ndarray) -> None:
        self._inherited = self._inherited | (self._resumed & stepping)
        deadline = self._own_deadline
        singly = self._is_shared or self._callback is not None
        began, before = time.monotonic(), self._signal.samples.sum()
        self._accept(*self._executor.advance(self._task, self._runs, deadline, singly=singly))
        if (samples := self._signal.samples.sum() - before) > 0:
            self._paces.append((time.monotonic() - began) / samples)
        if self._checkpoint is not None:
            self._kept = self._executor.merge(stepping, self._runs, self._kept)
            self._checkpoint.save_if_due(self._kept)

    @property
    def _own_deadline(self) -> float:
        """Processes must take the same steps, and their clocks differ."""
        return math.inf if self._is_shared else self._deadline

    def _apply(
        self, transition: Transition, chosen: np.ndarray, deadline: float = math.inf
    ) -> None:
        self._accept(*self._executor.apply(transition, self._task, self._runs, chosen, deadline))

    def _accept(self, runs: Runs, signal: Signal) -> None:
        self._runs, self._signal = runs, signal
        self._bar.update(signal)
