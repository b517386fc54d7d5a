"""Scrambled Sobol points take the place of a sampler's bits, and leave its law as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import random
from scipy import stats

import jaxpen as jp
from jaxpen._problem.tracing import traced_problem
from jaxpen._sources import sobol
from jaxpen._sources.sources import Stream

ROWS = 4096


def stream_of(sample):
    term = jp.Expectation(lambda x, row: x * jax.tree.leaves(row)[0].sum(), sample)
    return Stream(traced_problem(jp.Problem(term), jnp.ones(())).objective, 1)


def draw(sample, rows=ROWS):
    stream = stream_of(sample)
    read = jax.jit(lambda words: stream.read((words, 0), rows)[0].rows)
    return np.asarray(read(np.array([7, 11], np.uint32)), float), stream.bits


def test_the_direction_numbers_are_scipys():
    numbers = np.arange(2**10, dtype=np.uint32)
    found = sobol._combine(numbers ^ (numbers >> 1), sobol._direction_numbers(300))
    expected = stats.qmc.Sobol(300, scramble=False).random(len(numbers))
    np.testing.assert_array_equal(sobol._reverse_bits(np.asarray(found)) / 2**32, expected)


_points = jax.jit(lambda words, first: sobol.scrambled_points(words, first, 256, 2, np.uint32))


@settings(max_examples=10)
@given(st.tuples(*[st.integers(0, 2**32 - 1)] * 2), st.integers(0, 2**20))
def test_each_replicate_has_one_point_in_each_cell(words, run):
    points = np.asarray(_points(np.array(words, np.uint32), np.uint32(256 * run))) >> 28
    replicates = points.reshape(-1, sobol.REPLICATES, sobol.BLOCK, 2).swapaxes(0, 1)
    for cells in (replicates @ [16, 1]).reshape(sobol.REPLICATES, -1):
        assert sorted(cells) == list(range(256))


def test_a_key_that_is_read_twice_gives_the_same_bits(either_precision):
    def sample(key):
        same = random.split(key)[1], random.fold_in(key, 1)
        normals = jax.vmap(random.normal)(random.split(key))
        return jnp.array([random.uniform(same[0]), random.normal(same[1]), *normals])

    (uniform, normal, other, again), bits = (found := draw(sample))[0].T, found[1]
    assert bits.dimensions == 2 and bits.is_complete
    np.testing.assert_allclose(stats.norm.cdf(normal), uniform, atol=1e-6)
    np.testing.assert_array_equal(normal, again)
    assert abs(uniform.mean() - 0.5) < 1e-4 and abs(np.corrcoef(other, normal)[0, 1]) < 0.01


def test_a_key_that_a_loop_also_reads_stays_plain():
    def sample(key):
        shared, own = random.split(key)
        _, looped = jax.lax.while_loop(
            lambda a: a[0], lambda _: (False, random.normal(shared)), (True, 0.0)
        )
        return jnp.array([random.normal(shared), looped, random.uniform(own)])

    rows, bits = draw(sample)
    assert bits.dimensions == 1 and not bits.is_complete
    np.testing.assert_allclose(rows[:, 0], rows[:, 1])
    assert abs(rows[:, 2].mean() - 0.5) < 1e-4


def _walk(key):
    def step(carry, day):
        key, own = random.split(carry)
        return key, random.normal(random.fold_in(own, day))

    return jax.lax.scan(step, key, jnp.arange(20), reverse=True)[1].sum()


def _on_the_host(key):
    def simulate(words):
        return np.float32(np.random.default_rng(np.asarray(words)).exponential())

    like = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(simulate, like, random.key_data(key), vmap_method="sequential")


@pytest.mark.parametrize(
    ("sample", "law", "dimensions"),
    [
        (_walk, stats.norm(0, 20**0.5), 20),
        (lambda key: random.normal(key, (3000,)).sum(), stats.norm(0, 3000**0.5), 3000),
        (lambda key: random.normal(key, (5000,)).sum(), stats.norm(0, 5000**0.5), 0),
        (lambda key: random.t(key, 4.0), stats.t(4), 1),
        (_on_the_host, stats.expon(), 0),
    ],
)
def test_the_law_is_the_samplers(sample, law, dimensions):
    rows, bits = draw(sample, 1024)
    assert bits.dimensions == dimensions
    assert np.isfinite(rows).all() and stats.kstest(rows, law.cdf).pvalue > 0.01


def test_integers_are_uniform(either_precision):
    rows, _ = draw(lambda key: random.randint(key, (), 0, 12))
    assert stats.chisquare(np.bincount(rows.astype(int), minlength=12)).pvalue > 0.01
