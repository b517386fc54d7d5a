"""Tasks on scikit-learn's 1,797 digits, with batches of 64 and Adam under a cosine decay."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

from examples import common
from experiments.training.task import Task, cosine_adam, shuffled

ROWS = 1797


def load():
    images, labels = load_digits(return_X_y=True)
    return jnp.asarray(images / 16, float), jnp.asarray(labels)


def outputs(layers, inputs):
    for weights, bias in layers[:-1]:
        inputs = jax.nn.relu(inputs @ weights + bias)
    return inputs @ layers[-1][0] + layers[-1][1]


def losses(layers, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(outputs(layers, images), labels)


def _smallest_network(limits, steps, **settings):
    """The least weights of a 64-16-10 network whose losses keep `limits(rows, labels, losses)`."""
    images, labels = load()

    def size(layers, _):
        return 0.01 * sum(jnp.sum(weights**2) for weights, _ in layers)

    def constraint(layers, rows):
        return limits(rows, labels[rows], losses(layers, images[rows], labels[rows]))

    def truth(layers):
        values = constraint(layers, jnp.arange(ROWS))
        return size(layers, None), values[1] if isinstance(values, tuple) else values

    return Task(
        cosine_adam(1e-2, steps),
        size,
        constraint,
        start=lambda key: common.init_network(key, [64, 16, 10]),
        draws=shuffled(ROWS, 64, steps),
        batch=lambda rows: rows,
        truth=truth,
        **settings,
    )


def per_class(_=None, steps=10_000):
    """Each class's mean loss is at most 0.15."""

    def limits(rows, labels, losses):
        return jax.ops.segment_sum(losses, labels, 10) / jnp.bincount(labels, length=10) - 0.15

    return _smallest_network(limits, steps, rate=0.003, penalty=0.3)


def per_example(_=None, steps=10_000):
    """Each example's loss is at most 0.2."""
    settings = {"rate": 0.03, "penalty": 1.0, "examples": ROWS}
    return _smallest_network(lambda rows, _, losses: (rows, losses - 0.2), steps, **settings)


def with_noise(steps):
    """Draws of 64 row numbers and, in a last column, a seed."""
    rows = shuffled(ROWS, 64, steps)

    def draws(key):
        return jnp.column_stack([rows(key), jax.random.randint(key, (steps,), 0, 2**30)])

    return draws


def sparsity(_=None, steps=3000):
    """Hard-concrete gates on each layer's inputs, whose expected density is at most 0.3."""
    images, labels = load()
    sizes, temperature, low, high = [64, 48, 32, 10], 2 / 3, -0.1, 1.1

    def loss(params, batch):
        rows, key = batch
        noise = jnp.split(jax.random.logistic(key, (sum(sizes[:-1]),)), [64, 64 + 48])
        layers = []
        for (weights, bias), gate, shift in zip(*params, noise, strict=True):
            opening = jax.nn.sigmoid((gate + shift) / temperature) * (high - low) + low
            layers.append((jnp.clip(opening, 0, 1)[:, None] * weights, bias))
        return losses(layers, images[rows], labels[rows]).mean()

    def densities(params, _):
        shift = temperature * jnp.log(-low / high)
        return jnp.stack([jax.nn.sigmoid(gate - shift).mean() for gate in params[1]]) - 0.3

    def truth(params):
        keys = jax.random.split(jax.random.key(0), 128)
        sampled = jax.lax.map(lambda key: loss(params, (slice(None), key)), keys)
        return sampled.mean(), densities(params, None)

    return Task(
        cosine_adam(1e-2, steps),
        loss,
        densities,
        start=lambda key: (common.init_network(key, sizes), [jnp.ones(n) for n in sizes[:-1]]),
        draws=with_noise(steps),
        batch=lambda draw: (draw[:-1], jax.random.key(draw[-1])),
        truth=truth,
        rate=0.003,
        penalty=10.0,
        is_exact=True,
    )


def autoencoder(_=None, steps=3000):
    """A VAE's least KL divergence, with a mean squared reconstruction error of at most 0.03."""
    images, _ = load()

    def code(params, rows):
        return jnp.split(outputs(params[0], images[rows]), 2, axis=1)

    def divergence(params, batch):
        mean, log_variance = code(params, batch[0])
        return 0.5 * (mean**2 + jnp.exp(log_variance) - log_variance - 1).sum(1).mean()

    def error(params, batch):
        rows, key = batch
        mean, log_variance = code(params, rows)
        sample = mean + jnp.exp(log_variance / 2) * jax.random.normal(key, mean.shape)
        return jnp.mean((jax.nn.sigmoid(outputs(params[1], sample)) - images[rows]) ** 2) - 0.03

    def start(key):
        keys = jax.random.split(key)
        return common.init_network(keys[0], [64, 32, 16]), common.init_network(keys[1], [8, 32, 64])

    def truth(params):
        batch = jnp.tile(jnp.arange(ROWS), 32), jax.random.key(0)
        return divergence(params, batch), error(params, batch)

    return Task(
        cosine_adam(1e-2, steps),
        divergence,
        error,
        start=start,
        draws=with_noise(steps),
        batch=lambda draw: (draw[:-1], jax.random.key(draw[-1])),
        truth=truth,
        rate=100.0,
        penalty=1e4,
    )
