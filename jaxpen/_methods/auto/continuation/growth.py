"""The size of the next sample, given its noise, the tolerance and the budget.

The sample grows geometrically, as in retrospective approximation (Pasupathy, 2010), and the terms
share its rows by Neyman's (1934) allocation.
"""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import divide
from jaxpen._methods.auto.continuation.sample import WHOLE, WHOLE_FROM_SHARE, Sample
from jaxpen._sources.sobol import round_turns

STAGE_GROWTH = 5.0
STAGE_EVALUATIONS = 4.0
"""With a budget for fewer evaluations of the next stage, one large last stage does better."""
SIZE_MARGIN = 1.12
"""A sample within this factor of what the tolerance needs is large enough."""
_MOST_CHUNKS = 2**30


def staged_growth(sample: Sample, size: Array, variances: Array, lacking: Array) -> Array:
    """Each term's factor for the next stage. `lacking` is the factor that the tolerance needs."""
    factor = STAGE_GROWTH
    if sample.flat.has_streams:
        # Whole stages lead up to the last one, which costs the most and so must not overshoot.
        stages = xp.maximum(xp.ceil(xp.log(lacking.max()) / xp.log(factor)), 1)
        earlier = lacking / factor ** (stages - 1)
        return xp.where(earlier.max() > 1, earlier * SIZE_MARGIN, factor)
    rows = sample.rows(size)
    deviations = xp.sqrt(divide(variances, variances.sum()).astype(np.float32) * rows)
    growth = divide(factor * deviations * deviations.sum(), rows)
    # Only a pass over all the rows can tell more, once the noise is within the tolerance.
    return xp.where(lacking.max() > 1, xp.minimum(growth, factor**2), np.inf)


def grow_sample(sample: Sample, size: Array, factors: Array, budget: Array) -> Array:
    """`size` times `factors`, or as much of that as serves a run with `budget` samples left."""
    population, have, share = sample.population, sample.rows(size), WHOLE_FROM_SHARE
    factors = xp.where(np.isinf(population), xp.minimum(factors, STAGE_GROWTH**2), factors)
    wanted = xp.minimum(xp.where(size == WHOLE, have, have * xp.fmax(factors, 1)), population)
    whole = (size == WHOLE) | (share * population <= wanted) | (population <= share * wanted.max())
    chunks = xp.ceil(wanted / sample.chunk_rows)
    if sample.flat.has_replicates.any():
        chunks = xp.where(sample.flat.has_replicates & (chunks > size), round_turns(chunks), chunks)

    is_last = budget < STAGE_EVALUATIONS * xp.where(whole, population, wanted).sum()
    last_whole, last_chunks = _spend_budget(sample, size, wanted, budget)
    chunks = xp.minimum(xp.where(is_last, last_chunks, chunks), _MOST_CHUNKS).astype(np.int32)
    return xp.where(xp.where(is_last, last_whole, whole), WHOLE, xp.maximum(chunks, size))


def _spend_budget(sample: Sample, size: Array, wanted: Array, budget: Array) -> tuple[Array, Array]:
    """Small tables whole, and the rest of the budget shared in proportion to `wanted`."""
    population = sample.population
    whole = (size == WHOLE) | (population <= budget / (2 * len(size)))
    # Rounding must not take the sum past the budget.
    left = 0.9999 * budget - sample.cost(xp.where(whole, WHOLE, size), size)
    shares = xp.where(whole, 0, wanted)
    added = xp.maximum(left, 0) * divide(shares, shares.sum())
    rows = xp.minimum(sample.rows(size) + added, population)
    return whole | (population <= added), xp.floor(rows / sample.chunk_rows)
