"""Sums on which no constant of `Auto` is chosen. Each function gives `(jaxpen.Problem, x0)`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp

ROWS = 40_000


def _raw_columns(random, count):
    spreads = 10 ** random.uniform(-1, 3, count)
    X = (random.standard_t(6, (ROWS, count)) + random.uniform(0, 3, count)) * spreads
    X[:, 0] = 1
    return X, random.normal(size=count) / np.abs(X).mean(0) / count**0.5


def robust_fit():
    """A pseudo-Huber regression on raw columns, unbiased for one group."""
    random = np.random.default_rng(11)
    X, truth = _raw_columns(random, 40)
    y = X @ truth + random.standard_t(2.5, ROWS)
    group = X[:, 1] > np.quantile(X[:, 1], 0.8)
    return jp.Problem(
        jp.FiniteSum(lambda w, row: jnp.hypot(1, row[0] @ w - row[1]), (X, y)),
        equality=jp.FiniteSum(lambda w, row: row[0] @ w - row[1], (X, y), weights=group),
    ), jnp.zeros(40)


def claim_counts():
    """A Poisson regression on raw columns whose mean prediction has a cap."""
    random = np.random.default_rng(12)
    X, truth = _raw_columns(random, 25)
    y = random.poisson(np.exp(X @ truth / 2)).astype(float)
    return jp.Problem(
        jp.FiniteSum(lambda w, row: jnp.exp(row[0] @ w) - row[1] * (row[0] @ w), (X, y)),
        inequality=jp.FiniteSum(lambda w, x: jnp.exp(x @ w) - 0.8 * y.mean(), X),
    ), jnp.zeros(25)


def utility():
    """A long-only portfolio of 60 assets with exponential utility and a limit on its variance."""
    random = np.random.default_rng(13)
    returns = random.normal(size=(ROWS, 3)) @ random.normal(0.02, 0.02, (3, 60))
    returns += random.uniform(0, 0.01, 60) + 0.04 * random.normal(size=(ROWS, 60))
    return jp.Problem(
        jp.FiniteSum(lambda w, r: jnp.exp(-5 * r @ w), returns),
        equality=lambda w: w.sum() - 1,
        inequality=jp.FiniteSum(lambda w, r: (r @ w) ** 2 - 4e-4, returns),
        bounds=(0.0, 0.2),
    ), jnp.full(60, 1 / 60)


def mixture():
    """Three normal components in four dimensions, by likelihood, with weights on the simplex."""
    random = np.random.default_rng(14)
    centres = 2 * random.normal(size=(3, 4))
    points = centres[random.choice(3, ROWS, p=[0.6, 0.3, 0.1])] + random.normal(size=(ROWS, 4))

    def surprise(p, point):
        distances = jnp.sum((point - p[3:].reshape(3, 4)) ** 2, axis=1)
        return -jax.nn.logsumexp(jnp.log(p[:3]) - distances / 2)

    return jp.Problem(
        jp.FiniteSum(surprise, points),
        equality=lambda p: p[:3].sum() - 1,
        bounds=(np.repeat([1e-3, -np.inf], [3, 12]), np.inf),
    ), jnp.append(jnp.full(3, 1 / 3), points[:3])


def small_network():
    """Six tanh units with weight decay, whose mean output is the same for two groups."""
    random = np.random.default_rng(15)
    X = random.normal(size=(ROWS // 4, 6))
    y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 2 + 0.3 * random.normal(size=len(X))
    contrast = np.sign(X[:, 0] + 2 * random.normal(size=len(X)))

    def output(p, x):
        return jnp.tanh(x @ p[:36].reshape(6, 6) + p[36:42]) @ p[42:]

    return jp.Problem(
        jp.FiniteSum(lambda p, row: (output(p, row[0]) - row[1]) ** 2 + 1e-3 * p @ p, (X, y)),
        equality=jp.FiniteSum(lambda p, row: row[1] * output(p, row[0]), (X, contrast)),
    ), jnp.asarray(0.3 * random.normal(size=48))


SUMS = {each.__name__: each for each in (robust_fit, claim_counts, utility, mixture, small_network)}
