"""A pandas series as the start or as a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpen as jp

START = pd.Series(0.0, ["oil", "gold", "corn"], name="holding")
TARGET = pd.Series([3.0, -2.0, 0.5], START.index)
UPPER = pd.Series({"corn": 4, "oil": 1, "gold": 9})
LOWER = pd.Series({"gold": -1.0, "corn": -np.inf, "oil": 0.0})
EXPECTED = pd.Series([1.0, -1.0, 0.5], START.index)
ROWS = pd.DataFrame(np.array([[1.0], [-1.0]] * 20) + TARGET.to_numpy(), columns=START.index)
KEY = jax.random.key(0)


def problem_of(lower=LOWER, upper=UPPER, rows=ROWS):
    return jp.Problem(jp.FiniteSum(lambda w, r: ((w - r) ** 2).sum(), rows), bounds=(lower, upper))


def test_bounds_are_matched_by_label_and_every_call_keeps_the_labels(either_precision, tmp_path):
    problem, seen = problem_of(), []
    options = {"key": KEY, "checkpoint": tmp_path / "run.npz", "record": [0, 10**6]}
    jp.solve(problem, START, max_iterations=1, **options)
    result = jp.solve(problem, START, callback=lambda r: seen.append(r.params["oil"]), **options)
    assert result.success and seen[-1] == 1 and result.params.dtype == either_precision
    assert result.params.name == "holding" and "CONVERGED" in repr(result)
    np.testing.assert_allclose(result.params[START.index], EXPECTED, atol=1e-6)
    assert list(result.recorded["gold"]) == [0, -1]
    assert jp.check(problem, result.params).multipliers.bounds["oil"] == pytest.approx(4)

    result.save(tmp_path / "result.npz")
    pd.testing.assert_series_equal(
        jp.Result.load(tmp_path / "result.npz", like=START).params, result.params
    )
    np.testing.assert_array_equal(jp.Result.load(tmp_path / "result.npz").params, result.params)


def test_a_sweep_gives_a_frame_with_a_row_for_each_run():
    method = jp.ExactPenalty()
    runs = jp.sweep(problem_of(), START, jax.random.split(KEY, 2), method=method, max_iterations=0)
    assert list(runs.params.columns) == list(START.index) and len(runs.params) == 2
    assert "2 runs" in repr(runs)


def test_a_series_may_be_one_leaf_of_the_start_and_a_bound_may_be_one_alone():
    def distance(p):
        return ((p["w"] - TARGET.to_numpy()) ** 2).sum() + (p["b"] - 2) ** 2

    problem = jp.Problem(distance, bounds=({"w": LOWER, "b": None}, 1.0))
    result = jp.solve(problem, {"w": START, "b": 0.0})
    assert result.params["w"].to_dict() == pytest.approx(EXPECTED.to_dict())
    by_position = jp.check(problem_of(None), jnp.array([4.0, 1.0, 9.0]))
    assert by_position.violation == 0


@pytest.mark.parametrize(
    ("problem", "start", "cause"),
    [
        (problem_of(upper=UPPER.drop("gold")), START, "upper bound .* lacks 'gold'"),
        (problem_of(lower=pd.concat([LOWER, pd.Series({"tin": 0})])), START, "also has 'tin'"),
        (problem_of(lower=pd.Series([0, 0, 0])), START, "lacks 'oil'"),
        (problem_of(upper=pd.concat([UPPER, UPPER[:1]])), START, "a label is repeated"),
        (problem_of(upper=UPPER.where(UPPER > 1)), START, "a bound is NaN"),
        (problem_of(), np.zeros(3), "the start has no labels"),
        (problem_of(rows=ROWS[UPPER.index]), START, r"Pass frame\[start.index\]"),
    ],
)
def test_labels_that_do_not_match_are_refused(problem, start, cause):
    with pytest.raises(ValueError, match=cause):
        jp.solve(problem, start, key=KEY)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        (lambda w: w @ ROWS.cov() @ w, r"\.to_numpy\(\)"),
        (lambda w: (TARGET * w).sum(), r"\.to_numpy\(\)"),
        (lambda w: jnp.dot(w, TARGET), r"\.to_numpy\(\)"),
        (lambda w: w["oil"], "get_loc"),
    ],
)
def test_pandas_within_a_term_gets_advice(term, advice):
    with pytest.raises(TypeError, match=f"^objective: .*{advice}"):
        jp.solve(jp.Problem(term), START)
