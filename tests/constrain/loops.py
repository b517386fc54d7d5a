"""The training loop and the small problem that these tests share."""

import jax
import jax.numpy as jnp
import optax


def squares(params):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))


def line(params):
    """With `squares` in two variables, the solution is (½, ½) and the multiplier -1."""
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(params)) - 1


def train(optimizer, loss, params, steps=None, batches=None, state=None):
    """The last parameters and state, and the path.

    `loss` takes a batch if there are batches. It is None in the joint form.
    """

    def step(carry, batch):
        params, state = carry
        if loss is None:
            grads = optimizer.value_and_grad(params, batch, state=state)[1]
        else:
            grads = jax.grad(loss)(params) if batch is None else jax.grad(loss)(params, batch)
        updates, state = optimizer.update(grads, state, params, batch=batch)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    start = params, optimizer.init(params) if state is None else state
    (params, state), path = jax.lax.scan(step, start, batches, steps)
    return params, state, path


def cosine_adam(rate, steps):
    return optax.adam(optax.cosine_decay_schedule(rate, steps))


def count_products(jaxpr):
    """The matrix products that every step runs, which leaves out those in a branch."""
    inner = (e.params["jaxpr"] for e in jaxpr.eqns if "jaxpr" in e.params)
    shapes = (e.outvars[0].aval.shape for e in jaxpr.eqns if e.primitive.name == "dot_general")
    return sum(len(shape) == 2 for shape in shapes) + sum(map(count_products, inner))


def decaying_adam(rate, steps):
    return optax.adam(optax.exponential_decay(rate, steps, 1e-3))


def is_finite(tree):
    return all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
