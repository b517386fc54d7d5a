"""Bounds on the flattened parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import working_dtype, xp
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._data.frames import is_series, values_by_label

_PAIRS = "For a list of (low, high) pairs, pass tuple(np.array(pairs).T)."


class Box(NamedTuple):
    lower: Array
    upper: Array

    def around(self, x: Array) -> "Box":
        """The bounds on a step from `x`."""
        return Box(self.lower - x, self.upper - x)


def clip(x: Array, box: Box | None) -> Array:
    return x if box is None else xp.minimum(xp.maximum(x, box.lower), box.upper)


def flat_box(bounds: Any, params: PyTree) -> Box | None:
    """`bounds` spread over `params` and flattened like them."""
    if bounds is None:
        return None
    leaves = jax.tree.leaves(params)
    dtype = working_dtype(xp.result_type(*(leaf.dtype for leaf in leaves)))

    def flatten(side: list[Any]) -> Array:
        # Rounded to each leaf's own dtype first, so that a leaf can sit exactly on its bound.
        pairs = zip(side, leaves, strict=True)
        spread = (xp.broadcast_to(xp.asarray(b).astype(a.dtype), a.shape) for b, a in pairs)
        return xp.concatenate([bound.ravel() for bound in spread], dtype=dtype)

    return Box(*map(flatten, bounds_by_leaf(bounds, params)))


def validate_bounds(bounds: Any, params: PyTree) -> None:
    """Refuse bounds that do not fit `params`, or that no point can meet."""
    if bounds is None:
        return
    paths = [path for path, _ in jax.tree.leaves_with_path(params)]
    for path, lower, upper in zip(paths, *bounds_by_leaf(bounds, params), strict=True):
        if is_traced((lower, upper)):
            continue
        lower, upper = np.asarray(lower), np.asarray(upper)
        name = f"bounds for params{jax.tree_util.keystr(path)}"
        if np.isnan(lower).any() or np.isnan(upper).any():
            raise ValueError(f"{name}: a bound is NaN. Use -inf or inf for no bound.")
        if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise ValueError(
                f"{name}: a lower bound is above its upper bound, or no finite number lies "
                "between them. Give them in the order (lower, upper)."
            )


def bounds_by_leaf(bounds: Any, params: PyTree) -> tuple[list[Any], list[Any]]:
    """Return the lower and the upper bound of each leaf of `params`, with no pandas series left."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a scalar or a pytree like params. " + _PAIRS
        )
    sides = (
        _spread("lower", bounds[0], -np.inf, params),
        _spread("upper", bounds[1], np.inf, params),
    )
    for number, leaf in enumerate(jax.tree.leaves(params)):
        if not (labelled := [side[number].index for side in sides if is_series(side[number])]):
            continue
        if not is_series(leaf) and not labelled[0].equals(labelled[-1]):
            raise ValueError(
                "bounds: the lower and the upper bound have different indexes, and the start has "
                "no labels to match them to. Pass the start as a series too."
            )
        index = leaf.index if is_series(leaf) else labelled[0]
        for name, side in zip(("lower", "upper"), sides, strict=True):
            if is_series(side[number]):
                side[number] = values_by_label(f"bounds: the {name} bound", side[number], index)
    return sides


def _spread(name: str, side: PyTree, absent: float, params: PyTree) -> list[Any]:
    """One bound for each leaf of `params`."""
    structure: Any
    prefix, structure = jax.tree.flatten(side, is_leaf=lambda node: node is None)
    try:
        subtrees = structure.flatten_up_to(params)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"bounds: the {name} bound has the structure {structure}, which is not a prefix of "
            f"that of params, {jax.tree.structure(params)}. Give a scalar, or a pytree like "
            f"params. A list is a pytree, so make a vector with jnp.array. {_PAIRS}"
        ) from error
    spread = []
    for bound, subtree in zip(prefix, subtrees, strict=True):
        bound = absent if bound is None else bound
        if not (
            isinstance(bound, Array | np.ndarray | np.number | int | float) or is_series(bound)
        ):
            raise TypeError(
                f"bounds: the {name} bound holds a {type(bound).__name__}. Give numbers or arrays, "
                "and None or ±inf for no bound."
            )
        for leaf in jax.tree.leaves(subtree):
            sizes = zip(np.shape(bound)[::-1], np.shape(leaf)[::-1], strict=False)
            fits = np.ndim(bound) <= np.ndim(leaf) and all(a in (1, b) for a, b in sizes)
            # Between two series, the labels say better what is amiss.
            if not fits and not (is_series(bound) and is_series(leaf)):
                raise ValueError(
                    f"bounds: a {name} bound of shape {np.shape(bound)} does not broadcast to its "
                    f"parameter's shape {np.shape(leaf)}. Give a scalar or an array of that shape."
                )
            spread.append(bound)
    return spread
