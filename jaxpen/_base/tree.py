"""Pytree helpers."""

from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp

PyTree = Any
T = TypeVar("T")


@jax.tree_util.register_static
class Static:
    """Any object as a pytree's static data: equal by value if it hashes, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._identity, self._hash = value, hash(value)
        except TypeError:
            self._identity = self._hash = id(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity

    def __repr__(self) -> str:
        return repr(self.value)


def all_finite(tree: PyTree) -> Array:
    return xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def strongly_typed(leaf: Any) -> Array:
    """Weak types would change after one step, and the step would compile twice."""
    leaf = leaf if isinstance(leaf, Array) else jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if getattr(jax.typeof(leaf), "weak_type", False) else leaf


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_readable(value: Any) -> bool:
    """Return whether NumPy can have the numbers of `value`."""
    return not (value is None or is_traced(value)) and getattr(value, "is_fully_addressable", True)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.custom_jvp
def refuse_derivatives(value: T) -> T:
    """`value`, unless it is being differentiated: the iterations' derivative would be wrong."""
    return value


def raise_no_derivative(primals: PyTree, tangents: PyTree, **settings: Any) -> NoReturn:
    raise NotImplementedError(
        "jaxpen does not differentiate through `check` or `uncertainty`, or twice through `solve`. "
        "Apply jax.lax.stop_gradient to the inputs, or take differences of first derivatives."
    )


refuse_derivatives.defjvp(raise_no_derivative)


def is_numpy(leaf: Any) -> bool:
    """JAX 0.8 wraps the arrays that a trace reads in a class that is no `ndarray`."""
    return isinstance(leaf, np.ndarray) or type(leaf).__name__ == "TypedNdArray"
