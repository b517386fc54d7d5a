"""A problem as plain JAX functions, and its jitted values and derivatives as NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from experiments import kkt


@dataclass(frozen=True)
class Program:
    """Functions of `(x, data)`, with `x` a vector. Constraints give vectors, which may be empty."""

    objective: Callable
    equality: Callable
    inequality: Callable
    start: np.ndarray
    bounds: tuple | None = None
    data: Any = None

    def constraint_counts(self):
        kinds = (self.equality, self.inequality)
        return tuple(jax.eval_shape(fn, self.start, self.data).size for fn in kinds)


def as_program(problem, start):
    """A `jaxpen.Problem` of exact and finite-sum terms, evaluated without the solver's oracles."""
    import jaxpen as jp

    flat, unflatten = ravel_pytree(start)

    def side(bound, unlimited):
        def like(limit, leaves):
            limit = unlimited if limit is None else limit
            return jax.tree.map(lambda leaf: np.full(np.shape(leaf), limit, float), leaves)

        spread = jax.tree.map(like, bound, start, is_leaf=lambda node: node is None)
        return np.asarray(ravel_pytree(spread)[0], float)

    def value(term, x):
        x = unflatten(x)
        if isinstance(term, jp.FiniteSum):
            rows = jax.vmap(term.fn, (None, 0))(x, term.data)
            return jnp.average(rows, axis=0, weights=term.weights)
        return term.fn(x, term.args) if isinstance(term, jp.Exact) else term(x)

    def stacked(terms, x):
        if not isinstance(terms, dict):
            terms = {} if terms is None else {"": terms}
        return jnp.concatenate([x[:0], *(jnp.ravel(value(term, x)) for term in terms.values())])

    return Program(
        objective=lambda x, problem: value(problem.objective, x),
        equality=lambda x, problem: stacked(problem.equality, x),
        inequality=lambda x, problem: stacked(problem.inequality, x),
        start=np.asarray(flat, float),
        bounds=problem.bounds and tuple(map(side, problem.bounds, (-np.inf, np.inf))),
        data=jax.device_put(problem),
    )


class Oracle:
    """Compiled once; the data is an argument, so it is not copied into the program.

    `values(x)` is `(f, c, h)`. `first_order(x)` is `(f, c, h, ∇f, ∇c, ∇h)` from one call, which
    shares the forward pass.
    """

    def __init__(self, program):
        self.program = program
        self.counts = program.constraint_counts()
        functions = (program.objective, program.equality, program.inequality)

        def first_order(x, data):
            pairs = [jax.value_and_grad(program.objective)(x, data)]
            for fn, count in zip(functions[1:], self.counts, strict=True):
                differentiate = jax.jacfwd if x.size <= count else jax.jacrev
                jacobian, value = differentiate(lambda x, fn=fn: (fn(x, data),) * 2, has_aux=True)(
                    x
                )
                pairs.append((value, jacobian))
            return tuple(value for value, _ in pairs) + tuple(slope for _, slope in pairs)

        def hessian(x, weights, data):
            def lagrangian(x):
                return weights @ jnp.concatenate([jnp.ravel(fn(x, data)) for fn in functions])

            def column(direction):
                return jax.jvp(jax.grad(lagrangian), (x,), (direction,))[1]

            # Through a long table, all the columns at once would not fit in memory.
            if data is not None:
                return jax.lax.map(column, jnp.eye(x.size), batch_size=25)
            return jax.hessian(lagrangian)(x)

        self._hessian = jax.jit(hessian)
        self._values = jax.jit(lambda x, data: tuple(fn(x, data) for fn in functions))
        self._first_order = jax.jit(first_order)

    def values(self, x):
        return tuple(map(np.asarray, self._values(x, self.program.data)))

    def first_order(self, x):
        return tuple(map(np.asarray, self._first_order(x, self.program.data)))

    def operations(self):
        """The length of the functions' code."""
        return len(self._values.trace(self.program.start, self.program.data).jaxpr.eqns)

    def hessian(self, x, weights):
        """That of `weights` times (f, c, h)."""
        return np.asarray(self._hessian(x, weights, self.program.data))

    def point(self, x, first_order=None):
        x = np.asarray(x, float)
        _, c, h, gradient, c_jacobian, h_jacobian = first_order or self.first_order(x)
        return kkt.point(
            x,
            gradient,
            equality=(c, c_jacobian),
            inequality=(h, h_jacobian),
            bounds=self.program.bounds,
        )

    def verdict(self, x):
        """The objective and the independent residuals at `x`, as a row of a report."""
        first_order = self.first_order(np.asarray(x, float))
        residuals = kkt.residuals(self.point(x, first_order))
        return {"objective": float(first_order[0]), **residuals._asdict()}
