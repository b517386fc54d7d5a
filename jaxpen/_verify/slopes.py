"""The derivative check: whether the terms fall, near the final point, where their slopes do not.

Autodiff is silent about a jump, a discrete draw, a `stop_gradient`, a wrong custom rule and the tip
of a norm. So the Lagrangian's true values are compared with its slopes along a few rays, on common
rows or draws, as a direct search would poll them (Kolda, Lewis and Torczon, 2003). Only a fall
counts, so a convex kink passes, and so does a `where` that joins its pieces.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import fori_loop, select, when, while_loop
from jaxpen._base.counts import Counts, charge
from jaxpen._base.linalg import divide, irregular, norm
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.rays import RayOracle
from jaxpen._problem.box import clip
from jaxpen._problem.smoothness import Smoothness
from jaxpen._verify.residuals import Residuals

_WIDTHS, _WIDEST = 7, 0.5
"""The steps along each ray, as shares of the parameters' sizes, fall geometrically from this."""
_FEWEST_BLOCKS, _MOST_BLOCKS = 2, 32
_FEWEST_ROWS, _AMPLE_ROWS, _MOST_ROWS = 2**10, 2**13, 2**16
_WORK, _DEAR_WORK, _FEWEST_DEAR_ROWS = 2**27, 2**34, 2**7
_SECTIONS = 6
"""The rounds that narrow a jump down, each sevenfold."""
_ROUNDING_NOISE, _SOLVER_NOISE = 1e-12, 1e-7
"""The relative error in a value that is taken for rounding, or for an inner solver's tolerance."""


class SlopeCheck(NamedTuple):
    term: Array
    """The index of one whose derivative hides a fall, or -1."""
    hidden_slope: Array
    lower_point: Array
    """Past a concave kink at the point, a lower one. Otherwise the point itself."""


class _Ray(NamedTuple):
    """What a ray showed. Each entry but `number` is a slope, per whole step."""

    number: Array
    tip: Array
    """The unclaimed slope at the point itself, if it falls; else zero."""
    hidden: Array
    """For each width, the unclaimed mean slope up to it, if that leads to a lower point."""
    threshold: Array


def doubtful_terms(flat: FlatProblem) -> list[int]:
    """Return the indices of the terms whose derivatives are not certainly right."""
    return [n for n, term in enumerate(flat.terms) if term.size and term.smoothness]


def check_slopes(
    flat: FlatProblem, x: Array, found: Residuals, sizes: Array, key: Array, counts: Counts
) -> tuple[SlopeCheck, Counts]:
    """Poll the doubtful terms about `x`, whose residuals are `found`.

    Args:
        sizes: For each parameter, a move that would change the terms a good deal.
    """
    poll = _Poll(flat, x, found, sizes, key)
    zero = xp.zeros((), x.dtype)
    none = _Ray(xp.int32(0), zero, xp.zeros(_WIDTHS, x.dtype), zero)
    start = none, xp.zeros(_WIDTHS, np.int32), none.hidden, none.hidden

    def add(number: Any, worst: tuple[Any, ...]) -> tuple[Any, ...]:
        ray, (at_tip, numbers, hidden, thresholds) = poll.ray(xp.int32(number)), worst
        is_worse = ray.hidden < hidden
        return (
            select(ray.tip < at_tip.tip, ray, at_tip),
            xp.where(is_worse, ray.number, numbers),
            xp.where(is_worse, ray.hidden, hidden),
            xp.where(is_worse, ray.threshold, thresholds),
        )

    at_tip, numbers, hidden, thresholds = fori_loop(np.int32(2 * poll.blocks), add, start)

    def confirm(number: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
        # From the narrowest width, where a smooth term is least likely to look like a jump.
        width = _WIDTHS - 1 - number

        def locate(found: tuple[Array, Array]) -> tuple[Array, Array]:
            term, calls = poll.locate(numbers[width], poll.steps[width + 1], thresholds[width])
            return term, found[1] + calls

        return when((hidden[width] < 0) & (found[0] < 0), locate, found)

    term, point = when(at_tip.tip < 0, lambda _: poll.blame(at_tip.number), (xp.int32(-1), x))
    term, calls = fori_loop(np.int32(_WIDTHS), confirm, (term, xp.int32(0)))
    lengths = [
        norm(poll.direction(number)) for number in (at_tip.number, numbers[xp.argmin(hidden)])
    ]
    slope = divide(-xp.array([at_tip.tip, hidden.min()]), xp.array(lengths)).max()
    check = SlopeCheck(term, xp.where(term < 0, 0, slope), point)
    rows = sum(int(oracle.rows) for oracle in poll.oracles)
    return check, charge(counts, calls + 2 * poll.blocks, check_samples=(_WIDTHS + 1) * rows)


class _Poll:
    """Each ray moves one block of parameters, to one side. Few parameters are a block each."""

    def __init__(
        self, flat: FlatProblem, x: Array, found: Residuals, sizes: Array, key: Array
    ) -> None:
        self._flat, self._x, self._sizes = flat, x, sizes
        self._indices, self._held = doubtful_terms(flat), found.bound_multipliers
        self._is_on_bound = (
            xp.zeros(flat.n, bool)
            if flat.box is None
            else (x <= flat.box.lower) | (x >= flat.box.upper)
        )
        terms = [flat.terms[index] for index in self._indices]
        ray_work = 2 * (_WIDTHS + 1) * np.array([term.work_of(1) for term in terms])
        ample = np.clip([term.population for term in terms], 1, _AMPLE_ROWS)
        blocks = np.clip(_WORK // (ray_work @ ample), _FEWEST_BLOCKS, _MOST_BLOCKS)
        self.blocks = min(flat.n, 2 * int(blocks // 2))
        # Only a jump needs many rows to cross it.
        worst = max(term.smoothness for term in terms)
        most = _FEWEST_ROWS if worst == Smoothness.KINKED else _MOST_ROWS
        affordable = _WORK / (self.blocks * len(terms) * ray_work)
        # A row that is a whole simulation or solve may take a millisecond.
        fewest = np.clip(_DEAR_WORK / _WORK * affordable, _FEWEST_DEAR_ROWS, _FEWEST_ROWS)
        rows = np.clip(affordable, fewest, most)
        weights = flat.weights(found.multipliers)
        self.oracles = [
            RayOracle(flat, index, weights[index], key, count)
            for index, count in zip(self._indices, rows, strict=True)
        ]
        noise = _SOLVER_NOISE if worst == Smoothness.INEXACT else _ROUNDING_NOISE
        noise = max(noise, 16 * flat.epsilon)
        widths = np.geomspace(_WIDEST, math.sqrt(noise), _WIDTHS)
        self.steps = xp.asarray(np.append(0, widths), x.dtype)
        self._rounding = 64 * flat.epsilon
        # Active constraints' values and slopes cancel in the Lagrangian, but their rounding stays.
        bounds = found.rounding * xp.array([norm(x), norm(found.multipliers)])
        self._cancelled = xp.nan_to_num(bounds.min()) / flat.epsilon
        # A hidden slope matters beside the force that moving a parameter by its size would raise.
        self._share = max(10 * math.sqrt(noise), flat.default_tol / 10)

    def direction(self, number: Array) -> Array:
        n, blocks = self._flat.n, self.blocks
        block = xp.arange(n)
        if blocks < n:
            # A bound's multiplier would hide the slopes of the free parameters in its block.
            block = block % (blocks // 2) + (blocks // 2) * (self._held != 0)
        signs = xp.sign(irregular(n, 0, self._x.dtype)) * (1 - 2 * (number % 2))
        move = xp.where(block == number // 2, signs * self._sizes, 0)
        return clip(self._x + move, self._flat.box) - self._x

    def along(self, direction: Array, steps: Array) -> tuple[Array, Array]:
        """Return the values and the slopes, with a row for each doubtful term."""
        values, slopes = zip(*(at(self._x, direction, steps) for at in self.oracles), strict=True)
        return xp.array(values), xp.array(slopes)

    def ray(self, number: Array) -> _Ray:
        direction, widths = self.direction(number), self.steps[1:]
        values, slopes = self.along(direction, self.steps)
        size = xp.abs(values[:, 0]).sum() + xp.abs(slopes[:, 0]).sum() + self._cancelled
        values, slopes = values.sum(0), slopes.sum(0)
        curvatures = xp.abs(slopes[1:] - slopes[0]) / widths
        widest = xp.nan_to_num(curvatures[xp.argmax(xp.isfinite(curvatures))], posinf=0)
        threshold = self._share * (xp.abs(slopes[0]) + widest)
        rounding = self._rounding * size / widths
        # Away from a bound, the Lagrangian rises at the rate of the bound's multiplier.
        secants = (values[1:] - values[0]) / widths + xp.maximum(-self._held * direction, 0).sum()
        fall = secants - slopes[0]
        is_lower = fall < -threshold - rounding
        # Curvature's part in a secant shrinks with the width, and a false slope's does not.
        tip = xp.where(is_lower[-2:].all() & (fall[-1] < fall[-2] / 2), fall[-1], 0)
        # On a jump itself the slopes say nothing, and the way down may lie between the rays.
        rises = (values[-2:] - values[0]) - slopes[0] * widths[-2:]
        is_on_jump = (rises[1] > xp.maximum(rises[0] / 2, threshold)) & xp.isfinite(rises).all()
        is_on_jump &= (rises[1] > self._rounding * size) & ~(
            self._is_on_bound & (direction != 0)
        ).any()
        tip = xp.where(is_on_jump, -rises[1], tip)
        hidden = secants - (slopes[0] + slopes[1:]) / 2
        is_hidden = is_lower & (hidden < -threshold - rounding)
        return _Ray(number, tip, xp.where(is_hidden, hidden, 0), threshold)

    def locate(self, number: Array, width: Array, threshold: Array) -> tuple[Array, Array]:
        """Return the term that jumps within `width` of the point, or -1; and the calls made.

        The interval is cut up, and the part with the most unclaimed fall is kept. The trapezoid
        rule soon explains a smooth term. At a kink the secant lies between the two slopes.
        """
        direction, shares = (
            self.direction(number),
            xp.linspace(0, 1, _WIDTHS + 1, dtype=width.dtype),
        )
        rounds = _SECTIONS // 2 if self._flat.is_single else _SECTIONS

        def narrow(search: tuple[Any, ...]) -> tuple[Any, ...]:
            calls, first, length, _, _ = search
            values, slopes = self.along(direction, first + length * shares)
            length = length / _WIDTHS
            secants = xp.diff(values, axis=1) / length
            hidden = (secants - (slopes[:, 1:] + slopes[:, :-1]) / 2).sum(0)
            part = xp.argmin(xp.where(xp.isfinite(hidden), hidden, 0))
            beyond = secants[:, part] - xp.minimum(slopes[:, part], slopes[:, part + 1])
            size = xp.abs(values[:, part]).sum() + xp.abs(slopes[:, 0]).sum() + self._cancelled
            least = threshold + self._rounding * size / length
            term = xp.where(beyond.sum() < -least, xp.array(self._indices)[xp.argmin(beyond)], -1)
            start = first + part.astype(first.dtype) * length
            return calls + 1, start, length, hidden[part] < -least, term.astype(np.int32)

        start = xp.int32(0), 0 * width, width, xp.array(True), xp.int32(-1)
        calls, *_, persists, term = while_loop(lambda s: s[3] & (s[0] < rounds), narrow, start)
        return xp.where(persists, term, -1).astype(np.int32), calls

    def blame(self, number: Array) -> tuple[Array, Array]:
        """Return the term whose slope is false along ray `number`, and a lower point on it."""
        direction, widths = self.direction(number), self.steps[1:]
        values, slopes = self.along(direction, self.steps)
        falls = (values[:, 1:] - values[:, :1]) / widths[None] - slopes[:, :1]
        term = xp.array(self._indices)[xp.argmax(xp.abs(falls[:, -1]))]
        # The other terms' curvature is not known here, so the widest step is left out.
        step = xp.where(falls.sum(0)[1:] < 0, widths[1:], widths[-1]).max()
        # Past a kink the slopes lead on. If they are false there too, they would only lead back.
        turn = (slopes[:, -1] - slopes[:, 0]).sum()
        leads_on = turn < xp.minimum(falls[:, -1].sum() / 2, 0)
        lower = self._flat.representable(self._x + step * direction)
        return term.astype(np.int32), xp.where(leads_on, lower, self._x)
