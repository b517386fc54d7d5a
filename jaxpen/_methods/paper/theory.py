"""The settings under which the paper's complexity bounds are proved."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpen._base.tree import is_traced
from jaxpen._methods.paper.epochs import MAX_STEPS
from jaxpen._methods.paper.estimators import MAX_ANCHOR_SIZE, MAX_BATCH_SIZE
from jaxpen._problem.forms import row_count
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import Expectation, FiniteSum
from jaxpen._problem.validation import require_between

_MAY_BE_ZERO = ("objective_gap", "gradient_lipschitz", "jacobian_lipschitz")


class Constants(NamedTuple):
    """The constants of Assumptions 1.1 to 1.3 and 4.1, as `from_theory` describes them."""

    objective_gap: float
    gradient_lipschitz: float
    jacobian_lipschitz: float
    value_bound: float
    gradient_bound: float | None
    jacobian_bound: float | None
    gradient_noise: float | None
    value_noise: float | None
    jacobian_noise: float | None
    least_singular_value: float | None

    def require(self, name: str, reason: str) -> float:
        if getattr(self, name) is None:
            raise ValueError(f"from_theory needs `{name}`, because {reason}.")
        return getattr(self, name)


class _Sizes(NamedTuple):
    """One round, in floats: the numbers may be too large for anything else."""

    epochs: float
    length: float
    batch_sizes: tuple[float, ...] = (1, 1, 1)
    anchor_sizes: tuple[float, ...] = (1, 1, 1)


# Overflow gives infinity, which is refused like any other number that is too large.
@np.errstate(over="ignore", under="ignore", divide="ignore", invalid="ignore")
def settings_from_theory(
    problem: Problem,
    constants: Constants,
    epsilon: float,
    penalty: float | None,
    max_work: float,
    *,
    growth: float,
    normal_weight: float,
    steering: float,
) -> dict[str, Any]:
    """The keywords of `ExactPenalty` that the theory fixes."""
    constants = _check_constants(constants)
    epsilon = _number("epsilon", epsilon, high=1)
    require_between("max_work", max_work, 0, closed=True)
    if (penalty is None) == (constants.least_singular_value is None):
        raise ValueError(
            "from_theory needs either `penalty`, to solve one subproblem to epsilon, or "
            "`least_singular_value`, from which it finds a penalty that is large enough."
        )
    if penalty is None:
        # The first round multiplies ρ₀ ≥ 1 by the growth.
        rho = max(sufficient_penalty(constants, normal_weight, steering), np.float64(growth))
    else:
        rho = _number("penalty", penalty)
    step_size = 1 / (8 * (rho * constants.jacobian_lipschitz + constants.gradient_lipschitz))
    gap = constants.objective_gap + rho * constants.value_bound
    if penalty is None:
        ratio = violation_ratio(constants, rho, step_size, gap, normal_weight * steering)
        epsilon /= max(1, ratio)

    objective, *constraints = (term for _, term in labelled_terms(problem))
    sampled = [term for term in constraints if isinstance(term, FiniteSum | Expectation)]
    sampled_objective = isinstance(objective, FiniteSum | Expectation)
    terms = [objective] * sampled_objective + sampled
    has_expectation = any(isinstance(term, Expectation) for term in terms)

    def rows(sizes: tuple[float, ...]) -> float:
        return sampled_objective * sizes[0] + len(sampled) * (sizes[1] + sizes[2])

    if has_expectation:
        plan = _spider_plan(constants, rho, step_size, gap, epsilon, sampled_objective, sampled)
        work = plan.epochs * (rows(plan.anchor_sizes) + (plan.length - 1) * rows(plan.batch_sizes))
    elif terms:
        counts = [row_count(term.data) for term in terms]
        plan = _svrg_plan(max(counts), step_size, gap, epsilon)
        work = plan.epochs * (sum(counts) + (plan.length - 1) * rows(plan.batch_sizes))
    else:
        # Section 5.3.
        plan = _Sizes(1, _whole(4 * gap / (step_size * epsilon**2)))
        work = plan.length
    _refuse_too_much(plan, work, "samples" if terms else "steps", max_work)

    radii = (constants.gradient_bound, constants.value_bound, constants.jacobian_bound)
    return {
        "step_size": float(step_size),
        "initial_penalty": float(rho / growth),
        "epochs": int(plan.epochs),
        "epoch_length": int(plan.length),
        "batch_size": tuple(map(int, plan.batch_sizes)),
        "anchor_size": tuple(map(int, plan.anchor_sizes)),
        "estimator": "spider" if has_expectation else None,
        "truncation": tuple(math.inf if radius is None else float(radius) for radius in radii),
    }


def sufficient_penalty(constants: Constants, normal_weight: float, steering: float) -> float:
    """ρ_max of section 4, at which test (2.5) holds at every point."""
    gradient, jacobian, singular = _bounds(constants)
    rise = (normal_weight * constants.value_bound + gradient * jacobian) / singular**2
    return rise / (1 - steering)


def violation_ratio(
    constants: Constants, penalty: float, step_size: float, gap: float, steered: float
) -> float:
    """M₂ + √Q₂ of equation (4.3): the violation's bound over the subproblem's accuracy."""
    gradient, jacobian, _ = _bounds(constants)
    scale = _theorem_scale(gap, penalty)
    value_error = np.sqrt((8 + scale) / 288) * step_size / (scale * penalty)
    return (gradient / penalty + jacobian) / steered + value_error


def _bounds(constants: Constants) -> tuple[float, ...]:
    names = ("gradient_bound", "jacobian_bound", "least_singular_value")
    return tuple(constants.require(name, "the penalty is found from it") for name in names)


def _theorem_scale(gap: float, penalty: float) -> float:
    """C₁ of Theorem 3.1, whose step size makes Γ = 1/8."""
    return 24 * (gap / penalty + 4)


def _spider_plan(
    constants: Constants,
    penalty: float,
    step_size: float,
    gap: float,
    epsilon: float,
    sampled_objective: bool,
    sampled_constraints: list[Any],
) -> _Sizes:
    """Theorem 3.1, with the batches of Lemma 3.4."""
    scale = _theorem_scale(gap, penalty)
    length = _whole(np.sqrt(scale * penalty / step_size) / epsilon)
    accuracy = step_size / scale * epsilon**2  # ε̃²

    def variance_over(noise: str, lipschitz: str) -> float:
        variance = constants.require(noise, "that term is sampled") ** 2
        if variance and not getattr(constants, lipschitz):
            raise ValueError(
                f"Lemma 3.4 divides {noise} by {lipschitz}, which is 0. Any positive number is "
                "also a bound, so give one."
            )
        return variance and variance / getattr(constants, lipschitz)

    anchors, batches = [1.0] * 3, [1.0] * 3
    if sampled_objective:
        anchors[0] = 2.5 * variance_over("gradient_noise", "gradient_lipschitz") / accuracy
        batches[0] = 60 * length * step_size * constants.gradient_lipschitz
    if sampled_constraints:
        noise = constants.require("value_noise", "that term is sampled")
        slope = constants.require("jacobian_bound", "a constraint is sampled")
        anchors[1] = 36 * (penalty * noise / accuracy) ** 2
        batches[1] = 72 * step_size * penalty * length * slope**2 / (accuracy / (4 * penalty))
        anchors[2] = (
            2.5 * penalty * variance_over("jacobian_noise", "jacobian_lipschitz") / accuracy
        )
        batches[2] = 60 * length * step_size * penalty * constants.jacobian_lipschitz
    return _Sizes(length, length, tuple(map(_whole, batches)), tuple(map(_whole, anchors)))


def _svrg_plan(rows: int, step_size: float, gap: float, epsilon: float) -> _Sizes:
    """Propositions 5.1 and 5.2. The printed τ is 0 up to 32 rows, and an epoch needs one step."""
    length = max(1, -(-_fifth_root(rows) // 2) - 1)
    small, large = _fifth_root(2**5 * rows**2), _fifth_root(4**5 * rows**4)
    epochs = _whole(82 * gap / (length * step_size * epsilon**2))
    return _Sizes(epochs, length, (small, large, small))


def _fifth_root(number: int) -> int:
    """Rounded up, exactly: in floats 1024 ** 0.2 is above 4."""
    root = round(number**0.2)
    return root + (root**5 < number)


def _whole(size: float) -> float:
    return np.maximum(np.ceil(size), 1)


def _refuse_too_much(plan: _Sizes, work: float, unit: str, max_work: float) -> None:
    for amount, what, limit in (
        (work, f"{unit} in each round", max_work),
        (plan.epochs * plan.length, "steps in each round", MAX_STEPS),
        (max(plan.anchor_sizes), "rows in one anchor", MAX_ANCHOR_SIZE),
        (max(plan.batch_sizes), "rows in one inner batch", MAX_BATCH_SIZE),
    ):
        if not amount <= limit:
            number = f"{amount:.3g}" if np.isfinite(amount) else "over 1e308"
            name = "max_work" if limit is max_work else "the limit"
            raise ValueError(
                f"The theory's settings call for {number} {what}, and {name} is {limit:.3g}. They "
                "are worst-case bounds. Raise epsilon, or use Auto() or your own settings for "
                "ExactPenalty: the result is checked in the same way."
            )


def _check_constants(constants: Constants) -> Constants:
    checked: dict[str, Any] = {
        name: _number(name, value, may_be_zero=name in _MAY_BE_ZERO or name.endswith("_noise"))
        for name, value in constants._asdict().items()
        if value is not None or name in (*_MAY_BE_ZERO, "value_bound")
    }
    if not checked["gradient_lipschitz"] + checked["jacobian_lipschitz"]:
        raise ValueError(
            "gradient_lipschitz and jacobian_lipschitz are both 0, so the step size would be "
            "infinite. Any positive number is also a bound, so give one."
        )
    return constants._replace(**checked)


def _number(name: str, value: Any, high: float = math.inf, may_be_zero: bool = False) -> float:
    if is_traced(value):
        raise TypeError(f"{name} sets the batch sizes, so it cannot be traced. Pass a number.")
    require_between(
        name, value, 0, np.finfo(float).max if may_be_zero else high, closed=may_be_zero
    )
    return np.float64(value)
