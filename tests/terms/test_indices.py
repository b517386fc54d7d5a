"""Indices out of range are refused, unless they are padding or the user has chosen their fate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.scipy.ndimage import map_coordinates

import jaxpen as jp
from jaxpen._base.arrays import on_host
from jaxpen._problem.packing import Packing
from jaxpen._problem.tracing import on_device, traced_problem
from jaxpen._terms.indices import reads_out_of_range, refuse_stray_indices
from jaxpen._terms.term import TermOracle
from tests.data.regression import KEY, Sliced

GOOD = np.arange(300) % 3
BAD = GOOD + 1
Y = GOOD + 0.5
PADDED = np.array([0, 2, 3])


def squared_error(w, row):
    return (w[row[0]] - row[1]) ** 2


def in_a_column(w, row):
    return (w[row[0].astype(int)] - row[1]) ** 2


def total(w, indices):
    return jnp.sum(w[indices] ** 2)


def in_a_scan(w):
    return jax.lax.scan(lambda total, code: (total + w[code] ** 2, None), 0 * w[0], PADDED)[0]


def in_a_while_loop(w, last):
    def step(carry):
        return carry[0] + 1, carry[1] + jnp.arange(3.0)[carry[0]]

    return w @ w + jax.lax.while_loop(lambda carry: carry[0] <= last, step, (0, 0.0))[1]


def bootstrap(rows):
    return lambda key: jnp.arange(3.0)[jax.random.randint(key, (), 0, rows)]


def traced(term):
    return on_device(traced_problem(jp.Problem(term), jnp.ones(3)))


def oracle(term):
    return TermOracle(traced(term).objective, True, Packing.of(jnp.ones(3)), None)


MISTAKES = {
    "rows": jp.FiniteSum(squared_error, (BAD, Y)),
    "one negative": jp.FiniteSum(squared_error, (np.where(np.arange(300) == 77, -4, GOOD), Y)),
    "floats": jp.FiniteSum(in_a_column, np.stack([BAD, Y], 1)),
    "a missing code": jp.FiniteSum(in_a_column, np.stack([np.where(GOOD, GOOD, np.nan), Y], 1)),
    "disk": jp.FiniteSum(squared_error, (Sliced(BAD), Y)),
    "args": jp.Exact(total, PADDED),
    "closed over": lambda w: total(w, np.append(np.zeros(2**17, int), 3)),
    "a table of data": jp.FiniteSum(lambda w, code: w[0] * jnp.arange(3.0)[code], BAD),
    "a second axis": jp.Exact(lambda w, i: jnp.outer(w, w)[i - 1, i].sum(), PADDED),
    "vmap": lambda w: jax.vmap(lambda code: w[code])(PADDED) @ w,
    "take": jp.Exact(lambda w, i: jnp.take(w, i).sum(), PADDED),
    "segment_sum": jp.Exact(lambda w, i: jax.ops.segment_sum(w, i, 3) @ w, PADDED),
    "scatter": lambda w: jnp.zeros(3).at[3].set(w[0]) @ w,
    "scan": in_a_scan,
    "counter": lambda w: jax.lax.fori_loop(0, 3, lambda i, total: total + w[i + 1], 0 * w[0]),
    "while": jp.Exact(in_a_while_loop, 3),
    "branch": jp.Exact(
        lambda w, i: jax.lax.cond(i[0] == 0, total, lambda w, _: w[0], w, i), PADDED
    ),
    "cg": lambda w: jax.scipy.sparse.linalg.cg(lambda v: 9 * v + v[PADDED], w)[0] @ w,
    "remat": jp.Exact(jax.checkpoint(total), PADDED),
    "draws": jp.Expectation(total, lambda key: jax.random.randint(key, (), 1, 4)),
    "sampler": jp.Expectation(lambda w, z: jnp.sum((w - z) ** 2), bootstrap(4)),
    "outer": jp.FiniteSum(lambda w, y: w * y, Y, outer=lambda w, means: total(means, PADDED)),
    "tail": jp.CVaR(jp.FiniteSum(squared_error, (BAD, Y)), tail=0.5),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_an_index_out_of_range_is_refused(name, either_precision):
    with pytest.raises(
        IndexError,
        match=r"objective: .*index.* out of range.*\(test_indices.py, line \d+\).* 0 to 2.*mode=",
    ):
        jp.solve(jp.Problem(MISTAKES[name]), jnp.zeros(3), key=KEY)


def test_check_and_sweep_refuse_it_too():
    problem = jp.Problem(lambda w: w @ w, {"fit": MISTAKES["rows"]})
    for call in (jp.check, lambda *given: jp.sweep(*given, jax.random.split(KEY))):
        with pytest.raises(IndexError, match=r'equality\["fit"\]: an index is out of range'):
            call(problem, np.zeros(3))


PROVEN = {
    "rows": jp.FiniteSum(squared_error, (GOOD, Y)),
    "from the end": lambda w: total(w, np.array([-3, 2])) + total(w, jnp.arange(2) + 1) + w[-1],
    "two axes": jp.Exact(lambda w, i: jnp.tile(w, (9, 1))[i + 5, i // 9 * 0].sum(), PADDED),
    "counter": lambda w: jax.lax.fori_loop(1, 3, lambda i, t: t + w[i] * w[i - 1], 0 * w[0]),
    "argmax": lambda w: w[jnp.argmax(w)],
    "clip": lambda w: w.at[PADDED].get(mode="clip").sum() + total(w, jnp.clip(PADDED, 0, 2)),
    "fill": lambda w: jnp.nansum(jnp.take(w, PADDED, mode="fill") + w.at[PADDED].get(mode="fill")),
    "drop": lambda w: jax.ops.segment_sum(w, PADDED, 3, mode="drop") @ w,
    "interp": lambda w: jnp.interp(9 * w, w, w).sum() + jnp.searchsorted(w, 9.0),
    "map_coordinates": lambda w: map_coordinates(w, [9 * w], 1).sum(),
    "BCOO": lambda w: w @ sparse.BCOO((w, np.stack([PADDED] * 2, 1)), shape=(3, 3)) @ w,
}


@pytest.mark.parametrize("name", PROVEN)
def test_an_index_that_is_plainly_sound_compiles_nothing(name, compilations):
    term = oracle(PROVEN[name])
    problem, start = jp.Problem(term.term), jnp.ones(3)
    compilations.clear()
    refuse_stray_indices(problem, start)
    with on_host(float):
        assert not reads_out_of_range(term, np.ones(3), KEY)
    assert not compilations


HARMLESS = {
    "floats": jp.FiniteSum(in_a_column, np.stack([GOOD, Y + 9], 1)),
    "no weight": jp.FiniteSum(squared_error, (BAD, Y), weights=BAD < 3),
    "where": lambda w: jnp.where(PADDED < 3, w[PADDED], 0).sum(),
    "a mask of zeros": lambda w: jnp.log(2 + w[PADDED]) @ (PADDED < 3),
    "an update of zero": lambda w: jax.ops.segment_sum(w * (PADDED < 3), PADDED, 3) @ w,
    "while": jp.Exact(in_a_while_loop, 2),
    "sampler": jp.Expectation(lambda w, z: jnp.sum((w - z) ** 2), bootstrap(3)),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_an_index_that_changes_nothing_is_accepted(name):
    refuse_stray_indices(traced(HARMLESS[name]), jnp.ones(3))


def test_a_chosen_mode_keys_a_program_of_its_own():
    unasked = traced(lambda w: jax.ops.segment_sum(w, PADDED, 3) @ w)
    assert unasked.objective.fn.code != traced(PROVEN["drop"]).objective.fn.code


def test_an_index_that_moves_is_judged_at_the_point(either_precision):
    def looked_up(w):
        return w @ w + jnp.arange(3.0)[w[0].astype(int)]

    refuse_stray_indices(traced(looked_up), jnp.full(3, 9.0))
    term = oracle(looked_up)
    with on_host(either_precision):
        assert [reads_out_of_range(term, np.full(3, a), KEY) for a in (2.5, 3.5)] == [False, True]


def test_traced_codes_out_of_range_give_no_success(float32):
    def solve(codes):
        problem = jp.Problem(jp.FiniteSum(squared_error, (codes, Y)))
        return jp.solve(
            problem, jnp.ones(3), key=KEY, method=jp.ExactPenalty(), tol=1e3, max_iterations=0
        )

    good, bad = map(jax.jit(solve), (GOOD, BAD))
    assert good.success and not bad.success and "out of range" in bad.message


def test_traced_codes_are_judged_too(either_precision):
    def judge(codes):
        return reads_out_of_range(oracle(jp.FiniteSum(squared_error, (codes, Y))), jnp.ones(3), KEY)

    assert jax.jit(jax.vmap(judge))(np.stack([GOOD, BAD])).tolist() == [False, True]
