"""The widths over which jumps are smoothed.

On draws they are halved until doubling them changes little, as in Lepski's (1991) method. A table's
follow from its size, and its constraints are shifted until its own rows meet them.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import Work
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._methods.auto.continuation.sample import Sample
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.noise import dispersion
from jaxpen._problem.box import Box
from jaxpen._terms.jumping_term import (
    LAST_SHARE,
    LEAST_SHARE,
    JumpWidths,
    first_share,
    has_jumps,
    measure_scales,
    no_widths,
    takes_shifts,
)
from jaxpen._terms.term import TermOracle
from jaxpen._verify.jumps import estimate_bias, read_tables
from jaxpen._verify.widths import own_sizes

_SCALE_SLACK = 2.0
_BIAS_SHARE = 0.2
"""Of the tolerance."""
_CLEAR_OF_NOISE = 2
"""In standard errors of the gradient, of which the estimate of its bias has about half."""
_SLOW_TRIALS = 16
_TABLE_ROUNDS, _FREE_SHIFTS = 8, 4
"""A table's widths may change so often. After so many shifts, an inequality's only tighten."""


class JumpSmoothing(NamedTuple):
    """The state for one term. On draws its widths are a `share` of their `scales`."""

    setting: JumpWidths
    scales: Array
    share: Array
    rounds: Array
    """Those in which a table's widths changed, and then its shifts."""


def no_jump_smoothing(flat: FlatProblem) -> tuple[JumpSmoothing, ...] | None:
    def blank(term: TermOracle) -> JumpSmoothing:
        setting = no_widths(term, flat.dtype)
        share = xp.asarray(first_share(term), flat.dtype)
        return JumpSmoothing(setting, setting.widths, share, xp.zeros(2, np.int32))

    return tuple(blank(flat.terms[index]) for index in flat.jumping) or None


def init_jump_smoothing(
    flat: FlatProblem, old: tuple[JumpSmoothing, ...], x: Array
) -> tuple[JumpSmoothing, ...]:
    """Draws are searched for jumps at the start. A table waits until its steps are slow."""

    def init(index: int, state: JumpSmoothing) -> JumpSmoothing:
        term = flat.terms[index]
        state = state._replace(
            setting=state.setting._replace(is_on=state.setting.is_on | term.is_step)
        )
        is_due = math.isinf(term.population) or state.setting.is_on
        return when(is_due, lambda state: _search(term, flat.box, state, x, x), state)

    return tuple(map(init, flat.jumping, old))


def _search(
    term: TermOracle, box: Box | None, state: JumpSmoothing, x: Array, origin: Array
) -> JumpSmoothing:
    """Return `state` with the widths that suit `x`, if it is on or a jump is found there."""
    found = _rescale(state, measure_scales(term, box, x, own_sizes(x, origin)))
    is_on = state.setting.is_on | has_jumps(term, box, x, found.setting.widths)
    return select(is_on, found._replace(setting=found.setting._replace(is_on=is_on)), state)


def update_jump_smoothing(
    sample: Sample, old: tuple[JumpSmoothing, ...], now: Any, is_due: Array
) -> tuple[tuple[JumpSmoothing, ...], list[Work]]:
    """Return the smoothing for the next round, given the `Round` that is `now` under way."""
    flat, x = sample.flat, now.evaluation.x
    stated, new = flat.stated_jumps, list(old)
    is_coarse, chunks = xp.array(False), xp.zeros(len(flat.terms), np.int32)
    if any(math.isinf(flat.terms[index].population) for index in flat.jumps):
        is_coarse, chunks = when(
            is_due & now.is_solved, lambda _: _find_bias(sample, now), (is_coarse, chunks)
        )
    for number, (index, state) in enumerate(zip(stated.jumping, old, strict=True)):
        term = stated.terms[index]

        def update(state: JumpSmoothing, index: int = index, term: Any = term) -> JumpSmoothing:
            scales = measure_scales(term, flat.box, x, own_sizes(x, now.origin))
            if math.isfinite(term.population):
                return _update_table(flat, index, state, scales, now)
            is_off = (scales > _SCALE_SLACK * state.scales) | (_SCALE_SLACK * scales < state.scales)
            falls = is_coarse | (now.is_solved & (state.share > LAST_SHARE))
            # Scales that shrink narrow the widths enough for one round.
            falls &= (state.share > LEAST_SHARE) & ~(is_off & (scales < state.scales)).all()
            share = xp.where(falls, state.share / 2, state.share)
            return _rescale(state._replace(share=share), xp.where(is_off, scales, state.scales))

        is_slow = now.trials + 1 >= (0 if math.isinf(term.population) else _SLOW_TRIALS)
        search = functools.partial(_search, term, flat.box, x=x, origin=now.origin)
        found = when(is_due & is_slow & ~state.setting.is_on, search, state)
        new[number] = when(is_due & state.setting.is_on, update, found)
    rows = {n: s for n in flat.jumps if (s := flat.sequences[n])}
    return tuple(new), [Work(chunks[n], s.term.work(s.chunk_rows)) for n, s in rows.items()]


def _rescale(state: JumpSmoothing, scales: Array) -> JumpSmoothing:
    scales = scales.astype(state.scales.dtype)
    setting = state.setting._replace(widths=state.share * scales)
    return state._replace(setting=setting, scales=scales)


def _find_bias(sample: Sample, now: Any) -> tuple[Array, Array]:
    """Return whether the smoothing is too coarse, and the chunks that were read."""
    flat, (x, moments, *_), at = sample.flat, now.evaluation, now.evaluation.at
    multipliers = xp.concatenate(now.weights)[1:]
    bias = estimate_bias(flat, x, moments, now.weights, sample.key)
    variances, typical, _ = dispersion(flat, x, moments, multipliers)
    errors = xp.sqrt(dot(divide(1, sample.rows(now.size).astype(x.dtype)), variances))
    # What holds a parameter on its bound takes up a bias as well.
    force = xp.abs(at.gradient + dot(multipliers, at.jacobian))
    is_held = False if flat.box is None else (x <= flat.box.lower) | (x >= flat.box.upper)
    is_slack = flat.is_inequality & (at.values < -2 * bias.values)
    found = xp.concatenate([bias.gradient - is_held * force, bias.values * ~is_slack])
    clear = xp.maximum(found - xp.where(now.is_ready, 1, _CLEAR_OF_NOISE) * errors, 0)
    by_norm = xp.array(list(map(norm, xp.split(clear, [flat.n])))) > _BIAS_SHARE * now.tols
    # In other units, a large neighbour would hide a parameter's bias.
    by_entry = clear[: flat.n] > now.relative_tol * typical[: flat.n]
    return by_norm.any() | by_entry.any(), bias.chunks


def _update_table(
    flat: FlatProblem, index: int, state: JumpSmoothing, widths: Array, now: Any
) -> JumpSmoothing:
    is_off = (widths != state.scales).any() & (state.rounds[0] < _TABLE_ROUNDS)
    rescaled = _rescale(state, widths)._replace(rounds=state.rounds + np.array([1, 0], np.int32))
    if not takes_shifts(term := flat.terms[index]):
        return select(is_off, rescaled, state)

    def shift(state: JumpSmoothing) -> JumpSmoothing:
        smoothed = [each.mean for each in now.evaluation.moments]
        own, done = read_tables(flat, now.evaluation.x, smoothed)[index], state.rounds[1]
        change, is_free = own - smoothed[index].value, done < _FREE_SHIFTS
        is_due = is_free & (xp.abs(own) > now.tols[1])
        if term.is_inequality:
            is_due &= now.weights[index] > 0
            # The rows move in steps, so each further shift is longer.
            change *= xp.where(is_free, 1, 1.5 ** (done - _FREE_SHIFTS).astype(own.dtype))
            is_due |= own > now.tols[1]
        setting = state.setting._replace(shifts=state.setting.shifts + xp.where(is_due, change, 0))
        return state._replace(
            setting=setting, rounds=state.rounds + xp.array([0, is_due.any()], np.int32)
        )

    return select(is_off, rescaled, when(now.is_ready & ~is_off, shift, state))
