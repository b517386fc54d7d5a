"""The private part of the state, and the few arrays in which it is stored."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpen._base.tree import PyTree
from jaxpen._constrain.correction import Corrector
from jaxpen._constrain.feedback import Forces, Sensitivity
from jaxpen._constrain.kalman import Filter
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.multipliers import Fit
from jaxpen._constrain.response import Response, new_response
from jaxpen._constrain.rows import Route, Rows


class Statistics(NamedTuple):
    """All that has one number for each row, or fewer."""

    filter: Filter
    response: Response
    forces: Forces
    integral: Array
    side: Array
    """Where each row started, until it is first met."""
    sensitivity: Sensitivity
    """For each filtered row, and then for each `PerExample` term."""
    jacobian_noise: Array
    """The variance of each row of the averaged Jacobian, summed over the free parameters."""
    fit: Fit
    corrector: Corrector


class Vectors(NamedTuple):
    """All that is shaped and sharded like the parameters. What the terms do not need is None."""

    anchor: Any
    """A running mean of the parameters."""
    mean_gradient: Any
    """A running mean of what the inner optimiser is given."""
    jacobian: Any
    """The dense rows, averaged if they are sampled. The state holds them as a tuple."""
    free: Any
    """The parameters that were neither frozen nor held by a bound."""


class Memory(NamedTuple):
    steps: Array
    statistics: Array
    """One array, since each leaf of the state adds to the time that a call of a step takes."""
    vectors: Vectors
    centres: Any = None
    """By label, the running means of each term with `outer`, and the quantile of each tail."""


def new_memory(rows: Rows, x: Leaves, structure: Any) -> Memory:
    dense = rows.dense.size

    def like_params(needed: Any, make: Any) -> PyTree:
        return structure.unflatten(map(make, x)) if needed else None

    vectors = Vectors(
        anchor=like_params(dense or rows.filtered.is_sampled.any(), jnp.zeros_like),
        mean_gradient=like_params(rows.size, jnp.zeros_like),
        jacobian=tuple(like_params(True, jnp.zeros_like) for _ in range(dense)),
        free=like_params(dense, lambda leaf: jnp.ones_like(leaf, bool)),
    )
    return Memory(jnp.zeros((), jnp.int32), packed(new_statistics(rows, x)), vectors)


def new_statistics(rows: Rows, x: Leaves) -> Statistics:
    dense, filtered = rows.dense.size, rows.filtered.size
    fitted = rows.on(Route.FITTED).size
    groups = filtered + len(rows.on(Route.PER_EXAMPLE).terms)

    def zeros(*shapes: Any) -> list[Array]:
        return [jnp.zeros(shape, x[0].dtype) for shape in shapes]

    return Statistics(
        filter=Filter(*zeros(*[filtered] * len(Filter._fields))),
        response=new_response(x),
        forces=Forces(*zeros(len(x), len(x), (), (), ())),
        integral=zeros(filtered)[0],
        side=zeros(filtered)[0],
        sensitivity=Sensitivity(*zeros(groups, groups, groups)),
        jacobian_noise=zeros(dense)[0],
        fit=Fit(*zeros(fitted, fitted, (), ())),
        corrector=Corrector(*zeros((), (), (), *[dense] * 5)),
    )


def packed(statistics: Statistics) -> Array:
    return ravel_pytree(statistics)[0]


def unpacked(numbers: Array, rows: Rows, x: Leaves) -> Statistics:
    return ravel_pytree(new_statistics(rows, x))[1](numbers)


def as_leaves(vectors: Vectors) -> Vectors:
    rows = [jax.tree.leaves(row) for row in vectors.jacobian]
    jacobian = [jnp.stack(leaves) for leaves in zip(*rows, strict=True)]
    return Vectors(*(jax.tree.leaves(tree) or None for tree in vectors._replace(jacobian=jacobian)))


def as_trees(vectors: Vectors, structure: Any) -> Vectors:
    rows = zip(*map(jnp.unstack, vectors.jacobian or []), strict=True)
    trees = Vectors(*(each and structure.unflatten(each) for each in vectors))
    return trees._replace(jacobian=tuple(map(structure.unflatten, rows)))
