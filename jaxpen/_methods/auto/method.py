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
from jaxpen._methods.protocol import Driven, Goal, Report
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.sparse.problem import SparseProblem, host_problem
from jaxpen._problem.problem import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto(Driven):
    """The default method. It has no settings.

    It takes the paper's prox-linear steps on the exact penalty, in units and a metric that it
    measures, on a sample that grows until it is the whole data or its noise is within the
    tolerance. One iteration evaluates the terms once. The paper's proofs do not cover it: it rests
    on measurement, and on the check of the point that it returns.
    """

    _state_version: ClassVar[int] = 2
    _assesses: ClassVar[bool] = True

    def init(self, problem: Problem, params: PyTree, key: Array) -> AutoState:
        """The state at `params`, moved within the bounds. Nothing is evaluated."""
        return init_state(FlatProblem(problem, params), params, key)

    def step(self, problem: Problem, state: AutoState) -> tuple[AutoState, Report]:
        """Make the planned evaluation, move if it is better, and plan the next."""
        return iterate(FlatProblem(problem, state.params), state)

    @property
    def _runs_on_host(self) -> bool:
        # A subclass's own `init` or `step` expects to be traced.
        return type(self).init is Auto.init and type(self).step is Auto.step

    def _on_host(self, problem: Problem, params: PyTree) -> FlatProblem:
        return host_problem(problem, params, solves=True)

    def _start(self, flat: FlatProblem, params: PyTree, key: Array) -> AutoState | BarrierState:
        if not is_host():
            return self.init(flat.problem, params, key)
        if flat.is_sparse:
            return init_barrier_state(flat, params, key)
        state = init_state(flat, params, key)
        sample = Sample(flat, state.key)
        sample.prepare(state.plan.x, state.plan.size, hessians_for(sample).oracle.exists)
        return state

    def _iterate(self, flat: FlatProblem, state: Any) -> tuple[Any, Report]:
        if isinstance(flat, SparseProblem):
            return iterate_in_barrier(flat, state)
        return iterate(flat, state) if is_host() else self.step(flat.problem, state)

    def _next_samples(self, flat: FlatProblem, state: AutoState) -> Array:
        return state.plan.samples

    def _as_solved(self, flat: FlatProblem, state: AutoState) -> FlatProblem:
        return state.as_solved(flat)

    def _aim(self, state: AutoState, goal: Goal) -> AutoState:
        return state._replace(goal=goal)

    def _resting(self, state: AutoState, rests: Array) -> AutoState:
        """`state`, with a plan and a budget that read no rows if the run `rests`."""
        return state._replace(
            plan=state.plan._replace(size=state.plan.size * ~rests),
            goal=state.goal._replace(max_samples=state.goal.max_samples * ~rests),
        )
