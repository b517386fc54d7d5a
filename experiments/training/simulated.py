"""Tasks that need no data: a flow, a policy and a small transformer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from examples import channel_flow, common
from experiments.training.task import Task, trained


def channel(_=None):
    """A physics-informed network with two boundary values and an integral, all exact."""

    def conditions(params, _):
        return jnp.hstack([condition(params) for condition in channel_flow.CONDITIONS.values()])

    return Task(
        channel_flow.adam(channel_flow.STEPS),
        channel_flow.loss,
        conditions,
        start=lambda key: common.init_network(key, channel_flow.SIZES),
        draws=lambda key: jax.random.uniform(key, (channel_flow.STEPS, channel_flow.POINTS)),
        batch=lambda points: points,
        truth=lambda p: (channel_flow.loss(p, jnp.linspace(0, 1, 201)), conditions(p, None)),
        rate=0.3,
        penalty=300.0,
        is_inequality=False,
        is_exact=True,
    )


def policy(_=None, steps=2000):
    """REINFORCE in a random decision process, with limits on five costs. The truth is exact."""
    states, actions, horizon, episodes = 12, 4, 10, 16
    random = np.random.default_rng(0)
    moves = jnp.asarray(random.dirichlet(np.full(states, 0.3), (states, actions)), float)
    regret = random.uniform(size=(states, actions, 1))
    # The actions of least regret tend to cost the most.
    costs = 0.4 * (1 - regret) + 0.6 * random.uniform(size=(states, actions, 5))
    outcomes = jnp.asarray(np.concatenate([regret, costs], axis=2), float)

    def expected(logits):
        def step(visits, _):
            pairs = visits[:, None] * jax.nn.softmax(logits)
            return jnp.tensordot(pairs, moves, 2), jnp.tensordot(pairs, outcomes, 2)

        return jax.lax.scan(step, jnp.full(states, 1 / states), length=horizon)[1].mean(0)

    limits = expected(jnp.zeros((states, actions)))[1:]

    def pick(probabilities, chance):
        return (probabilities.cumsum(1)[:, :-1] < chance[:, None]).sum(1)

    def estimated(logits, chances):
        """The mean outcomes of fresh episodes, with the score function's slope."""
        acting = jax.nn.softmax(jax.lax.stop_gradient(logits))

        def step(state, chance):
            action = pick(acting[state], chance[0])
            return pick(moves[state, action], chance[1]), (state, action)

        first = (states * chances[0, 0]).astype(int)
        visited = jax.lax.scan(step, first, chances[1:])[1]
        to_go = jax.lax.cumsum(outcomes[visited], reverse=True) / horizon
        advantage = to_go - to_go.mean(1, keepdims=True)
        score = jax.nn.log_softmax(logits)[visited][..., None]
        return (to_go[0] + ((score - jax.lax.stop_gradient(score)) * advantage).sum(0)).mean(0)

    return Task(
        optax.adam(optax.cosine_decay_schedule(0.05, steps)),
        lambda logits, chances: estimated(logits, chances)[0],
        lambda logits, chances: estimated(logits, chances)[1:] - limits,
        start=lambda key: 0.1 * jax.random.normal(key, (states, actions)),
        draws=lambda key: jax.random.uniform(key, (steps, horizon + 1, 2, episodes)),
        batch=lambda chances: chances,
        truth=lambda logits: (expected(logits)[0], expected(logits)[1:] - limits),
        rate=0.1,
        penalty=10.0,
    )


_TOKENS, _LENGTH, _WIDTH = 8, 8, 16


def _new_transformer(key):
    shapes = {
        "tokens": (_TOKENS, _WIDTH),
        "places": (_LENGTH, _WIDTH),
        "attend": (_WIDTH, 3 * _WIDTH),
        "mix": (_WIDTH, _WIDTH),
        "up": (_WIDTH, 2 * _WIDTH),
        "down": (2 * _WIDTH, _WIDTH),
        "read": (_WIDTH, _TOKENS),
    }
    keys = jax.random.split(key, len(shapes))
    return {
        name: jax.random.normal(key, shape) / shape[0] ** 0.5
        for key, (name, shape) in zip(keys, shapes.items(), strict=True)
    }


def _next_token(params, text):
    """Log-probabilities from one causal block."""
    hidden = params["tokens"][text[:, :-1]] + params["places"][None]
    query, key, value = jnp.split(jax.nn.standardize(hidden) @ params["attend"], 3, axis=-1)
    affinity = jnp.where(jnp.tri(_LENGTH, dtype=bool), query @ key.mT / _WIDTH**0.5, -1e9)
    hidden += jax.nn.softmax(affinity) @ value @ params["mix"]
    hidden += jax.nn.gelu(jax.nn.standardize(hidden) @ params["up"]) @ params["down"]
    return jax.nn.log_softmax(jax.nn.standardize(hidden) @ params["read"])


def _language(seed, rows=4096):
    """Text in which each token depends on the two before it."""
    random = np.random.default_rng(seed)
    last, earlier = random.normal(size=(2, _TOKENS, _TOKENS))
    text = random.integers(_TOKENS, size=(rows, _LENGTH + 1))
    for place in range(2, _LENGTH + 1):
        logits = 1.5 * last[text[:, place - 1]] + earlier[text[:, place - 2]]
        text[:, place] = (logits + random.gumbel(size=logits.shape)).argmax(1)
    return jnp.asarray(text)


def kl_budget(_=None, steps=800, limit=0.2):
    """A transformer learns a second language, within a KL divergence of 0.2 from its old self."""

    def surprise(params, text):
        return -jnp.take_along_axis(_next_token(params, text), text[:, 1:, None], axis=2).mean()

    def excess(params, text):
        new = _next_token(params, text)
        return (jnp.exp(new) * (new - _next_token(reference, text))).sum(2).mean() - limit

    first, second = _language(0), _language(1)
    task = Task(
        optax.adamw(optax.warmup_cosine_decay_schedule(0.0, 5e-3, 40, steps)),
        surprise,
        excess,
        start=lambda _: reference,
        draws=lambda key: jax.random.randint(key, (steps, 16), 0, len(second)),
        batch=lambda rows: second[rows],
        truth=lambda params: (surprise(params, second), excess(params, second)),
        rate=0.1,
        penalty=10.0,
    )
    key, pretraining = jax.random.key(0), task._replace(batch=lambda rows: first[rows])
    reference = trained(pretraining, task.inner, _new_transformer(key), task.draws(key))[0]
    return task
