"""Fusing a program's reductions changes nothing that it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpen._base.reductions import fuse_reductions


def program(x):
    def step(carry):
        count, y = carry
        spread = y.max() - y[:50].min() + jnp.abs(y).sum() + y @ x + y.reshape(2, -1).sum()
        return count + 1, jax.lax.cond((y > 1).any(), lambda: y / spread, lambda: y + y.sum())

    y = jax.lax.while_loop(lambda carry: carry[0] < 3, step, (0, x))[1]
    return y, (-jnp.abs(x[:40])).max(), jnp.isfinite(x).all(), (x > 0).sum(), x.sum(), x.sum()


@pytest.mark.parametrize("last", [0.5, np.nan, -np.inf])
def test_the_results_are_the_same(last, either_precision):
    x = jnp.append(np.random.default_rng(0).normal(size=63), last)
    found = jax.jit(lambda x: fuse_reductions(program, x))(x)
    for mine, true in zip(found, program(x), strict=True):
        np.testing.assert_allclose(mine, true, rtol=1e3 * np.finfo(either_precision).eps)


def test_independent_ones_share_a_pass():
    def norms(x):
        return x.sum(), jnp.abs(x).max(), x @ x, (x > 0).any()

    code = jax.jit(lambda x: fuse_reductions(norms, x)).lower(np.ones(64)).as_text()
    assert code.count("stablehlo.reduce(") == 1
