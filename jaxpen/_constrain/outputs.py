"""Evaluates terms, and checks what they return: arrays, dicts of them, or further terms."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree
from jaxpen._constrain import centres
from jaxpen._constrain.layout import Entry
from jaxpen._constrain.replicas import Replicas, replicated
from jaxpen._problem.outer import as_averaged, first_order, refuse_bad_outer
from jaxpen._problem.statement import validate_level
from jaxpen._problem.terms import Chance, CVaR, Exact, Function, Minibatch, outer_of
from jaxpen._problem.validation import checked_output


@dataclasses.dataclass(frozen=True, eq=False)
class PerExample:
    """For `constrain` only: constraints on each of `count` examples.

    `fn(params, batch)` returns `(indices, values)`, with an index for each example in the batch.
    `values` has one number for each index, or k of them in shape `(batch, k)`, or is a dict of such
    arrays. A negative index marks padding. One of `count` or more has no multiplier and is not
    enforced: it counts in the state's `skipped` and `violation`.

    `example` is one batch, from which `init` learns k. Without it, `init` tries a vector of row
    numbers. If `fn` cannot take that, the state gains its columns at the first update, which
    `jax.lax.scan` does not allow.
    """

    fn: Callable[[PyTree, PyTree], tuple[Any, Any]]
    count: int
    example: PyTree = None


jax.tree_util.register_dataclass(PerExample, data_fields=["example"], meta_fields=["fn", "count"])


@dataclasses.dataclass(frozen=True, eq=False)
class Output:
    """An entry's values on one batch. A table's are flat, with the place of each in the table."""

    entry: Entry
    values: Array
    places: Array | None = None


@dataclasses.dataclass
class Reader:
    """One evaluation of the terms, which replaces each of the `centres` that it uses or lacks."""

    params: PyTree
    batch: PyTree
    centres: dict[str, Any]
    replicas: Replicas
    dtype: Any

    def read(self, label: str, node: Any) -> Any:
        """Return the `Output` of a term or an array, or a dict of them."""
        if isinstance(node, Chance | CVaR):
            validate_level(label, node)
            return _map_names(partial(self._read_tail, node), label, self.call(node.term))
        if isinstance(node, PerExample):
            output, count = self.call(node), check_count(label, node)
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError(
                    f"{label} is a PerExample, but does not return a pair. Return (indices, "
                    "values), and put each example's row number in the batch."
                )
            return _map_names(partial(self._read_table, output[0], count), label, output[1])
        if isinstance(node, Function | Exact | Minibatch):
            return self.read(label, self._expand(label, outer_of(node), self.call(node)))
        if isinstance(node, Mapping):
            return _map_names(self.read, label, node)
        values = self._check(label, node)
        return Output(Entry(label, values.shape), values)

    def call(self, term: Any) -> Any:
        """Return what a term's function returns. In the joint form, that may stand in its place."""
        if not isinstance(term, Minibatch | PerExample):
            return term(self.params) if isinstance(term, Function | Exact) else term
        # New containers, since a term may use one up, as Equinox does its state.
        batch = jax.tree.map(lambda leaf: leaf, self.batch)
        return term.fn(self.params, batch) if callable(term.fn) else term.fn

    def _check(self, label: str, output: Any) -> Array:
        return replicated(checked_output(label, output)).astype(self.dtype)

    def _read_tail(self, tail: Chance | CVaR, label: str, output: Any) -> Output:
        margins = centres.checked_margins(label, tail, output, self.dtype)
        used = new = centres.no_quantile(tail, self.dtype)
        if label in self.centres:
            fixed = jax.lax.stop_gradient(margins)
            used, new = centres.with_margins(tail, self.centres[label], fixed, self.replicas)
        self.centres[label] = new
        at_most = float(tail.at_most) if isinstance(tail, Chance) else None
        values = self._check(label, centres.expanded(tail, used, margins))
        return Output(Entry(label, (), at_most=at_most), values)

    def _expand(self, label: str, outer: Any, output: PyTree) -> PyTree:
        if outer is None:
            return output
        refuse_bad_outer(label, outer)
        means = jax.tree.map(replicated, as_averaged(label, output, self.dtype))
        used, old = jax.lax.stop_gradient(means), self.centres.get(label)
        self.centres[label] = centres.Centre(used, jnp.zeros((), jnp.int32))
        if old is not None:
            used, self.centres[label] = centres.with_means(old, used, self.replicas)
        return first_order(
            lambda means: _map_names(self._check, label, outer(self.params, means)),
            self.replicas.local(used),
            means,
        )

    def _read_table(self, indices: Any, count: int, label: str, values: Any) -> Output:
        indices = replicated(jnp.asarray(indices))
        if not jnp.issubdtype(indices.dtype, jnp.integer):
            raise TypeError(
                f"{label} returns indices of {indices.dtype}, but they must be integers. The order "
                "is (indices, values)."
            )
        values = self._check(label, values)
        if values.shape[: indices.ndim] != indices.shape or values.size == 0:
            raise ValueError(
                f"{label} returns indices of shape {indices.shape} and values of {values.shape}. "
                "Give a value or a row of them for each index: do not average over the batch."
            )
        shape = values.shape[indices.ndim :]
        rows, columns = jnp.clip(indices.reshape(-1, 1).astype(int), -1, count), math.prod(shape)
        places = rows * columns + np.arange(columns)[None]
        return Output(Entry(label, (count, *shape), True), values.ravel(), places.ravel())


def check_count(label: str, term: PerExample) -> int:
    if not (isinstance(term.count, int | np.integer) and term.count > 0):
        raise ValueError(
            f"{label}: count is {term.count!r}. It must be the number of examples in the whole "
            "data set, as a positive integer."
        )
    return int(term.count)


def _map_names(function: Callable[[str, Any], Any], label: str, node: Any) -> Any:
    """Return `function` of a label and a node, or of each of those in a dict."""
    if not isinstance(node, Mapping):
        return function(label, node)
    return {name: _map_names(function, f'{label}["{name}"]', node[name]) for name in node}
