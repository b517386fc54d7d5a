"""A function restated so that its pattern can be read: with its indices worked out beforehand.

An index that `asdex` cannot follow counts as any index, which makes the pattern dense.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpen._base.jaxprs import CALLS, applied, closed, inner_jaxprs
from jaxpen._base.tree import is_traced

_INDEXED = ("gather", "scatter", "dynamic_", "bcoo_")
_MIXING = (
    *("cum", "dot", "conv_", "sort", "top_k", "while", "scan", "cond", "pure"),
    *("lu", "qr", "chol", "svd", "eigh"),
)
_SHORT_SUM = 16


def folded(function: Callable[..., Any], *args: Any) -> Any:
    """The closed jaxpr of `function`, which returns one array, less what it does not use."""
    traced = _pruned(jax.make_jaxpr(function)(*args))
    if not _has_indices(traced.jaxpr):
        return traced
    return _pruned(
        jax.make_jaxpr(lambda *args: _evaluated(traced.jaxpr, traced.consts, args))(*args)
    )


def may_be_dense(jaxpr: Any) -> bool:
    """Whether some entry of some array can come to depend on many in one operation."""
    computed = {*jaxpr.invars, *(out for equation in jaxpr.eqns for out in equation.outvars)}
    for equation in jaxpr.eqns:
        name, atoms = equation.primitive.name, equation.invars
        if name in CALLS or name.startswith(("custom_", "remat", "checkpoint")):
            mixes = any(
                may_be_dense(getattr(part, "jaxpr", part)) for part in inner_jaxprs(equation)
            )
        elif name.startswith(_INDEXED):
            indices = atoms[1:2] if name.startswith(("gather", "scatter")) else atoms[1:]
            mixes = any(not isinstance(atom, Literal) and atom in computed for atom in indices)
        elif name.startswith("reduce_"):
            mixes = atoms[0].aval.size > _SHORT_SUM * equation.outvars[0].aval.size
        else:
            mixes = name.startswith(_MIXING)
        if mixes:
            return True
    return False


def _pruned(traced: Any) -> Any:
    return closed(dce_jaxpr(traced.jaxpr, [True], instantiate=True)[0], traced.consts)


def _has_indices(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name.startswith(_INDEXED)
        or (equation.primitive.name in CALLS and _has_indices(equation.params["jaxpr"].jaxpr))
        for equation in jaxpr.eqns
    )


def _evaluated(jaxpr: Any, constants: Any, inputs: Any) -> list[Any]:
    """The outputs, with calls written out, and with the integers that are known computed now."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        is_real = any(jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)
        if name in CALLS:
            inner = equation.params["jaxpr"]
            results = _evaluated(inner.jaxpr, inner.consts, operands)
        elif name == "bcoo_dot_general":
            inner = jax.make_jaxpr(functools.partial(_gathered_product, equation.params))(*operands)
            results = _evaluated(inner.jaxpr, inner.consts, operands)
        elif is_real or is_traced(operands):
            results = applied(jaxpr, equation, operands)
        else:
            with jax.ensure_compile_time_eval():
                results = applied(jaxpr, equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _gathered_product(settings: Any, entries: Any, places: Any, dense: Any) -> Any:
    """A BCOO array times a dense one, in operations that `asdex` knows."""
    (summed, against), (batch, _) = settings["dimension_numbers"]
    if batch or entries.ndim > 1 or len(summed) != 1 or places.shape[1] > 2:
        raise NotImplementedError("A BCOO product with batch or dense dimensions")
    rows = jnp.moveaxis(dense, against[0], 0)[places[:, summed[0]]]
    products = entries.reshape(-1, *[1] * (rows.ndim - 1)) * rows
    if places.shape[1] == 1:
        return products.sum(0)
    kept = 1 - summed[0]
    return jax.ops.segment_sum(products, places[:, kept], settings["lhs_spinfo"].shape[kept])
