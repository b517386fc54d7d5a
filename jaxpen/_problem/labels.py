"""A pandas series as the start: bounds are matched to its labels, and results get them back.

The solver and the terms see a plain vector, in the start's order.
"""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np

from jaxpen._base.tree import PyTree, is_readable
from jaxpen._data.frames import frame_values, is_frame, is_series
from jaxpen._problem.box import bounds_by_leaf
from jaxpen._problem.forms import is_table
from jaxpen._problem.problem import Problem, unwrapped_terms
from jaxpen._problem.terms import FiniteSum


def has_labels(tree: PyTree) -> bool:
    return any(map(is_series, jax.tree.leaves(tree)))


def align_labels(problem: Problem, start: PyTree) -> Problem:
    """Return `problem` with any series among its bounds as an array, in the order of `start`."""
    if not isinstance(problem, Problem) or not has_labels((problem.bounds, start)):
        return problem
    _refuse_shuffled_columns(problem, start)
    if problem.bounds is None:
        return problem
    sides = bounds_by_leaf(problem.bounds, start)
    bounds: Any = tuple(jax.tree.unflatten(jax.tree.structure(start), side) for side in sides)
    return dataclasses.replace(problem, bounds=bounds)


def without_labels(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: frame_values("params", a) if is_series(a) else a, tree)


def with_labels(tree: PyTree, start: PyTree) -> PyTree:
    """Return `tree`, which is shaped like `start`, with its labels. Many runs make a frame."""

    def label(like: Any, array: Any) -> Any:
        if not is_series(like) or not is_readable(array) or array.ndim > 2:
            return array
        pandas, values = sys.modules["pandas"], np.array(array)
        if values.ndim == 1:
            return pandas.Series(values, like.index, name=like.name)
        return pandas.DataFrame(values, columns=like.index)

    return None if tree is None else jax.tree.map(label, start, tree)


def _refuse_shuffled_columns(problem: Problem, start: PyTree) -> None:
    """`row @ w` pairs by position, which is surely a mistake where the labels say otherwise."""
    indexes = [leaf.index for leaf in jax.tree.leaves(start) if is_series(leaf)]
    for label, term in unwrapped_terms(problem):
        tables = jax.tree.leaves(term.data, is_table) if isinstance(term, FiniteSum) else []
        for columns in (table.columns for table in tables if is_frame(table) and table.ndim == 2):
            alike = [index for index in indexes if set(index) == set(columns)]
            if alike and not any(map(columns.equals, alike)):
                raise ValueError(
                    f"{label}: a frame in `data` has the start's labels as its columns, but in "
                    "another order, and `fn` gets both as plain vectors. Pass frame[start.index]."
                )
