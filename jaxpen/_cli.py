"""The `jaxpen` command."""

import argparse
import io
import json
import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, TextIO

import jax
import numpy as np

import jaxpen
from jaxpen import baselines, plots
from jaxpen._base.extras import import_extra
from jaxpen.datasets import constrained_logistic
from jaxpen.datasets._libsvm import looks_like_libsvm, parse_libsvm
from jaxpen.datasets._synthetic import synthetic_examples
from jaxpen.datasets._table import parse_table
from jaxpen.datasets._text import name_file_in_errors, read_text

SOLVED, UNSOLVED, BAD_INPUT = 0, 1, 2
ALWAYS_FEASIBLE_FEATURES = 57
PLOT_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
# A run's length is not known beforehand, so --plot records twelve points in each decade.
PLOT_SAMPLES = np.geomspace(1e2, 1e10, 97).astype(np.int64)
# Every --json object has these keys, with null for what is not known.
REPORT_KEYS = (
    "success",
    "status",
    "message",
    "method",
    "seed",
    "rows",
    "features",
    "objective",
    "stationarity",
    "violation",
    "samples",
    "iterations",
    "seconds",
)


def paper_method() -> jaxpen.ExactPenalty:
    """Return the demo's settings for the paper's method. docs/cli.md gives the reasons."""
    return jaxpen.ExactPenalty(step_size=0.2, epochs=2, epoch_length=100, batch_size=(128, 8, 8))


METHODS: dict[str, Callable[[], Any]] = {"auto": jaxpen.Auto, "paper": paper_method} | {
    name.lower(): getattr(baselines, name) for name in baselines.__all__
}


class BadInput(Exception):
    """The user's arguments or file cannot be used; the text says why."""

    def __init__(self, message: str, report: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.report = report or {}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    # Read before parsing, so that a complaint about the arguments is JSON too.
    as_json = "--json" in argv
    known: dict[str, Any] = {}
    try:
        return _demo(_build_parser().parse_args(argv))
    except BadInput as error:
        status, message, exit_status = "BAD_INPUT", str(error), BAD_INPUT
        known = error.report
    except MemoryError:
        status, message, exit_status = "BAD_INPUT", "out of memory. Use fewer rows.", BAD_INPUT
    except KeyboardInterrupt:
        status, message, exit_status = "INTERRUPTED", "interrupted.", UNSOLVED
    _write(f"jaxpen: {message}", sys.stderr)
    if as_json:
        _write_json(known | {"success": False, "status": status, "message": message})
    return exit_status


def _demo(options: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    instance_key, solver_key = jax.random.split(jax.random.key(options.seed))
    try:
        if options.plot is not None:
            _require_drawable(options.plot, options.file)
        X, y = _load(options)
        problem, start = constrained_logistic(X, y, instance_key)
    except OSError as error:
        raise BadInput(f"cannot read {options.file!r}: {error.strerror or error}.") from None
    except (ValueError, ImportError) as error:
        raise BadInput(str(error)) from None

    rows, features = X.shape
    if not options.json:
        source = "built-in synthetic data" if options.file is None else options.file
        _write(f"{source}: {rows:,} rows, {features:,} features", sys.stdout)
        _write(f"method {options.method}, seed {options.seed}", sys.stdout)
    began = time.perf_counter()
    method = METHODS[options.method]()
    record = None if options.plot is None else PLOT_SAMPLES.tolist()
    result = jaxpen.solve(
        problem, start, key=solver_key, method=method, tol=options.tol, record=record
    )
    report = _summarise(result) | {
        "method": options.method,
        "seed": options.seed,
        "rows": rows,
        "features": features,
        "seconds": round(time.perf_counter() - began, 2),
    }

    if not options.json:
        _write(f"{result}\n{report['seconds']:.1f} s, compiling included", sys.stdout)
    if record is not None:
        title = f"{options.method}, seed {options.seed}: {rows:,} rows, {features:,} features"
        figure = plots.convergence(problem, result, record, title=title, log_samples=True)
        try:
            _save(figure, options.plot)
        except OSError as error:
            message = f"cannot write {str(options.plot)!r}: {error.strerror or error}."
            raise BadInput(message, report) from None
    if options.json:
        _write_json(report)
    if not report["success"] and features < ALWAYS_FEASIBLE_FEATURES:
        _note(
            f"with {features} feature(s) the random constraints may have no solution; from about "
            f"{ALWAYS_FEASIBLE_FEATURES} they always do. Try another --seed, or wider data."
        )
    return SOLVED if report["success"] else UNSOLVED


def _load(options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    names_columns = options.label is not None or options.categorical
    if options.file is None:
        if names_columns:
            raise BadInput(
                "--label and --categorical name columns of FILE, but no FILE was given. "
                "Put FILE before --categorical."
            )
        return synthetic_examples()
    with name_file_in_errors(options.file):
        text = read_text(options.file)
        if not looks_like_libsvm(text):
            return parse_table(text, options.label, options.categorical, _note)
        if names_columns:
            raise ValueError("--label and --categorical are for tables, and this is LIBSVM text.")
        return parse_libsvm(text)


def _require_drawable(path: Path, data_file: str | None) -> None:
    """Refuse before the solve what would fail after it."""
    import_extra("matplotlib.figure", extra="plots")
    if os.path.isdir(path) or not os.path.isdir(path.parent):
        raise BadInput(f"--plot: {str(path)!r} is not a file in an existing folder.")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise BadInput(f"--plot: {str(path)!r} may not be written. Choose another place.")
    if data_file is not None and os.path.exists(path) and path.samefile(data_file):
        raise BadInput("--plot names the data file. Choose another name.")


def _save(figure: Any, path: Path) -> None:
    # Drawn first, so that an interruption leaves an older file whole.
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower())
    path.write_bytes(image.getvalue())


def _summarise(result: jaxpen.Result) -> dict[str, Any]:
    return {
        "success": bool(result.success),
        "status": jaxpen.Status(int(result.status)).name,
        "message": result.message,
        "objective": float(result.objective),
        "stationarity": float(result.stationarity),
        "violation": float(result.violation),
        "samples": int(result.counts.samples),
        "iterations": int(result.iterations),
    }


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadInput(f"{message}\n{self.format_usage().rstrip()}")


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxpen", description="Stochastic constrained optimisation in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxpen {jaxpen.__version__}")
    demo = parser.add_subparsers(dest="command", required=True).add_parser(
        "demo",
        help="solve the paper's test problem",
        description="Fit a logistic regression on the unit sphere under ten noisy linear "
        "equalities: the test problem of Cui, Shi, Wang and Xiao (2025), section 6.",
        epilog="The exit status is 0 if solved, 1 if not, and 2 on bad input.",
        allow_abbrev=False,
    )
    add = demo.add_argument
    add("file", nargs="?", metavar="FILE", help="a table or a LIBSVM file (default: synthetic)")
    add("--label", metavar="COL", help="the label's name, or position from 0 (default: the last)")
    add(
        "--categorical",
        nargs="+",
        action="extend",
        default=[],
        metavar="COL",
        help="columns to one-hot although they hold numbers",
    )
    add("--method", choices=METHODS, default="auto", type=str.lower, help="(default: auto)")
    add(
        "--seed",
        type=_parse_seed,
        default=0,
        metavar="N",
        help="for constraints, start and batches",
    )
    add("--tol", type=_parse_tolerance, metavar="X", help="the bound on stationarity and violation")
    add(
        "--plot",
        type=_parse_plot_path,
        metavar="FILE",
        help="draw the run's true residuals to FILE",
    )
    add("--json", action="store_true", help="print one JSON object")
    return parser


def _parse_seed(text: str) -> int:
    if not (text.isdecimal() and len(text) < 20 and int(text) < 2**63):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**63 - 1")
    return int(text)


def _parse_tolerance(text: str) -> float:
    try:
        tolerance = float(text)
    except ValueError:
        tolerance = math.nan
    if not 0 < tolerance < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 1e-4")
    return tolerance


def _parse_plot_path(text: str) -> Path:
    if Path(text).suffix[1:].lower() not in PLOT_FORMATS:
        raise argparse.ArgumentTypeError(f"{text!r} must end in .{', .'.join(PLOT_FORMATS)}")
    return Path(text)


def _note(text: str) -> None:
    _write(f"jaxpen: note: {text}", sys.stderr)


def _write_json(report: dict[str, Any]) -> None:
    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    complete = {key: finite(value) for key, value in (dict.fromkeys(REPORT_KEYS) | report).items()}
    _write(json.dumps(complete, allow_nan=False), sys.stdout)


def _write(text: str, stream: TextIO) -> None:
    """Print on any terminal. Control characters in a file's name are shown, not obeyed."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        # The reader has left, as `head` does. Without this, Python complains again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
