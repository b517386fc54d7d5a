"""Runs that share a few lanes each get their own updates, and none waits for the slowest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpen._driver.lanes import map_lanes, repeat_in_lanes

LENGTHS = np.random.default_rng(0).choice([0, 3, 4, 5, 30], 256)


def count_down(lanes, on_trip=lambda left: None):
    def update(run):
        jax.debug.callback(on_trip, run[0])
        return run[0] - 1, run[1] + run[0]

    start = LENGTHS, jnp.zeros_like(LENGTHS)
    return jax.jit(lambda block: repeat_in_lanes(lanes, lambda run: run[0] > 0, update, block))(
        start
    )


@pytest.mark.parametrize(("lanes", "most"), [(1, 1.0), (16, 1.3)])
def test_each_run_ends_and_few_lanes_are_idle(lanes, most):
    visits = []
    left, total = count_down(lanes, visits.append)
    jax.effects_barrier()
    assert not left.any() and total.tolist() == (LENGTHS * (LENGTHS + 1) // 2).tolist()
    assert LENGTHS.sum() <= len(visits) <= most * LENGTHS.sum()


def test_a_run_may_hold_an_empty_array():
    doubled, empty = map_lanes(16, lambda a: (2 * a, jnp.zeros(0)), LENGTHS)
    assert doubled.tolist() == (2 * LENGTHS).tolist() and empty.shape == (256, 0)
