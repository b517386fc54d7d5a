"""An exact limit on a maximum, restated as a limit on each of its pieces.

The pieces are smooth, so steps need no smoothing of the maximum, and take a quarter as many
iterations. What is found has the user's shapes again before anyone sees it.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxpen._base.compile import full_precision
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._problem.kink_smoothing import contains
from jaxpen._problem.maximum_pieces import MAXIMA, call_in_pieces
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem
from jaxpen._problem.terms import Exact, Function, label_terms, named_like, output_of
from jaxpen._problem.traced import trace
from jaxpen._result.result import Check, Multipliers, Result

Found = TypeVar("Found", Result, Check)

_MOST_ROWS, _MOST_ENTRIES = 2**12, 2**18
"""Of one term's Jacobian. Beyond them, one smoothed row costs less."""


class MaximumRows:
    """A traced `problem`, in which each inequality that is a maximum has a new first axis."""

    def __init__(self, problem: Problem, params: PyTree) -> None:
        packing = Packing.of(params)
        terms = [term for _, term in label_terms("inequality", problem.inequality)]
        restated = [_restate(term, packing) for term in terms]
        self._shapes = [
            None if new is old else output_of(old).shape
            for new, old in zip(restated, terms, strict=True)
        ]
        self.is_changed = any(shape is not None for shape in self._shapes)
        inequality = named_like(problem.inequality, restated)
        self.problem = (
            dataclasses.replace(problem, inequality=inequality) if self.is_changed else problem
        )

    def spread(self, multipliers: Multipliers) -> Multipliers:
        """Return the `multipliers` with each maximum's shared evenly between its pieces."""
        parts = [part for _, part in label_terms("", multipliers.inequality)]
        for index, (_, term) in enumerate(label_terms("", self.problem.inequality)):
            if self._shapes[index] is not None:
                shares = np.ones(output_of(term).shape, np.float32)
                parts[index] = parts[index][None] * shares / len(shares)
        return multipliers._replace(inequality=named_like(multipliers.inequality, parts))

    def join(self, found: Found) -> Found:
        """Return what was `found` for the pieces, as it is for their maxima. Leading axes stay."""
        if not self.is_changed:
            return found
        ops: Any = jnp if is_traced(found) else np
        values, multipliers = (
            [entry for _, entry in label_terms("", part.inequality)]
            for part in (found.constraints, found.multipliers)
        )
        squares = found.violation**2
        for index, shape in enumerate(self._shapes):
            if shape is not None:
                axis, pieces = -1 - len(shape), values[index]
                values[index], multipliers[index] = pieces.max(axis), multipliers[index].sum(axis)
                excess = ops.maximum(pieces, 0) ** 2
                # Only the largest piece's excess counts.
                extra = excess.sum(axis) - excess.max(axis)
                squares = squares - extra.sum(tuple(range(-len(shape), 0)))
        like = found.constraints.inequality
        fields = {
            "violation": ops.sqrt(ops.maximum(squares, 0)).astype(found.violation.dtype),
            "constraints": found.constraints._replace(inequality=named_like(like, values)),
            "multipliers": found.multipliers._replace(inequality=named_like(like, multipliers)),
        }
        if isinstance(found, Check):
            return found._replace(**fields)
        return dataclasses.replace(found, **fields)


def _restate(term: Any, packing: Packing) -> Any:
    if type(term) not in (Function, Exact) or not contains(term.fn.code.jaxpr, MAXIMA):
        return term
    others = [term.args] if isinstance(term, Exact) else []
    with full_precision():
        pieces = trace(functools.partial(call_in_pieces, term.fn), packing.like, *others)
    rows = pieces.code.outputs.size
    is_few = rows <= _MOST_ROWS and rows * packing.size <= _MOST_ENTRIES
    is_split = is_few and rows > output_of(term).size
    return dataclasses.replace(term, fn=pieces.at(term.fn.site)) if is_split else term
