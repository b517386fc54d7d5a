"""`Result.save` and `Result.load`, and the file format under them."""

import collections
import dataclasses
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st

import jaxpen as jp
from jaxpen._driver.fingerprint import _block_sum, checksum
from jaxpen._files import archive
from tests.quick_method import ROWS, SPHERE_SOLUTION, assert_same_bits

FORMAT1 = Path(__file__).parents[1] / "format1"


class Layer(NamedTuple):
    weight: jax.Array
    bias: jax.Array | None


@pytest.fixture(scope="module")
def result():
    return jp.Result.load(FORMAT1 / "solve_result.npz")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("results") / "result.npz"


def with_params(result, params):
    multipliers = result.multipliers._replace(bounds=params)
    return dataclasses.replace(result, params=params, multipliers=multipliers, recorded=params)


@pytest.mark.parametrize(("name", "runs"), [("solve", ()), ("sweep", (2,))])
def test_results_of_format_1_open(name, runs, path):
    loaded = jp.Result.load(FORMAT1 / f"{name}_result.npz")
    assert loaded.status.shape == runs
    assert loaded.success.all()
    assert np.abs(loaded.params - SPHERE_SOLUTION).max() < 1e-5
    np.testing.assert_allclose(loaded.multipliers.equality, np.linalg.norm(ROWS.mean(0)) - 1, 1e-4)
    assert np.all(loaded.counts.samples == np.nanmax(loaded.history.samples, axis=-1))
    assert "CONVERGED" in str(loaded)
    loaded.save(path)
    assert_same_bits(jp.Result.load(path), loaded)


_LEAVES = st.sampled_from([None, jnp.zeros((0, 2)), jnp.float32(1.5), jnp.array([np.nan, -0.0])])
_NAMES = st.text(max_size=4) | st.sampled_from(["..", "a/b", "a%2Fb", "file", "jaxpen", "x.npy"])
_TREES = st.recursive(
    _LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner)
        | st.builds(Layer, inner, inner)
        | st.dictionaries(_NAMES, inner, max_size=3)
        | st.dictionaries(_NAMES, inner, max_size=3).map(collections.OrderedDict)
        | st.dictionaries(st.integers() | st.just(0.5), inner, max_size=3)
        | st.dictionaries(st.tuples(_NAMES, st.integers()), inner, max_size=2)
    ),
    max_leaves=8,
)


@given(params=_TREES)
def test_standard_containers_and_any_names_come_back(result, path, params):
    saved = with_params(result, params)
    saved.save(path)
    assert_same_bits(jp.Result.load(path), saved)


@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_other_classes_come_back_as_dicts_or_like_the_start(result, path, library):
    if library == "equinox":
        params, field = eqx.nn.Linear(2, 3, key=jax.random.key(0)), "weight"
    else:
        params, field = nnx.state(nnx.Linear(2, 3, rngs=nnx.Rngs(0))), "kernel"
    saved = with_params(result, params)
    saved.save(path)
    assert set(jp.Result.load(path).params) == {field, "bias"}
    assert_same_bits(jp.Result.load(path, like=params), saved)
    with pytest.raises(ValueError, match="does not match `like`"):
        jp.Result.load(path, like={"other": 0.0})


def test_a_named_tuple_that_is_not_importable_keeps_its_fields(result, path):
    with_params(result, collections.namedtuple("Local", "a b")(jnp.ones(2), None)).save(path)
    assert jp.Result.load(path).params._asdict().keys() == {"a", "b"}


def test_float64_is_not_narrowed_without_x64(result):
    with jax.enable_x64(False):
        assert_same_bits(jp.Result.load(FORMAT1 / "solve_result.npz"), result)


def test_numpy_alone_reads_a_result(result):
    with np.load(FORMAT1 / "solve_result.npz", allow_pickle=False) as file:
        assert json.loads(file["jaxpen"].item())["format"] == 1
        np.testing.assert_array_equal(file["params"], result.params)


def test_a_custom_state_may_hold_bfloat16(path):
    arrays = {"scalar": np.asarray(1.5, jnp.bfloat16), "matrix": np.eye(2, dtype=jnp.bfloat16).T}
    archive.write(path, "checkpoint", archive.Archive({}, arrays))
    assert_same_bits(archive.read(path, "checkpoint").arrays, arrays)


def test_no_flipped_bit_goes_unnoticed(result, path):
    content = (FORMAT1 / "solve_result.npz").read_bytes()
    refused = 0
    for position in np.random.default_rng(0).integers(len(content), size=150):
        damaged = bytearray(content)
        damaged[position] ^= 1 << position % 8
        path.write_bytes(damaged)
        try:
            assert_same_bits(jp.Result.load(path), result)
        except ValueError as error:
            refused += "left as it is" in str(error)
    assert refused > 100


def test_a_newer_format_is_refused(path):
    header = {"format": 2, "written_by": "9.1"}
    archive.write(path, "result", archive.Archive(header, {}))
    with pytest.raises(ValueError, match=r"format 2, from the newer jaxpen 9\.1.*Upgrade"):
        jp.Result.load(path)


def test_foreign_files_are_refused_and_nothing_is_unpickled(path):
    for write in (lambda: path.write_text("x,y\n1,2\n"), lambda: np.savez(path, x=np.ones(2))):
        write()
        with pytest.raises(ValueError, match="is not a jaxpen result"):
            jp.Result.load(path)
    with zipfile.ZipFile(path, "w") as zipped, zipped.open("jaxpen.npy", "w") as member:
        np.save(member, np.array({"format": 1}, object))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        jp.Result.load(path)
    with pytest.raises(FileNotFoundError):
        jp.Result.load(path.with_name("absent.npz"))


def test_saving_under_jit_is_refused(result, path):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda result: result.save(path))(result)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8, np.complex128])
def test_the_checksum_adds_over_tiles_and_sees_signs_and_order(dtype):
    array = np.arange(1, 25).reshape(4, 6).astype(dtype)
    tiles = [np.s_[:1, :], np.s_[1:, :2], np.s_[1:, 2:]]
    assert sum(_block_sum(array[t], array.shape, t) for t in tiles) % 2**64 == checksum(array)
    others = [array, -array, array[::-1], array[:, ::-1], np.asfortranarray(array)]
    assert len({checksum(other) for other in others}) == 4
