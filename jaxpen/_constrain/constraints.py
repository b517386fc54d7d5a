"""The named constraint terms of `constrain`, as the stacked rows of one Jacobian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree
from jaxpen._constrain.flat import Layout
from jaxpen._oracles.term import Tangent, TermOracle
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import as_terms
from jaxpen._problem.terms import (
    Exact,
    Expectation,
    FiniteSum,
    Function,
    Minibatch,
    labelled,
    named_like,
)
from jaxpen._problem.tracing import traced_term


class Named(NamedTuple):
    """One entry for each term, in the structure in which the terms were given."""

    equality: Any
    inequality: Any


@jax.tree_util.register_static
class Rows:
    """The kind of each row, known while tracing."""

    def __init__(self, is_inequality: np.ndarray, is_sampled: np.ndarray) -> None:
        self.is_inequality, self.is_sampled = is_inequality, is_sampled

    def __hash__(self) -> int:
        return hash((self.is_inequality.tobytes(), self.is_sampled.tobytes()))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Rows)
            and np.array_equal(self.is_inequality, other.is_inequality)
            and np.array_equal(self.is_sampled, other.is_sampled)
        )


class Constraints:
    """The terms as the user gave them."""

    def __init__(self, equality: Any, inequality: Any) -> None:
        self._given = Named(as_terms(equality), as_terms(inequality))
        equalities = labelled("equality", self._given.equality)
        self._equalities = len(equalities)
        self.terms = equalities + labelled("inequality", self._given.inequality)
        for label, term in self.terms:
            _validate(label, term)
        self.sampled = [label for label, term in self.terms if isinstance(term, Minibatch)]

    def oracles(self, layout: Layout, batch: PyTree = None) -> list[TermOracle]:
        """The terms on `batch`, or without one on their examples."""

        def exact(term: Any) -> Any:
            if not isinstance(term, Minibatch):
                return term
            return Function(
                lambda params: term.fn(params, _rebuilt(term.example if batch is None else batch))
            )

        packing = Packing.of(layout.params)
        return [_oracle(label, exact(term), packing, layout.dtype) for label, term in self.terms]

    def rows(self, oracles: list[TermOracle]) -> Rows:
        sizes = np.array([oracle.size for oracle in oracles], int)
        is_sampled = np.array([isinstance(term, Minibatch) for _, term in self.terms], bool)
        is_inequality = np.arange(len(sizes)) >= self._equalities
        return Rows(is_inequality.repeat(sizes), is_sampled.repeat(sizes))

    def named(self, values: list[Array]) -> Named:
        return Named(
            named_like(self._given.equality, values[: self._equalities]),
            named_like(self._given.inequality, values[self._equalities :]),
        )


def by_term(oracles: list[TermOracle], stacked: Array) -> list[Array]:
    """One number per row, cut into the terms' own shapes."""
    ends = np.cumsum([oracle.size for oracle in oracles])
    return [
        stacked[end - oracle.size : end].reshape(oracle.shape)
        for oracle, end in zip(oracles, ends, strict=True)
    ]


def measure(oracles: list[TermOracle], x: Array) -> Tangent:
    """All values and Jacobians. Each term is differentiated alone, so that a NaN stays in it."""
    tangents = [oracle.tangent(x, None) for oracle in oracles if oracle.size]
    if not tangents:
        return Tangent(jnp.zeros(0, x.dtype), jnp.zeros((0, x.size), x.dtype))
    return Tangent(*map(jnp.concatenate, zip(*tangents, strict=True)))


def require_same_shapes(oracles: list[TermOracle], multipliers: Named) -> None:
    for oracle, multiplier in zip(oracles, jax.tree.leaves(multipliers), strict=True):
        if oracle.shape != multiplier.shape:
            raise ValueError(
                f"{oracle.label} returns shape {oracle.shape}, but returned {multiplier.shape} in "
                "`init`. A constraint's shape cannot depend on the batch: average over its rows."
            )


def _oracle(label: str, term: Any, packing: Packing, dtype: Any) -> TermOracle:
    oracle: Any = TermOracle(traced_term(label, term, packing), False, packing, None)
    oracle.label, oracle.dtype = label, dtype
    return oracle


def _rebuilt(batch: PyTree) -> PyTree:
    """The same leaves in new containers, since a term may use one up, as Equinox does its state."""
    return jax.tree.map(lambda leaf: leaf, batch)


def _validate(label: str, term: Any) -> None:
    if isinstance(term, FiniteSum | Expectation):
        raise TypeError(
            f"{label}: {type(term).__name__} is for `solve` and `check`; `constrain` draws no "
            "samples. Use Minibatch(fn, example), whose fn takes the batch that you pass to update."
        )
    if not isinstance(term, Function | Exact | Minibatch):
        raise TypeError(
            f"{label} is a {type(term).__name__}, not a term. Pass a function of the parameters, "
            "an Exact or a Minibatch. Give several constraints as a dict by name."
        )
    if not callable(term.fn):
        raise TypeError(
            f"{label}: {type(term).__name__} was given something that is not a function. The forms "
            "are Exact(fn, args) and Minibatch(fn, example)."
        )
