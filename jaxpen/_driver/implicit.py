"""Derivatives through `solve`: the run sees constants, and its result is given a rule."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpen._base.arrays import on_host
from jaxpen._base.cache import ProgramCache
from jaxpen._base.compile import is_staging, jitted
from jaxpen._base.keys import RunKey, key_for
from jaxpen._base.symmetric_map import SymmetricMap
from jaxpen._base.tree import PyTree, is_traced, refuse_derivatives
from jaxpen._driver.debugging import not_debugging
from jaxpen._driver.host import for_the_user, suits_host
from jaxpen._driver.loop import Supervision
from jaxpen._driver.task import Call
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import Expectation
from jaxpen._problem.tracing import on_device, traced_problem
from jaxpen._result.result import Result
from jaxpen._sensitivity.regularity import Neighbourhood
from jaxpen._sensitivity.tangents import Anchor, Moving, moving, push, response, solution_tangents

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
    moving = _with_rule(on_device(traced_problem(call.problem, call.params)), result, keys)
    return dataclasses.replace(result, **moving._asdict())


def _constant(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


@jax.custom_jvp
def _with_rule(problem: Problem, result: Result, keys: Array) -> Moving:
    return Moving.of(result)


def _rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Moving, Moving]:
    problem, result, keys = primals
    changes = [None if isinstance(a, SymbolicZero) else a for a in jax.tree.leaves(tangents[0])]
    programs = _PROGRAMS.programs((problem, result.params))

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        return programs.setdefault(function, jitted(function, nested=True))

    if is_traced(primals) or is_staging() or keys.ndim or not suits_host(problem, result.params):
        # The rule holds the solution fixed, so its own derivative would be wrong.
        found = compiled(_tangents)(refuse_derivatives(problem), result, keys, changes)
        return _with_rule(*primals), found
    anchor, key, respond = _on_host(problem, result, keys)
    pushed = compiled(push)(problem, result.params, anchor, key, changes)
    fields = Moving.of(result)
    return fields, compiled(moving)(problem, fields, anchor, pushed, respond(pushed.right))


_with_rule.defjvp(_rule, symbolic_zeros=True)


def _tangents(problem: Problem, result: Result, keys: Array, changes: list[Any]) -> Moving:
    def of_run(result: Result, key: Array) -> Moving:
        return solution_tangents(problem, result, key_for(RunKey.DERIVATIVE, key), changes)

    return (jax.vmap(of_run) if keys.ndim else of_run)(result, keys)


def _on_host(problem: Problem, result: Result, key: Array) -> tuple[Anchor, Array, SymmetricMap]:
    """As in a run on the host, the algebra is NumPy's and only the terms are compiled."""
    dtype = Packing.of(result.params).dtype
    with jax.core.eval_context(), not_debugging():
        if any(isinstance(term, Expectation) for _, term in labelled_terms(problem)):
            key = key_for(RunKey.DERIVATIVE, key)
        with on_host(dtype):
            near = Neighbourhood(problem, result, key)
            anchor = Anchor.of(near)
        anchor = for_the_user(anchor, result.params)

    def at_once(right: Any) -> Any:
        with on_host(dtype), not_debugging():
            return response(near, right.astype(np.float64))

    def traced(right: Array) -> Array:
        return response(Neighbourhood(problem, result, key), right)

    return anchor, key, SymmetricMap(at_once, traced)
