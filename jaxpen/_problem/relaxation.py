"""A function with each step replaced by the integral of a kernel, and its logic by arithmetic.

Averaged over rows, that is a kernel estimate of the mean's slope (Liu and Hong, 2011). The kernel
is the biweight, so a row that is more than a width from every step keeps its exact value.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.jaxprs import CALLS, is_real
from jaxpen._base.tree import PyTree
from jaxpen._problem.dataflow import Place
from jaxpen._problem.interpreter import Interpreter
from jaxpen._problem.jumps import COMPARISONS, RELAXED_STEPS, ROUNDINGS, find_steps
from jaxpen._problem.kink_formulas import lead_of
from jaxpen._problem.traced import Traced

_LOGIC = {
    "not": lambda a: 1 - a,
    "and": jnp.multiply,
    "or": lambda a, b: a + b - a * b,
    "reduce_and": lambda a, axes, **_: a.prod(axes),
    "reduce_or": lambda a, axes, **_: 1 - (1 - a).prod(axes),
}


def call_relaxed(function: Traced, widths: Array, *args: PyTree) -> tuple[Array, Array]:
    """Return the smoothed `function(*args)`, and what its steps compared with zero or rounded.

    Like `widths`, that has an entry for each entry of each step.
    """
    relaxer = _Relaxer(function, widths)
    (output,) = relaxer.run(function.typed_for(args), (), *function.inputs(args))
    return output, jnp.concatenate(relaxer.leads)


class _Relaxer(Interpreter):
    """A truth value or an integer that follows a step becomes a real number."""

    def __init__(self, function: Traced, widths: Array) -> None:
        steps = find_steps(function.code)
        assert steps is not None and steps.shapes is not None
        self._shapes, self._widths, self._number = steps.shapes, widths, -1
        self.leads: list[Array] = []

    def apply(self, jaxpr: Any, equation: Any, place: Place, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in CALLS:
            return self.enter(equation, place, operands) or []
        self._number += name in RELAXED_STEPS
        if name in RELAXED_STEPS and self._number in self._shapes:
            return [self._smooth_step(name, operands, equation.outvars[0].aval.dtype)]
        pairs = zip(equation.invars, operands, strict=True)
        is_relaxed = [is_real(value) and not is_real(atom.aval) for atom, value in pairs]
        if not any(is_relaxed):
            return super().apply(jaxpr, equation, place, operands)
        reals = [jnp.asarray(a, self._widths.dtype) for a in operands]
        if name in _LOGIC:
            return [_LOGIC[name](*reals, **equation.params)]  # type: ignore[operator]
        if name == "select_n" and is_relaxed[0]:
            found = _blend(*reals)
        elif name == "select_n":
            found = jax.lax.select_n(operands[0], *reals[1:])
        elif name == "convert_element_type":
            found = reals[0]
        else:
            found = equation.primitive.bind(*reals, **equation.params)
        kind = equation.outvars[0].aval
        return [found.astype(kind.dtype) if is_real(kind) else found]

    def _smooth_step(self, name: str, operands: list[Any], dtype: Any) -> Array:
        lead = operands[0]
        if name in COMPARISONS:
            lead = lead_of(*operands[:: 1 if name in ("gt", "ge") else -1])
        lead, start = lead.astype(self._widths.dtype), sum(map(len, self.leads))
        width = self._widths[start : start + lead.size].reshape(lead.shape)
        self.leads.append(lead.ravel())
        if name in ROUNDINGS:
            lead += {"floor": 0, "ceil": 1, "round": 0.5}[name]
            nearest = jnp.round(lead)
            return (nearest - 1 + _rise(lead - nearest, jnp.minimum(width, 0.5))).astype(dtype)
        if name in COMPARISONS:
            return _rise(lead, width, holds_at_zero=name in ("ge", "le"))
        return (2 * _rise(lead, width) - 1).astype(dtype)


def _rise(lead: Array, width: Array, *, holds_at_zero: bool = True) -> Array:
    """A step whose lead is the same in every row has no width, and stays as it is."""
    is_smooth = (width > 0) & ~jnp.isnan(lead)
    scaled = jnp.where(is_smooth, lead, 0) / jnp.where(is_smooth, width, 1)
    return jnp.where(is_smooth, _integrate_kernel(scaled), lead >= 0 if holds_at_zero else lead > 0)


@jax.custom_jvp
def _integrate_kernel(t: Array) -> Array:
    inside = 0.5 + t * (15 - 10 * t**2 + 3 * t**4) / 16
    return jnp.where(jnp.abs(t) < 1, inside, t > 0)


_integrate_kernel.defjvps(
    lambda change, _, t: change * 15 / 16 * (1 - jnp.clip(t, -1, 1) ** 2) ** 2
)


def _blend(share: Array, no: Array, yes: Array) -> Array:
    """The branch that is not taken may be undefined, and then the nearer one stands alone."""
    is_mixed = jnp.isfinite(yes - no) & (share != 0) & (share != 1)
    kept: Any = functools.partial(jnp.where, is_mixed)
    nearer = jnp.where(jnp.round(share) == 1, yes, no)
    return kept(kept(no, 0) + share * kept(yes - no, 0), nearer)
