"""Teach a small language model a new kind of text, within limits on what it forgets.

python -m examples.language_model

The model knows three kinds of text from Python's own library. It is then trained on a fourth, while
its loss on each of the three may rise by 5%, and its predictions on the fourth may move from the
old ones by a KL divergence of 0.5.
"""

import argparse
import html.entities
import inspect
import stringprep
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxpen as jp
from examples import common, transformer

TEXTS = {
    "prose": " ".join(topics.values()),
    "code": inspect.getsource(argparse),
    "entities": inspect.getsource(html.entities),
    "tables": inspect.getsource(stringprep),
}
KNOWN, RISE, DIVERGENCE = list(TEXTS)[:3], 1.05, 0.5


def cut(text, length, count=384):
    """`count` pieces of `text` as rows of character codes, each one longer than `length`."""
    codes = np.frombuffer(" ".join(text.split()).encode("ascii", "ignore"), np.uint8)
    starts = np.linspace(0, len(codes) - length - 1, count).astype(int)
    return codes[starts[:, None] + np.arange(length + 1)].astype(np.int32)


def measure(params, batch):
    """Each kind's loss, and the divergence on the last kind from the old predictions."""
    texts, old = batch
    text = texts.reshape(-1, texts.shape[-1])
    predictions = transformer.predict(params, text)
    losses = transformer.surprise(predictions, text).reshape(len(TEXTS), -1).mean(1)
    new = predictions[-len(old) :]
    return losses, jnp.sum(jnp.exp(old) * (old - new), axis=2).mean()


def train(optimizer, value_and_grad, params, data, draws):
    """The last parameters and state, and `measure` on all the data after each row of `draws`."""

    def step(carry, rows):
        params, state = carry
        _, grads = value_and_grad(params, (data[0][:, rows], data[1][rows]), state=state)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    def stretch(carry, draws):
        carry, _ = jax.lax.scan(step, carry, draws)
        return carry, measure(carry[0], data)

    return jax.lax.scan(stretch, (params, optimizer.init(params)), draws)


def main(argv=None):
    options = common.parse_options(__doc__, argv, "language_model.png", needs_data=False)
    length, width, depth, steps = (4, 8, 0, 400) if options.quick else (16, 48, 2, 1200)
    texts = jnp.stack([cut(text, length) for text in TEXTS.values()])
    random = np.random.default_rng(0)
    epochs = [random.permutation(384) for _ in range(steps)]
    draws = np.concatenate(epochs)[: 8 * steps].reshape(20, -1, 8)
    fine_rate = 3e-3 if options.quick else 5e-4

    def adam(rate):
        schedule = optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps)
        return optax.adam(lambda step: rate * schedule(step))

    def train_plainly(rate, shares, params, data):
        def value_and_grad(params, batch, state):
            return jax.value_and_grad(lambda params: shares @ measure(params, batch)[0])(params)

        return train(adam(rate), value_and_grad, params, data, draws)

    train_plainly = jax.jit(train_plainly)
    params = transformer.init(0, length, width, depth)
    data = texts, transformer.predict(params, texts[-1])
    (params, _), (losses, _) = train_plainly(3e-3, np.array([1, 1, 1, 0]) / 3, params, data)
    data, limits = (texts, transformer.predict(params, texts[-1])), RISE * losses[-1, :3]

    def forward(params, batch):
        losses, divergence = measure(params, batch)
        excess = dict(zip(KNOWN, losses[:3] - limits, strict=True))
        return losses[3], {"inequality": excess | {"KL": divergence - DIVERGENCE}}

    example = texts[:, :8], data[1][:8]
    optimizer = jp.constrain(adam(fine_rate), joint=jp.Minibatch(forward, example))
    (_, state), constrained = train(optimizer, optimizer.value_and_grad, params, data, draws)
    _, plain = train_plainly(fine_rate, np.array([0.0, 0, 0, 1]), params, data)
    print(state)

    figure = Figure(figsize=(9, 3), layout="constrained")
    panels, at = figure.subplots(1, 3), np.arange(1, 21) * steps // 20
    for name, style, (losses, divergence) in (
        ("Adam", ":", plain),
        ("constrain", "-", constrained),
    ):
        shares = np.column_stack([losses[:, :3] / limits, divergence / DIVERGENCE])
        last = dict(zip([*KNOWN, "KL"], shares[-1].astype(float).round(4).tolist(), strict=True))
        print(f"{name}: loss {losses[-1, 3]:.3f}, and shares of the limits {last}")
        panels[0].plot(at, losses[:, 3], "k" + style, label=name)
        panels[2].plot(at, shares[:, 3], "k" + style)
        for n, kind in enumerate(KNOWN):
            panels[1].plot(at, shares[:, n], f"C{n}{style}", label=kind * (style == "-"))
    labels = "loss on the new text", "old texts' losses / limits", "KL divergence / limit"
    for panel, label in zip(panels, labels, strict=True):
        panel.set(xlabel="step", ylabel=label)
    for panel in panels[1:]:
        panel.axhline(1, color="grey", linewidth=0.5)
    panels[0].legend()
    panels[1].legend()
    figure.savefig(options.output)
    return last


if __name__ == "__main__":
    main()
