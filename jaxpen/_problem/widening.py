"""A float32 problem traced again in float64, from the user's own arrays.

float32 cannot tell a weak direction from a flat one, and it has lost the difference between two
timestamps before the first step. So `Auto`, `check` and what follows from them work in float64
wherever that gives the same problem.
"""

import contextlib
import dataclasses
import gc
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpen._base.float64 import has_x64, in_float64
from jaxpen._base.status import Precision
from jaxpen._base.tree import PyTree, is_key, is_numpy, is_readable, is_traced
from jaxpen._problem.dataflow import Dataflow, carries_slope
from jaxpen._problem.every_row import returning
from jaxpen._problem.jaxpr_key import WITH_RULES, forget_copies, has_foreign_rule
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.statement import checked_problem
from jaxpen._problem.terms import Expectation, outer_of
from jaxpen._problem.traced import Traced
from jaxpen._problem.tracing import on_device, site_of, traced_problem

T = TypeVar("T")

_WITH_FLOAT64 = {"cpu", "gpu", "cuda", "rocm"}
_FOREIGN_CALLS = {"pure_callback", "io_callback", "ffi_call"}
# Among so few numbers, chance leaves about 1% of the gaps below a hundred rounding errors.
_COMPARED_VALUES, _LEAST_GAP, _MOST_LOST = 128, 1e-5, 0.2


class Widening(NamedTuple):
    precision: Precision
    problem: Problem | None = None
    """Traced in float64 and on its device, if `precision` is `WIDENED`."""


def widen_problem(
    stated: Problem,
    traced: Problem,
    params: PyTree,
    *,
    streams: bool = False,
    is_wanted: bool = True,
) -> Widening:
    """Return the problem in float64, or the reason why it stays as it was `traced` for `params`.

    That first trace must exist, since it has made JAX forget its narrowed copies of the arrays.
    """
    if all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(params)):
        return Widening(Precision.FLOAT64)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, np.float64), params)
    is_narrowing, precision = not has_x64(), Precision.WIDENED
    if not is_wanted:
        precision = Precision.METHOD
    elif site_of(traced).platform not in _WITH_FLOAT64:
        precision = Precision.DEVICE
    elif is_narrowing and has_callbacks(traced):
        # XLA's threads are outside the scope, so they would narrow what passes through them.
        precision = Precision.CALLBACK
    wide = stated
    try:
        with _scope(traced), warnings.catch_warnings(action="ignore"):
            wide = checked_problem(stated, like, streams=streams)
            wide = traced_problem(wide, like)
            if precision == Precision.WIDENED:
                precision = _find_obstacle(wide, changes_draws=is_narrowing)
            if precision == Precision.WIDENED:
                wide = dataclasses.replace(
                    returning(wide, params), bounds=_round_bounds(wide, params)
                )
                with jax.core.eval_context():
                    return Widening(precision, on_device(wide))
    except (TypeError, ValueError):
        # A loop's state, or a rule's output, has a dtype of its own.
        precision = Precision.FIXED_DTYPE if precision == Precision.WIDENED else precision
    if is_narrowing:
        _refuse_lost_differences(wide)
    return Widening(precision)


def has_callbacks(problem: Problem) -> bool:
    """Return whether a traced problem runs code that JAX cannot see."""
    return any(f.code.operations & _FOREIGN_CALLS for f in traced_functions(problem))


def _find_obstacle(wide: Problem, *, changes_draws: bool) -> Precision:
    """Return why the trace in float64 is not the same problem with more digits, or `WIDENED`."""
    if any(map(_casts_down, traced_functions(wide, samplers=False))):
        return Precision.FIXED_DTYPE
    if changes_draws and any(_has_fixed_draws(term) for _, term in labelled_terms(wide)):
        return Precision.FIXED_DRAWS
    _trace_rules(wide)
    return Precision.WIDENED


def _refuse_lost_differences(problem: Problem) -> None:
    """Raise if many of an array's numbers differ only in digits that float32 will drop.

    Nothing that is computed from the narrowed numbers could show that.
    """
    for label, term in labelled_terms(problem):
        arrays = [a for a in jax.tree.leaves(term) if is_numpy(a) and a.dtype == np.float64]
        # The same rows of each, since what matters may be the difference between two columns.
        heads = [np.asarray(a).flat[:_COMPARED_VALUES] for a in arrays]
        values = np.unique(np.concatenate([np.zeros(0), *heads]))
        values = values[np.isfinite(values)]
        gaps = np.diff(values) / np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
        # Smaller gaps are float64's own rounding, between numbers that are meant to be equal.
        is_lost = (gaps > 1e-12) & (gaps < _LEAST_GAP)
        if is_lost.sum() > _MOST_LOST * len(gaps):
            pair = values[is_lost.argmax() :][:2].tolist()
            raise ValueError(
                f"{label} reads float64 numbers such as {pair[0]!r} and {pair[1]!r}, whose "
                "difference float32 loses, and this call cannot run in float64. Subtract their "
                "offset in NumPy, convert them with .astype(np.float32) if those digits do not "
                'matter, or call jax.config.update("jax_enable_x64", True) first.'
            )


def run_widened(problem: Problem, function: Callable[[], T]) -> T:
    """Return `function()`, which works on the widened `problem`. See `in_float64`."""
    with _leaving_no_copies(problem):
        return in_float64(function)


def widen(tree: PyTree) -> PyTree:
    """Return `tree` with its float32 arrays in float64. x64 must be on."""
    return jax.tree.map(lambda a: _cast(a, np.float64) if a.dtype == np.float32 else a, tree)


def narrow(tree: PyTree, params: PyTree) -> PyTree:
    """Return `tree` with its floats in the dtype of `params`, and its integers in 32 bits."""
    dtypes = {np.dtype(np.float64): Packing.of(params).dtype, np.dtype(np.int64): np.int32}
    return jax.tree.map(lambda a: _cast(a, dtypes[a.dtype]) if a.dtype in dtypes else a, tree)


def narrow_like(tree: PyTree, params: PyTree) -> PyTree:
    """Return `tree`, which has the structure of `params`, in their dtypes."""
    return jax.tree.map(lambda a, like: _cast(a, like.dtype), tree, params)


def _cast(array: Any, dtype: Any) -> Any:
    """A concrete array passes through NumPy, which compiles nothing."""
    if isinstance(array, jax.Array) and array.dtype == dtype and not jax.typeof(array).weak_type:
        return array
    if not is_readable(array):
        return array.astype(dtype)
    with np.errstate(over="ignore"):
        values = np.array(array, dtype)
    return jax.device_put(values, array.sharding if getattr(array, "committed", False) else None)


@contextlib.contextmanager
def _scope(problem: Problem) -> Iterator[None]:
    with _leaving_no_copies(problem), jax.enable_x64(True):
        yield


@contextlib.contextmanager
def _leaving_no_copies(problem: Problem) -> Iterator[None]:
    """A custom rule is traced late, and JAX would give its wide copy of an array to the user."""
    try:
        yield
    finally:
        if not has_x64() and any(map(_has_rules, traced_functions(problem, samplers=False))):
            kinds = [k for k in np.ndarray.__subclasses__() if k.__module__.startswith("jax.")]
            forget_copies(gc.get_referrers(*kinds))


def traced_functions(problem: Problem, *, samplers: bool = True) -> list[Traced]:
    terms = [term for _, term in labelled_terms(problem)]
    found = [part for term in terms for part in (term.fn, outer_of(term))]
    found += [term.sample for term in terms if samplers and isinstance(term, Expectation)]
    return [part for part in found if isinstance(part, Traced)]


def _has_rules(function: Traced) -> bool:
    nodes = Dataflow(function.code).nodes if function.code.operations & WITH_RULES else ()
    return any(has_foreign_rule(node.operation, node.settings) for node in nodes)


def _trace_rules(problem: Problem) -> None:
    """Raise now if a custom rule cannot take float64, and not in the middle of the run."""
    for function in filter(_has_rules, traced_functions(problem, samplers=False)):
        jaxpr, is_varied = function.code.jaxpr, function.code.first_argument

        def gradient(*inputs: Any, jaxpr: Any = jaxpr, is_varied: Any = is_varied) -> Any:
            def total(*inputs: Any) -> Any:
                return jnp.sum(jax.extend.core.jaxpr_as_fun(jaxpr)(*inputs)[0], dtype=float)

            return jax.grad(total, np.flatnonzero(is_varied).tolist())(*inputs)

        # A while_loop has no reverse mode, and the solver does without it.
        with contextlib.suppress(ValueError):
            jax.eval_shape(gradient, *jaxpr.in_avals)


def _casts_down(function: Traced) -> bool:
    """Return whether something that moves with the parameters is rounded to fewer digits."""
    if "convert_element_type" not in function.code.operations:
        return False
    flow = Dataflow(function.code)
    return any(
        node.operation == "convert_element_type"
        and node.operands[0].aval.dtype == np.float64
        and not node.operands[0].aval.weak_type
        and node.aval.dtype not in (np.float64, np.complex128)
        for node in flow.reached_in_bodies(flow.first_argument, carries_slope)
    )


def _has_fixed_draws(term: Any) -> bool:
    """Return whether the term draws from a fixed key, which gives other numbers in float64.

    The draws of an `Expectation` change too, but keep their law.
    """
    is_drawn = isinstance(term, Expectation)
    for function in traced_functions(Problem(term)):
        if "random_bits" not in function.code.operations:
            continue
        flow = Dataflow(function.code)
        if not any(node.settings.get("bit_width") == 64 for node in flow.nodes):
            continue
        row = flow.inputs[function.code.first_argument.index(True) :]
        drawn = flow.reached_in_bodies(row) if is_drawn else set()
        if any(is_key(a.aval) and a not in drawn for node in flow.nodes for a in node.operands):
            return True
    return False


def _round_bounds(problem: Problem, params: PyTree) -> Any:
    """Return bounds that the parameters can meet exactly once they are rounded."""
    dtype = Packing.of(params).dtype
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda a: a if is_traced(a) else np.array(a, dtype), problem.bounds)
