"""The `abs`, `maximum` and `relu` of a traced function, found and smoothed.

The smoothed maximum is Chen, Harker, Kanzow and Smale's, (a + b + √((a − b)² + width²)) / 2. Its
slope is a convex combination of the two pieces' slopes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxpen._base.jaxprs import CALLS, applied
from jaxpen._base.tree import PyTree
from jaxpen._problem.dataflow import WITHOUT_SLOPE, Dataflow
from jaxpen._problem.traced import Code, Traced

FAR = 2.0**50
KINKS = {"abs", "max", "min", "reduce_max", "reduce_min"}


class KinkSmoothing(NamedTuple):
    width: Callable[[Array], Array]
    """From the distances to a kink, one for each of its outputs, to the width of its smoothing."""
    is_lowered: bool = False
    """Whether a smoothed maximum lies below the true one, and touches it at the kink. Above it,
    an inequality such as relu(g) ≤ 0 could never hold."""
    is_on: Array | None = None
    """If given and false, each kink stays as it is."""


def has_kinks(code: Code) -> bool:
    """Whether a slope passes through a kink. The maximum within a softmax passes none."""
    flow = Dataflow(code)
    sloped, needed = flow.sloped(), set(flow.outputs)
    for node in reversed(flow.nodes):
        if node in sloped and node in needed:
            if node.operation in KINKS or is_rectifier(node.operation, node.settings):
                return True
            needed.update(node.operands)
    return False


def call_smoothed(function: Traced, smoothing: KinkSmoothing, *args: PyTree) -> Array:
    """`function(*args)`, with each kink that the first argument reaches smoothed."""
    jaxpr, sloped = function.typed_for(args), function.code.first_argument
    return _evaluated(jaxpr, function.inputs(args), sloped, smoothing)[0][0]


def _evaluated(
    function: Any, inputs: Sequence[Any], sloped: Sequence[bool], smoothing: KinkSmoothing
) -> list[tuple[Any, bool]]:
    """Each output, and whether it has a slope. Loops and branches are left as they are."""
    jaxpr = getattr(function, "jaxpr", function)
    constants = zip(jaxpr.constvars, getattr(function, "consts", ()), strict=False)
    known = {variable: (value, False) for variable, value in constants}
    known.update(zip(jaxpr.invars, zip(inputs, sloped, strict=True), strict=True))

    def read(atom: Any) -> tuple[Any, bool]:
        return (atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        operands, slopes = ([read(atom)[n] for atom in equation.invars] for n in (0, 1))
        is_kink = name in KINKS and not jnp.iscomplexobj(operands[0])
        if any(slopes) and name in CALLS:
            outputs = _evaluated(settings["jaxpr"], operands, slopes, smoothing)
        elif any(slopes) and (is_kink or is_rectifier(name, settings)):
            always = smoothing._replace(is_on=None)
            if is_kink:
                outputs = [(_smoothed(name, settings, operands, always), True)]
            else:
                outputs = _evaluated(settings["call_jaxpr"], operands, slopes, always)
            if smoothing.is_on is not None:
                pairs = zip(outputs, applied(jaxpr, equation, operands), strict=True)
                outputs = [(jnp.where(smoothing.is_on, a, b), slope) for (a, slope), b in pairs]
        else:
            passes = any(slopes) and name not in WITHOUT_SLOPE
            outputs = [
                (value, passes and _is_inexact(value))
                for value in applied(jaxpr, equation, operands)
            ]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def is_rectifier(operation: str, settings: dict[str, Any]) -> bool:
    """`relu` has a custom derivative. So has `softplus`, whose inner kinks cancel."""

    def has_only_kinks(function: Any) -> bool:
        return all(
            has_only_kinks(e.params["jaxpr"])
            if e.primitive.name in CALLS
            else e.primitive.name in KINKS
            for e in function.eqns
        )

    inner = settings["call_jaxpr"] if operation == "custom_jvp_call" else None
    return inner is not None and bool(inner.eqns) and has_only_kinks(inner)


def _smoothed(
    name: str, settings: dict[str, Any], operands: list[Any], smoothing: KinkSmoothing
) -> Array:
    if name == "abs":
        return _maximum(operands[0], -operands[0], smoothing)
    sign = -1 if name.endswith("min") else 1
    if not name.startswith("reduce"):
        return sign * _maximum(sign * operands[0], sign * operands[1], smoothing)
    values, axes = sign * operands[0], settings["axes"]
    largest = jax.lax.stop_gradient(values.max(axes, keepdims=True))
    behind = _finite(values - largest)
    is_tie = (behind == 0).sum(axes, keepdims=True) > 1
    runner_up = jnp.where(behind == 0, -FAR, behind).max(axes, keepdims=True)
    scale = smoothing.width(jnp.where(is_tie, 0, runner_up)).astype(values.dtype)
    softened = scale * jnp.log(jnp.exp(behind / scale).sum(axes, keepdims=True))
    if smoothing.is_lowered:
        softened -= jax.lax.stop_gradient(scale) * math.log(values.size / largest.size)
    return sign * (largest + softened).squeeze(axes)


def _maximum(a: Array, b: Array, smoothing: KinkSmoothing) -> Array:
    lead = _finite(a - b)
    # One test picks both the piece and the sign, so the derivatives are right at a tie too.
    distance, scale = jnp.where(lead >= 0, lead, -lead), smoothing.width(lead).astype(lead.dtype)
    rise = scale**2 / (2 * (jnp.sqrt(distance**2 + scale**2) + distance))
    if smoothing.is_lowered:
        rise -= jax.lax.stop_gradient(scale) / 2
    return jnp.where(lead >= 0, a, b) + rise


def _finite(lead: Array) -> Array:
    """An infinite bound, as in a one-sided `clip`, is only far away."""
    return jnp.where(jnp.isinf(lead), jnp.sign(lead) * FAR, lead)
