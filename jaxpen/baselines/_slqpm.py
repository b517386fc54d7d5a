"""The single-loop quadratic penalty method."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen.baselines._loop import Baseline, Estimates, Iterate, positive
from jaxpen.baselines._sampler import Batches, Sampler
from jaxpen.baselines._scales import Scales
from jaxpen.baselines._storm import Storm, init_storm, storm_step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SLQPM(Baseline):
    """Our reading of Alacaoglu and Wright (2024), Algorithm 2 with section 4.1.

    One loop of STORM steps on the augmented Lagrangian. At step k, with t = 1 + k / `delay`:

    Attributes:
        step_size: The step is this times t^(-3/5). None: from the measured curvature.
        penalty: ρ is this times t^(1/5). None: likewise.
        dual_step: Each multiplier moves by this over t·log²(t + 1), by its constraint's sign.
            None: likewise.
        momentum: STORM's weight on the fresh batch is this times t^(-4/5), in (0, 1].
        delay: The steps before the schedules take hold. 1 gives plain powers of k + 1.
        batch_size: The rows per sampled term in a step: one number, or three, for the gradient,
            the constraint values and the Jacobian.
        steps: The steps in one iteration.
    """

    step_size: Any = positive(None)
    penalty: Any = positive(None)
    dual_step: Any = positive(None)
    momentum: Any = positive(0.5, at_most=1)
    delay: Any = positive(300.0)

    def _fill_defaults(self, scales: Scales) -> Any:
        method = self._with_defaults(penalty=scales.penalty(10))
        return method._with_defaults(
            step_size=scales.step_size(method.penalty), dual_step=scales.multiplier / self.delay
        )

    def _init_memory(self, sampler: Sampler, point: Array, multipliers: Array) -> Storm:
        return init_storm(point, multipliers)

    def _update(
        self, sampler: Sampler, scales: Scales, iterate: Iterate, k: Array, batches: Batches
    ) -> tuple[Iterate, Estimates]:
        t = 1 + k / self.delay
        iterate, storm, estimates = storm_step(
            sampler,
            iterate,
            iterate.memory,
            batches,
            self._sizes,
            step_size=self.step_size * t ** (-3 / 5),
            penalty=self.penalty * t ** (1 / 5),
            weight=jnp.where(k == 0, 1, self.momentum * t ** (-4 / 5)),
        )
        ascent = self.dual_step * jnp.sign(estimates.values) / (t * jnp.log1p(t) ** 2)
        return iterate._replace(multipliers=iterate.multipliers + ascent, memory=storm), estimates
