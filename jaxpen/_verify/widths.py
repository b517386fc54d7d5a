"""The smoothing under which `check` shows a point at its best.

Each width gives a valid bound on the stationarity, so the search can only fail to find the least.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import with_entry, xp
from jaxpen._base.control import fori_loop, select, while_loop
from jaxpen._nlp.flat import FlatProblem
from jaxpen._terms.jumping_term import (
    LAST_SHARE,
    LEAST_SHARE,
    first_share,
    has_jumps,
    measure_scales,
    no_widths,
)
from jaxpen._verify.faults import typical_sizes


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


def own_sizes(x: Array, origin: Array) -> Array:
    """Return each parameter's larger size at the two points, or a typical one if that is zero."""
    largest = xp.maximum(xp.abs(x), xp.abs(origin))
    return xp.where(largest > 0, largest, typical_sizes(x))


def best_jump_widths(
    flat: FlatProblem, x: Array, stationarity: Callable[[FlatProblem], Array]
) -> FlatProblem:
    """`flat` with the jumps that are found at `x` smoothed, on draws as narrowly as is best."""
    first = {}
    for index in flat.jumping:
        term, sizes = flat.terms[index], own_sizes(x, x)
        widths = first_share(term) * measure_scales(term, flat.box, x, sizes)
        is_on = term.is_step | has_jumps(term, flat.box, x, widths)
        first[index] = no_widths(term, x.dtype)._replace(is_on=is_on, widths=widths)
    drawn = [index for index in first if math.isinf(flat.terms[index].population)]

    def narrowed(share: Array) -> FlatProblem:
        shares = {n: share * LAST_SHARE / 2 / first_share(flat.terms[n]) for n in drawn}
        changed = {n: first[n]._replace(widths=shares[n] * first[n].widths) for n in drawn}
        return flat.smooth_jumps(first | changed)

    def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, least, best = search
        found = stationarity(narrowed(share))
        return share / 2, *select(found < least, (found, share), (least, best))

    # The bias falls with the width and the noise rises, so the search ends soon after the least.
    one = xp.ones((), x.dtype)
    if not drawn:
        return narrowed(one)
    is_on = xp.array([first[index].is_on for index in drawn]).any()

    def goes_on(search: tuple[Array, Array, Array]) -> Array:
        return is_on & (search[0] >= xp.maximum(search[2] / 4, LEAST_SHARE))

    return narrowed(while_loop(goes_on, halve, (one, np.inf * one, one))[2])
