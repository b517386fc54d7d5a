"""The study's quick mode, and its statistics against closed forms."""

import json

import numpy as np
import pytest

import jaxpen as jp
from experiments import report
from experiments.study import comparison, rates, tables, tuning
from experiments.study.__main__ import main
from experiments.study.contenders import CONTENDERS, Contender


@pytest.mark.slow
def test_quick_mode_writes_numbers_and_figures(tmp_path, monkeypatch, capsys):
    for name in ("RESULTS", "FIGURES"):
        monkeypatch.setattr(report, name, getattr(report, name))
    main(["--quick", "--output", str(tmp_path), "--methods", "ExactPenalty"])
    stored = json.loads((tmp_path / "study_tuned.json").read_text())
    assert stored["environment"]["versions"]["jax"]
    assert not set(stored["seeds"]["runs"]) & set(stored["seeds"]["tuning"])
    rows = stored["results"]["synthetic"]
    assert rows[comparison.PRINTED_NAME]["settings"]["step_size"] == 1e-3
    for row in rows.values():
        violation = np.array(row["curves"]["violation"], float)
        assert max(row["samples"]) <= comparison.QUICK.budget
        assert (violation[:, -1] < violation[:, 0] / 10).all()
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == {"study_synthetic", "study_robustness", "study_rates"}
    assert "| Auto " in capsys.readouterr().out


@pytest.mark.parametrize("arguments", [["--quick"], [], ["no such folder", "--only", "auto"]])
def test_runs_that_cannot_work_are_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)


@pytest.mark.parametrize("name", CONTENDERS)
def test_every_corner_of_a_search_is_a_valid_method(name):
    contender = CONTENDERS[name]
    for shape in contender.shapes:
        for corner in np.log10(list(contender.box.values())).T:
            settings = tuning.settings_at(contender, corner)
            contender.method(**shape, **settings)._validate(jp.Problem(np.sum))
            assert set(contender.main) <= set(settings)


def test_every_contender_gets_as_many_trials(monkeypatch):
    monkeypatch.setattr(tuning, "_scores", lambda *trial: abs(trial[-1][:, 0]))
    searches = (comparison._search(None, c, comparison.FULL, None) for c in CONTENDERS.values())
    assert {trials for _, trials in searches} == {130}


def test_the_search_leaves_a_box_that_misses_the_best(monkeypatch):
    monkeypatch.setattr(tuning, "_scores", lambda *trial: abs(trial[-1][:, 0] - 0.5))
    contender = Contender(dict, ({},), {"rate": (1e-3, 1)}, ())
    begun = tuning.begin(None, contender, {}, 1)
    refined = tuning.refine(None, contender, begun, 4)
    assert begun.at_edge(contender) == ["rate"]
    assert refined.at_edge(contender) == []
    assert refined.best == pytest.approx([0.5], abs=0.1)


def test_the_fitted_slope_is_that_of_an_exact_power_law():
    epsilon = np.array([0.5, 0.1, 0.02])[:, None]
    runs = np.random.default_rng(0).uniform(1, 2, 20)
    residuals = np.stack([epsilon * runs, np.full((3, 20), 1e-3)], axis=-1)
    fit = rates.fitted_slope(residuals, np.tile(7 / epsilon**3, 20))
    np.testing.assert_allclose([fit["slope"], *fit["interval"]], 3)
    np.testing.assert_allclose(rates.accuracy(residuals), epsilon[:, 0] * np.mean(runs**2) ** 0.5)


def test_tables_replace_only_their_own_places():
    page = "a\n<!-- table: one -->\nold\n<!-- end -->\nb\n<!-- table: two -->\nkept\n<!-- end -->"
    new = tables.spliced(page, {"one": tables.markdown([{"x": 1}])})
    assert new == page.replace("old\n", "\n| x |\n| - |\n| 1 |\n\n")
