"""A run kept in a file: when to save it, and how to take it up again."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.counts import Counts
from jaxpen._base.processes import from_first_process, spans_processes
from jaxpen._base.tree import is_key
from jaxpen._driver import transitions
from jaxpen._driver.executor import Executor, Runs
from jaxpen._driver.fingerprint import fingerprint, first_difference
from jaxpen._driver.task import Call, Task
from jaxpen._driver.transitions import Run, Transition
from jaxpen._files import archive
from jaxpen._files.archive import Archive, damage_reported, named_leaves, refusal

# Saving takes at most this share of the time. Within that, so does the work that a kill can lose,
# up to a minute.
_SHARE, _LONGEST_WAIT = 0.05, 60.0
# Every release can go on from these fields of a run, whatever has become of the others.
_LASTING = ("params", "iterations", "log", "recorded", "checks", "check_counts")
_ADDED = ("assessment/", "check_draws")
_COUNTS = "counts"
_ANOTHER = {"problem": "problem", "method": "method", "key": "key", "record": "`record`"}
_NEW_PATH = "Repeat the call that wrote it, or give this one a path of its own."


class Checkpoint:
    """The file of one call. If the run spans processes, only process 0 touches it."""

    def __init__(self, path: Path, executor: Executor, call: Call) -> None:
        self._path, self._executor, task = path, executor, call.task
        self._shared = spans_processes(task)
        self._header: dict[str, Any] = {
            "call": fingerprint(call),
            "goal": [np.asarray(part).tolist() for part in (task.tol, task.max_samples)],
            "state_version": task.method._state_version,
        }
        self._opened = self._due = time.monotonic()
        self._saved: Runs | None = None
        self._failing = False

    @property
    def holds_a_run(self) -> bool:
        return self._saved is not None

    def resume(self, fresh: Runs) -> tuple[Runs, Transition] | None:
        """The saved run, if any, and the transition that readies it. `fresh` gives the layout."""
        if self._shared:
            content = from_first_process(lambda: self._path.read_bytes() if self._open() else None)
            if content is None:
                return None
        elif self._open():
            content = None
        else:
            return None
        header, arrays = archive.read(self._path, "checkpoint", content)
        with damage_reported(self._path):
            saved = {section: dict(header["call"][section]) for section in self._header["call"]}
        self._refuse_another_call(saved)
        expected = self._arrays(fresh)
        # The first release's files lack these. A fresh run's values serve.
        arrays = {name: expected[name] for name in expected if name.startswith(_ADDED)} | arrays
        differing = {
            name
            for name in arrays.keys() | expected.keys()
            if _type(arrays.get(name)) != _type(expected.get(name))
        }
        if lost := sorted(filter(_is_lasting, differing)):
            raise refusal(self._path, f"is from another problem: its {lost[0]} differs", _NEW_PATH)
        if differing or header.get("state_version") != self._header["state_version"]:
            self._warn(
                "holds the method's state as another version laid it out. The method starts afresh "
                "from the saved point, and the counts and the history go on."
            )
            lasting = {name: array for name, array in arrays.items() if _is_lasting(name)}
            return self._runs_of(expected | lasting, fresh), transitions.restart
        self._saved = self._runs_of(arrays, fresh)
        same_goal = header.get("goal") == self._header["goal"]
        return self._saved, _unchanged if same_goal else transitions.aim

    def save_if_due(self, runs: Runs) -> None:
        if time.monotonic() >= self._due:
            self.save(runs)

    def save(self, runs: Runs) -> None:
        """A failure only warns: the run is worth more than its file, which stays as it was."""
        if runs is self._saved or (self._shared and jax.process_index() != 0):
            return
        began = time.monotonic()
        try:
            archive.write(self._path, "checkpoint", Archive(self._header, self._arrays(runs)))
            self._saved, self._failing = runs, False
        except OSError as error:
            if not self._failing:
                self._failing = True
                self._warn(f"was not updated, and the run goes on. {error.args[-1]}")
        now = time.monotonic()
        wait = min(_SHARE * (now - self._opened), _LONGEST_WAIT)
        self._due = now + max(wait, (now - began) / _SHARE)

    def _open(self) -> bool:
        """Whether there is a file. If not, there must be room for one."""
        exists = self._path.exists()
        try:
            archive.claim(self._path)
        except OSError:
            # A finished run can be read from a folder that is read-only.
            if not exists:
                raise
        return exists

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
        if saved["start"] != given["start"]:
            self._warn(
                "holds a run from another start. That run is resumed and `params` is ignored. To "
                "start from `params`, give a new path."
            )

    def _arrays(self, runs: Runs) -> dict[str, np.ndarray]:
        run = self._executor.gathered(runs)
        # The counts also stand apart, since their place in the state is the method's business.
        return named_leaves(run) | {_COUNTS: run.state.counts._digits}

    def _runs_of(self, arrays: dict[str, Any], fresh: Runs) -> Runs:
        def restore(leaf: Any, like: Array) -> Any:
            if is_key(like):
                return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
            with np.errstate(over="ignore"):
                return leaf.astype(like.dtype)

        layout = fresh[0]
        run = jax.tree.unflatten(jax.tree.structure(layout), map(arrays.get, named_leaves(layout)))
        run = run._replace(state=transitions.with_counts(run.state, Counts(arrays[_COUNTS])))
        return self._executor.placed(jax.tree.map(restore, run, layout), fresh)

    def _warn(self, text: str) -> None:
        warnings.warn(f"The checkpoint {self._path} {text}", stacklevel=2)


def _unchanged(task: Task, run: Run) -> Run:
    return run


def _is_lasting(name: str) -> bool:
    return name.partition("/")[0] in (*_LASTING, _COUNTS)


def _type(array: np.ndarray | None) -> Any:
    """The host and the compiled step keep the same numbers, in more or fewer digits."""
    if array is None:
        return None
    return array.shape, array.dtype.kind if array.dtype.kind in "fi" else array.dtype
