"""From one batch's samples to the multipliers of a step, and to what the state reports."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import divide, dot, norm
from jaxpen._constrain import tables
from jaxpen._constrain.approach import advance_approach, advance_path
from jaxpen._constrain.centres import counted_excess, rate_per_margin
from jaxpen._constrain.feedback import Controlled, control
from jaxpen._constrain.kalman import update_filter
from jaxpen._constrain.layout import Blocks, Layout
from jaxpen._constrain.memory import Statistics, Working
from jaxpen._constrain.replicas import Sample
from jaxpen._linalg.subproblem import excess

_DAMPING, _LOOKAHEAD = 1.5, 15.0
"""In steps: how far ahead a carried value is taken, which damps momentum's swings, and how far an
inequality's is until it is first reached, since momentum would overshoot it."""
_SURPLUS_RATE = 0.01
"""The averaging rate of the proportional part in a sampled row's reported multiplier."""


class Measurement(NamedTuple):
    samples: list[Sample]
    is_probe: Array
    """Whether the slopes are along a random probe. If not, they are from the anchor, or zero."""
    metric: Array
    """The probe's mean square in each leaf."""
    loss_square: Array
    """A sample of the squared length of the loss's gradient in that metric, or NaN."""


# Jitted, so that a loop without `jit` does not dispatch each of its operations.
@jax.jit
def steer(old: Working, measured: Measurement, layout: Layout) -> tuple[Working, Blocks]:
    """Return the next state, and each sample's weights in the Lagrangian."""
    samples, is_probe, m = measured.samples, measured.is_probe, len(layout.owners)
    # A `Chance` is reported as a probability, and steered as a quantile.
    units = _set_chances(layout, jnp.ones(m, layout.dtype), old.centres, rate_per_margin)
    now, rows = _observe(old, measured, old.multipliers[0] * units, layout)
    parts = [(rows, samples[0].slopes ** 2, samples[0].seen)]
    parts += map(tables.gather_rows, layout.tables, samples[1:], old.multipliers[1:])
    rows, squares, is_sample = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    # Each row has a mean slope of its own, and each column of a table one for all its rows.
    groups, signs = np.arange(m), layout.is_inequality
    for entry, sample in zip(layout.tables, samples[1:], strict=True):
        columns = np.arange(len(sample.values)) % math.prod(entry.shape[1:])
        groups = np.append(groups, groups.max(initial=-1) + 1 + columns)
        signs = np.append(signs, np.full(len(columns), entry.is_inequality))
    slopes = now.slopes.update(squares, is_sample & is_probe)
    by_row = jax.tree.map(lambda a: a[groups] if layout.tables else a, (now.slopes, slopes))
    forces = now.forces.update(measured.loss_square, np.array([True, False, False]))
    multipliers, integral, progress = control(
        rows, select(rows.is_raw, *by_row), signs, forces, now.progress, now.response, old.steps
    )
    # A raw value acts at the row's next sighting, or it would share its noise with the Jacobian.
    delayed = jnp.pad(now.pushes, (0, len(groups) - m))
    weights = rows.boost * jnp.where(rows.is_raw, delayed, multipliers)
    pushes = weights * jnp.concatenate([sample.slopes for sample in samples])
    squares = jnp.stack([pushes.sum() ** 2] * 2 + [jnp.sum(pushes**2)])
    now = now._replace(
        progress=progress,
        integral=integral[:m],
        pushes=jnp.where(samples[0].seen, multipliers[:m], now.pushes),
        surplus=now.surplus + _SURPLUS_RATE * (now.pushes - now.integral - now.surplus),
        slopes=slopes,
        forces=forces.update(squares, is_probe & np.array([False, True, True])),
    )
    ends = np.cumsum([len(sample.values) for sample in samples])[:-1]
    smoothed = excess(now.integral + ~layout.is_exact * now.surplus, layout.is_inequality)
    integrals = [divide(smoothed, units), *jnp.split(integral, ends)[1:]]
    return _report(old, now, measured, integrals, layout), jnp.split(weights, ends)


def _observe(
    state: Working, measured: Measurement, reported: Array, layout: Layout
) -> tuple[Statistics, Controlled]:
    """Filter the rows that every step sees, and prepare them for the feedback."""
    old, steps, (seen, values, slopes, *_) = state.statistics, state.steps, measured.samples[0]
    is_sampled = ~layout.is_exact
    has_rise = layout.carries and seen & is_sampled & ~measured.is_probe
    surprise = jnp.where(has_rise, slopes - old.filter.rise, 0)
    new, estimates = update_filter(old.filter, seen, values, surprise, is_sampled, steps)
    # A restored state has multipliers, and no memory.
    integral = jnp.where(steps > 0, old.integral, reported)
    is_new = seen & (new.sightings == 1) & (integral == 0)
    violation, has_path = excess(estimates, layout.is_inequality), layout.is_exact & (steps == 0)
    approach = advance_approach(old.approach, is_new, violation, new, has_path, old.pushes)
    if not is_sampled.all():
        step = divide(old.response.lengths[0] ** 2, measured.metric).sum()
        speed = jnp.sqrt(old.slopes.mean[: len(seen)] * step)
        approach = advance_path(approach, violation, speed, old.response, steps)

    # Without the carry, the filter lags too far to steer by. Skewed noise would bias a gain that
    # had seen the value which it multiplies.
    is_held = is_sampled & (approach.side == 0)
    is_raw, is_damped = is_held & layout.is_joint, is_held & layout.carries
    is_nearing = layout.is_inequality & (approach.start == 0) & (new.trend > 0)
    ahead = new.trend * (_DAMPING * is_damped + _LOOKAHEAD * is_nearing)
    known = select(is_raw, old.filter, new._replace(latest=estimates))
    rows = Controlled(
        values=jnp.where(is_raw, values, estimates) + ahead - approach.level,
        integral=integral,
        boost=divide(seen, new.frequency),
        estimates=known.latest,
        noise=known.value_noise,
        removed=old.corrector.removed if layout.corrects else jnp.zeros_like(values),
        is_opening=(approach.side != 0) & (approach.remaining == 0),
        is_gentle=approach.is_gentle(old.response),
        is_raw=is_raw,
    )
    return old._replace(filter=new, approach=approach), rows


def _report(
    old: Working, now: Statistics, measured: Measurement, integrals: Blocks, layout: Layout
) -> Working:
    # Once a schedule has all but stopped the parameters, a multiplier no longer acts on anything.
    multipliers = old.multipliers[0] + now.response.decay * (integrals[0] - old.multipliers[0])
    values = _set_chances(layout, now.filter.latest, old.centres, counted_excess)
    violation, missing = excess(values, layout.is_inequality), ~measured.samples[0].seen
    no_slope = (now.slopes.flat_share[: len(values)] > 0.99) & (violation != 0)
    missing = jnp.zeros(len(layout.plain), bool).at[layout.owners].max(missing)
    blocks, squares = [(multipliers, values, no_slope, missing)], now.table_squares
    total = norm(violation) ** 2
    for n, (entry, sample) in enumerate(zip(layout.tables, measured.samples[1:], strict=True), 1):
        fields = old.multipliers[n], old.constraints[n], old.no_slope[n], squares[n - 1]
        table = tables.Table(*fields)
        table = tables.record(entry, table, sample, measured.is_probe, integrals[n], old.steps)
        blocks.append((*table[:3], (~sample.seen & (sample.places >= 0)).any()))
        uncounted = excess(sample.uncounted, np.array(entry.is_inequality))
        squares, total = squares.at[n - 1].set(table.square), total + dot(uncounted, uncounted)
    *reported, flags = map(list, zip(*blocks, strict=True))
    skipped = [count + flag for count, flag in zip(old.skipped, flags, strict=True)]
    now, total = now._replace(table_squares=squares), jnp.sqrt(total + squares.sum())
    return Working(old.steps, now, old.centres, total, skipped, *reported)


def _set_chances(layout: Layout, rows: Array, centres: Any, function: Any) -> Array:
    """Return `rows`, with `function` of its quantile and its limit for each `Chance`."""
    for number, entry in enumerate(layout.plain):
        if entry.at_most is not None:
            value = function(centres[entry.label], entry.at_most)
            rows = jnp.where(layout.owners == number, value, rows)
    return rows
