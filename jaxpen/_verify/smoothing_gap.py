"""The evidence at a kink, where a term has no gradient to be small."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import select, when, while_loop
from jaxpen._base.keys import key_words
from jaxpen._base.linalg import divide, irregular, norm
from jaxpen._nlp.flat import FlatProblem
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.smoothed_term import KinkError, kink_errors, kink_scales, near_share

_NEARBY = 0.1
_RUNGS_PER_DIGIT, _RUNGS_ON_DRAWS = 1.7, 8


def first_width(flat: FlatProblem, x: Array, size: Array) -> Array:
    """A power of 4 well within the kinks' distances, for parameters of typical `size`."""
    nearby = flat.representable(x + _NEARBY * size * irregular(flat.n, xp.int32(1), x.dtype))
    scales = _kinked(flat)(kink_scales, None, x, nearby)
    is_known = xp.isfinite(scales) & (scales > 0)
    logs = xp.where(is_known, xp.log2(scales / 16), 0)
    exponent = 2 * xp.round(divide(logs.sum(), is_known.sum().astype(x.dtype)) / 2)
    return xp.ldexp(is_known.any().astype(x.dtype), exponent.astype(np.int32))


def is_near_kink(flat: FlatProblem, x: Array, radius: Array) -> Array:
    return _kinked(flat)(near_share, None, x, radius) > 0


class Kinks:
    """The terms of a problem whose kinks are smoothed, as they truly are at `x`.

    Attributes:
        doubt: On draws, a bound on the error that `values` adds to the violation.
    """

    def __init__(self, flat: FlatProblem, x: Array, key: Array) -> None:
        assert flat.sharp is not None
        self._sharp, self._width, self._x, self._key = flat.sharp, flat.kink_width, x, key
        sharp, zero = flat.sharp, xp.zeros((), x.dtype)
        self._unweighted = self._errors([xp.zeros(term.size, x.dtype) for term in sharp.terms])
        self._tails = {
            index: sharp.tails[index].exact_cvar(x, key, xp.int32(0))[0][None]
            for index in sharp.kinked
            if index in sharp.tails
        }
        doubts = [error.doubt for index, error in self._unweighted.items() if index]
        self.doubt = norm(xp.concatenate([zero[None], *doubts]))

    def values(self, smoothed: list[Array]) -> dict[int, Array]:
        """The true values, by index, from each term's smoothed one."""
        found = {n: smoothed[n] - error.offset for n, error in self._unweighted.items()}
        return found | self._tails

    def gap(self, weights: list[Array], smoothed: list[Array]) -> Array:
        """The ε for which the smoothed Lagrangian's gradient is an ε-subgradient."""
        gap = 0 * self.doubt
        for index, error in self._errors(weights).items():
            offset = smoothed[index] - self._tails[index] if index in self._tails else error.offset
            gap += error.gap + (xp.abs(weights[index]) * (xp.abs(offset) + error.doubt)).sum()
        return gap * (self._width > 0)

    def _errors(self, weights: list[Array]) -> dict[int, KinkError]:
        chosen, words = [weights[index] for index in self._sharp.kinked], key_words(self._key)
        errors = when(
            self._width > 0,
            lambda _: _kinked(self._sharp)(kink_errors, None, self._x, self._width, chosen, words),
            [KinkError(*map(xp.zeros_like, (self._x[0], each, each))) for each in chosen],
        )
        return dict(zip(self._sharp.kinked, errors, strict=True))


def best_kink_smoothing(
    flat: FlatProblem, x: Array, stationarity: Callable[[FlatProblem], Array]
) -> FlatProblem:
    """`flat` with whichever smoothing of its kinks, if any, shows the least stationarity."""
    widest = 16 * first_width(flat, x, xp.maximum(norm(x) / math.sqrt(flat.n), 1))
    rungs = round(-_RUNGS_PER_DIGIT * math.log10(flat.epsilon))
    rungs = _RUNGS_ON_DRAWS if flat.has_streams else rungs

    def goes_on(search: tuple[Any, ...]) -> Array:
        rung, (_, least) = search
        is_plainly_solved = (rung == 1) & (least <= flat.default_tol**1.5)
        return (rung <= rungs * (widest > 0)) & ~is_plainly_solved

    def attempt(search: tuple[Any, ...]) -> tuple[Any, ...]:
        rung, best = search
        width = xp.ldexp(widest, 2 - 2 * rung) * (rung > 0)
        found = stationarity(flat.smooth_kinks(width))
        return rung + 1, select(found < best[1], (width, found), best)

    _, (width, _) = while_loop(goes_on, attempt, (xp.int32(0), (0 * widest, np.inf + widest)))
    return flat.smooth_kinks(width)


def _kinked(flat: FlatProblem) -> TermGroup:
    return TermGroup([flat.terms[index] for index in flat.kinked])
