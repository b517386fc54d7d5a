"""One run whose logic is plain NumPy, between compiled evaluations of the terms."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import on_host
from jaxpen._base.placement import data_mesh
from jaxpen._base.tree import PyTree
from jaxpen._data.disk import streamed_parts
from jaxpen._driver import transitions
from jaxpen._driver.executor import Executor, Runs, Signal
from jaxpen._driver.summary import summarize
from jaxpen._driver.task import Task
from jaxpen._driver.transitions import Run, Transition
from jaxpen._files.archive import key_bits
from jaxpen._nlp.sparse.problem import has_many_rows
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import output_of
from jaxpen._problem.tracing import site_of
from jaxpen._result.result import Result

T = TypeVar("T")

# A Jacobian of more entries takes longer to fetch from an accelerator than to factor there.
_MOST_FETCHED = 2**18


def suits_host(problem: Problem, params: PyTree) -> bool:
    """The rule of `jit=None`, for a traced problem."""
    if has_many_rows(problem) or streamed_parts(problem):
        return True
    if data_mesh((problem, params)) is not None:
        return False
    rows = sum(output_of(term).size for _, term in labelled_terms(problem))
    return site_of(problem).is_cpu or rows * Packing.of(params).size <= _MOST_FETCHED


def for_the_user(found: T, params: PyTree) -> T:
    """What the host found, as JAX arrays in the problem's dtype and beside `params`."""
    dtype, first = Packing.of(params).dtype, jax.tree.leaves(params)[0]

    def narrow(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(dtype) if leaf.dtype == np.float64 else leaf

    is_placed = first.committed and len(first.devices()) == 1
    with np.errstate(over="ignore"):
        found = jax.tree.map(narrow, found)
    return jax.device_put(found, next(iter(first.devices())) if is_placed else None)


class HostExecutor(Executor):
    def __init__(self, params: PyTree) -> None:
        self._params, self._dtype = params, Packing.of(params).dtype

    def start(self, task: Task, params: PyTree, keys: Array) -> tuple[Runs, Signal]:
        return self._run_transition(transitions.start, task, (params, keys))

    def advance(
        self, task: Task, runs: Runs, deadline: float, *, singly: bool
    ) -> tuple[Runs, Signal]:
        return self._run_transition(transitions.iterate, task, runs, deadline)

    def apply(
        self, transition: Transition, task: Task, runs: Runs, chosen: np.ndarray, deadline: float
    ) -> tuple[Runs, Signal]:
        return self._run_transition(transition, task, runs, deadline)

    def summarize(self, task: Task, runs: Runs) -> Result:
        with on_host(self._dtype):
            result = summarize(task, *runs)
        return for_the_user(result, self._params)

    def gather(self, blocks: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda leaf: np.asarray(key_bits(leaf)), *blocks)

    def scatter(self, whole: Run, like: Runs) -> Runs:
        return [whole]

    def _run_transition(
        self, transition: Callable[..., Run], task: Task, given: Any, deadline: float = math.inf
    ) -> tuple[Runs, Signal]:
        with on_host(self._dtype, deadline):
            run = transition(task, *given)
            return [run], Signal(*np.array(Signal.of(task, run), float)[:, None])
