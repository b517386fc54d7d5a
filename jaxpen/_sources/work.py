"""What one row of a term costs, counted from its operations. A unit is about one array element."""

import math
from collections.abc import Sequence
from typing import Any

from jaxpen._base.jaxprs import inner_jaxprs
from jaxpen._data.sparse_product import PRODUCT
from jaxpen._problem.traced import Code

MATRIX_SPEED = 8
"""The multiply-adds of a matrix product that take as long as one element of anything else."""
MOST_OPERATIONS = 2000
"""Longer code, such as an unrolled loop, takes seconds to compile, and minutes for its Hessian."""
_ASSUMED_TRIPS = 10


def forward_work(code: Code, *, per_row: bool) -> float:
    """The work that depends on the parameters and, if `per_row`, that rows cannot share."""
    first = code.first_argument.index(True)
    on_row = [not per_row or (n > first and not p) for n, p in enumerate(code.first_argument)]
    jaxpr = code.jaxpr.jaxpr
    pairs = zip(
        _mark_dependent(jaxpr, code.first_argument), _mark_dependent(jaxpr, on_row), strict=True
    )
    return sum(_work(e) for e, pair in zip(jaxpr.eqns, pairs, strict=True) if all(pair))


def elements_touched(code: Code) -> float:
    """All the work, where a matrix product has no advantage."""
    return sum(_work(equation, 1) for equation in code.jaxpr.jaxpr.eqns)


def operations(jaxpr: Any) -> int:
    """The length of the code, on which the time to compile depends."""
    return sum(max(1, sum(map(operations, inner_jaxprs(equation)))) for equation in jaxpr.eqns)


def row_memory(code: Code, on_row: Sequence[bool]) -> int:
    """The bytes of all the values that depend on the marked inputs, as reverse mode keeps them."""
    jaxpr = code.jaxpr.jaxpr
    pairs = zip(jaxpr.eqns, _mark_dependent(jaxpr, on_row), strict=True)
    return sum(_memory(equation) for equation, is_reached in pairs if is_reached)


def _memory(equation: Any) -> int:
    if inner := inner_jaxprs(equation):
        trips = equation.params["length"] if equation.primitive.name == "scan" else 1
        return trips * sum(_memory(each) for part in inner for each in part.eqns)
    arrays = (v.aval for v in equation.outvars if hasattr(v.aval, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def _mark_dependent(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """Whether each equation depends on the marked inputs."""
    marked = {id(variable) for variable, mark in zip(jaxpr.invars, inputs, strict=True) if mark}
    reached = []
    for equation in jaxpr.eqns:
        reached.append(any(id(atom) in marked for atom in equation.invars))
        marked |= {id(variable) for variable in equation.outvars if reached[-1]}
    return reached


def _work(equation: Any, speed: int = MATRIX_SPEED) -> float:
    name, settings = equation.primitive.name, equation.params
    if inner := inner_jaxprs(equation):
        trips = settings["length"] if name == "scan" else _ASSUMED_TRIPS if name == "while" else 1
        return trips * sum(_work(each, speed) for part in inner for each in part.eqns)
    sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        contracted = (equation.invars[0].aval.shape[a] for a in settings["dimension_numbers"][0][0])
        return sizes[-1] * (1 + math.prod(contracted) / speed)
    if name == PRODUCT:
        return sizes[-1] * settings["form"].pieces.row_work
    if name.startswith("cum"):
        return 2 * sizes[0] * math.log2(1 + sizes[0])
    if name == "conv_general_dilated":
        channels = equation.invars[1].aval.shape[settings["dimension_numbers"].rhs_spec[0]]
        return sizes[-1] * (1 + sizes[1] / max(channels, 1) / speed)
    return max(sizes, default=0) if name.startswith("reduce") else sizes[-1] if sizes else 0
