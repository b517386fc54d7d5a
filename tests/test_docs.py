"""Every Python block of the manual runs, and every example solves its problem."""

import re
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

from examples import maximum_entropy, pendulum, risk_budget

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # dataclasses look their module up.
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    # A reader starts from JAX's defaults, and a page may then change the setting itself.
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        for block in BLOCK.findall(page.read_text(encoding="utf-8")):
            exec(compile(block, page.name, "exec"), vars(module))
    finally:
        jax.config.update("jax_enable_x64", before)


def test_each_gallery_page_includes_its_script():
    for page in (ROOT / "docs" / "gallery").glob("*.md"):
        (script,) = re.findall(r'^--8<-- "(.+)"$', page.read_text(encoding="utf-8"), re.MULTILINE)
        assert (ROOT / script).exists()


def test_each_gallery_page_has_a_picture():
    for page in (ROOT / "docs" / "gallery").glob("*.md"):
        pictures = re.findall(r"^!\[.+\]\((.+)\)$", page.read_text(encoding="utf-8"), re.MULTILINE)
        assert pictures and all((page.parent / picture).exists() for picture in pictures)


def test_the_portfolio_spends_its_risk_budget():
    with jax.enable_x64(False):
        result = risk_budget.main()
        returns = jax.vmap(risk_budget.simulate)(jax.random.split(jax.random.key(1), 100_000))
    assert result.success
    shortfall = np.logaddexp(0, -100 * np.asarray(returns) @ np.asarray(result.params)).mean() / 100
    assert shortfall == pytest.approx(risk_budget.BUDGET, abs=2e-3)


def test_the_maximum_entropy_fit_is_an_exponential_family(float32):
    result = maximum_entropy.main()
    assert result.success
    powers, p = maximum_entropy.powers(maximum_entropy.GRID), np.asarray(result.params)
    moments = maximum_entropy.powers(maximum_entropy.observations()).mean(0)
    np.testing.assert_allclose(p @ powers, moments, atol=1e-6)
    family = np.exp(-powers @ np.asarray(result.multipliers.equality["moments"]))
    np.testing.assert_allclose(p, family / family.sum(), atol=1e-5)


def test_the_pendulum_ends_upright_on_average():
    with jax.enable_x64(False):
        result = pendulum.main()
    assert result.success
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    errors = jax.vmap(pendulum.final_error, (None, 0))(result.params, 1 + 0.03 * nodes)
    assert np.linalg.norm(weights @ errors / weights.sum()) <= 0.02
