"""Residuals that allow for events so rare that the check's draws would not hold them."""

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import when
from jaxpen._base.counts import Counts, charge
from jaxpen._base.keys import CheckKey, key_for, key_words
from jaxpen._base.linalg import norm
from jaxpen._nlp.flat import FlatProblem
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.extreme_draws import count_extreme_draws, has_far_tails, measure_far_tails
from jaxpen._verify.residuals import Residuals

# Once a run has seen an event, its default tolerance may grow to about this share of its effect.
_ALLOWED_SHARE = 0.04


def allow_for_far_tails(
    flat: FlatProblem,
    x: Array,
    found: Residuals,
    draws: Array,
    budget: Array,
    key: Array,
    counts: Counts,
    is_due: Array,
) -> tuple[Residuals, Array | None, Counts]:
    """Return residuals that are no less than what samples of so many `draws` may have missed.

    An ordinary tail adds far less than the confidence radius, and so changes nothing. The second
    output is each term's part of both residuals: beyond the draws, and beyond the whole `budget`.
    """
    terms, weights = flat.stated_jumps.terms, flat.weights(found.multipliers)
    chosen = [index for index, term in enumerate(terms) if has_far_tails(term)]
    if not chosen:
        return found, None, counts
    slack = xp.maximum(-found.values, 0) * flat.is_inequality
    # The objective's value has no limit to break.
    slacks = [np.inf, *(slack[rows] for rows in flat.slices)]

    def measure(nothing: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient, parts = 0 * x, list(nothing[1])
        words = key_words(key_for(CheckKey.EXTREMES, key))
        for index in chosen:
            shares = 1 / xp.array([draws[index], budget], x.dtype)
            group = TermGroup([terms[index]])
            part = group(measure_far_tails, None, x, weights[index], shares, words)
            sizes = [
                [found.measure_unheld(slopes), norm(xp.maximum(values - slacks[index], 0))]
                for slopes, values in zip(*part, strict=True)
            ]
            gradient, parts[index] = gradient + part.gradient[0], xp.array(sizes, dtype)
        by_term = xp.stack(parts)
        return xp.array([found.measure_unheld(gradient), norm(by_term[:, 0, 1])], dtype), by_term

    dtype = found.stationarity.dtype
    least, by_term = when(
        is_due, measure, (xp.zeros(2, dtype), xp.zeros((len(terms), 2, 2), dtype))
    )
    spent = sum(count_extreme_draws(terms[index]) for index in chosen)
    found = found._replace(
        stationarity=xp.maximum(found.stationarity, least[0]),
        violation=xp.maximum(found.violation, least[1]),
    )
    return found, by_term, charge(counts, is_due.astype("int32"), check_samples=spent)


def exceed_tolerance(parts: Array, found: Residuals, tol: Array) -> Array:
    """Return whether each term's part beyond the draws, and its part beyond the budget, matter."""
    beyond_draws, beyond_budget = parts[:, 0], parts[:, 1]
    allowed = xp.maximum(tol, _ALLOWED_SHARE * xp.array([found.stationarity, found.violation]))
    return xp.stack([beyond_draws > tol[None], beyond_budget > allowed[None]], axis=1).any(axis=-1)
