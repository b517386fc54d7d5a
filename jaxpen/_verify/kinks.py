"""The evidence at a kink, where a term has no gradient to be small. All of it runs on the host."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import irregular, norm
from jaxpen._oracles.compiled import TermGroup
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.kinks import kink_gap, kink_scales, near_share

_NEARBY = 0.1
_RUNGS_PER_DIGIT = 1.7


def first_width(flat: FlatProblem, x: Array, size: float) -> float:
    """A power of 4 well within the kinks' distances, for parameters of typical `size`."""
    nearby = flat.representable(x + _NEARBY * size * irregular(flat.n, xp.int32(1), x.dtype))
    scales = _kinked(flat)(kink_scales, None, x, nearby)
    scales = scales[np.isfinite(scales) & (scales > 0)]
    return 4.0 ** round(np.log2(scales / 16).mean() / 2) if scales.size else 0.0


def is_near_kink(flat: FlatProblem, x: Array, reach: float) -> bool:
    return bool(_kinked(flat)(near_share, None, x, reach).any())


class Kinks:
    """The terms of a problem whose kinks were smoothed, as they truly are at `x`."""

    def __init__(self, flat: FlatProblem, x: Array) -> None:
        assert flat.sharp is not None
        self._sharp, self._width, self._x = flat.sharp, flat.kink_width, x
        self.values = {index: self._value(index) for index in flat.sharp.kinked}

    def gap(self, weights: list[Array], smoothed: list[Array]) -> Array:
        """The ε for which the smoothed Lagrangian's gradient is an ε-subgradient."""
        chosen = [weights[index] for index in self.values]
        gap = _kinked(self._sharp)(kink_gap, None, self._x, self._width, chosen)
        offsets = (weights[n] * (smoothed[n] - value) for n, value in self.values.items())
        return gap + sum(xp.abs(offset).sum() for offset in offsets)

    def _value(self, index: int) -> Array:
        flat, x = self._sharp, self._x
        if index in flat.tails:
            return flat.tails[index].exact_cvar(x, x, xp.int32(0))[0][None]
        rows = flat.sequences[index]
        return (rows.whole(x) if rows else flat.unsampled_tangents(x)[index]).value


def best_rounded(
    flat: FlatProblem, x: Array, stationarity: Callable[[FlatProblem], Array]
) -> FlatProblem:
    """`flat`, or whichever smoothing of its kinks shows the least stationarity at `x`."""
    widest = 16 * first_width(flat, x, max(float(norm(x)) / math.sqrt(flat.n), 1))
    rungs = round(-_RUNGS_PER_DIGIT * math.log10(flat.epsilon)) if widest else 0
    widths = [0.0, *(widest / 4**rung for rung in range(rungs))]
    found = [stationarity(flat.rounded(width)) for width in widths]
    return flat.rounded(widths[int(np.argmin(np.nan_to_num(found, nan=np.inf)))])


def _kinked(flat: FlatProblem) -> TermGroup:
    return TermGroup([flat.terms[index] for index in flat.kinked])
