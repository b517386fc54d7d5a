"""Patterns read from the operations, against dense derivatives at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

import jaxpen as jp
from jaxpen._base.arrays import on_host
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.sparse import linear_rules
from jaxpen._nlp.sparse.patterns import term_pattern

N = 60
RANDOM = np.random.default_rng(0)
MASK, ORDER = np.arange(N - 3) % 3 == 0, RANDOM.permutation(N)
BAND = np.eye(N) + np.eye(N, k=4)
SPARSE_BAND = BCOO.fromdense(BAND.astype(np.float32))


def two_wheres(x):
    d, e = x[3:] - x[:-3], x[3:] * x[1:-2]
    return jnp.where(d > 0, d, 0) ** 2 + jnp.where(MASK, e, 0) ** 2


def mapped(x):
    def of_pair(row):
        d, e, is_kept = row
        return jnp.where(d > 0, d, 0) ** 2 + jnp.where(is_kept, e, 0) ** 2

    return lax.map(of_pair, (x[3:] - x[:-3], x[3:] * x[1:-2], MASK))


def scanned(x):
    def step(carry, now):
        before, index = carry
        return (now, index + 1), jnp.tanh(now * before) + x[N - 1 - index]

    return lax.scan(step, (x[0], 0), x[1:], reverse=True)[1]


def looped(x):
    return lax.fori_loop(1, N, lambda i, found: found.at[i].set(x[i] * x[i - 1]), jnp.zeros_like(x))


@jax.custom_jvp
def mirrored(x):
    return x - 1


mirrored.defjvp(lambda x, dx: (mirrored(x[0]), dx[0] + dx[0][::-1]))


@jax.custom_vjp
def rolled(x):
    return jnp.roll(x, 1)


rolled.defvjp(lambda x: (jnp.roll(x, 1), None), lambda _, weights: (jnp.roll(weights, -1),))

FUNCTIONS = {
    "checkpoint": jax.checkpoint(two_wheres),
    "map": mapped,
    "scan": scanned,
    "fori_loop": looped,
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x * jnp.roll(x, 2), lambda: x[::-1] ** 3),
    "entrywise": lambda x: jnp.log2(1 + x[1:] ** 2) * jnp.tanh(x[:-1]) + jax.nn.relu(x[1:]),
    "scatters": lambda x: x.at[ORDER[:9]].subtract(x[:9] ** 2).at[ORDER[7:12]].set(x[-5:]) ** 2,
    "out of range": lambda x: x.at[ORDER + 5].add(x**2, mode="drop") * x.take(ORDER, mode="clip"),
    "moves": lambda x: (
        jnp.stack(jnp.split(lax.pad(x, 0 * x[0], [(-2, 3, 1)]), 2)).T.ravel() * jnp.tile(x, 2)
    ),
    "matrices": lambda x: jnp.sin(BAND @ x) + jnp.sin(x @ BAND) + jnp.sin(SPARSE_BAND @ x),
    "blocks": lambda x: jnp.einsum("bij,bkj->bki", *[x.reshape(-1, 2, 2)] * 2),
    "rows": lambda x: jnp.cumsum(jnp.sort(x.reshape(-1, 3)), 1) * x.reshape(-1, 3).max(1)[:, None],
    "windows": lambda x: lax.dynamic_slice(x.reshape(-1, 3), (0, x[:2].argmax()), (N // 3, 2)) ** 2,
    "convolution": lambda x: jnp.convolve(x, np.array([1.0, -2.0, 0.5]), "same") ** 2,
    "opposites": lambda x: jnp.stack([product := x[1:] * x[:-1], -product]),
    "custom_jvp": lambda x: mirrored(x) ** 2,
    "custom_vjp": lambda x: rolled(x) ** 2,
}


def find_masks(function, orders=(False, True)):
    with on_host(jnp.zeros(()).dtype):
        term = FlatProblem(jp.Problem(jnp.sum, function), jnp.zeros(N)).terms[1]
        return [term_pattern(term, second=second).mask.toarray() for second in orders]


def find_true_masks(function):
    def derivatives(x):
        def values(x):
            return function(x).ravel()

        return jax.jacrev(values)(x), jax.hessian(values)(x)

    derivatives = jax.jit(derivatives)
    jacobians, hessians = zip(*map(derivatives, RANDOM.normal(size=(24, N))), strict=True)
    return np.any(jacobians, 0), np.any(hessians, (0, 1))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_pattern_holds_every_entry_and_few_others(name, float32):
    function = FUNCTIONS[name]
    for found, truth in zip(find_masks(function), find_true_masks(function), strict=True):
        assert not (truth & ~found).any()
        assert found.sum() <= 2 * truth.sum() + N


def test_a_while_loop_has_the_pattern_of_any_number_of_trips():
    def iterate(x):
        return lax.while_loop(
            lambda y: y.max() > 1, lambda y: jnp.roll(y, 1, 1) / 2, x.reshape(-1, 3)
        )

    np.testing.assert_array_equal(
        *find_masks(iterate, [False]), np.kron(np.eye(N // 3), np.ones((3, 3)))
    )


def test_an_operation_without_a_rule_costs_only_density(monkeypatch):
    def function(x):
        return jnp.concatenate([x[:-4] ** 2, jnp.cumsum(x[-4:]) ** 2])

    monkeypatch.delitem(linear_rules.RULES, "cumsum")
    expected = np.eye(N, dtype=bool)
    expected[-4:, -4:] = True
    np.testing.assert_array_equal(find_masks(function), [expected, expected])
