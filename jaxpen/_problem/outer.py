"""`outer`: the checks of what `fn` gives it, and the means as one vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree


def refuse_bad_outer(label: str, outer: Any) -> None:
    if outer is not None and not callable(outer):
        raise TypeError(
            f"{label}: `outer` is a {type(outer).__name__}. Pass a function outer(params, means), "
            "which is given the mean of each array that `fn` returns."
        )


def as_averaged(label: str, output: PyTree, dtype: Any) -> PyTree:
    """What `fn` returned, in `dtype`. The mean of a comparison is a share, so it may be one."""
    leaves = jax.tree.leaves(output)
    is_array = all(isinstance(a, Array | np.ndarray | np.generic | int | float) for a in leaves)
    if not is_array or any(map(jnp.iscomplexobj, leaves)) or not sum(map(np.size, leaves)):
        raise TypeError(
            f"{label}: `fn` must return real numbers for `outer`, as an array or a pytree of "
            "arrays. Return each quantity whose mean `outer` needs, such as (r, r**2)."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), output)


def first_order(function: Callable[[PyTree], PyTree], centre: PyTree, means: PyTree) -> PyTree:
    """`function(means)` to first order about `centre`. Unlike the function, it averages."""
    value, change = jax.jvp(function, (centre,), (jax.tree.map(jnp.subtract, means, centre),))
    return jax.tree.map(jnp.add, value, change)
