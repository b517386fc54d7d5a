"""The rounds of continuation: the surrogate is refined each time that its problem is solved.

A secant predictor along the path of solutions starts the next round (Allgower and Georg, 1990).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import Work
from jaxpen._base.linalg import divide
from jaxpen._base.status import Status
from jaxpen._methods.auto.continuation.exchange import Outcome, exchange_rows
from jaxpen._methods.auto.continuation.jump_widths import update_jump_smoothing
from jaxpen._methods.auto.continuation.kink_width import update_kink_width
from jaxpen._methods.auto.continuation.sample import Sample
from jaxpen._methods.auto.continuation.smoothing import (
    WIDTH_PERIOD,
    Round,
    Smoothing,
    no_kinks,
    update_mixtures,
    update_tail_smoothing,
)
from jaxpen._nlp.landing import Landing

_MOST_ROUNDS = 100


class Refinement(NamedTuple):
    """The next smoothing. If it begins a round, the steps go on from `start` on `size`."""

    smoothing: Smoothing
    begins_round: Array
    is_reshaped: Array
    """Whether derivatives have changed. A shift changes none, so what steps have learnt holds."""
    shifts: Array
    """For each term, what the new smoothing adds to its value."""
    start: Array
    size: Array
    least_tols: Array
    """The default tolerance gives way to the gap that the finest width leaves."""
    sums: Array
    """The sizes to which rounding the point would disturb each residual."""
    is_as_stated: Array
    """Whether the residuals of the round that `now` describes are those of the user's problem."""
    work: list[Work]
    restarts: Any = False
    """Whether the constraints are others, so that the steps must begin as from a new start."""


def refine_smoothing(sample: Sample, old: Smoothing, now: Round) -> Refinement:
    """Return the smoothing after an iteration, which is `old` unless a round has ended."""
    flat = sample.flat
    new, least_tols, work = _update_widths(sample, old, now)
    before, after = (xp.append(each.widths, each.kink_width) for each in (old, new))
    x, is_first = now.evaluation.x, (before[-1] == 0) & (after[-1] > 0)
    is_sharper = now.is_solved & ((after == before / 4) & (before > 0)).any()
    share = xp.full((), 1 / 4, flat.dtype)
    if old.kinks is not None and new.kinks is not None:
        falls, last = now.is_solved & (after[-1] < before[-1]), old.kinks.last_width
        share = xp.where(falls, divide(before[-1] - after[-1], last - before[-1]), share)
        is_sharper |= falls
        new = new._replace(
            kinks=new.kinks._replace(last_width=xp.where(is_sharper, before[-1], last)),
            # Another width has another bias, which a `Chance`'s shift must make up for.
            counted=new.counted * (after[-1] == before[-1]),
        )
    # As the widths fall, the solution moves along a path that becomes straight.
    ahead = flat.representable(x + share * (x - old.last_solution))
    start = xp.where(is_sharper & xp.isfinite(ahead).all(), ahead, x)
    start = xp.where((now.status == Status.UNBOUNDED) & (after[-1] < before[-1]), now.origin, start)
    solution = xp.where(is_sharper, x, xp.where(is_first, np.nan, old.last_solution))

    is_reshaped, is_shifted = (after != before).any(), (new.shifts != old.shifts).any()
    for pair in zip(*(jax.tree.leaves((a.mixtures, a.jumps)) for a in (old, new)), strict=True):
        is_reshaped |= (pair[0] != pair[1]).any()
    rounds = new.rounds + (is_reshaped | is_shifted)
    refined = Refinement(
        smoothing=new._replace(last_solution=solution, rounds=rounds),
        begins_round=rounds > old.rounds,
        is_reshaped=is_reshaped,
        shifts=new.shifts - old.shifts,
        start=xp.where(is_first, now.best_point, start),
        # Kinks are sharpened while the sample is small, where a round is cheap.
        size=xp.where(after[-1] != before[-1], now.size, now.next_size),
        least_tols=least_tols,
        sums=now.sums if new.kinks is None else xp.array([new.kinks.sums, now.sums[1]]),
        is_as_stated=~xp.asarray(flat.curves_in_few_rows) & (not flat.tails),
        work=work,
    )
    return refined if old.exchange is None else _with_exchange(sample, refined, now)


def _with_exchange(sample: Sample, refined: Refinement, now: Round) -> Refinement:
    """Return `refined`, with new working sets if the limits on every row call for them."""
    assert refined.smoothing.exchange is not None
    new, returned = refined.smoothing, now.evaluation.x
    if new.kinks is not None:
        share = new.kinks.landing_share * (now.is_ready & ~refined.begins_round)
        returned = Landing(new.last_solution, share).of(sample.flat, returned)
    outcome = Outcome._make([*(getattr(now, name) for name in Outcome._fields[:-1]), returned])
    found, work = exchange_rows(sample.flat, refined.smoothing.exchange, outcome)
    return refined._replace(
        smoothing=refined.smoothing._replace(exchange=found.state),
        begins_round=refined.begins_round | found.begins_round,
        is_reshaped=refined.is_reshaped | found.begins_round,
        start=xp.where(found.restarts, found.state.anchor, refined.start),
        is_as_stated=xp.array(False),
        work=refined.work + work,
        restarts=found.restarts,
    )


def _update_widths(
    sample: Sample, old: Smoothing, now: Round
) -> tuple[Smoothing, Array, list[Work]]:
    """All widths may fall together, since a step that one calls for must cross the others."""
    new, floor, work = old, 0 * now.tols[0], []
    is_due = now.is_settled | ((now.trials + 1) % WIDTH_PERIOD == 0)
    is_due &= now.may_update & (old.rounds < _MOST_ROUNDS)
    if tails := sample.flat.tails:
        idle = old, floor, 0 * old.counted
        new, floor, drawn = when(is_due, lambda _: update_tail_smoothing(sample, old, now), idle)
        work = [Work(drawn[n], s.term.work(s.chunk_rows, derivatives=0)) for n, s in tails.items()]
    if rare := sample.flat.rare:
        none = xp.zeros(len(rare), np.int32)
        new, drawn = when(is_due, lambda _: update_mixtures(sample, new, now), (new, none))
        terms = (sample.flat.terms[index] for index in rare)
        work += [Work(n, t.work(1, derivatives=0)) for n, t in zip(drawn, terms, strict=True)]
    if old.jumps is not None:
        jumps, read = update_jump_smoothing(sample, old.jumps, now, is_due)
        new, work = new._replace(jumps=jumps), work + read
    floors = xp.array([floor, 0 * floor])
    # Smoothing a term's jumps may leave it no kink.
    if old.kinks is not None and (sample.flat.sharp or sample.flat).kinked:
        is_sharpening = now.is_solved & (new.widths == old.widths / 4).any()
        kinks, least = update_kink_width(sample, old, now, is_sharpening)
        new, floors = new._replace(kinks=kinks), floors + least
    if old.jumps is not None and new.jumps is not None:
        pairs = zip(old.jumps, new.jumps, strict=True)
        is_found = xp.array([a.setting.is_on != b.setting.is_on for a, b in pairs]).any()
        # What passed for a kink may have been the jump.
        new = new._replace(kinks=new.kinks and select(is_found, no_kinks(sample.flat), new.kinks))
    return new, floors, work
