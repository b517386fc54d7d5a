"""Tasks on which no constant of `constrain` was chosen. Keep it so.

`tracking` exposed a fault, which was then fixed on another problem. The other five led to nothing.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes

from examples import common
from experiments.training import digits
from experiments.training.task import Task, cosine_adam, shuffled
from jaxpen.datasets import read_table


def opportunity(folder, steps=2000):
    """On Bank Marketing, subscribers of each marital status have the same mean score."""
    path = Path(folder, "bank-full.csv")
    X, y = read_table(path)
    status = pd.factorize(pd.read_csv(path, sep=";")["marital"])[0]
    data = jnp.asarray(X, float), jnp.asarray(y, float), jnp.asarray(status)

    def loss(params, batch):
        return jax.nn.softplus(-batch[1] * common.network(params, batch[0])).mean()

    def gaps(params, batch):
        score = jax.nn.sigmoid(common.network(params, batch[0]))
        members = (batch[2][None] == jnp.arange(3)[:, None]) & (batch[1] > 0)
        means = jnp.broadcast_to(score, members.shape).mean(1, where=members)
        return means[1:] - means[0]

    return Task(
        cosine_adam(3e-3, steps),
        loss,
        gaps,
        start=lambda key: common.init_network(key, [X.shape[1], 32, 1]),
        draws=shuffled(len(y), 256, steps),
        batch=lambda rows: common.take(data, rows),
        truth=lambda params: (loss(params, data), gaps(params, data)),
        rate=0.003,
        penalty=0.1,
        is_inequality=False,
    )


def tracking(folder, steps=3000):
    """A portfolio of 20 shares follows their mean, with a fifth less downside. SGD trains it."""
    prices = pd.read_csv(Path(folder, "stock_prices.csv"), index_col=0)
    returns = jnp.asarray(100 * prices.pct_change().dropna().to_numpy(), float)
    limit = 0.8 * jax.nn.relu(-returns.mean(1)).mean()

    def error(logits, days):
        return jnp.mean((days @ jax.nn.softmax(logits) - days.mean(1)) ** 2)

    def downside(logits, days):
        return jax.nn.relu(-days @ jax.nn.softmax(logits)).mean() - limit

    return Task(
        optax.sgd(optax.cosine_decay_schedule(0.1, steps), momentum=0.9),
        error,
        downside,
        start=lambda key: 0.1 * jax.random.normal(key, returns.shape[1:]),
        draws=shuffled(len(returns), 64, steps),
        batch=lambda rows: returns[rows],
        truth=lambda logits: (error(logits, returns), downside(logits, returns)),
        rate=0.05,
        penalty=2.0,
    )


def orthogonal(_=None, steps=3000):
    """A 64-10-10 network on digits whose first layer is orthonormal: 55 exact equalities."""
    images, labels = digits.load()

    def loss(layers, rows):
        decay = 1e-3 * jnp.sum(layers[1][0] ** 2)
        return digits.losses(layers, images[rows], labels[rows]).mean() + decay

    def gram(layers, _):
        return (layers[0][0].T @ layers[0][0] - jnp.eye(10))[np.triu_indices(10)]

    return Task(
        cosine_adam(1e-2, steps),
        loss,
        gram,
        start=lambda key: common.init_network(key, [64, 10, 10]),
        draws=shuffled(digits.ROWS, 64, steps),
        batch=lambda rows: rows,
        truth=lambda layers: (loss(layers, slice(None)), gram(layers, None)),
        rate=0.03,
        penalty=3.0,
        is_inequality=False,
        is_exact=True,
    )


def monotone(_=None, steps=3000):
    """A regression on the diabetes data rises with body mass and blood pressure at each patient."""
    X, y = (jnp.asarray((a - a.mean(0)) / a.std(0), float) for a in load_diabetes(return_X_y=True))

    def predict(params, inputs):
        return common.network(params, inputs, jnp.tanh)

    def loss(params, rows):
        return jnp.mean((predict(params, X[rows]) - y[rows]) ** 2)

    def falls(params, rows):
        return rows, -jax.vmap(jax.grad(predict, 1), (None, 0))(params, X[rows])[:, 2:4]

    everyone = jnp.arange(len(y))
    return Task(
        cosine_adam(3e-3, steps),
        loss,
        falls,
        start=lambda key: common.init_network(key, [10, 16, 1]),
        draws=shuffled(len(y), 32, steps),
        batch=lambda rows: rows,
        truth=lambda params: (loss(params, everyone), falls(params, everyone)[1]),
        rate=5.0,
        penalty=2.0,
        examples=len(y),
    )


def experts(_=None, steps=2000):
    """Six linear experts reconstruct the digits, and the router gives none over 18% of them."""
    images, _ = digits.load()

    def routes(params, rows):
        return jax.nn.softmax(images[rows] @ params["router"])

    def loss(params, rows):
        codes = jnp.einsum("bi,eic->bec", images[rows], params["encoders"])
        decoded = jnp.einsum("bec,eci->bei", codes, params["decoders"])
        errors = jnp.sum((decoded - images[rows][:, None]) ** 2, axis=2)
        return jnp.sum(routes(params, rows) * errors, axis=1).mean()

    def overload(params, rows):
        return routes(params, rows).mean(0) - 0.18

    def start(key):
        shapes = {"router": (64, 6), "encoders": (6, 64, 3), "decoders": (6, 3, 64)}
        keys = dict(zip(shapes, jax.random.split(key, 3), strict=True))
        return {name: 0.1 * jax.random.normal(keys[name], shapes[name]) for name in shapes}

    return Task(
        cosine_adam(1e-2, steps),
        loss,
        overload,
        start=start,
        draws=shuffled(digits.ROWS, 32, steps),
        batch=lambda rows: rows,
        truth=lambda params: (loss(params, slice(None)), overload(params, slice(None))),
        rate=0.1,
        penalty=10.0,
    )


def adversarial(_=None, steps=2000):
    """A classifier of tumours has a loss of at most 0.25 under the fast gradient sign attack."""
    X, y = load_breast_cancer(return_X_y=True)
    X, y = jnp.asarray((X - X.mean(0)) / X.std(0), float), jnp.asarray(2 * y - 1, float)

    def error(params, inputs, rows):
        return jax.nn.softplus(-y[rows] * common.network(params, inputs)).mean()

    def loss(params, rows):
        return error(params, X[rows], rows) + 0.01 * sum(jnp.sum(w**2) for w, _ in params)

    def excess(params, rows):
        slopes = jax.grad(error, 1)(jax.lax.stop_gradient(params), X[rows], rows)
        return error(params, X[rows] + 0.3 * jnp.sign(slopes), rows) - 0.25

    return Task(
        cosine_adam(1e-2, steps),
        loss,
        excess,
        start=lambda key: common.init_network(key, [30, 16, 1]),
        draws=shuffled(len(y), 32, steps),
        batch=lambda rows: rows,
        truth=lambda params: (loss(params, slice(None)), excess(params, slice(None))),
        rate=0.03,
        penalty=3.0,
    )
