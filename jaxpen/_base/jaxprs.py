"""What the several readers of traced code have in common."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

CALLS = {"jit", "pjit"}
PLAIN_CALLS = {*CALLS, "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
"""Those whose value is that of their one body, on the same operands."""
LAYOUTS = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "copy", "copy_p"}


def close_jaxpr(jaxpr: Any, constants: Sequence[Any] = ()) -> Any:
    return ClosedJaxpr(jaxpr, constants)


def is_real(array: Any) -> bool:
    """Return whether a value, a type, a variable or a node holds real numbers. A token may."""
    kind = getattr(array, "aval", array)
    dtype = getattr(kind, "dtype", int if isinstance(kind, int) else float)
    return jnp.issubdtype(dtype, jnp.inexact)


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a call, a loop, a branch or a custom rule."""
    found = []
    for setting in equation.params.values():
        parts = jax.tree.leaves(setting) if isinstance(setting, tuple | list) else [setting]
        found += [part for part in parts if hasattr(part, "eqns")]
    return found


def scan_layout(equation: Any) -> tuple[int, int]:
    """Return the numbers of a scan's constants and of its carries, which lead its operands."""
    body = equation.params["jaxpr"]
    # What is scanned has one more axis outside the body than within it.
    sides = (equation.invars, body.in_avals), (equation.outvars, body.out_avals)
    whole, carried = (
        sum(a.aval.ndim == b.ndim for a, b in zip(*side, strict=True)) for side in sides
    )
    return whole - carried, carried


def split_operands(equation: Any, body: Any, operands: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return the constants of one body of a while loop or a linear solve, and what all share."""
    settings = equation.params
    if equation.primitive.name == "while":
        bodies = settings["cond_jaxpr"], settings["body_jaxpr"]
        sizes = settings["cond_nconsts"], settings["body_nconsts"]
    else:
        bodies, sizes = settings["jaxprs"], settings["const_lengths"]
    number = next(n for n, other in enumerate(bodies) if other is body)
    return operands[sum(sizes[:number]) : sum(sizes[: number + 1])], operands[sum(sizes) :]


def apply_equation(jaxpr: Any, equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The outputs of one of `jaxpr`'s equations, for other operands."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    alone = jaxpr.replace(
        constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation]
    )
    return jaxpr_as_fun(close_jaxpr(alone))(*given.values())
