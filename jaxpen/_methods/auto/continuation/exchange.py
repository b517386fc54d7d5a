"""The rounds of a limit on every row. When steps end on its working set, violated rows come in.

No tolerance applies to the rows, so each is shifted inside its limit by what rounding could add.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when
from jaxpen._base.counts import Work
from jaxpen._base.linalg import norm
from jaxpen._base.status import RUNNING, Status
from jaxpen._methods.auto.continuation.sample import Evaluation
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.every_row import WorkingSet
from jaxpen._terms.working_set import Candidates
from jaxpen._verify.faults import typical_sizes

_RUNAWAY = 16
"""A point that has grown by this factor since the last pass may be on a ray that a row blocks."""
_ASTRAY = 0.1
"""If it is then so far outside a row, as a share of its size, it is a poor start for a round."""
_MET, _KEPT = 0.5, 0.4
"""The share of its shift by which steps hold a row inside, and that by which it must be."""
_AMPLE = 4
"""A shift of more than this multiple of what a row needs costs the objective for nothing."""
_SHIFT_SHARE = 0.1
"""The share of the tolerance that such shifts may take."""
_NARROW = 1 / 8
"""The share of a shift that still covers the rounding of the point itself."""
_MOST_MISSES = 8
"""After so many steps that miss the shifts within the tolerance, more will not meet them."""
_MOST_RETRIES = 3


class Limit(NamedTuple):
    """The state of one limit on every row."""

    working_set: WorkingSet
    shares: Array
    """For each slot, its part in holding the last round's solution."""
    noise: Array
    """Added to each shift, once steps have failed to meet those that rounding calls for."""
    room: Array
    """For each slot, the share of its shift that the other constraints leave room for."""


class Exchange(NamedTuple):
    """The state of the exchange."""

    limits: dict[int, Limit]
    """By the index of their terms."""
    anchor: Array
    """The point of the latest pass at which the steps had not gone astray."""
    objective: Array
    """The objective there; infinite at the start."""
    reach: Array
    """For each parameter, the size beyond which the point has run away from the last pass."""
    retries: Array
    """How often a round that ends infeasible may yet be repeated from the start."""
    misses: Array
    """The latest steps in a row that missed the shifts by less than the tolerance."""
    uncharged: Array
    """The passes that the counts do not show yet."""

    @property
    def working_sets(self) -> dict[int, WorkingSet]:
        return {index: limit.working_set for index, limit in self.limits.items()}


class Outcome(NamedTuple):
    """The fields of a `Round` that the exchange reads."""

    evaluation: Evaluation
    weights: list[Array]
    status: Array
    is_settled: Array
    is_ready: Array
    tols: Array
    sizes: Array
    origin: Array
    returned: Array
    """The point that the run would return, which at a kink is not quite that of the steps."""

    @property
    def objective(self) -> Array:
        return self.evaluation.moments[0].mean.value[0]


class Exchanged(NamedTuple):
    state: Exchange
    begins_round: Array
    restarts: Array
    """Whether it has other rows or another point, and so begins afresh at the anchor."""


def no_exchange(flat: FlatProblem) -> Exchange | None:
    zero, none = xp.zeros((), flat.dtype), xp.int32(0)
    limits = {}
    for index, term in flat.row_limits.items():
        ones = xp.ones(term.size, flat.dtype)
        limits[index] = Limit(term.empty_set(), 0 * ones, zero, ones)
    unknown = xp.zeros(flat.n, flat.dtype)
    return Exchange(limits, unknown, zero + np.inf, unknown, none, none, none) if limits else None


def init_exchange(flat: FlatProblem, empty: Exchange, x: Array) -> Exchange:
    """Return the working sets of the rows that are nearest to their limit at the start."""
    limits, sizes, is_feasible = {}, typical_sizes(x), xp.array(True)
    for index, term in flat.row_limits.items():
        found = Candidates(term, x, sizes)
        chosen = found.working_set(found.exchange(xp.zeros(term.size, x.dtype)), found.allowances)
        limits[index] = empty.limits[index]._replace(working_set=chosen)
        is_feasible &= found.survey.largest <= 0
    retries = (_MOST_RETRIES * is_feasible * (not flat.is_affine.all())).astype(np.int32)
    return empty._replace(
        limits=limits, anchor=x, reach=_RUNAWAY * sizes, retries=retries, uncharged=xp.int32(1)
    )


def meets_row_shifts(flat: FlatProblem, evaluation: Evaluation) -> Array:
    """Return whether the working sets hold as closely as the rows need, whatever `tol` is."""
    is_met = xp.array(True)
    for index, term in flat.row_limits.items():
        values = evaluation.moments[index].mean.value
        is_met &= (values <= (1 - _MET) * xp.maximum(term.working_set.shifts, 0)).all()
    return is_met


def exchange_rows(flat: FlatProblem, old: Exchange, now: Outcome) -> tuple[Exchanged, list[Work]]:
    """Make a pass over each table if one is due, and return the next round's working sets."""
    x, no = now.evaluation.x, xp.array(False)
    largest = xp.array([now.evaluation.moments[n].mean.value.max() for n in old.limits]).max()
    misses = (old.misses + 1) * ((largest <= now.tols[1]) & ~meets_row_shifts(flat, now.evaluation))
    is_stuck = misses >= _MOST_MISSES
    now = now._replace(is_ready=now.is_ready | is_stuck, is_settled=now.is_settled | is_stuck)
    # More rows only raise the objective. Above the last round's, a long move is on no ray.
    runs_away = (xp.abs(x) > old.reach).any() & (now.objective < old.objective)
    is_due = now.is_settled | (now.status != RUNNING) | runs_away
    is_due &= now.status != Status.NONFINITE
    kept = Exchanged(old._replace(misses=misses * ~is_due, uncharged=0 * old.uncharged), no, no)
    passes, tables = old.uncharged + is_due, [term.table for term in flat.row_limits.values()]
    work = [Work(passes, table.work(table.population, derivatives=0)) for table in tables]
    return when(is_due, lambda kept: _exchange(flat, kept.state, now), kept), work


def _exchange(flat: FlatProblem, old: Exchange, now: Outcome) -> Exchanged:
    x, no = now.evaluation.x, xp.array(False)
    limits, is_changed, has_new_rows, is_astray = {}, no, no, no
    has_grown = (xp.abs(x) > _RUNAWAY * typical_sizes(old.anchor)).any()
    for index, term in flat.row_limits.items():
        found, before = Candidates(term, now.returned, now.sizes), old.limits[index].working_set
        revised, is_due = _revise(old.limits[index], found, index, now)
        limits[index] = select(is_due, revised, old.limits[index])
        after = limits[index].working_set
        is_new = ((after.rows != before.rows) | (after.entries != before.entries)).any()
        is_far_outside = has_grown & (found.distances().max() > _ASTRAY)
        is_astray |= is_new & (is_far_outside | (found.survey.largest == np.inf))
        is_changed, has_new_rows = is_changed | is_due, has_new_rows | is_new
    # Rows that were left out may have let the steps into a basin that has no feasible point.
    retries = (now.status == Status.INFEASIBLE) & ~is_changed & (old.retries > 0)
    retries &= (old.anchor != now.origin).any()
    anchor = xp.where(retries, now.origin, xp.where(is_astray, old.anchor, x))
    reach = _RUNAWAY * xp.maximum(now.sizes, xp.abs(x))
    objective = xp.where(is_astray, old.objective, now.objective)
    new = Exchange(
        limits, anchor, objective, reach, old.retries - retries, old.misses, old.uncharged
    )
    return Exchanged(new, is_changed | retries, has_new_rows | retries)


def _revise(old: Limit, found: Candidates, index: int, now: Outcome) -> tuple[Limit, Array]:
    """Return the limit's next state, and whether that is worth a round."""
    slots, held = found.slots, old.working_set.shifts
    values, margins = now.evaluation.moments[index].mean.value, found.margins[:slots]
    is_used = (held > -np.inf) & xp.isfinite(margins)
    excess = found.distances(_KEPT * found.allowances)
    # Rows that steps leave violated would let in any number that are no worse. And what some of
    # the rows cannot meet, all of them cannot.
    enters = excess[slots:].max() > 2 * xp.maximum(excess[:slots].max(), 0)
    enters &= now.status != Status.INFEASIBLE

    has_ended = (now.status != RUNNING) | now.is_ready
    new = select(has_ended & ~enters, _treat_unmet_shifts(old, found, index, now), old)
    # The shift also makes up for the smoothing of kinks, and for the move onto them.
    offsets = xp.where(is_used, xp.maximum(margins + held - values, 0), 0)
    shifts = found.allowances + new.noise
    wanted = (shifts[:slots] + offsets / _KEPT) * new.room
    is_short = is_used & (excess[:slots] > 0) & (held < _KEPT / _MET * wanted)
    surplus = xp.maximum(held - xp.maximum(wanted, _AMPLE * found.allowances[:slots]), 0)
    is_long = norm(now.weights[index] * surplus) > _SHIFT_SHARE * now.tols[0]

    own = xp.arange(slots, dtype=np.int32)
    # The multipliers of a round that was cut short say little, and must not evict those rows.
    is_solved = now.is_settled & (now.status == RUNNING)
    shares = xp.where(is_solved, found.shares(now.weights[index]), old.shares)
    sources = when(enters, lambda _: found.exchange(shares), own)
    is_due = (sources != own).any() | (now.is_ready & (is_short.any() | is_long))
    is_due |= (new.noise != old.noise) | (new.room != old.room).any()
    chosen = found.working_set(sources, xp.concatenate([wanted, shifts[slots:]]))
    stays = sources == own
    return Limit(chosen, shares * stays, new.noise, xp.where(stays, new.room, 1)), is_due


def _treat_unmet_shifts(old: Limit, found: Candidates, index: int, now: Outcome) -> Limit:
    """Widen shifts that steps have missed, in case `fn` is noisy. If that fails, narrow them."""
    held, values = old.working_set.shifts, now.evaluation.moments[index].mean.value
    is_unmet = (held > 0) & (values > (1 - _MET) * held * (now.status == RUNNING))
    # A run that ends much further out than a shift is long has another cause.
    outside = found.distances()[: found.slots]
    lengths = found.distances(found.allowances + old.noise)[: found.slots] - outside
    is_unmet &= now.is_ready | (outside.max() <= _AMPLE * xp.where(is_unmet, lengths, 0).max())
    affordable = _SHIFT_SHARE * xp.fmin(now.tols[0] / norm(now.weights[index]), now.tols[1])
    widens = is_unmet.any() & (old.noise == 0) & (old.room == 1).all()
    widens &= affordable > _AMPLE * xp.where(is_unmet, held, 0).max()
    room = xp.where(is_unmet & ~widens, _NARROW * (old.room == 1), old.room)
    noise = xp.where(widens, affordable, old.noise * (room == 1).all())
    return old._replace(noise=noise, room=room.astype(old.room.dtype))
