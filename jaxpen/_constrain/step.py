"""One step's arithmetic: estimate the values, choose the multipliers, and correct the update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import divide, dot
from jaxpen._base.tree import select
from jaxpen._constrain import leaves
from jaxpen._constrain.bounds import LeafBounds
from jaxpen._constrain.correction import corrected, judged
from jaxpen._constrain.derivatives import DenseRows, Slopes
from jaxpen._constrain.feedback import Controlled, Sensitivity, control, with_coupling
from jaxpen._constrain.kalman import FAST, FOLLOW, Observation, filtered
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.memory import Statistics, Vectors
from jaxpen._constrain.multipliers import refitted
from jaxpen._constrain.projection import NoisyRows
from jaxpen._constrain.response import averaged_gradient, updated_response
from jaxpen._constrain.terms import Route, Rows
from jaxpen._step.subproblem import excess

_PROBE_PERIOD, _FIRST_PROBES = 4, 8
"""A step has one product Jv. At these steps it measures the rows' lengths, and else the rise."""
_SOFTNESS = 0.25
"""A sampled row's ridge, in its mean squared length. If the correction undid all that a force does
to the row, the feedback could not learn the multiplier."""
_RISE_RATE = 0.5
"""The averaging rate of a matrix-free row's rise, which changes at every step."""


class Running(NamedTuple):
    """The memory during a step, with the parameters as leaves."""

    x: Leaves
    steps: Array
    statistics: Statistics
    vectors: Vectors

    def replaced(self, **fields: Any) -> "Running":
        vectors = {name: fields.pop(name) for name in Vectors._fields if name in fields}
        return self._replace(
            statistics=self.statistics._replace(**fields), vectors=self.vectors._replace(**vectors)
        )

    @property
    def lead(self) -> Leaves:
        """The way from the anchor to the parameters."""
        return [
            jnp.where(self.steps > 0, x - anchor, 0)
            for x, anchor in zip(self.x, self.vectors.anchor, strict=True)
        ]

    @property
    def is_probing(self) -> Array:
        return (self.steps < _FIRST_PROBES) | (self.steps % _PROBE_PERIOD == 0)

    def squared_length(self, vector: Leaves) -> Array:
        """In the inner optimiser's metric, so that frozen leaves do not count."""
        return self.statistics.response.metric * leaves.squares_by_leaf(vector)


def tangents(run: Running) -> dict[bool, Leaves]:
    """For `Products`. The mean square of a row times the probe is that row's squared length."""
    scales = jnp.sqrt(3 * run.statistics.response.metric)
    probe = [scales[n] * leaf for n, leaf in enumerate(leaves.scrambled(run.x, run.steps))]
    if run.vectors.anchor is None:
        return {False: probe}
    return {False: probe, True: select(run.is_probing, probe, run.lead)}


class Estimates(NamedTuple):
    """For the filtered rows."""

    seen: Array
    values: Array
    """Without this batch's noise."""
    squares: Array
    """A sample of each row's squared length."""
    measured: Array
    """Whether there is such a sample."""


def observe(
    run: Running, rows: Rows, dense: DenseRows | None, slopes: dict[str, Slopes]
) -> tuple[Running, Estimates]:
    """Take in the batch's values and derivatives for the filtered rows."""
    parts = [_observe_products(run, rows, slopes)]
    if dense is not None:
        run, part = _observe_dense(run, rows.dense, dense)
        parts.insert(0, part)
    observation, squares, measured = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    new, values = filtered(run.statistics.filter, observation, rows.filtered.is_sampled, run.steps, run.statistics.response.decay)
    if run.vectors.anchor is not None:
        run = run.replaced(anchor=leaves.add(run.x, run.lead, FOLLOW - 1))
    return run.replaced(filter=new), Estimates(observation.seen, values, squares, measured)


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
    surprise = dense.seen * leaves.times(free_deviation, run.lead)
    reached = jnp.where(rows.is_sampled, old.corrector.predicted + surprise, dense.values)
    squares = dot(old.response.metric, dense.squares)
    observation = Observation(dense.seen, dense.values, leaves.times(past, run.lead), surprise, rate)
    run = run.replaced(
        jacobian=leaves.add(past, leaves.scaled_rows(rate, deviation)),
        jacobian_noise=old.jacobian_noise + noise_rate * (FAST / 2 * scatter - old.jacobian_noise),
        corrector=judged(old.corrector, reached, dense.seen, rows.is_inequality),
    )
    return run, (observation, squares, dense.seen)


def _observe_products(
    run: Running, rows: Rows, slopes: dict[str, Slopes]
) -> tuple[Observation, Array, Array]:
    free_rows, dtype = rows.on(Route.MATRIX_FREE), run.x[0].dtype
    seen = free_rows.join({label: each.seen for label, each in slopes.items()}, bool)
    values = free_rows.join({label: each.values for label, each in slopes.items()}, dtype)
    products = free_rows.join({label: each.slopes for label, each in slopes.items()}, dtype)
    probed = run.is_probing | ~free_rows.is_sampled
    expected = run.statistics.filter.rise[rows.dense.size :]
    surprise = jnp.where(seen & ~probed, products - expected, 0)
    observation = Observation(seen, values, expected, surprise, jnp.full_like(values, _RISE_RATE))
    return observation, products**2, seen & probed


class Steering(NamedTuple):
    """By label."""

    weights: dict[str, Array]
    """The multipliers of this step's rows, raised for those that other steps lack."""
    tables: dict[str, Array]
    """The next integrals of the `PerExample` terms."""
    dense: Array
    """Those of the dense rows, end to end. They are zero for the fitted ones."""
    apart: Array


def steer(
    run: Running,
    rows: Rows,
    estimates: Estimates,
    slopes: dict[str, Slopes],
    tables: dict[str, Array],
    gradient: Leaves,
) -> tuple[Running, Steering]:
    """Run the feedback on the filtered rows and on the batch's rows of the `PerExample` terms."""
    old, m, dense = run.statistics, rows.filtered.size, rows.dense.size
    boost = divide(estimates.seen, old.filter.frequency).at[:dense].set(rows.dense.is_sampled)
    parts = [(estimates.values, old.integral, boost)]
    samples = [(estimates.squares, estimates.measured)]
    by_example = rows.on(Route.PER_EXAMPLE).terms
    for term in by_example:
        seen, values, products, indices = slopes[term.label]
        integral = tables[term.label].at[indices].get(mode="fill", fill_value=0)
        parts.append((values, integral, seen * divide(term.size, seen.sum().astype(values.dtype))))
        # One sighting in an epoch says little of a row, so those in play share one length.
        in_play = seen & ((integral != 0) | (values > 0) | (not term.is_inequality))
        mean_square = divide(jnp.sum(in_play * products**2), in_play.sum().astype(values.dtype))
        samples.append((mean_square[None], in_play.any()[None]))
    values, integral, boost = map(jnp.concatenate, zip(*parts, strict=True))
    sensitivity = old.sensitivity.updated(*map(jnp.concatenate, zip(*samples, strict=True)))

    in_batch = [term._replace(shape=slopes[term.label].values.shape) for term in by_example]
    stepped = Rows((*rows.filtered.terms, *in_batch))
    groups = np.arange(m + len(by_example)).repeat([1] * m + [term.size for term in in_batch])
    by_row = Sensitivity(*(field[groups] for field in sensitivity))
    left = _ridge(old, rows.dense) * old.corrector.weights**2
    left = jnp.where(left > 0, jnp.clip(left, _SOFTNESS / (1 + _SOFTNESS), 1), 1)
    uncorrected = jnp.ones_like(values).at[:dense].set(left)
    violation = excess(estimates.values, rows.filtered.is_inequality)
    unmet = jnp.where(old.filter.sightings == 1, jnp.sign(violation), old.unmet)
    unmet *= unmet * violation > jnp.sqrt(old.filter.value_noise)
    action, forces = control(
        Controlled(values, jnp.zeros_like(values).at[:m].set(old.filter.value_noise), integral, boost, uncorrected, jnp.zeros(len(values), bool).at[:m].set(unmet != 0), by_row, stepped.is_inequality),
        old.forces,
        old.response,
        run.squared_length(gradient),
        run.steps,
    )
    integrals = stepped.split(action.integral)
    tables = {
        term.label: scattered(tables[term.label], slopes[term.label], integrals[term.label])
        for term in by_example
    }
    weights = boost * action.multipliers
    apart = dot(weights**2, by_row.mean_square)
    run = run.replaced(forces=forces, sensitivity=sensitivity, integral=action.integral[:m], unmet=unmet)
    return run, Steering(stepped.split(weights), tables, weights[:dense], apart)


def scattered(table: Array, rows: Slopes, entries: Array) -> Array:
    """`table` with the `entries` of the rows that were seen."""
    return table.at[jnp.where(rows.seen, rows.indices, len(table))].set(entries, mode="drop")


def with_force(
    run: Running, steering: Steering, gradient: Leaves, force: Leaves
) -> tuple[Running, Leaves]:
    forces = with_coupling(run.statistics.forces, run.squared_length(force), steering.apart)
    return run.replaced(forces=forces), leaves.add(gradient, force)


def dense_force(run: Running, dense: DenseRows, steering: Steering) -> Leaves:
    """A row that the batch lacks acts through its averaged Jacobian."""
    jacobian = leaves.chosen_rows(dense.seen, dense.jacobian, run.vectors.jacobian)
    return leaves.combination(steering.dense, jacobian)


# This and `correct` are jitted so that a loop without `jit` compiles their loops only once.
@jax.jit
def with_fit(
    run: Running, rows: Rows, last_jacobian: Leaves, gradient: Leaves
) -> tuple[Running, Leaves]:
    """Add the force of the fitted `rows`."""
    now, model = run.statistics, _dense_model(run, rows)
    last_jacobian = [leaf[: rows.size] for leaf in last_jacobian]
    step_length = divide(now.corrector.step_size, now.response.decay)
    fit = refitted(now.fit, model, last_jacobian, gradient, run.vectors.free, step_length)
    force = leaves.combination(fit.multipliers, model.jacobian)
    return run.replaced(fit=fit), leaves.add(gradient, force)


def with_response(run: Running, gradient: Leaves, update: Leaves) -> Running:
    mean = averaged_gradient(run.vectors.mean_gradient, gradient, run.steps)
    response = updated_response(run.statistics.response, mean, update)
    return run.replaced(mean_gradient=mean, response=response)


@jax.jit
def correct(
    run: Running, rows: Rows, update: Leaves, movable: Leaves, box: LeafBounds | None
) -> tuple[Running, Leaves]:
    now = run.statistics
    model, gain = _dense_model(run, rows), now.filter.gain[: rows.size]
    engaged = now.integral[: rows.size] != 0
    step, corrector, free = corrected(
        now.corrector, run.vectors.free, model, gain, engaged, update, movable, box
    )
    return run.replaced(corrector=corrector, free=free), leaves.masked(movable, step)


def _dense_model(run: Running, rows: Rows) -> NoisyRows:
    """Of `rows`, which lead the dense ones."""
    values, jacobian = run.statistics.filter.latest, run.vectors.jacobian
    values, jacobian = jax.tree.map(lambda a: a[: rows.size], (values, jacobian))
    return NoisyRows(values, jacobian, _ridge(run.statistics, rows), rows.is_inequality)


def _ridge(statistics: Statistics, rows: Rows) -> Array:
    softness = _SOFTNESS * statistics.sensitivity.mean_square[: rows.size]
    return jnp.where(rows.is_sampled, statistics.jacobian_noise[: rows.size] + softness, 0)


def lacks_slope(run: Running, rows: Rows) -> Array:
    """The filtered rows that are violated, and whose slope has long been zero."""
    is_flat = run.statistics.sensitivity.flat_share[: rows.size] > 0.99
    return is_flat & (excess(run.statistics.filter.latest, rows.is_inequality) != 0)
