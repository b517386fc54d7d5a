"""What `Chance(term, at_most=0)` becomes once it is traced: an exact term on a few of its rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree, is_key
from jaxpen._problem.forms import row_count, row_of
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms, with_terms
from jaxpen._problem.terms import Chance, Exact, FiniteSum
from jaxpen._problem.traced import trace

_SLOTS_PER_PARAMETER, _SPARE_SLOTS = 4, 16
"""A solution needs a row for each parameter at most. The rest is room for those that come in."""
_MOST_JACOBIAN_ENTRIES = 2**24


class WorkingSet(NamedTuple):
    """The margins that steps see. Each slot names a row of the table and an entry of `fn`."""

    rows: Any
    entries: Any
    shifts: Any
    """Added to the margins, which holds them inside their limit; -inf in an empty slot."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class EveryRow(Exact):
    """The inequality that every row of `table` meets. `args` is the working set, and its data.

    Attributes:
        returned: The packing in which the user gets the parameters, and may test the rows.
    """

    table: FiniteSum
    returned: Packing = dataclasses.field(metadata={"static": True})

    @property
    def all_rows(self) -> FiniteSum:
        """The table, to be evaluated at the same site as the working set."""
        return dataclasses.replace(self.table, fn=self.table.fn.at(self.fn.site))  # type: ignore[attr-defined]


def means_every_row(term: Any) -> bool:
    """Return whether a term, as the user stated it, is a `Chance` of zero."""
    return isinstance(term, Chance) and term.at_most == 0


def has_row_limits(problem: Problem) -> bool:
    return any(isinstance(term, EveryRow) for _, term in labelled_terms(problem))


def trace_every_row(table: FiniteSum, packing: Packing) -> EveryRow:
    """Return the limit on each row of a traced `table`, with an empty working set."""
    output, n = table.fn.code.outputs, packing.size  # type: ignore[attr-defined]
    slots = min(
        _SLOTS_PER_PARAMETER * n + _SPARE_SLOTS,
        max(_MOST_JACOBIAN_ENTRIES // n, _SPARE_SLOTS),
        row_count(table.data) * output.size,
    )

    def margins(params: PyTree, args: tuple[WorkingSet, PyTree]) -> Array:
        (_, entries, shifts), data = args
        outputs = jax.vmap(table.fn, (None, 0))(params, data).reshape(slots, output.size)
        shifted = choose_entries(outputs, entries) + shifts.astype(outputs.dtype)
        return jnp.where(shifts > -np.inf, shifted, -np.inf)

    def blank(like: jax.ShapeDtypeStruct) -> Any:
        return (jnp if is_key(like) else np).zeros((slots, *like.shape), like.dtype)

    none = np.zeros(slots, np.int32)
    empty = WorkingSet(none, none, np.full(slots, -np.inf, packing.dtype))
    args = empty, jax.tree.map(blank, row_of(table.data))
    return EveryRow(trace(margins, packing.like, args), args, table, packing)


def choose_entries(outputs: Array, entries: Array) -> Array:
    """Return one entry of the last axis, by operations that keep an affine term provably so."""
    is_chosen = entries[..., None] == jax.lax.broadcasted_iota(
        np.int32, outputs.shape, entries.ndim
    )
    return jnp.where(is_chosen, outputs, 0).sum(-1)


def returning(problem: Problem, params: PyTree) -> Problem:
    """Return a widened `problem` whose rows must hold once the point is rounded like `params`."""

    def note_packing(_: str, term: Any) -> Any:
        if not isinstance(term, EveryRow):
            return term
        return dataclasses.replace(term, returned=Packing.of(params))

    return with_terms(problem, note_packing)
