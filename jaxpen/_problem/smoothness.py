"""Whether a traced function's derivative can be believed, as far as its operations show."""

import enum
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

from jaxpen._base.jaxprs import CALLS, inner_jaxprs, is_real
from jaxpen._problem.dataflow import WITHOUT_SLOPE
from jaxpen._problem.jaxpr_key import has_foreign_rule
from jaxpen._problem.kink_smoothing import KINKS, is_rectifier
from jaxpen._problem.traced import Code

# They are continuous, with no derivative at a tie or at zero.
_KINKED = {*KINKS, "clamp", "sort", "cummax", "cummin", "sqrt", "cbrt", "pow", "scatter-max"}
_KINKED |= {"scatter-min", "reduce_window_max", "reduce_window_min"}
# So is every operation whose result is no real number, such as a comparison.
_JUMPING = {*WITHOUT_SLOPE, "rem", "atan2", "reduce_precision"}
# They stop at a tolerance of their own.
_ITERATIVE = {"while", "custom_linear_solve"}


class Smoothness(enum.IntEnum):
    SMOOTH = 0
    """Autodiff is right everywhere."""
    KINKED = 1
    """It may pick the wrong side of a kink."""
    PIECEWISE = 2
    """It may be silent about a jump or a `stop_gradient`."""
    INEXACT = 3
    """It follows a custom rule or an iteration, which may be wrong, or right to a few digits."""


def classify_smoothness(code: Code, *, is_outer: bool = False) -> Smoothness:
    """Return the class of `code` in its first argument and, if it `is_outer`, in the means too."""
    moving = [*code.first_argument[:-1], code.first_argument[-1] or is_outer]
    return _classify(code.jaxpr, moving)[0]


def _classify(function: Any, inputs: Sequence[bool]) -> tuple[Smoothness, list[bool]]:
    """Return the class of a jaxpr whose marked `inputs` move, and which of its outputs do."""
    jaxpr, found = getattr(function, "jaxpr", function), Smoothness.SMOOTH
    moving = {variable for variable, moves in zip(jaxpr.invars, inputs, strict=True) if moves}

    def marks(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in moving for atom in atoms]

    for equation in jaxpr.eqns:
        if not any(operands := marks(equation.invars)):
            continue
        if equation.primitive.name in CALLS:
            kind, outputs = _classify(equation.params["jaxpr"], operands)
        else:
            kind, outputs = _classify_equation(equation), [True] * len(equation.outvars)
        found = max(found, kind)
        moving.update(out for out, moves in zip(equation.outvars, outputs, strict=True) if moves)
    return found, marks(jaxpr.outvars)


def _classify_equation(equation: Any) -> Smoothness:
    name, settings = equation.primitive.name, equation.params
    if name in _ITERATIVE or has_foreign_rule(name, settings):
        return Smoothness.INEXACT
    if name == "custom_jvp_call":
        # JAX's own rules, such as that of softplus, join their pieces smoothly.
        return Smoothness(is_rectifier(name, settings))
    own = Smoothness.PIECEWISE if name in _JUMPING else Smoothness(name in _KINKED)
    if bodies := inner_jaxprs(equation):
        # Any real number that enters a loop or a branch is taken to move.
        inputs = ([*map(is_real, getattr(body, "jaxpr", body).invars)] for body in bodies)
        found = max(_classify(*pair)[0] for pair in zip(bodies, inputs, strict=True))
        return max(found, own)
    return own if all(map(is_real, equation.outvars)) else Smoothness.PIECEWISE
