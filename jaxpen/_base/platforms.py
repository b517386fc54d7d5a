"""An operation with one program for CPUs and another for accelerators."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def by_platform(
    name: str, on_cpu: Callable[..., Array], elsewhere: Callable[..., Array]
) -> Callable[..., Array]:
    """Return `operation(plan, *arrays)`, whose result has the type of the last array.

    Unlike `lax.platform_dependent`, it traces only the program that is compiled. Under `vmap` that
    gets the runs along trailing axes of every array, where a gather moves them all at once.
    """
    primitive = Primitive(f"jaxpen_{name}")

    def operation(plan: Hashable, *arrays: Array) -> Array:
        return primitive.bind(*arrays, plan=plan)

    def batch(arrays: Any, axes: Any, *, plan: Hashable) -> tuple[Array, int]:
        pairs = list(zip(arrays, axes, strict=True))
        size = next(array.shape[axis] for array, axis in pairs if axis is not None)
        moved = (
            jnp.repeat(array[..., None], size, -1)
            if axis is None
            else jnp.moveaxis(array, axis, -1)
            for array, axis in pairs
        )
        return (found := operation(plan, *moved)), found.ndim - 1

    compiled = jax.jit(operation, static_argnums=0)
    primitive.def_impl(lambda *arrays, plan: compiled(plan, *arrays))
    primitive.def_abstract_eval(lambda *arrays, plan: arrays[-1])
    batching.primitive_batchers[primitive] = batch
    for program, platform in ((elsewhere, None), (on_cpu, "cpu")):
        rule = mlir.lower_fun(
            lambda *arrays, plan, program=program: program(plan, *arrays), multiple_results=False
        )
        mlir.register_lowering(primitive, rule, platform=platform)
    return operation
