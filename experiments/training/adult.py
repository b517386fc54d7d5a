"""Tasks on Adult: one hidden layer of 64 ReLU, and Adam at a constant rate of 1e-3."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from examples import common, fairness, neyman_pearson
from experiments.training.task import Task, shuffled

_load = functools.cache(lambda folder: common.load_adult(folder)[0])


def _task(data, loss, constraint, batch_size=256, epochs=10, **settings):
    rows, features = data.features.shape
    return Task(
        optax.adam(1e-3),
        loss,
        constraint,
        start=lambda key: common.init_network(key, [features, 64, 1]),
        draws=shuffled(rows, batch_size, epochs * (rows // batch_size)),
        batch=functools.partial(common.take, data),
        truth=lambda params: (loss(params, data), constraint(params, data)),
        **settings,
    )


def parity(folder):
    """Both sexes have the same mean score."""
    settings = {"rate": 0.01, "penalty": 1.0, "is_inequality": False, "seeds": 10}
    return _task(_load(folder), fairness.loss, fairness.gap, **settings)


def _rare(data, is_member, **settings):
    data = data._replace(sex=jnp.where(is_member, 0, 1))
    settings |= {"batch_size": 64, "is_inequality": False, "seeds": 10}
    return _task(data, fairness.loss, fairness.gap, **settings)


def rare_group(folder):
    """The same for the two rarest races against the rest: 1.8% of the rows, in batches of 64."""
    data = _load(folder)
    return _rare(data, (data.race == 0) | (data.race == 3), rate=0.003, penalty=0.1)


def hidden_group(folder):
    """The same for 2% of the rows, drawn from the women. No feature marks them."""
    data = _load(folder)
    women = np.flatnonzero(data.sex == 0)
    members = np.random.default_rng(0).choice(women, len(data.sex) // 50, replace=False)
    return _rare(data, np.isin(np.arange(len(data.sex)), members), rate=0.02, penalty=0.3)


def ten_groups(folder):
    """Each group by sex and race has the overall mean score. Four are under 1% of the rows."""

    def gaps(params, batch):
        score = jax.nn.sigmoid(common.network(params, batch.features))
        members = (5 * batch.sex + batch.race)[None] == jnp.arange(10)[:, None]
        return jnp.broadcast_to(score, members.shape).mean(1, where=members) - score.mean()

    return _task(_load(folder), fairness.loss, gaps, rate=0.005, penalty=0.3, is_inequality=False)


def class_limit(folder):
    """The least loss on low incomes, with the loss on high incomes at most 0.2."""
    return _task(_load(folder), neyman_pearson.loss, neyman_pearson.excess, rate=0.03, penalty=3.0)


def miss_rate(folder):
    """At most a fifth of the high incomes are missed: a counted rate, with a sigmoid's slope."""

    def excess(params, batch):
        logits = common.network(params, batch.features)
        proxy = jax.nn.sigmoid(-logits)
        missed = proxy + jax.lax.stop_gradient((logits < 0) - proxy)
        return missed.mean(where=batch.label > 0) - 0.2

    return _task(_load(folder), fairness.loss, excess, rate=0.02, penalty=1.0)
