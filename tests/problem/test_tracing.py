"""A value that changes between calls must not leave the old problem compiled."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpen as jp
from jaxpen._base.cache import ProgramCache
from jaxpen._driver.task import prepare
from jaxpen._terms import compiled
from tests.quick_method import KEY, State

TARGET = 1.0


def error(x):
    return x - TARGET


def loss(x):
    return error(x) ** 2


def test_a_global_that_a_helper_reads_is_followed(monkeypatch):
    for target in (1.0, 3.0, np.array(4.0), np.array(5.0)):
        monkeypatch.setitem(globals(), "TARGET", target)
        assert jp.check(jp.Problem(loss), 0.0).objective == target**2


@dataclasses.dataclass(slots=True)
class Slotted:
    level: float


class Model:
    offset = 0.0

    def __init__(self):
        self.settings, self.calls, self.results = {"level": [1.0]}, 0, []

    @property
    def level(self):
        return self.settings["level"][0] + self.offset

    def __call__(self, x):
        self.calls += 1
        return x - self.level


def in_an_array():
    table = np.ones((2000, 3))[:, ::2]
    return (lambda x: x - jnp.asarray(table)[-1, -1]), lambda: table.__setitem__((-1, -1), 2)


def in_a_new_key():
    settings = {}
    return (lambda x: x - settings.get("level", 1.0)), lambda: settings.update(level=2.0)


def in_an_attribute(make):
    holder = make(level=1.0)
    return (lambda x: x - holder.level), lambda: setattr(holder, "level", 2.0)


def module(level):
    made = types.ModuleType("settings")
    made.level = level
    return made


def behind_a_property():
    model = Model()
    return model, lambda: model.settings["level"].insert(0, 2.0)


def shadowing_the_class():
    model = Model()
    return model.__call__, lambda: setattr(model, "offset", 1.0)


def in_a_partial():
    levels = [1.0]
    return functools.partial(
        lambda x, levels: x - levels[-1], levels=levels
    ), lambda: levels.append(2.0)


def under_a_decorator():
    levels = [1.0]
    return jax.grad(lambda x, levels=levels: (x - levels[0]) ** 2 / 2), lambda: levels.insert(
        0, 2.0
    )


def through(read):
    def case():
        holder = types.SimpleNamespace(level=1.0)
        return (lambda x: x - read(holder)), lambda: setattr(holder, "level", 2.0)

    return case


def in_the_parent_class():
    class Child(Model):
        def __call__(self, x):
            return super().__call__(x)

    child = Child()
    return child, lambda: child.settings["level"].insert(0, 2.0)


def behind_getitem():
    class Settings:
        level = 1.0

        def __getitem__(self, name):
            return self.level

    settings = Settings()
    return (lambda x: x - settings["level"]), lambda: setattr(settings, "level", 2.0)


def in_a_global_that_the_term_set():
    def constraint(x):
        return x - store.setdefault("level", 1.0)

    store = {}
    return constraint, lambda: store.update(level=2.0)


def in_a_data_frame():
    frame = pd.DataFrame({"level": [1.0, 1.0]})

    def change():
        frame["level"] = 2.0

    return (lambda x: x - frame["level"].to_numpy().mean()), change


def in_an_installed_package():
    package = types.ModuleType("installed")
    package.__file__ = "lib/site-packages/installed.py"
    exec(
        compile("level = 1.0\nerror = lambda x: x - level", package.__file__, "exec"), vars(package)
    )
    return (lambda x: package.error(x)), lambda: setattr(package, "level", 2.0)


def in_swapped_code():
    def level():
        return 1.0

    return (lambda x: x - level()), lambda: setattr(level, "__code__", (lambda: 2.0).__code__)


def in_a_loops_body():
    levels = [1.0]

    def constraint(x):
        return jax.lax.fori_loop(0, 2, lambda _, x: x - levels[0] / 2, x)

    return constraint, lambda: levels.insert(0, 2.0)


def in_a_jit_of_the_terms_own():
    level = np.ones(20)
    return (lambda x: jax.jit(lambda x: (x - level).mean())(x)), lambda: level.fill(2)


def held_by_another_trace():
    level = np.ones(2)
    held = jax.make_jaxpr(lambda x: x - level)(0.0)
    return (lambda x: (x - level)[len(held.eqns) * 0]), lambda: level.fill(2)


CASES = {
    **{kind.__name__: functools.partial(in_an_attribute, kind) for kind in (Slotted, module)},
    "getattr": through(lambda holder: getattr(holder, "level".lower())),
    "vars": through(lambda holder: vars(holder)["level"]),
    **{
        case.__name__: case
        for case in (
            *(in_an_array, in_a_new_key, behind_a_property, shadowing_the_class, in_a_partial),
            *(under_a_decorator, in_the_parent_class, behind_getitem, in_a_data_frame),
            *(in_a_global_that_the_term_set, in_an_installed_package, in_swapped_code),
            *(in_a_loops_body, in_a_jit_of_the_terms_own, held_by_another_trace),
        )
    },
}


@pytest.mark.parametrize("case", CASES)
def test_a_change_in_place_is_followed(case, either_precision):
    constraint, change = CASES[case]()
    problem = jp.Problem(jnp.square, equality=constraint)
    assert jp.solve(problem, 0.0).params == pytest.approx(1)
    change()
    assert jp.solve(problem, 0.0).params == pytest.approx(2)
    assert jp.check(problem, 0.0).violation == pytest.approx(2)


CALLS = {
    "host": lambda problem: jp.solve(problem, jnp.zeros(2), key=KEY),
    "compiled": lambda problem: jp.solve(problem, jnp.zeros(2), key=KEY, jit=True),
    "vmap": lambda problem: jax.vmap(lambda x: jp.solve(problem, x, key=KEY))(jnp.zeros((1, 2))),
}


@pytest.mark.parametrize("call", CALLS)
def test_new_values_and_lambdas_are_solved_and_compile_nothing(call, compilations, float32):
    centre, rows = np.ones(2), np.zeros((3, 2))

    def solved(level):
        loss = jp.FiniteSum(lambda x, row: jnp.sum((x - centre - row - level) ** 2), rows)
        result = CALLS[call](jp.Problem(loss))
        assert np.all(result.success)
        return np.asarray(result.params)

    assert solved(0.0) == pytest.approx(1)
    centre[:], rows[:] = 3, 10
    compilations.clear()
    assert solved(0.5) == pytest.approx(13.5)
    assert not compilations


@pytest.mark.parametrize("method", [None, jp.ExactPenalty(step_size=0.5)], ids=["host", "compiled"])
def test_a_python_float_and_a_numpy_one_share_a_program(method, compilations, either_precision):
    # With x64 off a JAX array holds float32, and the others float64.
    held = [jnp.asarray(4.0)] * (either_precision == np.float64)
    for number, level in enumerate((2.0, np.float64(3.0), *held, np.array(5.0))):
        problem = jp.Problem(jp.Exact(lambda x, level: (x - level) ** 2, level))
        compilations.clear()
        result = jp.solve(problem, 0.0, method=method)
        assert not (number and compilations)
        assert result.params == pytest.approx(level)


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_a_change_to_a_derivative_rule_alone_is_followed(kind, compilations, either_precision):
    slope, identity = np.ones(1), getattr(jax, kind)(lambda x: x)
    if kind == "custom_jvp":
        identity.defjvp(lambda x, dx: (*x, (slope * dx[0])[0]))
    else:
        identity.defvjp(lambda x: (x, None), lambda _, dx: ((slope * dx)[0],))
    assert jp.check(jp.Problem(identity), 0.0).stationarity == 1
    compilations.clear()
    assert jp.check(jp.Problem(identity), 0.0).stationarity == 1
    assert not compilations
    slope[:] = 3
    assert jp.check(jp.Problem(identity), 0.0).stationarity == 3


def test_a_custom_root_keeps_its_program_until_its_equation_changes(compilations, either_precision):
    def slope(power):
        def root(x):
            # Only the derivative reads the equation.
            return jax.lax.custom_root(
                lambda y: y**power - x, x, lambda _, y: y, lambda g, y: y / g(jnp.ones_like(y))
            )

        return jp.check(jp.Problem(root), 1.0).stationarity

    assert slope(2) == 1 / 2
    compilations.clear()
    assert slope(2) == 1 / 2
    assert not compilations
    assert slope(4) == 1 / 4


def test_every_number_of_an_unrolled_loop_is_followed():
    levels = [0.0] * 100
    problem = jp.Problem(lambda x: sum(x - level for level in levels))
    for changed, index in enumerate((0, 50, 99), 1):
        levels[index] = 1.0
        assert jp.check(problem, 0.0).objective == -changed


def test_a_samplers_values_are_followed():
    shift = [1.0]
    term = jp.Expectation(lambda x, draw: draw, lambda key: shift[0] + 0 * jax.random.normal(key))
    problem = jp.Problem(term)
    assert jp.check(problem, 0.0, key=KEY, samples=1024).objective == 1
    shift[0] = 3.0
    assert jp.check(problem, 0.0, key=KEY, samples=1024).objective == 3


def test_a_plain_class_method_is_run_with_its_present_settings(compilations):
    class Jump:
        target = 1.0

        def init(self, problem, params, key):
            return State(params, jp.Counts.zero(), key)

        def step(self, problem, state):
            return state._replace(params=0 * state.params + self.target), jp.Info()

        def _validate(self):
            raise AssertionError("This is the user's own, and none of the driver's business.")

    method, problem = Jump(), jp.Problem(jnp.square)
    assert jp.solve(problem, 5.0, method=method, max_iterations=1).params == 1
    method.target = 0.0
    compilations.clear()
    result = jp.solve(problem, 5.0, method=method, max_iterations=1)
    assert not compilations
    assert result.success and result.params == 0


def test_a_table_that_terms_share_is_held_once(either_precision):
    table = np.random.default_rng(0).normal(size=(2000, 2))
    problem = jp.Problem(
        jp.FiniteSum(jnp.vdot, table),
        equality={"a": jp.FiniteSum(jnp.vdot, table), "b": lambda x: (table @ x).sum()},
        inequality={"c": lambda x: (table @ x).max(), "d": jp.FiniteSum(jnp.vdot, table + 1)},
    )
    leaves = jax.tree.leaves(prepare(problem, jnp.zeros(2), KEY).task)
    tables = [leaf for leaf in leaves if np.shape(leaf) == table.shape]
    assert (len(tables), len({leaf.unsafe_buffer_pointer() for leaf in tables})) == (5, 2)


def test_the_cache_keeps_neither_data_nor_old_programs(monkeypatch):
    monkeypatch.setattr(compiled, "_CACHE", ProgramCache(2))
    backend, alive = jax.extend.backend.get_backend(), []
    for size in range(1, 7):
        centre = jax.device_put(np.ones(size))
        assert jp.solve(jp.Problem(lambda x, c=centre: (x - c) @ (x - c)), np.zeros(size)).success
        reference = weakref.ref(centre)
        del centre
        gc.collect()
        assert reference() is None
        alive.append(len(backend.live_executables()))
    assert alive[-1] <= alive[2]
