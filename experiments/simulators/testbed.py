"""Five problems of the SimOpt testbed (Eckman, Henderson and Shashaani, 2023), beside its solvers.

    pip install simoptlib
    python -m experiments.simulators.testbed

Each solver runs the testbed's own model, and jaxpen the restatement here, on the same number of
replications. jaxpen's Hessians count among them, but its closing check does not, since no other
solver makes one. SSCONT-1 jumps, so there a draw is three runs, and pilots come on top. Every final
point is scored on the same 2¹⁷ fresh draws.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import jaxpen as jp
from experiments import report

SOLVERS, SEEDS, SCORING_DRAWS = ("ASTRODF", "NELDMD", "STRONG", "ADAM", "ALOE"), 3, 2**17
ARCS = [(1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5), (4, 7), (5, 6), (5, 8), (6, 9)]
ARCS += [(7, 8), (8, 9)]


def newsvendor():
    def loss(order, uniform):
        demand = jnp.sqrt((1 - uniform) ** (-1 / 20) - 1)
        return 4 * order[0] - 8 * jnp.minimum(order[0], demand)

    return loss, jax.random.uniform, [0.0], (0.0, None)


def queue():
    def loss(rate, times):
        def serve(stay, pair):
            stay = jnp.maximum(stay - pair[0] / 1.5, 0) + pair[1] / jnp.maximum(rate[0], 1e-3)
            return stay, stay

        return jax.lax.scan(serve, 0 * rate[0], times)[1][50:].mean() + 0.1 * rate[0] ** 2

    return loss, lambda key: jax.random.exponential(key, (250, 2)), [5.0], (0.0, None)


def estimation():
    def draw(key):
        first, second = jax.random.split(key)
        shape = jax.random.gamma(first, 5.0)
        return jax.random.gamma(second, 2 * shape), shape

    def loss(x, pair):
        shapes, values = jnp.array([x[0] * pair[1], x[1]]), jnp.array(pair)
        return jnp.sum(values - (shapes - 1) * jnp.log(values) + gammaln(shapes))

    return loss, draw, [1.0, 1.0], (0.1, 10.0)


def network():
    def loss(means, times):
        reached = {1: 0}
        for (start, end), time in zip(ARCS, means * times, strict=True):
            arrival = reached[start] + time
            reached[end] = jnp.maximum(reached[end], arrival) if end in reached else arrival
        return reached[9] + jnp.sum(1 / means)

    return loss, lambda key: jax.random.exponential(key, (13,)), [8.0] * 13, (0.01, None)


def inventory():
    days, warm_up = 120, 20

    def draw(key):
        first, second = jax.random.split(key)
        return 100 * jax.random.exponential(first, (days,)), jax.random.poisson(second, 6, (days,))

    def loss(x, row):
        def order(position, demand):
            amount = jnp.where(position - demand < x[0], x.sum() - position + demand, 0)
            return position - demand + amount, amount

        demands, leads = row
        orders = jax.lax.scan(order, x[0], demands)[1]
        received = jnp.zeros_like(orders).at[np.arange(days) + 1 + leads].add(orders, mode="drop")
        stock = x[0] + jnp.cumsum(received - demands)
        costs = 36 * (orders > 0) + 2 * orders + jnp.maximum(stock, 0)
        return (costs + 4 * jnp.clip(-stock, 0, demands))[warm_up:].mean()

    return loss, draw, [600.0, 600.0], (0.0, None)


PROBLEMS = {
    "CNTNEWS-1": newsvendor,
    "MM1-1": queue,
    "PARAMESTI-1": estimation,
    "SAN-1": network,
    "SSCONT-1": inventory,
}


def run_peer(name, solver, budget):
    from simopt.directory import problem_directory, solver_directory
    from simopt.experiment.run_solver import run_solver

    problem = problem_directory[name](fixed_factors={"budget": budget})
    found, _ = run_solver(solver_directory[solver](), problem, SEEDS, n_jobs=1)
    return list(found.groupby("mrep")["solution"].last())


def compare(name, budgets, solvers):
    loss, draw, start, bounds = PROBLEMS[name]()
    problem, start = jp.Problem(jp.Expectation(loss, draw), bounds=bounds), jnp.array(start)
    rows = jax.vmap(draw)(jax.random.split(jax.random.key(1000), SCORING_DRAWS))
    score = jax.jit(lambda x, rows: jax.vmap(loss, (None, 0))(x, rows).mean())
    for budget in budgets:
        keys = map(jax.random.key, range(SEEDS))
        points = {
            "jaxpen": [jp.solve(problem, start, key=k, max_samples=budget).params for k in keys]
        }
        points |= {solver: run_peer(name, solver, budget) for solver in solvers}
        scores = {
            solver: np.mean([score(jnp.array(x, float), rows) for x in found])
            for solver, found in points.items()
        }
        yield {"problem": name, "budget": budget, "start": score(start, rows), **scores}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    jax.config.update("jax_enable_x64", True)
    parser.add_argument("--solvers", nargs="+", default=SOLVERS)
    options = parser.parse_args()
    for name in options.only:
        # The testbed's own queue takes milliseconds a replication.
        budgets = (4000,) if name == "MM1-1" else (1000, 10_000)
        rows = list(compare(name, budgets, options.solvers))
        report.print_table(rows)
        found = report.read_results("testbed") | {name: rows}
        report.write_results("testbed", found, seeds=range(SEEDS), packages=["simoptlib"])


if __name__ == "__main__":
    main()
