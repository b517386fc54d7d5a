"""The paper's estimators: SPIDER (3.2)-(3.3), SVRG (5.2)-(5.3), and their truncation."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import project_on_ball
from jaxpen._nlp.flat import FlatProblem
from jaxpen._sources.batches import Batch
from jaxpen._sources.passes import mean_of_draws, mean_of_tickets
from jaxpen._sources.sources import Table
from jaxpen._terms.term import Linearization, TermOracle

# An inner batch's keys are held at once, at 8 bytes each. An anchor's rows are counted in int32.
MAX_BATCH_SIZE, MAX_ANCHOR_SIZE = 2**26, 2**31 - 1


class Sizes(NamedTuple):
    """The rows in each of the three independent batches."""

    gradient: int
    value: int
    jacobian: int


class Estimate(NamedTuple):
    """A point, and the estimate of each term there."""

    x: Array
    linearizations: tuple[Linearization, ...]


def index_below(keys: Array, count: int) -> Array:
    """A uniform int32 index for each fresh key, read from the key's own bits.

    Every call of the generator compiles to several kernels, and `randint` makes three. The sum of
    two remainders has the square of the bias of one.
    """
    words = jax.random.key_data(keys) % np.uint32(count)
    return ((words[..., -1] + words[..., -2]) % np.uint32(count)).astype(jnp.int32)


class Estimator:
    """Estimates of all terms along an epoch. Each term's kind picks its rule."""

    def __init__(
        self,
        flat: FlatProblem,
        anchor_sizes: Sizes,
        batch_sizes: Sizes,
        radii: Sequence[Array] | None,
        spider_on_sums: bool,
    ) -> None:
        self._terms, self._radii = flat.terms, radii
        self._anchor_sizes, self._batch_sizes = anchor_sizes, batch_sizes
        self._svrg = [isinstance(t.source, Table) and not spider_on_sums for t in flat.terms]
        self.spider = [
            t.source is not None and not svrg
            for t, svrg in zip(flat.terms, self._svrg, strict=True)
        ]
        # An inner step's tickets are one row: each term's for its value, then for its derivative.
        sizes = [_sizes_of(term, batch_sizes) for term in flat.terms]
        self._ticket_ends = np.cumsum(sizes).tolist()

    def anchor(self, x: Array, key: Array) -> Estimate:
        """Equations (3.2) and (5.3)."""
        keys = jax.random.split(key, (len(self._terms), 2))
        linearizations = [
            self._large_batch(term, x, keys[index]) if spider else term.exact_linearization(x)
            for index, (term, spider) in enumerate(zip(self._terms, self.spider, strict=True))
        ]
        return Estimate(x, self._truncate(linearizations, self.spider))

    def draw(self, key: Array, steps: int) -> Array:
        """A key for every row of several steps, which is much faster than one step at a time."""
        return jax.random.split(key, (steps, self._ticket_ends[-1]))

    def update(self, x: Array, previous: Estimate, anchor: Estimate, keys: Array) -> Estimate:
        """Equations (3.3) and (5.2): a reference's estimate, plus the change on a small batch."""
        batches = [keys[start:end] for start, end in itertools.pairwise([0, *self._ticket_ends])]
        linearizations = []
        for index, (term, svrg) in enumerate(zip(self._terms, self._svrg, strict=True)):
            if term.source is None:
                linearizations.append(term.linearize(x, None))
                continue
            tickets = batches[2 * index : 2 * index + 2]
            if isinstance(term.source, Table):
                tickets = [index_below(batch, term.source.count) for batch in tickets]
            reference = anchor if svrg else previous
            linearizations.append(
                _move_estimate(term, x, reference.x, reference.linearizations[index], tickets, svrg)
            )
        sampled = [term.source is not None for term in self._terms]
        return Estimate(x, self._truncate(linearizations, sampled))

    def epoch_work(self, length: int) -> Counter[str]:
        """The counts of one anchor and `length` - 1 updates."""
        work: Counter[str] = Counter()
        for term, spider, svrg in zip(self._terms, self.spider, self._svrg, strict=True):
            if term.source is None:
                work.update({name: length * calls for name, calls in term.work(1).items()})
                continue
            if spider:
                value, derivative = _sizes_of(term, self._anchor_sizes)
                work.update(term.work(value, derivatives=0))
                work.update(term.work(derivative, values=0))
            elif isinstance(term.source, Table):
                work.update(term.work(term.source.count))
            value, derivative = (size * (length - 1) for size in _sizes_of(term, self._batch_sizes))
            work.update(term.work(value, values=2, derivatives=int(svrg)))
            work.update(term.work(derivative, values=0, derivatives=2))
        return work

    def _large_batch(self, term: TermOracle, x: Array, keys: Array) -> Linearization:
        assert term.source is not None
        values, derivatives = _sizes_of(term, self._anchor_sizes)
        value_key, derivative_key = keys
        linearization = mean_of_draws(
            term.source, lambda b: term.linearize(x, b), derivative_key, derivatives
        )
        if term.is_objective:
            return linearization
        value = mean_of_draws(term.source, lambda b: term.value(x, b), value_key, values)
        return linearization._replace(value=value)

    def _truncate(
        self, linearizations: list[Linearization], chosen: list[bool]
    ) -> tuple[Linearization, ...]:
        """Project the chosen terms' gradient, stacked values and stacked Jacobian on balls."""
        if self._radii is None:
            return tuple(linearizations)
        gradient_radius, value_radius, jacobian_radius = self._radii
        if chosen[0]:
            gradient = project_on_ball(linearizations[0].jacobian, gradient_radius)
            linearizations[0] = linearizations[0]._replace(jacobian=gradient)
        indices = [index for index in range(1, len(linearizations)) if chosen[index]]
        if indices:
            cuts = np.cumsum([self._terms[index].size for index in indices])[:-1]
            stacked = map(
                jnp.concatenate, zip(*(linearizations[index] for index in indices), strict=True)
            )
            values, jacobians = (
                jnp.split(project_on_ball(array, radius), cuts)
                for array, radius in zip(stacked, (value_radius, jacobian_radius), strict=True)
            )
            for index, value, jacobian in zip(indices, values, jacobians, strict=True):
                linearizations[index] = Linearization(value, jacobian)
        return tuple(linearizations)


def _sizes_of(term: TermOracle, sizes: Sizes) -> tuple[int, int]:
    """The rows for a term's value and derivative. An objective's value comes with its gradient."""
    if term.source is None:
        return 0, 0
    return (0, sizes.gradient) if term.is_objective else (sizes.value, sizes.jacobian)


def _move_estimate(
    term: TermOracle,
    x: Array,
    reference: Array,
    linearization: Linearization,
    tickets: Sequence[Array],
    corrected: bool,
) -> Linearization:
    """`linearization`, an estimate at `reference`, carried to `x`."""
    assert term.source is not None
    for_value, for_derivative = tickets

    def linearize_on(batch: Batch) -> Linearization:
        new, old = term.linearize(x, batch), term.linearize(reference, batch)
        return jax.tree.map(lambda base, a, b: base + (a - b), linearization, new, old)

    def value_on(batch: Batch) -> Array:
        if corrected:
            return term.corrected_value(x, reference, linearization, batch)
        return linearization.value + (term.value(x, batch) - term.value(reference, batch))

    moved = mean_of_tickets(term.source, linearize_on, for_derivative)
    if term.is_objective:
        return moved
    return moved._replace(value=mean_of_tickets(term.source, value_on, for_value))
