"""Bad input is refused with its name, its cause and a remedy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen._problem.box import flat_box

X, ROWS, KEY = np.zeros(2), np.ones((3, 2)), jax.random.key(0)


def square(x):
    return jnp.sum(x**2)


def sum_of(data, **options):
    return jp.FiniteSum(jnp.vdot, data, **options)


def assert_refused(cause, problem=None, params=X, **options):
    options = {"key": KEY, "method": jp.ExactPenalty()} | options
    with pytest.raises((TypeError, ValueError), match=re.escape(cause)):
        jp.solve(problem or jp.Problem(square), params, **options)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"initial_penalty": 0}, "initial_penalty is 0. It must lie in (0, inf)"),
        ({"step_size": -0.1}, "step_size is -0.1"),
        ({"step_size": np.nan}, "step_size is nan"),
        ({"step_size": np.ones(2)}, "use jax.vmap for several"),
        ({"growth": 1}, "growth is 1"),
        ({"normal_weight": 1}, "normal_weight is 1"),
        ({"steering": 0}, "steering is 0"),
        ({"epochs": 0}, "epochs is 0"),
        ({"epoch_length": 2.5}, "epoch_length is 2.5"),
        ({"epochs": 2**16, "epoch_length": 2**15}, "2,147,483,648 steps"),
        ({"batch_size": (1, 2)}, "batch_size has 2 entries"),
        ({"batch_size": 10**9}, "the limit is 67,108,864"),
        ({"anchor_size": (1, 10**400, 1)}, "the limit is 2,147,483,647"),
        ({"anchor_size": True}, "anchor_size is True"),
        ({"truncation": (1, 0, 1)}, "truncation is 0. It must"),
        ({"estimator": "saga"}, "estimator is 'saga'"),
        ({"stop": "never"}, "stop is 'never'"),
    ],
)
def test_bad_settings(settings, cause):
    assert_refused(cause, method=jp.ExactPenalty(**settings))


def test_svrg_needs_a_full_pass():
    problem = jp.Problem(square, {"mean": jp.Expectation(jnp.multiply, jax.random.normal)})
    assert_refused('equality["mean"] is an Exp', problem, method=jp.ExactPenalty(estimator="svrg"))


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"objective": lambda x: x}, "objective returns shape (2,), but must return a scalar"),
        ({"objective": 3.0}, "objective is a float, not a term"),
        ({"objective": sum_of(ROWS[:0])}, "objective: `data` has no rows"),
        ({"objective": sum_of([1.0, 2.0])}, "Convert a list"),
        ({"objective": sum_of(np.array(["a"]))}, "must be numeric arrays"),
        ({"objective": sum_of(ROWS, weights=np.ones(2))}, "shape (3,), one per row"),
        ({"objective": sum_of(ROWS, weights=-np.ones(3))}, "finite and not negative"),
        ({"objective": sum_of(ROWS, weights=np.zeros(3, bool))}, "every weight is zero"),
        ({"objective": jp.FiniteSum(ROWS, jnp.vdot)}, "FiniteSum(fn, data)"),
        ({"objective": jp.Exact(jnp.vdot, "text")}, "hold a str"),
        ({"objective": jp.Minibatch(jnp.vdot, ROWS)}, "for `constrain` only"),
        (
            {"equality": {"a": sum_of((ROWS, ROWS[:2]))}},
            'equality["a"]: the arrays in `data` have 3',
        ),
        ({"equality": {"a": square, 1: square}}, "names"),
        ({"equality": [square, square]}, "as a dict by name"),
        ({"equality": lambda x: (x[0], x[1])}, "equality returns a tuple"),
        ({"inequality": lambda x: x[0] <= 1}, "inequality returns bool"),
        ({"bounds": (1.0, 0.0)}, "a lower bound is above its upper bound"),
        ({"bounds": (np.inf, None)}, "no finite number lies between"),
        ({"bounds": (np.nan, 1.0)}, "a bound is NaN"),
        ({"bounds": ("0", 1.0)}, "the lower bound holds a str"),
        ({"bounds": (np.zeros(3), 1.0)}, "shape (3,) does not broadcast"),
        ({"bounds": [(0, 1), (0, 1)]}, "(low, high) pairs"),
        ({"bounds": [(0, 1)] * 3}, "(low, high) pairs"),
        ({"jacobian": "forward"}, "jacobian is 'forward'"),
    ],
)
def test_bad_problems(parts, cause):
    assert_refused(cause, jp.Problem(**{"objective": square} | parts))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"problem": square}, "Wrap the objective"),
        ({"params": {"w": X, "steps": jnp.array([0, 0])}}, "params['steps'] is int64"),
        ({"params": [0, 0.0]}, "params[0] is int, but every parameter must be a float32"),
        ({"params": X.astype(np.float16)}, ".astype(float)"),
        ({"params": {}}, "params holds no numbers"),
        ({"problem": jp.Problem(sum_of(ROWS)), "key": None}, "objective is sampled, so a PRNG key"),
        ({"key": 0}, "jax.random.key(seed)"),
        ({"key": jax.random.split(KEY)}, "use sweep"),
        ({"method": jp.ExactPenalty}, "Pass an instance"),
        ({"tol": -1}, "tol is -1"),
        ({"tol": (1, 2, 3)}, "tol has 3 entries"),
        ({"max_iterations": 1.5}, "max_iterations is 1.5"),
        ({"max_samples": -1}, "max_samples is -1"),
        ({"record": 100}, "a sequence of sample counts"),
        ({"callback": "print"}, "callback is 'print'"),
    ],
)
def test_bad_arguments(arguments, cause):
    assert_refused(cause, **arguments)


def test_a_jacobian_past_the_limit_is_refused_before_it_is_built():
    assert_refused("400,000,000 entries", jp.Problem(square, lambda x: x), np.zeros(20_000))


@pytest.mark.parametrize("params", [X, {"deep": [{"er": X}]}])
def test_with_x64_off_a_float64_start_becomes_float32(params, float32):
    state = jp.ExactPenalty().init(jp.Problem(lambda x: 0.0), params, KEY)
    assert jax.tree.leaves(state.params)[0].dtype == np.float32


def test_bounds_spread_over_a_pytree_from_any_prefix():
    params = {"a": np.zeros((2, 2)), "b": {"c": X.astype(np.float32), "d": np.zeros(())}}
    box = flat_box(({"a": np.array([1, 2]), "b": 0.1}, {"a": None, "b": {"c": 5, "d": 6}}), params)
    assert box.lower.tolist() == [1, 2, 1, 2, *[float(np.float32(0.1))] * 2, 0.1]
    assert box.upper.tolist() == [np.inf] * 4 + [5, 5, 6]
