"""`uncertainty` against statsmodels, against a known truth, and against the bootstrap.

python -m experiments.standard_errors DATA
python -m experiments.standard_errors DATA --only coverage
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxpen as jp
from experiments import report, workloads
from experiments.derivatives import limited_risk

KEY = jax.random.key(0)
REPLICATIONS, ROWS, RESAMPLES, RUNS = 1000, 500, 100, 100
CHANCE_RUNS, KINK_RUNS = 400, 60
RISK_RUNS = {"table": 200, "draws": 10}
SLOPES, MEANS, LEVEL = np.array([1.0, -0.5, 0.5]), np.array([1.0, 0.5, 0.0]), 0.25


def squared_error(x, row):
    return (row[0] @ x - row[1]) ** 2 / 2


def log_loss(x, row):
    return jnp.logaddexp(0, row[0] @ x) - row[1] * (row[0] @ x)


def statsmodels(_):
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(2000, 5)))
    signal, weights = X @ rng.normal(size=6) / 2, rng.uniform(0.2, 2, 2000)
    y = signal + (1 + X[:, 1] ** 2) * rng.normal(size=2000)
    labels = 1.0 * (signal + rng.logistic(size=2000) > 0)
    for model, term in (
        (sm.OLS(y, X), jp.FiniteSum(squared_error, (X, y))),
        (sm.WLS(y, X, weights), jp.FiniteSum(squared_error, (X, y), weights=weights)),
        (sm.Logit(labels, X), jp.FiniteSum(log_loss, (X, labels))),
    ):
        problem = jp.Problem(term)
        found = jp.uncertainty(problem, jp.solve(problem, jnp.zeros(6), key=KEY))
        error = np.abs(found.params / model.fit(cov_type="HC0", disp=0).bse - 1).max()
        yield {"model": type(model).__name__, "relative difference": error}


def capped_regression(rng):
    """Least squares whose mean prediction is limited, on the same rows."""
    X = MEANS + rng.normal(size=(ROWS, 3))
    y = X @ SLOPES + np.sqrt((1 + (X[:, 2]) ** 2) / 2) * rng.normal(size=ROWS)
    cap = jp.FiniteSum(lambda x, features: features @ x - LEVEL, X)
    return jp.Problem(jp.FiniteSum(squared_error, (X, y)), inequality=cap)


def population_solution():
    second_moments = np.eye(3) + np.outer(MEANS, MEANS)
    along = np.linalg.solve(second_moments, MEANS)
    multiplier = (MEANS @ SLOPES - LEVEL) / (MEANS @ along)
    shift = multiplier * along
    return np.array([*(SLOPES - shift), (1 + shift @ second_moments @ shift) / 2, multiplier])


def _numbers(found):
    multipliers = found.multipliers.equality, found.multipliers.inequality
    return np.asarray(ravel_pytree((found.params, found.objective, multipliers))[0])


def coverage(_):
    rng, truth, covered = np.random.default_rng(0), population_solution(), []
    for _ in range(REPLICATIONS):
        problem = capped_regression(rng)
        result = jp.solve(problem, jnp.zeros(3), key=KEY)
        errors = [_numbers(jp.uncertainty(problem, result, same_rows=s)) for s in (None, [])]
        covered.append(np.abs(_numbers(result) - truth) <= 1.96 * np.array(errors))
    names = ("x[0]", "x[1]", "x[2]", "objective", "multiplier")
    for name, (shared, apart) in zip(names, 100 * np.mean(covered, axis=0).T, strict=True):
        yield {"quantity": name, "coverage %": shared, "if taken as independent %": apart}


def bootstrap(folder):
    """Ridge logistic regression on Adult with parity. A resample is a vector of weights."""
    problem, start = workloads.adult(folder, 0)
    result = jp.solve(problem, start, key=KEY)
    rng, rows, estimates = np.random.default_rng(0), len(problem.objective.data[1]), []
    for _ in range(RESAMPLES):
        weights = np.bincount(rng.integers(rows, size=rows), minlength=rows).astype(float)
        terms = problem.objective, problem.equality["parity"]
        objective, parity = (dataclasses.replace(term, weights=weights) for term in terms)
        resampled = jp.solve(jp.Problem(objective, parity), result.params, key=KEY)
        assert resampled.success
        estimates.append(_numbers(resampled))
    ratios = _numbers(jp.uncertainty(problem, result)) / np.std(estimates, axis=0, ddof=1)
    shares = (0, 5, 50, 95, 100)
    for share, ratio in zip(shares, np.percentile(ratios[:-2], shares), strict=True):
        yield {"quantity": f"parameters, percentile {share}", "sandwich / bootstrap": ratio}
    for name, ratio in zip(("objective", "multiplier"), ratios[-2:], strict=True):
        yield {"quantity": name, "sandwich / bootstrap": ratio}


def expectation(_):
    """The same regression on simulated rows, over many keys."""

    def draw(key):
        normal = jax.random.normal(key, (4,))
        return MEANS + normal[:3], (MEANS + normal[:3]) @ SLOPES + normal[3]

    cap = jp.Expectation(lambda x, row: row[0] @ x - LEVEL, draw)
    problem, missed, errors = jp.Problem(jp.Expectation(squared_error, draw), None, cap), [], []
    for key in jax.random.split(KEY, RUNS):
        result = jp.solve(problem, jnp.zeros(3), key=key, tol=0.1)
        missed.append(np.abs(_numbers(result) - population_solution()))
        errors.append(_numbers(jp.uncertainty(problem, result, key=key)))
    names = ("x[0]", "x[1]", "x[2]", "objective", "multiplier")
    for name, miss, error in zip(names, np.transpose(missed), np.transpose(errors), strict=True):
        ratio = np.linalg.norm(error) / np.linalg.norm(miss)
        covered = 100 * np.mean(miss <= 1.96 * error)
        yield {"quantity": name, "coverage %": covered, "reported / actual error": ratio}


def risk(_):
    """Under a limit on a variance, a CVaR or a probability, from 2,000 rows or from draws."""
    rewards, start = np.array([0.6, 0.8]), jnp.full(2, 0.3)
    for (source, runs), kind in itertools.product(RISK_RUNS.items(), ("outer", "CVaR", "Chance")):
        if (source, kind) == ("table", "Chance"):
            continue  # The part `chance` measures it, on more problems.
        rng, missed, errors = np.random.default_rng(0), [], []
        for key in jax.random.split(KEY, runs):
            rows = rng.normal(size=(2000, 2)) if source == "table" else None
            problem, k = limited_risk(kind, rewards, rows)
            result = jp.solve(problem, start, key=key, tol=None if rows is None else 1e-3)
            found = jp.uncertainty(problem, result, key=key)
            if found.success:
                missed.append(np.abs(_numbers(result)[:3] - np.append(rewards, -1) / k))
                errors.append(_numbers(found)[:3])
        covered = 100 * np.mean(np.array(missed) <= 1.96 * np.array(errors), axis=0)
        row = {"rows": source, "term": kind, "runs": runs, "with errors": len(errors)}
        row |= {
            f"{name} %": c for name, c in zip(("x[0]", "x[1]", "objective"), covered, strict=True)
        }
        yield row | {"reported / actual error": np.linalg.norm(errors) / np.linalg.norm(missed)}


def _portfolio(rng):
    """One margin, whose curvature is all the `Chance`'s."""
    rewards = np.array([0.6, 0.8])
    problem, k = limited_risk("Chance", rewards, rng.normal(size=(2000, 2)))
    return problem, jnp.full(2, 0.3), np.append(rewards, -1) / k


def _stocks(rng):
    """Two margins with skewed rows: neither of two stocks may run out."""
    shortage = jp.FiniteSum(lambda x, demand: demand - x, rng.exponential(size=(1000, 2)))
    problem = jp.Problem(jnp.sum, inequality=jp.Chance(shortage, at_most=0.1))
    return problem, jnp.ones(2), stats.expon.isf(1 - 0.9**0.5) * np.array([1, 1, 2])


def _rare_loss(rng):
    """Five parameters, and forty events."""
    rewards = np.array([1, 2, 2, 4, 5]) / 50**0.5
    excess = jp.FiniteSum(lambda x, z: z @ x - 1, rng.normal(size=(2000, 5)))
    problem = jp.Problem(lambda x: -rewards @ x, inequality=jp.Chance(excess, at_most=0.02))
    return problem, jnp.full(5, 0.2), np.append(rewards, -1) / stats.norm.isf(0.02)


def chance(_):
    """Under a `Chance` on a table, for the parameters and the objective."""
    for draw in (_portfolio, _stocks, _rare_loss):
        covered = []
        for seed in range(CHANCE_RUNS):
            problem, start, truth = draw(np.random.default_rng(seed))
            result = jp.solve(problem, start, key=KEY)
            if (found := jp.uncertainty(problem, result)).success:
                missed = np.abs(_numbers(result)[:-1] - truth)
                covered.append(missed <= 1.96 * _numbers(found)[:-1])
        *of_params, of_objective = 100 * np.mean(covered, axis=0)
        yield {
            "problem": draw.__name__.strip("_"),
            "runs": CHANCE_RUNS,
            "with errors": len(covered),
            "least parameter %": min(of_params),
            "greatest parameter %": max(of_params),
            "objective %": of_objective,
        }


def check_loss(x, row, level):
    residual = row[1] - row[0] @ x
    return jnp.maximum(level * residual, (level - 1) * residual)


def kinks(_):
    """Quantile regression, whose noise grows with a feature, for the three coefficients."""
    for level, rows, noise in (
        (0.5, 300, stats.norm),
        (0.9, 1000, stats.norm),
        (0.5, 1000, stats.cauchy),
        (0.25, 1000, stats.expon),
    ):
        rng, missed, errors = np.random.default_rng(0), [], []
        truth = SLOPES + noise.ppf(level) * np.array([1, 0.5, 0])
        for _ in range(KINK_RUNS):
            X = np.column_stack([np.ones(rows), rng.uniform(size=rows), rng.normal(size=rows)])
            y = X @ SLOPES + (1 + X[:, 1] / 2) * noise.rvs(size=rows, random_state=rng)
            problem = jp.Problem(jp.FiniteSum(functools.partial(check_loss, level=level), (X, y)))
            result = jp.solve(problem, jnp.zeros(3), key=KEY)
            if (found := jp.uncertainty(problem, result)).success:
                missed.append(np.abs(result.params - truth))
                errors.append(found.params)
        covered = 100 * np.mean(np.array(missed) <= 1.96 * np.array(errors))
        yield {
            "noise": noise.name,
            "quantile": level,
            "rows": rows,
            "with errors": len(errors),
            "coverage %": covered,
            "reported / actual error": np.linalg.norm(errors) / np.linalg.norm(missed),
        }


def main():
    parts = statsmodels, coverage, bootstrap, expectation, risk, chance, kinks
    report.run_parts("standard_errors", __doc__, parts, seeds=[0], packages=["statsmodels"])


if __name__ == "__main__":
    main()
