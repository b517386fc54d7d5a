"""pandas frames and series as data and weights."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpen as jp
from tests.data.regression import KEY, START, WEIGHTS, X, Y, assert_solves, problem_of

FRAME = pd.DataFrame(X, columns=list("abcdef"))


def test_frames_and_series_give_the_arrays_solution():
    assert_solves(problem_of(FRAME, pd.Series(Y), pd.DataFrame({"weight": WEIGHTS})))


def test_a_row_is_the_vector_of_columns_of_any_numeric_dtype():
    frame = pd.DataFrame(
        {
            "flag": [True, False, True],
            "count": pd.array([1, 2, None], "Int64"),
            "share": pd.array([0.5, 1.5, 9], "Float32"),
            "rare": pd.arrays.SparseArray([0.0, 4.0, 0.0], fill_value=0),
        }
    )
    term = jp.FiniteSum(lambda w, row: w - row, frame, weights=frame["count"].notna())
    found = jp.check(jp.Problem(lambda w: w @ w, term), np.zeros(4))
    np.testing.assert_allclose(found.constraints.equality, [-0.5, -1.5, -1, -2])


@pytest.mark.parametrize(
    ("column", "error", "cause"),
    [
        ("text", TypeError, "not numeric. Encode"),
        (pd.Categorical(np.arange(len(X)) % 2), TypeError, "category, which is not numeric"),
        (pd.Timestamp("2020-01-01"), TypeError, "not numeric"),
        (np.where(np.arange(len(X)) < 1200, 1, np.nan), ValueError, "2, the first in row 1,201"),
    ],
)
def test_a_bad_column_is_named(column, error, cause):
    with pytest.raises(error, match=rf"objective: `data\[0\]`, column 'd', .*{cause}"):
        jp.check(problem_of(FRAME.assign(d=column)), START)


def test_a_missing_weight_is_named():
    with pytest.raises(ValueError, match="`weights`, column 'w', has missing values"):
        jp.check(problem_of(weights=pd.Series(WEIGHTS, name="w").shift()), START)


@pytest.mark.parametrize(
    ("tables", "other"),
    [
        ((FRAME.drop(0), pd.Series(Y).drop(1202), None), r"data\[1\]"),
        ((FRAME.sort_values("a"), pd.Series(Y), None), r"data\[1\]"),
        ((FRAME, Y, pd.Series(WEIGHTS)[::-1]), "weights"),
    ],
)
def test_frames_whose_indexes_differ_are_refused(tables, other, either_precision):
    def solve(start):
        return jp.solve(problem_of(*tables), start, key=KEY)

    for call in (solve, jax.jit(solve)):
        with pytest.raises(ValueError, match=rf"objective: `data\[0\]` and `{other}`.*X.align"):
            call(START.astype(either_precision))


def test_frames_that_were_aligned_as_the_error_says_are_paired_by_label():
    frame, y = FRAME.sort_values("a").align(pd.Series(Y), join="inner", axis=0)
    assert_solves(problem_of(frame, y, WEIGHTS[frame.index]))
