"""The derivative of an interpolated term by inputs that move its jumps: central differences.

The lattice smooths a term in the parameters alone. So each such input gets a secant, on common
draws, over a move that changes the draws about as much as the lattice's own spacing does.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpen._base.keys import any_key
from jaxpen._base.linalg import dot
from jaxpen._base.tree import PyTree
from jaxpen._problem.box import Box, clip
from jaxpen._problem.traced import trace
from jaxpen._terms.jumping_term import JumpWidths
from jaxpen._terms.term import TermOracle

MOST_INPUTS = 32
_PILOT_DRAWS, _LEAST_GROWTH = 1024, 1.6
_LADDER = 2.0 ** -np.arange(3, 23)
"""The moves that are tried, as shares of an input's size."""


def with_secants(
    term: TermOracle, marks: list[bool], setting: JumpWidths, x: Array, box: Box | None
) -> Any:
    """Return the term, made linear in the leaves that `marks` picks if its smoothing is on."""
    stated = term.term
    leaves, structure = jax.tree.flatten((stated.fn, stated.sample))
    inputs, unravel = ravel_pytree(
        [a for a, is_marked in zip(leaves, marks, strict=True) if is_marked]
    )
    fixed = jax.lax.stop_gradient(inputs)

    def evaluate(inputs: Array, params: PyTree, key: Array) -> Array:
        given = iter(unravel(inputs))
        pairs = zip(leaves, marks, strict=True)
        fn, sample = jax.tree.unflatten(structure, [next(given) if on else a for a, on in pairs])
        return fn(params, sample(key)).astype(term.dtype)

    def measure_change(move: Array, step: Array) -> Array:
        keys = jax.random.split(any_key(), _PILOT_DRAWS)
        each = jax.vmap(evaluate, (None, None, 0))
        after, before = (
            each(fixed + side * move, term.packing.unflatten(clip(x + side * step, box)), keys)
            for side in (1, -1)
        )
        return jnp.abs(after - before).mean()

    sizes = jnp.diag(jnp.where(fixed == 0, 1, jnp.abs(fixed)))
    ladder = jnp.asarray(_LADDER, fixed.dtype)
    tried = (ladder[:, None, None] * sizes[None]).reshape(-1, len(fixed))
    changes = jax.lax.map(lambda move: measure_change(move, 0 * x), tried).reshape(len(ladder), -1)
    allowed = jax.lax.map(lambda step: measure_change(0 * fixed, step), jnp.diag(setting.widths))
    # A change that no longer grows with the move has left the draws behind.
    suits = (changes[:-1] <= allowed.max()) & (changes[:-1] >= _LEAST_GROWTH * changes[1:])
    shares = jnp.where(suits.any(0), ladder[jnp.argmax(suits, axis=0)], np.nan)
    moves = jnp.concatenate([shares[:, None] * sizes, -shares[:, None] * sizes])

    def linearize(params: PyTree, row: tuple[Array, Array]) -> Array:
        def by_secants() -> Array:
            ends = jax.vmap(evaluate, (0, None, None))(fixed[None] + moves, params, row[0])
            rises = jnp.subtract(*jnp.split(ends.reshape(len(moves), -1), 2))
            change = dot((inputs - fixed) / (2 * shares * jnp.diag(sizes)), rises)
            return evaluate(fixed, params, row[0]) + change.reshape(ends.shape[1:])

        return jax.lax.cond(setting.is_on, by_secants, lambda: evaluate(inputs, params, row[0]))

    def sample(key: Array) -> tuple[Array, Array]:
        own, other = jax.random.split(key)
        return own, jax.random.uniform(other, x.shape, term.dtype)

    sampler = trace(sample, any_key(), rules=False)
    fn = trace(linearize, term.packing.like, sampler.code.outputs).at(stated.fn.site)
    return dataclasses.replace(stated, fn=fn, sample=sampler)
