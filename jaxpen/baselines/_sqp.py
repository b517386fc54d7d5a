"""Stochastic sequential quadratic programming."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide, dot, pinv
from jaxpen._problem.problem import Problem
from jaxpen._problem.terms import label_terms
from jaxpen.baselines._loop import Baseline, Estimates, Iterate, positive
from jaxpen.baselines._sampler import Batches, BatchMeans, Sampler
from jaxpen.baselines._scales import Scales

# σ, the share of the gain in feasibility that the model must keep, and ε, the least relative cut.
_KEPT_SHARE, _LEAST_CUT = 0.5, 1e-6


class _Parameters(NamedTuple):
    merit: Array
    """τ, the objective's weight in the merit function τf + ‖c‖₁."""
    ratio: Array
    """ξ, a lower bound on the model's reduction over τ‖d‖²."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class StochasticSQP(Baseline):
    """Our reading of Berahas, Curtis, Robinson and Zhou (2021), with sampled constraints.

    The Hessian is the identity, and the Lipschitz constants are measured. It takes equalities only.

    Attributes:
        step_scale: At step k the step size is scaled by β, which is this over √(1 + k / `delay`).
        interval: θ. The step size is projected on an interval of width θβ².
        initial_merit: The first weight of the objective in the merit function. It only falls.
        delay: The steps before β starts to fall. A large one keeps it constant.
        batch_size: The rows per sampled term in a step: one number, or three, for the gradient,
            the constraint values and the Jacobian.
        steps: The steps in one iteration.
    """

    step_scale: Any = positive(1.0)
    interval: Any = positive(1.0)
    initial_merit: Any = positive(1.0)
    delay: Any = positive(10.0)

    _uses_slacks: ClassVar[bool] = False

    def _needs_scales(self) -> bool:
        return True

    def _init_memory(self, sampler: Sampler, point: Array, multipliers: Array) -> _Parameters:
        return _Parameters(jnp.asarray(self.initial_merit, point.dtype), jnp.ones((), point.dtype))

    def _update(
        self, sampler: Sampler, scales: Scales, iterate: Iterate, k: Array, batches: Batches
    ) -> tuple[Iterate, Estimates]:
        sample, counts = sampler.sample(iterate.point, batches, self._sizes, iterate.counts)
        tangential, normal = _decompose_step(sample)
        direction = normal - tangential
        squared = dot(direction, direction)
        violation = jnp.abs(sample.values).sum()
        gain = violation - jnp.abs(sample.values + dot(sample.jacobian, normal)).sum()
        gain = jnp.maximum(gain, 0)

        # This is gᵀd + ‖d‖², without the tangential parts, which cancel only up to rounding.
        rise = dot(sample.gradient + normal, normal)
        merit = _decrease(iterate.memory.merit, divide((1 - _KEPT_SHARE) * gain, rise))
        reduction = gain - merit * (rise - squared / 2)
        ratio = _decrease(iterate.memory.ratio, divide(reduction, merit * squared))

        scale = self.step_scale / jnp.sqrt(1 + k / self.delay)
        lipschitz = merit * scales.objective + scales.constraints
        lipschitz = jnp.where(lipschitz > 0, lipschitz, merit * scales.lagrangian)
        least = scale * ratio * merit / lipschitz
        # The bound on the merit function has a kink at a step of 1, and a minimiser on each side.
        below, above = (
            jnp.clip(divide(top, lipschitz * squared), least, least + self.interval * scale**2)
            for top in (scale * reduction, scale * reduction - 4 * violation)
        )
        point = iterate.point + jnp.where(below < 1, below, jnp.maximum(above, 1)) * direction
        iterate = Iterate(point, iterate.multipliers, _Parameters(merit, ratio), counts)
        return iterate, Estimates(sample.objective, tangential, sample.values, 1 / merit)

    def _validate(self, problem: Problem) -> None:
        super()._validate(problem)
        if label_terms("inequality", problem.inequality) or problem.bounds is not None:
            raise ValueError(
                "StochasticSQP takes equality constraints only, and the problem has inequalities "
                "or bounds. Use Auto, ExactPenalty or another baseline."
            )


def _decompose_step(sample: BatchMeans) -> tuple[Array, Array]:
    """Return the tangential and normal components of the step: u and v of equation (2.3)."""
    if not sample.values.size:
        return sample.gradient, jnp.zeros_like(sample.gradient)
    inverse = pinv(sample.jacobian, rtol=10 * jnp.finfo(sample.values.dtype).eps)
    across = dot(inverse, dot(sample.jacobian, sample.gradient))
    return sample.gradient - across, -dot(inverse, sample.values)


def _decrease(parameter: Array, trial: Array) -> Array:
    """Return `parameter`, cut to just below `trial` if that is positive and smaller."""
    return jnp.where((trial > 0) & (trial < parameter), (1 - _LEAST_CUT) * trial, parameter)
