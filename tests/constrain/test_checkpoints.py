"""The state under Flax, Orbax and optax's tools, also as the first release saved it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpen as jp
from tests.constrain.first_release.make import FOLDER, NOISE, OPTIMIZER, SAVED_AT, START, trained
from tests.second_release import make as second

pytestmark = pytest.mark.filterwarnings("ignore:Sharding info not provided")
MANY = jp.Minibatch(lambda params, batch: jnp.full(9, params["a"] @ batch), NOISE[0])


def only_a_table(params, rows):
    return 0.0, {"inequality": {"floor": jp.PerExample((rows, -params["a"][rows]), 5)}}


KINDS = {
    "bounds only": jp.constrain(optax.adam(0.1), bounds=(0.0, 1.0)),
    "corrected": OPTIMIZER,
    "tables": jp.constrain(optax.adam(0.1), MANY, jp.PerExample(lambda p, b: b, 5)),
    "joint": jp.constrain(optax.adam(0.1), joint=jp.Minibatch(only_a_table, np.arange(2))),
}


def saved_by_flax():
    serialization = pytest.importorskip("flax.serialization")
    return serialization.msgpack_restore((FOLDER / "flax.msgpack").read_bytes())


def saved_by_orbax():
    """As NumPy arrays, since the device that saved them may have another name here."""
    orbax = pytest.importorskip("orbax.checkpoint")
    with orbax.PyTreeCheckpointer() as checkpointer:
        tree = checkpointer.metadata(FOLDER / "orbax").item_metadata.tree
        as_numpy = jax.tree.map(lambda _: orbax.RestoreArgs(restore_type=np.ndarray), tree)
        return checkpointer.restore(FOLDER / "orbax", restore_args=as_numpy)


@pytest.mark.parametrize("load", [saved_by_flax, saved_by_orbax])
def test_a_state_of_the_first_release_trains_on(load):
    saved = load()
    params = jax.tree.map(np.asarray, saved["params"])
    state = OPTIMIZER.init(params).restore(saved["opt_state"])
    assert optax.tree.get(state.inner_state[1][0], "count") == SAVED_AT
    assert state.multipliers.inequality == saved["opt_state"]["multipliers"]["inequality"] > 0.5
    (_, next_state), _ = trained(params, state, NOISE[SAVED_AT:][:1])
    assert_allclose(next_state.multipliers.inequality, state.multipliers.inequality, rtol=0.05)
    (_, state), path = trained(params, state, NOISE[SAVED_AT:])
    assert_allclose(path, 0.5, atol=0.12)
    assert_allclose(path[-1], 0.5, atol=0.02)
    assert_allclose(state.multipliers.inequality, 1, rtol=0.1)


def test_a_state_of_the_second_release_keeps_all_that_users_can_read():
    serialization = pytest.importorskip("flax.serialization")
    content = (second.FOLDER / "constrain.msgpack").read_bytes()
    saved = serialization.msgpack_restore(content)["opt_state"]
    restored = serialization.to_state_dict(second.OPTIMIZER.init(second.START).restore(saved))
    assert saved["constraints"]["inequality"].any()
    for name in saved.keys() - {"memory"}:
        jax.tree.map(assert_array_equal, restored[name], saved[name])


def test_a_checkpoint_of_something_else_is_explained():
    saved = saved_by_flax()
    with pytest.raises(ValueError, match=r"no array at .multipliers.*state of constrain alone"):
        OPTIMIZER.init(START).restore(saved)
    with pytest.raises(ValueError, match=r"\['a'\] has shape \(2,\), not \(3,\)"):
        jp.constrain(
            optax.chain(optax.clip(1.0), optax.adam(0.1)), {"level": lambda params: params["b"]}
        ).init({**START, "a": np.zeros(3)}).restore(saved["opt_state"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_survives_orbax_and_flax(kind, tmp_path):
    orbax, flax = pytest.importorskip("orbax.checkpoint"), pytest.importorskip("flax")
    new = KINDS[kind].init(START)
    state = jax.tree.map(lambda leaf: np.where(leaf == 0, 1, leaf).astype(leaf.dtype), new)
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        jax.tree.map(assert_array_equal, checkpointer.restore(tmp_path / "state", new), state)
    restored = flax.serialization.from_bytes(new, flax.serialization.to_bytes(state))
    untargeted = flax.serialization.msgpack_restore(flax.serialization.to_bytes(state))
    for each in (restored, new.restore(untargeted), pickle.loads(pickle.dumps(state))):
        jax.tree.map(assert_array_equal, each, state)


@pytest.mark.parametrize("kind", KINDS)
def test_tree_map_params_finds_all_that_is_shaped_like_the_parameters(kind):
    params = {"a": np.zeros(2), "b": np.zeros((1, 7))}
    state = KINDS[kind].init(params)
    marked = optax.tree_map_params(
        KINDS[kind], lambda _, name: name, state, {"a": "a", "b": "b"}, transform_non_params=None
    )
    names = [leaf for leaf in jax.tree.leaves(marked) if isinstance(leaf, str)]
    like_a = [leaf for leaf in jax.tree.leaves(state) if leaf.shape == (2,)]
    assert names == ["a", "b"] * len(like_a)
    assert len(like_a) >= 2


def test_the_state_inside_an_nnx_optimizer_is_restored_from_a_pure_dict():
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    constrained = jp.constrain(optax.adam(0.1), lambda params: params["bias"][...] - 1)
    optimizer = nnx.Optimizer(model, constrained, wrt=nnx.Param)
    saved = jax.tree.map(lambda leaf: leaf + 3, nnx.to_pure_dict(nnx.state(optimizer)))
    state = optimizer.opt_state.restore(saved["opt_state"])
    assert state.multipliers.equality[...] == 3
    assert_array_equal(state.inner_state[0].mu["kernel"][...], 3)
