"""`Chance` and `CVaR` of a `Minibatch`, against the normal distribution's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxpen as jp
from tests.constrain.loops import train

STEPS, ROWS = 3000, 16
DRAWS = np.random.default_rng(0).normal(size=(STEPS, ROWS))


def test_a_conditional_rate_and_a_cvar_are_met_on_batches_smaller_than_their_tails():
    def unmet(x, z):
        is_counted = jnp.arange(ROWS) % 2 == 0
        return jnp.where(is_counted, 10 * z - x[0], jnp.nan), is_counted

    limits = {
        "rate": jp.Chance(jp.Minibatch(unmet, DRAWS[0]), at_most=0.1),
        "tail": jp.CVaR(jp.Minibatch(lambda x, z: x[1] * z - 10, DRAWS[0]), tail=0.05),
    }
    optimizer = jp.constrain(optax.adam(optax.cosine_decay_schedule(0.1, STEPS)), None, limits)
    x, state, _ = train(optimizer, lambda x, _: x[0] - x[1], jnp.zeros(2), batches=DRAWS)
    rate, shortfall = stats.norm.sf(x[0] / 10), stats.norm.pdf(stats.norm.isf(0.05)) / 0.05
    assert 0.08 < rate <= 0.1
    assert x[1] * shortfall == pytest.approx(10, rel=0.04)
    assert state.constraints.inequality["rate"] == pytest.approx(rate - 0.1, abs=0.04)
    expected = {"rate": 10 / stats.norm.pdf(x[0] / 10), "tail": 1 / shortfall}
    assert state.multipliers.inequality == pytest.approx(expected, rel=0.3)
    restored = optimizer.init(x).restore(jax.device_get(state))
    assert restored.multipliers == state.multipliers


EACH, MEAN = (jp.Minibatch(fn, DRAWS[0]) for fn in (jnp.subtract, lambda x, z: z.mean() - x))


@pytest.mark.parametrize(
    ("role", "term", "words"),
    [
        ("equality", jp.CVaR(EACH, tail=0.1), "Pass it as an inequality"),
        ("inequality", jp.Chance(EACH, at_most=1), r"must lie in \(0, 1\)"),
        ("inequality", jp.Chance(MEAN, at_most=0.1), "Do not average"),
        ("inequality", jp.CVaR(jp.FiniteSum(jnp.subtract, DRAWS), tail=0.1), "rows of a batch"),
        ("inequality", jp.CVaR(jp.Minibatch(lambda x, z: (z, x), DRAWS[0]), tail=0.1), "weights"),
    ],
)
def test_mistakes_are_named(role, term, words):
    with pytest.raises((TypeError, ValueError), match=f"{role}.*{words}"):
        jp.constrain(optax.sgd(0.1), **{role: term}).init(jnp.zeros(()))
