"""Sparse matrices as data: the product's rules against dense algebra, and whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse, special

import jaxpen as jp
from jaxpen._data.sparse import Entries, SparseData, as_sparse_data, with_head
from jaxpen._data.sparse_kernels import Contraction, Factor, contract_by_pieces, contract_on_cpu
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.hessian import HessianOracle
from tests.data.regression import (
    COLUMNS,
    CSR,
    KEY,
    START,
    WEIGHTS,
    X,
    Y,
    assert_solves,
    problem_of,
    score,
    solution_of,
)

RANDOM = np.random.default_rng(1)
FEW = as_sparse_data("X", CSR[95:107])


def densified(data):
    matrix, (values, columns) = np.zeros(data.shape), map(np.asarray, data.entries)
    for row, (start, length) in enumerate(data.spans):
        np.add.at(matrix[row], columns[start : start + length], values[start : start + length])
        if data.head:
            np.add.at(matrix[row], data.head.columns[row], data.head.values[row])
    return matrix


def test_a_sparse_matrix_beside_a_series_gives_the_dense_solution_and_resumes(tmp_path):
    problem, path = problem_of(CSR, pd.Series(Y)), tmp_path / "run"
    jp.solve(problem, START, key=KEY, max_iterations=2, checkpoint=path)
    np.testing.assert_array_equal(
        *(assert_solves(problem, checkpoint=p).params for p in (path, None))
    )
    assert_solves(problem_of(BCOO.from_scipy_sparse(CSR)))
    with pytest.raises(ValueError, match="another problem: objective data/0"):
        jp.solve(problem_of(2 * CSR), START, key=KEY, checkpoint=path)


def test_every_layout_is_read_as_the_same_matrix():
    dense = X[95:107]
    entries = sparse.coo_array(dense)
    twice = np.tile(np.transpose(entries.coords), (2, 1))
    padded = np.vstack([twice, [[len(dense), COLUMNS], [3, COLUMNS]]])
    values = np.append(np.tile(entries.data / 2, 2), [np.nan, np.nan])
    lengths = np.count_nonzero(dense, axis=1)
    order = np.argsort(dense == 0, axis=1, kind="stable")[:, : lengths.max(), None]
    for matrix in (
        *(sparse.csr_matrix(dense).asformat(form) for form in ("csc", "lil", "dok", "bsr")),
        BCOO((values, padded), shape=dense.shape),
        BCOO((np.take_along_axis(dense, order[..., 0], 1), order), shape=dense.shape),
        BCSR.from_scipy_sparse(sparse.csr_array(dense)),
    ):
        np.testing.assert_allclose(densified(as_sparse_data("X", matrix)), dense)
    np.testing.assert_array_equal(densified(with_head(FEW, 4)), dense)


@pytest.mark.parametrize(
    "kernel", [contract_on_cpu, lambda *a, form: contract_by_pieces(*a, form=form, most=8)]
)
@pytest.mark.parametrize("gives", Factor)
def test_each_kernel_gives_each_contraction(kernel, gives):
    (values, columns), chosen = FEW.entries, np.array([11, 5, 0, 5, 1, 2, 3, 10])
    by_row, by_column = RANDOM.normal(size=(len(chosen), 2)), RANDOM.normal(size=(COLUMNS, 2))
    by_entry = np.zeros(len(values))
    for (start, length), weights in zip(FEW.spans[chosen], by_row, strict=True):
        by_entry[start : start + length] += by_column[columns[start : start + length]] @ weights
    dense, factors = X[95:107][chosen], [values, by_row, by_column]
    expected = [by_entry, dense @ by_column, dense.T @ by_row][gives]
    form = Contraction(
        gives, factors.pop(gives).shape, values.dtype, FEW.pieces._replace(width=2, per_row=1.5)
    )
    spans = np.pad(FEW.spans[chosen], ((0, 0), (0, 1)))
    found = jax.jit(lambda *a: kernel(*a, form=form))(columns, spans, *factors)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_product_transforms_as_a_dense_one_does():
    rows = np.repeat(np.arange(12), FEW.spans[:, 1])

    def everything(as_rows, values, W):
        def loss(values, W):
            def of_row(row, label):
                # In the second product each row has a `w` of its own.
                return jnp.sin(row @ W).sum() * (W[:, label] @ row)

            return jax.vmap(of_row, (*as_rows(values)[1:], 0))(
                as_rows(values)[0], rows[:12] % 2
            ).sum()

        runs = jax.vmap(jax.grad(loss, (0, 1)))(jnp.stack([values, -values]), jnp.stack([W, 2 * W]))
        return runs, jax.hessian(loss, 1)(values, W)

    def as_sparse(values):
        data = SparseData(
            FEW.spans, None, Entries(values, FEW.entries.columns), COLUMNS, FEW.dtype, FEW.pieces
        )
        return data, SparseData(0, None, Entries(None, None), COLUMNS, FEW.dtype, FEW.pieces)

    def as_dense(values):
        return jnp.zeros(FEW.shape).at[rows, FEW.entries.columns].set(values), 0

    arguments = FEW.entries.values, RANDOM.normal(size=(COLUMNS, 2))
    found, expected = (
        jax.jit(everything, static_argnums=0)(f, *arguments) for f in (as_sparse, as_dense)
    )
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-10, equal_nan=False)


def test_a_traced_matrix_is_checked_under_jit():
    matrix = BCOO.from_scipy_sparse(sparse.csc_array(X).tocoo())
    found = jax.jit(lambda X, w: jp.check(problem_of(X), w))(matrix, solution_of())
    assert found.stationarity < 1e-9 and found.violation < 1e-12
    assert found.objective == pytest.approx(np.average((X @ solution_of() - Y) ** 2, 0, WEIGHTS))


def test_long_rows_make_no_other_long_and_nothing_is_dense():
    rows, columns = 20_000, 30_000
    lengths = np.where(np.arange(rows) < 3, columns, 2)
    starts = np.append(0, np.cumsum(lengths))
    matrix = sparse.csr_array((np.ones(starts[-1]), np.arange(starts[-1]) % columns, starts))
    term = jp.FiniteSum(lambda w, row: (row @ w) ** 2, matrix, weights=np.arange(rows) % 2 == 0)

    def evaluated(w):
        oracle = FlatProblem(jp.Problem(term), w).objective
        return oracle.exact_linearization(w), oracle.source.fetch(jnp.array([1])).rows.spans

    w = RANDOM.normal(size=columns)
    traced = jax.jit(evaluated).trace(w)
    program = traced.lower().compile()
    (value, jacobian), padding = program(w)
    np.testing.assert_allclose(value, np.mean((matrix[::2] @ w) ** 2))
    np.testing.assert_allclose(
        jacobian[0], matrix[::2].T @ (matrix[::2] @ w) * 4 / rows, atol=1e-12
    )
    assert padding[0, 1] == 2
    assert program.memory_analysis().temp_size_in_bytes < 4 * matrix.data.nbytes
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_diagonal_of_the_hessian_is_exact_for_the_sparse_part():
    scales = np.arange(1.0, COLUMNS + 1)

    @jax.jit
    def loss(w, row):
        return jax.nn.softplus(row @ (scales * w)) + 0.05 * w @ w

    def diagonal(w):
        oracle = HessianOracle(
            FlatProblem(jp.Problem(jp.FiniteSum(loss, CSR)), w), KEY, dense=False
        )
        runs = jnp.array([-(-len(X) // oracle.run_rows[0])], np.int32)
        return oracle.for_diagonal(w, w[:0], runs // runs, runs)(jnp.ones_like(w))

    w = RANDOM.normal(size=COLUMNS) / scales
    chances = special.expit(X @ (scales * w))
    expected = (chances * (1 - chances)) @ (X * scales) ** 2 / len(X) + 0.1
    np.testing.assert_allclose(jax.jit(diagonal)(w), expected)


@pytest.mark.parametrize(
    ("fn", "data", "cause"),
    [
        (jnp.dot, CSR, "supports only `row @ w`"),
        (lambda w, row: (row * w).sum(), CSR, "supports only `row @ w`"),
        (lambda w, row: row[0], CSR, "supports only `row @ w`"),
        (score, CSR[:, :5], r"`w` must have shape \(5,\)"),
        (score, (CSR, Y[1:]), "1203 and 1202 rows"),
        (score, sparse.csr_array([[2**40]]), "would wrap"),
    ],
)
def test_mistakes_are_explained(fn, data, cause, float32):
    with pytest.raises((TypeError, ValueError), match=cause) as caught:
        jp.check(jp.Problem(jp.FiniteSum(fn, data)), np.zeros(COLUMNS, np.float32))
    assert "objective" in str(caught.value) + str(getattr(caught.value, "__notes__", ""))
