"""The threshold above which a logistic kernel finds a given share of the margins."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_STEPS = 200


class Shares(NamedTuple):
    """What the kernel finds at a threshold."""

    above: Array
    below: Array
    density: Array
    short_step: Array
    """A Newton step no longer than this ends the search."""
    more: Any = None


class _Bracket(NamedTuple):
    point: Array
    lower: Array
    upper: Array
    stride: Array
    steps: Array
    done: Array
    more: Any


def smoothed_quantile(
    shares_at: Callable[[Array], Shares], level: float, start: Array, stride: Array
) -> tuple[Array, Any]:
    """Where the share above is `level`, and what `more` the last evaluation found.

    Newton's method on the share's logit, which is nearly straight, within a bracket.
    """
    eps, shares_at = jnp.finfo(start.dtype).eps, jax.jit(shares_at)

    def advance(search: _Bracket) -> _Bracket:
        point = search.point
        above, below, density, short_step, more = shares_at(point)
        surplus = jnp.log(above * (1 - level)) - jnp.log(below * level)
        lower = jnp.where(surplus > 0, point, search.lower)
        upper = jnp.where(surplus > 0, search.upper, point)
        step = surplus * above * below / density
        is_short = jnp.abs(step) <= jnp.maximum(short_step, 2 * eps * jnp.abs(point))
        is_safe = jnp.abs(step) <= jnp.minimum(search.stride, (upper - lower) / 2)
        is_bracketed = jnp.isfinite(upper - lower)
        halved = jnp.where(
            is_bracketed, (lower + upper) / 2, point + jnp.sign(surplus) * search.stride
        )
        # Between two distant margins the share is level, and any point there is a root.
        is_root = jnp.abs(surplus) <= 8 * eps
        moved = jnp.where(is_root, point, jnp.where(is_safe | is_short, point + step, halved))
        done = is_root | is_short | (moved == point) | jnp.isnan(moved)
        stride = search.stride * jnp.where(is_safe | is_bracketed, 1, 2)
        return _Bracket(moved, lower, upper, stride, search.steps + 1, done, more)

    far, shapes = jnp.full_like(start, np.inf), jax.eval_shape(shares_at, start).more
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    last = jax.lax.while_loop(
        lambda search: ~search.done & (search.steps < _MOST_STEPS),
        advance,
        _Bracket(start, -far, far, stride, jnp.int32(0), jnp.array(False), blank),
    )
    return jnp.where(last.done, last.point, np.nan), last.more


def sorted_quantile(margins: Array, weights: Array, level: float) -> Array:
    """The least margin that no more than the share `level` of the weight exceeds."""
    negated, weights = jax.lax.sort((-margins, weights), num_keys=1)
    passed = jnp.cumsum(weights)
    return -negated[jnp.argmax(passed > level * passed[-1])]
