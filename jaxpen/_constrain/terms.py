"""The named terms of `constrain`, checked and evaluated."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.tree import PyTree
from jaxpen._constrain import tails
from jaxpen._constrain.means import no_centre, with_batch
from jaxpen._constrain.replicas import Replicas, replicated
from jaxpen._constrain.rows import Route, Rows, TermPlan
from jaxpen._problem.outer import as_averaged, first_order, refuse_bad_outer
from jaxpen._problem.problem import as_terms
from jaxpen._problem.statement import validate_level
from jaxpen._problem.terms import (
    Chance,
    CVaR,
    Exact,
    Expectation,
    FiniteSum,
    Function,
    Minibatch,
    label_terms,
    named_like,
    outer_of,
    unwrap_term,
)
from jaxpen._problem.validation import checked_output

_SMALL_JACOBIAN = 2**17
"""The entries up to which a Jacobian stays in the cache. One row is kept at any size."""
_MOST_EXACT_ROWS, _MOST_SAMPLED_ROWS = 32, 4
"""Each row of a Jacobian costs a backward pass, and a sampled one's is over the whole batch."""


@dataclasses.dataclass(frozen=True, eq=False)
class PerExample:
    """For `constrain` only: one constraint for each of `count` examples.

    `fn(params, batch)` returns `(indices, values)`, two vectors with an entry for each example in
    the batch. A negative index marks padding. One of `count` or more has no multiplier and is not
    enforced: it counts in the state's `skipped` and `violation`.
    """

    fn: Callable[[PyTree, PyTree], tuple[ArrayLike, ArrayLike]]
    count: int


jax.tree_util.register_dataclass(PerExample, data_fields=[], meta_fields=["fn", "count"])


class Named(NamedTuple):
    """One entry for each term, in the structure in which the terms were given."""

    equality: Any
    inequality: Any


class GivenTerms:
    """The terms as the user gave them."""

    def __init__(self, equality: Any, inequality: Any) -> None:
        self._given = Named(as_terms(equality), as_terms(inequality))
        equalities = label_terms("equality", self._given.equality)
        self._equalities = len(equalities)
        given = dict(equalities + label_terms("inequality", self._given.inequality))
        self._tails = {label: t for label, t in given.items() if isinstance(t, Chance | CVaR)}
        self._terms = {label: unwrap_term(term) for label, term in given.items()}
        for label, term in self._terms.items():
            if label in self._tails:
                _validate_tail(label, self._tails[label])
            _validate(label, term)
        self.batched = {
            label: type(term).__name__
            for label, term in self._terms.items()
            if isinstance(term, Minibatch | PerExample)
        }
        self.chances = {label: t for label, t in self._tails.items() if isinstance(t, Chance)}

    def no_centres(self, params: PyTree, replicas: Replicas) -> dict[str, Any]:
        """By label, the running estimates that the terms which are no plain mean start with."""
        centres: dict[str, Any] = {}
        for label, term in self._terms.items():
            if label in self._tails:
                centres[label] = tails.no_quantile(self._tails[label], _dtype(params))
            elif outer_of(term):
                means = functools.partial(self._means, label, params, term.example)
                centres[label] = no_centre(replicas.output_shape(means))
        return centres

    def recentred(
        self, label: str, centre: Any, params: PyTree, batch: PyTree, replicas: Replicas
    ) -> tuple[PyTree, Any]:
        """What a term is expanded about in this step, and its running estimates for the next."""
        if tail := self._tails.get(label):
            return tails.with_margins(tail, centre, self._margins(label, params, batch), replicas)
        return with_batch(centre, self._means(label, params, batch), replicas)

    def _means(self, label: str, params: PyTree, batch: PyTree) -> PyTree:
        output = self._terms[label].fn(params, jax.tree.map(lambda leaf: leaf, batch))
        return jax.tree.map(replicated, as_averaged(label, output, _dtype(params)))

    def _margins(self, label: str, params: PyTree, batch: PyTree) -> tails.Margins:
        output = self._terms[label].fn(params, jax.tree.map(lambda leaf: leaf, batch))
        return tails.checked_margins(label, self._tails[label], output, _dtype(params))

    def evaluate(
        self,
        label: str,
        params: PyTree,
        batch: PyTree,
        shape: tuple[int, ...] | None = None,
        centre: PyTree = None,
    ) -> tuple[Array, Array | None]:
        """A term's values, which must have `shape`, or a `PerExample`'s values and indices.

        `outer` and a tail are expanded about `centre`.
        """
        term = self._terms[label]
        # New containers, since a term may use one up, as Equinox does its state.
        batch = jax.tree.map(lambda leaf: leaf, batch)
        if isinstance(term, PerExample):
            return _checked_pair(label, term.fn(params, batch), term.count)
        if tail := self._tails.get(label):
            margins = self._margins(label, params, batch)
            centre = centre or tails.no_quantile(tail, margins.values.dtype)
            output = tails.expanded(tail, centre, margins)
        elif outer_of(term):
            means = self._means(label, params, batch)
            output = first_order(
                lambda means: _checked_values(label, term.outer(params, means)),
                means if centre is None else centre,
                means,
            )
        else:
            output = term.fn(params, batch) if isinstance(term, Minibatch) else term(params)
        values = _checked_values(label, output)
        if shape is not None and values.shape != shape:
            raise ValueError(
                f"{label} returns shape {values.shape}, but returned {shape} in `init`. A "
                "constraint's shape cannot depend on the batch: average over its rows, or use "
                "PerExample."
            )
        return values, None

    def shapes(self, params: PyTree, replicas: Replicas) -> dict[str, tuple[int, ...]]:
        def shape(label: str, term: Any) -> tuple[int, ...]:
            if isinstance(term, PerExample):
                return (int(term.count),)
            example = getattr(term, "example", None)
            return replicas.output_shape(lambda: self.evaluate(label, params, example))[0].shape

        return {label: shape(label, term) for label, term in self._terms.items()}

    def plan(self, shapes: dict[str, tuple[int, ...]], parameters: int) -> Rows:
        """Exact terms are dense if all of them fit, and then `Minibatch` terms if all those do."""
        routes: dict[str, Route] = dict.fromkeys(self._terms, Route.PER_EXAMPLE)
        room = max(1, _SMALL_JACOBIAN // parameters)
        for kind, route, most in (
            (Function | Exact, Route.FITTED, _MOST_EXACT_ROWS),
            (Minibatch, Route.AVERAGED, _MOST_SAMPLED_ROWS),
        ):
            labels = [label for label, term in self._terms.items() if isinstance(term, kind)]
            rows = sum(math.prod(shapes[label]) for label in labels)
            fits = rows <= min(room, most)
            routes |= dict.fromkeys(labels, route if fits else Route.MATRIX_FREE)
            room -= fits * rows
        return Rows(
            tuple(
                TermPlan(label, shapes[label], n >= self._equalities, label in self.batched, route)
                for n, (label, route) in enumerate(routes.items())
            )
        )

    def named(self, by_label: dict[str, Any]) -> Named:
        values = [by_label[label] for label in self._terms]
        return Named(
            named_like(self._given.equality, values[: self._equalities]),
            named_like(self._given.inequality, values[self._equalities :]),
        )

    def by_label(self, named: Named) -> dict[str, Array]:
        return dict(zip(self._terms, jax.tree.leaves(named), strict=True))


def _dtype(params: PyTree) -> Any:
    return jnp.result_type(np.float32, *(leaf.dtype for leaf in jax.tree.leaves(params)))


def _checked_values(label: str, output: Any) -> Array:
    return replicated(checked_output(label, output))


def _checked_pair(label: str, output: Any, count: int) -> tuple[Array, Array]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"{label} is a PerExample, but does not return a pair. Return (indices, values), and "
            "put each example's row number in the batch."
        )
    indices, values = replicated(jnp.asarray(output[0])), _checked_values(label, output[1])
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(
            f"{label} returns indices of {indices.dtype}, but they must be integers. The order is "
            "(indices, values)."
        )
    if indices.shape != values.shape or indices.size == 0:
        raise ValueError(
            f"{label} returns indices of shape {indices.shape} and values of shape {values.shape}. "
            "Give one value for each index, and at least one: do not average over the batch."
        )
    return values, jnp.clip(indices.ravel().astype(int), -1, count)


def _validate_tail(label: str, term: Chance | CVaR) -> None:
    if not isinstance(term.term, Minibatch) or term.term.outer is not None:
        raise TypeError(
            f"{label}: in `constrain`, {type(term).__name__} needs the rows of a batch. Give it "
            "Minibatch(fn, example), without `outer`, whose fn returns a value for each row."
        )
    validate_level(label, term)


def _validate(label: str, term: Any) -> None:
    if isinstance(term, FiniteSum | Expectation):
        raise TypeError(
            f"{label}: {type(term).__name__} is for `solve` and `check`; `constrain` draws no "
            "samples. Use Minibatch(fn, example), whose fn takes the batch that you pass to update."
        )
    if not isinstance(term, Function | Exact | Minibatch | PerExample):
        raise TypeError(
            f"{label} is a {type(term).__name__}, not a term. Pass a function of the parameters, "
            "an Exact, a Minibatch or a PerExample. Give several constraints as a dict by name."
        )
    if not callable(term.fn):
        raise TypeError(
            f"{label}: {type(term).__name__} was given something that is not a function. The forms "
            "are Exact(fn, args), Minibatch(fn, example) and PerExample(fn, count)."
        )
    refuse_bad_outer(label, outer_of(term))
    if isinstance(term, PerExample) and not (
        isinstance(term.count, int | np.integer) and term.count > 0
    ):
        raise ValueError(
            f"{label}: count is {term.count!r}. It must be the number of examples in the whole "
            "data set, as a positive integer."
        )
