"""Descent-ascent and the augmented Lagrangian, as Cooper defines them, for an optax loop."""

import jax
import jax.numpy as jnp
import optax


def augmented_lagrangian(task, rate, penalty):
    """The task's optimiser on the augmented Lagrangian, and gradient ascent on the multipliers.

    With a penalty of 0 it is descent-ascent, and with a rate of 0 a quadratic penalty. A value
    that is not finite, from a group that the batch lacks, is left out.
    """
    least = 0 if task.is_inequality else -jnp.inf

    def indexed(params, batch):
        output = task.constraint(params, batch)
        return output[::-1] if task.examples else (output, ...)

    def update(grads, state, params, batch):
        inner_state, multipliers = state
        values, pull_back, rows = jax.vjp(lambda p: indexed(p, batch), params, has_aux=True)
        seen = jnp.isfinite(values)
        values = jnp.where(seen, values, 0)
        weights = jnp.where(seen, jnp.maximum(multipliers[rows] + penalty * values, least), 0)
        grads = optax.tree.add(grads, *pull_back(weights))
        updates, inner_state = task.inner.update(grads, inner_state, params)
        raised = jnp.maximum(multipliers[rows] + rate * values, least)
        return updates, (inner_state, multipliers.at[rows].set(raised))

    def init(params):
        shape = jax.eval_shape(lambda: indexed(params, task.example())[0]).shape
        shape = (task.examples, *shape[1:]) if task.examples else shape
        return task.inner.init(params), jnp.zeros(shape)

    return optax.GradientTransformationExtraArgs(init, update)


def grid(task):
    """Pairs of a dual rate and a penalty: 9 for descent-ascent, and 16 with a penalty."""
    plain = [(task.rate * 10 ** (k / 3), 0.0) for k in range(-4, 5)]
    rates = [task.rate * 10 ** (k / 1.5) for k in range(-1, 3)]
    return plain + [(rate, task.penalty * 10 ** (k / 1.5)) for k in range(-2, 2) for rate in rates]
