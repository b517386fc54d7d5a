"""A problem's terms as counted functions of one flat parameter vector."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpen._base.counts import Counts, charge
from jaxpen._base.linalg import epsilon, norm
from jaxpen._base.tree import PyTree
from jaxpen._oracles.sources import Batch, Stream, Table
from jaxpen._oracles.term_oracle import Tangent, TermOracle
from jaxpen._problem.box import clip, flat_box
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import labelled, named_like
from jaxpen._step.subproblem import Subproblem

MAX_JACOBIAN_ENTRIES = 2**28

Batches = tuple[Batch | None, ...]


class Linearization(NamedTuple):
    """f, ∇f, and the stacked constraints (equalities first) with their m×n Jacobian."""

    objective: Array
    gradient: Array
    values: Array
    jacobian: Array

    @classmethod
    def stack(cls, tangents: Sequence[Tangent]) -> "Linearization":
        """From one tangent per term, the objective's first."""
        values, jacobian = (jnp.concatenate(parts) for parts in zip(*tangents, strict=True))
        return cls(values[0], jacobian[0], values[1:], jacobian[1:])

    def without_void_rows(self) -> "Linearization":
        """Rows that are rounding error in both value and slope, set to zero.

        An identity such as sum(softmax(x)) = 1 gives them. Taken at face value they would block a
        random direction, and a huge multiplier would pass a point that is no solution.
        """
        rounding = epsilon(self.values)
        flat = norm(self.jacobian, axis=1) <= 4 * rounding
        void = flat & (jnp.abs(self.values) <= 64 * rounding)
        return self._replace(
            values=jnp.where(void, 0, self.values),
            jacobian=jnp.where(void[:, None], 0, self.jacobian),
        )


class FlatProblem:
    """A problem over the flattened parameters. It is built while tracing and holds no state."""

    def __init__(self, problem: Problem, params: PyTree) -> None:
        self._problem = problem
        x, self.unflatten = ravel_pytree(params)
        self.n, self.dtype = x.size, x.dtype
        self.box = flat_box(problem.bounds, params)
        point = jax.ShapeDtypeStruct(x.shape, x.dtype)
        self.terms = [
            TermOracle(label, term, self.unflatten, point, problem.jacobian)
            for label, term in labelled_terms(problem)
        ]
        self.objective, *self.constraints = self.terms
        ends = list(itertools.accumulate((term.size for term in self.constraints), initial=0))
        self.m = ends[-1]
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._equality_terms = len(labelled("equality", problem.equality))
        self.is_inequality = np.arange(self.m) >= ends[self._equality_terms]
        self.has_tables = any(isinstance(term.source, Table) for term in self.terms)
        self.has_streams = any(isinstance(term.source, Stream) for term in self.terms)
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(params)]
        dtypes += [term.output_dtype for term in self.terms if term.size]
        # The relative rounding error of the least precise parameter or term.
        self.epsilon = max(
            float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.floating)
        )
        self._refuse_large_jacobian()

    def flatten(self, params: PyTree) -> Array:
        return ravel_pytree(params)[0]

    def representable(self, x: Array) -> Array:
        """`x` within the bounds, and rounded to each leaf's own dtype."""
        return self.flatten(self.unflatten(clip(x, self.box)))

    def subproblem(self, x: Array, linearization: Linearization) -> Subproblem:
        """The data of the prox-linear step from `x`."""
        box = None if self.box is None else self.box.around(x)
        return Subproblem(*linearization[1:], self.is_inequality, box)

    def by_name(self, stacked: Array) -> tuple[PyTree, PyTree]:
        """One number per constraint row, shaped and named like the equalities and inequalities."""
        pairs = zip(self.constraints, self.slices, strict=True)
        parts = [stacked[rows].reshape(term.shape) for term, rows in pairs]
        return (
            named_like(self._problem.equality, parts[: self._equality_terms]),
            named_like(self._problem.inequality, parts[self._equality_terms :]),
        )

    def _refuse_large_jacobian(self) -> None:
        # A sampled term also keeps the covariance of its rows.
        width = max([self.n, *(term.size for term in self.constraints if term.source)])
        if self.m * width > MAX_JACOBIAN_ENTRIES:
            largest = max(self.constraints, key=lambda term: term.size)
            raise ValueError(
                f"{self.m:,} constraints ({largest.size:,} from {largest.label}) on {self.n:,} "
                f"parameters need a dense Jacobian or covariance of {self.m * width:,} entries, "
                f"and the limit is {MAX_JACOBIAN_ENTRIES:,}. State limits on single parameters as "
                "`bounds`, merge constraints, or use a sparse solver such as IPOPT."
            )


class Oracles:
    """Counted minibatch oracles, for those who write a method.

    They work on one flat vector `x`. The constraints are stacked into m rows, equalities first.
    Every call takes the counts so far and returns them, updated, as its last output. An exact term
    ignores the batch size, draws no samples and counts as one evaluation.

    Attributes:
        is_inequality: A NumPy mask over the m constraint rows.
    """

    def __init__(self, problem: Problem, params: PyTree) -> None:
        self._flat = FlatProblem(problem, params)
        self.is_inequality = self._flat.is_inequality

    def flatten(self, params: PyTree) -> Array:
        """The parameters as one vector."""
        return self._flat.flatten(params)

    def unflatten(self, x: Array) -> PyTree:
        """The vector as parameters."""
        return self._flat.unflatten(x)

    def clip(self, x: Array) -> Array:
        """The nearest vector within the bounds."""
        return clip(x, self._flat.box)

    def draw_objective(self, key: Array, size: int, counts: Counts) -> tuple[Batches, Counts]:
        """A batch for `gradient`, drawn with replacement. It may be used at several points."""
        return _draw([self._flat.objective], key, size, counts)

    def draw_constraints(self, key: Array, size: int, counts: Counts) -> tuple[Batches, Counts]:
        """A batch for `values` or `jacobian`, with `size` rows for each sampled constraint."""
        return _draw(self._flat.constraints, key, size, counts)

    def gradient(self, x: Array, batch: Batches, counts: Counts) -> tuple[Array, Array, Counts]:
        """Unbiased estimates of the objective and of its gradient."""
        value, jacobian = self._flat.objective.tangent(x, batch[0])
        return value[0], jacobian[0], charge(counts, gradients=_evaluations(batch))

    def values(self, x: Array, batch: Batches, counts: Counts) -> tuple[Array, Counts]:
        """An unbiased estimate of the constraints, of shape (m,)."""
        parts = [t.value(x, b) for t, b in zip(self._flat.constraints, batch, strict=True)]
        return jnp.concatenate([x[:0], *parts]), charge(counts, values=_evaluations(batch))

    def jacobian(self, x: Array, batch: Batches, counts: Counts) -> tuple[Array, Counts]:
        """An unbiased estimate of the constraints' Jacobian, of shape (m, n)."""
        pairs = zip(self._flat.constraints, batch, strict=True)
        parts = [term.tangent(x, rows).jacobian for term, rows in pairs]
        return jnp.concatenate([x[None][:0], *parts]), charge(counts, jacobians=_evaluations(batch))


def _draw(terms: list[TermOracle], key: Array, size: int, counts: Counts) -> tuple[Batches, Counts]:
    batches = tuple(
        term.source.fetch(term.source.tickets(jax.random.fold_in(key, index), (size,)))
        if term.source
        else None
        for index, term in enumerate(terms)
    )
    return batches, charge(counts, samples=size * sum(batch is not None for batch in batches))


def _evaluations(batches: Batches) -> int:
    return sum(1 if batch is None else len(jax.tree.leaves(batch.rows)[0]) for batch in batches)
