"""Simulators whose solutions are known from closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxpen as jp

MEDIANS, SPREADS = np.array([2, 3, 1.5, 2.5]), np.array([0.3, 0.2, 0.4, 0.25])
WALL_COSTS = np.array([1, 2, 0.5, 1.5])
WORTH, UNIT_COSTS = np.array([10.0, 14, 20, 8, 30]), np.array([4.0, 6, 9, 2, 16])


def with_plain_draws(problem):
    """Return `problem` with each key passed through its raw words, so that no bit is chosen."""

    def hide(term):
        if not isinstance(term, jp.Expectation):
            return term
        words = jax.random.key_data
        return jp.Expectation(
            term.fn, lambda key: term.sample(jax.random.wrap_key_data(words(key)))
        )

    terms = {role: hide(getattr(problem, role)) for role in ("objective", "inequality")}
    return dataclasses.replace(problem, **terms)


def farm():
    """Acres of three crops, whose harvests leave a shortfall to buy or a surplus to sell."""
    sowing, needed = np.array([140, 210, 280.0]), np.array([220, 260, 5000.0])
    selling, buying, yields = np.array([[160, 140, 12], [230, 205, 38], [2.8, 3.3, 18]])

    def cost(acres, weather):
        lacking = needed - yields * weather * acres
        return sowing @ acres + jnp.maximum(buying * lacking, selling * lacking).sum()

    weather = jp.Expectation(cost, lambda key: 0.7 + 0.6 * jax.random.uniform(key, (3,)))
    return jp.Problem(weather, inequality=lambda x: x.sum() - 480, bounds=(0, None)), jnp.zeros(3)


def queue():
    """The service rate of a queue of 100 customers, which takes 200 draws a run."""

    def cost(rate, times):
        def serve(waited, pair):
            return (jnp.maximum(waited + pair[0] / rate - pair[1], 0),) * 2

        return jax.lax.scan(serve, 0 * rate, times)[1].mean() + 0.5 * rate

    term = jp.Expectation(cost, lambda key: jax.random.exponential(key, (100, 2)))
    return jp.Problem(term, bounds=(0.5, 10.0)), jnp.asarray(4.0)


def rejection():
    """An order for gamma demand, which JAX draws by rejection, at a normal price."""

    def draw(key):
        first, second = jax.random.split(key)
        return jax.random.gamma(first, 3.0), 2 + 0.1 * jax.random.normal(second)

    term = jp.Expectation(lambda x, row: x - row[1] * jnp.minimum(x, row[0]), draw)
    return jp.Problem(term, bounds=(0, None)), jnp.asarray(1.0)


def walls(at_most):
    """Four walls, each against a log-normal flood of its own."""
    floods = jp.Expectation(
        lambda heights, levels: levels - heights,
        lambda key: MEDIANS * jnp.exp(SPREADS * jax.random.normal(key, (4,))),
    )
    limit = jp.Chance(floods, at_most=at_most)
    return jp.Problem(lambda heights: WALL_COSTS @ heights, inequality=limit), jnp.full(4, 5.0)


def flood_rate(heights):
    return -np.expm1(stats.norm.logcdf(np.log(heights / MEDIANS) / SPREADS).sum())


def least_wall_cost(at_most):
    holds = {"type": "eq", "fun": lambda heights: np.log(flood_rate(heights) / at_most)}
    start = MEDIANS * np.exp(SPREADS * stats.norm.isf(at_most / 4))
    return optimize.minimize(WALL_COSTS.__matmul__, start, constraints=holds, tol=1e-12).fun


def prices(copies=1):
    """A buyer takes each good that is worth its price, and 1.5 in 5 may be sold on average."""
    worth, costs = goods(copies)

    def buyer(key):
        return worth * jnp.exp(0.4 * jax.random.normal(key, worth.shape))

    problem = jp.Problem(
        jp.Expectation(lambda price, values: (costs - price) @ (values > price), buyer),
        inequality=jp.Expectation(
            lambda price, values: (values > price).sum() - 1.5 * copies, buyer
        ),
        bounds=(0, None),
    )
    return problem, jnp.asarray(1.2 * costs)


def goods(copies):
    changes = 1 + 0.2 * np.sin(np.arange(2 * copies).reshape(2, -1, 1)) * (copies > 1)
    return (WORTH * changes[0]).ravel(), (UNIT_COSTS * changes[1]).ravel()


def best_prices(copies=1):
    """Return them with the exact loss. Given the shadow price, each good is a problem alone."""
    worth, costs = goods(copies)

    def sold(price, worth=worth):
        return stats.norm.sf(np.log(price / worth) / 0.4)

    def price_one(cost, worth):
        def loss(price):
            return (cost - price) * sold(price, worth)

        return optimize.minimize_scalar(loss, bounds=(cost, cost + 3 * worth)).x

    def respond(shadow):
        return np.array(list(map(price_one, costs + shadow, worth)))

    shadow = optimize.brentq(lambda shadow: sold(respond(shadow)).sum() - 1.5 * copies, 0, 20)
    return respond(shadow), lambda price: (costs - price) @ sold(price)


def seats():
    """A fare for 20 seats, with a Poisson number of buyers that falls with it."""

    def loss(fare, key):
        return -fare * jnp.minimum(jax.random.poisson(key, 80 * jnp.exp(-fare / 50)), 20)

    return jp.Problem(jp.Expectation(loss, lambda key: key), bounds=(1, 300)), jnp.asarray(40.0)


def best_fare():
    def loss(fare):
        return -fare * stats.poisson.sf(np.arange(20), 80 * np.exp(-fare / 50)).sum()

    return optimize.minimize_scalar(loss, bounds=(20, 200)).x


def smooth():
    """Each of these three also gives its true gradient."""
    term = jp.Expectation(lambda x, z: jnp.exp(x + z / 2).sum() - 2 * x.sum(), _normals)
    return jp.Problem(term), jnp.zeros(3), lambda x: np.exp(x + 1 / 8) - 2


def skewed():
    term = jp.Expectation(lambda x, z: (x - jnp.exp(z.sum())) ** 2 / 2, _normals)
    return jp.Problem(term), jnp.asarray(1.0), lambda x: x - np.exp(1.5)


def kinked():
    term = jp.Expectation(lambda x, z: x - 5 * jnp.minimum(x, 3 + z), jax.random.normal)
    return jp.Problem(term), jnp.asarray(2.0), lambda x: 1 - 5 * stats.norm.sf(x - 3)


def _normals(key):
    return jax.random.normal(key, (3,))
