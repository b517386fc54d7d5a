"""The problems of `experiments.risk`, each with its truth in NumPy or SciPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse, stats

import jaxpen as jp


class ChanceCase(NamedTuple):
    objective: Callable
    margin: Callable
    sample: Callable
    others: dict[str, Any]
    starts: dict[str, np.ndarray]
    probability: Callable
    optimum: Callable
    """The least objective, for a limit."""

    def problem(self, constraint):
        return jp.Problem(self.objective, inequality=constraint, **self.others)

    def chance(self, limit):
        return self.problem(jp.Chance(jp.Expectation(self.margin, self.sample), at_most=limit))


def stock():
    """The cheapest stock that meets five normal demands."""
    costs, means = np.array([1, 2, 1.5, 3, 1]), np.array([100.0, 150, 80, 120, 200])

    def log_met(x):
        return stats.norm.logcdf(x, means, 0.2 * means).sum()

    def optimum(limit):
        met = {"type": "ineq", "fun": lambda u: 1 - log_met(u * means) / np.log1p(-limit)}
        shares = costs * means / (costs @ means)
        found = optimize.minimize(shares.dot, np.full(5, 1.5), constraints=met, tol=1e-12)
        return found.fun * costs @ means

    return ChanceCase(
        lambda x: costs @ x,
        lambda x, demand: demand - x,
        lambda key: means * (1 + 0.2 * jax.random.normal(key, (5,))),
        {"bounds": (0.0, None)},
        {"safe": 3 * means, "unsafe": 0.5 * means},
        lambda x: -np.expm1(log_met(x)),
        optimum,
    )


def portfolio(n=50):
    """The highest mean return of independent normal assets that seldom lose 2%."""
    means, deviations = np.linspace(0, 0.12, n), np.linspace(0.005, 0.35, n)

    def score(w):
        return (means @ w + 0.02) / np.linalg.norm(deviations * w)

    def optimum(limit):
        constraints = [
            {"type": "ineq", "fun": lambda w: score(w) - stats.norm.isf(limit)},
            {"type": "eq", "fun": lambda w: w.sum() - 1},
        ]
        start, bounds = np.full(n, 1 / n), [(0, 1)] * n
        return optimize.minimize(
            lambda w: -means @ w, start, bounds=bounds, constraints=constraints, tol=1e-12
        ).fun

    return ChanceCase(
        lambda w: -means @ w,
        lambda w, returns: -returns @ w - 0.02,
        lambda key: means + deviations * jax.random.normal(key, (n,)),
        {"equality": lambda w: w.sum() - 1, "bounds": (0.0, None)},
        {"safe": np.full(n, 1 / n), "unsafe": np.eye(n)[-1]},
        lambda w: stats.norm.sf(score(w)),
        optimum,
    )


class Shortfall:
    """The mean of the worst 5% of losses, plus a cost on each trade."""

    def __init__(self, rows, n=100, cost=0.002):
        random = np.random.default_rng(0)
        loadings, drift = 0.02 * random.normal(0.6, 0.4, (5, n)), random.uniform(0.002, 0.015, n)
        self.returns = drift + 0.6 * random.standard_t(5, (rows, 5)) @ loadings
        self.returns += random.standard_t(5, (rows, n)) * random.uniform(0.02, 0.06, n)
        self.held, self.means, self.cost = np.full(n, 1 / n), self.returns.mean(0), cost

    def loss(self, w, row):
        return -row @ w + (self.cost * jnp.abs(w - self.held).sum() if self.cost else 0)

    def with_cvar(self):
        problem = jp.Problem(
            jp.CVaR(jp.FiniteSum(self.loss, self.returns), tail=0.05),
            equality=lambda w: w.sum() - 1,
            inequality=lambda w: 0.01 - self.means @ w,
            bounds=(0.0, 0.1),
        )
        return problem, self.held

    def with_threshold(self):
        def cost(p, row):
            tail = p["t"] + 20 * jnp.maximum(-row @ p["w"] - p["t"], 0)
            return tail + self.cost * jnp.abs(p["w"] - self.held).sum()

        problem = jp.Problem(
            jp.FiniteSum(cost, self.returns),
            equality=lambda p: p["w"].sum() - 1,
            inequality=lambda p: 0.01 - self.means @ p["w"],
            bounds=({"w": 0.0, "t": None}, {"w": 0.1, "t": None}),
        )
        return problem, {"w": self.held, "t": 0.0}

    def highs(self, method="highs", **options):
        """The linear programme in weights, trades, the threshold and each row's excess."""
        (rows, n), eye = self.returns.shape, sparse.eye(len(self.held))
        matrix = sparse.bmat(
            [
                [-self.returns, None, -np.ones((rows, 1)), -sparse.eye(rows)],
                [eye, -eye, None, None],
                [-eye, -eye, None, None],
                [-self.means[None], None, None, None],
            ]
        )
        return optimize.linprog(
            np.r_[np.zeros(n), np.full(n, self.cost), 1, np.full(rows, 20 / rows)],
            matrix,
            np.r_[np.zeros(rows), self.held, -self.held, -0.01],
            np.r_[np.ones(n), np.zeros(n + 1 + rows)][None],
            [1],
            [(0, 0.1)] * n + [(0, None)] * n + [(None, None)] + [(0, None)] * rows,
            method=method,
            options=options,
        )


class Truss:
    """The lightest cantilever of ten bars with stresses within 25 ksi, in inches and pounds."""

    LEAST_WEIGHT = 1593.18

    def __init__(self):
        joints = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
        first, second = np.array([[4, 2, 5, 3, 2, 0, 4, 5, 2, 3], [2, 0, 3, 1, 3, 1, 3, 2, 1, 0]])
        spans, ends = joints[second] - joints[first], np.eye(6)[second] - np.eye(6)[first]
        self.lengths = np.linalg.norm(spans, axis=1)
        # The last two joints are fixed to the wall.
        strains = ends[:, :4, None] * spans[:, None] / self.lengths[:, None, None] ** 2
        self.strains, self.loads = strains.reshape(10, 8), np.tile([0, 0, 0, -100.0], 2)

    def stresses(self, areas):
        stiffness = self.strains.T * (areas * self.lengths) @ self.strains
        return self.strains @ jnp.linalg.solve(stiffness, self.loads)

    def with_maximum(self):
        return self._under(lambda stresses: jnp.abs(stresses).max() - 25)

    def with_two_sides(self):
        return self._under(lambda stresses: jnp.concatenate([stresses, -stresses]) - 25)

    def _under(self, limit):
        problem = jp.Problem(
            lambda areas: 0.1 * self.lengths @ areas,
            inequality=lambda areas: limit(self.stresses(areas)),
            bounds=(0.1, None),
        )
        return problem, np.full(10, 10.0)


def linear_reservoir(form, arrivals, case, seconds=60):
    """The releases that HiGHS finds for sampled days, whose levels with no release are `arrivals`.

    The unknowns are the total release by each hour, a threshold, and an allowance for each day.
    "scenarios" allows no overshoot, "CVaR" limits their mean in the tail, and "big-M" their count.
    They are NaN if there is no such plan.
    """
    (days, hours), is_count = arrivals.shape, form == "big-M"
    overshoots = np.hstack([case.LOWEST - arrivals, arrivals - case.HIGHEST])
    totals = np.tile(np.vstack([np.eye(hours), -np.eye(hours)]), (days, 1))
    # No plan can fail on more days than it may, which makes each M as small as it can be.
    most = overshoots - np.sort(overshoots, axis=0)[-int(case.RISK * days) - 1]
    slopes = np.maximum(most, 0).ravel() if is_count else np.ones(overshoots.size)
    allowances = sparse.diags(slopes) @ sparse.kron(sparse.eye(days), np.ones((2 * hours, 1)))
    releases = np.eye(hours) - np.eye(hours, k=-1)
    matrix = sparse.bmat(
        [
            [totals, -np.ones((len(totals), 1)), -allowances],
            [releases, None, None],
            [None, np.ones((1, 1)), np.full((1, days), 1 / (case.RISK * days))],
        ]
    )
    lower = np.r_[np.full(len(totals), -np.inf), np.zeros(hours), -np.inf]
    upper = np.r_[-overshoots.ravel(), np.full(hours, case.MOST_RELEASE), is_count]
    threshold = np.inf if form == "CVaR" else 0
    allowed = {"scenarios": 0, "CVaR": np.inf, "big-M": 1}[form]
    found = optimize.milp(
        np.r_[-case.PRICES @ releases, np.zeros(1 + days)],
        constraints=optimize.LinearConstraint(matrix, lower, upper),
        integrality=np.r_[np.zeros(hours + 1), np.full(days, is_count)],
        bounds=optimize.Bounds(
            np.r_[np.zeros(hours), -threshold, np.zeros(days)],
            np.r_[np.full(hours, np.inf), threshold, np.full(days, allowed)],
        ),
        options={"time_limit": seconds},
    )
    return np.full(hours, np.nan) if found.x is None else releases @ found.x[:hours]
