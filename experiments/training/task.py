"""What a training task is, and one run of an optimiser on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import jaxpen as jp


class Task(NamedTuple):
    inner: optax.GradientTransformation
    loss: Callable
    constraint: Callable
    """Of the parameters and a batch. A per-example one returns indices and values."""
    start: Callable
    """From a key to the first parameters."""
    draws: Callable
    """From a key to one draw for each step."""
    batch: Callable
    """From a draw to a batch."""
    truth: Callable
    """From the last parameters to the loss and the constraints' values, on all of the data."""
    rate: float
    """The middle of descent-ascent's grid."""
    penalty: float
    """The middle of the augmented Lagrangian's grid."""
    is_inequality: bool = True
    is_exact: bool = False
    examples: int = 0
    """The number of constraints, if there is one for each example."""
    seeds: int = 5

    @property
    def role(self):
        return "inequality" if self.is_inequality else "equality"

    def example(self):
        return self.batch(self.draws(jax.random.key(0))[0])


def cosine_adam(rate, steps):
    return optax.adam(optax.cosine_decay_schedule(rate, steps))


def shuffled(rows, batch_size, steps):
    """`Task.draws` for epochs of shuffled row numbers."""
    per_epoch = rows // batch_size

    def draws(key):
        keys = jax.random.split(key, -(-steps // per_epoch))
        orders = jax.vmap(lambda key: jax.random.permutation(key, rows))(keys)
        return orders[:, : per_epoch * batch_size].reshape(-1, batch_size)[:steps]

    return draws


def constrained(task):
    """`constrain` with its defaults, on the task's constraint."""
    if task.examples:
        term = jp.PerExample(task.constraint, task.examples, task.example())
    elif task.is_exact:
        term = jp.Exact(task.constraint, None)
    else:
        term = jp.Minibatch(task.constraint, task.example())
    return jp.constrain(task.inner, **{task.role: term})


def joint(task):
    """The same in the joint form."""

    def both(params, batch):
        values = task.constraint(params, batch)
        values = jp.PerExample(values, task.examples) if task.examples else values
        return task.loss(params, batch), {task.role: values}

    return jp.constrain(task.inner, joint=jp.Minibatch(both, task.example()))


def inputs(task, seed):
    start_key, draw_key = jax.random.split(jax.random.key(seed))
    return task.start(start_key), task.draws(draw_key)


def trained(task, optimizer, params, draws, is_joint=False, watch=lambda params, state: None):
    """The last parameters and state, and what `watch` returned after each step."""

    def step(carry, draw):
        params, state = carry
        batch = task.batch(draw)
        if is_joint:
            _, grads = optimizer.value_and_grad(params, batch, state=state)
        else:
            grads = jax.grad(task.loss)(params, batch)
        updates, state = optimizer.update(grads, state, params, batch=batch)
        params = optax.apply_updates(params, updates)
        return (params, state), watch(params, state)

    last, watched = jax.lax.scan(step, (params, optimizer.init(params)), draws)
    return *last, watched


def scores(task, params):
    """The worst violation, and the loss."""
    loss, values = task.truth(params)
    return (jnp.maximum(values, 0) if task.is_inequality else abs(values)).max(), loss
