"""A problem whose Jacobian is kept by its pattern, and the rule for which problems are."""

import functools
import warnings
from typing import Any

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.extras import import_extra
from jaxpen._base.sparse_rows import Pattern, SparseRows, full_pattern
from jaxpen._base.tree import PyTree
from jaxpen._nlp.flat import MAX_JACOBIAN_ENTRIES, FlatProblem
from jaxpen._nlp.hessian import HessianOracle
from jaxpen._nlp.sparse.hessian import PatternedHessians, hessian_patterns
from jaxpen._nlp.sparse.jacobian import SparseJacobian
from jaxpen._nlp.sparse.patterns import NoPattern, term_pattern
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import is_exact, output_of
from jaxpen._problem.tracing import site_of
from jaxpen._problem.validation import callers_level
from jaxpen._sources.work import elements_touched
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.moments import Moments, no_moments
from jaxpen._terms.sequence import exact_linearizations
from jaxpen._terms.term import Linearization

_MANY_ROWS = 200
"""With more exact constraints than this, the sparse path is taken."""
_SLOT_SHARE = 0.4
"""A working set's slot counts as so much of a row. Its rows may be all but parallel, which an
active set bears better than a barrier."""
_MANY_PARAMETERS = 500
_ELEMENTS_PER_PARAMETER = 64
_SLOW_DENSE_WORK = 2e8
_MOST_DENSE_WORK = 5e9
"""m·n·min(m, n). Beyond it, the dense path takes hours."""
_MOST_FULL_ENTRIES = 2**24


class _Unsuited(Exception):
    """Why the sparse path cannot take a problem, and the remedy."""


class SparseProblem(FlatProblem):
    """Constraints that are evaluated whole have sparse Jacobians. Sampled ones are dense rows."""

    is_sparse = True

    def __init__(self, problem: Problem, params: PyTree) -> None:
        super().__init__(problem, params)
        self._found: dict[Any, Pattern | NoPattern] = {}
        self._fixed = [
            i for i in self.unsampled if i and self.terms[i].size and i not in self.row_limits
        ]

    @property
    def exact_rows(self) -> int:
        return sum(self.terms[index].size for index in self._fixed)

    def rebuild(self, problem: Problem) -> FlatProblem:
        flat = SparseProblem(problem, self._packing.like)
        # A smoothing's width shapes no pattern, and each is confirmed wherever it is used.
        flat._found = self._found
        flat.find_patterns(second=False)
        return flat

    def pattern(self, index: int, *, second: bool) -> Pattern | NoPattern:
        """Return that of a term's Jacobian, or of its Hessians if `second`."""
        key = index, second, self.terms[index].term.fn.code
        if key not in self._found:
            self._found[key] = term_pattern(self.terms[index], second=second)
        return self._found[key]

    def find_patterns(self, *, second: bool) -> None:
        """The programs compile meanwhile, with those of the `second` derivatives if asked."""
        limits = (i for i in self.row_limits if isinstance(self.pattern(i, second=False), Pattern))
        self._patterned = [*self._fixed, *limits]
        self._plain = [i for i in self.unsampled if i not in self._patterned]
        self._plain_group = TermGroup([self.terms[index] for index in self._plain])
        self._jacobian = SparseJacobian([self.terms[index] for index in self._patterned])
        self._jacobian.prepare(reverse=self.exact_rows <= _MANY_ROWS)
        if self._plain:
            self._plain_group.prepare(exact_linearizations, None, np.zeros(self.n))
        any_key: Any = np.zeros(2, np.uint32)
        if second and not HessianOracle(self, any_key, dense=False).exists():
            raise _Unsuited(
                "a term has no second derivative, as with a callback or a `custom_vjp`. Give it "
                "one with `jax.custom_jvp`."
            )
        self._patterns = {index: self._pattern(index) for index in self._patterned}
        self._jacobian.use(list(self._patterns.values()))
        if any(p.size < p.shape[0] * p.shape[1] for p in self._patterns.values()):
            import_extra("qdldl", extra="sparse")

    @functools.cached_property
    def hessians(self) -> PatternedHessians:
        """Those at a solution, with the rows in one fixed order."""
        any_key: Any = np.zeros(2, np.uint32)
        return PatternedHessians(self, any_key)

    def unsampled_linearizations(self, x: Array) -> dict[int, Linearization]:
        plain = self._plain_group(exact_linearizations, None, x) if self._plain else []
        found = [*plain, *self._jacobian.linearizations(np.asarray(x))]
        return dict(zip([*self._plain, *self._patterned], found, strict=True))

    def no_moments(self) -> tuple[Moments, ...]:
        def blank(index: int) -> SparseRows | None:
            pattern = self._patterns.get(index)
            return SparseRows(pattern, xp.zeros(pattern.size)) if pattern else None

        return tuple(no_moments(t, self.spreads, blank(n)) for n, t in enumerate(self.terms))

    def _pattern(self, index: int) -> Pattern:
        term = self.terms[index]
        found = self.pattern(index, second=False)
        if isinstance(found, Pattern):
            return found
        if term.size * self.n > _MOST_FULL_ENTRIES:
            raise _Unsuited(
                f"{self.labels[index]} {found.reason}. State it with slices, index arrays or a "
                "BCOO matrix, so that each constraint reads few parameters."
            )
        return full_pattern(term.size, self.n)


def has_many_rows(problem: Problem) -> bool:
    """Whether the traced `problem` has exact constraints enough for the sparse path."""
    exact = (term for _, term in labelled_terms(problem)[1:] if is_exact(term))
    return sum(output_of(term).size for term in exact) > _MANY_ROWS


def suits_barrier(flat: FlatProblem) -> bool:
    """Return whether interior-point steps serve `flat` better than an active set would.

    Their linear algebra needs float64, which the host always has.
    """
    shares = dict.fromkeys(flat.row_limits, _SLOT_SHARE)
    exact_rows = sum(flat.terms[n].size * shares.get(n, 1) for n in flat.unsampled if n)
    return flat.is_sparse or (exact_rows > _MANY_ROWS and flat.dtype == np.float64)


def host_problem(problem: Problem, params: PyTree, *, solves: bool) -> FlatProblem:
    """The form that suits the problem's structure. Unless one `solves` it, it is only checked."""
    flat = SparseProblem(problem, params)
    try:
        if _suits_sparse(flat, solves):
            flat.find_patterns(second=solves)
            return flat
    except (ImportError, _Unsuited) as obstacle:
        cause = f"{flat.m:,} constraints on {flat.n:,} parameters call for the sparse path, but "
        if _is_beyond_dense(flat):
            kind = ImportError if isinstance(obstacle, ImportError) else ValueError
            raise kind(f"{cause}{obstacle}") from None
        if solves and isinstance(obstacle, ImportError) and _dense_work(flat) > _SLOW_DENSE_WORK:
            slowly = " Until then the dense path is taken, which may need minutes."
            warnings.warn(f"{cause}{obstacle}{slowly}", stacklevel=callers_level())
    return FlatProblem(problem, params)


def refuse_slow_compiled(problem: Problem, params: PyTree) -> None:
    """Raise if the dense path, which is all that a compiled call has, is beyond a CPU."""
    if has_many_rows(problem) and site_of(problem).is_cpu:
        flat = SparseProblem(problem, params)
        if _is_beyond_dense(flat):
            raise ValueError(
                f"{flat.m:,} constraints on {flat.n:,} parameters call for the sparse path, but a "
                "compiled call has only the dense one, which would take hours and gigabytes. Make "
                "plain calls in a Python loop: outside `jit`, `vmap` and `sweep`, and without "
                "jit=True."
            )


def _dense_work(flat: SparseProblem) -> int:
    return flat.m * flat.n * min(flat.m, flat.n)


def _is_beyond_dense(flat: SparseProblem) -> bool:
    is_large = _dense_work(flat) > _MOST_DENSE_WORK or flat.m * flat.n > MAX_JACOBIAN_ENTRIES
    return flat.exact_rows > _MANY_ROWS and is_large


def _suits_sparse(flat: SparseProblem, solves: bool) -> bool:
    has_some = solves and flat.exact_rows > 0
    return flat.exact_rows > _MANY_ROWS or (has_some and _has_large_sparse_hessian(flat))


def _has_large_sparse_hessian(flat: SparseProblem) -> bool:
    if flat.n <= _MANY_PARAMETERS or any(flat.sequences):
        return False
    # A term with much work for each parameter is hardly sparse, and slow to prove so.
    curved = (term.term.fn.code for term in flat.terms if not term.is_affine)
    if sum(map(elements_touched, curved)) > _ELEMENTS_PER_PARAMETER * flat.n:
        return False
    return not any(isinstance(found, NoPattern) for found in hessian_patterns(flat).values())
