"""A user's method can do what the built-in ones do, through its state and its `Info`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

CENTRE, KEY = np.array([1.0, -2.0]), jax.random.key(0)
ROWS = np.tile(CENTRE, (10, 1))
PROBLEM = jp.Problem(jp.FiniteSum(lambda x, row: jnp.sum((x - row) ** 2) / 2, ROWS))


class State(NamedTuple):
    params: Any
    counts: jp.Counts
    aim: jp.Goal
    k: Any

    @property
    def next_samples(self):
        return 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Halving:
    """Halves the distance to the solution, on four rows, and says what its settings say."""

    gives_up_at: int = -1
    status: int = int(jp.Status.STALLED)
    ready_at: int = -1
    accurate_from: int = 0
    reserve: float = 0.0

    def init(self, problem, params, key):
        if self.reserve < 0:
            raise ValueError("reserve is negative.")
        return State(params, jp.Counts.zero(), jp.Goal(), jnp.int32(0))

    def step(self, problem, state):
        oracles, k = jp.Oracles(problem, state.params), state.k + 1
        rows, counts = oracles.draw_objective(KEY, 4, state.counts)
        _, gradient, counts = oracles.gradient(state.params, rows, counts)
        status = jnp.where(k == self.gives_up_at, self.status, jp.RUNNING)
        is_spent = state.aim.samples_left(counts) < self.reserve
        return State(state.params - gradient / 2, counts, state.aim, k), jp.Info(
            penalty=state.aim.tol[1],
            status=jnp.where(is_spent, jp.Status.BUDGET_SPENT, status),
            ready=(k == self.ready_at) | (k == 40),
            assessment=jp.Assessment(accurate=k >= self.accurate_from),
        )


def solve(max_samples=None, max_iterations=None, checkpoint=None, tol=(1e-3, 0.25), **settings):
    budgets = {"max_samples": max_samples, "max_iterations": max_iterations}
    options = {"method": Halving(**settings), "tol": tol, "checkpoint": checkpoint}
    return jp.solve(PROBLEM, jnp.zeros(2), key=KEY, **options, **budgets)


def test_it_ends_with_a_status_unless_its_point_passes(either_precision):
    result = solve(gives_up_at=3)
    assert (result.status, result.iterations) == (jp.Status.STALLED, 3)
    assert result.stationarity == pytest.approx(np.linalg.norm(CENTRE) / 8)
    late = solve(gives_up_at=15)
    assert late.success and late.iterations == 15


def test_it_cannot_declare_a_success():
    result = solve(gives_up_at=3, status=int(jp.Status.CONVERGED), max_iterations=5)
    assert (result.status, result.iterations) == (jp.Status.BUDGET_SPENT, 5)


def test_it_asks_for_a_check():
    early, timely = solve(ready_at=3), solve(ready_at=20)
    assert (early.iterations, early.counts.check_samples) == (40, 2 * len(ROWS))
    assert (timely.iterations, timely.counts.check_samples) == (20, len(ROWS))
    assert early.success and timely.success


def test_it_vetoes_a_point():
    assert solve(ready_at=20, accurate_from=21).iterations == 40


def test_it_plans_by_the_goal_which_follows_a_resumed_call(tmp_path):
    result = solve(max_samples=30, reserve=10.0)
    assert (result.status, result.counts.samples) == (jp.Status.BUDGET_SPENT, 24)
    assert solve(max_samples=11, checkpoint=tmp_path / "run").counts.samples == 8
    resumed = solve(max_samples=12, checkpoint=tmp_path / "run", tol=(1e-3, 0.5))
    np.testing.assert_array_equal(resumed.history.penalty[:4], [0.25, 0.25, 0.5, np.nan])


def test_it_validates_its_settings():
    with pytest.raises(ValueError, match="reserve is negative"):
        solve(reserve=-1.0)
