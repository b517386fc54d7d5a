"""What a batch's values and derivatives add to the running estimates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide, dot
from jaxpen._constrain import leaves
from jaxpen._constrain.correction import judged
from jaxpen._constrain.derivatives import DenseRows, Slopes
from jaxpen._constrain.kalman import FAST, Observation, anchor_rate, filtered
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.rows import Route, Rows
from jaxpen._constrain.running import Running

_PROBE_PERIOD, _FIRST_PROBES = 4, 8
"""A step has one product Jv. At these steps it measures the rows' lengths, and else the rise."""
_RISE_RATE = 0.5
"""The averaging rate of a matrix-free row's rise, which changes at every step."""


class Estimates(NamedTuple):
    """For the filtered rows."""

    seen: Array
    values: Array
    """Without this batch's noise."""
    squares: Array
    """A sample of each row's squared length."""
    measured: Array
    """Whether there is such a sample."""


def tangents(run: Running) -> dict[bool, Leaves]:
    """For `Products`. The mean square of a row times the probe is that row's squared length."""
    scales = jnp.sqrt(3 * run.statistics.response.metric)
    probe = [scales[n] * leaf for n, leaf in enumerate(leaves.scrambled(run.x, run.steps))]
    if run.vectors.anchor is None:
        return {False: probe}
    chosen = jax.tree.map(lambda a, b: jnp.where(_is_probing(run), a, b), probe, run.lead)
    return {False: probe, True: chosen}


def observe(
    run: Running, rows: Rows, dense: DenseRows | None, slopes: dict[str, Slopes]
) -> tuple[Running, Estimates]:
    """Take in the batch's values and derivatives for the filtered rows."""
    parts = [_observe_products(run, rows, slopes)]
    if dense is not None:
        run, part = _observe_dense(run, rows.dense, dense)
        parts.insert(0, part)
    observation, squares, measured = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    old, is_sampled = run.statistics.filter, rows.filtered.is_sampled
    follow = anchor_rate(old, is_sampled)
    new, values = filtered(old, observation, is_sampled, follow, run.steps)
    if run.vectors.anchor is not None:
        run = run.replaced(anchor=leaves.add(run.x, run.lead, follow - 1))
    return run.replaced(filter=new), Estimates(observation.seen, values, squares, measured)


def _is_probing(run: Running) -> Array:
    return (run.steps < _FIRST_PROBES) | (run.steps % _PROBE_PERIOD == 0)


def _observe_dense(
    run: Running, rows: Rows, dense: DenseRows
) -> tuple[Running, tuple[Observation, Array, Array]]:
    old, past = run.statistics, run.vectors.jacobian
    sightings = old.filter.sightings[: rows.size]
    blends = dense.seen & rows.is_sampled & (sightings > 0)
    rate = jnp.where(blends, jnp.maximum(FAST, 1 / (sightings + 1)), dense.seen)
    deviation = leaves.add(dense.jacobian, past, -1)
    free_deviation = leaves.masked(run.vectors.free, deviation)
    scatter = leaves.row_squares(free_deviation)
    noise_rate = blends * jnp.maximum(FAST, divide(1, sightings))
    expected = leaves.times(past, run.lead)
    surprise = dense.seen * leaves.times(free_deviation, run.lead)
    reached = jnp.where(rows.is_sampled, old.corrector.predicted + surprise, dense.values)
    run = run.replaced(
        jacobian=leaves.add(past, leaves.scaled_rows(rate, deviation)),
        jacobian_noise=old.jacobian_noise + noise_rate * (FAST / 2 * scatter - old.jacobian_noise),
        corrector=judged(old.corrector, reached, dense.seen, rows.is_inequality),
    )
    observation = Observation(dense.seen, dense.values, expected, surprise, rate)
    return run, (observation, dot(old.response.metric, dense.squares), dense.seen)


def _observe_products(
    run: Running, rows: Rows, slopes: dict[str, Slopes]
) -> tuple[Observation, Array, Array]:
    free_rows, dtype = rows.on(Route.MATRIX_FREE), run.x[0].dtype
    seen = free_rows.join({label: each.seen for label, each in slopes.items()}, bool)
    values = free_rows.join({label: each.values for label, each in slopes.items()}, dtype)
    products = free_rows.join({label: each.slopes for label, each in slopes.items()}, dtype)
    probed = _is_probing(run) | ~free_rows.is_sampled
    expected = run.statistics.filter.rise[rows.dense.size :]
    surprise = jnp.where(seen & ~probed, products - expected, 0)
    observation = Observation(seen, values, expected, surprise, jnp.full_like(values, _RISE_RATE))
    return observation, products**2, seen & probed
