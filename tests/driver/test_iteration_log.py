"""`verbose=True` prints one true line for each iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from tests.quick_method import KEY, ON_PLANE, ROWS, START, Projected


def printed(capsys):
    jax.effects_barrier()
    header, *lines = capsys.readouterr().out.splitlines()
    assert header.split()[:3] == ["iter", "objective", "stationarity"]
    return [line.replace(",", "").split() for line in lines]


def test_the_lines_are_the_history_with_each_steps_length_rows_and_kind(capsys, either_precision):
    points = [START]
    result = jp.solve(
        ON_PLANE, START, key=KEY, verbose=True, callback=lambda r: points.append(r.params)
    )
    *numbers, kinds = zip(*printed(capsys), strict=True)
    count, objective, stationarity, _, step, penalty, rows = np.array(numbers, float)
    assert count.tolist() == list(range(1, result.iterations + 1))
    history = jax.tree.map(lambda a: a[: len(count)], result.history)
    np.testing.assert_allclose(objective, history.objective, rtol=1e-6)
    np.testing.assert_allclose([stationarity, penalty], history[2::2], rtol=0.01)
    np.testing.assert_allclose(step, np.linalg.norm(np.diff(points, axis=0), axis=1), 0.01, 1e-6)
    assert rows[0] < rows[-1] == len(ROWS) and kinds[0] == "start" and {"sqp", "sample"} <= {*kinds}


def test_under_jit_and_vmap_each_run_prints_its_own_iterations_alone(capsys):
    def solve(budget):
        return jp.solve(
            ON_PLANE, START, key=KEY, method=Projected(), tol=budget, max_iterations=3, verbose=True
        )

    results = jax.jit(jax.vmap(solve))(jnp.array([1e3, 0.0]))
    lines = [line for line in printed(capsys) if line[0] != "iter"]
    assert results.iterations.tolist() == [1, 3] and len(lines) == 4
    assert {line[-1] for line in lines} == {"step"}


def test_it_is_silent_by_default_and_refuses_a_level(capsys):
    jp.solve(ON_PLANE, START, key=KEY)
    assert not capsys.readouterr().out
    with pytest.raises(TypeError, match="verbose is 2"):
        jp.solve(ON_PLANE, START, key=KEY, verbose=2)
