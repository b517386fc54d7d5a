"""Whether a function is affine in its first argument, read from the operations that it traces."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxpen._base.jaxprs import CALLS
from jaxpen._data.sparse_product import PRODUCT
from jaxpen._problem.traced import Code

_IN_EVERY_OPERAND = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "broadcast_in_dim"),
    *("reshape", "squeeze", "transpose", "rev", "slice", "split", "concatenate", "pad"),
    *("stack", "unstack", "tile"),
}
_IN_ONE_OPERAND = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", PRODUCT}
_IN_ALL_BUT_THE_SECOND = {"scatter", "scatter-add", "scatter_add"}
_IN_THE_FIRST_OPERAND = {"div", "gather", "dynamic_slice"}
_PRINTING = {"debug_print", "debug_callback"}


def is_affine(code: Code) -> bool:
    """True only with a proof: any operation that is not listed here gives False.

    A constant Jacobian would be no proof, since `x + sign(x)` has one.
    """
    return _varying_outputs(code.jaxpr.jaxpr, code.first_argument) is not None


def affine_frontier(jaxpr: Any, source: Any) -> list[Any]:
    """The variables that are affine in `source`, and through which all else depends on it."""
    affine, curved, frontier = {id(source)}, set[int](), dict[int, Any]()
    for equation in jaxpr.eqns:
        operands = [id(variable) in affine for variable in equation.invars]
        is_curved = any(id(variable) in curved for variable in equation.invars)
        if any(operands) and not is_curved and _keeps_affine(equation, operands):
            affine |= set(map(id, equation.outvars))
        elif any(operands) or is_curved:
            frontier |= {id(v): v for v in equation.invars if id(v) in affine}
            curved |= set(map(id, equation.outvars))
    return list(frontier.values())


def _varying_outputs(jaxpr: Any, inputs: Sequence[bool]) -> list[bool] | None:
    """Which outputs depend on the marked `inputs`, or None if some dependence is not affine."""
    varying = {
        id(variable) for variable, varies in zip(jaxpr.invars, inputs, strict=True) if varies
    }
    for equation in jaxpr.eqns:
        operands = [id(variable) in varying for variable in equation.invars]
        if not any(operands) or equation.primitive.name in _PRINTING:
            continue
        if equation.primitive.name in CALLS:
            outputs = _varying_outputs(equation.params["jaxpr"].jaxpr, operands)
        else:
            outputs = [True] * len(equation.outvars) if _keeps_affine(equation, operands) else None
        if outputs is None:
            return None
        varying |= {
            id(out) for out, varies in zip(equation.outvars, outputs, strict=True) if varies
        }
    return [id(variable) in varying for variable in jaxpr.outvars]


def _keeps_affine(equation: Any, operands: list[bool]) -> bool:
    name = equation.primitive.name
    if not equation.outvars:
        return False
    before, after = equation.invars[operands.index(True)].aval, equation.outvars[0].aval
    # Rounding to a narrower type is a staircase.
    if (
        not jnp.issubdtype(after.dtype, jnp.floating)
        or after.dtype.itemsize < before.dtype.itemsize
    ):
        return False
    if name == "select_n":
        return not operands[0]
    if name in _IN_THE_FIRST_OPERAND:
        return not any(operands[1:])
    if name in _IN_ALL_BUT_THE_SECOND:
        return not operands[1]
    if name in _IN_ONE_OPERAND:
        return sum(operands) == 1
    return name in _IN_EVERY_OPERAND or name == "convert_element_type"
