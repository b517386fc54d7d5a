"""The arguments of `solve`, checked and with their defaults, as one pytree."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.counts import LARGEST_COUNT, to_digits
from jaxpen._base.tree import PyTree, Static, is_traced
from jaxpen._methods.auto import Auto
from jaxpen._methods.protocol import Goal, Method
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import Expectation, FiniteSum
from jaxpen._problem.tolerance import default_tol
from jaxpen._problem.validation import (
    checked_count,
    checked_key,
    checked_params,
    checked_problem,
    require_between,
)

DEFAULT_ITERATIONS = 2000
DEFAULT_EXPECTATION_SAMPLES = 10**9
# When `max_samples` is what ends a run, this only guarantees an end.
_ITERATIONS_UNDER_A_SAMPLE_BUDGET = 10**6


class Task(NamedTuple):
    """Its few numbers stay in NumPy, as `jit` takes them in much faster than `jnp.asarray`."""

    problem: Problem
    held_method: Any
    """The method, wrapped as static data if it is not a pytree."""
    tol: Any
    """One number or two, as given."""
    max_samples: Any
    max_iterations: Any
    grid: Array | None
    """The sample counts of `record`."""

    @property
    def method(self) -> Any:
        return self.held_method.value if isinstance(self.held_method, Static) else self.held_method

    @property
    def goal(self) -> Goal:
        return Goal(jnp.broadcast_to(self.tol, 2), self.max_samples)


def prepare(
    problem: Problem,
    params: PyTree,
    key: Array | None,
    method: Method | None = None,
    tol: Any = None,
    max_samples: int | None = None,
    max_iterations: int | None = None,
    record: Sequence[int] | None = None,
) -> tuple[Task, PyTree, Array]:
    """The task, the start and the key."""
    params = checked_params(params)
    problem = checked_problem(problem, params)
    terms = labelled_terms(problem)
    sampled = [label for label, term in terms if isinstance(term, FiniteSum | Expectation)]
    key = checked_key(key, sampled)
    if max_iterations is None:
        by_samples = max_samples is not None and sampled
        max_iterations = _ITERATIONS_UNDER_A_SAMPLE_BUDGET if by_samples else DEFAULT_ITERATIONS
    if max_samples is None:
        has_expectation = any(isinstance(term, Expectation) for _, term in terms)
        max_samples = DEFAULT_EXPECTATION_SAMPLES if has_expectation else LARGEST_COUNT
    task = Task(
        problem,
        _checked_method(method, problem),
        _checked_tol(default_tol(problem, params) if tol is None else tol, params),
        to_digits(checked_count("max_samples", max_samples, least=0)),
        np.int32(min(checked_count("max_iterations", max_iterations, least=0), 2**31 - 1)),
        None if record is None else _checked_grid(record),
    )
    return task, params, key


def _checked_method(method: Any, problem: Problem) -> Any:
    method = Auto() if method is None else method
    if isinstance(method, type) or not all(hasattr(method, name) for name in ("init", "step")):
        raise TypeError(
            f"method is {method!r}. Pass an instance with `init` and `step`, such as Auto() or "
            "ExactPenalty(). For an optax optimiser, see `constrain`."
        )
    if hasattr(method, "_validate"):
        method._validate(problem)
    return Static(method) if jax.tree_util.all_leaves([method]) else method


def _checked_tol(tol: Any, params: PyTree) -> Any:
    several = isinstance(tol, tuple | list) or np.ndim(tol) > 0
    parts = list(tol) if several else [tol]
    if several and len(parts) != 2:
        raise ValueError(f"tol has {len(parts)} entries. Give one, or (stationarity, violation).")
    for part in parts:
        require_between("tol", part, 0, closed=True)
    dtype = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(params)))
    return jnp.asarray(tol, dtype) if is_traced(tol) else np.asarray(tol, dtype)


def _checked_grid(record: Any) -> Array:
    if is_traced(record):
        raise TypeError("record cannot be traced. Make it with NumPy, or pass a list.")
    counts = np.asarray(record)
    if (
        counts.ndim != 1
        or counts.dtype.kind not in "iuf"
        or not np.all((counts >= 0) & (counts < np.inf))
    ):
        raise ValueError(
            f"record is {record!r}. It must be a sequence of sample counts, such as "
            "range(0, 20_001, 500)."
        )
    digits = [to_digits(int(count)) for count in counts]
    return jnp.asarray(np.reshape(np.array(digits, np.uint32), (len(counts), len(to_digits(0)))))
