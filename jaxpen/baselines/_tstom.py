"""The two-phase stochastic momentum method."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._problem.problem import Problem
from jaxpen._problem.validation import require_between
from jaxpen.baselines._loop import Baseline, Estimates, Iterate, positive
from jaxpen.baselines._sampler import Batches, Sampler
from jaxpen.baselines._scales import Scales
from jaxpen.baselines._storm import Storm, init_storm, storm_step


class _Averages(NamedTuple):
    storm: Storm
    average: Array
    """The moving average of the constraints' values."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TStoM(Baseline):
    """Our reading of Cui, Wang and Xiao (2025), the least certain of the baselines.

    Phase 1 is STORM on ρ‖c‖²/2. Phase 2 is STORM on the augmented Lagrangian, with dual steps along
    a moving average of the constraints. At its step k, with t = 1 + k / `delay`:

    Attributes:
        step_size: The step is this over √t. None: from the measured curvature.
        penalty: ρ, which is fixed. None: likewise.
        dual_step: The multipliers move by this over √t, times the average. None: ρ / 20.
        momentum: STORM's weight on the fresh batch is this over t, in (0, 1].
        averaging: The moving average's weight on the fresh batch, in (0, 1].
        feasibility_steps: The steps of phase 1, in which t = 1. It may be zero.
        delay: The steps before the schedules take hold. A large one keeps the settings constant.
        batch_size: The rows per sampled term in a step: one number, or three, for the gradient,
            the constraint values and the Jacobian.
        steps: The steps in one iteration.
    """

    step_size: Any = positive(None)
    penalty: Any = positive(None)
    dual_step: Any = positive(None)
    momentum: Any = positive(0.2, at_most=1)
    averaging: Any = positive(0.5, at_most=1)
    feasibility_steps: Any = 50.0
    delay: Any = positive(100.0)

    def _fill_defaults(self, scales: Scales) -> Any:
        method = self._with_defaults(penalty=scales.penalty(5))
        return method._with_defaults(
            step_size=scales.step_size(method.penalty), dual_step=method.penalty / 20
        )

    def _init_memory(self, sampler: Sampler, point: Array, multipliers: Array) -> _Averages:
        return _Averages(init_storm(point, multipliers), jnp.zeros_like(multipliers))

    def _update(
        self, sampler: Sampler, scales: Scales, iterate: Iterate, k: Array, batches: Batches
    ) -> tuple[Iterate, Estimates]:
        since = k - jnp.ceil(self.feasibility_steps)
        second_phase, t = since >= 0, 1 + jnp.maximum(since, 0) / self.delay
        iterate, storm, estimates = storm_step(
            sampler.with_objective(second_phase),
            iterate,
            iterate.memory.storm,
            batches,
            self._sizes,
            step_size=self.step_size / jnp.sqrt(t),
            penalty=self.penalty,
            weight=jnp.where((k == 0) | (since == 0), 1, self.momentum / t),
        )
        average = iterate.memory.average + self.averaging * (
            estimates.values - iterate.memory.average
        )
        ascent = jnp.where(second_phase, self.dual_step / jnp.sqrt(t) * average, 0)
        memory = _Averages(storm, average)
        return iterate._replace(multipliers=iterate.multipliers + ascent, memory=memory), estimates

    def _validate(self, problem: Problem) -> None:
        super()._validate(problem)
        require_between("feasibility_steps", self.feasibility_steps, 0, closed=True)
