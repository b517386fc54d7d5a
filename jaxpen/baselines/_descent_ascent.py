"""Gradient descent-ascent on the Lagrangian."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpen._methods.settings import static
from jaxpen._problem.problem import Problem
from jaxpen.baselines._loop import Baseline, Estimates, Iterate, positive
from jaxpen.baselines._sampler import Batches, Sampler
from jaxpen.baselines._scales import Scales


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class DescentAscent(Baseline):
    """Gradient ascent on the multipliers, then an optax step on the Lagrangian.

    This is the scheme of Cooper and TensorFlow Constrained Optimization. At step k, with
    t = 1 + k / `delay`:

    Attributes:
        optimizer: A function from a learning rate to an optax optimiser, such as `optax.sgd`.
        step_size: The learning rate is this over √t.
        dual_step: The multipliers move by this over √t, times the constraints' values. None: from
            the measured curvature.
        delay: The steps before the rates start to fall. A large one keeps them constant.
        batch_size: The rows per sampled term in a step: one number, or three, for the gradient,
            the constraint values and the Jacobian.
        steps: The steps in one iteration.
    """

    optimizer: Callable[[Any], optax.GradientTransformation] = static(optax.adam)
    step_size: Any = positive(0.02)
    dual_step: Any = positive(None)
    delay: Any = positive(100.0)

    _uses_slacks: ClassVar[bool] = False

    def _fill_defaults(self, scales: Scales) -> Any:
        return self._with_defaults(dual_step=scales.penalty(0.02))

    def _init_memory(self, sampler: Sampler, point: Array, multipliers: Array) -> optax.OptState:
        return self.optimizer(jnp.asarray(self.step_size, point.dtype)).init(sampler.params(point))

    def _update(
        self, sampler: Sampler, scales: Scales, iterate: Iterate, k: Array, batches: Batches
    ) -> tuple[Iterate, Estimates]:
        decay = jax.lax.rsqrt(1 + k / self.delay)
        sample, counts = sampler.sample(iterate.point, batches, self._sizes, iterate.counts)
        multipliers = iterate.multipliers + self.dual_step * decay * sample.values
        multipliers = jnp.where(sampler.is_inequality, jnp.maximum(multipliers, 0), multipliers)
        gradient = sample.lagrangian_gradient(multipliers)
        params = sampler.params(iterate.point)
        updates, memory = self.optimizer(self.step_size * decay).update(
            sampler.params(gradient), iterate.memory, params
        )
        point = sampler.lift(optax.apply_updates(params, updates))
        estimates = Estimates(sample.objective, gradient, sample.values, jnp.full_like(k, jnp.nan))
        return Iterate(point, multipliers, memory, counts), estimates

    def _validate(self, problem: Problem) -> None:
        super()._validate(problem)
        if not callable(self.optimizer):
            raise TypeError(
                f"optimizer is a {type(self.optimizer).__name__}, but must be a function of the "
                "learning rate. Pass optax.adam, not optax.adam(0.01), and set `step_size`."
            )
