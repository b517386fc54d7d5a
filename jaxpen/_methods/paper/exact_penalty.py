"""The paper's method: Algorithm 2.1 around the epochs of Algorithm 3.1."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.control import select, when
from jaxpen._base.counts import Counts, charge
from jaxpen._base.keys import as_threefry
from jaxpen._base.status import RUNNING, Status
from jaxpen._base.tree import PyTree, all_finite
from jaxpen._linalg.penalty import PenaltyTest, penalty_test, raise_penalty
from jaxpen._methods.paper.epochs import MAX_STEPS, Iterate, Schedule, run_epochs
from jaxpen._methods.paper.estimators import MAX_ANCHOR_SIZE, MAX_BATCH_SIZE, Estimator
from jaxpen._methods.paper.theory import Constants, settings_from_theory
from jaxpen._methods.protocol import Goal, Info
from jaxpen._methods.settings import checked_sizes, one_per_oracle, static
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.box import clip
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.statement import checked_terms, refuse_statistics
from jaxpen._problem.terms import Expectation
from jaxpen._problem.validation import checked_count, checked_params, require_between
from jaxpen._verify.residuals import Residuals, residuals_at

# The paper has no verdict of failure. These decide INFEASIBLE and STALLED.
_PATIENCE, _LEAST_REDUCIBLE_SHARE, _ROUNDING_ERRORS = 3, 1e-3, 4


class ExactPenaltyState(NamedTuple):
    params: PyTree
    counts: Counts
    key: Array
    start: Array
    """Where the next subproblem starts."""
    penalty: Array
    """The penalty of the next subproblem, once `started`."""
    started: Array
    goal: Goal
    fruitless: Array
    """The rounds in a row that ended at a least violation, or made no progress."""
    next_samples: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ExactPenalty:
    """The exact penalty method of Cui, Shi, Wang and Xiao (2025), Algorithms 2.1 and 3.1.

    One iteration solves one penalty subproblem, by `epochs × epoch_length` prox-linear steps.

    Attributes:
        step_size: γ.
        initial_penalty: ρ₀. The first iteration always raises it.
        growth: β > 1, the least factor by which the penalty rises.
        normal_weight: α in (0, 1).
        steering: ζ in (0, 1).
        epochs: T.
        epoch_length: τ.
        batch_size: The rows per sampled term in an inner step: one number, or three, for the
            gradient, the constraint values and the Jacobian.
        anchor_size: The same for the first step of a SPIDER epoch. SVRG uses all the rows.
        estimator: By default SVRG for a `FiniteSum` and SPIDER for an `Expectation`. `"spider"`
            uses SPIDER for both; `"svrg"` refuses an `Expectation`.
        truncation: The radii (G, M, L_c) of the balls on which the estimates of the gradient, the
            values and the Jacobian are projected; one radius for all three; or None.
        stop: `"paper"` ends when test (2.5) holds. `"kkt"` then keeps the penalty and goes on until
            the residuals are within the tolerance.
    """

    step_size: ArrayLike = 1e-3
    initial_penalty: ArrayLike = 1.0
    growth: ArrayLike = 1.2
    normal_weight: ArrayLike = 0.8
    steering: ArrayLike = 0.8
    epochs: int = static(2)
    epoch_length: int = static(25)
    batch_size: int | tuple[int, int, int] = static(32)
    anchor_size: int | tuple[int, int, int] = static(512)
    estimator: Literal["spider", "svrg"] | None = static(None)
    truncation: ArrayLike | tuple[ArrayLike, ArrayLike, ArrayLike] | None = None
    stop: Literal["kkt", "paper"] = static("kkt")

    @classmethod
    def from_theory(
        cls,
        problem: Problem,
        *,
        epsilon: float,
        objective_gap: float,
        gradient_lipschitz: float,
        jacobian_lipschitz: float,
        value_bound: float,
        gradient_bound: float | None = None,
        jacobian_bound: float | None = None,
        gradient_noise: float | None = None,
        value_noise: float | None = None,
        jacobian_noise: float | None = None,
        penalty: float | None = None,
        least_singular_value: float | None = None,
        growth: float = 1.2,
        normal_weight: float = 0.8,
        steering: float = 0.8,
        stop: Literal["kkt", "paper"] = "kkt",
        max_work: float = 1e12,
    ) -> "ExactPenalty":
        """The settings that the paper's proofs call for, from the problem's constants.

        They are those of Lemma 3.4 and Theorem 3.1 if a term is an `Expectation`, else those of
        Propositions 5.1 and 5.2 if one is a `FiniteSum`, else those of section 5.3. Give either
        `penalty` or `least_singular_value`. A constant is required only if the settings use it.

        Args:
            problem: Only the kinds and the sizes of its terms are read.
            epsilon: ε in (0, 1), the accuracy to guarantee.
            objective_gap: A bound on f(x₀) − inf f.
            gradient_lipschitz: L_f, the mean-square Lipschitz constant of the sampled gradient.
            jacobian_lipschitz: L_J, the same for the constraints' Jacobian.
            value_bound: M ≥ ‖c(x)‖.
            gradient_bound: G ≥ ‖∇f(x)‖.
            jacobian_bound: L_c, the mean-square Lipschitz constant of the sampled constraints. It
                must also bound the Jacobian's Frobenius norm.
            gradient_noise: σ_f, the standard deviation of one sample's gradient.
            value_noise: σ_c, the same for the constraints' values.
            jacobian_noise: σ_J, the same for their Jacobian.
            penalty: ρ. The first subproblem is then solved to ε, unless rule (2.6) asks for more.
            least_singular_value: ν, a lower bound for the Jacobian. It gives a ρ that passes test
                (2.5) anywhere, so that one round reaches an ε-KKT point (Theorem 4.1).
            growth: As for `ExactPenalty`.
            normal_weight: As for `ExactPenalty`.
            steering: As for `ExactPenalty`.
            stop: As for `ExactPenalty`.
            max_work: The most samples that a round may take; with exact terms, the most steps.

        Raises:
            ValueError: If a round needs more than `max_work`. The message gives the number.
        """
        rule: dict[str, Any] = dict(growth=growth, normal_weight=normal_weight, steering=steering)
        cls(**rule, stop=stop)._validate(checked_terms(problem))
        constants = Constants(
            objective_gap=objective_gap,
            gradient_lipschitz=gradient_lipschitz,
            jacobian_lipschitz=jacobian_lipschitz,
            value_bound=value_bound,
            gradient_bound=gradient_bound,
            jacobian_bound=jacobian_bound,
            gradient_noise=gradient_noise,
            value_noise=value_noise,
            jacobian_noise=jacobian_noise,
            least_singular_value=least_singular_value,
        )
        settings = settings_from_theory(problem, constants, epsilon, penalty, max_work, **rule)
        return cls(**settings, **rule, stop=stop)

    def init(self, problem: Problem, params: PyTree, key: Array) -> ExactPenaltyState:
        """The state at `params`, moved within the bounds. Nothing is evaluated."""
        self._validate(problem)
        params, schedule = checked_params(params), self._schedule()
        flat = FlatProblem(problem, params)
        x = clip(flat.flatten(params), flat.box)
        penalty = jnp.asarray(self.initial_penalty, flat.dtype)
        samples = schedule.epochs * self._estimator(flat).epoch_work(schedule.length)["samples"]
        return ExactPenaltyState(
            params=flat.unflatten(x),
            counts=Counts.zero(),
            key=as_threefry(key),
            start=x,
            penalty=penalty,
            started=jnp.array(False),
            goal=Goal(jnp.zeros(2, flat.dtype)),
            fruitless=jnp.int32(0),
            next_samples=jnp.float32(float(samples)),
        )

    def step(self, problem: Problem, state: ExactPenaltyState) -> tuple[ExactPenaltyState, Info]:
        """One round of Algorithm 2.1: solve the subproblem, then test and update the penalty."""
        flat = FlatProblem(problem, state.params)
        estimator, schedule = self._estimator(flat), self._schedule()
        step_size, growth, normal_weight, steering = (
            jnp.asarray(setting, flat.dtype)
            for setting in (self.step_size, self.growth, self.normal_weight, self.steering)
        )

        @jax.jit
        def test(iterate: Iterate, penalty: Array) -> PenaltyTest:
            local = flat.subproblem(*iterate)
            return penalty_test(local, penalty, step_size, normal_weight, steering)

        def opening_penalty(anchor: Iterate, penalty: Array, first_epoch: Array) -> Array:
            # The run's first anchor serves as the estimates that Algorithm 2.1 takes as input.
            def update_penalty(penalty: Array) -> Array:
                return raise_penalty(penalty, test(anchor, penalty).required, growth)

            return when(first_epoch & ~state.started, update_penalty, penalty)

        keys = jax.random.split(state.key, 4)
        output, last, penalty = run_epochs(
            flat,
            estimator,
            schedule,
            step_size,
            state.start,
            state.penalty,
            opening_penalty,
            keys[1:],
        )
        outcome, found = test(output, penalty), residuals_at(flat, *output)
        failure = _failure(flat, estimator, state, last, outcome, found)
        fruitless = jnp.where(failure == RUNNING, 0, state.fruitless + 1)
        status = jnp.where(fruitless >= _PATIENCE, failure, RUNNING)
        status = jnp.where(outcome.holds & (self.stop == "paper"), Status.PENALTY_SETTLED, status)
        finite = all_finite((output, state.start))
        status = jnp.where(finite, status, Status.NONFINITE)
        raised = raise_penalty(penalty, outcome.required, growth)
        state = state._replace(
            params=select(finite, flat.unflatten(output.x), state.params),
            counts=charge(state.counts, schedule.epochs, **estimator.epoch_work(schedule.length)),
            key=keys[0],
            # Where the paper would stop, the subproblem is unchanged, so no step need be lost.
            start=jnp.where(outcome.holds, last, output.x),
            penalty=jnp.where(outcome.holds, penalty, raised),
            started=jnp.array(True),
            fruitless=fruitless,
        )
        return state, Info(found.objective, found.stationarity, found.violation, penalty, status)

    def _validate(self, problem: Problem) -> None:
        refuse_statistics(problem, "ExactPenalty")
        require_between("step_size", self.step_size, 0)
        require_between("initial_penalty", self.initial_penalty, 0)
        require_between("growth", self.growth, 1)
        require_between("normal_weight", self.normal_weight, 0, 1)
        require_between("steering", self.steering, 0, 1)
        for radius in (
            () if self.truncation is None else one_per_oracle("truncation", self.truncation)
        ):
            require_between("truncation", radius, float(jnp.finfo(jnp.float32).tiny), closed=True)
        self._schedule()
        checked_sizes("anchor_size", self.anchor_size, MAX_ANCHOR_SIZE)
        if self.stop not in ("kkt", "paper"):
            raise ValueError(f'stop is {self.stop!r}. It must be "kkt" or "paper".')
        if self.estimator not in (None, "spider", "svrg"):
            raise ValueError(
                f'estimator is {self.estimator!r}. It must be "spider", "svrg" or None.'
            )
        for label, term in labelled_terms(problem):
            if self.estimator == "svrg" and isinstance(term, Expectation):
                raise ValueError(
                    f'{label} is an Expectation, which has no full pass for estimator="svrg". '
                    "Leave `estimator` out, and each term gets the one that suits it."
                )

    def _schedule(self) -> Schedule:
        epochs = checked_count("epochs", self.epochs)
        length = checked_count("epoch_length", self.epoch_length)
        if epochs * length > MAX_STEPS:
            raise ValueError(
                f"epochs × epoch_length is {epochs * length:,} steps in one iteration, and the "
                f"limit is {MAX_STEPS:,}. Lower them, and raise max_iterations instead."
            )
        return Schedule(
            epochs, length, max(checked_sizes("batch_size", self.batch_size, MAX_BATCH_SIZE))
        )

    def _estimator(self, flat: FlatProblem) -> Estimator:
        radii = None
        if self.truncation is not None:
            radii = [
                jnp.asarray(r, flat.dtype) for r in one_per_oracle("truncation", self.truncation)
            ]
        anchors = checked_sizes("anchor_size", self.anchor_size, MAX_ANCHOR_SIZE)
        batches = checked_sizes("batch_size", self.batch_size, MAX_BATCH_SIZE)
        return Estimator(flat, anchors, batches, radii, self.estimator == "spider")


def _failure(
    flat: FlatProblem,
    estimator: Estimator,
    before: ExactPenaltyState,
    last: Array,
    outcome: PenaltyTest,
    found: Residuals,
) -> Array:
    """The verdict that a round suggests, or RUNNING. SPIDER's noise could mimic either one."""
    residuals = jnp.stack([found.stationarity, found.violation])
    unmet = residuals > jnp.maximum(before.goal.tol, _ROUNDING_ERRORS * found.rounding)
    at_precision = ~unmet.any() & (residuals > before.goal.tol).any()
    still = (jnp.abs(last - before.start) <= _ROUNDING_ERRORS * flat.epsilon * jnp.abs(last)).all()
    stalled = (at_precision | (still & outcome.holds & unmet.any())) & (not any(estimator.spider))
    contradicted = (
        unmet[1]
        & (outcome.reducible_share < _LEAST_REDUCIBLE_SHARE)
        & (not any(estimator.spider[1:]))
    )
    return jnp.where(contradicted, Status.INFEASIBLE, jnp.where(stalled, Status.STALLED, RUNNING))
