"""What can be proved about accelerators without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen import baselines
from jaxpen._base import compile as _compile
from jaxpen._base import linalg
from jaxpen._base.placement import Site
from jaxpen._driver import sweep as _sweep
from jaxpen._driver.compiled import CompiledExecutor
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.tracing import site_of, traced_problem, with_site
from jaxpen._sources import chunks
from jaxpen._sources.passes import mean_of_draws
from jaxpen._terms import sequence
from tests.quick_method import KEY, ON_PLANE, ROWS, START, Projected, distance, sphere


def noisy_limit(x, noise):
    return x[:2] + noise - 1


def draw(key):
    return jax.random.normal(key, (2,), jnp.float32)


def leading_distance(x, row):
    return distance(x[:3], row)


# No term multiplies matrices, so every product in a step is the solver's own.
_SUM = jp.FiniteSum(leading_distance, ROWS.astype(np.float32), weights=np.ones(601, np.float32))
_NOISY = jp.Expectation(noisy_limit, draw)
GENERAL = jp.Problem(_SUM, equality=sphere, inequality=_NOISY, bounds=(-5.0, 5.0))
EQUALITIES = jp.Problem(_SUM, equality={"noisy": _NOISY, "sphere": sphere})
CASES = {
    "Auto": (jp.Auto(), GENERAL, 3),
    "Auto in limited memory": (jp.Auto(), EQUALITIES, 1000),
    "ExactPenalty": (jp.ExactPenalty(truncation=100.0), GENERAL, 3),
    **{name: (getattr(baselines, name)(), EQUALITIES, 3) for name in baselines.__all__},
}


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


@pytest.fixture(params=CASES)
def name(request):
    """x64 is on, since only then could a float64 slip in. With it, optax's Adam has its own."""
    with jax.enable_x64(request.param != "DescentAscent"):
        yield request.param


def see_a_gpu(monkeypatch):
    """jaxpen then plans for one, and the CPU carries the plan out."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_the_step_lowers_for_cuda_and_tpu_in_float32_at_full_precision(name, monkeypatch):
    see_a_gpu(monkeypatch)
    method, problem, n = CASES[name]
    state = jax.eval_shape(method.init, problem, np.ones(n, np.float32), KEY)
    step = jax.jit(lambda state: method.step(problem, state))
    text = jax.export.export(step, platforms=("cuda", "tpu"))(state).mlir_module()
    assert not re.search(r'call_target_name = "\w*callback|@\w*callback|stablehlo\.outfeed', text)

    found = list(equations(step.trace(state).jaxpr))
    assert not [e for e in found if "callback" in e.primitive.name]
    wide = [e for e in found for v in e.outvars if getattr(v.aval, "dtype", None) == np.float64]
    # A Python scalar is float64 until it meets an array, and is folded before it reaches a device.
    assert not [str(e) for e in wide if not e.outvars[0].aval.weak_type or e.outvars[0].aval.shape]
    precisions = {e.params["precision"] for e in found if e.primitive.name == "dot_general"}
    assert precisions <= {(jax.lax.Precision.HIGHEST,) * 2}
    assert precisions or name in baselines.__all__


def test_a_key_draws_the_same_rows_on_any_device_and_a_small_budget_makes_progress(monkeypatch):
    loss = jp.Expectation(lambda x, z: jnp.cosh(x - 1 - z).sum(), draw)
    table = np.linspace(0, 2, 20_001)
    limit = jp.FiniteSum(lambda x, row: x @ x * row - 1, table)
    ratio = jp.FiniteSum(lambda x, row: x * row, table, outer=lambda x, m: m[0] ** 2 / m[1])

    def outcomes():
        problem, x = jp.Problem(loss, limit), jnp.array([0.1, 0.2])
        result = jp.solve(problem, x, key=KEY, max_samples=20_000, jit=False)
        flat = FlatProblem(jp.Problem(loss, ratio), x)
        draws = mean_of_draws(flat.objective.source, lambda b: b.rows.mean(0), KEY, 3 * 8192)
        part = jax.jit(flat.sequences[1].summary)(x, KEY, 11_000.0).linearization.value
        return result, np.hstack([result.params, result.stationarity, draws, part])

    on_cpu, expected = outcomes()
    see_a_gpu(monkeypatch)
    result, found = outcomes()
    assert result.counts.samples == on_cpu.counts.samples
    np.testing.assert_allclose(result.params, 0.5**0.5, atol=0.05)
    np.testing.assert_allclose(found, expected, atol=1e-6, equal_nan=False)


@pytest.mark.parametrize("runs", [1, 16])
def test_chunks_are_sized_by_the_terms_memory_times_the_runs(runs):
    """10 MB of rows, each of which sends 8 tokens through a 1024 × 1024 layer."""

    def loss(x, row):
        hidden = jnp.tanh(row[:, None] * x[0][None])
        return (jnp.tanh(hidden @ x[1:]) ** 2).mean()

    def passes(x, table):
        problem = with_site(traced_problem(jp.Problem(jp.FiniteSum(loss, table)), x), site)
        flat = FlatProblem(problem, x)
        rows, x = flat.sequences[0], x.ravel()
        return rows.whole(x), rows.extend(x, flat.no_moments()[0], jnp.int32(9), KEY, x[None])

    site, shapes = Site("gpu", runs), [(runs, 1025, 1024), (327_680, 8)]
    program = jax.jit(jax.vmap(passes, (0, None)))
    compiled = program.lower(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes)).compile()
    assert 2**26 < compiled.memory_analysis().temp_size_in_bytes < 2**30


def test_a_chunk_that_does_not_fit_is_taken_in_pieces(monkeypatch):
    table = np.random.default_rng(0).normal(size=(2000, 3))
    monkeypatch.setattr(chunks, "_MEMORY", 2**10)
    flat = FlatProblem(jp.Problem(jp.FiniteSum(distance, table)), START)
    rows = flat.sequences[0]
    assert 2 * flat.objective.source.capacity.fitting() < rows.chunk_rows
    found = jax.jit(rows.extend)(START, flat.no_moments()[0], 3, KEY, np.ones((1, 3)))
    drawn = table[np.asarray(rows.cursor(KEY, 0, 3 * rows.chunk_rows)[0])]
    expected = float(jax.vmap(distance, (None, 0))(START, drawn).mean())
    assert float(found.mean.value[0]) == pytest.approx(expected)


def test_a_sweep_plans_for_the_runs_that_share_a_device(monkeypatch):
    monkeypatch.setattr(_sweep, "drive", lambda call, blocks, _: (call, blocks))
    call, blocks = jp.sweep(ON_PLANE, START, jax.random.split(KEY, 8192))
    assert site_of(call.task.problem) == Site("cpu", blocks.lanes) and blocks.lanes > 1


def test_a_million_rows_take_few_trips_that_wait_for_the_host(monkeypatch):
    trips, several_runs = [], sequence.several_runs

    def counted(*arguments):
        jax.debug.callback(lambda: trips.append(1))
        return several_runs(*arguments)

    see_a_gpu(monkeypatch)
    monkeypatch.setattr(sequence, "several_runs", counted)
    table = np.random.default_rng(0).exponential(size=10**6)
    problem = jp.Problem(jp.FiniteSum(lambda x, row: x * x * row - x, table))
    result = jp.solve(problem, 3.0, key=KEY)
    assert result.success and float(result.params) == pytest.approx(0.5 / table.mean())
    assert result.iterations <= len(trips) <= 3 * result.iterations


def test_terms_have_the_highest_precision_unless_the_user_chose_one():
    @jax.custom_vjp
    def mixed(x):
        return x

    mixed.defvjp(lambda x: (x, None), lambda _, slope: (jnp.eye(3) @ slope,))

    def precisions(**options):
        problem = jp.Problem(jp.FiniteSum(lambda x, a: jnp.dot(a, mixed(x), **options) ** 2, ROWS))
        traced = traced_problem(problem, START)

        def gradient(x):
            return FlatProblem(traced, x).objective.exact_linearization(x)

        jaxpr = _compile.jit_apart(gradient, nested=True).trace(START).jaxpr
        products = (e for e in equations(jaxpr) if e.primitive.name == "dot_general")
        return {precision.name for e in products for precision in e.params["precision"] or ()}

    assert precisions() == {"HIGHEST"}
    assert precisions(precision="high") == {"HIGH", "HIGHEST"}
    with jax.default_matmul_precision("high"):
        assert precisions() == {"HIGH"}


def test_the_plan_is_for_the_device_that_holds_the_data(monkeypatch):
    def platform(table):
        return site_of(traced_problem(jp.Problem(jp.FiniteSum(distance, table)), START)).platform

    cpu = jax.devices()[0]
    see_a_gpu(monkeypatch)
    assert platform(ROWS) == "gpu"
    assert platform(jax.device_put(ROWS, cpu)) == "cpu"
    with jax.default_device(cpu):
        assert platform(ROWS) == "cpu"
    batched = jax.jit(jax.vmap(linalg.cholesky)).trace(np.ones((5, 2, 2)))
    assert _compile.may_run_concurrently(batched.jaxpr)
    for name, has_loop in (("cpu", True), ("tpu", False)):
        assert ("while" in batched.lower(lowering_platforms=(name,)).as_text()) == has_loop


def test_the_loop_reads_from_the_device_at_most_once_per_iteration(monkeypatch):
    """A CPU ignores transfer guards, so the programs' outputs are sealed against other reads."""
    reads, programs = [], []
    device_get, call = jax.device_get, CompiledExecutor._call

    def counted_get(tree):
        reads.append([leaf.shape for leaf in jax.tree.leaves(tree)])
        return device_get(jax.tree.map(lambda leaf: leaf.array, tree))

    class Sealed:
        """An array that only `counted_get` and the programs can open."""

        def __init__(self, array):
            self.array, self.shape = array, array.shape

    def sealed_call(runner, function, shared, *blocks, **options):
        programs.append(function.__name__)
        blocks = jax.tree.map(lambda leaf: getattr(leaf, "array", leaf), blocks)
        outputs = call(runner, function, shared, *blocks, **options)
        return outputs if function.__name__ == "_summarize" else jax.tree.map(Sealed, outputs)

    monkeypatch.setattr(jax, "device_get", counted_get)
    monkeypatch.setattr(CompiledExecutor, "_call", sealed_call)
    options = {"key": KEY, "method": Projected(), "max_iterations": 9, "progress": True}
    jp.solve(ON_PLANE, START, callback=lambda result: None, **options)
    assert programs.count("_burst") == 9
    # Six numbers each: after the start, the nine iterations and the closing check.
    assert reads == [[(6,)]] * 11


def test_compiler_options_yield_to_the_users_flags(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert _compile.compiler_options()["xla_backend_optimization_level"] == 1
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in _compile.compiler_options()
    monkeypatch.setattr(_compile, "_CPU_OPTIONS", {"xla_dropped_in_a_later_release": True})
    assert _compile.compiler_options() == {}
