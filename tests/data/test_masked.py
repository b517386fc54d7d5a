"""Masked arrays and packed numbers, in memory and on disk, as netCDF gives them."""

import functools

import jax
import numpy as np
import pytest

import jaxpen as jp
from tests.data.regression import KEY, Sliced

VALUES = np.arange(300) / 128
IS_MISSING = np.arange(300) % 100 == 70
MASKED = np.ma.array(np.where(IS_MISSING, -9999.0, VALUES), mask=IS_MISSING)


def squared_error(x, value):
    return ((x - value) ** 2).sum()


def fitted(term, dtype, **others):
    return jp.solve(jp.Problem(term, **others), np.zeros((), dtype), key=KEY)


def packed(array):
    table = Sliced(array)
    table.dtype = np.dtype(np.int16)
    return table


@pytest.mark.parametrize("form", [np.ma.array, Sliced, packed])
def test_masked_rows_are_refused_unless_they_have_no_weight(form, either_precision):
    term = jp.FiniteSum(squared_error, form(MASKED))
    solve = functools.partial(fitted, term, either_precision)
    for call in (solve, jax.jit(solve)):
        with pytest.raises(ValueError, match=r"objective: `data` has masked.* row 70 .*filled"):
            call()
    result = fitted(
        jp.FiniteSum(squared_error, form(MASKED), weights=~IS_MISSING), either_precision
    )
    assert result.success
    assert result.params == pytest.approx(MASKED.mean(), rel=1e-4)


def test_a_row_that_another_term_counts_may_not_be_masked():
    table = Sliced(MASKED)
    weighted = jp.FiniteSum(squared_error, table, weights=~IS_MISSING)
    with pytest.raises(ValueError, match="masked entries"):
        fitted(weighted, float, equality=jp.FiniteSum(squared_error, table))


@pytest.mark.parametrize(
    ("term", "bounds", "subject"),
    [
        (jp.FiniteSum(squared_error, VALUES, weights=abs(MASKED)), None, "objective: `weights`"),
        (jp.FiniteSum(squared_error, VALUES, weights=Sliced(MASKED)), None, "objective: `weights`"),
        (jp.Exact(squared_error, MASKED), None, "objective: an argument"),
        (jp.Exact(squared_error, VALUES), (np.ma.masked, None), "A bound"),
    ],
)
def test_other_masked_arrays_are_refused(term, bounds, subject, either_precision):
    with pytest.raises(ValueError, match=f"{subject} has masked entries"):
        fitted(term, either_precision, bounds=bounds)


def test_a_mask_that_hides_nothing_is_accepted(either_precision):
    result = fitted(jp.Exact(squared_error, np.ma.array(VALUES)), either_precision)
    assert result.params == pytest.approx(VALUES.mean(), rel=1e-4)


def test_packed_numbers_keep_their_fractions_when_read_whole(either_precision):
    problem = jp.Problem(jp.FiniteSum(squared_error, packed(VALUES)))
    found = jax.jit(lambda x: jp.check(problem, x).objective)(np.zeros((), either_precision))
    assert found == pytest.approx(np.mean(VALUES**2), rel=1e-5)


def test_slices_that_change_their_dtype_are_refused():
    class Drifting(Sliced):
        def __getitem__(self, rows):
            return VALUES[rows] if rows.stop > 1 else np.zeros(1, self.dtype)

    with pytest.raises(TypeError, match=r"objective: `data` is float64 in rows .* but int32"):
        fitted(jp.FiniteSum(squared_error, Drifting(np.zeros(300, np.int32))), float)
