"""A computation in float64 within a program whose x64 mode is off.

`jax.enable_x64` is a scope, but JAX batches, transposes and lowers a traced computation later,
outside it, and would then narrow some of its arrays. So a traced one becomes a single operation
whose rules enter the scope again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jaxpen._base.compile import is_transformed
from jaxpen._base.jaxprs import close_jaxpr
from jaxpen._base.tree import is_traced, raise_no_derivative

T = TypeVar("T")


def has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def in_float64(function: Callable[[], T]) -> T:
    """Return `function()`, evaluated with x64 on.

    It may close over tracers and over float64 arrays, and must return arrays of at most 32 bits.
    It has no derivative, but if it is linear in some tracers it can be transposed.
    """
    if has_x64():
        return function()
    with jax.enable_x64(True):
        if not is_transformed():
            return function()
        traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    captured = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    tracers = {name: value for name, value in captured.items() if is_traced(value)}
    constants = {name: value for name, value in captured.items() if name not in tracers}
    jaxpr = traced.jaxpr.replace(
        constvars=list(constants),
        invars=list(tracers),
        debug_info=traced.jaxpr.debug_info._replace(arg_names=None),
    )
    outputs = _SCOPE.bind(*tracers.values(), jaxpr=close_jaxpr(jaxpr, list(constants.values())))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _evaluate(*operands: Any, jaxpr: Any) -> list[Any]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*operands)


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: Any) -> tuple[Any, list[int]]:
    outputs = in_float64(lambda: jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*operands))
    return outputs, [0] * len(outputs)


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Any) -> list[Any]:
    linear = [n for n, operand in enumerate(operands) if ad.is_undefined_primal(operand)]

    def linear_map(*vectors: Any) -> list[Any]:
        given = dict(zip(linear, vectors, strict=True))
        return jaxpr_as_fun(jaxpr)(*(given.get(n, a) for n, a in enumerate(operands)))

    shapes = [jaxpr.in_avals[n] for n in linear]
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    images = in_float64(lambda: jax.linear_transpose(linear_map, *shapes)(cotangents))
    return list(map(dict(zip(linear, images, strict=True)).get, range(len(operands))))


def _lower(context: Any, *operands: Any, jaxpr: Any) -> Any:
    # An export for several platforms passes their index, in the default integer dtype.
    wide = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
    context = context.replace(
        dim_var_values=[stablehlo.convert(wide, value) for value in context.dim_var_values]
    )
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(_evaluate, jaxpr=jaxpr))(context, *operands)


_SCOPE = Primitive("in_float64")
_SCOPE.multiple_results = True
_SCOPE.def_impl(_evaluate)
_SCOPE.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
batching.primitive_batchers[_SCOPE] = _batch
ad.primitive_jvps[_SCOPE] = raise_no_derivative
ad.primitive_transposes[_SCOPE] = _transpose
mlir.register_lowering(_SCOPE, _lower, cacheable=False)
