"""Residuals that allow for events so rare that the check's draws would not hold them."""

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


def allow_for_far_tails(
    flat: FlatProblem,
    x: Array,
    found: Residuals,
    draws: Array,
    key: Array,
    counts: Counts,
    is_due: Array,
) -> tuple[Residuals, Counts]:
    """Return residuals that are no less than what samples of so many `draws` may have missed.

    An ordinary tail adds far less than the confidence radius, and so changes nothing.
    """
    terms, weights = flat.stated_jumps.terms, flat.weights(found.multipliers)
    chosen = [index for index, term in enumerate(terms) if has_far_tails(term)]
    if not chosen:
        return found, counts

    def measure(none: Array) -> Array:
        gradient, values = 0 * x, [xp.zeros(term.size, x.dtype) for term in terms]
        words = key_words(key_for(CheckKey.EXTREMES, key))
        for index in chosen:
            group, share = TermGroup([terms[index]]), 1 / draws[index]
            part = group(measure_far_tails, None, x, weights[index], share, words)
            gradient, values[index] = gradient + part.gradient, part.values
        slack = xp.maximum(-found.values, 0) * flat.is_inequality
        unheld = xp.maximum(gradient - xp.abs(found.bound_multipliers), 0)
        unmet = xp.maximum(xp.concatenate(values)[1:] - slack, 0)
        return xp.array([norm(unheld), norm(unmet)], none.dtype)

    least = when(is_due, measure, xp.zeros(2, found.stationarity.dtype))
    spent = sum(count_extreme_draws(terms[index]) for index in chosen)
    return found._replace(
        stationarity=xp.maximum(found.stationarity, least[0]),
        violation=xp.maximum(found.violation, least[1]),
    ), charge(counts, is_due.astype("int32"), check_samples=spent)
