"""What version 0.2.0 stored opens whole, and goes on to the solution."""

import shutil

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxpen as jp
from tests.second_release import make

# A release may lay out a method's state anew, and then goes on from the saved point.
pytestmark = pytest.mark.filterwarnings("ignore:.*starts afresh from the saved point")
ON_SPHERE = make.ROWS.mean(0) / np.linalg.norm(make.ROWS.mean(0))


def resume(call, name, folder):
    """Return the result, once the file's point, counts and history are seen to be carried on."""
    path = shutil.copy(make.FOLDER / f"{name}.npz", folder)
    with np.load(path) as file:
        params, iterations, log = file["params"], file["iterations"], file["log/rows"]
    saved_at = int(iterations.max())
    opened = call(checkpoint=path, max_iterations=saved_at)
    assert_allclose(opened.params, params, rtol=1e-6)
    assert_array_equal(opened.iterations, iterations)
    result = call(checkpoint=path)
    assert result.success.all()
    assert_allclose(result.history.objective[..., :saved_at], log[..., :saved_at, 1], rtol=1e-6)
    assert (result.counts.samples >= log[..., saved_at - 1, 0]).all()
    return result


@pytest.mark.parametrize("name", ["solve", "finished", "sweep"])
def test_a_checkpoint_resumes(name, either_precision, tmp_path):
    call = make.sweep if name == "sweep" else make.solve
    result = resume(call, f"{name}_{either_precision}", tmp_path)
    assert result.params.dtype == either_precision
    assert np.abs(result.params - ON_SPHERE).max() < 1e-3


def test_a_sparse_run_resumes(tmp_path):
    result = resume(make.sparse, "sparse_float64", tmp_path)
    assert_allclose(result.params, scipy.optimize.isotonic_regression(make.SIGNAL).x, atol=1e-6)


def test_a_result_loads(either_precision):
    result = jp.Result.load(make.FOLDER / f"result_{either_precision}.npz")
    assert result.success and "CONVERGED" in str(result)
    assert result.params.dtype == either_precision
    assert_allclose(result.params, ON_SPHERE, atol=1e-4)
    assert_allclose(result.multipliers.equality, np.linalg.norm(make.ROWS.mean(0)) - 1, atol=1e-3)


def test_a_state_of_constrain_trains_on(float32):
    serialization = pytest.importorskip("flax.serialization")
    content, new = (make.FOLDER / "constrain.msgpack").read_bytes(), make.OPTIMIZER.init(make.START)
    saved = serialization.msgpack_restore(content)
    by_target = serialization.from_bytes({"params": make.START, "opt_state": new}, content)
    for state in (by_target["opt_state"], new.restore(saved["opt_state"])):
        multipliers = saved["opt_state"]["multipliers"]["inequality"]
        assert_array_equal(state.multipliers.inequality, multipliers)
        params, _ = make.train(saved["params"], state)
        assert_allclose(params["a"], np.maximum(make.FLOORS, 0), atol=0.02)
        assert_allclose(params["b"], 0.5, atol=1e-4)
