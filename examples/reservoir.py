"""Plan a day's releases from a reservoir, so that it keeps within its limits on 95% of days.

python -m examples.reservoir
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxpen as jp
from examples import common

HOURS, RISK = np.arange(24), 0.05
FIRST, LOWEST, HIGHEST, MOST_RELEASE = 600.0, 300.0, 900.0, 120.0
"""Volumes are in thousands of m³."""
PRICES = 60 + 30 * np.exp(-((HOURS - 8) ** 2) / 6) + 55 * np.exp(-((HOURS - 19) ** 2) / 8) - HOURS
"""In euros for each unit of volume."""
_MEMORY = np.linalg.cholesky(0.7 ** np.abs(HOURS - HOURS[:, None]))


def draw_inflows(key):
    """Log-normal, and correlated from hour to hour."""
    return 40 * jnp.exp(0.25 * _MEMORY @ jax.random.normal(key, (24,)))


def levels(releases, inflows):
    return FIRST + jnp.cumsum(inflows - releases)


def overshoots(releases, inflows):
    """The day fails if any is positive."""
    path = levels(releases, inflows)
    return jnp.concatenate([LOWEST - path, path - HIGHEST])


def planning(risk=RISK):
    failure = jp.Chance(jp.Expectation(overshoots, draw_inflows), at_most=risk)
    problem = jp.Problem(
        lambda releases: -PRICES @ releases,
        inequality={"failure": failure},
        bounds=(0.0, MOST_RELEASE),
    )
    return problem, jnp.full(24, 40.0)


def main(argv=None):
    options = common.parse_options(__doc__, argv, "reservoir.png", needs_data=False)
    result = jp.solve(*planning(0.3 if options.quick else RISK), key=jax.random.key(0))
    print(result)

    days = jax.vmap(draw_inflows)(jax.random.split(jax.random.key(1), 100_000))
    paths = np.asarray(jax.vmap(levels, (None, 0))(result.params, days))
    failed = ((paths < LOWEST) | (paths > HIGHEST)).any(1)
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.bar(HOURS + 1, result.params, label="release, 1,000 m³")
    left.plot(HOURS + 1, PRICES, "k", label="price, € per 1,000 m³")
    left.set(xlabel="hour", ylim=(0, 160), title=f"A revenue of {-result.objective:,.0f} €")
    left.legend(loc="upper left")
    for path, has_failed in zip(paths[:200], failed, strict=False):
        right.plot(HOURS + 1, path, "C3" if has_failed else "C0", alpha=0.8 if has_failed else 0.1)
    right.hlines([LOWEST, HIGHEST], 1, 24, "k", "dashed")
    right.set(xlabel="hour", ylabel="level, 1,000 m³", title=f"{failed.mean():.2%} of days fail")
    figure.savefig(options.output)
    return result, failed.mean()


if __name__ == "__main__":
    main()
