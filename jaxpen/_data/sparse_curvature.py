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

from jaxpen._base.jaxprs import CALLS, apply_equation
from jaxpen._data.sparse_product import PRODUCT, contract

Scalar = Callable[[Array], Array]


def beside_products(function: Scalar) -> Scalar:
    """Return `function`, with each sparse product held at its value."""

    def hold(*operands: Array, form: Any) -> Array:
        return contract(*jax.lax.stop_gradient(operands), form=form)

    return lambda x: _evaluate(jax.make_jaxpr(function)(x), [x], hold)[0]


def diagonal_of_products(function: Scalar) -> Scalar:
    """Return ½ Σ h·(X∘X) @ (w − w₀)² over the products X @ w, with w₀ their `w` at `x`."""

    def model(x: Array) -> Array:
        jaxpr, products, scores = jax.make_jaxpr(function)(x), [], []

        def record(*operands: Array, form: Any) -> Array:
            products.append((operands, form))
            scores.append(contract(*jax.lax.stop_gradient(operands), form=form))
            return scores[-1]

        def of_scores(scores: list[Array]) -> Array:
            each = iter(scores)
            return _evaluate(jaxpr, [jax.lax.stop_gradient(x)], lambda *_, form: next(each))[0]

        _evaluate(jaxpr, [x], record)
        # Signs alternate over a row's outputs, since a softmax is flat along equal ones.
        signs = [jnp.broadcast_to(np.resize([1, -1], (1, z.shape[1])), z.shape) for z in scores]
        signs = [sign.astype(z.dtype) for sign, z in zip(signs, scores, strict=True)]
        curvatures = jax.jvp(jax.grad(of_scores), (scores,), (signs,))[1]
        total = jnp.zeros((), x.dtype)
        for ((columns, spans, entries, w), form), curvature in zip(
            products, curvatures, strict=True
        ):
            change, form = w - jax.lax.stop_gradient(w), dataclasses.replace(form, squares=True)
            squares = contract(columns, spans, jax.lax.stop_gradient(entries), change**2, form=form)
            total += (jnp.abs(curvature * 0.5) * squares.real).sum().astype(x.dtype)
        return total

    return model


def _evaluate(function: Any, inputs: list[Any], product: Callable[..., Array]) -> list[Any]:
    """Evaluate a jaxpr with `product` for each sparse one outside control flow and custom rules."""
    jaxpr = function.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*function.consts, *inputs], strict=True))

    def values(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if equation.primitive.name == PRODUCT:
            outputs = [product(*values(equation.invars), **equation.params)]
        elif equation.primitive.name in CALLS:
            outputs = _evaluate(equation.params["jaxpr"], values(equation.invars), product)
        else:
            outputs = apply_equation(jaxpr, equation, values(equation.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
    return values(jaxpr.outvars)
