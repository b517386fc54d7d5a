"""The joint form: one function, one backward pass, and an unchanged `update`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpen as jp
from tests.constrain.loops import cosine_adam, count_products, is_finite, squares, train

SGD, X = optax.sgd(0.1), jnp.array([2.0, -3.0])


def test_every_kind_of_constraint_reaches_its_closed_form(either_precision):
    random = np.random.default_rng(0)
    batches = random.normal(size=(3000, 256)), random.integers(3, size=(3000, 2))
    floors = jnp.array([[1.0, -1.0], [0.5, 2.0], [-2.0, 1.5]])

    def forward(x, batch):
        z, rows = batch
        a = x["a"]
        moments = (a[3] * z).mean(), ((a[3] * z) ** 2).mean()
        limits = {
            "mean": 1 + z.mean() - a[1],
            "rate": jp.Chance(z - a[2], at_most=0.2),
            "spread": jp.Minibatch(moments, None, outer=lambda _, m: 1 - m[1] + m[0] ** 2),
            "each": jp.PerExample((rows, floors[rows] - x["b"][rows]), 3),
        }
        return squares(x) / 2, {"equality": a[0] - 2, "inequality": limits}

    example = jax.tree.map(lambda a: a[0], batches)
    optimizer = jp.constrain(cosine_adam(0.02, 3000), joint=jp.Minibatch(forward, example))
    x, state, _ = train(optimizer, None, {"a": jnp.ones(4), "b": 0 * floors}, batches=batches)
    assert_allclose(x["a"], [2, 1, stats.norm.isf(0.2), 1], atol=0.05)
    assert_allclose(x["a"][0], 2, rtol=4 * np.finfo(either_precision).eps)
    assert_allclose(x["b"], floors.clip(0), atol=0.02)
    assert_allclose(state.multipliers.equality, -2, rtol=0.05)
    assert_allclose(state.multipliers.inequality["mean"], 1, rtol=0.2)
    assert state.multipliers.inequality["each"].shape == (3, 2)
    assert is_finite(state) and not state.unmet.equality and not state.unmet.inequality["mean"]


def test_a_step_has_the_passes_of_plain_training_and_names_add_no_arrays():
    weights, batch = [jnp.ones((3, 4)), jnp.ones((4, 100))], np.ones((5, 3))

    def outputs(weights, batch):
        return (jnp.tanh(batch @ weights[0]) @ weights[1]).mean(0)

    def trace(names):
        def forward(weights, batch):
            means = outputs(weights, batch)
            return means.sum(), {"inequality": dict(enumerate(jnp.unstack(means[:names])))}

        optimizer = jp.constrain(SGD, joint=jp.Minibatch(forward, batch))

        def step(weights, state):
            _, grads = optimizer.value_and_grad(weights, batch, state=state)
            return optimizer.update(grads, state, weights)

        traced = jax.make_jaxpr(step)(weights, jax.eval_shape(optimizer.init, weights))
        return count_products(traced), len(traced.out_avals)

    plain = jax.make_jaxpr(jax.grad(lambda weights: outputs(weights, batch).sum()))(weights)
    assert trace(100) == trace(1) and trace(1)[0] == count_products(plain)


def test_it_returns_the_loss_and_the_lagrangians_gradient_to_a_train_state():
    train_state = pytest.importorskip("flax.training.train_state")

    def forward(params, level):
        return squares(params), {"inequality": level - params["x"].sum()}, {"level": level}

    optimizer = jp.constrain(SGD, joint=jp.Minibatch(forward, 0.0))
    state = train_state.TrainState.create(apply_fn=None, params={"x": X}, tx=optimizer)

    @jax.jit
    def step(state):
        out, grads = state.tx.value_and_grad(state.params, 1.0, state=state.opt_state)
        return state.apply_gradients(grads=grads), out, grads["params"]

    for _ in range(1500):
        state, (loss, aux), gradient = step(state)
    assert_allclose([*state.params["x"], loss, aux["level"]], [0.5, 0.5, 0.5, 1], atol=1e-3)
    assert_allclose(gradient["x"], 0, atol=1e-3)
    assert_allclose(state.opt_state.multipliers.inequality, 1, atol=1e-2)


def test_a_constraints_nan_stays_in_it_and_the_losss_is_passed_on():
    def forward(x, batch):
        shared = x * x
        limits = {"bad": jnp.log(batch[0] * shared[0]), "good": batch[2] - shared[1]}
        return batch[1] * shared.sum(), {"equality": limits}

    optimizer = jp.constrain(SGD, joint=jp.Minibatch(forward, np.ones(3)))

    @jax.jit
    def gradient(batch):
        state = optimizer.init(X)
        _, grads = optimizer.value_and_grad(X, batch, state=state)
        return grads["params"], optimizer.update(grads, state, X)[1].skipped.equality

    found, skipped = gradient(np.array([0.0, 1, 0]))
    assert found[0] == 4 and found[1] < -6 and skipped == {"bad": 1, "good": 0}
    assert np.isnan(gradient(np.array([1, np.nan, 0]))[0]).all()


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda x: x.sum(), "must return"),
        (lambda x: (x.sum(), {"limit": x}), "must return"),
        (lambda x: (x, {"equality": x}), "loss is a scalar"),
        (lambda x: (x.sum(), {"equality": {"a": x > 0}}), r'equality\["a"\].*real numbers'),
        (lambda x: (x.sum(), {"equality": jp.CVaR(x, tail=0.5)}), "as an inequality"),
    ],
)
def test_a_bad_function_is_refused(output, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.constrain(SGD, joint=jp.Minibatch(lambda x, _: output(x), 0.0)).init(X)


def test_mixing_the_two_forms_is_refused():
    joint = jp.Minibatch(lambda x, _: (squares(x), {"equality": x[0]}), 0.0)
    for arguments in ({"joint": joint.fn}, {"joint": joint, "equality": squares}):
        with pytest.raises(TypeError, match=r"place of `equality`.*Minibatch\(fn, example\)"):
            jp.constrain(SGD, **arguments)
    optimizer, separate = jp.constrain(SGD, joint=joint), jp.constrain(SGD, squares)
    with pytest.raises(ValueError, match="the whole of the grads"):
        optimizer.update(X, optimizer.init(X), X)
    with pytest.raises(ValueError, match="joint=Minibatch"):
        separate.value_and_grad(X, 0.0, state=separate.init(X))
