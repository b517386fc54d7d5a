"""The Hessian of a mean of φ(aᵀx + c), as in any generalised linear model: Aᵀ·diag(φ'')·A.

Automatic differentiation would take each of n directions through A, φ and Aᵀ, at twice the cost.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxpen._base.jaxprs import close_jaxpr
from jaxpen._base.linalg import dot
from jaxpen._sources.batches import Batch
from jaxpen._terms.affine import affine_frontier
from jaxpen._terms.term import or_forward


def single_index_expansion(
    function: Callable[[Array, Batch], Array], x: Array, batch: Batch
) -> tuple[Array, Array, Array] | None:
    """A scalar mean, its gradient and its Hessian; None unless a row reads x as one number."""
    rows = jax.tree.map(lambda a: a[:, None], batch.rows)
    traced = jax.make_jaxpr(lambda x, row: function(x, Batch(row, None)))(
        x, jax.tree.map(lambda a: a[0], rows)
    )
    jaxpr = traced.jaxpr
    frontier = affine_frontier(jaxpr, jaxpr.invars[0])
    if [variable.aval.size for variable in frontier] != [1] or jaxpr.effects:
        return None
    others = [equation for equation in jaxpr.eqns if equation.outvars != frontier]
    if len(others) == len(jaxpr.eqns):
        return None

    def part(**changes: Any) -> Callable[..., Array]:
        info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        evaluate = jaxpr_as_fun(
            close_jaxpr(jaxpr.replace(**changes, debug_info=info), traced.consts)
        )
        return lambda *inputs: evaluate(*jax.tree.leaves(inputs))[0].sum()

    index, link = part(outvars=frontier), part(invars=[*frontier, *jaxpr.invars], eqns=others)
    shape = frontier[0].aval.shape

    def of_row(row: Any) -> tuple[Array, tuple[Array, ...]]:
        def along(z: Array) -> Array:
            return link(z.reshape(shape), x, row).astype(x.dtype)

        z, slope = jax.value_and_grad(index)(x, row)
        first, second = jax.jvp(or_forward(jax.grad)(along), (z,), (jnp.ones_like(z),))
        return slope, (along(z), first.astype(x.dtype), second.astype(x.dtype))

    slopes, by_row = jax.vmap(of_row)(rows)
    shares = (1 if batch.weights is None else batch.weights) / jnp.array(len(slopes), x.dtype)
    # XLA would otherwise take each φ'' n times, and multiply in a slower layout.
    values, first, second = jax.lax.optimization_barrier([shares * a for a in by_row])
    scaled = jax.lax.optimization_barrier(slopes.T * second[None])
    return values.sum(), dot(first, slopes), dot(scaled, slopes)
