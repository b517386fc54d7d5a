"""How far the sample grows, given its noise, the tolerance and the budget."""

import numpy as np
from jax import Array

from jaxpen._base.arrays import precision, xp
from jaxpen._base.linalg import divide
from jaxpen._methods.auto.sample import WHOLE, Sample
from jaxpen._oracles.noise import Noise, growth_needed

_STAGE_GROWTH = 5.0
# Scattered rows are slower to read than a whole table in order.
_WHOLE_FROM_SHARE = 0.25
# With less budget than this many evaluations of the next stage, one large last stage does better.
_STAGE_EFFORT = 4.0
_MOST_CHUNKS = 2**30


def shortfall(sample: Sample, size: Array, noise: Noise, allowed: Array) -> Array:
    """The factor by which each term's sample is too small for standard errors within `allowed`."""
    tiny = precision(allowed).tiny ** 0.25
    rows = sample.rows(size).astype(allowed.dtype)
    return growth_needed(noise, rows, xp.maximum(allowed, tiny)).astype(np.float32)


def staged_growth(sample: Sample, size: Array, variances: Array, lacking: Array) -> Array:
    """Each term's factor for the next stage. `lacking` is its `shortfall`."""
    if sample.flat.has_streams:
        # Whole stages lead up to the last one, which costs the most and so must not overshoot.
        stages = xp.ceil(xp.log(xp.maximum(lacking.max(), 1.01)) / xp.log(_STAGE_GROWTH))
        earlier = lacking / _STAGE_GROWTH ** (stages - 1)
        return xp.where(earlier.max() > 1, earlier * 1.1, _STAGE_GROWTH)
    rows = sample.rows(size)
    deviations = xp.sqrt(divide(variances, variances.sum()).astype(np.float32) * rows)
    growth = divide(_STAGE_GROWTH * deviations * deviations.sum(), rows)
    # Only a pass over all the rows can tell more, once the noise is within the tolerance.
    return xp.where(lacking.max() > 1, xp.minimum(growth, _STAGE_GROWTH**2), np.inf)


def would_be_whole(sample: Sample, size: Array, factors: Array) -> Array:
    """The terms that have all their rows after growing by `factors`, if the budget allows it."""
    population, wanted = sample.population, _wanted_rows(sample, size, factors)
    is_cheap = population <= _WHOLE_FROM_SHARE * wanted.max()
    return (size == WHOLE) | (_WHOLE_FROM_SHARE * population <= wanted) | is_cheap


def grown(sample: Sample, size: Array, factors: Array, budget: Array) -> Array:
    """`size` times `factors`, or as much of that as serves a run with `budget` samples left."""
    population = sample.population
    wanted, whole = _wanted_rows(sample, size, factors), would_be_whole(sample, size, factors)
    chunks = xp.ceil(wanted / sample.chunk_rows)

    stage = xp.where(whole, population, wanted).sum()
    last_whole, last_chunks = _spending_all(sample, size, wanted, budget)
    is_last = budget < _STAGE_EFFORT * stage
    chunks = xp.minimum(xp.where(is_last, last_chunks, chunks), _MOST_CHUNKS).astype(np.int32)
    return xp.where(xp.where(is_last, last_whole, whole), WHOLE, xp.maximum(chunks, size))


def _wanted_rows(sample: Sample, size: Array, factors: Array) -> Array:
    population, have = sample.population, sample.rows(size)
    factors = xp.where(np.isinf(population), xp.minimum(factors, _STAGE_GROWTH**2), factors)
    return xp.minimum(xp.where(size == WHOLE, have, have * xp.fmax(factors, 1)), population)


def _spending_all(sample: Sample, size: Array, wanted: Array, budget: Array) -> tuple[Array, Array]:
    """Small tables whole, and the rest of the budget shared in proportion to `wanted`."""
    population = sample.population
    whole = (size == WHOLE) | (population <= budget / (2 * len(size)))
    # Rounding must not take the sum past the budget.
    left = 0.9999 * budget - sample.cost(xp.where(whole, WHOLE, size), size)
    shares = xp.where(whole, 0, wanted)
    added = xp.maximum(left, 0) * divide(shares, shares.sum())
    rows = xp.minimum(sample.rows(size) + added, population)
    return whole | (population <= added), xp.floor(rows / sample.chunk_rows)
