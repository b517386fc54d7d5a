"""What can be proved about accelerators without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen import baselines
from jaxpen._base import compile as _compile
from jaxpen._driver.compiled import CompiledExecutor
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


def test_the_step_lowers_for_cuda_and_tpu_in_float32_at_full_precision(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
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

    def sealed_call(runner, function, shared, *blocks):
        programs.append(function.__name__)
        blocks = jax.tree.map(lambda leaf: getattr(leaf, "array", leaf), blocks)
        outputs = call(runner, function, shared, *blocks)
        return outputs if function.__name__ == "_summarize" else jax.tree.map(Sealed, outputs)

    monkeypatch.setattr(jax, "device_get", counted_get)
    monkeypatch.setattr(CompiledExecutor, "_call", sealed_call)
    options = {"key": KEY, "method": Projected(), "max_iterations": 9, "progress": True}
    jp.solve(ON_PLANE, START, callback=lambda result: None, **options)
    assert programs.count("_burst") == 9
    # Five numbers each: after the start, the nine iterations and the closing check.
    assert reads == [[(5,)]] * 11


def test_compiler_options_yield_to_the_users_flags_and_to_other_backends(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert _compile.compiler_options()["xla_backend_optimization_level"] == 1
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in _compile.compiler_options()
    monkeypatch.setattr(_compile, "_CPU_OPTIONS", {"xla_dropped_in_a_later_release": True})
    assert _compile.compiler_options() == {}
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert _compile.compiler_options(unsplit=True) == {}
