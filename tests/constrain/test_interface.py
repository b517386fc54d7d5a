"""The optax contract, and what bad input is told."""

import doctest
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxpen as jp
from jaxpen._constrain import transform
from tests.constrain.loops import cosine_adam, count_products, line, squares, train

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


def test_a_term_that_returns_a_dict_gets_its_numbers_back_in_one(either_precision):
    def limits(x, noise):
        return {"floor": 1 - x[0] + noise, "pair": {"met": x[1:] - 9, "cap": x[1] + 2}}

    optimizer = jp.constrain(cosine_adam(0.05, 1000), inequality={"a": jp.Minibatch(limits, 0.0)})
    noise = 0.1 * np.random.default_rng(0).normal(size=1000)
    x, state, _ = train(optimizer, lambda x, _: squares(x), jnp.zeros(2), batches=noise)
    assert_allclose(x, [1, -2], atol=0.01)
    found, expected = state.multipliers.inequality, {"floor": 2, "pair": {"met": 0, "cap": 4}}
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=0.1), found, {"a": expected})
    assert_allclose(state.constraints.inequality["a"]["pair"]["met"], [-11], atol=1e-3)
    assert "NOT MET" not in str(state) and 'inequality["a"]["pair"]["met"][0]' in str(state)


def test_terms_that_restate_a_model_share_its_passes():
    def output(weights, batch, n):
        return jax.nn.relu(jnp.tanh(batch @ weights[0]) @ weights[1])[:, n].mean()

    def count(names):
        weights, batch = [jnp.ones((3, 4)), jnp.ones((4, 10))], np.ones((5, 3))
        terms = {n: jp.Minibatch(functools.partial(output, n=n), batch) for n in range(names)}
        optimizer = jp.constrain(SGD, terms)
        state = jax.eval_shape(optimizer.init, weights)
        return count_products(
            jax.make_jaxpr(optimizer.update)(weights, state, weights, batch=batch)
        )

    assert count(10) == count(1) > 0


def test_training_goes_on_from_the_state_of_the_wrapped_optimizer():
    inner = cosine_adam(0.05, 1000)
    x, inner_state, _ = train(optax.with_extra_args_support(inner), squares, X, 300)
    optimizer = jp.constrain(inner, line)
    x, state, _ = train(
        optimizer, squares, x, 700, state=optimizer.init(x, inner_state=inner_state)
    )
    assert state.inner_state[0].count == 1000
    assert_allclose(x, 0.5, atol=1e-3)
    with pytest.raises(ValueError, match="state of that same optimiser"):
        optimizer.init(x, inner_state=SGD.init(x))
    with pytest.raises(TypeError, match=r"init\(params, inner_state=state\)"):
        optimizer.update(x, inner_state, x)


def test_the_state_flags_what_is_not_being_met_and_prints_in_any_form():
    terms = {"impossible": lambda x: x[0] ** 2 + 1, "nan": lambda x: x[0] + jnp.nan}
    terms |= {f"met {n}": lambda x: x[1] - 50 for n in range(40)}
    optimizer = jp.constrain(
        cosine_adam(0.05, 500), inequality=lambda x: {n: terms[n](x) for n in terms}
    )
    state = train(optimizer, squares, X, 500)[1]
    title, _, first, second, *_, last = str(state).splitlines()
    assert title == "ConstrainState after 500 updates, with a violation of 1"
    assert first.split()[:2] == ['inequality["impossible"]', "1"] and first.endswith("NOT MET")
    assert second.endswith("NOT MET: never finite; skipped in 500 updates")
    assert last.split() == ["and", "2", "more"]
    for other in (jax.tree.map(lambda a: a[None], state), jax.eval_shape(optimizer.init, X)):
        assert str(other).startswith("ConstrainState(multipliers=")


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
