"""A problem whose Jacobian is kept by its pattern, and the rule for which problems are."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.sparse_rows import Pattern, SparseRows, full_pattern, united_pattern
from jaxpen._base.tree import PyTree
from jaxpen._nlp.flat import MAX_JACOBIAN_ENTRIES, FlatProblem
from jaxpen._nlp.hessian import HessianOracle
from jaxpen._nlp.sparse.hessian import PatternedHessians, hessian_patterns
from jaxpen._nlp.sparse.jacobian import SparseJacobian
from jaxpen._nlp.sparse.patterns import NoPattern, term_pattern
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import is_exact, output_of
from jaxpen._problem.tracing import site_of
from jaxpen._sources.work import elements_touched
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.kinds import oracle_for
from jaxpen._terms.moments import Moments, no_moments
from jaxpen._terms.sequence import exact_linearizations
from jaxpen._terms.smoothed_term import smoothed_term
from jaxpen._terms.term import Linearization

_MANY_ROWS = 200
"""With more exact constraints than this, the sparse path is taken."""
_FEWEST_ROWS, _MOST_DENSITY = 16, 0.25
"""It is also taken with so many equalities, if no more of the Jacobian's entries have a place."""
_FEW_ROWS_SHARE = 0.2
"""Of the parameters. Fewer rows are likely to be long, and so to be read in reverse mode."""
_SLOT_SHARE = 0.4
"""A working set's slot counts as so much of a row. Its rows may be all but parallel, which an
active set bears better than a barrier."""
_MANY_PARAMETERS = 500
_ELEMENTS_PER_PARAMETER = 64
_FEW_ELEMENTS = 2**17
_MOST_DENSE_WORK = 5e9
"""m·n·min(m, n). Beyond it, the dense path takes hours."""
_MOST_FULL_ENTRIES = 2**24


class _Unsuited(Exception):
    """Why the sparse path cannot take a problem, and the remedy."""


class Structure(NamedTuple):
    """What a compiled program must know of a sparse problem before it reads any number."""

    patterns: tuple[tuple[Pattern | NoPattern, Pattern | NoPattern], ...]
    """For each term its Jacobian's and its Hessians', under any smoothing."""
    modes: tuple[bool, bool]
    """Whether forward mode may give the Jacobian, and whether reverse mode may."""


@dataclasses.dataclass(frozen=True, eq=False)
class StructuredProblem(Problem):
    """A traced problem that takes its `Structure` through `jit`, where its numbers are unknown."""

    structure: Structure = dataclasses.field(kw_only=True)


jax.tree_util.register_dataclass(
    StructuredProblem,
    data_fields=["objective", "equality", "inequality", "bounds"],
    meta_fields=["jacobian", "structure"],
)


class SparseProblem(FlatProblem):
    """Constraints that are evaluated whole have sparse Jacobians. Sampled ones are dense rows."""

    is_sparse = True

    def __init__(self, problem: Problem, params: PyTree) -> None:
        super().__init__(problem, params)
        self._found: dict[Any, Pattern | NoPattern] = {}
        self._structure = problem.structure if isinstance(problem, StructuredProblem) else None
        self._fixed = [
            i for i in self.unsampled if i and self.terms[i].size and i not in self.row_limits
        ]
        if self._structure is not None:
            self.has_second_derivatives[False] = True
            self._group_terms()
            self._use_patterns(self._structure.modes)

    @property
    def exact_rows(self) -> int:
        return sum(self.terms[index].size for index in self._fixed)

    def rebuild(self, problem: Problem) -> FlatProblem:
        flat = SparseProblem(problem, self._packing.like)
        if flat._structure is None:
            # A smoothing's width shapes no pattern, and each is confirmed wherever it is used.
            flat._found = self._found
            flat.find_patterns(second=False)
        return flat

    def pattern(self, index: int, *, second: bool) -> Pattern | NoPattern:
        """Return that of a term's Jacobian, or of its Hessians if `second`."""
        if self._structure is not None:
            return self._structure.patterns[index][second]
        key = index, second, self.terms[index].term.fn.code
        if key not in self._found:
            self._found[key] = term_pattern(self.terms[index], second=second)
        return self._found[key]

    def find_patterns(self, *, second: bool) -> None:
        """On the host the programs compile meanwhile, with those of `second` derivatives too."""
        any_key: Any = np.zeros(2, np.uint32)
        self._group_terms()
        if is_host():
            self._jacobian.prepare(reverse=self._has_few_rows)
            if self._plain:
                self._plain_group.prepare(exact_linearizations, None, np.zeros(self.n))
        if second and not HessianOracle(self, any_key, dense=False).exists():
            raise _Unsuited(
                "a term has no second derivative, as with a callback or a `custom_vjp`. Give it "
                "one with `jax.custom_jvp`."
            )
        self._use_patterns(None)

    def find_structure(self) -> Structure:
        """Return the patterns that hold for the terms as they are and with smoothed kinks alike."""

        def unite(index: int, second: bool) -> Pattern | NoPattern:
            term = self.terms[index]
            if term.is_affine if second else index not in (*self._fixed, *self.row_limits):
                return NoPattern("needs none")
            found = [self.pattern(index, second=second)]
            if index in self.kinked:
                smoothed = oracle_for(smoothed_term(term, np.ones((), term.dtype)), *term.role)
                found.append(term_pattern(smoothed, second=second))
            missing = [each for each in found if isinstance(each, NoPattern)]
            return missing[0] if missing else united_pattern(*found)

        indices = range(len(self.terms))
        return Structure(tuple((unite(n, False), unite(n, True)) for n in indices), self._modes)

    @property
    def has_full_rows(self) -> bool:
        """Whether it has many rows, and a place for most of their entries."""
        entries = sum(pattern.size for pattern in self._patterns.values())
        return self.exact_rows > _MANY_ROWS and 2 * entries > self.exact_rows * self.n

    @property
    def _has_few_rows(self) -> bool:
        return self.exact_rows <= min(_MANY_ROWS, _FEW_ROWS_SHARE * self.n)

    def _group_terms(self) -> None:
        limits = (i for i in self.row_limits if isinstance(self.pattern(i, second=False), Pattern))
        self._patterned = [*self._fixed, *limits]
        self._plain = [i for i in self.unsampled if i not in self._patterned]
        self._plain_group = TermGroup([self.terms[index] for index in self._plain])
        self._jacobian = SparseJacobian([self.terms[index] for index in self._patterned])

    def _use_patterns(self, modes: tuple[bool, bool] | None) -> None:
        self._patterns = {index: self._pattern(index) for index in self._patterned}
        patterns = list(self._patterns.values())
        self._modes = modes or self._jacobian.choose_modes(patterns)
        self._jacobian.use(patterns, self._modes)

    @functools.cached_property
    def hessians(self) -> PatternedHessians:
        """Those at a solution, with the rows in one fixed order."""
        any_key: Any = np.zeros(2, np.uint32)
        return PatternedHessians(self, any_key)

    def unsampled_linearizations(self, x: Array) -> dict[int, Linearization]:
        plain = self._plain_group(exact_linearizations, None, x) if self._plain else []
        found = [*plain, *self._jacobian.linearizations(xp.asarray(x))]
        return dict(zip([*self._plain, *self._patterned], found, strict=True))

    def no_moments(self) -> tuple[Moments, ...]:
        def blank(index: int) -> SparseRows | None:
            pattern = self._patterns.get(index)
            return SparseRows(pattern, xp.zeros(pattern.size, self.dtype)) if pattern else None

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


def choose_form(problem: Problem, params: PyTree, *, solves: bool) -> FlatProblem:
    """The form that suits the problem's structure. Unless one `solves` it, it is only checked."""
    flat = SparseProblem(problem, params)
    try:
        if _suits_sparse(flat, solves):
            if flat.dtype != np.float64:
                raise _Unsuited(
                    "a compiled call factors in float64, and this problem is held to float32. Make "
                    "a plain call, outside `jit`, `vmap` and `sweep`, or let the terms widen."
                )
            flat.find_patterns(second=solves)
            return flat
    except _Unsuited as obstacle:
        if _is_beyond_dense(flat) and (is_host() or site_of(problem).is_cpu):
            cause = f"{flat.m:,} constraints on {flat.n:,} parameters call for the sparse path, but"
            raise ValueError(f"{cause} {obstacle}") from None
    return FlatProblem(problem, params)


def with_structure(problem: Problem, params: PyTree, *, solves: bool = True) -> Problem:
    """Return the traced `problem` for a compiled program: with its structure, if it is sparse."""
    rows = sum(output_of(term).size for _, term in labelled_terms(problem)[1:])
    if not rows or max(rows / _FEWEST_ROWS, Packing.of(params).size / _MANY_PARAMETERS) < 1:
        return problem
    flat = choose_form(problem, params, solves=solves)
    # Rows that are mostly full would only gain tables of indices. The steps are the same.
    if not isinstance(flat, SparseProblem) or (flat.has_full_rows and not _is_beyond_dense(flat)):
        return problem
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return StructuredProblem(**fields, structure=flat.find_structure())


def _dense_work(flat: SparseProblem) -> int:
    return flat.m * flat.n * min(flat.m, flat.n)


def _is_beyond_dense(flat: SparseProblem) -> bool:
    is_large = _dense_work(flat) > _MOST_DENSE_WORK or flat.m * flat.n > MAX_JACOBIAN_ENTRIES
    return flat.exact_rows > _MANY_ROWS and is_large


def _suits_sparse(flat: SparseProblem, solves: bool) -> bool:
    if flat.exact_rows > _MANY_ROWS:
        return True
    if not solves or not flat.exact_rows or any(flat.sequences):
        return False
    return (flat.n > _MANY_PARAMETERS or _has_sparse_rows(flat)) and _has_sparse_hessian(flat)


def _has_sparse_rows(flat: SparseProblem) -> bool:
    """Return whether a small problem is like a controller's: smooth, with many short equalities."""
    if not _FEWEST_ROWS <= (~flat.is_inequality).sum() < flat.n or flat.kinked or flat.row_limits:
        return False
    found = ((flat.pattern(n, second=False), flat.terms[n].size) for n in flat.unsampled if n)
    entries = sum(p.size if isinstance(p, Pattern) else rows * flat.n for p, rows in found)
    return entries <= _MOST_DENSITY * flat.m * flat.n


def _has_sparse_hessian(flat: SparseProblem) -> bool:
    # A term with much work for each parameter is hardly sparse, and slow to prove so.
    curved = (term.term.fn.code for term in flat.terms if not term.is_affine)
    if sum(map(elements_touched, curved)) > max(_ELEMENTS_PER_PARAMETER * flat.n, _FEW_ELEMENTS):
        return False
    return not any(isinstance(found, NoPattern) for found in hessian_patterns(flat).values())
