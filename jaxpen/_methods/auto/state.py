"""The state that `Auto` carries between iterations, and the choice of its `Step`."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.counts import Counts
from jaxpen._base.keys import as_threefry, key_words
from jaxpen._base.tree import PyTree
from jaxpen._methods.auto.continuation.schedule import Stage
from jaxpen._methods.auto.continuation.smoothing import Smoothing, no_smoothing
from jaxpen._methods.auto.continuation.surrogate import Surrogate, sampler_for
from jaxpen._methods.auto.step.barrier.step import BarrierMemory, BarrierStep
from jaxpen._methods.auto.step.direction import Step
from jaxpen._methods.auto.step.iteration import init_steps
from jaxpen._methods.auto.step.sqp.step import SQPStep
from jaxpen._methods.auto.step.state import EXTEND, StepState
from jaxpen._methods.protocol import Goal, WarmStart
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.sparse.problem import suits_barrier
from jaxpen._problem.box import clip
from jaxpen._terms.jumping_term import JumpWidths


class AutoState(NamedTuple):
    """The state of `Auto`: what the driver reads, the continuation's, and the step loop's."""

    params: PyTree
    """The point, or at the end of a sampled run a step from it that only the driver evaluates."""
    counts: Counts
    goal: Goal
    next_samples: Array
    """An upper bound on those that the next iteration cannot do without."""
    key: Array
    stage: Stage
    smoothing: Smoothing | None
    steps: StepState

    def as_solved(self, flat: FlatProblem) -> FlatProblem:
        """Return `flat`, smoothed as it is in this round."""
        return flat if self.smoothing is None else self.smoothing.apply(flat)

    @property
    def jump_widths(self) -> list[JumpWidths]:
        """Those of each `jumping` term."""
        return [state.setting for state in (self.smoothing and self.smoothing.jumps) or ()]

    def smooth_jumps(self, chosen: Array) -> "AutoState":
        """Return the first state, for a run that must smooth the `chosen` of those terms."""
        assert self.smoothing is not None and self.smoothing.jumps is not None
        pairs = zip(self.smoothing.jumps, chosen, strict=True)
        jumps = tuple(a._replace(setting=a.setting._replace(is_on=on)) for a, on in pairs)
        return self._replace(smoothing=self.smoothing._replace(jumps=jumps))

    def warm_start(self, flat: FlatProblem, start: WarmStart) -> "AutoState":
        """Return the first state, for a start that is near a solution with these multipliers."""
        nlp = Surrogate(flat, self.key, self.stage.size, self.goal, self.counts)
        memory = self.step_for(nlp).warm_start(self.steps.memory, start)
        return self._replace(steps=self.steps._replace(memory=memory))

    def step_for(self, nlp: Surrogate) -> Step:
        return (BarrierStep if isinstance(self.steps.memory, BarrierMemory) else SQPStep)(nlp)


def init_state(flat: FlatProblem, params: PyTree, key: Array) -> AutoState:
    """Return the state at `params`, moved within the bounds. Nothing is evaluated."""
    x, key = clip(flat.flatten(params), flat.box), key_words(as_threefry(key))
    goal, none = Goal(xp.full(2, flat.default_tol, flat.dtype), is_default=np.True_), xp.int32(0)
    size = xp.asarray(sampler_for(flat, key).sample.first_size())
    nlp = Surrogate(flat, key, size, goal, Counts.zero())
    is_barrier = suits_barrier(flat) and nlp.has_second_derivatives()
    step = (BarrierStep if is_barrier else SQPStep)(nlp)
    if is_host():
        nlp.sample.prepare(x, size, nlp.has_second_derivatives)
    steps = init_steps(step, x)
    return AutoState(
        params=flat.unflatten(x),
        counts=nlp.counts,
        goal=goal,
        next_samples=count_next_samples(nlp, steps, size),
        key=key,
        stage=Stage(size, none, none),
        smoothing=no_smoothing(flat),
        steps=steps,
    )


def count_next_samples(
    nlp: Surrogate, steps: StepState, size: Array, rereads: bool = False
) -> Array:
    """Return a bound on the samples that the planned iteration on `size` cannot do without."""
    have = xp.where((steps.plan.kind == EXTEND) & (not rereads), nlp.size, 0)
    samples = nlp.sample.cost(size, have) + nlp.sample.prediction_rows
    if isinstance(steps.memory, BarrierMemory):
        samples += 2 * nlp.sparse_hessian(steps.effort, size).samples
    # Past 2²⁴, float32 rounds counts.
    return xp.where(samples < 2**24, samples, samples * (1 + 1e-6)).astype(np.float32)
