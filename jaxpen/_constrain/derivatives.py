"""The terms' values and derivatives on one batch, combined over the replicas."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._constrain import leaves
from jaxpen._constrain.leaves import Leaves
from jaxpen._constrain.replicas import Replicas
from jaxpen._constrain.rows import Route, Rows

TermFunction = Callable[[str, Leaves], tuple[Array, Array | None]]
"""From a label and the parameters to that term's flattened values, and any indices."""


class DenseRows(NamedTuple):
    seen: Array
    """The rows whose value and Jacobian were finite. The others hold zeros."""
    values: Array
    jacobian: Leaves
    squares: Array
    """Each row's squared length within each leaf."""


def dense_rows(evaluate: TermFunction, rows: Rows, x: Leaves, replicas: Replicas) -> DenseRows:
    """Each term is differentiated alone, so that a NaN stays in it."""
    x = replicas.local(x)

    def differentiate(label: str, size: int) -> tuple[Leaves, Array]:
        def twice(x: Leaves) -> tuple[Array, Array]:
            return (evaluate(label, x)[0],) * 2

        is_tall = sum(leaf.size for leaf in x) <= size and not replicas.axes
        if is_tall and _has_forward_mode(twice, x):
            return jax.jacfwd(twice, has_aux=True)(x)
        _, pull_back, values = jax.vjp(twice, x, has_aux=True)
        basis = replicas.local(jnp.eye(size, dtype=values.dtype))
        if size == 1:
            return [leaf[None] for leaf in pull_back(basis[0])[0]], values
        return jax.vmap(pull_back)(basis)[0], values

    parts = [differentiate(term.label, term.size) for term in rows.terms if term.size]
    jacobian, values = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    squares = leaves.row_squares_by_leaf(jacobian)
    seen = jnp.isfinite(values + squares.sum(0))
    shares = replicas.shares(seen, values.dtype)
    values, jacobian = jax.tree.map(
        lambda a: jnp.where(leaves.by_row(seen, a), leaves.by_row(shares, a) * a, 0),
        (values, jacobian),
    )
    shares, values, jacobian = replicas.total((shares, values, jacobian))
    squares = leaves.row_squares_by_leaf(jacobian) if replicas.axes else squares
    return DenseRows(shares > 0, values, jacobian, jnp.where(shares[None] > 0, squares, 0))


def _has_forward_mode(function: Callable[[Leaves], object], x: Leaves) -> bool:
    """A jax.custom_vjp function has none, but under `jit` that shows only when it is lowered."""
    return "custom_lin" not in str(jax.make_jaxpr(lambda x: jax.jvp(function, (x,), (x,)))(x))


class Slopes(NamedTuple):
    seen: Array
    """The rows whose value and slope were finite. The others hold zeros."""
    values: Array
    slopes: Array
    indices: Array | None
    uncounted: Array | None = None
    """The values of a `PerExample`'s rows that are past its count, and zeros for the others."""


class Products:
    """Jv on creation, and then Jᵀλ, for terms whose Jacobian is never formed."""

    def __init__(
        self,
        evaluate: TermFunction,
        rows: Rows,
        x: Leaves,
        tangents: dict[bool, Leaves],
        replicas: Replicas,
    ) -> None:
        """`tangents` has the v for `Minibatch` terms under True, and for the rest under False."""
        self._rows, self._replicas, self._x = rows, replicas, x
        self._pull_backs, self._shares = {}, {}
        self.slopes: dict[str, Slopes] = {}
        x, tangents = replicas.local((x, tangents))
        for term in rows.terms:
            function = functools.partial(evaluate, term.label)
            values, pull_back, indices = jax.vjp(function, x, has_aux=True)
            tangent = tangents[term.is_sampled and term.route == Route.MATRIX_FREE]
            # Jv by transposing Jᵀ, since a jax.custom_vjp function has no forward mode.
            (slopes,) = jax.vjp(pull_back, jnp.zeros_like(values))[1]((tangent,))
            seen, uncounted = jnp.isfinite(values + slopes), None
            if indices is None:
                shares = replicas.shares(seen, values.dtype)
                parts = [jnp.where(seen, shares * a, 0) for a in (1, values, slopes)]
                count, values, slopes = replicas.total(parts)
            else:
                uncounted = replicas.joined(jnp.where(seen & (indices == term.size), values, 0))
                seen &= (indices >= 0) & (indices < term.size)
                shares = seen.astype(values.dtype)
                parts = [jnp.where(seen, a, 0) for a in (shares, values, slopes)]
                count, values, slopes, indices = map(replicas.joined, (*parts, indices))
            self._pull_backs[term.label], self._shares[term.label] = pull_back, shares
            self.slopes[term.label] = Slopes(count > 0, values, slopes, indices, uncounted)

    def force(self, weights: dict[str, Array]) -> tuple[Leaves, dict[str, Array]]:
        """Jᵀλ, and by label whether the term was left out, since its part was not finite."""
        total, lost = [jnp.zeros_like(leaf) for leaf in self._x], {}
        for term in self._rows.terms:
            own = weights[term.label]
            own = self._replicas.own(own) if term.route == Route.PER_EXAMPLE else own
            (part,) = self._pull_backs[term.label](own * self._shares[term.label])
            lost[term.label] = ~jnp.isfinite(leaves.length(part))
            total = leaves.add(total, [jnp.where(lost[term.label], 0, leaf) for leaf in part])
        counts = self._replicas.total({label: flag.astype(int) for label, flag in lost.items()})
        return self._replicas.total(total), {label: count > 0 for label, count in counts.items()}
