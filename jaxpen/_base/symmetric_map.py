"""A symmetric linear map that the host applies, as an operation that JAX can transpose.

A host callback would compile a program for each new map, and could not safely call an oracle.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@dataclasses.dataclass(frozen=True, eq=False)
class SymmetricMap:
    """The same map of a vector twice. `traced` serves only if the caller compiles a derivative
    that was set up outside `jit`, such as the function from `jax.vjp`."""

    at_once: Callable[[np.ndarray], np.ndarray]
    traced: Callable[[Array], Array]

    def __call__(self, vectors: Array) -> Array:
        """The image of each vector along the last axis."""
        return _APPLY.bind(vectors, of=self)


def _at_once(vectors: Array, *, of: SymmetricMap) -> Array:
    images = np.array(vectors)
    for index in np.ndindex(images.shape[:-1]):
        with np.errstate(over="ignore"):
            images[index] = of.at_once(images[index])
    return jax.device_put(images, vectors.sharding if getattr(vectors, "committed", 0) else None)


def _apply_traced(vectors: Array, *, of: SymmetricMap) -> Array:
    return jnp.vectorize(of.traced, signature="(n)->(n)")(vectors)


_APPLY = Primitive("jaxpen_symmetric_map")
_APPLY.def_impl(_at_once)
_APPLY.def_abstract_eval(lambda vectors, *, of: vectors)
ad.deflinear2(_APPLY, lambda cotangent, _, *, of: [of(cotangent)])
batching.primitive_batchers[_APPLY] = lambda given, axes, *, of: (
    of(jnp.moveaxis(given[0], axes[0], 0)),
    0,
)
mlir.register_lowering(
    _APPLY, mlir.lower_fun(_apply_traced, multiple_results=False), cacheable=False
)
