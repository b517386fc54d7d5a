"""The class `Auto`, which the user and the driver see."""

import dataclasses
from typing import Any, ClassVar

import jax
from jax import Array

from jaxpen._base.arrays import is_host
from jaxpen._base.tree import PyTree
from jaxpen._methods.auto.barrier.iteration import iterate_in_barrier
from jaxpen._methods.auto.barrier.state import BarrierState, init_barrier_state
from jaxpen._methods.auto.continuation.sample import Sample
from jaxpen._methods.auto.hessian_choice import hessians_for
from jaxpen._methods.auto.iteration import iterate
from jaxpen._methods.auto.state import AutoState, init_state
from jaxpen._methods.protocol import Info
from jaxpen._nlp.route import flat_problem
from jaxpen._nlp.sparse.problem import SparseProblem
from jaxpen._problem.problem import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto:
    """The default method. It has no settings.

    It takes the paper's prox-linear steps on the exact penalty, in units and a metric that it
    measures, on a sample that grows until it is the whole data or its noise is within the
    tolerance. One iteration evaluates the terms once. The paper's proofs do not cover it: it rests
    on measurement, and on the check of the point that it returns.
    """

    state_version: ClassVar[int] = 2

    def init(self, problem: Problem, params: PyTree, key: Array) -> AutoState | BarrierState:
        """Return the state at `params`, moved within the bounds. Nothing is evaluated."""
        flat = flat_problem(problem, params)
        if flat.is_sparse:
            return init_barrier_state(flat, params, key)
        state = init_state(flat, params, key)
        if is_host():
            sample = Sample(flat, state.key)
            sample.prepare(state.plan.x, state.plan.size, hessians_for(sample).oracle.exists)
        return state

    def step(self, problem: Problem, state: Any) -> tuple[Any, Info]:
        """Make the planned evaluation, move if it is better, and plan the next."""
        flat = flat_problem(problem, state.params)
        if isinstance(flat, SparseProblem):
            return iterate_in_barrier(flat, state)
        if not is_host():
            plan = state.plan._replace(size=state.plan.size * ~state.goal.rests)
            state = state._replace(plan=plan)
        return iterate(flat, state)
