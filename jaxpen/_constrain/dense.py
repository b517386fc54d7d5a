"""The steps for the few rows whose Jacobian is formed: their force, and the correction."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide
from jaxpen._constrain import leaves
from jaxpen._constrain.bounds import LeafBounds
from jaxpen._constrain.correction import corrected
from jaxpen._constrain.derivatives import DenseRows
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.memory import Statistics
from jaxpen._constrain.multipliers import refitted
from jaxpen._constrain.projection import NoisyRows
from jaxpen._constrain.rows import Rows
from jaxpen._constrain.running import Running

_SOFTNESS = 0.25
"""A sampled row's ridge, in its mean squared length. If the correction undid all that a force does
to the row, the feedback could not learn the multiplier."""


def steered_force(run: Running, batch: DenseRows, multipliers: Array) -> Leaves:
    """Jᵀλ. A row that the batch lacks acts through its averaged Jacobian."""
    jacobian = leaves.chosen_rows(batch.seen, batch.jacobian, run.vectors.jacobian)
    return leaves.combination(multipliers, jacobian)


def uncorrected(statistics: Statistics, rows: Rows) -> Array:
    """The share of a force's effect on each sampled row that the last correction left."""
    left = _ridge(statistics, rows) * statistics.corrector.weights**2
    return jnp.where(left > 0, jnp.clip(left, _SOFTNESS / (1 + _SOFTNESS), 1), 1)


# This and `correct` are jitted so that a loop without `jit` compiles their loops only once.
@jax.jit
def with_fit(
    run: Running, rows: Rows, last_jacobian: Leaves, gradient: Leaves
) -> tuple[Running, Leaves]:
    """Add the force of the fitted `rows` to `gradient`."""
    now, model = run.statistics, _model(run, rows)
    last_jacobian = [leaf[: rows.size] for leaf in last_jacobian]
    step_length = divide(now.corrector.step_size, now.response.decay)
    fit = refitted(now.fit, model, last_jacobian, gradient, run.vectors.free, step_length)
    force = leaves.combination(fit.multipliers, model.jacobian)
    return run.replaced(fit=fit), leaves.add(gradient, force)


@jax.jit
def correct(
    run: Running, rows: Rows, update: Leaves, movable: Leaves, box: LeafBounds | None
) -> tuple[Running, Leaves]:
    now = run.statistics
    model, gain = _model(run, rows), now.filter.gain[: rows.size]
    engaged = rows.is_sampled & (now.integral[: rows.size] != 0)
    step, corrector, free = corrected(
        now.corrector, run.vectors.free, model, gain, engaged, update, movable, box
    )
    return run.replaced(corrector=corrector, free=free), leaves.masked(movable, step)


def _model(run: Running, rows: Rows) -> NoisyRows:
    """Of `rows`, which lead the dense ones."""
    values, jacobian = run.statistics.filter.latest, run.vectors.jacobian
    values, jacobian = jax.tree.map(lambda a: a[: rows.size], (values, jacobian))
    return NoisyRows(values, jacobian, _ridge(run.statistics, rows), rows.is_inequality)


def _ridge(statistics: Statistics, rows: Rows) -> Array:
    softness = _SOFTNESS * statistics.sensitivity.mean_square[: rows.size]
    return jnp.where(rows.is_sampled, statistics.jacobian_noise[: rows.size] + softness, 0)
