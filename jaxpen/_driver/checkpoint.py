"""A run kept in a file: when to save it, and how to take it up again."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.counts import Counts
from jaxpen._base.processes import from_first_process, spans_processes
from jaxpen._base.status import RUNNING
from jaxpen._base.tree import is_key
from jaxpen._driver import transitions
from jaxpen._driver.compaction import Compaction
from jaxpen._driver.executor import Executor, Runs
from jaxpen._driver.fingerprint import Fingerprint, code_digest, first_difference
from jaxpen._driver.task import Call, Task
from jaxpen._driver.transitions import Run, Transition
from jaxpen._files import archive
from jaxpen._files.archive import Archive, named_leaves, refusal, report_damage
from jaxpen._files.lock import hold_lock
from jaxpen._problem.validation import callers_level
from jaxpen._problem.widening import has_callbacks
from jaxpen._result.history import History

Arrays = dict[str, np.ndarray]

# Saving takes at most this share of the time. Within that, so does the work that a kill can lose,
# up to a minute.
_SHARE, _LONGEST_WAIT = 0.05, 60.0
# Every release can go on from these fields of a run, whatever has become of the others.
_LASTING = ("params", "iterations", "log", "recorded", "checks", "check_counts")
_ADDED = (
    "assessment/",
    "check_draws",
    "inspection/",
    "next_samples",
    "certificate/hides_event",
    "certificate/objective_error",
    "state/goal/",
    "state/next_samples",
    "state/tol",
)
_COUNTS = "counts"
# The relative change of the objective past which a run that had ended goes back to its start. A
# method that assesses its point can leave a maximum, so it keeps the point through small changes.
_BEYOND_ROUNDING, _NEW_SIGN = 1e-3, 1.0
_ANOTHER = {"problem": "problem", "method": "method", "key": "key", "record": "`record`"}
_NEW_PATH = "Repeat the call that wrote it, or give this one a path of its own."


class Checkpoint:
    """The file of one call. If the run spans processes, only process 0 touches it."""

    def __init__(
        self, path: Path, executor: Executor, call: Call, known_by: Fingerprint, compact: Compaction
    ) -> None:
        self._compact = compact
        self._path, self._executor, self._task = path, executor, call.task
        self._shared = spans_processes(call.task)
        self._header: dict[str, Any] = {
            "call": dict(known_by),
            "code": code_digest(call.task.problem),
            "goal": [np.asarray(part).tolist() for part in (call.task.tol, call.task.max_samples)],
            "state_version": getattr(call.method, "state_version", 1),
        }
        self._opened = self._due = time.monotonic()
        self._saved: Runs | None = None
        self._writes = not self._shared or jax.process_index() == 0
        self._is_read_only = False
        self._failure: OSError | None = None

    @property
    def holds_a_run(self) -> bool:
        return self._saved is not None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs from the file. If there is none yet, there must be room for one."""

        def hold() -> None:
            try:
                stack.enter_context(hold_lock(self._path))
                archive.claim(self._path)
            except OSError:
                # A finished run can be read from a folder that is read-only.
                if not self._path.exists():
                    raise
                self._is_read_only = True

        with contextlib.ExitStack() as stack:
            self._on_first_process(hold)
            yield

    def resume(self, fresh: Runs) -> tuple[Runs, Transition] | None:
        """Return the saved run, if any, in the layout of `fresh`, and its first transition."""
        path = self._path
        content = self._on_first_process(lambda: path.read_bytes() if path.exists() else None)
        if content is None:
            return None
        header, arrays = archive.read(path, "checkpoint", content)
        with report_damage(path):
            saved = {section: dict(header["call"][section]) for section in self._header["call"]}
        self._refuse_another_call(saved)
        expected = self._gather_arrays(fresh)
        # Earlier releases' files lack these. A fresh run's values serve.
        arrays = {name: expected[name] for name in expected if name.startswith(_ADDED)} | arrays
        # Only a compiled run inspects its indices, as the host has seen them beforehand.
        arrays = {n: a for n, a in arrays.items() if n in expected or not n.startswith(_ADDED)}
        differing = {
            name
            for name in arrays.keys() | expected.keys()
            if _type(arrays.get(name)) != _type(expected.get(name))
        }
        if lost := sorted(filter(_is_lasting, differing)):
            raise refusal(path, f"is from another problem: its {lost[0]} differs", _NEW_PATH)
        self._refuse_another_start(saved["start"], arrays, expected)

        has_ended = np.asarray(arrays.get("ready", True) | (arrays.get("status") != RUNNING))
        is_same_code = header.get("code") == self._header["code"]
        is_in_doubt = not is_same_code or has_callbacks(self._task.problem)
        is_migrated = differing or header.get("state_version") != self._header["state_version"]
        if (is_in_doubt or is_migrated) and has_ended.all() and self._is_read_only:
            # The few steps that confirm its verdict are not worth an error.
            self._writes = False
        lasting = {name: array for name, array in arrays.items() if _is_lasting(name)}
        if is_in_doubt and has_ended.any() and self._has_other_objective(arrays, fresh):
            return self._restore_runs(
                expected | lasting | _params(expected), fresh
            ), transitions.restart
        if is_migrated:
            warnings.warn(
                f"The checkpoint {path} holds the method's state as another version laid it out. "
                "The method starts afresh from the saved point, and the counts and the history go "
                "on.",
                stacklevel=callers_level(),
            )
        # A method that assesses its own point does so by what it remembers of the terms.
        if is_migrated or (self._task.assesses and not is_same_code):
            return self._restore_runs(expected | lasting, fresh), transitions.restart
        self._saved = self._restore_runs(arrays, fresh)
        if is_in_doubt:
            return self._saved, _reopen
        same_goal = header.get("goal") == self._header["goal"]
        return self._saved, _keep_run if same_goal else transitions.aim

    def save_if_due(self, runs: Runs) -> None:
        if time.monotonic() >= self._due:
            self.save(runs)

    def save(self, runs: Runs) -> None:
        """Write `runs`. If that fails the file stays as it was, and `failure` has the error."""
        if runs is self._saved or not self._writes:
            return
        began = time.monotonic()
        try:
            archive.write(
                self._path, "checkpoint", Archive(self._header, self._gather_arrays(runs))
            )
            self._saved = runs
        except OSError as error:
            self._failure = error
        now = time.monotonic()
        wait = min(_SHARE * (now - self._opened), _LONGEST_WAIT)
        self._due = now + max(wait, (now - began) / _SHARE)

    def failure(self) -> OSError | None:
        """Return the error of a write that failed, on every process of the run."""
        text = self._on_first_process(lambda: self._failure and str(self._failure).encode())
        return self._failure or (OSError(text.decode()) if text else None)

    def _on_first_process(self, produce: Callable[[], Any]) -> bytes | None:
        return from_first_process(produce) if self._shared else produce()

    def _refuse_another_call(self, saved: dict[str, dict[str, Any]]) -> None:
        given = self._header["call"]
        for section, noun in _ANOTHER.items():
            if difference := first_difference(saved[section], given[section]):
                raise refusal(self._path, f"is from another {noun}: {difference}", _NEW_PATH)
        # A setting that only one side knows was added or dropped by a release.
        known = [name for name in given["settings"] if name in saved["settings"]]
        settings = ({name: side["settings"][name] for name in known} for side in (saved, given))
        if difference := first_difference(*settings):
            raise refusal(self._path, f"has other settings of the method: {difference}", _NEW_PATH)

    def _refuse_another_start(self, start: Any, arrays: Arrays, expected: Arrays) -> None:
        """Accept the saved run's own start, or the point that it has reached."""
        with np.errstate(over="ignore"):
            # A result may have been rounded to float32.
            is_reached = all(
                np.array_equal(arrays[name].astype(np.float32), given.astype(np.float32))
                for name, given in _params(expected).items()
            )
        if start != self._header["call"]["start"] and not is_reached:
            raise refusal(
                self._path,
                "holds a run from another start",
                "To resume that run, pass the `params` that it began with. To start from these, "
                "give a new path or delete the file.",
            )
        self._header["call"]["start"] = start

    def _has_other_objective(self, arrays: Arrays, fresh: Runs) -> bool:
        """Return whether the objective has changed so that the saved point may now be a maximum.

        The run is repeated up to the first entry of its history, which files of any release hold.
        """
        strides = np.ravel(arrays["log/stride"])
        for _ in range(strides.max()):
            fresh, _ = self._executor.advance(self._task, fresh, math.inf, singly=True)
        again = self._gather_arrays(fresh)
        places = np.maximum(strides // np.ravel(again["log/stride"]) - 1, 0)
        was = _objectives(arrays)[:, 0]
        now = _objectives(again)[np.arange(len(places)), places]
        share = _NEW_SIGN if self._task.assesses else _BEYOND_ROUNDING
        with np.errstate(invalid="ignore"):
            return bool((np.abs(was - now) > share * np.abs(was)).any())

    def _gather_arrays(self, runs: Runs) -> Arrays:
        run = _with_points(self._executor.gather(runs), self._compact.split)
        # The counts also stand apart, since their place in the state is the method's business.
        return named_leaves(run) | {_COUNTS: run.state.counts._digits}

    def _restore_runs(self, arrays: dict[str, Any], fresh: Runs) -> Runs:
        def restore(leaf: Any, like: Array) -> Any:
            if is_key(like):
                return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
            with np.errstate(over="ignore"):
                return leaf.astype(like.dtype)

        layout = fresh[0]
        stored = _with_points(layout, self._compact.split)
        run = jax.tree.unflatten(jax.tree.structure(stored), map(arrays.get, named_leaves(stored)))
        run = _with_points(run, self._compact.join)
        run = run._replace(state=transitions.with_counts(run.state, Counts(arrays[_COUNTS])))
        return self._executor.scatter(jax.tree.map(restore, run, layout), fresh)


def _with_points(run: Run, convert: Callable[[Any], Any]) -> Run:
    """A file holds the run's points as the user's leaves, whichever form the solver has."""
    return run._replace(params=convert(run.params), recorded=convert(run.recorded))


def _keep_run(task: Task, run: Run) -> Run:
    return run


def _reopen(task: Task, run: Run) -> Run:
    """Restart a run that had ended, or was about to, since its verdict may be of other code."""
    has_ended = run.ready | (run.status != RUNNING)
    return select(has_ended, transitions.restart(task, run), transitions.aim(task, run))


def _objectives(arrays: Arrays) -> np.ndarray:
    """Return the objective's history, with a row for each run."""
    return np.atleast_2d(arrays["log/rows"][..., History._fields.index("objective")])


def _params(arrays: Arrays) -> Arrays:
    return {name: array for name, array in arrays.items() if name.partition("/")[0] == "params"}


def _is_lasting(name: str) -> bool:
    return name.partition("/")[0] in (*_LASTING, _COUNTS)


def _type(array: np.ndarray | None) -> Any:
    """Return the shape and the kind of number. The two executors keep more or fewer digits."""
    if array is None:
        return None
    return array.shape, array.dtype.kind if array.dtype.kind in "fi" else array.dtype
