"""An efficient frontier by one vmap, with its slope and its sampling error.

python -m examples.frontier
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxpen as jp
from examples import common

ASSETS, MONTHS = 6, 600
MEANS, VOLATILITIES = np.linspace(0.3, 1.5, ASSETS), np.linspace(1.0, 5.0, ASSETS)
LIMITS = np.linspace(1.2, 3.6, 13)


def history():
    """Monthly returns in per cent, correlated through a market factor."""
    shocks = np.random.default_rng(0).normal(size=(MONTHS, ASSETS + 1))
    return MEANS + VOLATILITIES * (0.4 * shocks[:, :1] + np.sqrt(0.84) * shocks[:, 1:])


def portfolio(limit, returns):
    """The best mean return whose root mean square is at most `limit`."""
    return jp.Problem(
        jp.FiniteSum(lambda weights, month: -weights @ month, returns),
        equality=lambda weights: weights.sum() - 1,
        inequality=jp.FiniteSum(lambda weights, month: (weights @ month) ** 2 - limit**2, returns),
        bounds=(0.0, 1.0),
    )


def frontier_point(limit, returns):
    """The best mean return, its slope in the limit, and its standard error."""

    def best_return(limit):
        start = jnp.full(ASSETS, 1 / ASSETS)
        result = jp.solve(portfolio(limit, returns), start, key=jax.random.key(0))
        return -result.objective, result

    (mean, result), slope = jax.value_and_grad(best_return, has_aux=True)(limit)
    return mean, slope, jp.uncertainty(portfolio(limit, returns), result).objective


def main(argv=None):
    options = common.parse_options(__doc__, argv, "frontier.png", needs_data=False)
    limits = LIMITS[0] + 0.001 * np.arange(3) if options.quick else LIMITS
    means, slopes, errors = jax.vmap(frontier_point, (0, None))(limits, history())

    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes, ends = figure.subplots(), np.array([[-0.07], [0.07]])
    axes.fill_between(
        limits, means - 1.96 * errors, means + 1.96 * errors, alpha=0.2, label="95% interval"
    )
    axes.plot(limits, means, "o", label="best mean return")
    axes.plot(limits + ends, means + ends * slopes, "k")[0].set_label("slope, from jax.grad")
    axes.set(xlabel="limit on the root mean square return, %", ylabel="mean monthly return, %")
    axes.legend()
    figure.savefig(options.output)
    return limits, means, slopes, errors


if __name__ == "__main__":
    main()
