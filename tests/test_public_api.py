"""The public names and signatures. A later release may add to them, and change nothing."""

import dataclasses
import inspect
import json
from pathlib import Path

import jax.numpy as jnp

import jaxpen as jp

PINNED = Path(__file__).with_name("public_api.json")
NOT_CONSTRUCTED = ("Status", "Method", "Result", "Uncertainty")


def parameters(function):
    """The public parameters, with `*` before a keyword-only one and `=` after an optional one."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_") and p.name != "self"
    ]


def public_surface():
    surface = {}
    for module in (jp, jp.baselines, jp.datasets, jp.plots):
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            is_made_by_users = callable(member) and name not in NOT_CONSTRUCTED
            surface[path] = parameters(member) if is_made_by_users else []
            if not inspect.isclass(member):
                continue
            attributes = {
                a for base in member.__mro__ for a in vars(base) if "jaxpen" in base.__module__
            }
            if dataclasses.is_dataclass(member):
                attributes |= {field.name for field in dataclasses.fields(member)}
            for attribute in sorted(a for a in attributes if not a.startswith("_")):
                value = getattr(member, attribute, None)
                surface[f"{path}.{attribute}"] = (
                    parameters(value) if inspect.isroutine(value) else []
                )
    return surface


def test_the_surface_is_the_pinned_one():
    assert public_surface() == json.loads(PINNED.read_text(encoding="utf-8"))


def test_statuses_keep_their_numbers():
    names = (
        "CONVERGED BUDGET_SPENT INFEASIBLE UNBOUNDED NONFINITE STALLED PENALTY_SETTLED INTERRUPTED"
    )
    assert [jp.Status[name] for name in names.split()] == list(range(8))


def test_what_is_returned_keeps_its_fields():
    checked = jp.check(jp.Problem(jnp.square), 1.0)
    assert checked._fields == (
        "objective",
        "stationarity",
        "violation",
        "multipliers",
        "constraints",
    )
    assert checked.multipliers._fields == ("equality", "inequality", "bounds")
    assert checked.constraints._fields == ("equality", "inequality")
