"""A traced function whose value is a maximum, taken apart into the pieces of that maximum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpen._base.jaxprs import CALLS, close_jaxpr
from jaxpen._base.tree import PyTree
from jaxpen._problem.dataflow import Place
from jaxpen._problem.interpreter import Interpreter
from jaxpen._problem.traced import Traced

MAXIMA = {"max", "min", "reduce_max", "reduce_min"}


def call_in_pieces(function: Traced, *args: PyTree) -> Array:
    """Return arrays, along a new first axis, whose largest is `function(*args)`."""

    def pieces() -> Array:
        recorder = _Recorder()
        (value,) = recorder.run(function.typed_for(args), (), *function.inputs(args))
        return recorder.pieces(value, 1)

    # The maximum itself is left out, or the pieces would not count as smooth, or as affine.
    traced = jax.make_jaxpr(pieces)()
    used, _ = dce_jaxpr(traced.jaxpr, [True], instantiate=True)
    return jaxpr_as_fun(close_jaxpr(used, traced.consts))()[0]


class _Recorder(Interpreter):
    """It remembers the equation and the operands from which each array came."""

    def __init__(self) -> None:
        self._origins: dict[int, tuple[Any, Any, list[Any]]] = {}

    def apply(self, jaxpr: Any, equation: Any, place: Place, operands: list[Any]) -> list[Any]:
        if equation.primitive.name in CALLS:
            return self.enter(equation, place, operands) or []
        results = super().apply(jaxpr, equation, place, operands)
        for result in results:
            self._origins.setdefault(id(result), (result, equation, operands))
        return results

    def pieces(self, value: Any, sign: int) -> Array:
        """Return arrays whose largest is `sign` times `value`."""
        shape, whole = jnp.shape(value), jnp.asarray(sign * value)[None]
        _, equation, operands = self._origins.get(id(value), (None, None, []))
        if not operands or not jnp.issubdtype(whole.dtype, jnp.floating) or not whole.size:
            return whole
        name, top = equation.primitive.name, "max" if sign > 0 else "min"

        def spread(operand: Any, sign: int) -> Array:
            found = self.pieces(operand, sign)
            found = found.reshape(len(found), *(jnp.shape(operand) or [1] * len(shape)))
            return jnp.broadcast_to(found, (len(found), *shape))

        if name == "abs" and sign > 0 and not jnp.iscomplexobj(operands[0]):
            return jnp.stack([operands[0], -operands[0]])
        if name == top:
            return jnp.concatenate([spread(operand, sign) for operand in operands])
        if name == f"reduce_{top}" and np.size(operands[0]):
            axes = [1 + axis for axis in equation.params["axes"]]
            found = jnp.moveaxis(self.pieces(operands[0], sign), axes, range(len(axes)))
            return found.reshape(-1, *shape)
        if name == "neg":
            return self.pieces(operands[0], -sign)
        if name in ("add", "sub"):
            signs = sign, sign if name == "add" else -sign
            # A sum of two maxima would have a piece for each pair.
            parts = list(map(spread, operands, signs))
            chosen = int(len(parts[1]) > len(parts[0]))
            return parts[chosen] + signs[1 - chosen] * jnp.asarray(operands[1 - chosen])[None]
        if name in ("mul", "div"):
            for index in range(2 if name == "mul" else 1):
                if len(found := spread(operands[index], sign)) > 1:
                    factor = jnp.broadcast_to(operands[1 - index], shape)[None]
                    scaled = found * factor if name == "mul" else found / factor
                    return jnp.where(factor > 0, scaled, whole)
        return whole
