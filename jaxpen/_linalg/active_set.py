"""The active-set method of Lawson and Hanson (1974), for multipliers with sign constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import (
    for_each,
    placeholder,
    select,
    traced_once,
    when,
    while_loop,
)
from jaxpen._base.linalg import divide

_PROJECTED_FRACTIONS = (1.0, 0.5, 0.2, 0.05)
_PATIENCE = 3


class Face(NamedTuple):
    """The minimiser when multipliers outside a working set are zero, and the rest have any sign."""

    multipliers: Array
    wanted: Array
    """The multipliers outside the working set whose rise would lower the cost."""
    payload: Any
    primal_cost: Any = np.float32(0)
    """The cost of the payload, made feasible. Used only if rounding ends the search."""


class _Search(NamedTuple):
    """The state of the active-set iteration."""

    point: Array
    working: Array
    face: Face
    primal_cost: Array
    lowest: Array
    stalls: Array
    rounds: Array
    done: Array


def minimize_with_signs(
    solve_face: Callable[[Array], Face],
    cost: Callable[[Array], Array],
    signed: Array,
    working: Array,
    like: Array,
) -> tuple[Array, Face]:
    """Minimise `cost` with the `signed` multipliers non-negative, from the guess `working`.

    This is Lawson and Hanson's active-set method, which never raises the cost and so cannot cycle.
    To change many signs in a round, it adds every wanted multiplier at once and also tries
    projected steps. `like` has the multipliers' shape and dtype.

    Returns the multipliers, whose signs are always right, and the last face.
    """
    solve_face = traced_once(solve_face)
    max_rounds = 100 + 4 * min(like.size, 1000)

    def improve(search: _Search) -> _Search:
        face = solve_face(search.working)
        wrong = signed & (face.multipliers < 0)
        blocked = wrong.any()
        point = when(
            blocked,
            lambda target: _step_towards(cost, search.point, target, wrong),
            face.multipliers,
        )
        working = xp.where(
            blocked, search.working & ~(wrong & (point <= 0)), search.working | face.wanted
        )
        # Rounding can keep asking for a degenerate multiplier that gains nothing.
        reached = xp.where(blocked, search.lowest, cost(point))
        stalls = search.stalls + (~blocked & ~(reached < search.lowest))
        rounds = search.rounds + 1
        settled = ~blocked & ~face.wanted.any()
        done = settled | (stalls >= _PATIENCE) | (rounds >= max_rounds)
        lowest = xp.minimum(reached, search.lowest)
        better = settled | (search.rounds == 0) | (face.primal_cost <= search.primal_cost)
        best = select(better, (face, face.primal_cost), (search.face, search.primal_cost))
        return _Search(point, working, *best, lowest, stalls, rounds, done)

    start = _Search(
        point=xp.zeros_like(like),
        working=working | ~signed,
        face=placeholder(lambda: solve_face(working)),
        primal_cost=xp.array(np.inf, like.dtype),
        lowest=xp.array(np.inf, like.dtype),
        stalls=xp.int32(0),
        rounds=xp.int32(0),
        done=xp.array(False),
    )
    search = while_loop(lambda search: ~search.done, improve, start)
    return search.point, search.face


def _step_towards(
    cost: Callable[[Array], Array], point: Array, target: Array, wrong: Array
) -> Array:
    """The best of the step to the first sign change and of longer steps, projected."""
    crossings = xp.where(wrong, divide(point, point - target), np.inf)
    first = crossings.min()
    fractions = xp.maximum(first, xp.array((0.0, *_PROJECTED_FRACTIONS), point.dtype))

    def at(fraction: Array) -> Array:
        return xp.where(crossings <= fraction, 0, point + fraction * (target - point))

    return at(fractions[xp.argmin(for_each(lambda fraction: cost(at(fraction)), fractions))])
