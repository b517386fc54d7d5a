"""Which problems take the sparse path, what it reads of them, and what it says when it cannot."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import jaxpen as jp
from jaxpen._base.sparse_rows import Pattern, SparseRows, diagonal_pattern, united_pattern
from jaxpen._nlp.sparse.coloring import hessian_reading, jacobian_readings


def random_matrix(seed, shape):
    """Sparse, with a dense row and a dense column."""
    random = np.random.default_rng(seed)
    mask = random.uniform(size=shape) < random.uniform(0, 0.15)
    mask[random.integers(shape[0])] = mask[:, random.integers(shape[1])] = True
    return mask * random.normal(size=shape)


def as_rows(matrix, pattern=None):
    pattern = pattern or Pattern(matrix != 0)
    return SparseRows(pattern, matrix[pattern.rows, pattern.columns])


def read(entries, reading, matrix):
    for color in range(reading.products):
        reading.store(entries, color, matrix @ (reading.colors == color))
    return entries


@given(st.integers(0, 10**6))
def test_colours_give_back_the_matrix_and_a_dense_row_spoils_nothing(seed):
    matrix = random_matrix(seed, (90, 120))
    rows = as_rows(matrix)
    forward, reverse = jacobian_readings(rows.pattern, True, True)
    found = read(read(np.full(rows.pattern.size, np.nan), forward, matrix), reverse, matrix.T)
    np.testing.assert_array_equal(found, rows.entries)
    assert forward.products + reverse.products < 80

    square = matrix[:, :90] + matrix[:, :90].T
    rows = as_rows(square, united_pattern(diagonal_pattern(90), Pattern(square != 0)))
    found = read(np.full(rows.pattern.size, np.nan), hessian_reading(rows.pattern), square)
    np.testing.assert_array_equal(found, rows.entries)


def test_index_arrays_and_bcoo_products_build_nothing_dense():
    n, random = 6000, np.random.default_rng(0)
    matrix = scipy.sparse.eye_array(n // 2, n) + 0.5 * scipy.sparse.eye_array(n // 2, n, k=3)
    product, target, order = (
        BCOO.from_scipy_sparse(matrix),
        random.normal(size=n // 2),
        random.permutation(n),
    )
    problem = jp.Problem(lambda x: jnp.sum(x[order] ** 2), lambda x: product @ x - target)
    tracemalloc.start()
    result = jp.solve(problem, jnp.zeros(n))
    checked = jp.check(problem, result.params)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    truth = matrix.T @ scipy.sparse.linalg.spsolve((matrix @ matrix.T).tocsc(), target)
    assert result.success and checked.stationarity < 1e-8 and peak < 8 * n * n / 2 / 3
    np.testing.assert_allclose(result.params, truth, atol=1e-9)


def test_other_indices_get_another_pattern():
    for step in (1, 2):
        partners = np.roll(np.arange(300), step)[:250]
        problem = jp.Problem(
            lambda x: x @ x, jp.Exact(lambda x, partners: x[:250] + 2 * x[partners] - 3, partners)
        )
        matrix = np.eye(300)[:250] + 2 * np.eye(300)[partners]
        truth = np.linalg.lstsq(matrix, np.full(250, 3.0), rcond=None)[0]
        np.testing.assert_allclose(jp.solve(problem, jnp.zeros(300)).params, truth, atol=1e-8)


def test_a_custom_rule_that_is_not_linear_is_an_error_not_a_success():
    @jax.custom_jvp
    def shifted(x):
        return x[1:] - x[:-1] - 1

    shifted.defjvp(lambda x, dx: (shifted(x[0]), jnp.pad(dx[0][1:-1], (0, 1), constant_values=1)))
    with pytest.raises(RuntimeError, match="does not reproduce its own product"):
        jp.check(jp.Problem(lambda x: x @ x, shifted), jnp.zeros(300))


def test_tanh_log2_a_scatter_and_a_scan_are_solved(either_precision):
    def residuals(x):
        before = jax.lax.scan(lambda last, now: (now, last), 0 * x[0], x)[1]
        return (jnp.tanh(x) + jnp.log2(2 + x**2) / 9).at[np.arange(len(x))].subtract(before / 4)

    truth = np.sin(np.arange(300.0)) / 2
    target = residuals(jnp.asarray(truth))
    result = jp.solve(jp.Problem(jnp.sum, lambda x: residuals(x) - target), jnp.zeros(300))
    assert result.success
    np.testing.assert_allclose(result.params, truth, atol=1e-5)


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        (lambda x: jnp.cumsum(x)[:20_000], "depend on most"),
        (lambda x: jnp.fft.ifft(x).real[:20_000], "fft"),
    ],
)
def test_no_pattern_is_refused_with_the_remedy(constraint, cause):
    problem = jp.Problem(lambda x: x @ x, equality={"wave": constraint})
    with pytest.raises(ValueError, match=rf"wave.*{cause}.*slices"):
        jp.solve(problem, jnp.ones(50_000))
