"""A block of runs, worked on in a fixed number of lanes. A run that has ended gives up its lane.

A batched loop lasts as long as its slowest run, so the lanes are refilled from those that wait.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import select

T = TypeVar("T")

_LEAST_OCCUPANCY = 0.8
"""With fewer lanes busy they are refilled, which copies the block."""


def map_lanes(lanes: int | None, function: Callable[..., T], *block: Any) -> T:
    """Return `function` of each run. Without `lanes` there is one run, with no leading axis."""
    if lanes is None:
        return function(*block)
    if lanes == 1:
        return jax.lax.map(lambda run: function(*run), block)
    if lanes >= (runs := _count_runs(block)):
        return jax.vmap(function)(*block)
    # `lax.map` with a `batch_size` fails on an output of size zero. The lanes divide the runs.
    rounds = jax.tree.map(lambda a: a.reshape(runs // lanes, lanes, *a.shape[1:]), block)
    found = jax.lax.map(lambda each: jax.vmap(function)(*each), rounds)
    return jax.tree.map(lambda a: a.reshape(runs, *a.shape[2:]), found)


def repeat_in_lanes(
    lanes: int | None, is_due: Callable[[T], Array], update: Callable[[T], T], block: T
) -> T:
    """Return the `block` once each run has been updated for as long as it `is_due`."""
    if lanes is None or lanes == 1:
        return map_lanes(lanes, lambda run: jax.lax.while_loop(is_due, update, run), block)
    are_due = jax.vmap(is_due)

    def update_due(runs: T) -> T:
        # The loops within an update wait for every lane, so the idle ones mimic a busy one.
        due = are_due(runs)
        busy = jax.tree.map(lambda a: a[jnp.argmax(due)], runs)
        return jax.vmap(lambda on, run: select(on, update(select(on, run, busy)), run))(due, runs)

    def repeat(runs: T, least: Any) -> T:
        return jax.lax.while_loop(lambda runs: are_due(runs).sum() > least, update_due, runs)

    if lanes >= _count_runs(block):
        return repeat(block, 0)

    def refill(block: T) -> T:
        due = are_due(block)
        order = jnp.argsort(~due)
        least = (due.sum() > lanes) * int(_LEAST_OCCUPANCY * lanes)
        updated = repeat(jax.tree.map(lambda a: a[order[:lanes]], block), least)
        return jax.tree.map(lambda a, b: a.at[order[:lanes]].set(b), block, updated)

    return jax.lax.while_loop(lambda block: are_due(block).any(), refill, block)


def _count_runs(block: Any) -> int:
    return len(jax.tree.leaves(block)[0])
