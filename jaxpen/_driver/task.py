"""The arguments of `solve`, checked and with their defaults, as one pytree."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import LARGEST_COUNT, to_digits
from jaxpen._base.float64 import has_x64
from jaxpen._base.keys import any_key
from jaxpen._base.status import Precision
from jaxpen._base.tree import PyTree, Static, is_traced
from jaxpen._driver.shard import with_data
from jaxpen._driver.warm_start import checked_multipliers
from jaxpen._methods.auto import Auto
from jaxpen._methods.protocol import Goal, Method
from jaxpen._methods.user import UserMethod
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.route import flat_problem
from jaxpen._problem.dataflow import Dataflow
from jaxpen._problem.every_row import means_every_row
from jaxpen._problem.mistakes import refuse_steps
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms, unwrapped_terms
from jaxpen._problem.statement import checked_problem
from jaxpen._problem.terms import Expectation, FiniteSum
from jaxpen._problem.tolerance import default_tol
from jaxpen._problem.tracing import on_device, traced_problem
from jaxpen._problem.validation import checked_count, checked_key, checked_params, require_between
from jaxpen._problem.widening import widen_problem
from jaxpen._result.result import Multipliers

DEFAULT_ITERATIONS = 2000
DEFAULT_EXPECTATION_SAMPLES = 10**9
# When `max_samples` is what ends a run, this only guarantees an end.
_ITERATIONS_UNDER_A_SAMPLE_BUDGET = 10**6
_DIGITS_LOST = float(np.finfo(np.float32).eps) / float(np.finfo(np.float64).eps)


class Haste(enum.IntEnum):
    """Why the loop was cut short. The closing check is then a brief one."""

    NONE, INTERRUPTED, OUT_OF_TIME = range(3)


class Task(NamedTuple):
    """Its few numbers stay in NumPy, as `jit` takes them in much faster than `jnp.asarray`."""

    problem: Problem
    """With its terms traced."""
    method: Method
    tol: Any
    """One number or two, as given."""
    max_samples: Any
    max_iterations: Any
    grid: Any
    """The sample counts of `record`, or None."""
    has_default_tol: Any
    precision: Any
    returned: Static
    """The user's `Packing`, if a `tol` of theirs must hold after rounding to it; else None."""
    is_verbose: Static = Static(False)
    haste: Any = np.int32(Haste.NONE)
    multipliers: Multipliers | None = None
    """Those of a warm start."""

    @property
    def is_auto(self) -> bool:
        """Whether the method is written against `xp`, so that it can run on the host."""
        return isinstance(self.method, Auto)

    @property
    def assesses(self) -> bool:
        """Whether each `Info` has an `Assessment`, without which a point is then no success."""
        return self.method.assesses if isinstance(self.method, UserMethod) else self.is_auto

    @property
    def goal(self) -> Goal:
        return Goal(xp.broadcast_to(self.tol, 2), self.max_samples, self.has_default_tol)

    @property
    def coarsening(self) -> Array:
        """The rounding error of the result that is returned, over that of the run."""
        return xp.where(self.precision == Precision.WIDENED, _DIGITS_LOST, 1)

    def flat_problem(self, params: PyTree) -> FlatProblem:
        return flat_problem(self.problem, params)


class Call(NamedTuple):
    task: Task
    params: PyTree
    """In the user's dtypes, even if the task's problem was widened."""
    keys: Array
    problem: Problem
    """As the user stated it, like `method`. A checkpoint knows the call by these."""
    method: Method


def prepare(
    problem: Problem,
    params: PyTree,
    keys: Array | None,
    method: Method | None = None,
    tol: Any = None,
    max_samples: int | None = None,
    max_iterations: int | None = None,
    record: Sequence[int] | None = None,
    *,
    multipliers: Any = None,
    is_sweep: bool = False,
    may_stream: bool = False,
) -> Call:
    """The arguments, checked, traced and on the data's devices."""
    params = checked_params(params)
    method = _checked_method(method)
    on_host = type(method) is Auto
    stated, streams = problem, may_stream and on_host
    problem = checked_problem(stated, params, streams=streams)
    terms = unwrapped_terms(problem)
    sampled = [label for label, term in terms if isinstance(term, FiniteSum | Expectation)]
    in_order = [label for label, term in labelled_terms(problem) if means_every_row(term)]
    keys = keys if is_sweep else checked_key(keys, [n for n in sampled if n not in in_order])
    if max_iterations is None:
        by_samples = max_samples is not None and sampled
        max_iterations = _ITERATIONS_UNDER_A_SAMPLE_BUDGET if by_samples else DEFAULT_ITERATIONS
    if max_samples is None:
        has_expectation = any(isinstance(term, Expectation) for _, term in terms)
        max_samples = DEFAULT_EXPECTATION_SAMPLES if has_expectation else LARGEST_COUNT
    traced = traced_problem(problem, params)
    if not on_host:
        refuse_steps("objective", Dataflow(traced.objective.fn.code))
    # The other methods run in the precision that they are given.
    precision, wide = widen_problem(stated, traced, params, streams=streams, is_wanted=on_host)
    dtype = Packing.of(params).dtype if wide is None else np.dtype(np.float64)
    goal = (
        _checked_tol(
            default_tol(problem, params if wide is None else np.zeros(())) if tol is None else tol,
            dtype,
        ),
        to_digits(checked_count("max_samples", max_samples, least=0)),
        np.int32(min(checked_count("max_iterations", max_iterations, least=0), 2**31 - 1)),
        None if record is None else _checked_grid(record),
        np.bool_(tol is None),
        np.int32(precision),
        Static(Packing.of(params) if wide is not None and tol is not None else None),
    )
    with jax.core.eval_context():
        problems = on_device((problem, traced)) if wide is None else (problem, wide)
    with jax.enable_x64(has_x64() or wide is not None):
        (problem, traced), (params, keys) = with_data(problems, (params, keys))
    driven = method
    if not type(method).__module__.startswith("jaxpen."):
        driven = on_device(UserMethod.of(method, problem, params))
    elif not on_host:
        # A compiled `init` would see only tracers of the settings that it validates.
        jax.eval_shape(lambda *start: method.init(*start), traced, params, any_key())
    if multipliers is not None:
        if not on_host:
            raise ValueError(
                f"multipliers were given, but {type(method).__name__} cannot start from them. "
                "Leave them out, or use the default method."
            )
        multipliers = checked_multipliers(multipliers, traced, params)
    return Call(Task(traced, driven, *goal, multipliers=multipliers), params, keys, problem, method)


def _checked_method(method: Any) -> Any:
    method = Auto() if method is None else method
    if isinstance(method, type) or not all(hasattr(method, name) for name in ("init", "step")):
        raise TypeError(
            f"method is {method!r}. Pass an instance with `init` and `step`, such as Auto() or "
            "ExactPenalty(). For an optax optimiser, see `constrain`."
        )
    return method


def _checked_tol(tol: Any, dtype: np.dtype) -> Any:
    several = isinstance(tol, tuple | list) or np.ndim(tol) > 0
    parts = list(tol) if several else [tol]
    if several and len(parts) != 2:
        raise ValueError(f"tol has {len(parts)} entries. Give one, or (stationarity, violation).")
    for part in parts:
        require_between("tol", part, 0, closed=True)
    return (
        jnp.asarray(tol, jax.dtypes.canonicalize_dtype(dtype))
        if is_traced(tol)
        else np.asarray(tol, dtype)
    )


def _checked_grid(record: Any) -> np.ndarray:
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
    return np.array(digits, np.uint32).reshape(len(counts), len(to_digits(0)))
