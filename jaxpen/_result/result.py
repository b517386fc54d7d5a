"""What `solve` and `check` return."""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import Counts
from jaxpen._base.status import Status
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._files.saved_tree import load_tree, save_tree
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.labels import has_labels, with_labels
from jaxpen._result.history import History
from jaxpen._result.messages import describe, explain
from jaxpen._verify.residuals import Residuals


class Multipliers(NamedTuple):
    """The multipliers of L = f + λᵀc + μᵀh that minimise the stationarity."""

    equality: PyTree
    """λ, shaped and named like the equalities; None if there are none."""
    inequality: PyTree
    """μ ≥ 0, shaped and named like the inequalities; None if there are none."""
    bounds: PyTree
    """z, shaped like the parameters: positive at an upper bound, negative at a lower one."""


class Constraints(NamedTuple):
    """The constraints' values, shaped and named as in the problem."""

    equality: PyTree
    inequality: PyTree


class Check(NamedTuple):
    """How near a point is to a solution. The fields mean what they do in `Result`."""

    objective: Array
    stationarity: Array
    violation: Array
    multipliers: Multipliers
    constraints: Constraints


_RECORDS: dict[str, Any] = {
    "multipliers": Multipliers,
    "constraints": Constraints,
    "history": History,
}


def named_residuals(flat: FlatProblem, residuals: Residuals) -> Check:
    return Check(
        residuals.objective,
        residuals.stationarity,
        residuals.violation,
        Multipliers(
            *flat.by_name(residuals.multipliers, xp.sum),
            flat.unflatten(residuals.bound_multipliers),
        ),
        Constraints(*flat.by_name(flat.as_stated(residuals.values), xp.max)),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `solve`: a pytree of arrays. From `sweep` or `vmap` each has a leading axis.

    Attributes:
        params: The point, in the structure and dtypes of the start.
        objective: The objective there.
        stationarity: ‖(∇L + z, μ⊙h, z⊙distance to its bound)‖₂ at `params`. With an `Expectation`
            in the problem, this and `violation` are joint 95% upper bounds from fresh samples.
        violation: ‖(c, max(h, 0))‖₂ at `params`.
        multipliers: λ, μ and z.
        constraints: The values of c and h at `params`.
        status: An integer array that compares with the members of `Status`.
        tol: The tolerance that both residuals meet at `params`: one number, or (stationarity,
            violation). A default one allows for rounding a float64 solution to float32.
        counts: The oracle calls made.
        iterations: The outer iterations made.
        history: The method's own estimates as it went.
        recorded: With `record`, `params` as they stood at each sample count, along a new leading
            axis; otherwise None.
    """

    params: PyTree
    objective: Array
    stationarity: Array
    violation: Array
    multipliers: Multipliers
    constraints: Constraints
    status: Array
    tol: Array
    counts: Counts
    iterations: Array
    history: History
    recorded: PyTree
    _diagnosis: dict[str, Any]
    """What `message` needs beyond the public fields."""

    @property
    def success(self) -> Array:
        """Whether both residuals were verified to be within `tol` at `params`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened, and what to try. For a batch, how many runs ended in each way."""
        return explain(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a `.npz` file without pickle, replacing the file in one step.

        If the result spans several processes, only process 0 writes.
        """
        if is_traced(self):
            raise TypeError("Saving needs concrete values. Call `save` outside jit and vmap.")
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        # As plain containers, so that the file names none of the private modules.
        fields |= {name: fields[name]._asdict() for name in _RECORDS}
        save_tree(path, fields | {"counts": self.counts._digits})

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, like: PyTree = None) -> "Result":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file.
            like: Any pytree with the structure of the parameters, such as the start. Without it
                dicts, lists, tuples and named tuples come back as they were, and other classes,
                such as an Equinox module, as dicts of their fields. A series comes back as an
                array.
        """
        shaped_like_params = ("params", "multipliers/bounds", "recorded")
        with load_tree(path, {} if like is None else dict.fromkeys(shaped_like_params, like)) as f:
            records = {name: record(**f[name]) for name, record in _RECORDS.items()}
            result = cls(**f | records | {"counts": Counts(f["counts"])})
        return labelled_like(result, like) if has_labels(like) else result

    def __repr__(self) -> str:
        return describe(self)


def labelled_like(found: Any, start: PyTree) -> Any:
    """Return a `Result` or a `Check` with the labels of any pandas series in `start`."""
    bounds = with_labels(found.multipliers.bounds, start)
    multipliers = found.multipliers._replace(bounds=bounds)
    if isinstance(found, Check):
        return found._replace(multipliers=multipliers)
    params, recorded = with_labels(found.params, start), with_labels(found.recorded, start)
    return dataclasses.replace(found, params=params, recorded=recorded, multipliers=multipliers)
