"""The sandwich covariance K⁻¹SK⁻¹ of a constrained M-estimator (Huber, 1967; Shapiro, 1991).

K is the Newton system, and S the covariance of the optimality conditions over samples of rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot, eigh, irregular
from jaxpen._base.tree import all_finite
from jaxpen._nlp.influence import DRAWS, draws_for, effective_rows
from jaxpen._nlp.lagrangian import Conditions, Lagrangian
from jaxpen._problem.problem import Problem
from jaxpen._result.result import Multipliers, Result
from jaxpen._sensitivity.pairing import Pairings, Tables, judge_pairing
from jaxpen._sensitivity.regularity import Defect, Neighbourhood
from jaxpen._sensitivity.report import Uncertainty
from jaxpen._sensitivity.spread import Spread
from jaxpen._sensitivity.system import Triple
from jaxpen._sources.sources import Stream

_MOST_BLOCKS = 2**14
_NEGLIGIBLE_STEP = 1e-3
_FEWEST_EVENTS, _FEWEST_TAIL_ROWS = 5, 20
"""Of a `Chance`, and of a `CVaR`, whose 95% intervals cover about 90% with half as many."""


def sandwich(tables: Tables, problem: Problem, result: Result, key: Array) -> Uncertainty:
    blocks = fresh_blocks(result)
    near = Neighbourhood(problem, result, key, blocks, of_population=True)
    flat, response = near.flat, _response(near)

    def statistic(scores: Conditions) -> Spread:
        pushes = jnp.concatenate([scores.gradient, scores.values], axis=1)
        return Spread.of(scores.lagrangian, dot(pushes, response), flat.n)

    parts = over_samples(statistic, tables, near.lagrangian, near.multipliers, blocks)
    return reported(tables, near, result, parts, _typical_error)


def fresh_blocks(result: Result) -> Array:
    """At least as many fresh draws as the run had, so that they can measure its error."""
    spent = jnp.asarray(result.counts.samples).astype(jnp.float32)
    blocks = jnp.clip(jnp.ceil(spent / DRAWS), 1, _MOST_BLOCKS).astype(np.int32)
    return jnp.where(result.success, blocks, 1)


def over_samples(
    statistic: Callable[[Conditions], Any],
    tables: Tables,
    lagrangian: Lagrangian,
    multipliers: Array,
    blocks: Array,
) -> list[Pairings]:
    """For a `statistic` that is a mean square of scores, its values for the scores' means.

    There is one for each group of tables, and then one for each expectation.
    """

    def pair(scores: list[Conditions]) -> Pairings:
        if len(scores) == 1:
            return Pairings(statistic(scores[0]))
        shifted = [jax.tree.map(functools.partial(_shift, n), a) for n, a in enumerate(scores)]
        apart = _sum(list(map(statistic, scores)))
        return Pairings(statistic(_sum(scores)), apart, statistic(_sum(shifted)))

    flat, parts = lagrangian.flat, []
    streams = [((i,),) for i, term in enumerate(flat.terms) if isinstance(term.source, Stream)]
    for group in (*tables.groups, *streams):
        term = flat.terms[group[0][0]]
        rows = draws_for(term) * blocks.astype(flat.dtype) if group in streams else term.population
        mean = lagrangian.mean_over_scores(pair, group, multipliers)
        parts.append(jax.tree.map(lambda a, rows=rows: a / rows, mean))
    return parts


def _shift(number: int, rows: Array) -> Array:
    """Return `rows` exchanged with near ones, in another way for each `number`."""
    own = np.arange(len(rows))
    return rows[np.where(own ^ number < len(own), own ^ number, own)]


def _sum(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *each: functools.reduce(xp.add, each), *trees)


def reported(
    tables: Tables,
    near: Neighbourhood,
    result: Result,
    parts: list[Pairings],
    typical_error: Callable[[Array, Array], Array],
) -> Uncertainty:
    flat, scales = near.flat, near.matrices.scales
    of_run = [_error_of_run(near, xp.asarray(result.objective))] if flat.has_streams else []
    spread = _sum([*(part.paired for part in parts), *of_run])
    counts = [flat.terms[group[0][0]].population for group in tables.groups]
    defects = [
        near.defect(typical_error(spread.covariance, scales.x)),
        xp.where(all_finite(spread), Defect.NONE, Defect.NONFINITE),
        xp.where(_has_thin_tail(near), Defect.THIN_TAIL, Defect.NONE),
        xp.where(_is_unfinished(near, spread), Defect.UNFINISHED, Defect.NONE),
        judge_pairing(tables, parts[: len(counts)], counts, spread, scales),
    ]
    defect = xp.select([found != Defect.NONE for found in defects], defects, Defect.NONE)
    undetermined = xp.concatenate(near.system.undetermined())
    spread = spread._replace(multipliers=xp.where(undetermined, np.inf, spread.multipliers))
    spread = jax.tree.map(lambda a: xp.where(defect == Defect.NONE, a, np.nan), spread)
    rows, bounds = xp.split(spread.multipliers**0.5, [flat.m])
    return Uncertainty(
        params=flat.unflatten(xp.sqrt(xp.diag(spread.covariance))),
        objective=xp.sqrt(spread.objective),
        multipliers=Multipliers(*flat.by_name(rows), flat.unflatten(bounds)),
        covariance=spread.covariance,
        _diagnosis={
            "defect": defect.astype(np.int32),
            "estimates": (result.params, result.objective, result.multipliers),
            "held": near.sides != 0,
        },
    )


def _is_unfinished(near: Neighbourhood, spread: Spread) -> Array:
    """Return whether the run left an error that is well beyond the sampling error."""
    units = near.matrices.scales.x
    # A perfect fit has no sampling error, and no run ends exactly on it.
    negligible = _NEGLIGIBLE_STEP * xp.abs(near.x * units).max() / units
    allowed = xp.maximum(2 * xp.sqrt(xp.diag(spread.covariance)), negligible)
    return (xp.abs(near.step.x) > allowed).any()


def _has_thin_tail(near: Neighbourhood) -> Array:
    """Return whether the solution rests on a tail that holds too few of its table's rows."""
    is_thin = [xp.array(False)]
    for index, rows in near.flat.tails.items():
        tail, is_active = rows.term.tail, near.flat.weights(near.rows)[index].any()
        share = min(tail.level, 1 - tail.level) if tail.is_chance else tail.level
        fewest = _FEWEST_EVENTS if tail.is_chance else _FEWEST_TAIL_ROWS
        is_thin.append(is_active & (share * effective_rows(rows.term) + 0.5 < fewest))
    return xp.array(is_thin).any()


def _response(near: Neighbourhood) -> Array:
    """K⁻¹: how the solution and its multipliers move, for each entry of the conditions."""
    n, m = len(near.x), len(near.multipliers)

    def column(push: Array) -> Array:
        return jnp.concatenate(near.system.nearest(Triple(push[:n], push[n:], 0 * near.x)))

    return jax.vmap(column)(jnp.eye(n + m, dtype=near.x.dtype))


def _error_of_run(near: Neighbourhood, objective: Array) -> Spread:
    """The square of the way from the result to the solution of the fresh draws.

    No method's own sample need be known for this, and what its tolerance left is included.
    """
    step, means = near.step, near.means
    least = means.objective + dot(means.gradient, step.x) / 2
    # The quadratic model's least value, by its optimality conditions.
    least += (dot(step.rows, means.values) - dot(step.bounds, step.x)) / 2
    multipliers = step.rows - near.solution.rows, step.bounds - near.solution.bounds
    change = xp.concatenate([near.on_free(step.x), *multipliers])
    return Spread.of((least - objective)[None], change[None], len(near.x))


def _typical_error(covariance: Array, units: Array) -> Array:
    """Half a standard deviation along each principal axis."""
    variances, axes = eigh(covariance * units[:, None] * units[None])
    signs = jnp.sign(irregular(len(units), 0, units.dtype))
    return dot(axes, signs * jnp.sqrt(jnp.maximum(variances, 0))) / units / 2
