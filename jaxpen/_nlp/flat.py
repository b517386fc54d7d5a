"""A problem's terms as functions of one flat parameter vector."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, working_dtype, xp
from jaxpen._base.tree import PyTree
from jaxpen._linalg.subproblem import Subproblem
from jaxpen._nlp.landing import Landing
from jaxpen._nlp.linearization import ProblemLinearization
from jaxpen._problem.box import clip, flat_box
from jaxpen._problem.every_row import WorkingSet
from jaxpen._problem.jumps import steps_to_smooth
from jaxpen._problem.mixture import Mixture
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms, with_terms
from jaxpen._problem.terms import label_terms, named_like
from jaxpen._problem.tolerance import default_tol
from jaxpen._problem.tracing import traced_problem
from jaxpen._sources.disk_table import DiskTable
from jaxpen._sources.sources import Stream, Table
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.design_points import Fit
from jaxpen._terms.disk_sequence import DiskSequence
from jaxpen._terms.jumping_term import JumpWidths, smooth_jumps
from jaxpen._terms.kinds import oracle_for
from jaxpen._terms.moments import Moments, no_moments
from jaxpen._terms.row_limit import RowLimit, fetch_rows
from jaxpen._terms.sequence import RowSequence, exact_linearizations
from jaxpen._terms.smoothed_term import can_be_smoothed, smoothed_term
from jaxpen._terms.statistic import Statistic
from jaxpen._terms.statistic_sequence import StatisticSequence
from jaxpen._terms.tail_sequence import TailSequence, tail_sequence
from jaxpen._terms.tails import ChanceOracle, TailOracle
from jaxpen._terms.term import NO_LIMIT, Linearization

MAX_JACOBIAN_ENTRIES = 2**28
_ALWAYS_WHOLE_ROWS = 512


class FlatProblem:
    """A problem over the flattened parameters. It serves one trace, or one run on the host.

    Attributes:
        dtype: That of the solver's algebra.
        epsilon: The relative rounding error of the least precise parameter or term.
        is_single: Whether that is float32's, or coarser.
        data_epsilon: That of the numbers that the constraints read, if it is larger. Rows that
            are meant to be redundant agree no better.
        sequences: For each term its rows, or None if it is always evaluated whole.
        tails: The rows of each `Chance` and `CVaR`, by index.
        rare: The indices of those that are drawn from a mixture.
        drawn_chances: Which terms are a `Chance` on draws.
        jumps: The smoothing of each term that may jump, by index, once that has been set.
        row_limits: The oracle of each limit on every row, by index.
        spreads: In how many sets of units noise is measured. A method chooses the first. With an
            expectation the last is the user's, in which the tolerance is stated.
        is_sharpened: Whether some smoothing is so narrow that few rows curve.
        sharp: If kinks are smoothed, over `kink_width`, the problem in which they are not.
        landing: Leads from this smoothed problem's solution to the point on its kinks.
    """

    is_sparse = False
    sharp: "FlatProblem | None" = None
    kink_width: Any = 0
    landing: Landing | None = None
    _stated_jumps: "FlatProblem | None" = None

    def __init__(self, problem: Problem, params: PyTree, *, has_jacobian: bool = True) -> None:
        self.problem, packing = traced_problem(problem, params), Packing.of(params)
        self.flatten, self.unflatten = packing.flatten, packing.unflatten
        self.n, self.dtype = packing.size, working_dtype(packing.dtype)
        self.box = flat_box(problem.bounds, packing.like)
        self.labels, terms = zip(*labelled_terms(self.problem), strict=True)
        self._equality_terms = len(label_terms("equality", problem.equality))
        self.terms = [
            oracle_for(term, index == 0, packing, problem.jacobian, index > self._equality_terms)
            for index, term in enumerate(terms)
        ]
        self.has_tables = any(isinstance(term.source, Table) for term in self.terms)
        self.has_streams = any(isinstance(term.source, Stream) for term in self.terms)
        self.has_replicates = np.array([term.has_replicates for term in self.terms])
        self.default_tol = default_tol(problem, packing.like)
        self.spreads = 2 if self.has_streams else 1
        self.has_statistics = any(isinstance(term, Statistic) for term in self.terms)
        self.sequences = [self._sequence(index) for index in range(len(self.terms))]
        self.tails = {n: s for n, s in enumerate(self.sequences) if isinstance(s, TailSequence)}
        self.row_limits = {n: t for n, t in enumerate(self.terms) if isinstance(t, RowLimit)}
        self.is_sharpened: Any = any(
            s.term.is_rare if s.is_stream else not s.term.tail.is_chance
            for s in self.tails.values()
        )
        self.rare = [index for index, rows in self.tails.items() if rows.term.is_rare]
        self.drawn_chances = np.array(
            [isinstance(t, ChanceOracle) and t.population == np.inf for t in self.terms]
        )
        self.jumps: dict[int, JumpWidths] = {}
        self._packing = packing
        self._variants: dict[str, dict[bytes, FlatProblem]] = {}
        self.unsampled = [index for index, rows in enumerate(self.sequences) if rows is None]
        self.compiled = TermGroup([self.terms[index] for index in self.unsampled])
        self.objective, *self.constraints = self.terms
        ends = list(itertools.accumulate((term.size for term in self.constraints), initial=0))
        self.m = ends[-1]
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.is_inequality = np.arange(self.m) >= ends[self._equality_terms]
        sizes = [term.size for term in self.constraints]
        self.is_affine = np.repeat([term.is_affine for term in self.constraints], sizes).astype(
            bool
        )
        several = [isinstance(t, TailOracle) and t.has_several_margins for t in self.constraints]
        self.is_soft_maximum = np.repeat(np.array(several, bool), np.array(sizes, int))
        self.has_second_derivatives: dict[bool, bool] = {}
        dtypes = [*packing.dtypes, *(term.output.dtype for term in self.terms if term.size)]
        self.epsilon = max(
            float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.floating)
        )
        self.is_single = self.epsilon > np.finfo(np.float64).eps
        self.data_epsilon = max([self.epsilon, *(term.data_epsilon for term in self.constraints)])
        if has_jacobian:
            self._refuse_large_jacobian()

    def rebuild(self, problem: Problem) -> "FlatProblem":
        """Return `problem`, which is this one with other stand-ins for its terms, in this form."""
        return FlatProblem(problem, self._packing.like)

    def smoothed(self, widths: Array, shifts: Array) -> "FlatProblem":
        """The same problem with each term's smoothing set. Its programs are the same."""
        dtype = self._packing.dtype
        settings = {
            n: {"width": xp.asarray(widths[n], dtype), "shift": xp.asarray(shifts[n], dtype)}
            for n in self.tails
        }
        return self._with_tails(settings)

    def with_mixtures(self, mixtures: Sequence[Mixture] | None) -> "FlatProblem":
        """The same problem, with its `rare` tails drawn from these. Its programs are the same."""
        cast = jax.tree.map(lambda a: xp.asarray(a, self._packing.dtype), mixtures or [])
        pairs = zip(self.rare, cast, strict=True)
        return self._with_tails({n: {"mixture": each} for n, each in pairs}) if mixtures else self

    def fit_mixtures(self, x: Array, key: Array) -> list[Fit]:
        """Return a mixture for each rare tail, from a search about `x` on the term as stated."""
        tails: Any = self.stated_jumps.tails
        return [tails[index].fit_mixture(x, key) for index in self.rare]

    def _variant(
        self, kind: str, setting: PyTree, new_terms: Callable[[], dict[int, Any]], kept: int = 1
    ) -> "FlatProblem":
        """Return the problem with `new_terms` by index. The host keeps the latest of each kind."""

        def build() -> FlatProblem:
            terms = {self.labels[index]: term for index, term in new_terms().items()}
            return self.rebuild(with_terms(self.problem, terms.get))

        if not is_host():
            return build()
        key = b"".join(np.asarray(a).tobytes() for a in jax.tree.leaves(setting))
        known = self._variants.get(kind, {})
        if key not in known:
            known = self._variants[kind] = dict([*known.items(), (key, build())][-kept:])
        return known[key]

    def _with_tails(self, settings: dict[int, dict[str, Any]]) -> "FlatProblem":
        def set_smoothing() -> dict[int, Any]:
            terms = [term for _, term in labelled_terms(self.problem)]
            outers = {n: dataclasses.replace(terms[n].outer, **settings[n]) for n in settings}
            return {n: dataclasses.replace(terms[n], outer=outers[n]) for n in settings}

        flat = self._variant("tails", settings, set_smoothing)
        flat.has_second_derivatives = self.has_second_derivatives
        return flat

    def with_working_sets(self, sets: dict[int, WorkingSet]) -> "FlatProblem":
        """The same problem with these rows for each limit on every row, and the same programs."""

        def hold(limit: RowLimit, held: WorkingSet) -> Any:
            return limit.holding(held, TermGroup([limit.table])(fetch_rows, None, held.rows))

        flat = self._variant(
            "rows", sets, lambda: {n: hold(self.row_limits[n], sets[n]) for n in sets}
        )
        flat.has_second_derivatives = self.has_second_derivatives
        return flat

    @functools.cached_property
    def jumping(self) -> list[int]:
        """The terms that may jump and can be smoothed, by index."""
        return [n for n, term in enumerate(self.terms) if term.size and steps_to_smooth(term.term)]

    def smooth_jumps(self, jumps: dict[int, JumpWidths]) -> "FlatProblem":
        """The problem with the jumps of its `jumping` terms smoothed."""
        if not jumps or (is_host() and not any(setting.is_on for setting in jumps.values())):
            return self

        def smooth() -> dict[int, Any]:
            return {n: smooth_jumps(self.terms[n], self.box, jumps[n]) for n in jumps}

        # A run has its own, and the ones that measure their bias.
        flat = self._variant("jumps", jumps, smooth, kept=4)
        flat.jumps, flat._stated_jumps = jumps, self
        return flat

    @property
    def stated_jumps(self) -> "FlatProblem":
        """The problem before its jumps and kinks were smoothed."""
        return self._stated_jumps or self.sharp or self

    @property
    def smooths_jumps(self) -> Any:
        are_on = (setting.is_on for setting in self.jumps.values())
        return functools.reduce(operator.or_, are_on, False)

    @property
    def curves_in_few_rows(self) -> Any:
        """Whether its curvature lies in the few rows that are at a smoothed kink or jump."""
        return self.smooths_jumps | (self.kink_width > 0)

    def vary(
        self, jumps: dict[int, JumpWidths] | None = None, mixtures: Sequence[Mixture] | None = None
    ) -> "FlatProblem":
        """The problem as it is smoothed, but for these."""
        flat = self.stated_jumps.with_mixtures(mixtures).smooth_jumps(jumps or self.jumps)
        return flat.smooth_kinks(self.kink_width) if self.sharp else flat

    @functools.cached_property
    def kinked(self) -> list[int]:
        """The terms whose kinks can be smoothed, by index."""
        return [index for index, term in enumerate(self.terms) if can_be_smoothed(term)]

    def smooth_kinks(self, width: Any) -> "FlatProblem":
        """The problem with its kinks smoothed over `width`, or as it is if that is zero."""
        if is_host() and not width:
            return self
        flat = self._variant(
            "kinks", width, lambda: {n: smoothed_term(self.terms[n], width) for n in self.kinked}
        )
        flat.sharp, flat.jumps, flat._stated_jumps = self, self.jumps, self._stated_jumps
        flat.kink_width = width
        flat.is_sharpened = self.is_sharpened | (width > 0)
        return flat

    def unsampled_linearizations(self, x: Array) -> dict[int, Linearization]:
        """Those of the exact terms and the short sums, by index, from one compiled call."""
        found = self.compiled(exact_linearizations, None, x) if self.unsampled else []
        return dict(zip(self.unsampled, found, strict=True))

    def no_moments(self) -> tuple[Moments, ...]:
        return tuple(no_moments(term, self.spreads) for term in self.terms)

    def weights(self, multipliers: Array, objective: Any = 1) -> list[Array]:
        """Each term's weights in the Lagrangian."""
        return [
            xp.full(1, objective, multipliers.dtype),
            *(multipliers[rows] for rows in self.slices),
        ]

    def representable(self, x: Array) -> Array:
        """`x` within the bounds, and rounded to each leaf's own dtype."""
        return self.flatten(self.unflatten(clip(x, self.box)))

    def subproblem(self, x: Array, linearization: ProblemLinearization) -> Subproblem:
        """The data of the prox-linear step from `x`."""
        box = None if self.box is None else self.box.around(x)
        return Subproblem(*linearization[1:], self.is_inequality, box)

    def as_stated(self, values: Array) -> Array:
        """The constraints' values with -inf again, in the place of a mean of its stand-in."""
        is_unlimited = self.is_inequality & (xp.abs(values / NO_LIMIT - 1) < 1e-3)
        return xp.where(is_unlimited, -np.inf, values)

    def by_name(self, stacked: Array, combine: Any = None) -> tuple[PyTree, PyTree]:
        """One number per constraint row, shaped and named like the equalities and inequalities.

        `combine` makes one number of those of a working set.
        """
        pairs = zip(self.constraints, self.slices, strict=True)
        parts = [stacked[rows].reshape(term.shape) for term, rows in pairs]
        for index in self.row_limits:
            parts[index - 1] = combine(parts[index - 1])
        return (
            named_like(self.problem.equality, parts[: self._equality_terms]),
            named_like(self.problem.inequality, parts[self._equality_terms :]),
        )

    def _sequence(self, index: int) -> RowSequence | None:
        term = self.terms[index]
        if isinstance(term, TailOracle):
            return tail_sequence(term, index, self.spreads)
        if isinstance(term, Statistic):
            return StatisticSequence(term, index, self.spreads)
        is_long = term.population > _ALWAYS_WHOLE_ROWS
        kind = DiskSequence if isinstance(term.source, DiskTable) else RowSequence
        return kind(term, index, self.spreads) if is_long else None

    def _refuse_large_jacobian(self) -> None:
        for label, term in zip(self.labels, self.terms, strict=True):
            means = term.term.fn.code.outputs.size
            if isinstance(term, Statistic) and means * self.n > MAX_JACOBIAN_ENTRIES:
                raise ValueError(
                    f"{label}: {means:,} means of {self.n:,} parameters need a Jacobian of more "
                    f"than {MAX_JACOBIAN_ENTRIES:,} entries. Let `fn` return fewer numbers."
                )
        dense = [n for n in range(1, len(self.terms)) if self.sequences[n] or not self.is_sparse]
        rows = sum(self.terms[index].size for index in dense)
        # A sampled term also keeps the covariance of its rows.
        width = max([self.n, *(term.size for term in self.constraints if term.source)])
        if rows * width > MAX_JACOBIAN_ENTRIES:
            size, label = max((self.terms[index].size, self.labels[index]) for index in dense)
            raise ValueError(
                f"{rows:,} constraints ({size:,} from {label}) on {self.n:,} "
                f"parameters need a dense Jacobian or covariance of {rows * width:,} entries, "
                f"and the limit is {MAX_JACOBIAN_ENTRIES:,}. State limits on single parameters as "
                "`bounds`, or merge constraints. Exact constraints may be sparse instead: call "
                "`solve` with `Auto`."
            )
