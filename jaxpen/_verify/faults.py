"""Faults in the terms that small residuals would not show, sought at the end of a run."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, while_loop
from jaxpen._base.counts import Counts
from jaxpen._base.keys import key_words
from jaxpen._base.linalg import norm
from jaxpen._base.status import Fault
from jaxpen._nlp.flat import FlatProblem
from jaxpen._terms.indices import may_read_out_of_range, reads_out_of_range
from jaxpen._verify.residuals import Residuals
from jaxpen._verify.slopes import SlopeCheck, check_slopes, doubtful_terms


class Findings(NamedTuple):
    faults: Array
    """A `Fault` for each term."""
    hidden_slope: Array
    """The steepest fall that a derivative hides, for each unit of the user's length."""
    lower_point: Array
    """Past a concave kink at the point, a lower one. Otherwise the point itself."""
    entry: Array
    """If an exact constraint has a false slope, which of its entries does."""


def is_doubtful(flat: FlatProblem) -> bool:
    """Return whether the terms' operations leave room for a fault."""
    return bool(doubtful_terms(flat)) or any(map(may_read_out_of_range, flat.terms))


def typical_sizes(x: Array) -> Array:
    """Return sizes for `find_faults`, where no method has measured the parameters' units."""
    return xp.maximum(xp.abs(x), xp.where(x.any(), norm(x) / len(x) ** 0.5, 1))


def find_faults(
    flat: FlatProblem, x: Array, found: Residuals, sizes: Array, key: Array, counts: Counts
) -> tuple[Findings, Counts]:
    """Search the terms about `x`, whose residuals are `found`, as they were stated.

    Args:
        sizes: For each parameter, a move that would change the terms a good deal.
    """
    check, entry = SlopeCheck(xp.int32(-1), xp.zeros((), x.dtype), x), xp.int32(0)
    if doubtful_terms(flat):
        check, entry, counts = _locate_false_slope(flat, x, found, sizes, key, check, counts)
    is_stray = [may_read_out_of_range(t) and reads_out_of_range(t, x, key) for t in flat.terms]
    faults = xp.where(xp.arange(len(flat.terms)) == check.term, Fault.SLOPE, Fault.NONE)
    faults = xp.where(xp.array(is_stray), Fault.INDEX, faults).astype(np.int32)
    return Findings(faults, check.hidden_slope, check.lower_point, entry), counts


def _locate_false_slope(
    flat: FlatProblem,
    x: Array,
    found: Residuals,
    sizes: Array,
    key: Array,
    none: SlopeCheck,
    counts: Counts,
) -> tuple[SlopeCheck, Array, Counts]:
    """Check the slopes. Then bisect a faulty term's entries, by leaving out half its multipliers.

    One loop does both, so that a compiled run holds the check once.
    """
    lengths = [term.size for term in flat.constraints]
    owners = np.repeat(np.arange(1, len(flat.terms)), lengths)
    entries = np.concatenate([np.arange(length) for length in [0, *lengths]])
    searched = np.array([1 if term.source else term.size for term in flat.terms], np.int32)

    def poll(search: tuple[Any, ...]) -> tuple[Any, ...]:
        first, low, high, counts = search
        middle, is_first = (low + high) // 2, first.term < 0
        is_kept = (first.term != owners) | ((low <= entries) & (middle > entries))
        kept = found._replace(multipliers=xp.where(is_kept, found.multipliers, 0))
        check, counts = check_slopes(flat, x, kept, sizes, key_words(key), counts)
        whole = 0 * low, xp.where(check.term < 0, 0, xp.asarray(searched)[check.term])
        half = select(check.term == first.term, (low, middle), (middle, high))
        return select(is_first, check, first), *select(is_first, whole, half), counts

    start = none, xp.int32(0), xp.int32(2), counts
    check, entry, _, counts = while_loop(lambda search: search[2] - search[1] > 1, poll, start)
    return check, entry, counts
