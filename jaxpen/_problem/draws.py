"""A traced `Expectation`, restated so that its sampler makes every draw that a run may need."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxpen._base.keys import any_key
from jaxpen._base.tree import PyTree, is_key
from jaxpen._problem.jumps import needs_lattice
from jaxpen._problem.packing import Packing
from jaxpen._problem.random_bits import call_with_bits, find_random_bits
from jaxpen._problem.traced import trace


def hoist_draws(term: Any, like: PyTree) -> Any:
    """Return the traced `term`, with the bits that `fn` draws from a row's keys put in the row."""
    if not any(map(is_key, jax.tree.leaves(term.sample.code.outputs))):
        return term
    whole = trace(lambda params, key: term.fn(params, term.sample(key)), like, any_key())
    found = find_random_bits(whole.code)
    if not found.dimensions:
        return term

    def sample(key: Array) -> tuple[Array, Array | None]:
        chosen, rest = jax.random.split(key)
        bits = jax.random.bits(chosen, (found.dimensions,), found.dtype)
        return bits, None if found.is_complete else rest

    def evaluate(params: PyTree, row: tuple[Array, Array | None]) -> PyTree:
        return call_with_bits(whole, row[0], params, any_key() if row[1] is None else row[1])

    sampler = trace(sample, any_key(), rules=False)
    return dataclasses.replace(term, fn=trace(evaluate, like, sampler.code.outputs), sample=sampler)


def add_lattice_shifts(term: Any, packing: Packing) -> Any:
    """Return `term` with rows (draw, shifts), if its jumps would be smoothed on a lattice."""
    if not needs_lattice(term):
        return term

    def sample(key: Array) -> tuple[PyTree, Array]:
        own, other = jax.random.split(key)
        return term.sample(own), jax.random.uniform(other, (packing.size,), packing.dtype)

    sampler = trace(sample, any_key(), rules=False)
    fn = trace(lambda params, row: term.fn(params, row[0]), packing.like, sampler.code.outputs)
    return dataclasses.replace(term, fn=fn, sample=sampler)
