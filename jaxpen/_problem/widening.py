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
from jaxpen._base.tree import PyTree, is_key, is_traced
from jaxpen._problem.dataflow import Dataflow, Node, carries_slope
from jaxpen._problem.jaxpr_key import forget_copies, has_foreign_rule
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.statement import checked_problem
from jaxpen._problem.terms import Expectation, outer_of
from jaxpen._problem.traced import Traced
from jaxpen._problem.tracing import on_device, site_of, traced_problem

T = TypeVar("T")

_WITH_FLOAT64 = {"cpu", "gpu", "cuda", "rocm"}
_FOREIGN_CALLS = {"pure_callback", "io_callback", "ffi_call"}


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
    if not is_wanted:
        return Widening(Precision.METHOD)
    if site_of(traced).platform not in _WITH_FLOAT64:
        return Widening(Precision.DEVICE)
    flows = [Dataflow(function.code) for function in _functions(traced)]
    if not has_x64() and any(n.operation in _FOREIGN_CALLS for flow in flows for n in flow.nodes):
        # XLA's threads are outside the scope, so they would narrow what passes through them.
        return Widening(Precision.CALLBACK)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, np.float64), params)
    changes_draws = not has_x64()
    try:
        with _scope(traced), warnings.catch_warnings(action="ignore"):
            wide = traced_problem(checked_problem(stated, like, streams=streams), like)
            if any(map(_casts_down, _functions(wide, samplers=False))):
                return Widening(Precision.FIXED_DTYPE)
            if changes_draws and any(_has_fixed_draws(term) for _, term in labelled_terms(wide)):
                return Widening(Precision.FIXED_DRAWS)
            _trace_rules(wide)
            with jax.core.eval_context():
                wide = on_device(dataclasses.replace(wide, bounds=_round_bounds(wide, params)))
    except (TypeError, ValueError):
        # A loop's state, or a rule's output, has a dtype of its own.
        return Widening(Precision.FIXED_DTYPE)
    return Widening(Precision.WIDENED, wide)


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
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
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
        if not has_x64() and any(map(_has_rules, _functions(problem, samplers=False))):
            kinds = [k for k in np.ndarray.__subclasses__() if k.__module__.startswith("jax.")]
            forget_copies(gc.get_referrers(*kinds))


def _functions(problem: Problem, *, samplers: bool = True) -> list[Traced]:
    terms = [term for _, term in labelled_terms(problem)]
    found = [part for term in terms for part in (term.fn, outer_of(term))]
    found += [term.sample for term in terms if samplers and isinstance(term, Expectation)]
    return [part for part in found if isinstance(part, Traced)]


def _has_rules(function: Traced) -> bool:
    return any(has_foreign_rule(n.operation, n.settings) for n in Dataflow(function.code).nodes)


def _trace_rules(problem: Problem) -> None:
    """Raise now if a custom rule cannot take float64, and not in the middle of the run."""
    for function in filter(_has_rules, _functions(problem, samplers=False)):
        jaxpr, is_varied = function.code.jaxpr, function.code.first_argument

        def gradient(*inputs: Any, jaxpr: Any = jaxpr, is_varied: Any = is_varied) -> Any:
            def total(*inputs: Any) -> Any:
                return jnp.sum(jax.extend.core.jaxpr_as_fun(jaxpr)(*inputs)[0], dtype=float)

            return jax.grad(total, np.flatnonzero(is_varied).tolist())(*inputs)

        # A while_loop has no reverse mode, and the solver does without it.
        with contextlib.suppress(ValueError):
            jax.eval_shape(gradient, *jaxpr.in_avals)


def _inner_inputs(flow: Dataflow) -> list[Node]:
    """Return the inputs of the loops and branches, of which nothing is known."""
    operands = {operand for node in flow.nodes for operand in node.operands}
    return [n for n in operands.difference(flow.inputs) if not n.operation and n.known is None]


def _casts_down(function: Traced) -> bool:
    """Return whether something that moves with the parameters is rounded to fewer digits."""
    flow = Dataflow(function.code)
    return any(
        node.operation == "convert_element_type"
        and node.operands[0].aval.dtype == np.float64
        and not node.operands[0].aval.weak_type
        and node.aval.dtype not in (np.float64, np.complex128)
        for node in flow.reached([*flow.first_argument, *_inner_inputs(flow)], carries_slope)
    )


def _has_fixed_draws(term: Any) -> bool:
    """Return whether the term draws from a fixed key, which gives other numbers in float64.

    The draws of an `Expectation` change too, but keep their law.
    """
    is_drawn = isinstance(term, Expectation)
    for function in _functions(Problem(term)):
        flow = Dataflow(function.code)
        if not any(node.settings.get("bit_width") == 64 for node in flow.nodes):
            continue
        row = flow.inputs[function.code.first_argument.index(True) :]
        drawn = flow.reached([*row, *_inner_inputs(flow)]) if is_drawn else set()
        if any(is_key(a.aval) and a not in drawn for node in flow.nodes for a in node.operands):
            return True
    return False


def _round_bounds(problem: Problem, params: PyTree) -> Any:
    """Return bounds that the parameters can meet exactly once they are rounded."""
    dtype = Packing.of(params).dtype
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda a: a if is_traced(a) else np.array(a, dtype), problem.bounds)
