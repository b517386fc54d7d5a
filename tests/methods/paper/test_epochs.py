"""Algorithms 2.1 and 3.1 against a plain NumPy transcription of the paper, on the same batches."""

from collections import defaultdict, deque

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.linalg import norm

import jaxpen as jp
from jaxpen._methods.paper import epochs
from jaxpen._sources import sources
from tests.curved_problem import (
    CONSTRAINT_DATA,
    OBJECTIVE_DATA,
    START,
    curved_problem,
    gradient_of,
    jacobian_of,
    value_of,
)

GAMMA, RHO_0, BETA, ALPHA, ZETA, T, TAU = 0.3, 0.01, 1.3, 0.7, 0.1, 2, 5
# All sizes differ, so that a batch's size tells which estimate it was drawn for.
BATCHES, ANCHORS = (3, 4, 5), (11, 12, 13)
ORACLES = (gradient_of, value_of, jacobian_of)
DATA = (OBJECTIVE_DATA, CONSTRAINT_DATA, CONSTRAINT_DATA)


def prox_linear(g, c, J, rho):
    """Equation (3.1), for a Jacobian of full rank."""

    def multipliers(shift):
        return np.linalg.solve(GAMMA * J @ J.T + shift * np.eye(len(c)), c - GAMMA * J @ g)

    shift = 0.0
    if norm(multipliers(0)) > rho:
        shift = scipy.optimize.brentq(lambda s: norm(multipliers(s)) - rho, 0, 1e6, xtol=1e-16)
    return -GAMMA * (g + J.T @ multipliers(shift))


def penalty_rule(g, c, J, rho):
    """Whether (2.5) holds, and the penalty of (2.6)."""
    u = g - np.linalg.pinv(J) @ J @ g
    d = -u - ALPHA * np.linalg.pinv(J) @ c
    theta = norm(c) - norm(c + GAMMA * J @ d)
    phi = rho * theta - GAMMA * g @ d - GAMMA / 2 * d @ d
    rho_hat = (g @ d + d @ d / 2) / (ALPHA * (1 - ZETA) * norm(c))
    return phi >= rho * ZETA * theta, max(BETA * rho, rho_hat)


def subproblem_iterates(x, rho, rules, radii, batches):
    """Algorithm 3.1: every iterate with its estimates, and the penalty. None marks round one."""
    xs, estimates = [x], []
    for i in range(T * TAU):
        x, now = xs[i], []
        for k, (rule, oracle, data) in enumerate(zip(rules, ORACLES, DATA, strict=True)):
            if rule == "exact" or (rule == "svrg" and i % TAU == 0):  # (5.3)
                now.append(oracle(x, data[:1] if rule == "exact" else data))
                continue
            rows = batches[BATCHES[k] if i % TAU else ANCHORS[k]].popleft()
            estimate = oracle(x, rows)  # (3.2)
            if rule == "spider" and i % TAU:  # (3.3)
                estimate += estimates[-1][k] - oracle(xs[i - 1], rows)
            if rule == "svrg":  # (5.2)
                anchor = xs[i // TAU * TAU]
                estimate += oracle(anchor, data) - oracle(anchor, rows)
                if oracle is value_of:
                    slope = jacobian_of(anchor, data) - jacobian_of(anchor, rows)
                    estimate += slope @ (x - anchor)
            now.append(estimate * min(1, radii[k] / norm(estimate)))
        estimates.append(now)
        if rho is None:
            rho = penalty_rule(*now, RHO_0)[1]
        xs.append(x + prox_linear(*now, rho))
    return np.array(xs), estimates, rho


@pytest.fixture
def spy(monkeypatch):
    """The batches that the compiled method draws, by size, and the points that it steps to."""
    batches, points = defaultdict(deque), []

    def watch(owner, name, keep):
        original = getattr(owner, name)

        def watched(*arguments):
            output = original(*arguments)
            jax.debug.callback(keep, output, ordered=True)
            return output

        monkeypatch.setattr(owner, name, watched)

    for source in (sources.Table, sources.Stream):
        watch(source, "fetch", lambda batch: batches[len(batch.rows)].append(np.array(batch.rows)))
    watch(epochs, "clip", lambda x: points.append(np.array(x)))
    # Three steps to a block of draws, so that an epoch ends within its second block.
    monkeypatch.setattr(epochs, "_ROWS_DRAWN_AHEAD", 3 * max(BATCHES))
    return batches, points


SETTINGS = {
    "stochastic": ("expectation", "expectation", None, ("spider", "spider")),
    "semi-stochastic": ("expectation", "exact", None, ("spider", "exact")),
    "finite-sum": ("sum", "sum", None, ("svrg", "svrg")),
    "deterministic": ("exact", "exact", None, ("exact", "exact")),
    "mixed": ("sum", "expectation", None, ("svrg", "spider")),
    "spider on sums": ("sum", "sum", "spider", ("spider", "spider")),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_iterates_are_the_papers(spy, setting):
    objective, equality, estimator, (objective_rule, constraint_rule) = SETTINGS[setting]
    problem, (batches, points) = curved_problem(objective, equality), spy
    rules = (objective_rule, constraint_rule, constraint_rule)
    step = jax.jit(lambda method, state: method.step(problem, state))
    rounds = 0
    for radii in ((np.inf,) * 3, (1.5, 0.25, 1.4)):
        method = jp.ExactPenalty(
            step_size=GAMMA,
            initial_penalty=RHO_0,
            growth=BETA,
            normal_weight=ALPHA,
            steering=ZETA,
            epochs=T,
            epoch_length=TAU,
            batch_size=BATCHES,
            anchor_size=ANCHORS,
            estimator=estimator,
            truncation=radii,
            stop="paper",
        )
        state = method.init(problem, START, jax.random.key(1))
        x, rho, holds = START, None, False
        while not holds:
            points.clear()
            state, info = step(method, state)
            jax.effects_barrier()
            xs, estimates, rho = subproblem_iterates(x, rho, rules, radii, batches)
            np.testing.assert_allclose(points, xs[1:], rtol=0, atol=1e-10)
            assert not any(batches.values())
            assert info.penalty == pytest.approx(rho, abs=1e-10)

            if setting == "deterministic":
                r = np.argmin(norm(np.diff(xs, axis=0), axis=1))
            else:
                r = np.argmin(norm(xs[:-1] - state.params, axis=1))
            x, (g, c, J) = xs[r], estimates[r]
            np.testing.assert_allclose(state.params, x, rtol=0, atol=1e-10)
            assert info.violation == pytest.approx(norm(c), abs=1e-10)
            tangential = g - np.linalg.pinv(J) @ J @ g
            assert info.stationarity == pytest.approx(norm(tangential), abs=1e-10)

            holds, rho = penalty_rule(g, c, J, rho)
            assert (info.status == jp.Status.PENALTY_SETTLED) == holds
            rounds += 1
    assert rounds > 2


def test_the_output_is_uniform_over_the_iterates():
    # Every step moves by one, so the output is its own index.
    problem = jp.Problem(jp.FiniteSum(lambda x, row: -row * x, np.ones(5)))
    method = jp.ExactPenalty(step_size=1.0, epochs=3, epoch_length=4, batch_size=1)

    def output(key):
        return method.step(problem, method.init(problem, 0.0, key))[0].params

    outputs = jax.jit(jax.vmap(output))(jax.random.split(jax.random.key(0), 2400))
    indices, counts = np.unique(outputs, return_counts=True)
    assert list(indices) == list(range(12))
    assert scipy.stats.chisquare(counts).pvalue > 0.001


def test_memory_grows_with_neither_the_steps_nor_the_rows():
    def working_bytes(rows, epochs, epoch_length):
        method = jp.ExactPenalty(epochs=epochs, epoch_length=epoch_length)
        data = jax.ShapeDtypeStruct((rows, 50), float)
        problem = jp.Problem(jp.FiniteSum(lambda x, row: jax.nn.softplus(row @ x), data))
        state = jax.eval_shape(method.init, problem, np.zeros(50), jax.random.key(0))
        compiled = jax.jit(method.step).lower(problem, state).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_bytes(10**7, 1000, 10**6) <= 1.1 * working_bytes(10**4, 2, 100) < 2e6
