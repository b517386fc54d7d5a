"""What the several readers of traced code have in common."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

CALLS = {"jit", "pjit"}


def closed(jaxpr: Any, constants: Sequence[Any] = ()) -> Any:
    return ClosedJaxpr(jaxpr, constants)


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a call, a loop, a branch or a custom rule."""
    return [
        part for part in jax.tree.leaves(list(equation.params.values())) if hasattr(part, "eqns")
    ]


def applied(jaxpr: Any, equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The outputs of one of `jaxpr`'s equations, for other operands."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    alone = jaxpr.replace(
        constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation]
    )
    return jaxpr_as_fun(closed(alone))(*given.values())
