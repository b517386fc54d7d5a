"""Whether the standard errors rest on a guess about which tables are the same rows.

Tables of one length are paired by position. That is right if they are the same rows, and harmless
if they are independent, unless the order of the rows alone correlates them. Pairing each row with
its partner's neighbour tells: that keeps what the order gives, and loses what the rows share.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import epsilon
from jaxpen._sensitivity.regularity import Defect
from jaxpen._sensitivity.system import KKTVector
from jaxpen._sensitivity.variances import Variances

Group = tuple[tuple[int, ...], ...]
"""Tables of one length, by their terms' indices, in blocks that are known to be the same rows."""

_MATERIAL = 0.1
"""A change of a variance by this share, and so of a standard error by half of it, matters."""
_SIGNIFICANCE, _SIGNIFICANCE_ALONE = 1.5, 3.5
"""In standard errors, beyond what the largest of so many comparisons has by chance."""


class Tables(NamedTuple):
    groups: tuple[Group, ...]
    is_stated: bool
    """Whether the user has said that the groups are independent."""


class Pairings(NamedTuple):
    """What a group adds to the variances. With one block there is only `paired`."""

    paired: Any
    apart: Any = None
    shifted: Any = None


def judge_pairing(
    tables: Tables,
    parts: Sequence[Pairings],
    rows: Sequence[float],
    total: Variances,
    scales: KKTVector,
) -> Array:
    """Return the `Defect` of the pairing. `parts` and `rows` have an entry for each group."""
    if tables.is_stated or sum(map(len, tables.groups)) < 2:
        return xp.asarray(int(Defect.NONE))
    total = _floor_variances(total, scales)
    material = jax.tree.map(lambda a: _MATERIAL * a, total.geometric_mean(total))
    groups = list(zip(parts, rows, strict=True))
    is_ordered, may_overlap = [xp.array(False)], [xp.array(False)]
    for part, count in groups:
        if part.apart is not None:
            is_ordered.append(_is_correlated_by_order(part, count, material))
    for (first, count), (second, other_count) in itertools.combinations(groups, 2):
        # At most the shorter table's rows are shared.
        factor = 2 * math.sqrt(min(count, other_count) / max(count, other_count))
        pairs = zip(first.paired.geometric_mean(second.paired), material, strict=True)
        may_overlap += [(factor * most > least).any() for most, least in pairs]
    cases = [xp.array(is_ordered).any(), xp.array(may_overlap).any()]
    return xp.select(cases, [Defect.ORDERED_TABLES, Defect.UNEQUAL_TABLES], Defect.NONE)


def _is_correlated_by_order(part: Pairings, rows: float, material: Variances) -> Array:
    by_chance = math.sqrt(2 * math.log(sum(a.size for a in material)))

    def in_field(paired: Array, apart: Array, shifted: Array, size: Array, least: Array) -> Array:
        own, by_order, error = xp.abs(paired - apart), xp.abs(shifted - apart), size / rows**0.5
        is_clear = xp.minimum(own, by_order) > (by_chance + _SIGNIFICANCE) * error
        # Rows that are paired, but one place out, correlate only when they are shifted.
        is_clear |= by_order > (by_chance + _SIGNIFICANCE_ALONE) * error
        return (is_clear & (by_order > own / 2) & (xp.maximum(own, by_order) > least)).any()

    sizes = part.apart.geometric_mean(part.apart)
    return xp.array(jax.tree.map(in_field, *part, sizes, material)).any()


def _floor_variances(total: Variances, scales: KKTVector) -> Variances:
    """Return `total`, raised where it may be rounding error, as for a parameter that is fixed."""
    squares = xp.concatenate(scales) ** 2
    variances = xp.concatenate([xp.diag(total.covariance), total.multipliers])
    of_x, others = xp.split(
        epsilon(squares) * (variances / squares).max() * squares, [len(scales.x)]
    )
    return Variances(total.covariance + xp.diag(of_x), total.objective, total.multipliers + others)
