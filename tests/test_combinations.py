"""Kinds of term, forms of data and ways of running, held against each other.

It follows the table in docs/index.md. The route of every pair of kinds is tested, on the host and
compiled. By default a few problems that hold all the pairs between them are solved, and a seeded
few of the other combinations. `JAXPEN_ALL_COMBINATIONS=1` solves them all.
"""

import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxpen as jp
from jaxpen._methods.auto.step.barrier.step import BarrierMemory

pd = pytest.importorskip("pandas", reason="needs the `data` extra")

KEY, ROWS, START, LEVEL = jax.random.key(0), 1500, np.zeros(3), 1.0
RANDOM = np.random.default_rng(0)
X = (0.5 + RANDOM.normal(size=(ROWS, 3))) * (RANDOM.random((ROWS, 3)) < 0.8)
Y = X @ [2.0, 1.0, 0.5] + RANDOM.normal(size=ROWS)
COPIES = 210


def on_disk(folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


FORMS = {
    "array": lambda _: X,
    "frame": lambda _: pd.DataFrame(X),
    "sparse": lambda _: scipy.sparse.csr_array(X),
    "disk": on_disk,
}


def limit_of(kind, table, level):
    """`w[:3]` are the model's weights."""

    def excess(w, row):
        return row @ w[:3] - level

    def variance(w, means):
        return means[1] - means[0] ** 2 - level

    return {
        "sum": lambda: jp.FiniteSum(excess, table),
        "many": lambda: jp.FiniteSum(excess, table),
        "draws": lambda: jp.Expectation(excess, lambda key: 0.4 + jax.random.normal(key, (3,)) / 9),
        "outer": lambda: jp.FiniteSum(
            lambda w, row: (row @ w[:3], (row @ w[:3]) ** 2), table, outer=variance
        ),
        "chance": lambda: jp.Chance(jp.FiniteSum(excess, table), at_most=0.2),
        "cvar": lambda: jp.CVaR(jp.FiniteSum(excess, table), tail=0.2),
        "kink": lambda: lambda w: jnp.abs(w[:3]).sum() - level,
        "rows": lambda: jp.Chance(
            jp.FiniteSum(lambda w, row: excess(w / 3, row), table), at_most=0
        ),
    }[kind]()


def problem_of(kind, table, level=LEVEL, *others):
    """Least squares under one limit, which is active, and perhaps the limits of `others`."""
    return jp.Problem(
        jp.FiniteSum(lambda w, row: (row[0] @ w[:3] - row[1]) ** 2, (table, Y)),
        equality=(lambda w: w[3:] - w[2:-1]) if "many" in (kind, *others) else None,
        inequality={"limit": limit_of(kind, table, level)}
        | {other: limit_of(other, table, level) for other in others},
    )


def start_of(*kinds):
    return np.zeros(3 + COPIES) if "many" in kinds else START


def stated_limit(kind, w):
    """In NumPy, as a multiple of what is allowed."""
    scores = np.sort(X @ w[:3])
    return {
        "sum": scores.mean(),
        "many": scores.mean(),
        "draws": 0.4 * w[:3].sum(),
        "outer": scores.var(),
        "chance": np.mean(scores > LEVEL) / 0.2,
        "cvar": scores[-ROWS // 5 :].mean(),
        "kink": np.abs(w[:3]).sum(),
        "rows": scores[-1] / 3,
    }[kind]


@functools.cache
def reference(kind, level=LEVEL):
    result = jp.solve(problem_of(kind, X, level), start_of(kind), key=KEY)
    assert result.success
    return result


def assert_solves(kind, result):
    closeness = {"draws": 0.02, "chance": 0.02}.get(kind, 1e-5)
    assert result.success
    assert stated_limit(kind, np.asarray(result.params)) == pytest.approx(1, abs=closeness)
    assert result.objective == pytest.approx(float(reference(kind).objective), rel=closeness)


def resumed(kind, table, folder, **options):
    call = functools.partial(
        jp.solve, problem_of(kind, table), start_of(kind), key=KEY, checkpoint=folder / "run.npz"
    )
    assert call(max_iterations=1, **options).status == jp.Status.BUDGET_SPENT
    result = call(**options)
    assert_solves(kind, result)
    checked = jp.check(problem_of(kind, table), result.params, key=KEY)
    assert checked.violation <= result.tol


def differentiated(kind, table, _):
    def least(level):
        return jp.solve(problem_of(kind, table, level), start_of(kind), key=KEY).objective

    slope, multiplier = jax.grad(least)(LEVEL), reference(kind).multipliers.inequality["limit"]
    if kind == "chance":
        secant = (reference(kind, 1.05).objective - reference(kind, 0.95).objective) / 0.1
        assert slope == pytest.approx(float(secant), rel=0.05)
    else:
        assert slope == pytest.approx(-float(multiplier), rel=0.05 if kind == "draws" else 1e-3)


def with_errors(kind, table, _):
    if kind == "rows":
        with pytest.raises(ValueError, match="at_most=0"):
            jp.uncertainty(problem_of(kind, table), reference(kind))
        return
    errors = jp.uncertainty(problem_of(kind, table), reference(kind), key=KEY)
    assert errors.success and 0.005 < errors.params.max() < 0.15


def compiled(kind, table, folder):
    resumed(kind, table, folder, jit=True)


def swept(kind, table, folder):
    keys, path = jax.random.split(KEY), folder / "runs.npz"
    call = functools.partial(jp.sweep, problem_of(kind, table), start_of(kind), keys)
    assert not call(max_iterations=1, checkpoint=path).success.any()
    runs = call(checkpoint=path)
    for run in range(len(keys)):
        assert_solves(kind, jax.tree.map(lambda a, run=run: a[run], runs))


def mapped(kind, table, _):
    def solved(level):
        return jp.solve(problem_of(kind, table, level), start_of(kind), key=KEY)

    runs = jax.vmap(solved)(np.array([LEVEL, 0.9]))
    assert_solves(kind, jax.tree.map(lambda a: a[0], runs))
    assert runs.success[1] and runs.objective[1] > runs.objective[0]


def by_the_papers_method(kind, table, _):
    def run():
        method = jp.ExactPenalty(step_size=0.1)
        return jp.solve(problem_of(kind, table), start_of(kind), key=KEY, method=method)

    if kind in ("outer", "chance", "cvar", "rows"):
        with pytest.raises((TypeError, ValueError), match=r'inequality\["limit"\].*Auto'):
            run()
    elif kind == "kink":
        assert not run().success
    else:
        assert_solves(kind, run())


KINDS = ("sum", "draws", "outer", "chance", "cvar", "kink", "rows", "many")
EVERYTHING = "JAXPEN_ALL_COMBINATIONS" in os.environ


def combinations():
    if EVERYTHING:
        ways = resumed, differentiated, with_errors, compiled, swept, mapped, by_the_papers_method
        every = itertools.product(KINDS, FORMS, ways)
        # Its fixed steps take minutes on so many constraints.
        return [case for case in every if case[::2] != ("many", by_the_papers_method)]
    random = np.random.default_rng(1)
    pairs = [(kind, resumed) for kind in KINDS]
    pairs += [(kind, differentiated) for kind in ("outer", "chance", "kink")]
    pairs += [("chance", with_errors), ("outer", by_the_papers_method)]
    # A compiled run sees a frame or a file as an array, so it gets the one form that differs.
    forms = dict(zip(KINDS, itertools.cycle(map(str, random.permutation(list(FORMS))))))
    forms["cvar"] = "sparse"
    return [(kind, forms[kind], way) for kind, way in pairs]


@pytest.mark.parametrize(("kind", "form", "way"), combinations())
def test_each_works_or_is_refused_as_the_manual_says(kind, form, way, tmp_path):
    way(kind, FORMS[form](tmp_path), tmp_path)


PAIRS = list(itertools.combinations(KINDS, 2))


def mixed(kinds):
    return problem_of(kinds[0], X, LEVEL, *kinds[1:]), start_of(*kinds)


@pytest.mark.parametrize("kinds", PAIRS, ids="-".join)
def test_a_compiled_run_takes_the_step_that_the_problem_calls_for(kinds):
    problem, start = mixed(kinds)
    state = jax.eval_shape(lambda start: jp.Auto().init(problem, start, KEY), start)
    assert isinstance(state.steps.memory, BarrierMemory) == ("many" in kinds)


def least_loss(kinds):
    """By a search that needs no derivative."""
    found = scipy.optimize.minimize(
        lambda w: np.mean((X @ w - Y) ** 2),
        np.full(3, 0.05),
        method="COBYLA",
        constraints=[
            {"type": "ineq", "fun": lambda w, kind=kind: 1 - stated_limit(kind, w)}
            for kind in kinds
        ],
        options={"rhobeg": 0.1, "tol": 1e-7},
    )
    return found.fun


def mixtures():
    if EVERYTHING:
        return [(kinds, jit) for jit in (False, True) for kinds in (*PAIRS, KINDS)]
    compiled = pytest.param(("cvar", "kink", "many"), True, marks=pytest.mark.slow)
    return [(KINDS, False), (KINDS[:-1], False), compiled]


@pytest.mark.parametrize(("kinds", "jit"), mixtures(), ids=str)
def test_kinds_of_term_are_solved_together(kinds, jit, capsys):
    result = jp.solve(*mixed(kinds), key=KEY, jit=jit, verbose=True)
    jax.effects_barrier()
    log, closeness = capsys.readouterr().out, 0.02 if {"draws", "chance"} & {*kinds} else 1e-3
    assert result.success, result
    assert ("barrier" in log, "sqp" in log) == ("many" in kinds, "many" not in kinds)
    assert max(stated_limit(kind, np.asarray(result.params)) for kind in kinds) <= 1 + closeness
    assert result.objective <= least_loss(kinds) * (1 + closeness)
