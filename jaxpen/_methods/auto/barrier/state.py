"""The state that `Auto` carries between interior-point iterations."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Counts
from jaxpen._base.keys import as_threefry, key_words
from jaxpen._base.sparse_rows import Vector
from jaxpen._base.tree import PyTree
from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Evaluation, Sample
from jaxpen._methods.auto.continuation.schedule import Stage
from jaxpen._methods.auto.scaling import ScalingState
from jaxpen._methods.auto.state import RESTART, Plan, default_goal
from jaxpen._methods.protocol import Goal
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.box import clip

_INITIAL_EVALUATIONS = 4


class PrimalDual(NamedTuple):
    """A primal-dual point in the scaled variables, strictly within the bounds, or a step in one."""

    x: Vector
    slacks: Vector
    """One for each row: an inequality is h + slack = 0, and an equality's stays zero."""
    multipliers: Vector
    """An inequality's is also that of its slack's bound."""
    bound_multipliers: Vector
    """The multipliers of the lower bounds, and of the upper."""


class BarrierMerit(NamedTuple):
    """The merit function f − μ·Σlog + ρ‖scales·(c, h + slack)‖, for the barrier parameter μ."""

    barrier_parameter: Any
    penalty: Any
    scales: Vector
    is_elastic: Any
    """Whether the multipliers are held to the ball of radius `penalty`, as in the paper's step."""
    is_monotone: Any
    """Whether μ stays until its barrier problem is solved, as adaptive steps have failed."""
    recent: Vector
    """The three parts of the function at the last few points, one to a row."""


class Safeguards(NamedTuple):
    """The counters and the past values that trigger the method's safeguards."""

    shift: Any = np.float64(0)
    """The last that made the Hessian positive along the constraints."""
    damping: Any = np.float64(0)
    """The least shift, after steps that were much too long."""
    short_steps: Any = np.int32(0)
    escapes: Any = np.int32(0)
    """The steps in a row that gave up feasibility for the objective, under a bounded penalty."""
    least_error: Any = np.float64(np.inf)
    idle: Any = np.float64(0)
    """The steps since the error reached a new low."""
    crossover_error: Any = np.float64(np.inf)
    """The least error from which crossover was tried."""
    failures: Any = np.int32(0)
    """The crossovers that were tried where no further step seemed to help."""
    first_gradient_scale: Any = np.float64(0)
    restarts: Any = np.int32(0)
    was_feasible: Any = np.False_
    effort: Any = np.int32(1)
    """The factor on a sampled Hessian's rows."""

    def double_effort(self) -> "Safeguards":
        return self._replace(effort=min(2 * self.effort, CONSTANTS.most_effort))


class BarrierState(NamedTuple):
    """The state of `Auto` between two interior-point iterations."""

    params: PyTree
    """The interior point, or one on the bounds that crossover from it has reached."""
    counts: Counts
    goal: Goal
    key: Array
    plan: Plan
    evaluation: Evaluation
    scaling: ScalingState
    stage: Stage
    interior: PrimalDual
    merit: BarrierMerit
    safeguards: Safeguards

    @property
    def next_samples(self) -> Array:
        return self.plan.samples

    def as_solved(self, flat: FlatProblem) -> FlatProblem:
        return flat

    def forget_values(self) -> "BarrierState":
        """The state without what it remembers of the terms' values."""
        safeguards = self.safeguards._replace(
            least_error=np.inf, crossover_error=np.inf, failures=0
        )
        return self._replace(merit=self.merit._replace(recent=no_points()), safeguards=safeguards)


def no_points() -> Vector:
    return np.full((CONSTANTS.remembered_points, 3), np.nan)


def init_barrier_state(flat: FlatProblem, params: PyTree, key: Array) -> BarrierState:
    x: Any = clip(flat.flatten(params), flat.box)
    key = key_words(as_threefry(key))
    sample, rows = Sample(flat, key), np.zeros(flat.m)
    size: Any = sample.first_size()
    zero, none, no = xp.float64(0), xp.int32(0), xp.array(False)
    for sequence in filter(None, flat.sequences):
        sequence.prepare(x, key, is_whole=False)
    return BarrierState(
        params=flat.unflatten(x),
        counts=Counts.zero(),
        goal=default_goal(flat),
        key=key,
        plan=Plan(none + RESTART, x, size, _INITIAL_EVALUATIONS * sample.cost(size)),
        evaluation=sample.empty_evaluation(x),
        scaling=ScalingState(np.ones_like(x), x, 0 * x, zero),
        stage=Stage(none, zero + 1, zero + np.inf, none),
        interior=PrimalDual(x, rows, rows, np.zeros((2, flat.n))),
        merit=BarrierMerit(zero, zero, rows + 1, no, no, no_points()),
        safeguards=Safeguards(),
    )
