"""A small causal transformer over ASCII characters, in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np

CHARACTERS, HEADS = 128, 4


def init(seed, length, width, depth):
    random = np.random.default_rng(seed)

    def dense(inputs, outputs):
        weights = random.normal(size=(inputs, outputs)) / inputs**0.5
        return jnp.asarray(weights, "float32"), jnp.zeros(outputs, "float32")

    def norm():
        return jnp.ones(width, "float32"), jnp.zeros(width, "float32")

    def block():
        sizes = {"attend": (1, 3), "mix": (1, 1), "up": (1, 4), "down": (4, 1)}
        layers = {name: dense(a * width, b * width) for name, (a, b) in sizes.items()}
        return layers | {"norms": [norm(), norm()]}

    return {
        "characters": dense(CHARACTERS, width)[0],
        "places": dense(length, width)[0],
        "blocks": [block() for _ in range(depth)],
        "norm": norm(),
        "read": dense(width, CHARACTERS),
    }


def predict(params, text):
    """Log-probabilities of each character of `text` after the first."""

    def apply(layer, inputs):
        return inputs @ layer[0] + layer[1]

    def normalize(norm, inputs):
        return jax.nn.standardize(inputs) * norm[0] + norm[1]

    hidden = params["characters"][text[:, :-1]] + params["places"]
    rows, length, _ = hidden.shape
    for block in params["blocks"]:
        heads = apply(block["attend"], normalize(block["norms"][0], hidden))
        query, key, value = heads.reshape(rows, length, 3, HEADS, -1).transpose(2, 0, 3, 1, 4)
        affinity = query @ key.mT / query.shape[-1] ** 0.5
        attended = jax.nn.softmax(jnp.where(np.tri(length, dtype=bool), affinity, -1e9)) @ value
        hidden += apply(block["mix"], attended.swapaxes(1, 2).reshape(hidden.shape))
        wide = apply(block["up"], normalize(block["norms"][1], hidden))
        hidden += apply(block["down"], jax.nn.gelu(wide))
    return jax.nn.log_softmax(apply(params["read"], normalize(params["norm"], hidden)))


def surprise(predictions, text):
    """The cross-entropy of each character after the first."""
    return -jnp.take_along_axis(predictions, text[:, 1:, None], axis=2)[..., 0]
