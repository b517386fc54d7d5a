"""`jax.jit`, with options that suit the solver's programs on a CPU."""

import contextlib
import functools
import math
import os
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.extend.core
import numpy as np

from jaxpen._base.jaxprs import inner_jaxprs
from jaxpen._base.tree import is_traced

T = TypeVar("T")

# The solver is many small operations. XLA's defaults spend long on each and gain nothing.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
# XLA splits a gather of a few rows between cores, since it counts the whole table as its cost.
_UNSPLIT_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
FEW_PARAMETERS = 1024
"""Up to here, XLA loses more by sharing an operation between a CPU's cores than it gains."""
_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
# Past this, threads mostly wait for Python's lock.
_MOST_THREADS = 32
_CONCURRENT: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def is_transformed() -> bool:
    """Whether the caller is under `jit`, `vmap` or the like, so that a closure may be traced."""
    return _trace_state() != _outermost_trace_state()


def is_staging() -> bool:
    """Whether an enclosing `jit` or loop is recording operations rather than running them."""
    return is_transformed() and is_traced(jax.device_put(np.int32(0)))


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """For matrix products, unless the user chose a precision. Accelerators keep three digits."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest")


def compiler_options(*, unsplit: bool = False) -> dict[str, Any]:
    """A CPU's options that this XLA knows and that the user has not set.

    Args:
        unsplit: Keep each elementwise operation on one core.
    """
    return _known(_CPU_OPTIONS | _UNSPLIT_OPTIONS if unsplit else _CPU_OPTIONS)


def compiled_oracle(
    lowered: Any, *, on_cpu: bool, unsplit: bool, is_tiny: bool, is_sparse: bool = False
) -> Any:
    """Oracles compile side by side, so each keeps to one thread. A tiny one is not optimised."""
    if not on_cpu:
        return lowered.compile()
    options = _CPU_OPTIONS | {"xla_cpu_parallel_codegen_split_count": 1}
    options |= _UNSPLIT_OPTIONS if unsplit else {}
    # Its time goes into scalar loops, which gain from LLVM's full optimisation.
    options |= _UNSPLIT_OPTIONS | {"xla_backend_optimization_level": 2} if is_sparse else {}
    options |= {"xla_backend_optimization_level": 0} if is_tiny else {}
    try:
        return lowered.compile(_unset(options) or None)
    except jax.errors.JaxRuntimeError:
        return lowered.compile(_known(options) or None)


def _unset(options: dict[str, Any]) -> dict[str, Any]:
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


def _known(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in _unset(options).items() if _is_accepted(name, value)}


def jit_apart(
    function: Callable[..., Any],
    *static: Any,
    nested: bool,
    on_cpu: bool = False,
    unsplit: bool = False,
) -> Any:
    """`function` under a `jit` of its own, so that JAX's caches let go of it when the caller does.

    Only an outermost `jit` on a CPU takes options.
    """

    def call(*args: Any) -> Any:
        # A term's custom backward rule is traced only here.
        with full_precision():
            return function(*static, *args)

    call.__name__ = function.__name__
    options = None if nested or not on_cpu else compiler_options(unsplit=unsplit) or None
    return jax.jit(call, compiler_options=options)


def in_another_thread(function: Callable[[], T]) -> T:
    """What `function` gives outside this thread's transformations and `with` blocks."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def usable_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return min(len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1, _MOST_THREADS)


def thread_safe_callback(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Call `jax.pure_callback`, within a named `jit` that `may_run_concurrently` lets pass."""

    def jaxpen_thread_safe(*arguments: Any) -> Any:
        return jax.pure_callback(function, shapes, *arguments)

    return jax.jit(jaxpen_thread_safe)(*arguments)


def may_run_concurrently(jaxpr: Any) -> bool:
    """Whether it is safe to run a program in several threads of a CPU at once.

    A user's callback may not expect it, and batched LAPACK calls can deadlock: see `linalg`.
    """
    if jaxpr not in _CONCURRENT:
        _CONCURRENT[jaxpr] = all(map(_is_concurrent, jaxpr.eqns))
    return _CONCURRENT[jaxpr]


def _is_concurrent(equation: Any) -> bool:
    name = equation.primitive.name
    if equation.params.get("name") == "jaxpen_thread_safe":
        return True
    if "callback" in name or name == "ffi_call":
        return False
    if name in _LAPACK and math.prod(equation.invars[0].aval.shape[:-2]) > 1:
        return False
    inner = inner_jaxprs(equation)
    if platforms := equation.params.get("branches_platforms"):
        own = (n for n, names in enumerate(platforms) if names is None or "cpu" in names)
        inner = [equation.params["branches"][next(own)]]
    return all(map(may_run_concurrently, inner))


def _trace_state() -> Any:
    core: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    return core.get_opaque_trace_state(None)


@functools.cache
def _outermost_trace_state() -> Any:
    return in_another_thread(_trace_state)


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
