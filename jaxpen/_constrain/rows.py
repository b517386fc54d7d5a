"""The constraints' rows, and the way in which each is enforced."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Route(enum.IntEnum):
    FITTED = 0
    """The exact Jacobian is formed, to fit the multipliers and to correct each update."""
    AVERAGED = 1
    """The batches' Jacobians are averaged to correct each update. Feedback sets the multipliers."""
    MATRIX_FREE = 2
    """Feedback sets the multipliers, from one product Jv a step."""
    PER_EXAMPLE = 3
    """The same, for rows of which a step sees a few."""


class TermPlan(NamedTuple):
    label: str
    shape: tuple[int, ...]
    is_inequality: bool
    is_sampled: bool
    route: Route

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rows:
    """Some terms' rows, end to end."""

    terms: tuple[TermPlan, ...]

    def on(self, *routes: Route) -> "Rows":
        """The rows of `routes`, in that order."""
        return Rows(tuple(term for route in routes for term in self.terms if term.route == route))

    @property
    def dense(self) -> "Rows":
        """The rows whose Jacobian is formed."""
        return self.on(Route.FITTED, Route.AVERAGED)

    @property
    def filtered(self) -> "Rows":
        """The rows that every step measures."""
        return self.on(Route.FITTED, Route.AVERAGED, Route.MATRIX_FREE)

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def is_inequality(self) -> np.ndarray:
        return self._spread([term.is_inequality for term in self.terms])

    @property
    def is_sampled(self) -> np.ndarray:
        return self._spread([term.is_sampled for term in self.terms])

    def split(self, stacked: Array) -> dict[str, Array]:
        """One number for each row, cut into the terms' own shapes, by label."""
        ends = np.cumsum([term.size for term in self.terms])
        return {
            term.label: stacked[end - term.size : end].reshape(term.shape)
            for term, end in zip(self.terms, ends, strict=True)
        }

    def join(self, by_label: dict[str, Array], dtype: Any) -> Array:
        pieces = [by_label[term.label].ravel() for term in self.terms]
        return jnp.concatenate([jnp.zeros(0, dtype), *pieces])

    def _spread(self, flags: list[bool]) -> np.ndarray:
        return np.array(flags, bool).repeat(np.array([term.size for term in self.terms], int))
