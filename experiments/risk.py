"""Chance constraints, CVaR, kinks and functions of means, against independent truth.

    python -m experiments.risk PART [--seeds N] [--rows N] [--data FOLDER]

Times are on the clock, and those of a first call include compiling.
"""

import argparse
import functools
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, special, stats

import jaxpen as jp
from examples import common
from examples import reservoir as reservoir_example
from experiments import report
from experiments.risk_problems import Shortfall, Truss, linear_reservoir, portfolio, stock

KEY = jax.random.key(0)


def timed(function, *args, **options):
    began = time.perf_counter()
    found = jax.block_until_ready(function(*args, **options))
    return found, time.perf_counter() - began


def chance(make, limit, options):
    """Seeds alternate between the two starts."""
    case = make()
    problem, optimum, starts = case.chance(limit), case.optimum(limit), list(case.starts.items())
    for seed in range(options.seeds):
        side, start = starts[(seed + 1) % 2]
        result, seconds = timed(jp.solve, problem, start, key=jax.random.key(seed))
        yield {
            "start": side,
            "success": bool(result.success),
            "probability": case.probability(np.asarray(result.params)),
            "loss, %": 100 * (result.objective - optimum) / abs(optimum),
            "seconds": seconds,
        }


def training(options, steps=2000, rows=128):
    """A small network under `constrain`, trained on fresh batches and judged on 200,000 rows."""

    def draw(key, rows=rows):
        X, noise = (jax.random.normal(k, (rows, 5)) for k in jax.random.split(key))
        return X, jnp.sign(X[:, 0] + X[:, 1] - 1 + 1.8 * noise[:, 0])

    def score(p, X):
        return jax.nn.relu(X @ p[0] + p[1]) @ p[2] + p[3]

    def losses(p, batch):
        return jax.nn.softplus(-batch[1] * score(p, batch[0]))

    def missed(p, batch):
        return -score(p, batch[0]), batch[1] > 0

    start = jax.random.normal(KEY, (5, 16)) / 2, jnp.zeros(16), jnp.zeros(16), jnp.zeros(())
    adam, test = optax.adam(optax.cosine_decay_schedule(0.01, steps)), draw(KEY, 200_000)
    cases = {
        "miss rate of at most 0.1": (
            jp.Chance(jp.Minibatch(missed, draw(KEY)), at_most=0.1),
            lambda p: np.mean(score(p, test[0])[test[1] > 0] < 0),
        ),
        "worst tenth's loss of at most 1.2": (
            jp.CVaR(jp.Minibatch(lambda p, b: losses(p, b) - 1.2, draw(KEY)), tail=0.1),
            lambda p: np.sort(losses(p, test))[-20_000:].mean(),
        ),
    }

    @functools.partial(jax.jit, static_argnums=0)
    def trained(optimizer, key):
        def step(carry, key):
            (p, state), batch = carry, draw(key)
            grads = jax.grad(lambda p: losses(p, batch).mean())(p)
            updates, state = optimizer.update(grads, state, p, batch=batch)
            return (optax.apply_updates(p, updates), state), None

        return jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, steps))[0][
            0
        ]

    for name, (term, measure) in cases.items():
        optimizer, keys = jp.constrain(adam, inequality=term), range(1, options.seeds + 1)
        found = [measure(trained(optimizer, jax.random.key(seed))) for seed in keys]
        free = measure(trained(adam, KEY))
        yield {"limit": name, "mean": np.mean(found), "largest": np.max(found), "free": free}


def alternatives(options, limit=0.05):
    """CVaR on 20,000 draws, and the scenario approach."""
    for case, name in ((stock(), "stock"), (portfolio(), "portfolio")):
        start, optimum = case.starts["safe"], case.optimum(limit)
        draws = np.asarray(jax.vmap(case.sample)(jax.random.split(KEY, 20_000)))
        worst = jp.FiniteSum(lambda x, row, case=case: jnp.max(case.margin(x, row)), draws)
        count = _scenarios_needed(len(start), limit)
        scenarios = jp.Exact(jax.vmap(case.margin, (None, 0)), draws[:count])
        for method, term in (("CVaR", jp.CVaR(worst, tail=limit)), ("scenarios", scenarios)):
            result = jp.solve(case.problem(term), start, key=KEY)
            yield {
                "problem": name,
                "method": method,
                "success": bool(result.success),
                "probability": case.probability(np.asarray(result.params)),
                "loss, %": 100 * (result.objective - optimum) / abs(optimum),
            }


def reservoir(options, scenarios=1000):
    """The gallery's plan beside three linear models of it, each judged on a million fresh days."""
    case, (problem, start) = reservoir_example, reservoir_example.planning()

    def arrivals(key, days):
        """The levels with no release."""
        inflows = jax.vmap(case.draw_inflows)(jax.random.split(key, days))
        return case.FIRST + np.cumsum(inflows, axis=1)

    fresh = arrivals(jax.random.key(1), 10**6)

    def described(method, releases, seconds):
        levels = fresh - np.cumsum(releases)
        failed = ((levels < case.LOWEST) | (levels > case.HIGHEST)).any(1).mean()
        revenue = case.PRICES @ releases
        failed = failed if np.isfinite(revenue) else None
        return {"method": method, "revenue": revenue, "failed": failed, "seconds": seconds}

    result, seconds = timed(jp.solve, problem, start, key=KEY)
    yield described("Chance", result.params, seconds) | {"success": bool(result.success)}
    enough = _scenarios_needed(len(start), case.RISK)
    for form, days in (("scenarios", enough), ("CVaR", scenarios), ("big-M", scenarios)):
        yield described(form, *timed(linear_reservoir, form, arrivals(KEY, days), case))


def _scenarios_needed(parameters, limit):
    """For 95% confidence that their solution is within the limit (Campi and Garatti, 2008)."""
    return next(n for n in itertools.count() if stats.binom.cdf(parameters - 1, n, limit) < 0.05)


def recall(options):
    """Logistic regression on Adult with a small ridge, and a recall of at least 0.9."""
    people, _ = common.load_adult(options.data)
    X, y = np.asarray(people.features), np.asarray(people.label)

    def score(p, x):
        return x @ p["w"] + p["b"]

    def loss(p, row):
        return jax.nn.softplus(-row[1] * score(p, row[0])) + 1e-4 * p["w"] @ p["w"]

    def described(method, p):
        scores = X @ np.asarray(p["w"]) + float(p["b"])
        loss = np.logaddexp(0, -y * scores).mean() + 1e-4 * p["w"] @ p["w"]
        return {"method": method, "loss": f"{loss:.6f}", "missed": int((scores[y > 0] < 0).sum())}

    start, objective = {"w": np.zeros(X.shape[1]), "b": 0.0}, jp.FiniteSum(loss, (X, y))
    misses = jp.Chance(jp.FiniteSum(lambda p, x: -score(p, x), X, weights=y > 0), at_most=0.1)
    result, seconds = timed(jp.solve, jp.Problem(objective, inequality=misses), start, key=KEY)
    allowed = int(0.1 * (y > 0).sum())
    yield described("Chance", result.params) | {
        "allowed": allowed,
        "success": bool(result.success),
        "seconds": seconds,
    }
    free = jp.solve(jp.Problem(objective), start, key=KEY).params
    threshold = np.sort(score(free, X[y > 0]))[allowed] - 1e-12
    yield described("moved threshold", free | {"b": free["b"] - threshold})


def shortfall(options):
    """HiGHS stops at five times our slower form, or a minute. Then the forms check each other."""
    case, rows = Shortfall(options.rows), []
    for form in (case.with_threshold, case.with_cvar):
        result, seconds = timed(jp.solve, *form(), key=KEY)
        rows.append((form.__name__, bool(result.success), seconds, float(result.objective)))
        yield dict(zip(("form", "success", "seconds", "objective"), rows[-1], strict=True))
    limit = max(60, *(5 * seconds for _, _, seconds, _ in rows))
    for method in ("highs-ipm", "highs-ds"):
        found, seconds = timed(case.highs, method, time_limit=limit)
        row = {"form": method, "success": found.success, "seconds": seconds}
        if found.success:
            row["our largest relative error"] = max(abs(ours[3] / found.fun - 1) for ours in rows)
        yield row


def kinks(options):
    """Each problem as a user would write it, beside a peer that was made for its kind."""
    from sklearn.linear_model import Lasso

    random = np.random.default_rng(0)

    def lasso(rows, n):
        X = random.normal(size=(rows, n))
        y = X[:, :30] @ random.normal(size=30) + random.normal(size=rows)
        problem = jp.Problem(lambda w: ((X @ w - y) ** 2).mean() / 2 + 0.1 * jnp.abs(w).sum())
        fit, seconds = timed(Lasso(0.1, fit_intercept=False, tol=1e-12, max_iter=10**4).fit, X, y)
        return problem, np.zeros(n), problem.objective(fit.coef_), fit.coef_ == 0, seconds

    def least(risk, rows, costs):
        """The unknowns of the linear programme are the weights, a free level, and any excesses."""
        budget, others = [[1] * 8 + [0] * len(costs)], [(0, None)] * (len(costs) - 1)
        programme = [0] * 8 + costs, rows, np.zeros(len(rows)), budget, [1]
        found, seconds = timed(
            optimize.linprog, *programme, [(0, None)] * 8 + [(None, None)] + others
        )
        problem = jp.Problem(risk, lambda w: w.sum() - 1, bounds=(0.0, None))
        return problem, np.full(8, 1 / 8), found.fun, found.x[:8] == 0, seconds

    returns = random.normal(0.003, 0.02, (250, 8)) + random.normal(0, 0.01, (250, 1))
    path, (early, late) = np.cumsum(returns, 0), np.triu_indices(250, 1)
    pieces, pieces_seconds = timed(jp.solve, *Truss().with_two_sides())
    cases = {
        "lasso, 100": lasso(200, 100),
        "lasso, 3,000": lasso(600, 3000),
        "drawdown": least(
            lambda w: (jax.lax.cummax(path @ w) - path @ w).max(),
            np.c_[path[early] - path[late], -np.ones(len(early))],
            [1],
        ),
        "shortfall": least(
            lambda w: -jnp.sort(returns @ w)[:25].mean(),
            np.c_[-returns, -np.ones(250), -np.eye(250)],
            [1] + [1 / 25] * 250,
        ),
        "truss": (*Truss().with_maximum(), pieces.objective, pieces.params == 0, pieces_seconds),
    }
    for name, (problem, start, optimum, zeros, peer) in cases.items():
        result, seconds = timed(jp.solve, problem, start)
        yield {
            "problem": name,
            "success": bool(result.success),
            "iterations": int(result.iterations),
            "relative error": float(abs(result.objective / optimum - 1)),
            "zeros": int((result.params == 0).sum()),
            "zeros that differ": int(((result.params == 0) != zeros).sum()),
            "seconds": seconds,
            "peer's seconds": peer,
        }


def means(options, rows=10**6, n=20):
    """SLSQP has exact gradients in NumPy, from the whole table at each evaluation."""
    random = np.random.default_rng(0)
    returns = random.normal(np.linspace(0.02, 0.1, n), np.linspace(0.05, 0.3, n), (rows, n))
    returns += 0.05 * random.normal(size=(rows, 1))
    group = random.random(rows) < 0.3
    X = random.normal(size=(rows, n)) + 0.3 * group[:, None]
    y = np.sign(X @ random.normal(size=n) / 3 + random.logistic(size=rows))
    drift, contrast = returns.mean(0), group / group.sum() - ~group / (~group).sum()

    def moments(w, row):
        return row @ w, (row @ w) ** 2

    def variance(w):
        centred = returns @ w - drift @ w
        return centred @ centred / rows, 2 * centred @ returns / rows

    def sharpe(w):
        value, slope = variance(w)
        return -drift @ w / value**0.5, -drift / value**0.5 + drift @ w * slope / 2 / value**1.5

    def logistic(w):
        margins = y * (X @ w)
        return np.logaddexp(0, -margins).mean(), -(y * special.expit(-margins)) @ X / rows

    def gap(w):
        scores = special.expit(X @ w)
        return contrast @ scores, (contrast * scores * (1 - scores)) @ X

    def by_group(w, row):
        return jnp.array([row[1], 1 - row[1]]) * jnp.array([[jax.nn.sigmoid(row[0] @ w)], [1]])

    def total(w):
        return w.sum() - 1

    budget, even = ("eq", lambda w: (total(w), np.ones(n))), np.full(n, 1 / n)
    ratio = jp.FiniteSum(moments, returns, outer=lambda w, m: -m[0] / jnp.sqrt(m[1] - m[0] ** 2))
    limit = jp.FiniteSum(moments, returns, outer=lambda w, m: m[1] - m[0] ** 2 - 0.005)
    parity = jp.FiniteSum(by_group, (X, group), outer=lambda w, m: jnp.diff(m[0] / m[1]))
    fit = jp.FiniteSum(lambda w, row: jax.nn.softplus(-row[1] * (row[0] @ w)), (X, y))
    room = (
        "ineq",
        lambda w: tuple(a - b / 0.005 for a, b in zip((1, 0), variance(w), strict=True)),
    )
    cases = {
        "Sharpe ratio": (jp.Problem(ratio, total), even, sharpe, [budget]),
        "variance limit": (
            jp.Problem(lambda w: -drift @ w, total, limit),
            even,
            lambda w: (-drift @ w, -drift),
            [budget, room],
        ),
        "gap between groups": (jp.Problem(fit, parity), 0 * even, logistic, [("eq", gap)]),
    }
    for name, (problem, start, objective, constraints) in cases.items():
        result, first = timed(jp.solve, problem, start, key=KEY)
        keys = jax.random.split(KEY, 3)
        later = np.median([timed(jp.solve, problem, start, key=key)[1] for key in keys])
        peers = [timed(_slsqp, objective, start, constraints) for _ in keys]
        peer, seconds = np.median(peers, axis=0)
        yield {
            "problem": name,
            "success": bool(result.success),
            "relative difference": result.objective / peer - 1,
            "first call": first,
            "later call": later,
            "SLSQP": seconds,
        }


def _slsqp(objective, start, constraints):
    def stated(kind, function):
        cached = functools.lru_cache(1)(lambda w: function(np.array(w)))
        return {
            "type": kind,
            "fun": lambda w: cached(tuple(w))[0],
            "jac": lambda w: cached(tuple(w))[1],
        }

    constraints = [stated(*pair) for pair in constraints]
    return optimize.minimize(objective, start, jac=True, constraints=constraints, tol=1e-10).fun


def coverage(options):
    """The highest mean return of two normal assets, with a limit on their standard deviation."""
    drift, deviations = np.array([1.0, 0.5]), np.array([1.0, 0.7])
    limit = jp.Expectation(
        lambda w, r: (r @ w, (r @ w) ** 2),
        lambda key: drift + deviations * jax.random.normal(key, (2,)),
        outer=lambda w, m: jnp.sqrt(m[1] - m[0] ** 2) - 1,
    )
    problem = jp.Problem(lambda w: -drift @ w, inequality=limit)
    successes = wrong = 0
    for seed in range(options.seeds):
        result = jp.solve(problem, np.ones(2), key=jax.random.key(seed))
        w = np.asarray(result.params)
        value = np.linalg.norm(deviations * w) - 1
        slope = np.append(deviations**2 * w / (value + 1), value)
        _, stationarity = optimize.nnls(slope[:, None], np.append(drift, 0))
        successes += bool(result.success)
        wrong += bool(result.success and max(stationarity, value) > result.tol)
    yield {"seeds": options.seeds, "successes": successes, "wrong": wrong}


PARTS = {
    "stock": functools.partial(chance, stock, 0.05),
    "portfolio": functools.partial(chance, portfolio, 0.05),
    "rare": functools.partial(chance, stock, 0.001),
    **{
        part.__name__: part
        for part in (training, alternatives, reservoir, recall, shortfall, kinks, means, coverage)
    },
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--data", help="the folder with adult.data and adult.test")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    name, rows = options.part + f" {options.rows}" * (options.part == "shortfall"), []
    for row in PARTS[options.part](options):
        rows.append(row)
        report.write_results("risk", report.read_results("risk") | {name: rows}, seeds="from 0 up")
    report.print_table(rows)


if __name__ == "__main__":
    main()
