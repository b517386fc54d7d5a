"""A value that changes between calls must not leave the old problem compiled."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

TARGET = 1.0


def error(x):
    return x - TARGET


def loss(x):
    return error(x) ** 2


def test_a_global_that_a_helper_reads_is_followed(monkeypatch):
    for target in (1.0, 3.0, np.array(4.0), np.array(5.0)):
        monkeypatch.setitem(globals(), "TARGET", target)
        assert jp.check(jp.Problem(loss), 0.0).objective == target**2


def test_closed_over_variables_are_followed_and_nothing_else_recompiles():
    traces, log = 0, []

    def shifted(x):
        nonlocal traces
        traces += 1
        log.append(None)
        return jnp.sum((x - centre) ** 2)

    problem = jp.Problem(jnp.square, equality=shifted)
    centre = 1.0
    assert jp.check(problem, 0.0).violation == 1
    centre = 2.0
    assert jp.check(problem, 0.0).violation == 4
    before, centre = traces, float("2")
    assert jp.check(problem, 0.0).violation == 4
    assert traces == before == len(log)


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


@pytest.mark.parametrize(
    "case",
    [
        in_an_array,
        in_a_new_key,
        *(
            functools.partial(in_an_attribute, kind)
            for kind in (types.SimpleNamespace, Slotted, module)
        ),
        behind_a_property,
        shadowing_the_class,
        in_a_partial,
        under_a_decorator,
    ],
)
def test_a_change_in_place_is_followed(case):
    constraint, change = case()
    problem = jp.Problem(jnp.square, equality=constraint)
    assert jp.check(problem, 0.0).violation == 1
    change()
    assert jp.check(problem, 0.0).violation == 2


def test_solve_follows_a_setting_but_not_a_counter_or_what_the_term_never_reads():
    model = Model()
    problem = jp.Problem(jnp.square, equality=model)
    model.results.append(jp.solve(problem, 0.0))
    model.calls = 0
    assert jp.solve(problem, 0.0).params == pytest.approx(1) and model.calls == 0
    model.settings["level"][0] = 3.0
    assert jp.solve(problem, 0.0).params == pytest.approx(3)
