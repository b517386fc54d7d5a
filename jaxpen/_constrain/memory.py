"""The state as a step works on it, and the few arrays in which its private part is stored."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._base.tree import PyTree
from jaxpen._constrain.approach import Approach
from jaxpen._constrain.correction import Corrector
from jaxpen._constrain.feedback import MeanSquares
from jaxpen._constrain.kalman import Filter
from jaxpen._constrain.layout import Blocks, Layout
from jaxpen._constrain.response import Response

FORMAT = -3
"""The first of the stored statistics. In version 0.2 it was never negative."""


class Statistics(NamedTuple):
    """All that has one number for each row, or fewer."""

    format: Array
    filter: Filter
    response: Response
    approach: Approach
    corrector: Corrector
    slopes: MeanSquares
    """Of the gradient of each row, and then of each column of each table."""
    forces: MeanSquares
    """Of the loss's gradient, of Jᵀλ, and of Jᵀλ if its rows were orthogonal."""
    integral: Array
    pushes: Array
    surplus: Array
    """The last multipliers, and the slow mean of their proportional part."""
    progress: Array
    """A fast and a slow mean of the squared length of the way back to the constraints."""
    table_squares: Array


class Working(NamedTuple):
    """The state during a step, but for what is shaped like the parameters."""

    steps: Array
    statistics: Statistics
    centres: Any
    violation: Array
    skipped: Blocks
    multipliers: Blocks
    constraints: Blocks
    no_slope: Blocks


class Memory(NamedTuple):
    """Flax restores a named tuple only if its fields are the same, so these are those of 0.2."""

    steps: Array
    statistics: Array
    """One array, since each leaf of the state adds to the time that a call of a step takes."""
    vectors: dict[str, PyTree]
    """Running means of the parameters (`anchor`) and of what the inner optimiser is given."""
    centres: Any
    """By label, the running means of each term with `outer`, and the quantile of each tail."""


def new_statistics(layout: Layout) -> Statistics:
    rows, kinds = len(layout.owners), 2 + int(layout.is_exact.any())
    groups = rows + sum(math.prod(entry.shape[1:]) for entry in layout.tables)

    def zeros(*shapes: Any) -> list[Any]:
        return [jnp.zeros(shape, layout.dtype) for shape in shapes]

    return Statistics(
        jnp.full((), FORMAT, layout.dtype),
        Filter(*zeros(*[rows] * len(Filter._fields))),
        Response(*zeros((kinds, layout.leaf_count), kinds, ())),
        Approach(*zeros(rows, rows, rows, rows)),
        Corrector(*zeros((), rows * layout.corrects)),
        MeanSquares(*zeros(groups, groups, groups)),
        MeanSquares(*zeros(3, 3, 3)),
        *zeros(rows, rows, rows, 2, len(layout.tables)),
    )
