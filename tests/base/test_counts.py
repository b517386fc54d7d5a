"""The counters against Python's integers."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpen._base.counts import Counts, charge, combine, difference, sample_digits, to_digits


@given(st.lists(st.tuples(st.integers(0, 2**31 - 1), st.integers(0, 2**25)), max_size=6))
def test_counts_are_exact_without_x64(charges):
    with jax.enable_x64(False):
        counts = Counts.zero()
        for times, amount in charges:
            counts = charge(counts, np.int32(times), samples=amount, jacobians=1)
        doubled = combine(counts, counts)
    assert counts.samples == sum(times * amount for times, amount in charges)
    assert counts.jacobians == sum(times for times, _ in charges)
    assert (counts.values, doubled.samples) == (0, 2 * counts.samples)
    assert type(counts.samples) is int


@pytest.mark.parametrize("x64", [False, True])
def test_a_compiled_batch_counts_past_2_to_the_31(x64):
    def run(times):
        def add(_, counts):
            return charge(counts, times, gradients=2**33 + 1)

        counts = jax.lax.fori_loop(0, 100, add, Counts.zero())
        return counts, counts.gradients

    with jax.enable_x64(x64):
        counts, while_traced = jax.jit(jax.vmap(run))(np.array([1, 70_001], np.int32))
    expected = [100 * times * (2**33 + 1) for times in (1, 70_001)]
    assert counts.gradients.tolist() == expected
    np.testing.assert_allclose(while_traced, expected, rtol=0 if x64 else 1e-6)


@given(st.integers(0, 2**59), st.integers(-(2**23), 2**23))
def test_the_difference_of_near_counts_is_exact(count, gap):
    other = max(0, count + gap)
    digits = sample_digits(charge(Counts.zero(), samples=count))
    assert difference(to_digits(other), digits) == other - count
