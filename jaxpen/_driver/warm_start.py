"""The `multipliers` of a warm start: checked against the problem, and flattened for the method."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpen._base.arrays import xp
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._methods.protocol import WarmStart
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.every_row import EveryRow
from jaxpen._problem.labels import without_labels
from jaxpen._problem.problem import Problem
from jaxpen._problem.terms import label_terms, named_like, output_of
from jaxpen._result.result import Multipliers

_REMEDY = "Pass `result.multipliers` of a problem of the same shapes, or a pytree shaped like it."


def checked_multipliers(given: Any, problem: Problem, params: PyTree) -> Multipliers:
    """Return `given` as arrays, for the traced `problem`. A part that is None counts as zero."""
    if isinstance(given, Mapping) and set(given) <= set(Multipliers._fields):
        given = [given.get(name) for name in Multipliers._fields]
    if not isinstance(given, tuple | list) or len(given) != len(Multipliers._fields):
        raise TypeError(
            f"multipliers is a {type(given).__name__}, but must have the three parts equality, "
            f"inequality and bounds. {_REMEDY}"
        )
    shapes = [_shapes_of(role, getattr(problem, role)) for role in Multipliers._fields[:2]]
    parts = zip(Multipliers._fields, given, [*shapes, params], strict=True)
    return Multipliers(*(_checked_part(*part) for part in parts))


def _shapes_of(role: str, terms: Any) -> PyTree:
    """A limit on every row has one multiplier, the sum of its rows'."""
    each = (term for _, term in label_terms(role, terms))
    return named_like(terms, [0.0 if isinstance(t, EveryRow) else output_of(t) for t in each])


def _checked_part(name: str, given: PyTree, like: PyTree) -> PyTree:
    if given is None:
        return jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), np.float32), like)
    structure: Any
    paths, structure = jax.tree.flatten_with_path(like)
    try:
        leaves = structure.flatten_up_to(without_labels(given))
    except ValueError:
        raise ValueError(
            f"multipliers.{name} has the structure {jax.tree.structure(given)}, but the problem's "
            f"is {structure}. {_REMEDY}"
        ) from None
    leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
    for (path, wanted), leaf in zip(paths, leaves, strict=True):
        if leaf.shape != np.shape(wanted) or leaf.dtype.kind not in "fiu":
            raise ValueError(
                f"multipliers.{name}{jax.tree_util.keystr(path)} is {leaf.dtype} of shape "
                f"{leaf.shape}, but must be real numbers of shape {np.shape(wanted)}. {_REMEDY}"
            )
    return structure.unflatten([a if is_traced(a) else np.asarray(a, float) for a in leaves])


def flatten_multipliers(flat: FlatProblem, multipliers: Multipliers) -> WarmStart:
    """Return them as vectors. Any that is not finite, or has the wrong sign, is zero."""
    given = [part for role in multipliers[:2] for _, part in label_terms("", role)]
    # A working set starts empty, so its limit's multiplier has no row to go to.
    parts = [
        xp.zeros(term.size, flat.dtype) if index in flat.row_limits else xp.ravel(part)
        for index, (term, part) in enumerate(zip(flat.constraints, given, strict=True), 1)
    ]
    rows = xp.concatenate([xp.zeros(0, flat.dtype), *parts]).astype(flat.dtype)
    rows = xp.where(flat.is_inequality, xp.maximum(rows, 0), rows)
    vectors = rows, flat.flatten(multipliers.bounds)
    return WarmStart(*(xp.where(xp.isfinite(vector), vector, 0) for vector in vectors))
