"""Two parts of the Hessian of a function of sparse products, which together show its diagonal.

Random probes on a few rows find the diagonal for dense data. A few sparse rows miss most columns,
and overstate the rest. But the diagonal of XᵀHX is (X∘X)ᵀh, for the curvature h of each row's loss,
which takes one pass. Each function here has one of the two parts as its own Hessian at `x`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxpen._base.jaxprs import CALLS, applied
from jaxpen._data.sparse_product import PRODUCT, contracted

Scalar = Callable[[Array], Array]


def beside_products(function: Scalar) -> Scalar:
    """`function`, with each sparse product held at its value."""

    def held(*operands: Array, form: Any) -> Array:
        return contracted(*jax.lax.stop_gradient(operands), form=form)

    return lambda x: _evaluated(jax.make_jaxpr(function)(x), [x], held)[0]


def diagonal_of_products(function: Scalar) -> Scalar:
    """For each product X @ w, half of Σ h·(X∘X) @ (w − w₀)², with w₀ its `w` at `x`."""

    def model(x: Array) -> Array:
        jaxpr, products, scores = jax.make_jaxpr(function)(x), [], []

        def noted(*operands: Array, form: Any) -> Array:
            products.append((operands, form))
            scores.append(contracted(*jax.lax.stop_gradient(operands), form=form))
            return scores[-1]

        def of_scores(scores: list[Array]) -> Array:
            each = iter(scores)
            return _evaluated(jaxpr, [jax.lax.stop_gradient(x)], lambda *_, form: next(each))[0]

        _evaluated(jaxpr, [x], noted)
        # Signs alternate over a row's outputs, since a softmax is flat along equal ones.
        signs = [jnp.broadcast_to(np.resize([1, -1], (1, z.shape[1])), z.shape) for z in scores]
        signs = [sign.astype(z.dtype) for sign, z in zip(signs, scores, strict=True)]
        curvatures = jax.jvp(jax.grad(of_scores), (scores,), (signs,))[1]
        total = jnp.zeros((), x.dtype)
        for ((columns, spans, entries, w), form), curvature in zip(
            products, curvatures, strict=True
        ):
            change, form = w - jax.lax.stop_gradient(w), dataclasses.replace(form, squares=True)
            squares = contracted(
                columns, spans, jax.lax.stop_gradient(entries), change**2, form=form
            )
            total += (jnp.abs(curvature * 0.5) * squares.real).sum().astype(x.dtype)
        return total

    return model


def _evaluated(function: Any, inputs: list[Any], product: Callable[..., Array]) -> list[Any]:
    """With `product` in the place of each sparse one, outside loops, branches and custom rules."""
    jaxpr = function.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*function.consts, *inputs], strict=True))

    def values(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if equation.primitive.name == PRODUCT:
            outputs = [product(*values(equation.invars), **equation.params)]
        elif equation.primitive.name in CALLS:
            outputs = _evaluated(equation.params["jaxpr"], values(equation.invars), product)
        else:
            outputs = applied(jaxpr, equation, values(equation.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
    return values(jaxpr.outvars)
