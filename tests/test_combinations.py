"""Kinds of term, forms of data and ways of running, held against each other.

It follows the table in docs/index.md. A seeded few of the combinations run by default, which pair
each kind with each way on the host. `JAXPEN_ALL_COMBINATIONS=1` runs them all.
"""

import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxpen as jp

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


def problem_of(kind, table, level=LEVEL):
    """Least squares under one limit, which is active. `w[:3]` are the model's weights."""

    def excess(w, row):
        return row @ w[:3] - level

    def variance(w, means):
        return means[1] - means[0] ** 2 - level

    limit = {
        "sum": lambda: jp.FiniteSum(excess, table),
        "many": lambda: jp.FiniteSum(excess, table),
        "draws": lambda: jp.Expectation(excess, lambda key: 0.4 + jax.random.normal(key, (3,)) / 9),
        "outer": lambda: jp.FiniteSum(
            lambda w, row: (row @ w, (row @ w) ** 2), table, outer=variance
        ),
        "chance": lambda: jp.Chance(jp.FiniteSum(excess, table), at_most=0.2),
        "cvar": lambda: jp.CVaR(jp.FiniteSum(excess, table), tail=0.2),
        "kink": lambda: lambda w: jnp.abs(w).sum() - level,
    }[kind]()
    return jp.Problem(
        jp.FiniteSum(lambda w, row: (row[0] @ w[:3] - row[1]) ** 2, (table, Y)),
        equality=(lambda w: w[3:] - w[2:-1]) if kind == "many" else None,
        inequality={"limit": limit},
    )


def start_of(kind):
    return np.zeros(3 + COPIES) if kind == "many" else START


def stated_limit(kind, w):
    """In NumPy, as a multiple of what is allowed."""
    scores = np.sort(X @ w[:3])
    return {
        "sum": scores.mean(),
        "many": scores.mean(),
        "draws": 0.4 * w.sum(),
        "outer": scores.var(),
        "chance": np.mean(scores > LEVEL) / 0.2,
        "cvar": scores[-ROWS // 5 :].mean(),
        "kink": np.abs(w).sum(),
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
    if kind == "kink":
        assert np.isnan(slope)
    elif kind == "chance":
        secant = (reference(kind, 1.05).objective - reference(kind, 0.95).objective) / 0.1
        assert slope == pytest.approx(float(secant), rel=0.05)
    else:
        assert slope == pytest.approx(-float(multiplier), rel=0.05 if kind == "draws" else 1e-3)


def with_errors(kind, table, _):
    errors = jp.uncertainty(problem_of(kind, table), reference(kind), key=KEY)
    if kind == "kink":
        assert not errors.success and "kink" in errors.message
    else:
        assert errors.success and ((errors.params > 0.005) & (errors.params < 0.15)).all()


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

    if kind in ("outer", "chance", "cvar"):
        with pytest.raises((TypeError, ValueError), match=r'inequality\["limit"\].*Auto'):
            run()
    elif kind == "kink":
        assert not run().success
    else:
        assert_solves(kind, run())


KINDS = ("sum", "draws", "outer", "chance", "cvar", "kink", "many")


def combinations():
    if "JAXPEN_ALL_COMBINATIONS" in os.environ:
        ways = resumed, differentiated, with_errors, compiled, swept, mapped, by_the_papers_method
        every = itertools.product(KINDS, FORMS, ways)
        # Its fixed steps take minutes on so many constraints.
        return [case for case in every if case[::2] != ("many", by_the_papers_method)]
    random = np.random.default_rng(1)
    pairs = [*itertools.product(KINDS, (resumed, differentiated))]
    pairs += [("chance", with_errors), ("cvar", swept), ("outer", by_the_papers_method)]
    # A compiled run sees a frame or a file as an array, so it gets the one form that differs.
    forms = dict(zip(KINDS, itertools.cycle(map(str, random.permutation(list(FORMS))))))
    forms["cvar"] = "sparse"
    return [(kind, forms[kind], way) for kind, way in pairs]


@pytest.mark.parametrize(("kind", "form", "way"), combinations())
def test_each_works_or_is_refused_as_the_manual_says(kind, form, way, tmp_path):
    if kind == "many":
        pytest.importorskip("qdldl", reason="needs the `sparse` extra")
    way(kind, FORMS[form](tmp_path), tmp_path)
