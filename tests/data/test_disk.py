"""Tables on disk: streamed, sampled fairly, resumed, and failing."""

import gc
import os
import weakref

import h5py
import jax
import numpy as np
import pytest
import zarr

import jaxpen as jp
from jaxpen._data.disk_order import IN_ORDER, DiskOrder
from tests.data.regression import (
    CSR,
    KEY,
    START,
    WEIGHTS,
    Sliced,
    X,
    Y,
    assert_solves,
    problem_of,
    score,
    solution_of,
)


def mapped(path, array):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def on_disk(X):
    return problem_of(X, Y, Sliced(WEIGHTS))


def test_each_kind_of_file_gives_the_arrays_solution(tmp_path):
    with h5py.File(tmp_path / "X.h5", "w") as file:
        packed = file.create_dataset("X", data=X.astype(">f8"), chunks=(50, 2), compression="gzip")
        chunked = zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(400, 6))
        for table in (mapped(tmp_path / "X.npy", np.asfortranarray(X)), packed, chunked):
            assert_solves(on_disk(table))


def test_a_table_is_read_in_blocks_and_let_go():
    table = Sliced(X)
    found = jp.check(on_disk(table), solution_of())
    assert found.stationarity < 1e-9 and found.violation < 1e-12
    assert max(end - first for first, end in table.reads) <= len(X) / 16
    gc.collect()
    table = weakref.ref(table)
    assert table() is None


def test_a_failed_read_names_the_term_and_leaves_a_checkpoint_that_any_form_resumes(tmp_path):
    table, path, seen = Sliced(X), tmp_path / "run", []

    def breaking(result):
        seen.append(int(result.iterations))
        table.is_broken = len(seen) > 1

    with pytest.raises(
        OSError, match=r"objective and equality: `data\[0\]` .* share is gone"
    ) as caught:
        jp.solve(on_disk(table), START, key=KEY, checkpoint=path, callback=breaking)
    assert isinstance(caught.value.__cause__, RuntimeError)
    copy, resumed, table.is_broken = tmp_path / "copy", [], False
    copy.write_bytes(path.read_bytes())
    result = assert_solves(on_disk(table), checkpoint=path, callback=resumed.append)
    assert resumed[0].iterations == seen[-1] + 1
    np.testing.assert_array_equal(result.params, assert_solves(on_disk(table)).params)
    assert_solves(problem_of(), checkpoint=copy)
    with pytest.raises(ValueError, match="another problem: objective data/0"):
        jp.solve(on_disk(Sliced(X[::-1])), START, key=KEY, checkpoint=path)


def test_a_mapped_file_that_was_cut_short_is_an_error_and_not_a_crash(tmp_path):
    table = mapped(tmp_path / "X.npy", X)
    os.truncate(tmp_path / "X.npy", 4096)
    with pytest.raises(OSError, match="cut short"):
        jp.check(on_disk(table), START)


@pytest.mark.parametrize(
    ("count", "row_bytes", "stored"), [(1, 8, 1), (1203, 48, 50), (9999, 2**16, 1)]
)
def test_the_order_has_each_row_once_however_it_is_cut(count, row_bytes, stored):
    def rows(offset, run):
        stretches = (order.stretches(first, offset, run) for first in range(0, count, run))
        return np.concatenate([s.rows for each in stretches for s in each])[:count]

    order = DiskOrder(count, row_bytes, stored, is_copied=True)
    np.testing.assert_array_equal(rows(IN_ORDER, 37), np.arange(count))
    np.testing.assert_array_equal(rows(count // 3, 37), rows(count // 3, 1000))
    np.testing.assert_array_equal(np.sort(rows(count // 3, 37)), np.arange(count))


def test_every_sample_is_fair_to_a_sorted_table_and_to_a_periodic_one():
    count = 2**21
    order = DiskOrder(count, 2**11, 1, is_copied=True)
    assert len(order.pool_rows) * 2**11 <= 2**27
    stretches = list(order.stretches(0, 12_345, count // 4))
    rows = np.concatenate([stretch.rows for stretch in stretches])
    # The pool, and then whole blocks.
    assert len(stretches) < 600
    for size in (128, 4096, count // 16, count // 4):
        assert abs(rows[:size].mean() / count - 0.5) < 0.01
        assert abs((rows[:size] % 2).mean() - 0.5) < 2 / size**0.5


def test_statistics_and_a_sparse_matrix_share_a_table_on_disk():
    def variance(w, means):
        return means[1] - means[0] ** 2

    y, weights = Sliced(Y), Sliced((WEIGHTS > 0).astype(int))
    spread = jp.FiniteSum(
        lambda w, row: (row[0] @ w - row[1]) ** np.array([1, 2]), (CSR, y), outer=variance
    )
    rare = jp.Chance(jp.FiniteSum(lambda w, y: y - 10 * w[0], y, weights=weights), at_most=0.5)
    found = jp.check(jp.Problem(spread, inequality=rare), START + 1)
    assert found.objective == pytest.approx(np.var(X.sum(1) - Y))
    assert found.constraints.inequality == pytest.approx(np.mean(Y[WEIGHTS > 0] > 10) - 0.5)


def test_a_compiled_call_reads_the_table_whole_if_it_fits(tmp_path):
    problem = jp.Problem(
        jp.FiniteSum(lambda w, row: row[0] @ w * row[1], (mapped(tmp_path / "X.npy", X), Sliced(Y)))
    )
    checked = jax.jit(lambda w: jp.check(problem, w).objective)
    assert checked(START + 1) == pytest.approx(np.mean(X.sum(1) * Y))
    assert "callback" not in checked.lower(START).as_text()
    huge = Sliced(np.broadcast_to(1.0, (2**30, 2**20)))
    with pytest.raises(MemoryError, match=r"objective: `data` is on disk.* without jit=True"):
        jp.solve(jp.Problem(jp.FiniteSum(score, huge)), START, key=KEY, jit=True)


def test_blocks_are_narrowed_and_integers_that_would_wrap_are_refused(float32):
    data, start = (Sliced(X), Sliced(np.arange(len(X)) << 30)), np.ones(6, np.float32)
    found = jp.check(jp.Problem(jp.FiniteSum(lambda w, row: row[0] @ w, data)), start)
    assert found.objective == pytest.approx(X.sum(1).mean(), rel=1e-5)
    with pytest.raises(ValueError, match=r"objective: its data .* would wrap"):
        jp.check(jp.Problem(jp.FiniteSum(lambda w, row: row[1] * w[0], data)), start)


@pytest.mark.parametrize(
    ("weights", "cause"), [(-WEIGHTS, "not negative"), (0 * WEIGHTS, "every weight")]
)
def test_weights_on_disk_are_checked(weights, cause):
    with pytest.raises(ValueError, match=cause):
        jp.check(problem_of(weights=Sliced(weights)), START)
