"""One term as a function of the flattened parameters, with its derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.linalg import dot
from jaxpen._base.tree import PyTree, refuse_derivatives
from jaxpen._oracles.affine import is_affine
from jaxpen._oracles.sources import Batch, Source, Stream, Table
from jaxpen._problem.terms import Expectation, FiniteSum

T = TypeVar("T")


class Tangent(NamedTuple):
    """A term's flattened value, of shape (k,), and its Jacobian, of shape (k, n)."""

    value: Array
    jacobian: Array


class TermOracle:
    """Means of one term over batches. An exact term has no source, and its batch is None."""

    def __init__(
        self,
        label: str,
        term: Any,
        unflatten: Callable[[Array], PyTree],
        x: jax.ShapeDtypeStruct,
        mode: str | None,
    ) -> None:
        self.label, self._term, self._unflatten = label, term, unflatten
        self._point, self._dtype = x, x.dtype
        self.is_objective = label == "objective"
        self.source: Source | None = None
        if isinstance(term, FiniteSum):
            self.source = Table(term, x.size, x.dtype)
        elif isinstance(term, Expectation):
            self.source = Stream(term, x.size)
        output = jax.eval_shape(self._evaluate, x, self.source.row if self.source else None)
        self.shape: tuple[int, ...] = output.shape
        self.size = math.prod(self.shape)
        self.output_dtype = output.dtype
        if self.is_objective and self.size != 1:
            raise ValueError(
                f"objective returns shape {self.shape}, but must return a scalar. Reduce it with "
                "jnp.sum or jnp.mean."
            )
        self._may_switch_mode = mode is None
        self._forward = not self.is_objective and (
            mode == "fwd" or (mode is None and x.size <= self.size)
        )

    def value(self, x: Array, batch: Batch | None) -> Array:
        """The mean over `batch`. Derivatives are taken of this mean, never per sample."""
        if batch is None:
            return self._evaluate(x, None).astype(self._dtype).ravel()
        outputs = jax.vmap(self._evaluate, (None, 0))(x, batch.rows).astype(self._dtype)
        outputs = outputs.reshape(len(outputs), self.size)
        return (outputs if batch.weights is None else outputs * batch.weights[:, None]).mean(0)

    def tangent(self, x: Array, batch: Batch | None) -> Tangent:
        def value_twice(x: Array) -> tuple[Array, Array]:
            value = self.value(x, batch)
            return (value[0] if self.size == 1 else value), value

        def differentiate(mode: Callable[..., Any]) -> Tangent:
            jacobian, value = mode(value_twice, has_aux=True)(x)
            return refuse_derivatives(Tangent(value, jacobian.reshape(self.size, x.size)))

        if self._forward:
            try:
                return differentiate(jax.jacfwd)
            except TypeError:
                # A jax.custom_vjp function has no forward mode.
                if not self._may_switch_mode:
                    raise
        return differentiate(jax.grad if self.size == 1 else jax.jacrev)

    def value_and_slope(
        self, x: Array, direction: Array, batch: Batch | None
    ) -> tuple[Array, Array]:
        """The mean over `batch`, and its derivative along `direction`."""
        try:
            return jax.jvp(lambda x: self.value(x, batch), (x,), (direction,))
        except TypeError:
            # A jax.custom_vjp function has no forward mode.
            value, jacobian = self.tangent(x, batch)
            return value, dot(jacobian, direction)

    def on_all_rows(self, batch_mean: Callable[[Batch | None], T]) -> T:
        """`batch_mean` over a finite sum's whole table, or of an exact term."""
        return self.source.mean(batch_mean) if isinstance(self.source, Table) else batch_mean(None)

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether the term is certainly affine, so that one tangent gives every value."""
        return is_affine(self._evaluate, self._point, self.source.row if self.source else None)

    def work(self, rows: int, *, values: int = 1, derivatives: int = 1) -> dict[str, int]:
        """The counts for one visit to `rows` rows, evaluating each so many times."""
        drawn, rows = (rows, rows) if self.source else (0, 1)
        if self.is_objective:
            return {"samples": drawn, "gradients": rows * derivatives}
        return {"samples": drawn, "values": rows * values, "jacobians": rows * derivatives}

    def _evaluate(self, x: Array, row: PyTree) -> Array:
        params = self._unflatten(x)
        output = self._term.fn(params, row) if self.source else self._term(params)
        if not isinstance(output, Array | np.ndarray | np.generic | int | float):
            raise TypeError(
                f"{self.label} returns a {type(output).__name__}, but must return one array. Join "
                "several outputs with jnp.stack or jnp.concatenate, or make each a named term."
            )
        output = jnp.asarray(output)
        if output.dtype == bool or jnp.iscomplexobj(output):
            raise TypeError(
                f"{self.label} returns {output.dtype}, but must return real numbers. Write "
                "`a - b` for a == b or a <= b, and give real and imaginary parts separately."
            )
        return output
