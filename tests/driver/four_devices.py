"""Tests that need four CPU devices. test_apart.py runs them in a process of their own."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxpen as jp
from jaxpen._driver.fingerprint import checksum
from jaxpen._nlp.flat import FlatProblem
from tests.data import regression
from tests.quick_method import (
    KEY,
    ON_PLANE,
    ON_SPHERE,
    ROWS,
    SPHERE_SOLUTION,
    START,
    Projected,
    assert_close,
    assert_same_bits,
    distance,
    plane,
    run_of,
    shifted_distance,
    sphere,
)

KEYS = jax.random.split(KEY, 7)
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit


def mesh_of(shape, kind):
    return jax.make_mesh(shape, ("data", "model")[: len(shape)], (kind,) * len(shape))


def assert_rows_stay(compiled, rows):
    """No device holds an array of all the rows, and all that devices exchange is sums."""
    text = compiled.as_text()
    assert not re.search(rf"[\[,]{rows}[\],]", text)
    assert set(re.findall(r"all-gather|all-reduce|all-to-all|collective-permute", text)) == {
        "all-reduce"
    }


@pytest.mark.parametrize("rows", [1, 5, 8, 601])
def test_any_number_of_rows_is_padded_and_split(rows):
    term = jp.shard(jp.FiniteSum(distance, {"x": ROWS[:rows]}))
    share = -(-rows // 4)
    assert [shard.data.shape for shard in term.data["x"].addressable_shards] == [(share, 3)] * 4
    np.testing.assert_array_equal(np.asarray(term.data["x"])[:rows], ROWS[:rows])
    if rows % 4:
        np.testing.assert_array_equal(term.weights, np.arange(4 * share) < rows)
    else:
        assert term.weights is None
    assert checksum(term.data["x"]) == checksum(np.asarray(term.data["x"]))


def test_terms_go_on_sharing_a_table():
    problem = jp.shard(jp.Problem(ON_SPHERE.objective, inequality={"a": ON_PLANE.objective}))
    assert problem.objective.data is problem.inequality["a"].data


@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_a_split_table_gives_numpys_means_and_rows(shape, kind):
    rng = np.random.default_rng(0)
    weights = rng.uniform(size=20_001) * (np.arange(20_001) > 6000)
    values = np.where(weights[:, None] > 0, rng.normal(size=(20_001, 3)), np.nan)
    flags, keys = rng.uniform(size=20_001) < 0.5, jax.random.split(KEY, 20_001)
    term = jp.FiniteSum(lambda x, row: distance(x, row[0]), (values, flags, keys), weights=weights)
    tickets = np.array([20_000, 6001, 10_001, 10_002, 6001], np.int32)

    def read(term, x):
        table = FlatProblem(jp.Problem(term), x).objective.source
        mean = table.mean(lambda b: (b.weights[:, None] * (b.rows[0] - x[None])).mean(0))
        return mean, table.fetch(jnp.asarray(tickets)).rows

    mesh = mesh_of(shape, kind)
    with jax.set_mesh(mesh):
        arguments = jp.shard(term), jnp.asarray(START)
        compiled = jax.jit(read).lower(*arguments).compile()
        mean, fetched = compiled(*arguments)
    np.testing.assert_allclose(mean, np.average(np.nan_to_num(values), 0, weights) - START)
    np.testing.assert_array_equal(fetched[0], values[tickets])
    np.testing.assert_array_equal(fetched[1], flags[tickets], strict=True)
    np.testing.assert_array_equal(*map(jax.random.key_data, (fetched[2], keys[tickets])))
    assert_rows_stay(compiled, 20_004)


@pytest.mark.parametrize("jit", [None, False])
def test_auto_solves_data_that_the_user_sharded(jit):
    rows = np.tile(ROWS, (4, 1))
    mesh = mesh_of((4,), EXPLICIT)
    data = jax.device_put(rows, NamedSharding(mesh, PartitionSpec("data")))
    result = jp.solve(
        jp.Problem(jp.FiniteSum(distance, data), equality=sphere), START, key=KEY, jit=jit
    )
    assert result.success
    np.testing.assert_allclose(result.params, SPHERE_SOLUTION, atol=1e-6)


@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
def test_each_form_of_data_is_split_and_keeps_its_solution(kind):
    forms = regression.CSR, pd.Series(regression.Y), regression.Sliced(regression.WEIGHTS)
    problem = jp.shard(regression.problem_of(*forms), mesh_of((4,), kind))
    matrix = problem.objective.data[0]
    assert matrix is problem.equality.data
    held = sum(leaf.addressable_shards[0].data.size for leaf in (matrix.head[0], matrix.entries[0]))
    assert held < regression.CSR.nnz / 2
    if kind == AUTO:
        regression.assert_solves(problem, jit=False)
    elif jax.__version_info__ < (0, 9):
        with pytest.raises(ValueError, match="Upgrade JAX"):
            jp.check(problem, regression.solution_of())
    else:
        found = jp.check(problem, regression.solution_of())
        assert found.stationarity < 1e-9 and found.violation < 1e-12


def test_tails_and_functions_of_means_leave_out_the_padding():
    term = jp.FiniteSum(lambda x, row: row @ x, ROWS)
    limits = {
        "rate": jp.Chance(term, at_most=0.1),
        "square": jp.FiniteSum(term.fn, ROWS, outer=lambda x, mean: mean**2),
    }
    problem = jp.shard(jp.Problem(jp.CVaR(term, tail=100 / 601), inequality=limits))
    start, values = np.ones(3), np.sort(ROWS.sum(1))
    found = jp.solve(problem, start, key=KEY, max_iterations=0, jit=False)
    assert found.objective == pytest.approx(values[-100:].mean())
    expected = {"rate": np.mean(values > 0) - 0.1, "square": values.mean() ** 2}
    assert found.constraints.inequality == pytest.approx(expected)


def test_autos_step_never_gathers_the_rows():
    problem, method = jp.shard(ON_SPHERE), jp.Auto()
    state = jax.eval_shape(method.init, problem, START, KEY)
    assert_rows_stay(jax.jit(method.step).lower(problem, state).compile(), 604)


def test_sharded_data_sweeps_and_resumes(tmp_path):
    problem, options = jp.shard(ON_PLANE), {"method": Projected()}
    whole = jp.sweep(problem, START, KEYS, **options)
    assert whole.success.all()
    np.testing.assert_allclose(whole.objective, 12 + ROWS[:, 0].mean())
    jp.sweep(problem, START, KEYS, max_iterations=3, checkpoint=tmp_path / "run", **options)
    assert_same_bits(jp.sweep(problem, START, KEYS, checkpoint=tmp_path / "run", **options), whole)
    with pytest.raises(ValueError, match="`devices` cannot be chosen"):
        jp.sweep(problem, START, KEYS, devices=jax.devices())


def test_a_jit_that_closes_over_sharded_data_works_but_warns():
    problem = jp.shard(ON_PLANE)
    with pytest.warns(UserWarning, match="as an argument"):
        assert jax.jit(lambda key: jp.solve(problem, START, key=key, method=Projected()))(
            KEY
        ).success


@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
def test_check_takes_sharded_data_plainly_as_an_argument_and_in_a_closure(kind):
    expected = jp.check(ON_PLANE, START)
    with jax.set_mesh(mesh_of((4,), kind)):
        problem = jp.shard(ON_PLANE)
        found = [jp.check(problem, START), jax.jit(jp.check)(problem, START)]
        with pytest.warns(UserWarning, match="as an argument") as caught:
            found.append(jax.jit(lambda x: jp.check(problem, x))(START))
    assert caught[0].filename == __file__
    for checked in found:
        np.testing.assert_allclose(checked[:3], expected[:3], equal_nan=False)


def test_solve_runs_under_jit_within_an_explicit_mesh():
    with jax.set_mesh(mesh_of((4,), EXPLICIT)):
        solve = jax.jit(lambda problem, x: jp.solve(problem, x, key=KEY, method=Projected()))
        assert solve(jp.shard(ON_PLANE), START).success


def test_seven_runs_spread_over_four_devices_and_resume_on_three(tmp_path):
    devices = set()

    def reporting(x, row):
        devices.add(jax.typeof(x).sharding.mesh.size)
        return shifted_distance(x, row)

    problem = jp.Problem(jp.FiniteSum(reporting, ROWS), equality=plane)
    options = {"method": Projected(risk=0.02), "checkpoint": tmp_path / "run"}
    jp.sweep(problem, START, KEYS, max_iterations=5, **options)
    with jax.set_mesh(mesh_of((4,), AUTO)):
        swept = jp.sweep(problem, START, KEYS, devices=jax.devices()[1:], **options)
    assert {4, 3} <= devices
    assert 0 < swept.success.sum() < 7
    for index, key in enumerate(KEYS):
        single = jp.solve(ON_PLANE, START, key=key, method=options["method"])
        assert_close(run_of(swept, index), single)
