"""Whether `success` means the answer in JAX's default precision, on data as it was measured.

    python -m experiments.raw_units
    python -m experiments.raw_units --ways float32 --first 30000 --count 250

Regressions, quadratic programmes and curve fits have scales from 1e-6 to 1e6, and offsets of up to
1e5 times their spread. Each answer comes from NumPy or SciPy in float64, on standardised data.
Every parameter must be right by itself: beside its own size or, for a location, beside the spread.
The seeds start at 20,000, and at 30,000 for a run that is held to float32: lower ones were in view
when the rules were chosen.
"""

import argparse
from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

import jaxpen as jp
from experiments import report

ROWS, COLUMNS, POINTS = 1000, 4, 200
WRONG = 0.01


class Case(NamedTuple):
    state: object
    """From a function that casts the parameters, and `data`, to the problem."""
    data: tuple
    start: np.ndarray
    solution: np.ndarray
    sizes: np.ndarray


def _scales(random, size=None):
    return 10.0 ** random.uniform(-6, 6, size)


def _offsets(random, size=None):
    return 10.0 ** random.uniform(-1, 5, size) * random.choice([-1, 0, 1, 1], size)


def _regression(random, dtype, is_logistic):
    Z = random.normal(size=(ROWS, COLUMNS - 1))
    score = Z @ (random.uniform(0.5, 1.5, COLUMNS - 1) * random.choice([-1, 1], COLUMNS - 1))
    raw = (Z + _offsets(random, COLUMNS - 1)) * _scales(random, COLUMNS - 1)
    X = np.column_stack([np.ones(ROWS), raw]).astype(dtype)
    if is_logistic:
        y = (random.random(ROWS) < expit(score)).astype(dtype)
    else:
        y = ((random.normal(score) + _offsets(random)) * _scales(random)).astype(dtype)
    centre, spread = np.float64(X[:, 1:]).mean(0), np.float64(X[:, 1:]).std(0)
    S = np.column_stack([np.ones(ROWS), (X[:, 1:] - centre) / spread])
    w = np.zeros(COLUMNS) if is_logistic else np.linalg.lstsq(S, np.float64(y))[0]
    for _ in range(20 * is_logistic):
        p = expit(S @ w)
        w -= np.linalg.solve(S.T * (p * (1 - p)) @ S, S.T @ (p - y))
    solution = np.append(w[0] - w[1:] @ (centre / spread), w[1:] / spread)
    sizes = np.maximum(np.abs(solution), np.append(np.abs(w[1:]).max(), 0 * w[1:]))

    def state(cast, data):
        def loss(w, row):
            score = row[0] @ cast(w)
            if is_logistic:
                return jnp.logaddexp(0, score) - row[1] * score
            return (score - row[1]) ** 2

        return jp.Problem(jp.FiniteSum(loss, data))

    return Case(state, (X, y), np.zeros(COLUMNS), solution, sizes)


def _programme(random, dtype):
    """The solution is on one plane and one bound. Its data is always float64."""
    n = 6
    units, origin = _scales(random, n), _offsets(random, n)
    root, normal, u = random.normal(size=(n, n)), random.normal(size=n), random.normal(size=n)
    Q, held = root @ root.T / n + np.eye(n) / 20, np.arange(n) == 0
    # A bound must be a number that float32 holds.
    lower = np.where(held, np.float32((origin + u) * units), -np.inf)
    u[0] = lower[0] / units[0] - origin[0]
    linear = -Q @ u - random.normal() * normal + random.uniform(0.5, 2) * held
    data = units, origin, _scales(random) * Q, normal * _scales(random), linear, lower
    data = (*data[:4], linear * data[2][0, 0] / Q[0, 0], lower, data[3] @ u)

    def state(cast, data):
        units, origin, Q, normal, linear, lower, level = data

        def cost(x):
            u = cast(x) / units - origin
            return u @ Q @ u / 2 + linear @ u

        def plane(x):
            return normal @ (cast(x) / units - origin) - level

        return jp.Problem(cost, plane, bounds=(lower, None))

    start = origin * units * random.integers(2)
    return Case(state, data, start, (origin + u) * units, units)


def _decay(p, t, xp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def _peak(p, t, xp):
    return p[0] * xp.exp(-(((t - p[3]) / p[1]) ** 2) / 2) + p[2]


def _curve(random, dtype, is_peak):
    """The start is what one would read off a plot. A peak's place is a raw parameter."""
    span, height, clock, level = _scales(random), _scales(random), *_offsets(random, 2)
    u = np.linspace(-3, 3, POINTS) if is_peak else np.linspace(0, 4, POINTS)
    model, truth = (_peak, [1.0, 0.8, 0, 0.3]) if is_peak else (_decay, [1.0, 1.1, 0])
    v = model(truth, u, np) + 0.02 * random.normal(size=POINTS)
    t, y = ((u + clock) * span).astype(dtype), ((v + level) * height).astype(dtype)
    first = dtype(0) if is_peak else t[0]
    u = np.float64(t) / span - (clock if is_peak else np.float64(first) / span)
    v = np.float64(y) / height - level
    fit = least_squares(lambda p: model(p, u, np) - v, truth, xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    sizes = np.array([height, span, height, span] if is_peak else [height, 1 / span, height])
    origin = np.array([0, 0, level, clock][: len(fit)])
    guess = fit * random.uniform(0.7, 1.4, len(fit)) + 0.1 * random.normal(size=len(fit))

    def state(cast, data):
        *rows, first = data
        return jp.Problem(
            jp.FiniteSum(lambda p, row: (model(cast(p), row[0] - first, jnp) - row[1]) ** 2, rows)
        )

    return Case(state, (t, y, first), (guess + origin) * sizes, (fit + origin) * sizes, sizes)


FAMILIES = {
    "least squares": lambda *args: _regression(*args, is_logistic=False),
    "logistic": lambda *args: _regression(*args, is_logistic=True),
    "quadratic programme": _programme,
    "decay": lambda *args: _curve(*args, is_peak=False),
    "peak": lambda *args: _curve(*args, is_peak=True),
}
_COMPILED = {}


def _plainly(case, family, key):
    return jp.solve(case.state(lambda x: x, case.data), np.float32(case.start), key=key)


def _in_float32(case, family, key):
    """A term that insists on float32 stands for a device with no float64."""
    problem = case.state(lambda x: x.astype(np.float32), case.data)
    return jp.solve(problem, np.float32(case.start), key=key)


def _under_jit(case, family, key):
    def solve(data, start, key):
        return jp.solve(case.state(lambda x: x, data), start, key=key)

    return _COMPILED.setdefault(family, jax.jit(solve))(case.data, np.float32(case.start), key)


WAYS = {"plain": _plainly, "float32": _in_float32, "jit": _under_jit}


def attempt(way, seed):
    """The family, the result or None if refused, and its largest error beyond rounding."""
    family = list(FAMILIES)[seed % len(FAMILIES)]
    # `jit` narrows its arguments before jaxpen sees them, so they are float32 from the start.
    dtype = np.float32 if way == "jit" or seed // len(FAMILIES) % 2 else np.float64
    case = FAMILIES[family](np.random.default_rng(seed), dtype)
    try:
        result = WAYS[way](case, family, jax.random.key(seed))
    except ValueError:
        return family, None, np.nan
    miss = np.abs(np.float64(result.params) - case.solution)
    miss -= np.spacing(np.abs(np.float32(case.solution)))
    return family, result, max((miss / case.sizes).max(), 0)


def score(way, seeds):
    if way == "jit":
        seeds = [s for s in seeds if list(FAMILIES)[s % len(FAMILIES)] != "quadratic programme"]
    runs = {seed: attempt(way, seed) for seed in seeds}
    errors = {seed: error for seed, (_, result, error) in runs.items() if result and result.success}
    failed = {seed: family for seed, (family, _, _) in runs.items() if seed not in errors}
    return {
        "problems": len(runs),
        "succeeded": len(errors),
        "wrong": [seed for seed, error in errors.items() if not error <= WRONG],
        "largest error": max(errors.values(), default=np.nan),
        "median iterations": np.median([int(run[1].iterations) for run in runs.values() if run[1]]),
        "failed": dict(Counter(failed.values())),
        "first failures": list(failed)[:10],
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--first", type=int, default=20_000)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--no-save", action="store_true", help="keep the stored results")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    rows = {way: {"first seed": seeds[0], **score(way, seeds)} for way in options.ways}
    report.print_table({"way": way, **row} for way, row in rows.items())
    if not options.no_save:
        stored = report.read_results("raw_units") | rows
        report.write_results("raw_units", stored, seeds="from each way's first seed")


if __name__ == "__main__":
    main()
