"""Minibatch linearisations of a problem whose inequalities may have slack variables."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.counts import Counts
from jaxpen._base.linalg import dot
from jaxpen._base.tree import PyTree
from jaxpen._methods.paper.estimators import Sizes
from jaxpen._nlp.minibatch import Oracles
from jaxpen._problem.problem import Problem

Batches = tuple[Any, Any, Any]


class BatchMeans(NamedTuple):
    """Unbiased estimates at one point, from three independent batches."""

    objective: Array
    gradient: Array
    values: Array
    jacobian: Array

    def lagrangian_gradient(self, multipliers: Array, penalty: Array | float = 0.0) -> Array:
        """Return ∇(f + λᵀc + ρ‖c‖²/2), unbiased because `values` and `jacobian` share no rows."""
        return self.gradient + dot(multipliers + penalty * self.values, self.jacobian)


class Sampler:
    """The oracles at a point z = (x, s), where h(x) ≤ 0 is written h(x) + s = 0 with s ≥ 0.

    Slacks keep the penalty's gradient unbiased, which max(λ + ρh, 0) of a sampled h would not.
    """

    def __init__(self, problem: Problem, params: PyTree, *, slacks: bool) -> None:
        self.oracles = Oracles(problem, params)
        self.is_inequality = self.oracles.is_inequality
        self._slack_rows = np.flatnonzero(self.is_inequality & slacks)
        self._n = sum(leaf.size for leaf in jax.tree.leaves(params))
        self._has_objective: Array | None = None

    def with_objective(self, condition: Array) -> "Sampler":
        """Return a sampler whose gradient is zero, and costs nothing, unless `condition` holds."""
        sampler = copy.copy(self)
        sampler._has_objective = condition
        return sampler

    def lift(self, params: PyTree) -> Array:
        """Return the point with zero slacks."""
        return self.clip(jnp.pad(self.oracles.flatten(params), (0, len(self._slack_rows))))

    def params(self, point: Array) -> PyTree:
        return self.oracles.unflatten(point[: self._n])

    def clip(self, point: Array) -> Array:
        x, slacks = jnp.split(point, [self._n])
        return jnp.concatenate([self.oracles.clip(x), jnp.maximum(slacks, 0)])

    def draw(self, key: Array, sizes: Sizes) -> Batches:
        """Draw batches for the gradient, the values and the Jacobian. Their user must `pay`."""
        return self._draw(key, sizes, Counts.zero())[0]

    def pay(self, sizes: Sizes, counts: Counts) -> Counts:
        """Charge the counts for one `draw`. The compiler drops the rows that this would fetch."""
        return self._draw(jax.random.key(0), sizes, counts)[1]

    def evaluate(self, point: Array, batches: Batches, counts: Counts) -> tuple[BatchMeans, Counts]:
        x, slacks = jnp.split(point, [self._n])
        *estimates, charged = self.oracles.gradient(x, batches[0], counts)
        objective, gradient, counts = self._if_objective(
            (*estimates, charged), (jnp.nan, 0.0, counts)
        )
        values, counts = self.oracles.values(x, batches[1], counts)
        jacobian, counts = self.oracles.jacobian(x, batches[2], counts)
        if slacks.size:
            columns = jnp.eye(len(values), dtype=x.dtype)[:, self._slack_rows]
            gradient = jnp.pad(gradient, (0, slacks.size))
            values, jacobian = values + dot(columns, slacks), jnp.hstack([jacobian, columns])
        return BatchMeans(objective, gradient, values, jacobian), counts

    def sample(
        self, point: Array, batches: Batches, sizes: Sizes, counts: Counts
    ) -> tuple[BatchMeans, Counts]:
        """Return estimates from batches that are used for the first time."""
        return self.evaluate(point, batches, self.pay(sizes, counts))

    def _draw(self, key: Array, sizes: Sizes, counts: Counts) -> tuple[Batches, Counts]:
        keys = jax.random.split(key, 3)
        for_gradient, charged = self.oracles.draw_objective(keys[0], sizes.gradient, counts)
        counts = self._if_objective(charged, counts)
        for_values, counts = self.oracles.draw_constraints(keys[1], sizes.value, counts)
        for_jacobian, counts = self.oracles.draw_constraints(keys[2], sizes.jacobian, counts)
        return (for_gradient, for_values, for_jacobian), counts

    def _if_objective(self, used: Any, unused: Any) -> Any:
        return used if self._has_objective is None else select(self._has_objective, used, unused)
