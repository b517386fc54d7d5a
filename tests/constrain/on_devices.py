"""On four devices, `pmap`, `shard_map` and `jit` agree with one. test_apart.py runs these."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxpen as jp
from jaxpen._constrain.layout import Stacked

STEPS, ROWS = 30, 16
RANDOM = np.random.default_rng(0)
START = {"weights": RANDOM.normal(size=(8, 12)) / 3, "bias": np.zeros(12)}
INDICES = np.stack([RANDOM.permutation(40)[:ROWS] for _ in range(STEPS)])
LENGTH = np.sum(START["weights"] ** 2) + 1e-6
BATCHES = RANDOM.normal(size=(40, 8))[INDICES], INDICES


def outputs(params, batch):
    return jnp.tanh(batch[0] @ params["weights"] + params["bias"])


def loss(params, batch):
    return jnp.mean((outputs(params, batch) - 0.5) ** 2)


def optimizer_for(form, axis_name=None):
    example = jax.tree.map(lambda a: a[0], BATCHES)
    if form == "joint":

        def joint(params, batch):
            means = outputs(params, batch)
            each = jp.PerExample((batch[1], means.mean(1) - 0.1), 40)
            return loss(params, batch), {"equality": means.mean(0) - 0.1, "inequality": each}

        return jp.constrain(
            optax.adam(0.01), joint=jp.Minibatch(joint, example), axis_name=axis_name
        )
    equality = lambda p: jnp.sum(p["weights"] ** 2) - LENGTH  # noqa: E731
    rows = jp.Minibatch(lambda p, b: outputs(p, b).mean(1) + 0.1, example)
    inequality = jp.Chance(rows, at_most=0.2)
    return jp.constrain(optax.adam(0.01), equality, inequality, (-0.8, 0.8), axis_name=axis_name)


def trained(optimizer, params, batches, axis=None):
    def step(carry, batch):
        params, state = carry
        if isinstance(state.multipliers, Stacked):
            grads = optimizer.value_and_grad(params, batch, state=state)[1]
        elif axis is None:
            grads = jax.grad(loss)(params, batch)
        elif axis == "pmap":
            grads = jax.lax.pmean(jax.grad(loss)(params, batch), axis)
        else:
            grads = jax.grad(lambda params: jax.lax.pmean(loss(params, batch), axis))(params)
        updates, state = optimizer.update(grads, state, params, batch=batch)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0]


@functools.cache
def on_one_device(form):
    return jax.jit(functools.partial(trained, optimizer_for(form)))(START, BATCHES)


def assert_agrees(found, form):
    def public(params, state):
        return params, state.multipliers, state.constraints, state.violation

    expected = on_one_device(form)
    assert np.abs(expected[1].multipliers.inequality).max() > 0
    close = functools.partial(assert_allclose, rtol=1e-8, atol=1e-10, equal_nan=False)
    jax.tree.map(close, public(*found), public(*expected))


def mesh(kind):
    return jax.make_mesh((4,), ("devices",), (kind,))


def pmapped(optimizer):
    split = jax.tree.map(lambda a: a.reshape(STEPS, 4, ROWS // 4, *a.shape[2:]), BATCHES)
    run = functools.partial(trained, optimizer, axis="pmap")
    return jax.pmap(run, "pmap", in_axes=(None, 1))(START, split)


def shard_mapped(optimizer):
    run = functools.partial(trained, optimizer, axis="devices")
    specs = {"in_specs": (P(), P(None, "devices")), "out_specs": P()}
    return jax.jit(jax.shard_map(run, mesh=mesh(AxisType.Auto), **specs))(START, BATCHES)


def test_pmap():
    # It runs the code of `shard_map`, without the record of what varies.
    form = "corrected"
    replicas = jax.tree.map(np.asarray, pmapped(optimizer_for(form, "pmap")))
    jax.tree.map(lambda a: assert_array_equal(a, np.broadcast_to(a[0], a.shape)), replicas)
    assert_agrees(jax.tree.map(lambda a: a[0], replicas), form)


@pytest.mark.parametrize("form", ["corrected", "joint"])
def test_shard_map(form):
    assert_agrees(shard_mapped(optimizer_for(form, "devices")), form)


def test_jit_with_a_sharded_batch():
    form = "joint"
    batches = jax.device_put(BATCHES, NamedSharding(mesh(AxisType.Auto), P(None, "devices")))
    assert_agrees(jax.jit(functools.partial(trained, optimizer_for(form)))(START, batches), form)


@pytest.mark.parametrize(
    ("kind", "form"),
    [(AxisType.Auto, "corrected"), (AxisType.Explicit, "corrected"), (AxisType.Explicit, "joint")],
)
def test_sharded_parameters_stay_sharded(kind, form):
    optimizer, _ = optimizer_for(form), on_one_device(form)
    with jax.set_mesh(mesh(kind)):
        params = jax.device_put(START, {"weights": P(None, "devices"), "bias": P("devices")})
        run = jax.jit(functools.partial(trained, optimizer)).lower(params, BATCHES).compile()
        found, new_state = run(params, BATCHES), optimizer.init(params)
    assert_agrees(found, form)
    for state in (new_state, found[1]):
        large = [leaf for leaf in jax.tree.leaves(state.memory) if leaf.shape[-2:] == (8, 12)]
        assert large
        assert all(leaf.addressable_shards[0].data.shape[-1] == 3 for leaf in large)
    # No device ever holds all of the weights, or of anything shaped like them.
    assert re.search(r"8,3\]", run.as_text())
    assert not re.findall(r"\[(?:\d+,)?8,12\]|\[(?:96|108)\]\S* all-\w+", run.as_text())


def test_a_missing_axis_name_is_caught():
    with pytest.raises(ValueError, match="axis_name='devices'"):
        shard_mapped(optimizer_for("corrected"))
    for is_wide in (False, True):
        with jax.enable_x64(is_wide), pytest.raises(ValueError, match=r"drift.*axis_name='pmap'"):
            pmapped(optimizer_for("corrected"))


def test_no_axes_declare_separate_runs():
    level = jp.Minibatch(lambda x, target: x - target, 0.0)
    optimizer = jp.constrain(optax.sgd(0.1), level, axis_name=())

    def violation(target):
        return optimizer.update(0 * target, optimizer.init(0.0), 0.0, batch=target)[1].violation

    assert_allclose(jax.pmap(violation, "runs")(np.arange(4.0)), np.arange(4))
