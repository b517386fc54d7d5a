"""The class `Auto`, which the user and the driver see."""

import dataclasses
from typing import ClassVar

import jax
from jax import Array

from jaxpen._base.tree import PyTree
from jaxpen._methods.auto.iteration import iterate
from jaxpen._methods.auto.state import AutoState, init_state
from jaxpen._methods.protocol import Info
from jaxpen._nlp.route import flat_problem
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

    state_version: ClassVar[int] = 4

    def init(self, problem: Problem, params: PyTree, key: Array) -> AutoState:
        """Return the state at `params`, moved within the bounds. Nothing is evaluated."""
        return init_state(flat_problem(problem, params), params, key)

    def step(self, problem: Problem, state: AutoState) -> tuple[AutoState, Info]:
        """Make the planned evaluation, move if it is better, and plan the next."""
        return iterate(flat_problem(problem, state.params), state)
