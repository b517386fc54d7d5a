"""The statement of a problem."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax

from jaxpen._base.tree import PyTree
from jaxpen._problem.terms import as_term, label_terms, named_like, unwrap_term


def as_terms(terms: Any) -> Any:
    """None, one term or a mapping of named terms, with each plain callable wrapped."""
    if isinstance(terms, Mapping):
        return {name: as_term(term) for name, term in terms.items()}
    return as_term(terms)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective` subject to `equality = 0`, `inequality ≤ 0` and `bounds`.

    A term is a callable `fn(params)`, an `Exact`, a `FiniteSum` or an `Expectation`. It must be
    continuously differentiable, but for kinks such as `abs` and `maximum`. A sampled constraint
    holds on average, not for every row; `Chance` and `CVaR` limit its worst rows, and
    `Chance(term, at_most=0)` all of them.

    Attributes:
        objective: A term that returns a scalar.
        equality: One term or a dict of named terms. Each returns an array of any shape.
        inequality: The same.
        bounds: `(lower, upper)`, each a pytree prefix of the parameters, such as a scalar.
            `None` and `±inf` mean no bound.
        jacobian: Forces forward (`"fwd"`) or reverse (`"rev"`) mode for the constraints. By
            default a term with at least as many outputs as parameters uses forward mode.
    """

    objective: Any
    equality: Any = None
    inequality: Any = None
    bounds: tuple[PyTree, PyTree] | None = None
    jacobian: Literal["fwd", "rev"] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for role in ("objective", "equality", "inequality"):
            object.__setattr__(self, role, as_terms(getattr(self, role)))


jax.tree_util.register_dataclass(
    Problem, data_fields=["objective", "equality", "inequality", "bounds"], meta_fields=["jacobian"]
)


def labelled_terms(problem: Problem) -> list[tuple[str, Any]]:
    """The objective, the equalities and the inequalities, in the solver's order."""
    return [
        ("objective", problem.objective),
        *label_terms("equality", problem.equality),
        *label_terms("inequality", problem.inequality),
    ]


def unwrapped_terms(problem: Problem) -> list[tuple[str, Any]]:
    """As `labelled_terms`, with a `Chance` or a `CVaR` as the term within it."""
    return [(label, unwrap_term(term)) for label, term in labelled_terms(problem)]


def with_terms(problem: Problem, change: Callable[[str, Any], Any]) -> Problem:
    """`problem` with `change(label, term)` in the place of each term."""
    changed = {}
    for role in ("objective", "equality", "inequality"):
        terms = getattr(problem, role)
        changed[role] = named_like(terms, [change(*pair) for pair in label_terms(role, terms)])
    return dataclasses.replace(problem, **changed)
