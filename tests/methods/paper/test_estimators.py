"""The estimators' means and errors over many draws, and their counts against the calls made."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.linalg import norm

import jaxpen as jp
from jaxpen._methods.paper.estimators import Estimator, Sizes, index_below
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.linearization import ProblemLinearization
from jaxpen._sources import sources
from tests.curved_problem import (
    CONSTRAINT_DATA,
    OBJECTIVE_DATA,
    ROWS,
    START,
    curved_problem,
    draw_constraint_row,
    gradient_of,
    jacobian_of,
    value_of,
)

RUNS, BATCHES, ANCHORS = 8000, Sizes(2, 3, 4), Sizes(40, 50, 60)
PATH = START + np.cumsum(0.3 * np.random.default_rng(1).normal(size=(5, 4)), axis=0)
ORACLES = (
    (gradient_of, OBJECTIVE_DATA),
    (value_of, CONSTRAINT_DATA),
    (jacobian_of, CONSTRAINT_DATA),
)
TRUTHS = [np.array([oracle(x, data) for x in PATH]) for oracle, data in ORACLES]
# The tightest balls that Assumption 1.1 allows along the path.
TIGHT = [max(map(norm, truth)) for truth in TRUTHS]


@pytest.fixture(scope="module", params=["expectation", "sum"])
def errors(request):
    """The kind of term, and for any radii each estimate's errors, as (run, step, entry)."""

    @jax.jit
    def run(keys, radii):
        flat = FlatProblem(curved_problem(request.param, request.param), START)
        estimator = Estimator(flat, ANCHORS, BATCHES, radii, spider_on_sums=False)

        def along_path(key):
            anchor_key, batch_key = jax.random.split(key)
            anchor = estimator.anchor(PATH[0], anchor_key)

            def update(previous, inputs):
                estimate = estimator.update(inputs[0], previous, anchor, inputs[1])
                return estimate, ProblemLinearization.stack(estimate.linearizations)[1:]

            inputs = PATH[1:], estimator.draw(batch_key, len(PATH) - 1)
            later = jax.lax.scan(update, anchor, inputs)[1]
            first = ProblemLinearization.stack(anchor.linearizations)[1:]
            return [jnp.concatenate([a[None], b]) for a, b in zip(first, later, strict=True)]

        return jax.vmap(along_path)(keys)

    def errors(radii):
        estimates = run(jax.random.split(jax.random.key(0), RUNS), list(map(np.float64, radii)))
        pairs = zip(estimates, TRUTHS, strict=True)
        return [(np.asarray(e) - truth).reshape(RUNS, len(PATH), -1) for e, truth in pairs]

    return request.param, errors


def mean_square_change(oracle, data, x, y):
    """The least value of L²‖x − y‖² that Assumptions 1.2 and 1.3 allow."""
    return np.mean([norm(oracle(x, row[None]) - oracle(y, row[None])) ** 2 for row in data])


def test_the_estimates_are_unbiased_without_truncation(errors):
    for error in errors[1]([np.inf] * 3):
        assert np.all(np.abs(error.mean(0)) <= 4 * error.std(0) / RUNS**0.5 + 1e-12)
        assert np.all(error[:, 1:].std(0) > 1e-4)


@pytest.mark.parametrize("radii", [[np.inf] * 3, TIGHT], ids=["whole", "truncated"])
def test_the_errors_obey_lemmas_3_1_and_5_1(errors, radii):
    kind, errors = errors
    for (oracle, data), size, error in zip(ORACLES, BATCHES, errors(radii), strict=True):
        measured = np.mean(norm(error, axis=2) ** 2, axis=0)
        if kind == "expectation":
            steps = [mean_square_change(oracle, data, *PATH[i : i + 2]) for i in range(4)]
            bound = measured[0] + np.cumsum([0, *steps]) / size
        elif oracle is value_of:
            # The square printed on this line's left side is stray: (5.5) has none.
            measured = np.mean(norm(error, axis=2), axis=0)
            lipschitz = [norm(norm(row, axis=1)[:, None] * row, 2) / 2 for row in data]
            distances = norm(PATH - PATH[0], axis=1)
            bound = norm(lipschitz) / ROWS**0.5 / (2 * size**0.5) * distances**2
        else:
            bound = np.array([mean_square_change(oracle, data, x, PATH[0]) for x in PATH]) / size
        assert np.all(measured <= bound + 1e-12)


def test_the_variance_is_that_of_independent_rows(errors):
    kind, errors = errors
    gradient, value, jacobian = errors([np.inf] * 3)
    for (oracle, data), size, error in zip(
        ORACLES[::2], BATCHES[::2], (gradient, jacobian), strict=True
    ):
        reference = PATH[-2] if kind == "expectation" else PATH[0]
        changes = [oracle(PATH[-1], row[None]) - oracle(reference, row[None]) for row in data]
        added = error[:, -1] - (kind == "expectation") * error[:, -2]
        assert added.var(0).sum() == pytest.approx(np.var(changes, 0).sum() / size, rel=0.08)
    # Rows shared between two of the batches would correlate their errors.
    for a, b in ((gradient, value), (gradient, jacobian), (value, jacobian)):
        correlations = np.corrcoef(a[:, -1].T, b[:, -1].T)[: a.shape[2], a.shape[2] :]
        assert np.abs(correlations).max() < 4 / RUNS**0.5


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_indices_are_uniform_up_to_the_largest_table(generator):
    keys = jax.random.split(jax.random.key(0, impl=generator), 50_000)
    assert scipy.stats.chisquare(np.bincount(index_below(keys, 6))).pvalue > 0.001
    # One remainder alone would favour the first half of this table by a quarter.
    count = 2**33 // 9
    indices = np.asarray(index_below(keys, count))
    assert indices.dtype == np.int32 and 0 <= indices.min() <= indices.max() < count
    assert np.mean(indices < count / 2) == pytest.approx(0.5, abs=0.01)


def test_the_counts_are_the_calls_made(monkeypatch):
    calls = Counter()

    def on_host(name, oracle, shape, x, row):
        """`oracle` for one row, counted. The compiler drops a call whose result is not used."""

        def counted(x, rows):
            x, flat = np.asarray(x).reshape(-1, 4)[0], np.asarray(rows).reshape(-1, 1, 2, 4)
            calls[name] += len(flat)
            return np.reshape([oracle(x, row) for row in flat], rows.shape[:-2] + shape)

        output = jax.ShapeDtypeStruct(shape, float)
        return jax.pure_callback(counted, output, x, row, vmap_method="expand_dims")

    def with_derivative(value, derivative):
        term = jax.custom_jvp(value)
        term.defjvp(lambda at, along: (value(*at), derivative(*at) @ along[0]))
        return term

    loss = with_derivative(
        lambda x, row: row[0] @ x, lambda *at: on_host("gradients", gradient_of, (4,), *at)
    )
    constraint = with_derivative(
        lambda *at: on_host("values", value_of, (2,), *at),
        lambda *at: on_host("jacobians", jacobian_of, (2, 4), *at),
    )

    def count_rows(source, name, rows):
        original = getattr(source, name)

        def counted(self, argument):
            size = rows(self, argument)
            jax.debug.callback(lambda: calls.update(samples=size))
            return original(self, argument)

        monkeypatch.setattr(source, name, counted)

    count_rows(sources.Stream, "fetch", lambda _, tickets: len(tickets))
    count_rows(sources.Table, "fetch", lambda _, tickets: len(tickets))
    count_rows(sources.Table, "mean", lambda table, _: table.count)
    problem = jp.Problem(
        jp.FiniteSum(loss, OBJECTIVE_DATA),
        equality={
            "exact": jp.Exact(constraint, CONSTRAINT_DATA[0]),
            "sum": jp.FiniteSum(constraint, CONSTRAINT_DATA[:7]),
            "expectation": jp.Expectation(constraint, draw_constraint_row),
        },
    )
    method = jp.ExactPenalty(epochs=2, epoch_length=3, batch_size=BATCHES, anchor_size=ANCHORS)
    state, step = method.init(problem, START, jax.random.key(0)), jax.jit(method.step)
    for _ in range(2):
        state, _ = jax.block_until_ready(step(problem, state))
        jax.effects_barrier()
        assert {name: getattr(state.counts, name) for name in calls} == calls
    assert len(calls) == 4
