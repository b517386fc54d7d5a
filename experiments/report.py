"""How every experiment reports: a JSON file that says where it came from, and a table."""

import argparse
import json
import math
import os
import platform
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

RESULTS = Path(__file__).resolve().parent / "results"
FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"
_CORE_PACKAGES = ("jaxpen", "jax", "jaxlib", "numpy", "scipy", "optax")


def environment(packages=()):
    """The machine, and the versions of the core packages and of `packages`."""
    versions = {"python": platform.python_version()}
    for name in (*_CORE_PACKAGES, *packages):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return {"cpu": _cpu_model(), "cores": os.cpu_count(), "versions": versions}


def write_results(name, results, *, seeds, packages=()):
    """Write `results/<name>.json` and return its path. Non-finite numbers become null."""
    document = _plain({"environment": environment(packages), "seeds": seeds, "results": results})
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / f"{name}.json"
    # Renaming keeps the old results whole if the run is interrupted here.
    partial = path.with_suffix(f".{os.getpid()}.partial")
    partial.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    partial.replace(path)
    return path


def read_results(name):
    """What `write_results` last stored under `name`, or an empty dict."""
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8"))["results"] if path.exists() else {}


def run_parts(name, description, functions, *, seeds, packages=()):
    """The command line of an experiment in parts. Each yields rows, given the data's folder."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=description.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in options.only:
        rows = []
        # Saved row by row, since a run may be cut short.
        for row in parts[part](options.data):
            rows.append(row)
            write_results(name, read_results(name) | {part: rows}, seeds=seeds, packages=packages)
        print_table(rows)


def print_table(rows, columns=None):
    """Print a list of dicts as a Markdown table, with every key or only `columns`."""
    rows = _plain(list(rows))
    columns = list(columns or dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = (cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        print(f"| {' | '.join(cells)} |", flush=True)


def _cell(value):
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)


def _plain(value):
    """`value` in JSON's types, with NumPy and JAX arrays as numbers or lists."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _cpu_model():
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
