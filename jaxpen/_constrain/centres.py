"""The running means and quantiles about which `outer`, `Chance` and `CVaR` are expanded.

`outer` of one batch's means is biased, but not its first-order expansion about earlier batches'.
One batch's quantile is biased, and a small batch may hold no row of the tail. About a threshold
from earlier batches, each is a plain mean of rows. The threshold is the running mean plus a score
times the running spread: those two follow a moving model quickly, and the score, which only the
rare rows inform, is found slowly (Robbins and Monro, 1951).
"""

import math
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import divide, epsilon
from jaxpen._base.tree import PyTree, all_finite
from jaxpen._constrain.kalman import FAST, SLOW
from jaxpen._constrain.replicas import Replicas
from jaxpen._problem.terms import Chance, CVaR, level_of
from jaxpen._problem.validation import checked_output

_WIDTH, _NEAR_LIMIT, _LONGEST_STEP = 0.125, 0.5, 0.5
"""In spreads: the kernel, the distance within which a `Chance` is at its limit, a score's step."""
_WINDOW_EVENTS = 100
_SURPRISE = 4
"""A batch so many standard errors off, or so many times as wide, replaces the running moments."""
_MARGIN, _TELLING_SHARE = 2, 0.25
"""A `Chance` aims so many standard errors inside its limit, for this share of the rows so far."""


class Centre(NamedTuple):
    means: PyTree
    batches: Array


class Margins(NamedTuple):
    """One number for each row of a batch."""

    values: Array
    weights: Array


class Quantile(NamedTuple):
    mean: Array
    spread: Array
    score: Array
    density: Array
    """That of the margins at the threshold, for each spread."""
    weight: Array
    """The mean weight of a row."""
    rate: Array
    """The counted share of positive margins."""
    rows: Array


def with_means(centre: Centre, means: PyTree, replicas: Replicas) -> tuple[PyTree, Centre]:
    """The means to expand about in this step, and the centre for the next."""
    means = replicas.local(means)
    seen, dtype = all_finite(means), jax.tree.leaves(means)[0].dtype
    share = replicas.shares(seen, dtype)
    means = jax.tree.map(lambda leaf: jnp.where(seen, share * leaf, 0), means)
    share, means = replicas.total((share, means))
    rate = (share > 0) * jnp.maximum(SLOW, 1 / (centre.batches + 1)).astype(dtype)
    updated = jax.tree.map(lambda old, new: old + rate * (new - old), centre.means, means)
    # The batch's own noise in the centre would bring the bias back.
    used = jax.tree.map(lambda a, b: jnp.where(centre.batches > 0, a, b), centre.means, updated)
    batches = jnp.minimum(centre.batches + (share > 0), round(1 / SLOW))
    return used, Centre(updated, batches)


def checked_margins(label: str, tail: Chance | CVaR, output: Any, dtype: Any) -> Margins:
    values, weights = output if isinstance(output, tuple) and len(output) == 2 else (output, None)
    values, kind = checked_output(label, values).astype(dtype), type(tail).__name__
    if not values.ndim or not values.size or (values.size > len(values) and kind == "CVaR"):
        raise ValueError(
            f"{label}: `fn` returns shape {values.shape}, but {kind} needs a value for each row of "
            "the batch, along the first axis. Do not average over the batch."
        )
    values = values.reshape(len(values), -1).max(1)
    weights = jnp.ones_like(values) if weights is None else jnp.asarray(weights, dtype)
    if weights.shape != values.shape:
        raise ValueError(
            f"{label}: `fn` returns weights of shape {weights.shape} for {len(values)} rows. "
            "Return (values, weights) with one weight for each row, or the values alone."
        )
    return Margins(jnp.where(weights > 0, values, 0), jax.lax.stop_gradient(weights))


def no_quantile(tail: Chance | CVaR, dtype: Any) -> Quantile:
    """The shape of a normal distribution, until there are rows."""
    normal = statistics.NormalDist()
    score = -normal.inv_cdf(level_of(tail))
    return Quantile(*(jnp.full((), a, dtype) for a in (0, 1, score, normal.pdf(score), 1, 0, 0)))


def expanded(tail: Chance | CVaR, about: Quantile, margins: Margins) -> Array:
    """The term's value on a batch. A `Chance`'s is a quantile, with the count's exact zero."""
    level, threshold = level_of(tail), _threshold(tail, about)
    excess, weights = margins.values - threshold, margins.weights / about.weight
    if isinstance(tail, CVaR):
        return threshold + jnp.mean(weights * jnp.maximum(excess, 0)) / level
    smooth = jax.nn.sigmoid(excess / (_WIDTH * about.spread))
    counted = (excess > 0) + (smooth - jax.lax.stop_gradient(smooth))
    error = jnp.sqrt(divide(level * (1 - level), _TELLING_SHARE * about.rows, 1.0))
    aim = level - jnp.minimum(_MARGIN * error, min(level, 1 - level) / 4)
    return threshold + jnp.mean(weights * (counted - aim)) / rate_per_margin(about)


def rate_per_margin(about: Quantile, _: float | None = None) -> Array:
    return about.density / about.spread


def counted_excess(about: Quantile, at_most: float) -> Array:
    """A `Chance`'s running rate less its limit."""
    return jnp.where(about.rows > 0, about.rate - at_most, 0)


def with_margins(
    tail: Chance | CVaR, old: Quantile, margins: Margins, replicas: Replicas
) -> tuple[Quantile, Quantile]:
    """The quantile to expand about in this step, and that for the next."""
    old = select(old.rows > 0, old, no_quantile(tail, old.mean.dtype))
    values, weights = replicas.local(margins)
    is_finite = jnp.isfinite(values + weights).all()
    values, weights = (jnp.where(is_finite, a, 0) for a in (values, weights))
    total, squares, count = replicas.total(
        (weights.sum(), (weights**2).sum(), is_finite.astype(values.dtype) * len(values))
    )
    rows, level = divide(total**2, squares), level_of(tail)

    def mean(by_row: Array) -> Array:
        return divide(replicas.total((weights * by_row).sum()), total)

    def spread_about(centre: Array) -> Array:
        # From the mean deviation, which outliers move less. Margins may also be all alike.
        found = math.sqrt(math.pi / 2) * mean(jnp.abs(values - centre))
        return jnp.maximum(found, 64 * epsilon(found) * (jnp.abs(centre) + epsilon(found)))

    centre, spread, weight = mean(values), spread_about(old.mean), divide(total, count)
    is_off = jnp.abs(centre - old.mean) * jnp.sqrt(rows) > _SURPRISE * spread
    is_off |= (spread > _SURPRISE * old.spread) | (old.rows == 0)
    # Otherwise the batch has no say in its own threshold, as that would bias its value.
    used = select(is_off & (rows > 0), old._replace(mean=centre, spread=spread_about(centre)), old)
    used = used._replace(weight=jnp.where((old.rows == 0) & (rows > 0), weight, old.weight))

    scaled = (values - used.mean - used.score * used.spread) / (_WIDTH * used.spread)
    surplus = mean(scaled > 0) - level
    density = mean(jax.nn.sigmoid(scaled) * jax.nn.sigmoid(-scaled)) / _WIDTH
    rarity, seen = min(level, 1 - level), old.rows + rows
    gain = jnp.minimum(FAST, rarity * rows / jnp.minimum(rarity * seen + 10, _WINDOW_EVENTS))
    fast, slow = (jnp.maximum(least, divide(rows, seen)) * (rows > 0) for least in (FAST, SLOW))
    new = Quantile(
        mean=used.mean + fast * (centre - used.mean),
        spread=used.spread + fast * (spread_about(used.mean) - used.spread),
        score=used.score + jnp.clip(gain * surplus / used.density, -_LONGEST_STEP, _LONGEST_STEP),
        density=jnp.maximum(used.density + gain * (density - used.density), rarity / 8),
        weight=used.weight + SLOW * (count > 0) * (old.rows > 0) * (weight - used.weight),
        rate=used.rate + slow * (mean(values > 0) - used.rate),
        rows=seen,
    )
    return used, new


def _threshold(tail: Chance | CVaR, about: Quantile) -> Array:
    quantile = about.mean + about.score * about.spread
    if isinstance(tail, CVaR):
        return quantile
    # Zero near the limit, so that the event itself is counted.
    dead_zone = _NEAR_LIMIT * about.spread
    return jnp.sign(quantile) * jnp.clip(2 * jnp.abs(quantile) - dead_zone, 0, jnp.abs(quantile))
