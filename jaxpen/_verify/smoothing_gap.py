"""The evidence at a kink, where a term has no gradient to be small.

The smoothed gradient at an anchor, a width or so from the point, is an ε-subgradient at the point.
Its ε comes from the kinks' weights, and from the transportation formula (Hiriart-Urruty and
Lemaréchal, 1993, chapter XI). Only the kinks' weights are free to choose, so the drift of the
smooth parts' gradient between the two counts as a residual.
"""

from collections.abc import Sequence

import jax
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import in_turn, when
from jaxpen._base.keys import key_words
from jaxpen._base.linalg import divide, dot, irregular, norm
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.hessian import HessianOracle
from jaxpen._problem.box import clip
from jaxpen._problem.kink_formulas import Tally
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.smoothed_term import GAP_DRAWS, Offset, find_offsets, tally_kinks
from jaxpen._terms.term import Linearization

_NEARBY = 0.1
"""Of the parameters' size: a move that takes a point off its kinks."""
_FIRST_SHARE = 1 / 4
"""Of the typical distance to a kink."""
_OFF_TIPS = 1e-3
"""Of the point's length: how far from it the smooth parts' curvature is read."""


def first_width(flat: FlatProblem, x: Array, size: Array, key: Array) -> Array:
    """Return a width within the kinks' distances, for parameters of typical `size`; or zero."""
    nearby = flat.representable(x + _NEARBY * size * irregular(flat.n, xp.int32(1), x.dtype))
    found = _tally_evenly(flat, nearby, xp.asarray(flat.epsilon**2, x.dtype), key)
    logs = found.log_distance / found.effect
    is_known = xp.isfinite(logs)
    mean = divide(xp.where(is_known, logs, 0).sum(), is_known.sum().astype(x.dtype))
    return _FIRST_SHARE * xp.exp(mean) * is_known.any()


def meets_kinks(flat: FlatProblem, points: Array, width: Array, key: Array) -> tuple[Array, Array]:
    """Return whether a kink is within `width` of the `points`, and whether a true one parts them.

    Only unsmoothed can a switch between two formulas for one function be told from a kink.
    """
    count = len(points)
    widths = xp.repeat(xp.array([width, flat.epsilon**2], width.dtype), count)

    def tally_at(row: Array) -> Array:
        return xp.array(_tally_evenly(flat, row[:-1], row[-1], key, radius=width))

    rows = xp.concatenate([xp.concatenate([points, points]), widths[:, None]], axis=1)
    tally = Tally(*in_turn(tally_at, rows).swapaxes(0, 1))
    is_crossed = (tally.sides[:count] != tally.sides[:1]).any()
    return (tally.near[:count] != 0).any(), is_crossed & (tally.near[count:] != 0).any()


def gathers_kinks(flat: FlatProblem, x: Array, width: Array, key: Array) -> Array:
    """Return whether most of the kinks near `x` are far nearer than chance would have them."""
    widths = width * xp.array([16, 1, 1 / 16, 1 / 256], width.dtype)
    near = in_turn(lambda width: xp.abs(_tally_evenly(flat, x, width, key).near).sum(), widths)
    return (near[1:] > near[:-1] / 2).any()


class Kinks:
    """The terms of a problem whose kinks are smoothed at `anchor`, as they truly are at `x`.

    Attributes:
        doubt: On draws, a bound on the error that `values` adds to the violation.
    """

    def __init__(self, flat: FlatProblem, anchor: Array, x: Array, key: Array) -> None:
        assert flat.sharp is not None
        sharp, words = flat.sharp, key_words(key)
        self._sharp, self._width, self._key = sharp, flat.kink_width, words
        self._anchor, self._move = anchor, x - anchor
        self._offsets = when(
            self._width > 0,
            lambda _: TermGroup(sharp.terms)(find_offsets, None, anchor, self._width, x, words),
            [Offset(*[xp.zeros(term.size, x.dtype)] * 2) for term in sharp.terms],
        )
        self._exact: dict[int, Array] = {}
        for index, rows in flat.tails.items():
            if not (rows.is_stream or rows.term.tail.is_chance):
                # The tail's own smoothing has a gap of its own.
                smoothed, true = (
                    each.tails[index].exact_cvar(at, key, xp.int32(0))[0][None]
                    for each, at in ((flat, anchor), (sharp, x))
                )
                self._exact[index] = true
                self._offsets[index] = Offset(smoothed - true, xp.zeros_like(true))
        self.doubt = norm(xp.concatenate([0 * x[:1], *(o.doubt for o in self._offsets[1:])]))

    def values(self, smoothed: Sequence[Linearization]) -> list[Array]:
        """Return each term's true value at the point, from its smoothed one at the anchor."""
        pairs = enumerate(zip(smoothed, self._offsets, strict=True))
        return [self._exact.get(n, term.value - offset.mean) for n, (term, offset) in pairs]

    def gap(self, weights: list[Array], smoothed: Sequence[Linearization]) -> Array:
        """Return the ε for which the smoothed Lagrangian's gradient is an ε-subgradient."""

        def measure(gap: Array) -> Array:
            chosen = [weights[index] for index in self._sharp.kinked]
            gap += _tally(self._sharp, self._anchor, self._width, chosen, self._key).gap.sum()
            for weight, term, offset in zip(weights, smoothed, self._offsets, strict=True):
                shortfall = xp.abs(offset.mean + dot(term.jacobian, self._move)) + offset.doubt
                gap += dot(xp.abs(weight), shortfall)
            return gap

        return when(self._width > 0, measure, 0 * self.doubt)

    def drift(self, weights: list[Array]) -> Array:
        """Return the change in the Lagrangian's gradient up to the point, with its weights held."""
        flat, move = self._sharp, self._move
        oracle = HessianOracle(flat, self._key, dense=False)
        # A tail's weights are held too.
        among = oracle.curved & [index not in flat.tails for index in range(len(flat.terms))]

        def measure(none: Array) -> Array:
            if not among.any() or not oracle.exists():
                return none
            # Beside its tip a norm curves without bound.
            away = xp.maximum(_OFF_TIPS * norm(self._anchor) / norm(move) - 1, 0)
            point, runs = clip(self._anchor - away * move, flat.box), oracle.runs_for(GAP_DRAWS)
            product = oracle.product(point, xp.concatenate(weights)[1:], runs, among)
            return norm(xp.nan_to_num(product(move))).astype(none.dtype)

        return when((self._width > 0) & move.any(), measure, 0 * self.doubt)


def _tally_evenly(
    flat: FlatProblem, x: Array, width: Array, key: Array, radius: Array | None = None
) -> Tally:
    # With equal weights, the effects of g and of -g would cancel.
    weights = [2 + irregular(flat.terms[n].size, xp.int32(0), x.dtype) for n in flat.kinked]
    return _tally(flat, x, width, weights, key_words(key), radius)


def _tally(
    flat: FlatProblem,
    x: Array,
    width: Array,
    weights: list[Array],
    words: Array,
    radius: Array | None = None,
) -> Tally:
    """Return the tallies of the terms that have kinks, stacked."""
    group = TermGroup([flat.terms[index] for index in flat.kinked])
    found = group(tally_kinks, None, x, width, width if radius is None else radius, weights, words)
    return jax.tree.map(lambda *each: xp.array(each), *found)
