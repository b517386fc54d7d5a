"""Algorithm 3.1: epochs of prox-linear steps on one penalty subproblem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import select
from jaxpen._base.linalg import norm
from jaxpen._linalg.metric import Isotropic
from jaxpen._linalg.subproblem import none_active, prox_linear_step
from jaxpen._methods.paper.estimators import Estimate, Estimator, index_below
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.linearization import ProblemLinearization
from jaxpen._problem.box import clip

MAX_STEPS = 2**31 - 1
# Draws are made ahead in blocks, so that memory does not grow with the epoch's length.
_ROWS_DRAWN_AHEAD = 2048


class Schedule(NamedTuple):
    epochs: int
    length: int
    largest_batch: int


class Iterate(NamedTuple):
    x: Array
    estimates: ProblemLinearization

    @classmethod
    def of(cls, estimate: Estimate) -> "Iterate":
        return cls(estimate.x, ProblemLinearization.stack(estimate.linearizations))


class _Progress(NamedTuple):
    x: Array
    taken: Array
    """The steps so far, which is the index of `x`."""
    active: Array
    output: Iterate
    shortest: Array
    """The length of the step from `output`, when all terms are exact."""


def run_epochs(
    flat: FlatProblem,
    estimator: Estimator,
    schedule: Schedule,
    step_size: Array,
    start: Array,
    penalty: Array,
    opening_penalty: Callable[[Iterate, Array, Array], Array],
    keys: Array,
) -> tuple[Iterate, Array, Array]:
    """The output iterate with its estimates, the last iterate, and the penalty that was used.

    The output is uniformly random, or with exact terms the iterate of least generalised gradient
    (section 5.3). `opening_penalty(anchor, penalty, is_first_epoch)` may change the penalty.
    `keys` holds three keys.
    """
    output_key, anchor_key, batch_key = keys
    # Drawn first, so that no trajectory is stored.
    chosen = index_below(output_key, schedule.epochs * schedule.length)
    block = max(1, min(schedule.length, _ROWS_DRAWN_AHEAD // schedule.largest_batch))

    def advance(walk: _Progress, iterate: Iterate, penalty: Array) -> _Progress:
        local = flat.subproblem(*iterate)
        step = prox_linear_step(local, Isotropic(step_size), penalty, walk.active)
        keep, shortest = walk.taken == chosen, walk.shortest
        if not flat.has_tables and not flat.has_streams:
            length = norm(step.direction)
            keep = (length < shortest) | (walk.taken == 0)
            shortest = jnp.where(keep, length, shortest)
        x = clip(walk.x + step.direction, flat.box)
        return _Progress(
            x, walk.taken + 1, step.active, select(keep, iterate, walk.output), shortest
        )

    def epoch(carry: tuple[_Progress, Array], _: None) -> tuple[tuple[_Progress, Array], None]:
        walk, penalty = carry
        first = walk.taken
        anchor = estimator.anchor(walk.x, jax.random.fold_in(anchor_key, first))
        penalty = opening_penalty(Iterate.of(anchor), penalty, first == 0)

        def run_block(_: Array, carry: tuple[_Progress, Estimate]) -> tuple[_Progress, Estimate]:
            taken = carry[0].taken
            tickets = estimator.draw(jax.random.fold_in(batch_key, taken), block)

            def inner_step(
                row: Array, carry: tuple[_Progress, Estimate]
            ) -> tuple[_Progress, Estimate]:
                walk, previous = carry

                def update_estimate() -> Estimate:
                    return estimator.update(walk.x, previous, anchor, tickets[row])

                # The step is compiled once for both kinds of estimate. All runs under `vmap` are
                # at the same step, so only one branch runs.
                estimate = jax.lax.cond(walk.taken == first, lambda: previous, update_estimate)
                return advance(walk, Iterate.of(estimate), penalty), estimate

            steps = jnp.minimum(block, first + schedule.length - taken)
            return jax.lax.fori_loop(0, steps, inner_step, carry)

        walk, _ = jax.lax.fori_loop(0, -(-schedule.length // block), run_block, (walk, anchor))
        return (walk, penalty), None

    shapes = ((), (flat.n,), (flat.m,), (flat.m, flat.n))
    walk = _Progress(
        x=start,
        taken=jnp.int32(0),
        active=none_active(flat.m, flat.box),
        output=Iterate(
            start, ProblemLinearization(*(jnp.zeros(shape, flat.dtype) for shape in shapes))
        ),
        shortest=jnp.array(jnp.inf, flat.dtype),
    )
    (walk, penalty), _ = jax.lax.scan(epoch, (walk, penalty), length=schedule.epochs)
    return walk.output, walk.x, penalty
