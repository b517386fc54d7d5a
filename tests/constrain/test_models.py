"""The joint form with Flax NNX and Equinox models that have dropout and batch norm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from tests.constrain.loops import cosine_adam

STEPS = 400
INPUTS = np.random.default_rng(0).normal(size=(STEPS, 32, 3)).astype(np.float32)
EVERYTHING = INPUTS.reshape(-1, 3)


def fit_error(outputs, inputs):
    """Its minimum has a mean output of 0, where the constraints ask for 1."""
    return jnp.mean((outputs[:, 0] - inputs[:, 0]) ** 2)


def test_flax_nnx():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(3, 8, rngs=rngs),
        nnx.BatchNorm(8, rngs=rngs),
        nnx.Dropout(0.1, rngs=rngs),
        nnx.Linear(8, 1, rngs=rngs),
    )
    graph, _, rest = nnx.split(model, nnx.Param, ...)

    def forward(params, batch):
        inputs, rest = batch
        model = nnx.merge(graph, params, rest, copy=True)
        outputs = model(inputs)
        rest = nnx.state(model, nnx.Not(nnx.Param))
        return fit_error(outputs, inputs), {"equality": outputs.mean() - 1}, rest

    constrained = jp.constrain(
        cosine_adam(0.02, STEPS), joint=jp.Minibatch(forward, (INPUTS[0], rest))
    )
    optimizer = nnx.Optimizer(model, constrained, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, inputs):
        params, rest = nnx.state(model, nnx.Param, ...)
        (_, rest), grads = constrained.value_and_grad(
            params, (inputs, rest), state=optimizer.opt_state
        )
        nnx.update(model, rest)
        optimizer.update(model, grads)

    for inputs in INPUTS:
        step(model, optimizer, inputs)
    assert model.layers[2].rngs.count[...] == STEPS
    assert abs(optimizer.opt_state.multipliers.equality + 2) < 0.3
    assert str(optimizer.opt_state).endswith("met")
    model.eval()
    outputs = model(EVERYTHING)
    # Batch norm's running mean is that of about a hundred batches.
    assert abs(outputs.mean() - 1) < 0.06
    assert fit_error(outputs, EVERYTHING) < 1.1


def test_equinox():
    eqx = pytest.importorskip("equinox")
    keys = jax.random.split(jax.random.key(0), 2 + STEPS)
    model, statistics = eqx.nn.make_with_state(eqx.nn.Sequential)(
        [
            eqx.nn.Linear(3, 8, key=keys[0]),
            eqx.nn.BatchNorm(8, axis_name="rows", mode="batch"),
            eqx.nn.Dropout(0.1),
            eqx.nn.Lambda(lambda hidden: hidden),
            eqx.nn.Linear(8, 1, key=keys[1]),
        ]
    )
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def forward(params, batch):
        inputs, statistics, key = batch
        model = eqx.combine(params, static)
        by_row = jax.vmap(
            lambda row, key: model(row, statistics, key=key), out_axes=(0, None), axis_name="rows"
        )
        return by_row(inputs.astype(float), jax.random.split(key, len(inputs)))

    def joint(params, batch):
        outputs, statistics = forward(params, batch)
        return fit_error(outputs, batch[0]), {"equality": outputs.mean() - 1}, statistics

    term = jp.Minibatch(joint, (INPUTS[0], statistics, keys[0]))
    optimizer = jp.constrain(cosine_adam(0.02, STEPS), bounds=(-3.0, 3.0), joint=term)

    @eqx.filter_jit
    def step(optimizer, params, state, batch):
        (_, statistics), grads = optimizer.value_and_grad(params, batch, state=state)
        updates, state = optimizer.update(grads, state, params)
        return eqx.apply_updates(params, updates), state, statistics

    state = optimizer.init(params)
    for inputs, key in zip(INPUTS, keys[2:], strict=True):
        params, state, statistics = step(optimizer, params, state, (inputs, statistics, key))
    outputs, _ = jax.jit(forward)(params, (EVERYTHING, statistics, keys[0]))
    assert abs(outputs.mean() - 1) < 0.03
    assert fit_error(outputs, EVERYTHING) < 1.1
