"""The smooth problem, and the point of it, whose quadratic model stands for a result.

Without kinks they are the problem and the result's point. With kinks, the smoothed solution's
derivative tends to that of the solution as the width falls, unless a kink is degenerate.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxpen._base.arrays import is_host, xp
from jaxpen._base.control import select, when, while_loop
from jaxpen._base.keys import key_words
from jaxpen._base.linalg import divide, norm
from jaxpen._base.status import Status
from jaxpen._base.tree import all_finite
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.influence import sharpen_slack, with_smoothing
from jaxpen._nlp.kink_curvature import KinkWidths, kernel_widths, with_kink_curvature
from jaxpen._nlp.lagrangian import Lagrangian
from jaxpen._nlp.route import flat_problem
from jaxpen._problem.box import clip
from jaxpen._problem.problem import Problem
from jaxpen._result.result import Result
from jaxpen._sensitivity.regularity import Defect, LocalModel
from jaxpen._sources.sources import Stream
from jaxpen._terms.jumping_term import JumpWidths
from jaxpen._verify.smoothing_gap import first_width, meets_kinks

_NARROW_POWER = 0.42
"""Of the rounding unit. A derivative errs by the width, and by the rounding over the width."""
_NARROWING = 4
"""From the width that is solved to the model's. A degenerate kink then drifts by about a half."""
_MOST_STEPS, _SOLVED_DRIFT = 16, 0.02
"""A step adds at most half to a kink's distance, so these suffice to leave its reach."""


class _Newton(NamedTuple):
    """The state of Newton's method on the smoothed problem."""

    x: Array
    multiplier_change: Array
    """What has been added to the result's multipliers."""
    steps: Array
    goes_on: Array


def fit_model(
    problem: Problem,
    result: Result,
    key: Array,
    blocks: Array | int = 1,
    *,
    typical_error: Callable[[LocalModel], Array] | None = None,
) -> LocalModel:
    """Return the model of `result`.

    Args:
        blocks: Those of draws for each expectation.
        typical_error: Gives a sampling error of the parameters, if the tables stand for a
            population.
    """
    lagrangian = functools.partial(
        Lagrangian, key=key, blocks=blocks, of_population=typical_error is not None
    )
    flat = with_smoothing(flat_problem(problem, result.params), result._diagnosis.get("smoothing"))
    point = flat.flatten(result.params)
    flat = flat.with_mixtures([fit.mixture for fit in flat.fit_mixtures(point, key)])
    flat = sharpen_slack(flat, result.constraints)
    flat = flat.smooth_jumps(jumps_of(flat, result))
    if not flat.kinked:
        return LocalModel(lagrangian(flat, flat, point), result)

    narrow = _narrow_width(flat, point, key)
    is_on_kink, _ = meets_kinks(flat, point[None], _NARROWING * narrow, key)
    sampled = [
        index
        for index in flat.kinked
        if isinstance(source := flat.terms[index].source, Stream) or (source and typical_error)
    ]
    plain = functools.cache(lambda: LocalModel(lagrangian(flat, flat, point), result))

    def hides_kinks(_: object) -> Array:
        # `where` and `maximum` also make smooth losses, such as Huber's, which a kernel would bias.
        return plain().defect(typical_error and typical_error(plain())) != Defect.NONE

    needs_smoothing = when(bool(sampled) and ~is_on_kink, hides_kinks, is_on_kink)
    if is_host() and not needs_smoothing:
        return plain()
    kernels = {n: kernel_widths(flat.terms[n], point, narrow, key_words(key)) for n in sampled}

    def smooth_over(width: Array) -> Callable[[Array, Array], LocalModel]:
        def scale(share: Array) -> KinkWidths:
            return KinkWidths(width, {n: [share * a for a in each] for n, each in kernels.items()})

        widths = scale(needs_smoothing)
        solved = flat.rebuild(with_kink_curvature(flat, scale(xp.array(False))))
        curved = flat.rebuild(with_kink_curvature(flat, widths)) if kernels else solved
        return lambda x, multiplier_change: LocalModel(
            lagrangian(solved, curved, x, is_stiff=True), result, multiplier_change, widths
        )

    # Near their kinks the smoothed solutions lie on a ray from the point, at one set of slopes.
    width, anchor = (result._diagnosis.get(f"kink_{name}", 0) for name in ("width", "anchor"))
    share = is_on_kink * divide(_NARROWING * narrow, xp.asarray(width, point.dtype))
    start = point + share * (xp.asarray(anchor, point.dtype) - point)
    is_due = is_on_kink & (xp.asarray(result.status) == int(Status.CONVERGED))
    x, multiplier_change = _solve_smoothed(smooth_over(_NARROWING * narrow), flat, start, is_due)
    # That ray leaves the solutions only at a degenerate kink, where the model then is not steady.
    return smooth_over(narrow)(point + (x - point) / _NARROWING, multiplier_change)


def jumps_of(flat: FlatProblem, result: Result) -> dict[int, JumpWidths]:
    """Return the smoothing of jumps on which the run ended, by term."""
    found = jax.tree.map(xp.asarray, result._diagnosis.get("jumps", {}))
    labels = enumerate(flat.labels)
    return {index: JumpWidths(**found[label]) for index, label in labels if label in found}


def _narrow_width(flat: FlatProblem, x: Array, key: Array) -> Array:
    size = norm(x) / flat.n**0.5
    distance = first_width(flat, x, xp.where(size > 0, size, 1), key)
    return xp.where(distance > 0, flat.epsilon**_NARROW_POWER * distance, flat.epsilon)


def _solve_smoothed(
    model_at: Callable[[Array, Array], LocalModel], flat: FlatProblem, x: Array, is_due: Array
) -> tuple[Array, Array]:
    """Take Newton steps from `x`, which find the slopes that the kinks have at the solution."""

    def step(now: _Newton) -> _Newton:
        model = model_at(now.x, now.multiplier_change)
        moved = clip(now.x + model.step.x, flat.box), model.step.rows - model.solution.rows
        is_finite, steps = all_finite(moved), now.steps + 1
        goes_on = is_finite & (model.drift() > _SOLVED_DRIFT) & (steps < _MOST_STEPS)
        return _Newton(*select(is_finite, moved, now[:2]), steps, goes_on)

    start = _Newton(x, xp.zeros(flat.m, x.dtype), xp.int32(0), is_due)
    return while_loop(lambda now: now.goes_on, step, start)[:2]
