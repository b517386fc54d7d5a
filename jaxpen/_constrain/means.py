"""The running means about which a `Minibatch` with `outer` is expanded.

`outer` of one batch's means is biased, and undefined if the batch misses a group. Its first-order
expansion about the means of earlier batches is neither.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.tree import PyTree, all_finite
from jaxpen._constrain.replicas import Replicas

_LEAST_RATE = 0.02


class Centre(NamedTuple):
    means: PyTree
    batches: Array


def no_centre(like: PyTree) -> Centre:
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    return Centre(zeros, jnp.zeros((), jnp.int32))


def with_batch(centre: Centre, means: PyTree, replicas: Replicas) -> tuple[PyTree, Centre]:
    """The means to expand about in this step, and the centre for the next."""
    means = replicas.local(means)
    seen, dtype = all_finite(means), jax.tree.leaves(means)[0].dtype
    share = replicas.shares(seen, dtype)
    share, means = replicas.total(
        (share, jax.tree.map(lambda leaf: jnp.where(seen, share * leaf, 0), means))
    )
    rate = (share > 0) * jnp.maximum(_LEAST_RATE, 1 / (centre.batches + 1)).astype(dtype)
    updated = jax.tree.map(lambda old, new: old + rate * (new - old), centre.means, means)
    # The batch's own noise in the centre would bring the bias back.
    used = jax.tree.map(lambda a, b: jnp.where(centre.batches > 0, a, b), centre.means, updated)
    batches = jnp.minimum(centre.batches + (share > 0), round(1 / _LEAST_RATE))
    return used, Centre(updated, batches)
