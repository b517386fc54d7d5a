"""The sandwich covariance K⁻¹SK⁻¹ of a constrained M-estimator (Huber, 1967; Shapiro, 1991).

K is the Newton system, and S the covariance of the optimality conditions over samples of rows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import dot, eigh, irregular
from jaxpen._oracles.influence import DRAWS, draws_for
from jaxpen._oracles.lagrangian import Conditions, Lagrangian
from jaxpen._oracles.sources import Stream
from jaxpen._problem.problem import Problem
from jaxpen._result.result import Multipliers, Result
from jaxpen._sensitivity.regularity import Defect, Neighbourhood
from jaxpen._sensitivity.report import Uncertainty
from jaxpen._sensitivity.system import Triple

T = TypeVar("T")
Groups = tuple[tuple[int, ...], ...]
"""The tables, by their terms' indices, in groups that read the same rows."""

_MOST_BLOCKS = 2**14


class Spread(NamedTuple):
    covariance: Array
    objective: Array
    """A variance, like `multipliers`: those of the rows, then those of the bounds."""
    multipliers: Array

    @classmethod
    def of(cls, objective: Array, solution: Array, n: int) -> "Spread":
        """The mean squares of changes, one in each row."""
        x, multipliers = solution[:, :n], solution[:, n:]
        return cls(dot(x.T, x) / len(x), (objective**2).mean(), (multipliers**2).mean(0))


def sandwich(groups: Groups, problem: Problem, result: Result, key: Array) -> Uncertainty:
    blocks = fresh_blocks(result)
    near = Neighbourhood(problem, result, key, blocks, of_population=True)
    flat, response = near.flat, _response(near)

    def statistic(scores: Conditions) -> Spread:
        pushes = jnp.concatenate([scores.gradient, scores.values], axis=1)
        return Spread.of(scores.lagrangian, dot(pushes, response), flat.n)

    spread = over_samples(statistic, groups, near.lagrangian, near.multipliers, blocks)
    return reported(near, result, spread, _typical_error)


def fresh_blocks(result: Result) -> Array:
    """At least as many fresh draws as the run had, so that they can measure its error."""
    spent = jnp.asarray(result.counts.samples).astype(jnp.float32)
    blocks = jnp.clip(jnp.ceil(spent / DRAWS), 1, _MOST_BLOCKS).astype(np.int32)
    return jnp.where(result.success, blocks, 1)


def over_samples(
    statistic: Callable[[Conditions], T],
    groups: Groups,
    lagrangian: Lagrangian,
    multipliers: Array,
    blocks: Array,
) -> T:
    """For a `statistic` that is a mean square of scores, its value for the scores' means."""
    flat, parts = lagrangian.flat, []
    streams = [(i,) for i, term in enumerate(flat.terms) if isinstance(term.source, Stream)]
    for group in (*groups, *streams):
        term = flat.terms[group[0]]
        rows = draws_for(term) * blocks.astype(flat.dtype) if group in streams else term.population
        mean = lagrangian.mean_over_scores(statistic, group, multipliers)
        parts.append(jax.tree.map(lambda a, rows=rows: a / rows, mean))
    return jax.tree.map(lambda *each: functools.reduce(jnp.add, each), *parts)


def reported(
    near: Neighbourhood,
    result: Result,
    spread: Spread,
    typical_error: Callable[[Array, Array], Array],
) -> Uncertainty:
    flat = near.flat
    if flat.has_streams:
        spread = jax.tree.map(xp.add, spread, _error_of_run(near, xp.asarray(result.objective)))
    defect = near.defect(typical_error(spread.covariance, near.matrices.scales.x))
    spread = jax.tree.map(lambda a: xp.where(defect == Defect.NONE, a, np.nan), spread)
    undetermined = xp.concatenate(near.system.undetermined())
    rows, bounds = xp.split(xp.where(undetermined, np.nan, spread.multipliers**0.5), [flat.m])
    return Uncertainty(
        params=flat.unflatten(xp.sqrt(xp.diag(spread.covariance))),
        objective=xp.sqrt(spread.objective),
        multipliers=Multipliers(*flat.by_name(rows), flat.unflatten(bounds)),
        covariance=spread.covariance,
        _diagnosis={
            "defect": defect,
            "estimates": (result.params, result.objective, result.multipliers),
            "held": near.sides != 0,
        },
    )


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
