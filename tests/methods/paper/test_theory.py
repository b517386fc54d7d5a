"""`ExactPenalty.from_theory` against numbers worked out from the paper's formulas."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from tests.curved_problem import curved_problem

# With ρ = 2: γ = 1/32, Φ(x₀) − C* = 4 and C₁ = 144.
CONSTANTS = {
    "epsilon": 0.5,
    "penalty": 2.0,
    "objective_gap": 2.0,
    "gradient_lipschitz": 3.0,
    "jacobian_lipschitz": 0.5,
    "value_bound": 1.0,
    "gradient_bound": 5.0,
    "jacobian_bound": 0.1,
    "gradient_noise": 0.7,
    "value_noise": 0.001,
    "jacobian_noise": 0.3,
}
STOCHASTIC = curved_problem("expectation", "expectation")


def from_theory(problem, **changes):
    return jp.ExactPenalty.from_theory(problem, **CONSTANTS | changes)


def test_theorem_3_1_and_lemma_3_4():
    method = from_theory(STOCHASTIC)
    assert (method.step_size, method.initial_penalty * method.growth) == (1 / 32, 2)
    # T = τ = √(144 × 2 × 32) / 0.5, ε̃² = 1/18,432 and δ = ε̃²/8.
    assert (method.epochs, method.epoch_length) == (192, 192)
    assert method.anchor_size == (7527, 48_923, 16_589)
    assert method.batch_size == (1080, 1_274_020, 360)
    assert (method.estimator, method.truncation) == ("spider", (5, 1, 0.1))


def test_exact_constraints_need_no_noise_constants_and_no_batches():
    unknown = dict.fromkeys(["value_noise", "jacobian_noise", "jacobian_bound"])
    method = from_theory(curved_problem("expectation", "exact"), **unknown)
    assert (method.anchor_size, method.batch_size) == ((7527, 1, 1), (1080, 1, 1))
    assert method.truncation == (5, 1, np.inf)


@pytest.mark.parametrize(
    ("rows", "length", "small", "large"),
    [(20, 1, 7, 44), (1024, 1, 32, 1024), (1025, 2, 33, 1025), (100_000, 4, 200, 40_000)],
)
def test_propositions_5_1_and_5_2(rows, length, small, large):
    method = from_theory(jp.Problem(jp.FiniteSum(jnp.multiply, np.ones(rows))))
    assert (method.epoch_length, method.batch_size) == (length, (small, large, small))
    assert method.epochs == 82 * 4 * 32 * 4 / length and method.estimator is None


def test_section_5_3():
    method = from_theory(curved_problem("exact", "exact"))
    assert method.epochs * method.epoch_length == 4 * 4 * 32 * 4


def test_theorem_4_1_finds_the_penalty_and_tightens_epsilon():
    problem = curved_problem("exact", "exact")
    method = from_theory(problem, penalty=None, least_singular_value=0.1, jacobian_bound=1.0)
    penalty = (0.8 * 1 + 5 * 1) / 0.1**2 / 0.2
    assert method.initial_penalty * method.growth == pytest.approx(penalty)
    epsilon = 0.5 / ((5 / penalty + 1) / 0.64)
    steps = 4 * (2 + penalty) * 8 * (penalty / 2 + 3) / epsilon**2
    assert method.epoch_length == pytest.approx(steps, rel=1e-5)


def test_one_round_of_the_theorys_settings_reaches_epsilon():
    # ½‖x − ξ‖² on the line x₁ = 1, from (1, 1). The solution is (1, 0).
    objective = jp.Expectation(
        lambda x, noise: jnp.sum((x - noise) ** 2) / 2,
        lambda key: jax.random.uniform(key, (2,), minval=-0.1, maxval=0.1),
    )
    problem = jp.Problem(objective, lambda x: x[0] - 1)
    method = jp.ExactPenalty.from_theory(
        problem,
        epsilon=0.9,
        objective_gap=0.5,
        gradient_lipschitz=1,
        jacobian_lipschitz=0,
        value_bound=0.1,
        gradient_bound=1.5,
        gradient_noise=0.1,
        penalty=2,
    )
    assert method.epochs * method.epoch_length * method.batch_size[0] < 10**6
    state = method.init(problem, np.ones(2), jax.random.key(0))
    state, info = jax.jit(method.step)(problem, state)
    assert info.penalty == pytest.approx(2)
    np.testing.assert_allclose(state.params, [1, 0], atol=0.01)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        # 192 × (73,039 + 191 × 1,275,460)
        ({"max_work": 1e10}, "4.68e+10 samples in each round, and max_work is 1e+10"),
        ({"epsilon": 1e-3}, "e+24 samples in each round"),
        ({"epsilon": 1e-3, "max_work": np.inf}, "9.22e+09 steps in each round"),
        ({"epsilon": 1e-200}, "over 1e308 samples"),
        ({"value_noise": 1.0, "max_work": 1e14}, "4.89e+10 rows in one anchor"),
        ({"epsilon": 1}, "epsilon is 1"),
        ({"penalty": None}, "either `penalty`"),
        ({"least_singular_value": 1.0}, "either `penalty`"),
        ({"value_noise": None}, "needs `value_noise`"),
        ({"objective_gap": -1}, "objective_gap is -1"),
        ({"value_bound": None}, "value_bound is None"),
        ({"jacobian_lipschitz": 0}, "divides jacobian_noise by jacobian_lipschitz"),
        ({"jacobian_lipschitz": 0, "gradient_lipschitz": 0}, "both 0"),
        ({"steering": 1}, "steering is 1"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises((ValueError, TypeError), match=re.escape(cause)):
        from_theory(STOCHASTIC, **changes)
