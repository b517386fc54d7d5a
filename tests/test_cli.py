"""The `jaxpen demo` command, run in this process except where a fresh one is the point."""

import io
import json
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxpen
from jaxpen import _cli
from jaxpen.datasets import constrained_logistic, read_table
from jaxpen.datasets._synthetic import synthetic_examples

TABLE = "age,job,y\n58,manager,no\n44,clerk,yes\n,clerk,no\n47,manager,yes\n"
LIBSVM = "+1 1:0.5 3:1\n-1 2:1.5\n-1 1:2\n+1 2:3\n"


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def demo(capsys):
    """The exit status, the JSON report and the standard error of one run."""

    def demo(*arguments):
        status = _cli.main(["demo", "--json", *map(str, arguments)])
        out, err = capsys.readouterr()
        report = strict_json(out)
        assert tuple(report) == _cli.REPORT_KEYS
        return status, report, err

    return demo


def slsqp_objective(X, y, seed):
    """The optimum of the demo's instance, by SciPy on plain NumPy functions."""
    problem, start = constrained_logistic(X, y, jax.random.split(jax.random.key(seed))[0])
    A, a = (np.mean(np.asarray(samples), axis=0) for samples in problem.equality["linear"].data)

    def loss(x):
        margins = y * (X @ x)
        return np.logaddexp(0, -margins).mean(), -(y * scipy.special.expit(-margins)) @ X / len(y)

    constraints = {
        "type": "eq",
        "fun": lambda x: np.append(A @ x - a, x @ x - 1),
        "jac": lambda x: np.vstack([A, 2 * x]),
    }
    solution = scipy.optimize.minimize(
        loss, np.asarray(start), jac=True, method="SLSQP", constraints=constraints, tol=1e-10
    )
    assert solution.success
    return solution.fun


def assert_solves(demo, X, y, seed, *arguments):
    status, report, _ = demo(*arguments, "--tol", "1e-4", "--seed", seed)
    assert (status, report["success"], report["status"]) == (0, True, "CONVERGED")
    assert (report["rows"], report["features"]) == X.shape
    assert max(report["stationarity"], report["violation"]) <= 1e-4
    assert report["samples"] > len(y)
    assert report["objective"] == pytest.approx(slsqp_objective(X, y, seed), abs=1e-4)


def test_the_papers_method_matches_slsqp_on_the_bank_data(demo, data_folder):
    path = data_folder / "bank-full.csv"
    X, y = read_table(path, categorical=["day"])
    assert X.shape == (45_211, 81)
    assert_solves(demo, X, y, 0, path, "--categorical", "day", "--method", "paper")


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_both_methods_match_slsqp_on_the_built_in_data_with_no_extras(demo, monkeypatch, method):
    for module in ("pandas", "sklearn", "sklearn.datasets", "matplotlib"):
        monkeypatch.setitem(sys.modules, module, None)
    assert_solves(demo, *synthetic_examples(), 3, "--method", method)


def test_the_plain_report_names_the_data_and_the_outcome(capsys):
    assert _cli.main(["demo", "--method", "paper", "--tol", "1e-4"]) == 0
    out, err = capsys.readouterr()
    assert "10,000 rows, 80 features" in out and "converged" in out.lower()
    assert err == ""


@pytest.mark.parametrize("content", [TABLE, LIBSVM])
def test_an_infeasible_instance_exits_with_1(demo, tmp_path, content):
    (tmp_path / "few").write_text(content)
    status, report, err = demo(tmp_path / "few")
    assert (status, report["success"], report["rows"], report["features"]) == (1, False, 4, 3)
    assert report["violation"] > 1
    assert "may have no solution" in err
    assert ("1 missing value" in err) == (content == TABLE)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "cannot read 'absent.csv'"),
        (["."], "cannot read '.'"),
        ([""], "cannot read ''"),
        (["table", "--label", "job2"], "table: label: no column is named 'job2'"),
        (["table", "--label", "0"], "is missing"),
        (["table", "--categorical", "age", "zip", "--categorical", "job"], "named 'zip'"),
        (["libsvm", "--label", "y"], "this is LIBSVM text"),
        (["--categorical", "age", "table"], "Put FILE before --categorical"),
        (["--tol", "0"], "--tol: '0' is not a positive number"),
        (["--tol", "nan"], "--tol: 'nan'"),
        (["--tol", "small"], "--tol: 'small'"),
        (["--seed", "-1"], "--seed: '-1'"),
        (["--seed", 2**63], "--seed"),
        (["--method", "newton"], "invalid choice"),
        (["--fast"], "unrecognized arguments"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(demo, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table").write_text(TABLE)
    (tmp_path / "libsvm").write_text(LIBSVM)
    status, report, err = demo(*arguments)
    assert (status, report["success"], report["status"]) == (2, False, "BAD_INPUT")
    assert cause in err and cause in report["message"]


def test_a_missing_extra_is_named(demo, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    (tmp_path / "table").write_text(TABLE)
    status, _, err = demo(tmp_path / "table")
    assert status == 2 and '"data" extra' in err


def test_ctrl_c_while_reading(demo, monkeypatch):
    def interrupt(path):
        raise KeyboardInterrupt

    monkeypatch.setattr(_cli, "read_text", interrupt)
    status, report, _ = demo("table")
    assert (status, report["status"], report["objective"]) == (1, "INTERRUPTED", None)


def test_ctrl_c_while_solving_reports_the_point_reached(demo, monkeypatch):
    def interrupt(result):
        raise KeyboardInterrupt

    solve = jaxpen.solve
    monkeypatch.setattr(jaxpen, "solve", lambda *a, **k: solve(*a, **k, callback=interrupt))
    status, report, _ = demo("--method", "paper", "--tol", "1e-12")
    assert (status, report["status"]) == (1, "INTERRUPTED")
    assert report["samples"] > 0 and report["objective"] > 0


def test_numbers_that_json_lacks_become_null(capsys):
    _cli._write_json({"objective": float("nan"), "violation": float("inf"), "stationarity": 0.5})
    report = strict_json(capsys.readouterr().out)
    assert (report["objective"], report["violation"], report["stationarity"]) == (None, None, 0.5)


def test_a_file_name_stays_text_on_any_terminal():
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", newline="\n")
    _cli._write("é\x1b[2J\udcff.csv", terminal)
    assert terminal.buffer.getvalue() == rb"\xe9\x1b[2J\udcff.csv" + b"\n"


def test_python_m_jaxpen_is_the_command_and_imports_no_extra():
    command = [sys.executable, "-X", "importtime", "-m", "jaxpen", "demo", "--label", "y"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (2, "")
    assert "no FILE was given" in run.stderr and "Traceback" not in run.stderr
    assert not any(extra in run.stderr for extra in ("pandas", "sklearn", "matplotlib"))
