"""The termination test, applied to the user's problem: the step's own, and the sample's noise."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import precision, xp
from jaxpen._base.linalg import divide, dot, norm, ratio
from jaxpen._methods.auto.continuation.growth import SIZE_MARGIN
from jaxpen._methods.auto.continuation.noise_scales import ERROR_SHARE, NoiseScales
from jaxpen._methods.auto.continuation.sample import Evaluation
from jaxpen._methods.auto.continuation.smoothing import counts_a_table, meets_shifts
from jaxpen._methods.auto.continuation.surrogate import Surrogate
from jaxpen._methods.auto.step.iteration import Progress
from jaxpen._methods.auto.step.kkt_error import CLEAR_OF_NOISE
from jaxpen._methods.auto.step.termination import (
    SLOW_CONTRACTION,
    FirstOrderTest,
    NewtonStep,
    TerminationScales,
)
from jaxpen._methods.protocol import Assessment
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.noise import growth_needed, sampling_noise

_LONGEST_UNTRIED_STEP = 0.05
"""Of the point's length. The last contraction predicts nothing for a longer step."""


class Accuracy(NamedTuple):
    """The result of the termination test, and what it asks of the sample and the smoothing."""

    assessment: Assessment
    solved: Array
    """Whether the point is accurate and within the tolerance, on the present sample."""
    lacking: Array
    """The factor by which each term's sample is too small for the tolerance."""
    may_settle: Array
    """False while some parameter has far more to gain on the present sample than its noise."""
    most_gap: Array
    """By how much smoothing may move the objective, beside what the draws can resolve."""


def assess_accuracy(
    nlp: Surrogate, evaluation: Evaluation, found: Progress, contraction: Array
) -> Accuracy:
    """Test the iterate. An untried step should leave the share `contraction` of the error."""
    flat, termination, proposal = nlp.flat, found.termination, found.proposal
    diagonal, rows = proposal.hessian.diagonal, nlp.sample.rows(nlp.size).astype(nlp.dtype)
    length, last = norm(proposal.newton_step), norm(proposal.last_step)
    is_shrinking = ((last == 0) | (length < SLOW_CONTRACTION * last)) & (found.idle == 0)
    step = NewtonStep(proposal.newton_step, proposal.decrement, is_shrinking)
    rounding = termination.measure_rounding(diagonal, found.idle)
    if flat.has_streams:
        sums = rounding.gradient_sums, termination.value_sums
        scales = NoiseScales(flat, termination, evaluation, diagonal, sums, rows)
        tol, allowed, lacking = _tolerance_on_draws(
            flat, evaluation, termination, scales, rounding.floor, rows
        )
        # A step from the last sample is returned untried, since trying it costs the most.
        is_last = (lacking.max() <= SIZE_MARGIN) & (not counts_a_table(flat))
        is_last &= length <= _LONGEST_UNTRIED_STEP * termination.length
        left = xp.where(is_last, contraction, 1)
        test = FirstOrderTest(tol, allowed, scales.shortfall(*step), left)
        noisiest, may_settle = scales.lacking.max(), scales.is_settled
        most_gap = termination.tol * scales.objective
    else:
        test = termination.first_order_test(step, diagonal, rounding, found.idle)
        lacking = _lacking_of_tables(flat, termination, rounding.gradient_sums, rows)
        noisiest, may_settle, most_gap = lacking.max(), xp.array(True), np.inf + termination.tol
    assessment, solved = termination.apply(test, rounding)
    multipliers = termination.kkt.unscaled.multipliers
    solved &= rounding.is_stalling | meets_shifts(
        flat, evaluation, multipliers, xp.less(test.left, 1)
    )
    is_quiet = ERROR_SHARE**2 * noisiest <= 1
    assessment = assessment._replace(accurate=assessment.accurate & is_quiet)
    return Accuracy(assessment, solved, lacking.astype(np.float32), may_settle, most_gap)


def _tolerance_on_draws(
    flat: FlatProblem,
    evaluation: Evaluation,
    termination: TerminationScales,
    scales: NoiseScales,
    floor: Array,
    rows: Array,
) -> tuple[Array, Array, Array]:
    """Return the tolerance, the error that leaves room for the check's, and the growth for that."""
    multipliers, relative = termination.kkt.unscaled.multipliers, termination.tol
    noise = sampling_noise(flat, evaluation.moments, multipliers, CLEAR_OF_NOISE, -1)
    wanted = termination.in_user_units(scales.gradient_scales, scales.values, with_held=True)
    # A smoothing's gap counts in the stationarity, and has the objective's units.
    is_smoothed = (flat.kink_width > 0) | (len(flat.tails) > flat.drawn_chances.sum())
    gap = is_smoothed * (scales.gap + dot(scales.gradient_scales, xp.abs(termination.point.x)))
    wanted = xp.hypot(relative * wanted, relative * xp.array([gap, 0 * gap]))
    # A residual with no scale, as the violation is without constraints, is exactly zero.
    wanted = xp.where(
        wanted > 0, wanted, xp.where(wanted.any(), wanted.max(), termination.goal.tol)
    )
    least, lacking = floor, scales.lacking
    if flat.drawn_chances.any():
        draws = xp.array([term.solved_draws for term in flat.terms], rows.dtype)
        # A `Chance` sets its own sample, and the default is what that can resolve.
        shares = xp.where(draws > 0, rows / xp.maximum(draws, 1), 0).astype(rows.dtype)
        resolved = xp.sqrt(dot(noise.stationarity, shares)) / ERROR_SHARE
        least = xp.maximum(floor, xp.array([resolved, 0 * resolved]))
        lacking = xp.where(draws > 0, SIZE_MARGIN * divide(1, shares), lacking)
    tol = termination.choose_tolerance(wanted, least)
    allowed = xp.maximum(ERROR_SHARE * tol, precision(tol).tiny ** 0.25)
    lacking = xp.maximum(lacking, growth_needed(noise, rows, allowed))
    return tol, xp.maximum(allowed, xp.minimum(floor, tol)), lacking


def _lacking_of_tables(
    flat: FlatProblem, termination: TerminationScales, gradient_sums: Array, rows: Array
) -> Array:
    if not any(flat.sequences):
        return 0 * rows
    (x, at), noise, gradient_scale = termination.point, termination.kkt.noise, norm(gradient_sums)
    relative = ratio(noise.values, norm(at.jacobian * x[None], axis=1) ** 2)
    by_term = [0 * gradient_scale, *(relative[part].max(initial=0) for part in flat.slices)]
    noise = noise._replace(
        stationarity=ratio(noise.stationarity, gradient_scale**2), violation=xp.array(by_term)
    )
    return growth_needed(noise, rows, xp.full(2, ERROR_SHARE * termination.tol))
