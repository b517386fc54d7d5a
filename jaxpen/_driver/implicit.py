"""Derivatives through `solve`: the run sees constants, and its result is given a rule."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpen._base.arrays import on_host
from jaxpen._base.cache import ProgramCache
from jaxpen._base.compile import is_staging, jit_apart
from jaxpen._base.keys import RunKey, key_for
from jaxpen._base.status import Precision
from jaxpen._base.symmetric_map import SymmetricMap
from jaxpen._base.tree import PyTree, is_traced, refuse_derivatives, strongly_typed
from jaxpen._driver.debugging import not_debugging
from jaxpen._driver.host import for_the_user, suits_host
from jaxpen._driver.loop import Supervision
from jaxpen._driver.precision import restore_result
from jaxpen._driver.task import Call
from jaxpen._nlp.sparse.problem import with_structure
from jaxpen._problem.nesting import WITHIN_TERM
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import Expectation
from jaxpen._problem.widening import narrow_like, run_widened
from jaxpen._result.result import Result
from jaxpen._sensitivity.fitting import fit_model
from jaxpen._sensitivity.held_rows import HeldRows, as_stated, held_changes, hold_rows
from jaxpen._sensitivity.jumps import find_jumps, find_suspects, mark_varied, refuse_jumps
from jaxpen._sensitivity.tangents import (
    KKTPoint,
    Outputs,
    output_tangents,
    perturb,
    response,
    solution_tangents,
)

_PROGRAMS = ProgramCache(12)


def differentiable(run: Callable[[Call], Result], call: Call, supervision: Supervision) -> Result:
    """`run(call)`, for a call under some transformation."""
    task, params, keys = inputs = _constant(call[:3])
    fixed = call._replace(task=task, params=params, keys=keys)
    is_concrete = is_traced(call[:3]) and not is_traced(inputs) and not is_staging()
    # A checkpoint and a user's method read the user's own functions, which still hold tracers.
    if is_concrete and supervision.checkpoint is None and call.task.method is call.method:
        # Under a plain `jax.grad` the run is that of a plain call, so it need not be compiled.
        with jax.core.eval_context():
            result = run(fixed._replace(problem=task.problem))
    else:
        result = run(fixed)
    result = _constant(result)
    # The rule may be traced again later, so it closes over nothing that is traced now.
    leaves, structure = jax.tree.flatten(call.task.problem)
    known = [None if is_traced(leaf) else leaf for leaf in leaves]
    # A `vmap` over a NumPy array wraps it as it is, which a custom rule refuses under `jit`.
    tracers = [jnp.copy(leaf) if is_traced(leaf) else None for leaf in leaves]
    is_nested = WITHIN_TERM.value
    rest = _Untraced(structure, known, call.task.precision == Precision.WIDENED, is_nested)
    outputs = _with_rule(rest, tracers, result, keys)
    if is_nested:
        outputs = _void_failures(outputs, result.success)
    return dataclasses.replace(result, **outputs._asdict())


def _void_failures(outputs: Outputs, success: Array) -> Outputs:
    """Return NaN for a run that failed. The term's reader would take its numbers for a value."""

    def void(leaf: Array) -> Array:
        # A sum leaves the tangent as it is, which is NaN too.
        unknown = jnp.where(success, 0, np.nan).astype(leaf.dtype)
        return leaf + unknown.reshape(success.shape + (1,) * (leaf.ndim - success.ndim))

    return jax.tree.map(void, outputs)


@dataclasses.dataclass(frozen=True, eq=False)
class _Untraced:
    """The problem less its tracers. Outside its scope, JAX would narrow an array in float64."""

    structure: Any
    leaves: list[Any]
    is_widened: bool
    is_nested: bool

    def complete(self, tracers: list[Any]) -> Problem:
        pairs = zip(self.leaves, tracers, strict=True)
        return self.structure.unflatten([b if a is None else a for a, b in pairs])


def _constant(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_rule(rest: _Untraced, tracers: list[Any], result: Result, keys: Array) -> Outputs:
    return Outputs.of(result)


def _rule(
    rest: _Untraced, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Outputs, Outputs]:
    tracers, result, keys = primals
    changes = [None if isinstance(a, SymbolicZero) else a for a in tangents[0]]
    tracers, changes = jax.tree.map(_fix_dtype, (tracers, changes))
    problem, fields = rest.complete(tracers), Outputs.of(result)
    programs = _PROGRAMS.programs((problem, result.params))

    def compile_once(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        return programs.setdefault((function, *static), jit_apart(function, *static, nested=True))

    def in_precision(function: Callable[[Result], Any]) -> Any:
        if not rest.is_widened:
            return function(result)
        return run_widened(problem, lambda: function(restore_result(result)))

    if is_traced(primals) or is_staging() or keys.ndim or not suits_host(problem, result.params):

        def all_compiled(result: Result) -> Outputs:
            # The rule holds the solution fixed, so its own derivative would be wrong.
            structured = refuse_derivatives(with_structure(problem, result.params))
            found = compile_once(_tangents, rest.is_nested)(structured, result, keys, changes)
            return narrow_like(found, fields)

        return _with_rule(rest, *primals), in_precision(all_compiled)

    def settle(result: Result) -> tuple[HeldRows, KKTPoint, Array, SymmetricMap]:
        with on_host(Packing.of(result.params).dtype):
            held = hold_rows(problem, result)
        point, key, respond = _on_host(held.problem, held.result, keys)
        if find_suspects(problem, varied := mark_varied(changes)):
            search = compile_once(find_jumps, varied)
            refuse_jumps(search(problem, result.params, point.jumps, key))
        return held, point, key, respond

    with jax.core.eval_context(), not_debugging():
        held, point, key, respond = in_precision(settle)

    def linear_part(_: Result) -> Outputs:
        moved = held_changes(problem, held, changes)
        perturbation = compile_once(perturb)(held.problem, held.result.params, point, key, moved)
        found = compile_once(output_tangents)(
            held.problem, Outputs.of(held.result), point, perturbation, respond(perturbation.right)
        )
        return narrow_like(as_stated(found, held), fields)

    return fields, in_precision(linear_part)


_with_rule.defjvp(_rule, symbolic_zeros=True)


def _fix_dtype(leaf: Any) -> Any:
    """In float64's scope, a Python or NumPy number would not keep the dtype of its tracer."""
    if isinstance(leaf, Array):
        return strongly_typed(leaf)
    return np.asarray(leaf, jax.typeof(leaf).dtype)


def _tangents(
    is_nested: bool, problem: Problem, result: Result, keys: Array, changes: list[Any]
) -> Outputs:
    def of_run(result: Result, key: Array) -> Outputs:
        held, key = hold_rows(problem, result), key_for(RunKey.DERIVATIVE, key)
        moved = held_changes(problem, held, changes)
        return as_stated(solution_tangents(held.problem, held.result, key, moved, is_nested), held)

    return (jax.vmap(of_run) if keys.ndim else of_run)(result, keys)


def _on_host(problem: Problem, result: Result, key: Array) -> tuple[KKTPoint, Array, SymmetricMap]:
    """As in a run on the host, the algebra is NumPy's and only the terms are compiled."""
    dtype = Packing.of(result.params).dtype
    if any(isinstance(term, Expectation) for _, term in labelled_terms(problem)):
        key = key_for(RunKey.DERIVATIVE, key)
    with on_host(dtype):
        model = fit_model(problem, result, key)
        point = KKTPoint.of(model, result)
    point = for_the_user(point, result.params)

    def at_once(right: Any) -> Any:
        with on_host(dtype), not_debugging():
            return response(model, right.astype(np.float64))

    def respond_traced(right: Array) -> Array:
        return response(fit_model(with_structure(problem, result.params), result, key), right)

    return point, key, SymmetricMap(at_once, respond_traced)
