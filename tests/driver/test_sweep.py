"""`sweep` on one device. four_devices.py has it on several."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpen as jp
from jaxpen import Status
from jaxpen._base import compile as _compile
from jaxpen._driver import compiled
from jaxpen._driver import sweep as _sweep
from jaxpen._driver.task import prepare
from tests.quick_method import (
    KEY,
    ON_PLANE,
    PLANE_SOLUTION,
    ROWS,
    START,
    Projected,
    assert_close,
    assert_same_bits,
    plane,
    run_of,
    shifted_distance,
)

KEYS = jax.random.split(KEY, 7)


def test_runs_that_fail_or_end_early_leave_the_others_alone():
    options = {"method": Projected(risk=0.02), "max_iterations": 18}
    swept = jp.sweep(ON_PLANE, START, KEYS, **options)
    assert set(swept.status.tolist()) == {Status.CONVERGED, Status.NONFINITE, Status.BUDGET_SPENT}
    assert np.isfinite(swept.params).all()
    for index, key in enumerate(KEYS):
        assert_close(run_of(swept, index), jp.solve(ON_PLANE, START, key=key, **options))


def test_every_run_has_its_own_budget_and_record():
    swept = jp.sweep(ON_PLANE, START, KEYS, method=Projected(), max_samples=22, record=[0, 8, 99])
    assert swept.counts.samples.tolist() == [20] * 7
    np.testing.assert_array_equal(swept.recorded[:, 0], np.tile(START, (7, 1)))
    assert_close(swept.recorded[:, 2], swept.params)


def test_other_keys_and_settings_compile_nothing(compilations):
    for seed, rate in enumerate((0.5, 0.4)):
        keys = jax.random.split(jax.random.key(seed), 7)
        compilations.clear()
        assert jp.sweep(ON_PLANE, START, keys, method=Projected(rate)).success.all()
    assert not compilations


def test_the_callback_sees_all_runs_and_stops_them_with_verified_residuals(capsys):
    seen = []

    def stop_at_the_first_success(result):
        seen.append(result.iterations.shape)
        return result.success.any()

    options = {"method": Projected(), "callback": stop_at_the_first_success, "progress": True}
    swept = jp.sweep(ON_PLANE, START, KEYS, **options)
    assert set(seen) == {(7,)}
    assert set(swept.status.tolist()) <= {Status.CONVERGED, Status.INTERRUPTED}
    assert swept.success.any()
    truth = 2 * np.linalg.norm(swept.params - PLANE_SOLUTION, axis=1)
    np.testing.assert_allclose(swept.stationarity, truth, atol=1e-12)
    assert "/7 runs ended" in capsys.readouterr().err


def test_blocks_and_threads_do_not_change_the_runs(monkeypatch):
    expected = jp.sweep(ON_PLANE, START, KEYS, method=Projected())
    monkeypatch.setattr(_sweep, "_CPU_PARAMETERS_AT_ONCE", 1)
    monkeypatch.setattr(_sweep, "usable_cores", lambda: 1)
    assert_close(jp.sweep(ON_PLANE, START, KEYS, method=Projected()), expected)


@given(st.integers(1, 5000), st.integers(1, 10**7))
def test_no_thread_is_without_a_block(runs, parameters):
    runner = _sweep._spread(runs, parameters, None, "cpu")
    width = runner.width or runs
    assert 1 <= width <= runs
    assert runner.threads <= -(-runs // width)


def test_a_setting_of_this_thread_alone_reaches_every_run():
    with jax.enable_x64(False):
        swept = jp.sweep(ON_PLANE, START.astype(np.float32), KEYS, method=Projected())
    assert swept.params.dtype == np.float32
    assert swept.success.all()


def test_under_vmap_a_term_may_close_over_a_traced_value():
    def sweep_at(target):
        problem = jp.Problem(lambda x: jnp.sum((x - target) ** 2), equality=plane)
        return jp.sweep(problem, START, KEYS[:2], method=Projected()).params

    found = jax.vmap(sweep_at)(jnp.array([[1.0, 0, 0], [0, 1, 0]]))
    np.testing.assert_allclose(found, np.repeat(np.eye(3)[:2, None], 2, axis=1), atol=1e-6)


@pytest.mark.parametrize("spelling", [list, jax.random.key_data])
def test_keys_may_be_a_list_or_raw(spelling):
    expected = jp.sweep(ON_PLANE, START, KEYS, method=Projected())
    assert_same_bits(jp.sweep(ON_PLANE, START, spelling(KEYS), method=Projected()), expected)


@pytest.mark.parametrize(
    "keys", [KEY, KEYS[:0], KEYS[:4].reshape(2, 2), jax.random.key_data(KEY), 8, [0, 1], [], None]
)
def test_other_keys_are_refused(keys):
    with pytest.raises((TypeError, ValueError), match=r"jax\.random\.split"):
        jp.sweep(ON_PLANE, START, keys)


@pytest.mark.parametrize("devices", [[], 2, "cpu", jax.devices()[:1] * 2])
def test_other_devices_are_refused(devices):
    with pytest.raises(ValueError, match=r"jax\.local_devices\(\)"):
        jp.sweep(ON_PLANE, START, KEYS, devices=devices)


@pytest.fixture(scope="module")
def auto_on_a_block():
    """Auto's program for 16 runs on a long table with weights, traced."""
    rows = np.tile(ROWS, (100, 1))
    term = jp.FiniteSum(shifted_distance, rows, weights=np.ones(len(rows)))
    task, params, *_ = prepare(jp.Problem(term, equality=plane), START, KEY)
    runs, _ = jax.eval_shape(
        lambda keys: compiled._start(True, (task, params), keys), jax.random.split(KEY, 16)
    )
    return jax.jit(compiled._burst, static_argnums=0).trace(True, (task, np.zeros(2, "f")), runs)


def test_the_data_is_not_copied_per_seed(auto_on_a_block):
    text = auto_on_a_block.lower().as_text()
    assert "<60100x3xf64>" in text
    assert "16x60100" not in text
    assert "60100x16" not in text


def test_auto_may_use_every_core(auto_on_a_block):
    assert _compile.may_run_concurrently(auto_on_a_block.jaxpr)


@pytest.mark.parametrize(
    "unsafe", [jnp.linalg.cholesky, lambda a: jax.pure_callback(np.negative, a, a)]
)
def test_batched_lapack_and_callbacks_stay_in_one_thread(unsafe):
    def nested(a):
        return jax.lax.cond(a.sum() > 0, lambda: jax.jit(unsafe)(a), lambda: a)

    assert not _compile.may_run_concurrently(jax.make_jaxpr(nested)(jnp.ones((2, 3, 3))))
