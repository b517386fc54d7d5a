"""Each optimiser of optax and `optax.contrib` reaches the constrained solution, or is refused."""

import functools
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optax import contrib

import jaxpen as jp
from tests.constrain.loops import train

STEPS = 2000
CURVATURE = np.array([[1.0, 2.0], [3.0, 1.5]])
CENTER = np.array([[2.0, -1.0], [0.5, 1.5]])
NORMAL = np.array([[1.0, 2.0], [-1.0, 1.0]])
START = np.array([[0.5, 0.3], [-0.4, 1.0]])
MULTIPLIER = (np.vdot(NORMAL, CENTER) + 1) / np.sum(NORMAL**2 / CURVATURE)
SOLUTION = CENTER - MULTIPLIER * NORMAL / CURVATURE


def loss(x):
    return 0.5 * jnp.sum(CURVATURE * (x - CENTER) ** 2)


def plane(x):
    return jnp.vdot(NORMAL, x) + 1


def decay(rate):
    return optax.cosine_decay_schedule(rate, STEPS)


def scheduled(optimizer):
    return optax.chain(optimizer, optax.scale_by_schedule(decay(1.0)))


RATES = {
    0.03: "adabelief adam adamax amsgrad adan fromage lamb lion nadam noisy_sgd novograd "
    "optimistic_gradient_descent radam rmsprop sgd sign_sgd signum yogi adafactor acprop adopt "
    "ademamix galore madgrad muon adamw adamaxw nadamw sophia",
    0.003: "simplified_ademamix",
    0.3: "adagrad",
    1.0: "adadelta cocob dadapt_adamw dog dowg prodigy",
    10.0: "lars",
}
OPTIONS = {
    "noisy_sgd": {"key": 0, "eta": 1e-4},
    "ademamix": {"b3": 0.99},
    "simplified_ademamix": {"b1": 0.9},
}
SPECIAL = {
    "optimistic_adam": lambda make: scheduled(make(0.03)),
    "optimistic_adam_v2": lambda make: make(decay(0.03)),
    "rprop": lambda make: scheduled(make(0.03)),
    "sm3": lambda make: make(0.3),
    "polyak_sgd": lambda make: make(0.1),
    "momo": lambda make: make(decay(0.3)),
    "momo_adam": lambda make: make(decay(0.03)),
    "reduce_on_plateau": lambda make: optax.chain(optax.sgd(0.1), make(patience=200)),
    "normalize": lambda make: optax.chain(make(), optax.sgd(decay(0.03))),
    "split_real_and_imaginary": lambda make: make(optax.sgd(0.1)),
}
REFUSED = {
    "lbfgs": (lambda make: make(), "line search"),
    "lookahead": (lambda make: make(optax.sgd(0.1), 5, 0.5), "slow ones"),
    "dpsgd": (lambda make: make(0.1, 1.0, 1.0, 0), "private"),
    "differentially_private_aggregate": (lambda make: make(1.0, 1.0, key=0), "private"),
    "sam": (lambda make: make(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True), "perturbed"),
    "schedule_free": (lambda make: make(optax.sgd(0.1), 0.1), "other weights"),
    "schedule_free_adamw": (lambda make: make(0.1), "other weights"),
    "schedule_free_sgd": (lambda make: make(0.1), "other weights"),
}
MEMBERS = vars(optax) | vars(contrib)
RATE_OF = {name: rate for rate, names in RATES.items() for name in names.split()}


def factory(name):
    found = MEMBERS.get(name)
    return found or pytest.skip(f"optax {optax.__version__} has no {name}")


def built(name):
    make = factory(name)
    if name in SPECIAL:
        return SPECIAL[name](make)
    options = OPTIONS.get(name, {})
    if "weight_decay" in inspect.signature(make).parameters:
        options = {**options, "weight_decay": 0.0}
    return make(decay(RATE_OF[name]), **options)


def test_the_table_has_every_optimizer():
    def is_optimizer(name, member):
        is_function = inspect.isfunction(member) or isinstance(member, functools.partial)
        if name.startswith(("scale_by", "_")) or not is_function:
            return False
        signature = inspect.signature(member)
        returns_one = "GradientTransformation" in str(signature.return_annotation)
        return "learning_rate" in signature.parameters or (returns_one and name in vars(contrib))

    found = {name for name, member in MEMBERS.items() if is_optimizer(name, member)}
    assert {"adam", "nadam", "dog", "sam"} <= found
    assert found <= {"mechanize", *RATE_OF, *SPECIAL, *REFUSED}


@pytest.fixture(scope="module")
def trained():
    """From an optimiser's name to its last parameters. A switch lets all share one compilation."""
    names = [name for name in (*RATE_OF, *SPECIAL) if name in MEMBERS]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        table = {name: optax.with_extra_args_support(built(name)) for name in names}

    def update(grads, states, params, *, which):
        def branch(name):
            extra = {"obj_fn": loss} if name == "sophia" else {"value": loss(params)}
            updates, state = table[name].update(grads, states[name], params, **extra)
            return updates, states | {name: state}

        return jax.lax.switch(which, [functools.partial(branch, name) for name in names])

    def init(params):
        return {name: inner.init(params) for name, inner in table.items()}

    optimizer = jp.constrain(optax.GradientTransformationExtraArgs(init, update), plane)

    @jax.jit
    def run(which):
        def step(_, carry):
            x, state = carry
            updates, state = optimizer.update(jax.grad(loss)(x), state, x, which=which)
            return optax.apply_updates(x, updates), state

        return jax.lax.fori_loop(0, STEPS, step, (START, optimizer.init(START)))[0]

    return lambda name: factory(name) and run(names.index(name))


@pytest.mark.parametrize("name", [*RATE_OF, *SPECIAL])
def test_it_reaches_the_constrained_solution(name, trained):
    if name == "fromage" and optax.__version__ == "0.2.6":
        pytest.skip("this optax's fromage keeps its first weight decay under a schedule")
    x = trained(name)
    assert_allclose(x, SOLUTION, atol=5e-3)
    assert abs(plane(x)) < 1e-8


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_with_the_reason_also_inside_a_chain(name):
    build, reason = REFUSED[name]
    inner = build(factory(name))
    for optimizer in (inner, optax.chain(optax.clip(1.0), inner)):
        with pytest.raises(ValueError, match=reason):
            jp.constrain(optimizer, plane).init(START)


def test_mechanic_is_held_by_feedback_alone():
    inner = contrib.mechanize(optax.adam(decay(1.0)), weight_decay=0.0)
    x = train(jp.constrain(inner, plane), loss, START, STEPS)[0]
    assert_allclose(x, SOLUTION, atol=0.02)


def test_the_two_sets_of_weights_of_lookahead_are_refused():
    with pytest.raises(ValueError, match="Wrap the fast optimiser alone"):
        jp.constrain(optax.sgd(0.1), plane).init(optax.LookaheadParams.init_synced(START))


def test_an_optimizer_that_ignores_a_constant_gradient_still_moves():
    inner = optax.chain(optax.centralize(), optax.sgd(0.1))
    optimizer = jp.constrain(inner, lambda x: x[0, 0] - x[0, 1] - 1)

    def step(_, carry):
        updates, state = optimizer.update(jnp.zeros((2, 2)), carry[1], carry[0])
        return carry[0] + updates, state

    x, _ = jax.lax.fori_loop(0, 100, step, (jnp.zeros((2, 2)), optimizer.init(START)))
    assert_allclose(x, [[0.5, -0.5], [0, 0]], atol=1e-8)
