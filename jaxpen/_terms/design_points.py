"""The search for a rare tail's ways to fail, and the mixture that covers them.

A way to fail has a design point, at which the margin is largest on the sphere of the tail's radius
(Wu, Millwater and Cruse, 1990). Each entry of the margin gets one. Then, as long as some far draw
fails outside the half-spaces of those found, the search starts again from it (Bai, Huang, Lam and
Zhao, 2022). The shares follow the failures of a pilot sample (Cappé and others, 2008).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxpen._base.keys import from_words
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._base.tree import refuse_derivatives
from jaxpen._problem.mixture import (
    MOST_ENTRIES,
    MOST_VARIANCE,
    Mixture,
    as_normals,
    first_mixture,
    suits_plain_draws,
)
from jaxpen._sources.batches import Batch
from jaxpen._terms.quantile import sorted_quantile

_CLIMBS, _DIFFERENCE = 6, 0.25
_FAR_DRAWS, _PILOT_DRAWS = 2**11, 2**13
_COVERED, _RELEVANT = 0.85, 2.5
"""Of a design point's distance; and how far past the tail's radius a failure still matters."""
_DEFENSIVE_SHARE = 1 / 8

Margins = Callable[[Array], Array]


class Fit(NamedTuple):
    mixture: Mixture
    old_variance: Array
    """That of the term's present mixture. It is huge if that misses a way to fail."""
    draws: Array
    """The margins that were evaluated."""


class _Search(NamedTuple):
    centres: Array
    found: Array
    threshold: Array
    """The largest margin within the tail's radius."""
    is_open: Array
    """For each far draw, whether it is neither covered nor tried."""


def fit_mixture(terms: list[Any], _: None, x: Array, words: Array) -> Fit:
    """Return the mixture for a tail's oracle at `x`."""
    (term,), keys = terms, jax.random.split(from_words(words), 4)
    old, level = term.tail.mixture, term.tail.level
    (size, dimensions), radius = old.centres.shape, -float(special.ndtri(level))

    @jax.jit
    def margins(z: Array) -> Array:
        # What the bits do not cover is drawn from one key, so that differences are common.
        def of_row(z: Array) -> Array:
            return term.entries(x, Batch(term.source.rows_at(z[None], keys[:1]), None))[0]

        found = jax.lax.map(of_row, z, batch_size=term.source.capacity.rows(term.source.chunk))
        return jnp.nan_to_num(found, nan=np.inf)

    far = _draw_far(keys[1], dimensions, radius, x.dtype)
    search = _find_design_points(margins, far, radius, size - 2)
    is_used = np.arange(size - 2) < search.found
    gaps = norm(search.centres[:, None] - search.centres[None], axis=2)
    even = divide(is_used.astype(x.dtype), (is_used[None] * jnp.exp(-(gaps**2) / 2)).sum(1))
    even = jnp.append(jnp.zeros(2, x.dtype), even / even.sum())
    defensive = _DEFENSIVE_SHARE * (np.arange(size) < 2).astype(x.dtype)
    centres = jnp.concatenate([jnp.zeros((2, dimensions), x.dtype), search.centres])
    scales = jnp.ones(size, x.dtype).at[1].set(1 + radius / math.sqrt(2 * dimensions))

    def adapt(earned: Array, key: Array) -> tuple[Array, tuple[Mixture, Array]]:
        shares = defensive + (1 - 2 * _DEFENSIVE_SHARE) * (even + earned) / 2
        mixture = Mixture(centres, scales, shares, old.variance)
        z = mixture.transform(jax.random.bits(key, (_PILOT_DRAWS, dimensions + 1), np.uint32))
        largest, weights = margins(z).max(1), mixture.weigh(z)
        failed = weights * (largest >= sorted_quantile(largest, weights, level)) / level
        variance, old_variance = (
            (failed * w / level).mean() / failed.mean() ** 2 for w in (weights, old.weigh(z))
        )
        earned = dot(failed, jax.nn.softmax(mixture.log_ratios(z), axis=1)) / failed.sum()
        return earned, (mixture._replace(variance=variance), old_variance)

    mixture, old_variance = jax.tree.map(lambda a: a[-1], jax.lax.scan(adapt, even, keys[2:])[1])
    if suits_plain_draws(level):
        plain = first_mixture(level, term.source.bits, term.term.fn.code.outputs.size, x.dtype)
        is_found = mixture.variance <= MOST_VARIANCE
        mixture = jax.tree.map(functools.partial(jnp.where, is_found), mixture, plain)
        old_variance = jnp.where(is_found, old_variance, old.variance)
    climbed = search.found * _CLIMBS * (2 * dimensions + 1)
    return refuse_derivatives(Fit(mixture, old_variance, climbed + len(far) + 2 * _PILOT_DRAWS))


def _draw_far(key: Array, dimensions: int, radius: float, dtype: Any) -> Array:
    """Return points on each axis, and draws whose deviation runs up to the tail's radius."""
    axes = [r * np.eye(dimensions, dtype=dtype) for r in (radius, radius + 1, radius + 2)]
    deviations = np.geomspace(1.2, radius, _FAR_DRAWS, dtype=dtype)[:, None]
    normals = as_normals(jax.random.bits(key, (_FAR_DRAWS, dimensions), np.uint32), dtype)
    return jnp.concatenate([*axes, *map(np.negative, axes), deviations * normals])


def _find_design_points(margins: Margins, far: Array, radius: float, size: int) -> _Search:
    at_far, lengths = margins(far), norm(far, axis=1)
    largest, origin = at_far.max(1), jnp.zeros_like(far[0])
    own = min(at_far.shape[1], MOST_ENTRIES)
    nominal, slopes = _differentiate(margins, origin)
    entries = jax.lax.top_k(nominal + radius * norm(slopes, axis=0), own)[1]

    def candidates(now: _Search) -> Array:
        return now.is_open & (largest >= now.threshold)

    def add(now: _Search) -> _Search:
        # The nearest failure matters most. In many dimensions, the one most unlike the known.
        unlike = dot(far, now.centres.T).max(1) / lengths
        chosen = jnp.where(candidates(now), jnp.where(now.found % 2, lengths, unlike), np.inf)
        is_own, index = now.found < own, jnp.argmin(chosen)
        start = jnp.where(is_own, origin, far[index])
        entry = jnp.where(is_own, entries[jnp.minimum(now.found, own - 1)], at_far[index].argmax())
        point, reached = _climb(margins, start, entry, radius)
        # No slope leads to a failure that is a jump, or to the far side of a curved one.
        is_apart = dot(start, point) < _COVERED * dot(point, point)
        point = jnp.where(~is_own & is_apart & (norm(start) < radius + _RELEVANT), start, point)
        is_covered = (dot(far, point) >= _COVERED * dot(point, point)) & point.any()
        return _Search(
            now.centres.at[now.found].set(point),
            now.found + 1,
            jnp.maximum(now.threshold, reached),
            now.is_open & ~is_covered & (is_own | (index != np.arange(len(far)))),
        )

    def goes_on(now: _Search) -> Array:
        return (now.found < own) | ((now.found < size) & candidates(now).any())

    inside = jnp.where(lengths <= radius * (1 + 1e-6), largest, -np.inf).max()
    none = jnp.zeros((size, len(origin)), far.dtype)
    return jax.lax.while_loop(goes_on, add, _Search(none, jnp.int32(0), inside, lengths > 0))


def _climb(margins: Margins, start: Array, entry: Array, radius: float) -> tuple[Array, Array]:
    """Return an entry's design point by the advanced mean value method, and the margin near it."""

    def on_sphere(z: Array) -> Array:
        scaled = divide(z, jnp.abs(z).max())
        return radius * divide(scaled, norm(scaled))

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z = carry[0]
        value, slopes = _differentiate(margins, z)
        uphill = on_sphere(jnp.nan_to_num(slopes[:, entry]))
        # Plain steps may swing from side to side.
        return on_sphere(uphill + z * ((number > 1) | ~uphill.any())), value.max()

    return jax.lax.fori_loop(0, _CLIMBS, step, (start, jnp.zeros((), start.dtype)))


def _differentiate(margins: Margins, z: Array) -> tuple[Array, Array]:
    """Return the entries at `z`, and their central differences, since bits have no slope."""
    moves = _DIFFERENCE * np.eye(len(z), dtype=z.dtype)
    found = margins(z[None] + np.concatenate([0 * moves[:1], moves, -moves]))
    return found[0], functools.reduce(jnp.subtract, jnp.split(found[1:], 2)) / (2 * _DIFFERENCE)
