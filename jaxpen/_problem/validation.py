"""Checks of the numbers, keys and parameters that users pass in."""

import inspect
import traceback
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.keys import any_key
from jaxpen._base.tree import PyTree, is_traced

_ARRAY = jax.Array | np.ndarray | np.generic


def checked_params(params: PyTree) -> PyTree:
    """`params` as strongly typed float32 or float64 JAX arrays."""

    def convert(path: Any, leaf: Any) -> Array:
        name = f"params{jax.tree_util.keystr(path)}"
        dtype = leaf.dtype if isinstance(leaf, _ARRAY) else type(leaf)
        if isinstance(leaf, _ARRAY | complex) and jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(
                f"{name} is complex, but every parameter must be real. Split it into its real and "
                'imaginary parts, as {"re": z.real, "im": z.imag}, and join them inside each term '
                'with params["re"] + 1j * params["im"].'
            )
        if not isinstance(leaf, _ARRAY | float) or dtype not in (np.float32, np.float64, float):
            raise TypeError(
                f"{name} is {getattr(dtype, '__name__', dtype)}, but every parameter must be a "
                "float32 or float64 array. Write 0.0 for 0, or convert with .astype(float). Keep "
                "what is not optimised out of params, with eqx.partition or nnx.split."
            )
        held = jax.dtypes.canonicalize_dtype(dtype)
        if is_traced(leaf):
            return jnp.asarray(leaf, held)
        if isinstance(leaf, Array) and not leaf.weak_type:
            return leaf
        return jax.device_put(np.array(leaf, held))

    params = jax.tree.map_with_path(convert, params)
    if not any(leaf.size for leaf in jax.tree.leaves(params)):
        raise ValueError("params holds no numbers. Pass the starting point, such as jnp.zeros(n).")
    return params


def checked_output(label: str, output: Any) -> Array:
    """What a term returned, as one real array."""
    if not isinstance(output, _ARRAY | int | float):
        raise TypeError(
            f"{label} returns a {type(output).__name__}, but must return one array. Join "
            "several outputs with jnp.stack or jnp.concatenate, or make each a named term."
        )
    values = jnp.asarray(output)
    if values.dtype == bool or jnp.iscomplexobj(values):
        raise TypeError(
            f"{label} returns {values.dtype}, but must return real numbers. Write "
            "`a - b` for a == b or a <= b, and give real and imaginary parts separately."
        )
    return values


def checked_key(key: Any, needed_by: list[str]) -> Array:
    """`key` as one typed PRNG key. It may be None if no term needs it."""
    if key is None:
        if needed_by:
            raise ValueError(
                f"{needed_by[0]} is sampled, so a PRNG key is required. Pass key=jax.random.key(0)."
            )
        return any_key()
    if isinstance(key, _ARRAY) and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jax.device_put(key))
    if not isinstance(key, Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"key is {key!r}, not a PRNG key. Make one with jax.random.key(seed).")
    if key.shape:
        raise ValueError(f"key holds {key.shape} keys. Pass one, or use sweep for many seeds.")
    return key


def checked_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an integer. A whole float such as 1e6 is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced. Pass a Python integer.")
    number = value.item() if isinstance(value, _ARRAY) and value.ndim == 0 else value
    whole = type(number) is int or (isinstance(number, float) and number.is_integer())
    if not whole or number < least:
        raise ValueError(f"{name} is {value!r}. It must be a whole number, at least {least}.")
    return int(number)


def require_between(
    name: str, value: Any, low: float, high: float = np.inf, *, closed: bool = False
) -> None:
    """Refuse a real setting outside (low, high), or [low, high]. A traced one cannot be seen."""
    if not isinstance(value, _ARRAY | float | int) or np.ndim(value):
        raise TypeError(f"{name} is {value!r}. It must be one number; use jax.vmap for several.")
    if is_traced(value):
        return
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise ValueError(f"{name} is {number:g}. It must lie in {interval}.")


def callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    return next((level for level, name in enumerate(packages) if name != "jaxpen"), 1)
