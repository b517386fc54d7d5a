"""Terms that are a function of a whole sample, such as a ratio of means.

Once a pass has summarised the sample at a point, such a term has a stand-in that is a plain mean
of rows, with the same value, gradient and Hessian there. That is the term's influence function
(Hampel, 1974), so the stand-in's spread over the rows is the delta method's.
"""

import abc
import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot
from jaxpen._problem.dataflow import Dataflow
from jaxpen._problem.outer import first_order
from jaxpen._sources.batches import Batch, Mean
from jaxpen._sources.sources import Table
from jaxpen._terms.term import Linearization, TermOracle, or_forward

_STANDARD_ERRORS = 3
"""About the radius of a confidence bound."""


class Summary(NamedTuple):
    """What a pass over a sample found at `x`."""

    x: Array
    linearization: Linearization
    inner: Linearization
    """That of what the term is a function of, such as the means."""
    scales: Any = None

    def inner_at(self, x: Array) -> Array:
        return self.inner.value + dot(self.inner.jacobian, x - self.x)


class Statistic(TermOracle, abc.ABC):
    """`value` and `linearization` are those of the stand-in, and need `about` first."""

    is_affine = False
    least_rows = 4096
    """Fewer may hold too little of a group for its mean to be of use."""
    _summary: Summary
    _groups: Array | None

    @abc.abstractmethod
    def summary(self, x: Array, mean: Mean) -> Summary: ...

    @abc.abstractmethod
    def blank(self, x: Array) -> Summary:
        """Zeros in the shape of a summary."""

    def _zeros(self, size: int, x: Array) -> Linearization:
        return Linearization(xp.zeros(size, x.dtype), xp.zeros((size, len(x)), x.dtype))

    def about(self, summary: Summary, groups: Array | None = None) -> "Statistic":
        """The stand-in. `groups` says that a batch is one of so many in the summarised sample."""
        stand_in = copy.copy(self)
        stand_in._summary, stand_in._groups = summary, groups
        return stand_in

    def exact_linearization(self, x: Array) -> Linearization:
        return self.summary_of_table(x).linearization

    def summary_of_table(self, x: Array) -> Summary:
        assert isinstance(self.source, Table)
        return self.summary(x, self.source.mean)


class FunctionOfMeans(Statistic):
    """`outer(params, means)`."""

    def summary(self, x: Array, mean: Mean) -> Summary:
        size = self.term.fn.code.outputs.size
        inner = mean(functools.partial(self.linearize_function, self.means, size, x))
        found = Summary(x, inner, inner)

        def value(x: Array) -> Array:
            return self.apply_outer(x, found.inner_at(x))

        return found._replace(
            linearization=Linearization(value(x), or_forward(jax.jacrev)(value)(x))
        )

    def blank(self, x: Array) -> Summary:
        return Summary(x, self._zeros(self.size, x), self._zeros(self.term.fn.code.outputs.size, x))

    def value(self, x: Array, batch: Batch | None) -> Array:
        outer, centre = functools.partial(self.apply_outer, x), self._summary.inner_at(x)
        means = self.means(x, batch)
        if self._groups is None:
            return first_order(outer, centre, means)
        # A secant as long as the means' confidence radius also shows the spread where `outer` is
        # flat at the estimate, as a square is at zero. It is cut where it would leave the domain.
        secant_length = _STANDARD_ERRORS / jnp.sqrt(self._groups.astype(x.dtype))
        is_inside = jnp.isfinite(outer(centre + secant_length * (means - centre))).all()
        secant_length = jnp.where(is_inside, secant_length, secant_length / 64)
        return (
            outer(centre)
            + (outer(centre + secant_length * (means - centre)) - outer(centre)) / secant_length
        )

    @functools.cached_property
    def is_step(self) -> bool:
        of_outer = Dataflow(self.term.outer.code)
        return Dataflow(self.term.fn.code).is_step() and not of_outer.depends_on(
            of_outer.first_argument
        )

    def means(self, x: Array, batch: Batch | None) -> Array:
        assert batch is not None
        return batch.mean(self.by_row(x, batch).astype(self.dtype))

    def apply_outer(self, x: Array, means: Array) -> Array:
        return self._as_numbers(self.term.outer(self.packing.unflatten(x), means)).ravel()
