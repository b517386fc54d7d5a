"""Gathers a step's rows for the feedback, and hands its multipliers back to their terms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import divide, dot
from jaxpen._constrain import dense
from jaxpen._constrain.derivatives import Slopes
from jaxpen._constrain.feedback import Controlled, Sensitivity, control, first_side
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.observation import Estimates
from jaxpen._constrain.rows import Route, Rows, TermPlan
from jaxpen._constrain.running import Running


class Steering(NamedTuple):
    weights: dict[str, Array]
    """By label, the multipliers of this step's rows, raised for those that other steps lack."""
    tables: dict[str, Array]
    """By label, the next integrals of the `PerExample` terms."""
    dense: Array
    """The weights of the dense rows, end to end. They are zero for the fitted ones."""
    apart: Array
    """The squared length of Jᵀλ if the rows were orthogonal."""


def steer(
    run: Running,
    rows: Rows,
    estimates: Estimates,
    slopes: dict[str, Slopes],
    reported: dict[str, Array],
    gradient: Leaves,
) -> tuple[Running, Steering]:
    """Run the feedback on the filtered rows and on the batch's rows of the `PerExample` terms."""
    old, m, by_example = run.statistics, rows.filtered.size, rows.on(Route.PER_EXAMPLE).terms
    parts = [_filtered_rows(run, rows, estimates, reported)]
    parts += [_example_rows(term, slopes[term.label], reported[term.label]) for term in by_example]
    controlled, *samples = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    sensitivity = old.sensitivity.updated(*samples)

    in_batch = [term._replace(shape=slopes[term.label].values.shape) for term in by_example]
    stepped = Rows((*rows.filtered.terms, *in_batch))
    groups = np.arange(m + len(in_batch)).repeat([1] * m + [term.size for term in in_batch])
    by_row = Sensitivity(*(field[groups] for field in sensitivity))
    forces = old.forces.with_loss(run.squares(gradient), run.steps)
    multipliers, integral, forces = control(
        controlled, by_row, stepped.is_inequality, forces, old.response, run.steps
    )
    integrals, weights = stepped.split(integral), controlled.boost * multipliers
    tables = {
        term.label: scattered(reported[term.label], slopes[term.label], integrals[term.label])
        for term in by_example
    }
    run = run.replaced(
        forces=forces, sensitivity=sensitivity, integral=integral[:m], side=controlled.side[:m]
    )
    apart = dot(weights**2, by_row.mean_square)
    return run, Steering(stepped.split(weights), tables, weights[: rows.dense.size], apart)


def scattered(table: Array, rows: Slopes, entries: Array) -> Array:
    """`table` with the `entries` of the rows that were seen. An index's last row counts."""
    assert rows.indices is not None
    places = drop_repeats(jnp.where(rows.seen, rows.indices, len(table)), len(table))
    return table.at[places].set(entries, mode="drop")


def drop_repeats(indices: Array, size: int) -> Array:
    """Return `indices` with `size` for all but the last of each: a GPU writes in any order."""
    order = jnp.argsort(indices, stable=True)
    is_last = jnp.append(jnp.diff(indices[order]) != 0, True)
    return jnp.where(jnp.zeros_like(is_last).at[order].set(is_last), indices, size)


def _filtered_rows(
    run: Running, rows: Rows, estimates: Estimates, reported: dict[str, Array]
) -> tuple[Controlled, Array, Array]:
    """With samples of their squared lengths, and whether each is one."""
    now, formed, values = run.statistics, rows.dense, estimates.values
    # A restored state has multipliers, and no memory.
    integral = jnp.where(run.steps > 0, now.integral, rows.filtered.join(reported, values.dtype))
    is_new = (now.filter.sightings == 1) & (integral == 0)
    noise = now.filter.value_noise
    controlled = Controlled(
        values=values,
        noise=noise,
        integral=integral,
        boost=divide(estimates.seen, now.filter.frequency).at[: formed.size].set(formed.is_sampled),
        uncorrected=jnp.ones_like(values).at[: formed.size].set(dense.uncorrected(now, formed)),
        side=first_side(now.side, is_new, values, noise, rows.filtered.is_inequality),
    )
    return controlled, estimates.squares, estimates.measured


def _example_rows(term: TermPlan, batch: Slopes, table: Array) -> tuple[Controlled, Array, Array]:
    """The same for the batch's rows of a `PerExample`."""
    seen, values, products, indices, _ = batch
    integral = table.at[indices].get(mode="fill", fill_value=0)
    boost = seen * divide(term.size, seen.sum().astype(values.dtype))
    zeros = jnp.zeros_like(values)
    # One sighting in an epoch says little of a row, so those in play share one length.
    in_play = seen & ((integral != 0) | (values > 0) | (not term.is_inequality))
    mean_square = divide(jnp.sum(in_play * products**2), in_play.sum().astype(values.dtype))
    controlled = Controlled(values, zeros, integral, boost, zeros + 1, zeros)
    return controlled, mean_square[None], in_play.any()[None]
