"""The optax contract, and what bad input is told."""

import doctest

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxpen as jp
from jaxpen._constrain import transform
from tests.constrain.loops import line, squares

SGD = optax.sgd(0.1)
X = jnp.array([2.0, -3.0])
SAMPLED = jp.Minibatch(lambda x, batch: (batch @ x).mean() - 1, np.ones((4, 2)))


def test_the_docstring_runs_without_jit():
    results = doctest.testmod(transform)
    assert results.attempted
    assert not results.failed


def test_the_state_is_named_stable_and_can_be_donated():
    optimizer = jp.constrain(
        optax.adam(0.1),
        equality={"sampled": SAMPLED, "matrix": lambda x: jnp.outer(x, x)[:1] - 1},
    )
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    traces = []

    def step(x, state, batch):
        traces.append(None)
        updates, state = optimizer.update(2 * x, state, x, batch=batch)
        return optax.apply_updates(x, updates), state

    step = jax.jit(step, donate_argnums=(0, 1))
    x = X.astype(jnp.float32)
    with jax.numpy_rank_promotion("raise"):
        state = optimizer.init(x)
        x, state = step(x, state, np.ones((7, 2), np.float32))
        assert_allclose(state.violation, np.linalg.norm([3, -7, -2]), rtol=1e-6)
        x, state = step(x, state, np.ones((7, 2), np.float32))
    assert len(traces) == 1
    assert jax.tree.map(jnp.shape, state.multipliers.equality) == {"sampled": (), "matrix": (1, 2)}
    assert state.multipliers.inequality is None
    assert state.inner_state[0].count == 2


def test_the_batch_arrives_unchanged_and_other_keywords_reach_the_optimizer():
    batch, received = {"name": "train", "rows": np.ones((3, 2)), "key": jax.random.key(0)}, []

    def term(x, batch):
        received.append(batch)
        return (batch["rows"] @ x).mean()

    optimizer = jp.constrain(optax.polyak_sgd(), jp.Minibatch(term, dict(batch)))
    state = optimizer.init(X)
    received.clear()
    jax.eval_shape(lambda: optimizer.update(X, state, X, batch=batch, value=squares(X)))
    assert received
    assert all(each[name] is batch[name] for each in received for name in batch)


def test_memory_is_linear_in_parameters_times_constraints():
    def numbers(n, m):
        optimizer = jp.constrain(SGD, jp.Minibatch(lambda x, batch: batch * x[:m], 1.0))
        state = jax.eval_shape(optimizer.init, jax.ShapeDtypeStruct((n,), jnp.float32))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert numbers(10**6, 8) < (2 * 8 + 1.01) * 10**6


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"optimizer": optax.adam}, TypeError, "not an optax optimiser"),
        ({"equality": [line]}, TypeError, "dict by name"),
        ({"equality": jp.FiniteSum(line, np.ones(3))}, TypeError, "Use Minibatch"),
        ({"inequality": {"a": jp.Minibatch(X, line)}}, TypeError, r'inequality\["a"\].*function'),
        ({"equality": lambda x: (x[0], x[1])}, TypeError, "one array"),
        ({"inequality": lambda x: x[0] <= 1}, TypeError, "real numbers"),
        ({"inequality": jp.PerExample(line, 0)}, ValueError, "count is 0.*positive integer"),
        ({"bounds": (1.0, 0.0)}, ValueError, "above its upper bound"),
        ({"bounds": (np.zeros(3), None)}, ValueError, "does not broadcast"),
    ],
)
def test_a_bad_statement_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        jp.constrain(**{"optimizer": SGD, **arguments}).init(X)


@pytest.mark.parametrize("leaf", [jnp.array([0, 0]), jax.nn.relu, jnp.array([1j])])
def test_a_leaf_that_cannot_be_trained_is_named(leaf):
    with pytest.raises(TypeError, match=r"params\['w'\].*eqx.partition"):
        jp.constrain(SGD, line).init({"w": leaf})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"batch": None}, r'equality\["mean"\].*no batch'),
        ({"params": None}, "params is missing"),
        ({"updates": {"x": X}}, "grads and params must match"),
        ({"value_fn": squares}, "line search"),
        ({"batch": np.ones((3, 2))}, r"shape \(3,\), but returned \(4,\)"),
    ],
)
def test_a_bad_call_is_refused(arguments, message):
    optimizer = jp.constrain(SGD, {"mean": jp.Minibatch(lambda x, b: b @ x, np.ones((4, 2)))})
    call = {"updates": X, "state": optimizer.init(X), "params": X, "batch": np.ones((4, 2))}
    with pytest.raises(ValueError, match=message):
        optimizer.update(**{**call, **arguments})


@pytest.mark.parametrize(
    ("fn", "error", "message"),
    [
        (lambda x, rows: x[rows], TypeError, "does not return a pair"),
        (lambda x, rows: (x[rows], rows), TypeError, r"order is \(indices, values\)"),
        (lambda x, rows: (rows, x[rows].mean()), ValueError, "do not average"),
    ],
)
def test_a_bad_per_example_term_is_refused(fn, error, message):
    optimizer = jp.constrain(SGD, inequality={"each": jp.PerExample(fn, 2)})
    with pytest.raises(error, match=rf'inequality\["each"\].*{message}'):
        optimizer.update(X, optimizer.init(X), X, batch=np.arange(2))


def test_an_axis_name_outside_its_map_is_refused():
    optimizer = jp.constrain(SGD, line, axis_name="devices")
    with pytest.raises(ValueError, match="not inside a pmap"):
        optimizer.update(X, optimizer.init(X), X)
