"""The stochastic inexact augmented Lagrangian method."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import when
from jaxpen._base.linalg import divide, norm
from jaxpen._methods.settings import checked_sizes, static
from jaxpen._problem.problem import Problem
from jaxpen._problem.validation import require_between
from jaxpen.baselines._loop import MOST_AT_ONCE, Baseline, Estimates, Iterate, positive
from jaxpen.baselines._sampler import Batches, Sampler
from jaxpen.baselines._scales import Scales
from jaxpen.baselines._storm import Storm, init_storm, storm_step


class _OuterRound(NamedTuple):
    number: Array
    steps_left: Array
    storm: Storm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class StocIALM(Baseline):
    """Our reading of Li, Chen, Liu, Lu and Xu (2024).

    Each round minimises the augmented Lagrangian by STORM, started from a large batch, and then
    updates the multipliers. The penalty's gradient has a variance like ρ², so the step falls faster
    than that. In round j, counted from zero:

    Attributes:
        step_size: The step is this over σ³ʲ. None: from the measured curvature.
        penalty: ρ is this times σʲ. None: likewise.
        growth: σ > 1.
        dual_step: λ moves by ρĉ, but no further than this over (j + 1)·log₂²(j + 2).
            None: likewise.
        momentum: STORM's weight on the fresh batch is this over σ³ʲ, in (0, 1].
        round_length: The round takes this many steps times σ⁴ʲ, rounded up to whole iterations.
        anchor_size: The rows of the large batches: one number or three, as for `batch_size`.
        batch_size: The rows per sampled term in a step: one number, or three, for the gradient,
            the constraint values and the Jacobian.
        steps: The steps in one iteration.
    """

    step_size: Any = positive(None)
    penalty: Any = positive(None)
    growth: Any = 1.05
    dual_step: Any = positive(None)
    momentum: Any = positive(0.5, at_most=1)
    round_length: Any = positive(50.0)
    anchor_size: int | tuple[int, int, int] = static(256)

    def _fill_defaults(self, scales: Scales) -> Any:
        method = self._with_defaults(penalty=scales.penalty(5))
        return method._with_defaults(
            step_size=scales.step_size(method.penalty), dual_step=100 * norm(scales.multiplier)
        )

    def _init_memory(self, sampler: Sampler, point: Array, multipliers: Array) -> _OuterRound:
        zero = jnp.zeros((), point.dtype)
        return _OuterRound(zero - 1, zero, init_storm(point, multipliers))

    def _begin_iteration(self, sampler: Sampler, iterate: Iterate, key: Array) -> Iterate:
        sizes = checked_sizes("anchor_size", self.anchor_size, MOST_AT_ONCE)

        def next_round(iterate: Iterate) -> Iterate:
            number = iterate.memory.number + 1
            batches = sampler.draw(key, sizes)
            anchor, counts = sampler.sample(iterate.point, batches, sizes, iterate.counts)
            limit = divide(self.dual_step, number * jnp.log2(number + 1) ** 2)
            rate = jnp.minimum(iterate.memory.storm.penalty, divide(limit, norm(anchor.values)))
            multipliers = iterate.multipliers + rate * anchor.values
            penalty = jnp.broadcast_to(self.penalty * self.growth**number, multipliers.shape)
            direction = anchor.lagrangian_gradient(multipliers, penalty)
            storm = Storm(direction, iterate.point, multipliers, penalty)
            length = self.round_length * self.growth ** (4 * number)
            return Iterate(iterate.point, multipliers, _OuterRound(number, length, storm), counts)

        return when(iterate.memory.steps_left <= 0, next_round, iterate)

    def _update(
        self, sampler: Sampler, scales: Scales, iterate: Iterate, k: Array, batches: Batches
    ) -> tuple[Iterate, Estimates]:
        number, steps_left, storm = iterate.memory
        factor = self.growth**number
        iterate, storm, estimates = storm_step(
            sampler,
            iterate,
            storm,
            batches,
            self._sizes,
            step_size=self.step_size / factor**3,
            penalty=self.penalty * factor,
            weight=self.momentum / factor**3,
        )
        return iterate._replace(memory=_OuterRound(number, steps_left - 1, storm)), estimates

    def _validate(self, problem: Problem) -> None:
        super()._validate(problem)
        require_between("growth", self.growth, 1)
        checked_sizes("anchor_size", self.anchor_size, MOST_AT_ONCE)
