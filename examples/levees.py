"""Size four flood walls so that the town floods in one year of a billion, at the least cost.

python -m examples.levees
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxpen as jp
from examples import common

NAMES, LIMIT = ("river", "harbour", "brook", "canal"), 1e-9
MEDIANS, SPREADS = np.array([2.2, 3.0, 1.2, 2.5]), np.array([0.3, 0.15, 0.45, 0.2])
COSTS = np.array([1.0, 4.0, 0.2, 2.0])


def draw_floods(key):
    """A year's highest water on each side, in m."""
    return MEDIANS * jnp.exp(SPREADS * jax.random.normal(key, (4,)))


def main(argv=None):
    options = common.parse_options(__doc__, argv, "levees.png", needs_data=False)
    overtopping = jp.Expectation(lambda heights, floods: floods - heights, draw_floods)
    problem = jp.Problem(
        lambda heights: COSTS @ heights, inequality=jp.Chance(overtopping, at_most=LIMIT)
    )
    result = jp.solve(problem, jnp.full(4, 5.0), key=jax.random.key(0))
    print(result)

    # This model has a closed form, which the solver never sees.
    heights, levels = np.asarray(result.params, float), np.linspace(1, 24, 200)[:, None]
    risks = stats.norm.sf(np.log(heights / MEDIANS) / SPREADS)
    print(f"The true chance of a flood is {risks.sum():.3g}.")

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    left.semilogy(levels, stats.norm.sf(np.log(levels / MEDIANS) / SPREADS), label=NAMES)
    left.plot(heights, risks, "ko", label="walls")
    left.axhline(LIMIT, color="0.6", linestyle=":")
    left.set(xlabel="m", ylabel="chance of higher water", ylim=(1e-12, 1))
    left.legend()
    right.bar(NAMES, risks / LIMIT, color=[f"C{n}" for n in range(4)])
    right.set(title="Each wall's share of the limit")
    figure.savefig(options.output)
    return result, risks


if __name__ == "__main__":
    main()
