"""`Auto`: one step is one evaluation, what it teaches, and the plan for the next."""

import dataclasses

import jax
from jax import Array

from jaxpen._base.arrays import is_host
from jaxpen._base.tree import PyTree
from jaxpen._methods.auto.hessian import SampledHessian
from jaxpen._methods.auto.learning import evaluate, refresh_metric
from jaxpen._methods.auto.planning import plan_next, propose_trial
from jaxpen._methods.auto.reading import read
from jaxpen._methods.auto.review import review
from jaxpen._methods.auto.sample import Sample
from jaxpen._methods.auto.state import AutoState, first_state
from jaxpen._methods.protocol import Driven, Goal, Report
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.sequence import exact_tangents
from jaxpen._problem.problem import Problem
from jaxpen._problem.tolerance import default_tol


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto(Driven):
    """The default method. It has no settings.

    It takes the paper's prox-linear steps on the exact penalty, in a metric that it learns, on a
    sample that grows until it is the whole data or its noise is within the tolerance. One iteration
    evaluates the terms once. The paper's proofs do not cover it: it rests on measurement, and on
    the check of the point that it returns.
    """

    def init(self, problem: Problem, params: PyTree, key: Array) -> AutoState:
        """The state at `params`, moved within the bounds. Nothing is evaluated."""
        return self._start(FlatProblem(problem, params), params, key)

    def step(self, problem: Problem, state: AutoState) -> tuple[AutoState, Report]:
        """Make the planned evaluation, move if it is better, and plan the next."""
        return self._iterate(FlatProblem(problem, state.params), state)

    @property
    def _runs_on_host(self) -> bool:
        return True

    def _next_samples(self, flat, state):
        return state.next_samples

    def _start(self, flat, params, key):
        state = first_state(flat, params, key, default_tol(flat.problem, params))
        if is_host():
            for s in flat.sequences:
                if s:
                    s.prepare(state.x, key, is_whole=False)
            flat.compiled.prepare(exact_tangents, None, state.x) if flat.unsampled else 0
        return state

    def _iterate(self, flat, state):
        sample = Sample(flat, state.keys)
        hessian = SampledHessian(sample)
        state, signs = evaluate(sample, state)
        reading = read(sample, state)
        state, remedy = review(state, reading, signs)
        if hessian.available:
            state = refresh_metric(sample, hessian, state, reading)
        state = propose_trial(sample, state, reading)
        return plan_next(sample, hessian, state, reading, remedy)

    def _aim(self, state: AutoState, goal: Goal) -> AutoState:
        return state._replace(goal=goal)

    def _resting(self, state: AutoState, rests: Array) -> AutoState:
        """`state`, with a plan that reads no rows if the run `rests`."""
        plan = state.plan
        plan = plan._replace(size=plan.size * ~rests, hessian_size=plan.hessian_size * ~rests)
        return state._replace(plan=plan)
