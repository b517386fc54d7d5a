"""The sandwich covariance where K is sparse: S is factored, and K is solved for each factor.

Only the sampled terms have scores, so S is found on a problem that has no other constraint.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxpen._base.linalg import divide, dot, epsilon, irregular
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.lagrangian import Conditions, Lagrangian
from jaxpen._problem.problem import Problem, with_terms
from jaxpen._problem.terms import Exact, is_exact
from jaxpen._result.result import Result
from jaxpen._sensitivity.pairing import Pairings, Tables
from jaxpen._sensitivity.regularity import Neighbourhood
from jaxpen._sensitivity.report import Uncertainty
from jaxpen._sensitivity.sandwich import over_samples, reported
from jaxpen._sensitivity.spread import Spread
from jaxpen._sensitivity.system import Triple


def sampled_rows(flat: FlatProblem) -> np.ndarray:
    return np.repeat(
        [t.source is not None for t in flat.constraints], [t.size for t in flat.constraints]
    )


def score_squares(
    tables: Tables, problem: Problem, params: Any, multipliers: Array, key: Array, blocks: Array
) -> list[Pairings]:
    """The covariance of the Lagrangian, its gradient and the sampled rows with `multipliers`."""

    def emptied(label: str, term: Any) -> Any:
        is_kept = label == "objective" or not is_exact(term)
        return term if is_kept else Exact(lambda *_: jnp.zeros(0, multipliers.dtype), ())

    def statistic(scores: Conditions) -> Array:
        joined = jnp.concatenate([scores.lagrangian[:, None], *scores[1:]], axis=1)
        return dot(joined.T, joined) / len(joined)

    flat = FlatProblem(with_terms(problem, emptied), params)
    lagrangian = Lagrangian(
        flat, key, flat.flatten(params), blocks, dense=False, of_population=True
    )
    return over_samples(statistic, tables, lagrangian, multipliers, blocks)


def sparse_sandwich(
    tables: Tables, near: Neighbourhood, result: Result, squares: list[Pairings]
) -> Uncertainty:
    parts = jax.tree.map(lambda a: _propagate(near, np.asarray(a, np.float64)), squares)
    return reported(tables, near, result, parts, _typical_error)


def _propagate(near: Neighbourhood, squares: np.ndarray) -> Spread:
    n, values, is_sampled = near.flat.n, np.zeros(near.flat.m), sampled_rows(near.flat)
    changes, variances = [np.zeros(n)], np.zeros(near.flat.m + n)
    for push in _factors(squares[1:, 1:]):
        values[is_sampled] = push[n:]
        change, *others = near.system.nearest(Triple(push[:n], values, 0 * near.x))  # type: ignore[arg-type]
        changes.append(np.asarray(change))
        variances += np.concatenate(others) ** 2
    moves: Any = np.array(changes)
    return Spread(moves.T @ moves, squares[0, 0], variances)  # type: ignore[arg-type]


def _factors(covariance: Any) -> np.ndarray:
    """Rows whose outer products sum to `covariance`: as few as its rank, by pivoted Cholesky."""
    sizes = np.sqrt(covariance.diagonal())
    inverse = divide(1, sizes)
    correlation = np.nan_to_num(covariance * inverse[None] * inverse[:, None])
    upper, order, rank, _ = scipy.linalg.lapack.dpstrf(correlation, tol=100 * epsilon(sizes))
    return np.triu(upper[:rank])[:, np.argsort(order)] * sizes[None]


def _typical_error(covariance: Array, units: Array) -> Array:
    """Half a standard deviation of one irregular combination, and what goes with it."""
    combination = irregular(len(units), 0, units.dtype) * units
    change = dot(covariance, combination)
    return divide(change, 2 * np.sqrt(dot(change, combination)))  # type: ignore[arg-type]
