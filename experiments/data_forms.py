"""A sparse matrix against IPOPT, and a table on disk against the same table in memory.

    python -m experiments.data_forms
    python -m experiments.data_forms --only disk --scale 0.1 --no-save

The data is made up, in a temporary folder that needs 9 GB. Each measurement has a process of its
own, which reads its memory from /proc, so the figures for memory need Linux. Every answer is
checked in NumPy by `kkt.py`.
"""

import argparse
import contextlib
import tempfile
import threading
import time
import types
from pathlib import Path

import jax
import numpy as np
from scipy import sparse, special

import jaxpen as jp
from experiments import kkt, peers, report
from experiments.large_sums import in_fresh_process
from experiments.oracle import Oracle

TOL = 1e-6
REPEATS = 3
SPARSE_SHAPE, DISK_SHAPE = (1_000_000, 100_000), (5_000_000, 100)
MARGINS = np.array([0.05, 0.03, 0.07])
"""Each of three groups' mean predicted probability must be so far below the labels' rate."""
_ROWS_AT_ONCE = 100_000


def limited_regression(X, y, groups, ridge):
    limits = np.mean(y > 0) - MARGINS

    def loss(w, row):
        features, label = row
        return jax.nn.softplus(-label * (features @ w)) + ridge / 2 * (w @ w)

    def excess(w, row):
        features, group = row
        return (group == np.arange(len(MARGINS))) * (jax.nn.sigmoid(features @ w) - limits)

    return jp.Problem(jp.FiniteSum(loss, (X, y)), inequality=jp.FiniteSum(excess, (X, groups)))


class NumpyOracle:
    """The same problem by hand. One product serves all the values, and one all the derivatives."""

    point, verdict = Oracle.point, Oracle.verdict

    def __init__(self, X, y, groups, ridge):
        self.X, self.y, self.ridge, self.limits = X, y, ridge, np.mean(y > 0) - MARGINS
        self.members = (groups[:, None] == np.arange(len(MARGINS))) / len(y)
        self.program = types.SimpleNamespace(start=np.zeros(X.shape[1]), bounds=None)
        self.counts, self._w = (0, len(MARGINS)), None

    def values(self, w):
        if not np.array_equal(w, self._w):
            self._w, self._scores = w.copy(), self.X @ w
            self._chances = special.expit(self._scores)
            loss = np.logaddexp(0, -self.y * self._scores).mean() + self.ridge / 2 * (w @ w)
            excess = self._chances @ self.members - self.limits * self.members.sum(0)
            self._values = loss, np.zeros(0), excess
        return self._values

    def first_order(self, w):
        values, chances = self.values(w), self._chances
        slopes = np.empty((len(chances), 1 + len(MARGINS)))
        slopes[:, 0] = (chances - (self.y > 0)) / len(chances)
        np.multiply(self.members, (chances * (1 - chances))[:, None], out=slopes[:, 1:])
        found = (self.X.T @ slopes).T
        return *values, found[0] + self.ridge * w, found[:0], found[1:]


def labelled(scores, random):
    """Labels from a logistic model, and each row's group."""
    labels = np.where(random.random(len(scores)) < special.expit(2 * scores), 1.0, -1.0)
    return labels, random.integers(0, len(MARGINS), len(scores), dtype=np.int32)


def write_sparse(folder, scale, columns):
    """Rows of length 1 and about 30 entries, and 20 with a draw for every second column.

    Columns are equally likely, or follow Zipf's law as words do.
    """
    (rows, n), random = (round(scale * size) for size in SPARSE_SHAPE), np.random.default_rng(0)
    lengths = np.ceil(random.lognormal(np.log(22), 0.8, rows)).astype(np.int32)
    lengths[random.integers(0, rows, 20)] = n // 2
    starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
    draws = random.random(starts[-1])
    ranks = n * draws if columns == "uniform" else 10 * (n / 10 + 1) ** draws - 10
    chosen = random.permutation(n).astype(np.int32)[ranks.astype(np.int32)]
    X = sparse.csr_array((np.repeat(lengths**-0.5, lengths), chosen, starts), (rows, n))
    X.sum_duplicates()
    sparse.save_npz(folder / "X.npz", X, compressed=False)
    np.savez(folder / "rest.npz", *labelled(X @ random.normal(size=n), random))


def read_sparse(folder):
    X = sparse.load_npz(folder / "X.npz")
    return X, *np.load(folder / "rest.npz").values(), 1 / X.shape[0]


def sparse_by_jaxpen(folder):
    with private_peak() as peak:
        data = read_sparse(folder)
        X, runs = data[0], timed_solves(data)
    size = (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes) / 1e6
    return {"matrix MB": size, **peak} | summarised(runs, data)


def sparse_by_ipopt(folder):
    """Its time leaves out the checks of its iterates."""
    with private_peak() as peak:
        oracle = NumpyOracle(*read_sparse(folder))
        run = peers.solve("ipopt", oracle, TOL, fused=False)
    found = {"solved": run.solved, "seconds": run.seconds, "passes": run.evaluations}
    return peak | found | oracle.verdict(run.x)


def compare_sparse(folder, scale):
    for columns in ("uniform", "Zipf"):
        in_fresh_process(write_sparse, folder, scale, columns)
        for solver, run in (("jaxpen", sparse_by_jaxpen), ("IPOPT", sparse_by_ipopt)):
            yield {"columns": columns, "solver": solver} | in_fresh_process(run, folder)


def write_table(folder, scale):
    """As a .npy file and as HDF5. It is sorted by label, the worst case for blocks."""
    import h5py

    (rows, n), random = DISK_SHAPE, np.random.default_rng(0)
    rows, truth = round(scale * rows), random.normal(size=n) / n**0.5
    labels = np.sort(np.where(random.random(rows) < 0.5, 1.0, -1.0))
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", np.float64, (rows, n))
    with h5py.File(folder / "X.h5", "w") as file:
        dataset = file.create_dataset("X", X.shape, X.dtype)
        for first in range(0, rows, _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            block = random.normal(size=X[part].shape) + labels[part, None] * truth
            block[:, 0] = 1
            X[part] = dataset[part] = block
    X.flush()
    np.savez(folder / "rest.npz", labels, random.integers(0, len(MARGINS), rows, dtype=np.int32))


def table_by_jaxpen(folder, form):
    """In memory, the table is on the device before the clock starts."""
    import h5py

    jax.config.update("jax_enable_x64", True)
    with private_peak() as peak, h5py.File(folder / "X.h5") as file:
        mapped, rest = np.load(folder / "X.npy", "r"), np.load(folder / "rest.npz").values()
        X = {"memmap": mapped, "h5py": file["X"]}.get(form)
        X = jax.block_until_ready(jax.device_put(np.array(mapped))) if X is None else X
        runs = timed_solves((X, *rest, 0.0))
    return {"table MB": mapped.nbytes / 1e6, **peak} | summarised(runs, (mapped, *rest, 0.0))


def compare_disk(folder, scale):
    write_table(folder, scale)
    forms = ("in memory", "memmap", "h5py")
    found = {form: in_fresh_process(table_by_jaxpen, folder, form) for form in forms}
    for form, row in found.items():
        ratio = row["seconds"] / found["in memory"]["seconds"]
        yield {"form": form, "time over memory's": ratio} | row


def timed_solves(data):
    """The first compiles. Each converts the data afresh, and is timed with that."""
    jax.config.update("jax_enable_x64", True)
    problem, start, runs = limited_regression(*data), np.zeros(data[0].shape[1]), []
    for seed in range(1 + REPEATS):
        began, cpu = time.perf_counter(), time.process_time()
        result = jp.solve(problem, start, key=jax.random.key(seed), tol=TOL, progress=False)
        runs.append((result, time.perf_counter() - began, time.process_time() - cpu))
    return runs


def summarised(runs, data):
    (results, seconds, cpu), oracle = zip(*runs, strict=True), NumpyOracle(*data)
    points = [np.asarray(result.params) for result in results]
    samples = [int(r.counts.samples) + int(r.counts.check_samples) for r in results]
    solved = all(r.success for r in results) and all(
        kkt.passes(oracle.point(x), TOL) for x in points
    )
    return {
        "solved": solved,
        "first call s": seconds[0],
        "seconds": np.median(seconds[1:]),
        "CPU s": np.median(cpu[1:]),
        "passes": np.median(samples) / (2 * len(oracle.y)),
    } | oracle.verdict(points[0])


@contextlib.contextmanager
def private_peak():
    """The most anonymous memory that the process holds. A mapped file's pages are the system's."""
    status, found, done = Path("/proc/self/status"), {"private MB": 0.0}, threading.Event()

    def watch():
        while status.exists() and not done.wait(0.01):
            kilobytes = int(status.read_text().partition("RssAnon:")[2].split()[0])
            found["private MB"] = max(found["private MB"], kilobytes * 1024 / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        done.set()
        watcher.join()


def main():
    parts = {"sparse": compare_sparse, "disk": compare_disk}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--scale", type=float, default=1.0, help="of the data's size")
    parser.add_argument("--no-save", action="store_true", help="keep the stored results")
    options = parser.parse_args()
    for part in options.only:
        with tempfile.TemporaryDirectory() as folder:
            rows = list(parts[part](Path(folder), options.scale))
        report.print_table(rows)
        if not options.no_save:
            stored = report.read_results("data_forms") | {part: rows}
            packages = ("cyipopt-wheels", "h5py")
            report.write_results("data_forms", stored, seeds=range(1 + REPEATS), packages=packages)


if __name__ == "__main__":
    main()
