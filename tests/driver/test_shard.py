"""Sharded data. four_devices.py has the tests that need several devices in one process."""

import os

import jax
import numpy as np
import pytest

import jaxpen as jp
from experiments import sharded
from tests.quick_method import ON_PLANE, ON_SPHERE, ROWS, SPHERE_SOLUTION, START, distance, sphere


@pytest.mark.slow
def test_two_processes_share_the_rows_and_one_checkpoint(tmp_path):
    shares = sharded.launch("tests.driver.test_shard:on_sphere", tmp_path, processes=2, devices=1)
    assert [share["rows per device"] for share in shares] == [[301], [301]]
    assert [share["resumed at"] for share in shares] == [3, 3]
    # Each was given a folder of its own, as on hosts that share no disk.
    assert sorted(os.listdir(tmp_path / "0")) == ["result.npz", "run.npz"]
    assert not (tmp_path / "1").exists()
    result = jp.Result.load(tmp_path / "0" / "result.npz")
    assert result.success
    np.testing.assert_allclose(result.params, SPHERE_SOLUTION, atol=1e-6)
    np.testing.assert_allclose(result.objective, ((ROWS - result.params) ** 2).sum(1).mean())
    assert shares[0]["params"] == shares[1]["params"]


def on_sphere():
    return ON_SPHERE, START


def test_one_device_needs_no_padding():
    term = jp.shard(ON_PLANE, jax.devices()[:1]).objective
    assert term.weights is None
    np.testing.assert_array_equal(term.data, ROWS)


def test_sharding_loses_no_digits_and_hides_no_wrapped_integers(float32):
    def objective(fn, data, **options):
        return jp.check(jp.shard(jp.Problem(jp.FiniteSum(fn, data, **options))), 0.0).objective

    times, large = 1.7e9 + 7.3 * np.arange(301), 3_000_000_000 + np.arange(301)
    data = times, times + 1, large
    assert objective(lambda x, row: x + (row[1] - row[0]), data, weights=large) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"objective: .* 3,000,000,300, which JAX would wrap"):
        objective(lambda x, row: x + row[2], data)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((ROWS,), "Wrap the data"),
        ((jp.Problem(sphere),), "no FiniteSum"),
        ((jp.FiniteSum(distance, (ROWS, ROWS[1:])),), "601 and 600 rows"),
        ((ON_PLANE, 4), r"jax\.devices\(\)"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jp.shard(*arguments)


def test_sharding_under_jit_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jp.shard)(ON_PLANE)
