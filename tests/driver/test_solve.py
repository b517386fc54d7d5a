"""The driver's features, on a finite sum whose solution is known, with the paper's method."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen import Status

METHOD = jp.ExactPenalty(step_size=0.05, epochs=2, epoch_length=5, batch_size=4)
POINTS = np.random.default_rng(0).normal(size=(30, 3))
START = {"pair": np.array([2.0, -3.0]), "last": 1.0}
# Two epochs, each of a full pass and four batches.
ROUND = 2 * (30 + 4 * 4)


def vector(params):
    return jnp.append(params["pair"], params["last"])


def distance(params, point):
    return jnp.sum((vector(params) - point) ** 2)


def total(params, target):
    return vector(params).sum() - target


def solve(points=POINTS, target=1.0, seed=0, **options):
    problem = jp.Problem(jp.FiniteSum(distance, points), {"total": jp.Exact(total, target)})
    return jp.solve(problem, START, key=jax.random.key(seed), **{"method": METHOD} | options)


def assert_solved(result, points=POINTS, target=1.0):
    shift = (target - points.mean(0).sum()) / 3
    assert result.success and max(result.stationarity, result.violation) <= result.tol
    np.testing.assert_allclose(vector(result.params), points.mean(0) + shift, atol=1e-6)
    assert result.multipliers.equality["total"] == pytest.approx(-2 * shift, abs=1e-5)


def assert_verified(result):
    x = np.asarray(vector(result.params))
    gradient = 2 * (x - POINTS.mean(0))
    assert result.objective == pytest.approx(np.mean(np.sum((x - POINTS) ** 2, axis=1)))
    assert result.stationarity == pytest.approx(np.linalg.norm(gradient - gradient.mean()))
    assert result.violation == pytest.approx(abs(x.sum() - 1), abs=1e-12)


def test_the_result_keeps_the_structure_and_counts_the_work():
    result = solve()
    assert_solved(result)
    assert jax.tree.map(np.shape, result.params) == {"pair": (2,), "last": ()}
    assert result.counts.samples == ROUND * result.iterations
    assert result.counts.check_samples == 30
    assert str(result).startswith("CONVERGED") and len(str(result).splitlines()) <= 6


def test_a_key_fixes_the_bits():
    first, again, other = (solve(seed=seed, max_iterations=3).params["last"] for seed in (0, 0, 1))
    assert first == again != other


def test_new_data_settings_and_budgets_do_not_recompile(compilations):
    solve()
    jax.random.key(5)
    compilations.clear()
    method = dataclasses.replace(METHOD, step_size=0.1, growth=2.0)
    result = solve(2 * POINTS, -4.0, seed=5, method=method, tol=1e-7, max_iterations=99)
    assert not compilations
    assert_solved(result, 2 * POINTS, -4.0)


@pytest.mark.parametrize(
    ("budget", "iterations", "remedy"),
    [
        ({"max_iterations": 2}, 2, "max_iterations was reached"),
        ({"max_samples": 3 * ROUND}, 3, "max_samples was reached"),
        ({"max_samples": 3 * ROUND - 1}, 2, "max_samples was reached"),
        ({"max_samples": 5}, 0, "less than one iteration"),
    ],
)
def test_a_spent_budget_is_kept_and_its_point_is_verified(budget, iterations, remedy):
    result = solve(**budget)
    assert (result.status, result.iterations) == (Status.BUDGET_SPENT, iterations)
    assert result.counts.samples == iterations * ROUND and remedy in result.message
    assert_verified(result)


def test_the_history_is_what_the_callback_saw():
    seen = []
    result = solve(callback=seen.append)
    assert [int(so_far.iterations) for so_far in seen] == list(range(1, result.iterations + 1))
    history = np.array(result.history)
    assert np.isnan(history[:, len(seen) :]).all()
    estimates = [(s.counts.samples, s.objective, s.stationarity, s.violation) for s in seen]
    np.testing.assert_array_equal(history[:4, : len(seen)].T, estimates)
    assert not any(so_far.success for so_far in seen)
    assert result.params["last"] == solve().params["last"]


def test_a_long_history_is_thinned_evenly_and_keeps_its_end():
    result = solve(method=dataclasses.replace(METHOD, step_size=1e-5), max_iterations=601)
    samples = np.asarray(result.history.samples)
    assert list(samples[~np.isnan(samples)] / ROUND) == [*range(4, 601, 4), 601]


def interrupt_third(so_far):
    if so_far.iterations == 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize("callback", [lambda so_far: so_far.iterations == 3, interrupt_third])
def test_the_callback_and_ctrl_c_keep_the_work_done(callback):
    result = solve(callback=callback)
    assert (result.status, result.iterations) == (Status.INTERRUPTED, 3)
    assert result.params["last"] == solve(max_iterations=3).params["last"]
    assert_verified(result)


def test_record_holds_the_last_point_within_each_count():
    result = solve(record=[0, ROUND - 1, ROUND, 2.5 * ROUND, 10**12])
    one, two = (solve(max_iterations=count).params["last"] for count in (1, 2))
    np.testing.assert_allclose(result.recorded["last"], [1, 1, one, two, result.params["last"]])
    assert result.recorded["pair"].shape == (5, 2)


@pytest.mark.parametrize("progress", [None, False, True])
def test_the_bar_shows_off_a_terminal_only_on_request(capsys, progress):
    solve(progress=progress)
    out, err = capsys.readouterr()
    assert out == "" and ("stationarity" in err if progress else err == "")


def test_a_nan_row_is_named():
    result = solve(np.where(POINTS[7, 1] == POINTS, np.nan, POINTS))
    assert result.status == Status.NONFINITE and "of objective" in result.message


def test_jit_and_vmap_over_seeds_settings_and_a_closed_over_value():
    def run(seed, step_size, target):
        problem = jp.Problem(jp.FiniteSum(distance, POINTS), {"total": lambda x: total(x, target)})
        method = dataclasses.replace(METHOD, step_size=step_size)
        return jp.solve(problem, START, key=jax.random.key(seed), method=method)

    cases = [(0, 0.05, 1.0), (1, 0.2, -2.0), (2, 0.02, 5.0)]
    results = jax.jit(jax.vmap(run))(*map(np.array, zip(*cases, strict=True)))
    assert results.message == "3 runs: 3 CONVERGED."
    for index, (seed, step_size, target) in enumerate(cases):
        result = jax.tree.map(lambda leaf, index=index: leaf[index], results)
        assert_solved(result, target=target)
        method = dataclasses.replace(METHOD, step_size=step_size)
        alone = solve(target=target, seed=seed, method=method)
        assert result.counts.samples == alone.counts.samples


def test_tracing_refuses_a_callback():
    with pytest.raises(ValueError, match="`callback` needs the Python loop"):
        jax.jit(lambda target: solve(target=target, callback=print))(1.0)
