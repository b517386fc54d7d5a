"""The smoothing under which `check` shows a point at its best.

Each width gives a valid bound on the stationarity, so the search can only fail to find the least.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import with_entry, xp
from jaxpen._base.control import fori_loop, select
from jaxpen._nlp.flat import FlatProblem


def ideal_widths(flat: FlatProblem, x: Array, rows: Array, otherwise: Array) -> tuple[Array, Array]:
    """Each term's width at `x` on a sample of `rows`, if its margins vary, and their spread."""
    widths, spreads = list(otherwise), list(0 * otherwise)
    for index, sequence in flat.tails.items():
        spreads[index] = spread = sequence.spread(x)
        ideal = sequence.term.ideal_width(spread, rows[index].astype(x.dtype))
        widths[index] = xp.where((spread > 0) & xp.isfinite(spread), ideal, otherwise[index])
    return xp.array(widths), xp.array(spreads)


def best_smoothed(
    flat: FlatProblem, x: Array, draws: int, stationarity: Callable[[FlatProblem], Array]
) -> FlatProblem:
    """`flat` with those of the widths that `solve` may end on that give the least stationarity."""
    ones = xp.ones(len(flat.terms), x.dtype)
    ideal, _ = ideal_widths(flat, x, draws * ones, ones * flat.epsilon**0.5)
    rungs = int(np.log(flat.epsilon) * 0.75 / np.log(0.25)) + 2
    ladders = [
        [(index, factor) for factor in factors]
        for index, rows in flat.tails.items()
        if not rows.is_stream
        for factors in [[2, 1, 0.5] if rows.term.tail.is_chance else 4.0 ** (2 - np.arange(rungs))]
    ]
    trials = [trial for ladder in ladders for trial in ladder] * min(len(ladders), 2)
    if not trials:
        return flat.smoothed(ideal, 0 * ones)
    indices, factors = zip(*trials, strict=True)

    def attempt(number: Any, best: tuple[Array, Array]) -> tuple[Array, Array]:
        index, factor = xp.array(indices)[number], xp.array(factors, x.dtype)[number]
        widths = with_entry(best[0], index, ideal[index] * factor)
        found = stationarity(flat.smoothed(widths, 0 * ones))
        return select(found < best[1], (widths, found), best)

    widths, _ = fori_loop(np.int32(len(trials)), attempt, (ideal, np.inf * ones[0]))
    return flat.smoothed(widths, 0 * ones)
