"""The memory during a step, with the parameters as leaves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._constrain import leaves
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.memory import Statistics, Vectors
from jaxpen._constrain.response import averaged_gradient, updated_response


class Running(NamedTuple):
    x: Leaves
    steps: Array
    statistics: Statistics
    vectors: Vectors

    def replaced(self, **fields: Any) -> "Running":
        vectors = {name: fields.pop(name) for name in Vectors._fields if name in fields}
        return self._replace(
            statistics=self.statistics._replace(**fields), vectors=self.vectors._replace(**vectors)
        )

    @property
    def lead(self) -> Leaves:
        """The way from the anchor to the parameters."""
        return [
            jnp.where(self.steps > 0, x - anchor, 0)
            for x, anchor in zip(self.x, self.vectors.anchor, strict=True)
        ]

    def squares(self, vector: Leaves) -> Array:
        """For each leaf, in the inner optimiser's metric, so that frozen leaves do not count."""
        return self.statistics.response.metric * leaves.squares_by_leaf(vector)

    def with_response(self, gradient: Leaves, update: Leaves) -> "Running":
        """Take in the inner optimiser's `update` for `gradient`."""
        mean = averaged_gradient(self.vectors.mean_gradient, gradient, self.steps)
        response = updated_response(self.statistics.response, mean, update)
        return self.replaced(mean_gradient=mean, response=response)
