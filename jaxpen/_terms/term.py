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
from jaxpen._base.tree import refuse_derivatives
from jaxpen._data.disk import streamed_parts
from jaxpen._problem.dataflow import Dataflow
from jaxpen._problem.jaxpr_key import values_in
from jaxpen._problem.packing import Packing
from jaxpen._problem.smoothness import Smoothness, classify_smoothness
from jaxpen._problem.terms import Expectation, FiniteSum, outer_of, output_of
from jaxpen._problem.traced import Traced
from jaxpen._sources.batches import Batch
from jaxpen._sources.chunks import row_bytes
from jaxpen._sources.disk_table import DiskTable
from jaxpen._sources.sources import Source, Stream, Table
from jaxpen._sources.work import forward_work
from jaxpen._terms.affine import is_affine

T = TypeVar("T")

NO_LIMIT = -1.2345 * 2.0**50
"""Stands in for an inequality's -inf, which sums and spreads cannot carry. Its square fits in
float32, and its digits tell it from a limit that a user might write."""
_MOST_REPLICATED_ENTRIES, _WIDEST_REPLICATED_ROW = 2**14, 2**16


class Linearization(NamedTuple):
    """A term's flattened value, of shape (k,), and its Jacobian, of shape (k, n)."""

    value: Array
    jacobian: Array


def or_forward(reverse: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.grad` or `jax.jacrev`, but forward mode for a `while_loop`, which has no other."""

    def mode(function: Callable[..., Any], **options: Any) -> Callable[[Array], Any]:
        def derivative(x: Array) -> Any:
            try:
                return reverse(function, **options)(x)
            except ValueError as error:
                if "while_loop" not in str(error):
                    raise
            return jax.jacfwd(function, **options)(x)

        return derivative

    return mode


class TermOracle:
    """Means of one traced term over batches. An exact term has no source, and its batch is None.

    Attributes:
        population: The term's rows: none if it is exact, and infinitely many for an expectation.
        least_rows: The fewest rows from which the term can be estimated.
        solved_draws: Those on which the steps of a `Chance` end.
    """

    least_rows: float = 0
    solved_draws: float = 0

    def __init__(
        self,
        term: Any,
        is_objective: bool,
        packing: Packing,
        mode: str | None,
        is_inequality: bool = False,
    ) -> None:
        self.term, self.role = term, (is_objective, packing, mode, is_inequality)
        self.is_inequality = is_inequality
        self.is_objective, self.packing, self.dtype = is_objective, packing, packing.dtype
        self.source: Source | None = None
        self.population: float = 0
        if isinstance(term, FiniteSum):
            kind = DiskTable if streamed_parts((term.data, term.weights)) else Table
            self.source = kind(term, packing.size, self.dtype)
            self.population = self.source.count
        elif isinstance(term, Expectation):
            self.source, self.population = Stream(term, packing.size), math.inf
        self.output = output_of(term)
        self.shape: tuple[int, ...] = self.output.shape
        self.size = math.prod(self.shape)
        self._may_switch_mode = mode is None or is_objective
        self._mode = "rev" if is_objective else mode

    def value(self, x: Array, batch: Batch | None) -> Array:
        """The mean over `batch`. Derivatives are taken of this mean, never per sample."""
        if batch is None:
            return self._as_numbers(self.term(self.packing.unflatten(x))).ravel()
        return batch.mean(self._as_numbers(self.by_row(x, batch)))

    def by_row(self, x: Array, batch: Batch) -> Array:
        """What `fn` returns for each row, flattened."""
        outputs = jax.vmap(self.term.fn, (None, 0))(self.packing.unflatten(x), batch.rows)
        return outputs.reshape(len(outputs), self.term.fn.code.outputs.size)

    def _as_numbers(self, outputs: Array) -> Array:
        outputs = outputs.astype(self.dtype)
        return jnp.where(outputs == -np.inf, NO_LIMIT, outputs) if self.is_inequality else outputs

    def linearize(self, x: Array, batch: Batch | None) -> Linearization:
        return self.linearize_function(self.value, self.size, x, batch)

    def linearize_function(
        self, function: Callable[..., Array], size: int, x: Array, batch: Batch | None
    ) -> Linearization:
        """That of `function(x, batch)`, which has `size` entries, in the mode that suits it."""

        def value_twice(x: Array) -> tuple[Array, Array]:
            value = function(x, batch)
            return (value[0] if size == 1 else value), value

        def differentiate(mode: Callable[..., Any]) -> Linearization:
            jacobian, value = mode(value_twice, has_aux=True)(x)
            return refuse_derivatives(Linearization(value, jacobian.reshape(size, x.size)))

        if self._mode == "fwd" or (self._mode is None and x.size <= size):
            try:
                return differentiate(jax.jacfwd)
            except TypeError:
                # A jax.custom_vjp function has no forward mode.
                if not self._may_switch_mode:
                    raise
        reverse = jax.grad if size == 1 else jax.jacrev
        return differentiate(or_forward(reverse) if self._may_switch_mode else reverse)

    def exact_linearization(self, x: Array) -> Linearization:
        """An exact term's linearisation, or a finite sum's over all its rows."""
        return self.on_all_rows(functools.partial(self.linearize, x))

    def corrected_value(self, x: Array, anchor: Array, known: Linearization, batch: Batch) -> Array:
        """Equation (5.2): the anchor's linear model, plus the batch's departure from its own."""
        linear = known.value + dot(known.jacobian, x - anchor)
        return linear + self.second_order_error(x, anchor, batch)

    def second_order_error(self, x: Array, anchor: Array, batch: Batch) -> Array:
        try:
            at_anchor, slope = jax.jvp(lambda x: self.value(x, batch), (anchor,), (x - anchor,))
        except TypeError:
            # A jax.custom_vjp function has no forward mode.
            at_anchor, jacobian = self.linearize(anchor, batch)
            slope = dot(jacobian, x - anchor)
        return self.value(x, batch) - at_anchor - slope

    def on_all_rows(self, batch_mean: Callable[[Batch | None], T]) -> T:
        """`batch_mean` over a finite sum's whole table, or of an exact term."""
        return self.source.mean(batch_mean) if isinstance(self.source, Table) else batch_mean(None)

    @property
    def has_replicates(self) -> bool:
        """Whether its draws are stratified, and a Jacobian can be kept for each replicate."""
        if not isinstance(self.source, Stream) or not self.source.is_stratified:
            return False
        is_small = self.size * self.packing.size <= _MOST_REPLICATED_ENTRIES
        return is_small and row_bytes(self.source.row) <= _WIDEST_REPLICATED_ROW

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether the term is certainly affine, so that one linearisation gives every value."""
        return is_affine(self.term.fn.code)

    @functools.cached_property
    def data_epsilon(self) -> float:
        """The rounding error of float32 if the term reads numbers in it, and else zero."""
        code = self.term.fn.code
        inputs = zip(code.jaxpr.in_avals, code.first_argument, strict=True)
        read = [
            *(kind for kind, is_parameter in inputs if not is_parameter),
            *values_in(code.jaxpr),
        ]
        is_single = any(getattr(a, "dtype", None) == np.float32 for a in read)
        return float(np.finfo(np.float32).eps) * is_single

    @functools.cached_property
    def smoothness(self) -> Smoothness:
        functions = self.term.fn, outer_of(self.term)
        return max(
            classify_smoothness(f.code, is_outer=f is not self.term.fn)
            for f in functions
            if isinstance(f, Traced)
        )

    @functools.cached_property
    def is_step(self) -> bool:
        """Whether the term varies, but certainly has no slope anywhere."""
        return Dataflow(self.term.fn.code).is_step()

    @functools.cached_property
    def row_work(self) -> float:
        """The work of one row's value, or of an exact term's."""
        return 1 + forward_work(self.term.fn.code, per_row=self.source is not None)

    @functools.cached_property
    def pass_work(self) -> float:
        """The work of one row's linearisation."""
        return self.work_of(min(self.term.fn.code.outputs.size, self.packing.size))

    @functools.cached_property
    def _read_work(self) -> int:
        leaves = jax.tree.leaves(self.source.row if self.source else self.term)
        return sum(math.prod(np.shape(leaf)) for leaf in leaves)

    def work_of(self, derivatives: int) -> float:
        """The work of reading one row, and of so many derivatives of it."""
        return self._read_work + (1 + 2 * derivatives) * self.row_work

    def work(self, rows: float, *, values: int = 1, derivatives: int = 1) -> dict[str, int]:
        """The counts for one visit to `rows` rows, evaluating each so many times."""
        drawn, rows = (int(rows), int(rows)) if self.source else (0, 1)
        if self.is_objective:
            return {"samples": drawn, "gradients": rows * derivatives}
        return {"samples": drawn, "values": rows * values, "jacobians": rows * derivatives}
