"""Derivatives through `solve`: the run sees constants, and its result is given a rule."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpen._base.cache import ProgramCache
from jaxpen._base.compile import is_staging, jitted
from jaxpen._base.keys import as_threefry
from jaxpen._base.tree import PyTree, is_traced, refuse_derivatives
from jaxpen._driver.loop import Supervision
from jaxpen._driver.task import Call
from jaxpen._problem.problem import Problem
from jaxpen._problem.validation import statistics_of
from jaxpen._result.result import Result
from jaxpen._sensitivity.tangents import Moving, solution_tangents

_PROGRAMS = ProgramCache(12)
# Methods fold in small numbers, and the driver the two above this one.
_DRAWS_PURPOSE = 2**32 - 3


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
    moving = _with_rule(call.task.problem, result, keys)
    return dataclasses.replace(result, **moving._asdict())


def _constant(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


@jax.custom_jvp
def _with_rule(problem: Problem, result: Result, keys: Array) -> Moving:
    return Moving.of(result)


def _rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Moving, Moving]:
    problem, result, keys = primals
    for label in statistics_of(problem):
        raise NotImplementedError(
            f"{label} is not a plain mean, and `solve` has no derivative through `outer`, `Chance` "
            "or `CVaR`. Give each mean a parameter of its own, held by an equality, or take "
            "differences of solves."
        )
    changes = [None if isinstance(a, SymbolicZero) else a for a in jax.tree.leaves(tangents[0])]
    programs = _PROGRAMS.programs(primals)
    program = programs.setdefault(_tangents, jitted(_tangents, nested=True))
    # The rule holds the solution fixed, so its own derivative would be wrong.
    return _with_rule(*primals), program(refuse_derivatives(problem), result, keys, changes)


_with_rule.defjvp(_rule, symbolic_zeros=True)


def _tangents(problem: Problem, result: Result, keys: Array, changes: list[Any]) -> Moving:
    def of_run(result: Result, key: Array) -> Moving:
        key = jax.random.fold_in(as_threefry(key), _DRAWS_PURPOSE)
        return solution_tangents(problem, result, key, changes)

    return (jax.vmap(of_run) if keys.ndim else of_run)(result, keys)
