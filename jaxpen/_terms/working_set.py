"""The exchange of rows between a table and the working set that stands for it.

This is the exchange method of semi-infinite programming (Hettich and Kortanek, 1993). The rows that
hold a solution stay, so on a convex problem the objective never falls from one round to the next.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import with_entry, xp
from jaxpen._base.control import while_loop
from jaxpen._base.linalg import divide, dot, epsilon, irregular, norm
from jaxpen._problem.every_row import WorkingSet
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.row_limit import RowLimit, survey_rows

_FAR = 1e6
"""In the parameters' sizes: the distance of a row that has no slope."""
_COMPARED_COLUMNS = 128
"""Longer normals are projected at random on so many, which nearly keeps their angles."""


class _Picking(NamedTuple):
    filled: Array
    sources: Array
    likeness: Array
    """For each candidate, the largest cosine between its normal and one in the working set."""
    is_open: Array


class Candidates:
    """The working set's slots, and then rows that might replace them, after a pass at `x`.

    Args:
        sizes: For each parameter, a move that would change the terms a good deal.

    Attributes:
        allowances: For each, by how much rounding might raise its margin.
    """

    def __init__(self, limit: RowLimit, x: Array, sizes: Array) -> None:
        self.survey = survey = TermGroup([limit.table])(survey_rows, None, x, limit.working_set)
        self.slots, margins = limit.size, survey.margins
        has_slope = xp.isfinite(survey.gradients).all(1) & xp.isfinite(margins)
        gradients = xp.where(has_slope[:, None], survey.gradients, 0)
        self.margins = xp.where(xp.isnan(margins), np.inf, margins)
        # No step can start from a row that has no derivative, so it waits until it is violated.
        self._is_unfit = ~has_slope & (self.margins <= 0)
        gradients *= sizes[None]
        self._slopes = norm(gradients, axis=1)
        if len(x) > _COMPARED_COLUMNS:
            sketch = irregular(len(x) * _COMPARED_COLUMNS, 0, x.dtype).reshape(len(x), -1)
            gradients = dot(gradients, sketch)
        self._normals = gradients * divide(1, norm(gradients, axis=1))[:, None]
        self.allowances = limit.allowances(x, sizes, margins, survey.gradients)

    def distances(self, shifts: Array | float = 0.0) -> Array:
        """Return how far the point is outside each row's limit, to first order."""
        values = self.margins + shifts
        found = divide(values, self._slopes, xp.where(values > 0, _FAR, -_FAR))
        return xp.where(values == -np.inf, values, xp.clip(found, -_FAR, _FAR))

    def shares(self, multipliers: Array) -> Array:
        """Return each slot's force, as a share of the largest."""
        forces = multipliers * self._slopes[: self.slots]
        return xp.nan_to_num(divide(forces, forces.max()))

    def exchange(self, shares: Array) -> Array:
        """Return for each slot the place of what it holds next, which may be its own.

        Slots with large `shares` stay longest, and then those that are nearest to their limit.
        The furthest violated rows alone may be neighbours on a grid, which would leave the problem
        ill-conditioned or unbounded. So every other row that comes in is the one whose normal is
        least like any so far, as in farthest-point clustering (Gonzalez, 1985).
        """
        slots, distances = self.slots, self.distances(self.allowances)
        held, offered = distances[:slots], distances[slots:]
        normals, rounding = self._normals[slots:], 64 * epsilon(distances)
        rows, entries = self.survey.rows[slots:], self.survey.entries[slots:]
        worths = xp.where(shares > rounding**0.5, _FAR * (1 + shares), held)
        order, is_empty = xp.argsort(worths), held == -np.inf
        # The better half of the slots stays, whatever is violated.
        most = xp.maximum(slots - slots // 2, is_empty.sum())
        cosines = dot(normals, self._normals[order].T)
        is_implied = (cosines > 1 - rounding) & (
            offered[:, None] <= (held + rounding * xp.abs(held))[order][None]
        )
        is_urgent = (offered > 0) & ~is_empty.all()

        def eligible(now: _Picking) -> Array:
            worth = worths[order[xp.minimum(now.filled, slots - 1)]]
            return now.is_open & (offered > xp.minimum(worth, 0)) & (now.filled < most)

        def pick(now: _Picking) -> _Picking:
            scores = xp.where(now.filled % 2 == 0, offered, 2 * is_urgent - now.likeness)
            best = xp.argmax(xp.where(eligible(now), scores, -np.inf)).astype(np.int32)
            cosines = dot(normals, normals[best])
            is_same = (rows == rows[best]) & (entries == entries[best])
            is_same |= (cosines > 1 - rounding) & (offered <= offered[best])
            return _Picking(
                now.filled + 1,
                with_entry(now.sources, order[now.filled], slots + best),
                xp.maximum(now.likeness, cosines),
                now.is_open & ~is_same,
            )

        likeness = xp.where((xp.arange(slots) >= most)[None], cosines, -1).max(1)
        is_open = ~is_implied.any(1) & ~self._is_unfit[slots:]
        start = _Picking(xp.int32(0), xp.arange(slots, dtype=np.int32), likeness, is_open)
        return while_loop(lambda now: eligible(now).any(), pick, start).sources

    def working_set(self, sources: Array, shifts: Any) -> WorkingSet:
        """Return the working set of the places `sources`, given a shift for every place."""
        shifts = xp.where(self.margins == -np.inf, self.margins, shifts)
        return WorkingSet(self.survey.rows[sources], self.survey.entries[sources], shifts[sources])
