"""Imports point down the layers, and the core needs no extra."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# Each folder may import only from those before it.
LAYERS = [
    "_version",
    "_base",
    "_files _data",
    "_problem",
    "_linalg _sources",
    "_terms",
    "_nlp",
    "_verify",
    "_result",
    "_methods _sensitivity",
    "_constrain baselines",
    "_driver",
    "datasets plots __init__ _cli __main__",
]
LAYER_OF = {name: number for number, names in enumerate(LAYERS) for name in names.split()}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def package_imports():
    """For each module or subpackage of jaxpen, the others that it imports."""
    graph = {}
    for path in (ROOT / "jaxpen").rglob("*.py"):
        unit = path.relative_to(ROOT / "jaxpen").parts[0].removesuffix(".py")
        names = [[*name.split("."), ""] for name in imported_modules(path)]
        found = {n[1] if n[1] in LAYER_OF else "__init__" for n in names if n[0] == "jaxpen"}
        graph.setdefault(unit, set()).update(found - {unit})
    return graph


def test_every_module_has_a_layer_and_imports_none_above_it():
    graph = package_imports()
    assert set(graph) == set(LAYER_OF)
    assert [(a, b) for a in graph for b in graph[a] if LAYER_OF[b] > LAYER_OF[a]] == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_step_loop_knows_nothing_of_terms_rows_or_executors():
    paths = list((ROOT / "jaxpen/_methods/auto/step").rglob("*.py"))
    names = {name for path in paths for name in imported_modules(path) if "jaxpen" in name}
    allowed = "_base", "_linalg", "_methods.auto.step", "_methods.protocol", "_nlp.linearization"
    allowed += "_problem.box", "_verify.residuals"
    assert len(paths) > 10 and "jaxpen._base.arrays.is_host" not in names
    assert [name for name in names if not name.removeprefix("jaxpen.").startswith(allowed)] == []


@pytest.mark.parametrize("folder", ["experiments", "examples"])
def test_only_the_public_api_is_used_in(folder):
    names = [name for path in (ROOT / folder).rglob("*.py") for name in imported_modules(path)]
    assert [name for name in names if name.startswith("jaxpen") and "._" in name] == []


def test_importing_loads_no_extra_and_changes_no_setting():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
import jaxpen
assert {name: jax.config.values[name] for name in before} == before
extras = {"pandas", "h5py", "zarr", "sklearn", "matplotlib"}
assert not extras & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
