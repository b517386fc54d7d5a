"""What `uncertainty` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree, is_traced
from jaxpen._result.result import Multipliers
from jaxpen._sensitivity.regularity import Defect

_MOST_LINES = 20
_MESSAGES = {
    Defect.NONE: "The standard errors apply.",
    Defect.FAILED: (
        "No standard errors: the run did not succeed, so its point is not known to be a solution. "
        "See `result.message`."
    ),
    Defect.SINGULAR: (
        "No standard errors: the KKT system is singular, or changes quickly near the point, so "
        "the data do not determine the solution. Remove redundant parameters, add a penalty or a "
        "constraint that fixes them, or solve to a finer `tol`. The same holds where a kink is "
        "just about to let go of the solution."
    ),
    Defect.KINK: (
        "No standard errors: a kink lies within the error of the solution, and the Hessian misses "
        "its curvature. Solve to a finer `tol`, move the kink out of any `while_loop` or custom "
        "derivative, or bootstrap."
    ),
    Defect.ORDERED_TABLES: (
        "No standard errors: they depend on whether two tables are the same rows, and the order of "
        "the rows hides that, as when both are sorted. Pass `same_rows`: [] if the tables are "
        'independent, or groups such as [["objective", "equality"]] if they are paired by position.'
    ),
    Defect.UNEQUAL_TABLES: (
        "No standard errors: they depend on whether tables of different lengths share any rows. If "
        "they are independent, pass same_rows=[], or list the groups that are paired. If they "
        "overlap, give both terms the whole table, and select the rows with `weights`."
    ),
    Defect.THIN_TAIL: (
        "No standard errors: too few rows lie in the tail of a Chance or a CVaR for its estimate "
        "to be near normal. Use more rows, or a larger `at_most` or `tail`."
    ),
    Defect.UNFINISHED: (
        "No standard errors: the point is several of them away from the solution of its own "
        "tables. Solve to a finer `tol`."
    ),
    Defect.NONFINITE: (
        "No standard errors: the spread of the rows is not finite. Rescale the term, or drop the "
        "rows whose value or gradient overflows with a weight of 0."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """Standard errors, as a pytree of arrays. All are NaN where the formula does not apply.

    Attributes:
        params: Shaped like the parameters. Zero for one that a bound or a kink holds.
        objective: That of the optimal value.
        multipliers: Shaped like the result's. Zero for an inactive constraint, and infinite for
            a redundant one, whose multiplier is not unique.
        covariance: Of the parameters, flattened as by `jax.flatten_util.ravel_pytree`.
    """

    params: PyTree
    objective: Array
    multipliers: Multipliers
    covariance: Array
    _diagnosis: dict[str, Any]

    @property
    def success(self) -> Array:
        """Whether the formula applies."""
        return self._diagnosis["defect"] == int(Defect.NONE)

    @property
    def message(self) -> str:
        """Whether the formula applies, and if not, why. For a batch, how often each is so."""
        if is_traced(self):
            return "The standard errors are being traced, and have no values yet."
        defects = np.asarray(self._diagnosis["defect"])
        if not defects.ndim:
            return _MESSAGES[Defect(int(defects))]
        counted = zip(*np.unique(defects, return_counts=True), strict=True)
        return "\n".join(f"{n} of {defects.size}: {_MESSAGES[Defect(d)]}" for d, n in counted)

    def __repr__(self) -> str:
        if not isinstance(self.objective, Array | np.ndarray | np.generic):
            return f"Uncertainty(objective={self.objective!r}, ...)"
        if is_traced(self) or self.objective.ndim or not self.success:
            return self.message
        params, objective, multipliers = self._diagnosis["estimates"]
        held = [np.asarray(self._diagnosis[name]) for name in ("held", "zeroed")]
        holders = np.select(held, ["held by a bound", "held by a kink"], "")
        entries = _entries("params", params, self.params)
        shown = [
            (name, value, holder or error)
            for (name, value, error), holder in zip(entries, holders, strict=True)
        ]
        lines = [("", "estimate", "standard error")]
        lines += [*_entries("objective", objective, self.objective), *_abridge(shown)]
        for role in ("equality", "inequality"):
            pair = getattr(multipliers, role), getattr(self.multipliers, role)
            lines += _abridge(list(_entries(f"multipliers.{role}", *pair)))
        width = max(len(name) for name, *_ in lines)
        return "\n".join(f"{a:{width}}  {b:>12}  {c:>15}".rstrip() for a, b, c in lines)


def refuse_guess(errors: Uncertainty) -> None:
    """Raise if the errors need `same_rows`. While they are traced, they can only lack success."""
    defect = errors._diagnosis["defect"]
    if not is_traced(defect) and int(defect) in (Defect.ORDERED_TABLES, Defect.UNEQUAL_TABLES):
        raise ValueError(errors.message)


def _entries(name: str, estimates: PyTree, errors: PyTree) -> Iterator[tuple[str, str, str]]:
    pairs = zip(jax.tree.leaves_with_path(estimates), jax.tree.leaves(errors), strict=True)
    for (path, values), spreads in jax.device_get(list(pairs)):
        for index, value in np.ndenumerate(values):
            error = "not unique" if np.isinf(spreads[index]) else f"{spreads[index]:.3g}"
            place = jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            yield name + place, f"{value:.6g}", error


def _abridge(lines: list[tuple[str, str, str]]) -> list[tuple[str, str, str]]:
    more = len(lines) - _MOST_LINES
    return lines if more <= 1 else [*lines[:_MOST_LINES], (f"... and {more:,} more", "", "")]
