"""The sandwich covariance K⁻¹SK⁻¹ of a constrained M-estimator (Huber, 1967; Shapiro, 1991).

K is the KKT system, and S the covariance of the optimality conditions over samples of rows.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.linalg import cholesky, divide, dot, epsilon, irregular
from jaxpen._base.status import Status
from jaxpen._base.tree import all_finite
from jaxpen._nlp.influence import DRAWS, draws_for, effective_rows
from jaxpen._nlp.kink_curvature import REACH
from jaxpen._nlp.lagrangian import sampled_rows
from jaxpen._problem.problem import Problem
from jaxpen._result.result import Multipliers, Result
from jaxpen._sensitivity.fitting import fit_model
from jaxpen._sensitivity.pairing import Pairings, Tables, judge_pairing
from jaxpen._sensitivity.regularity import Defect, LocalModel
from jaxpen._sensitivity.report import Uncertainty
from jaxpen._sensitivity.variances import Variances
from jaxpen._sources.sources import Stream

_MOST_BLOCKS = 2**14
_NEGLIGIBLE_STEP = 1e-3
_FEWEST_EVENTS, _FEWEST_TAIL_ROWS = 5, 20
"""Of a `Chance`, and of a `CVaR`, whose 95% intervals cover about 90% with half as many."""


def sandwich(tables: Tables, problem: Problem, result: Result, key: Array) -> Uncertainty:
    """Return the standard errors of `result`."""
    blocks = _fresh_blocks(result)

    def typical_error(model: LocalModel) -> Array:
        return _typical_error(_sum([a.paired for a in _parts(tables, model, blocks)]).covariance)

    model = fit_model(problem, result, key, blocks, typical_error=typical_error)
    return _report(tables, model, result, _parts(tables, model, blocks))


def _parts(tables: Tables, model: LocalModel, blocks: Array) -> list[Pairings]:
    """Return what each group of tables adds to the variances, and then each expectation."""
    flat, parts = model.flat, []
    inverse = xp.split(model.system.inverse(sampled_rows(flat)), [flat.n], axis=1)
    streams = [((i,),) for i, term in enumerate(flat.terms) if isinstance(term.source, Stream)]
    for group in (*tables.groups, *streams):
        term = flat.terms[group[0][0]]
        rows = draws_for(term) * blocks.astype(flat.dtype) if group in streams else term.population
        mean = model.lagrangian.mean_over_scores(_mean_squares, group, model.multipliers, inverse)
        parts.append(jax.tree.map(lambda a, rows=rows: a / rows, mean))
    return parts


def _fresh_blocks(result: Result) -> Array:
    """At least as many fresh draws as the run had, so that they can measure its error."""
    spent = xp.asarray(result.counts.samples).astype(np.float32)
    blocks = xp.clip(xp.ceil(spent / DRAWS), 1, _MOST_BLOCKS).astype(np.int32)
    return xp.where(xp.asarray(result.status) == int(Status.CONVERGED), blocks, 1)


def _mean_squares(scores: list[Array], inverse: list[Array]) -> Pairings:
    """Return those of the rows' influences on the solution, with their blocks paired in each way.

    S is never formed: it has the square of the scores' condition number.
    """

    def squares(influence: tuple[Array, ...]) -> Variances:
        return Variances.of(*influence)

    influences = [(a[:, 0], *(dot(a[:, 1:], part) for part in inverse)) for a in scores]
    if len(scores) == 1:
        return Pairings(squares(influences[0]))
    shifted = [jax.tree.map(functools.partial(_shift, n), a) for n, a in enumerate(influences)]
    apart = _sum(list(map(squares, influences)))
    return Pairings(squares(_sum(influences)), apart, squares(_sum(shifted)))


def _shift(number: int, rows: Array) -> Array:
    """Return `rows` exchanged with near ones, in another way for each `number`."""
    own = np.arange(len(rows))
    return rows[np.where(own ^ number < len(own), own ^ number, own)]


def _sum(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *each: functools.reduce(xp.add, each), *trees)


def _report(
    tables: Tables, model: LocalModel, result: Result, parts: list[Pairings]
) -> Uncertainty:
    flat, scales = model.flat, model.scales
    of_run = [_error_of_run(model, xp.asarray(result.objective))] if flat.has_streams else []
    variances = _sum([*(part.paired for part in parts), *of_run])
    counts = [flat.terms[group[0][0]].population for group in tables.groups]
    defects = [
        model.defect(_typical_error(variances.covariance)),
        xp.where(all_finite(variances), Defect.NONE, Defect.NONFINITE),
        xp.where(_has_thin_tail(model), Defect.THIN_TAIL, Defect.NONE),
        xp.where(_is_unfinished(model, variances), Defect.UNFINISHED, Defect.NONE),
        judge_pairing(tables, parts[: len(counts)], counts, variances, scales),
    ]
    defect = xp.select([found != Defect.NONE for found in defects], defects, Defect.NONE)
    is_zeroed = _is_held_at_zero(model, variances)
    is_spread = ~(is_zeroed[:, None] | is_zeroed[None])
    variances = variances._replace(covariance=is_spread * variances.covariance)
    undetermined = xp.concatenate(model.system.undetermined())
    variances = variances._replace(
        multipliers=xp.where(undetermined, np.inf, variances.multipliers)
    )
    variances = jax.tree.map(lambda a: xp.where(defect == Defect.NONE, a, np.nan), variances)
    rows, bounds = xp.split(variances.multipliers**0.5, [flat.m])
    return Uncertainty(
        params=flat.unflatten(xp.sqrt(xp.diag(variances.covariance))),
        objective=xp.sqrt(variances.objective),
        multipliers=Multipliers(*flat.by_name(rows), flat.unflatten(bounds)),
        covariance=variances.covariance,
        _diagnosis={
            "defect": defect.astype(np.int32),
            "estimates": (result.params, result.objective, result.multipliers),
            "held": model.sides != 0,
            "zeroed": is_zeroed,
        },
    )


def _is_held_at_zero(model: LocalModel, variances: Variances) -> Array:
    """Return which parameters a kink holds at zero. Their error is only that of its smoothing."""
    reach = REACH * model.kinks.narrow if model.kinks else 0
    return (model.solution.x == 0) & (xp.diag(variances.covariance) < reach**2)


def _is_unfinished(model: LocalModel, variances: Variances) -> Array:
    """Return whether the run left an error that is well beyond the sampling error."""
    x_scale = model.scales.x
    # A perfect fit has no sampling error, and no run ends exactly on it.
    negligible = _NEGLIGIBLE_STEP * xp.abs(model.x / x_scale).max() * x_scale
    allowed = xp.maximum(2 * xp.sqrt(xp.diag(variances.covariance)), negligible)
    return (xp.abs(model.move) > allowed).any()


def _has_thin_tail(model: LocalModel) -> Array:
    """Return whether the solution rests on a tail that holds too few of its table's rows."""
    is_thin = [xp.array(False)]
    for index, rows in model.flat.tails.items():
        tail, is_active = rows.term.tail, model.flat.weights(model.rows)[index].any()
        share = min(tail.level, 1 - tail.level) if tail.is_chance else tail.level
        fewest = _FEWEST_EVENTS if tail.is_chance else _FEWEST_TAIL_ROWS
        is_thin.append(is_active & (share * effective_rows(rows.term) + 0.5 < fewest))
    return xp.array(is_thin).any()


def _error_of_run(model: LocalModel, objective: Array) -> Variances:
    """The square of the way from the result to the solution of the fresh draws.

    No method's own sample need be known for this, and what its tolerance left is included.
    """
    step, means = model.step, model.means
    least = means.objective + dot(means.gradient, step.x) / 2
    # The quadratic model's least value, by its optimality conditions.
    least += (dot(step.rows, means.values) - dot(step.bounds, step.x)) / 2
    multipliers = step.rows - model.solution.rows, step.bounds - model.solution.bounds
    changes = least - objective, model.on_free(model.move), xp.concatenate(multipliers)
    return Variances.of(*(change[None] for change in changes))


def _typical_error(covariance: Array) -> Array:
    """Return half of an error that has this `covariance`."""
    sizes = xp.sqrt(xp.diag(covariance))
    correlation = divide(covariance, sizes[:, None] * sizes[None])
    # Constraints make it singular.
    factor = cholesky(correlation + xp.diag(0 * sizes + epsilon(sizes) ** 0.5))
    return sizes * dot(factor, xp.sign(irregular(len(sizes), 0, sizes.dtype))) / 2
