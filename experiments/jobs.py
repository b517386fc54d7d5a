"""Jobs that need second derivatives or care with units. Each gives `(jaxpen.Problem, x0)`.

The parameters are one vector, so that the peers can take them too.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp

GRAVITY = 9.81
OPTIMA = {
    "cart_pole": 58.8651285,  # IPOPT
    "crane": 5.01543226,  # IPOPT
    "whitening": -0.23703467,  # a generalised eigenproblem
    "least_variance": 3.990678e-5,  # a solve to 1e-12
    "random_rod": 0.0140302,  # SLSQP on `rod_draws()`
}


def cart_rates(state, force, pole_mass=0.3, pole_length=0.5, *, ops=jnp, stack=jnp.stack):
    """A pendulum on a cart of unit mass. The state is position, angle and their rates."""
    sine, cosine = ops.sin(state[1]), ops.cos(state[1])
    drive = force + pole_mass * pole_length * sine * state[3] ** 2
    mass = 1 + pole_mass * sine**2
    cart = (drive + pole_mass * GRAVITY * sine * cosine) / mass
    pole = -(drive * cosine + (1 + pole_mass) * GRAVITY * sine) / (pole_length * mass)
    return stack([state[2], state[3], cart, pole])


def cart_pole(intervals=125):
    """A swing-up in 2 s with the least squared force, by trapezoidal collocation."""
    step, upright, knots = 2 / intervals, np.array([1, np.pi, 0, 0]), intervals + 1

    def effort(z):
        return jnp.trapezoid(z.reshape(knots, 5)[:, 4] ** 2, dx=step)

    def defects(z):
        states, forces = jnp.split(z.reshape(knots, 5), [4], axis=1)
        rates = jax.vmap(cart_rates)(states, forces[:, 0])
        motion = states[1:] - states[:-1] - step * (rates[1:] + rates[:-1]) / 2
        return jnp.concatenate([motion.ravel(), states[0], states[-1] - upright])

    limits = np.tile([2, np.inf, np.inf, np.inf, 20], knots)
    start = np.outer(np.linspace(0, 1, knots), np.append(upright, 0)).ravel()
    return jp.Problem(effort, equality=defects, bounds=(-limits, limits)), jnp.asarray(start)


def crane(controls=100, plants=2000):
    """One sequence of forces that brings uncertain loads to rest 2 m away, on average."""
    step, draws = 3 / controls, np.random.default_rng(0).normal(size=(plants, 2))

    def final_error(forces, draw):
        pole = np.array([0.3, 0.5]) * jnp.exp(np.array([0.2, 0.1]) * draw)

        def midpoint(state, force):
            halfway = state + step / 2 * cart_rates(state, force, *pole)
            return state + step * cart_rates(halfway, force, *pole), None

        return jax.lax.scan(midpoint, jnp.zeros(4), forces)[0] - np.array([2.0, 0, 0, 0])

    def cost(forces, draw):
        return step * forces @ forces + 100 * jnp.sum(final_error(forces, draw) ** 2)

    terms = jp.FiniteSum(cost, draws), jp.FiniteSum(final_error, draws)
    return jp.Problem(terms[0], equality=terms[1], bounds=(-2.0, 2.0)), jnp.zeros(controls)


def whitening(features=784, outputs=10, rows=5000):
    """The projection with uncorrelated unit outputs that best predicts 50 noisy features."""
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(features, features)))[0]
    X = random.normal(size=(rows, features)) / np.sqrt(np.arange(1, features + 1)) @ axes
    start = 10 * np.linalg.qr(random.normal(size=(features, outputs)))[0]
    targets = X[:, :50] + 0.1 * random.normal(size=(rows, 50))

    def unexplained(w, covariance):
        return -jnp.sum((covariance @ w.reshape(features, outputs)) ** 2)

    def second_moments(w, row):
        z = row @ w.reshape(features, outputs)
        return (jnp.outer(z, z) - np.eye(outputs))[np.triu_indices(outputs)]

    objective = jp.Exact(unexplained, targets.T @ X / rows)
    return jp.Problem(objective, equality=jp.FiniteSum(second_moments, X)), jnp.ravel(start)


def least_variance():
    """300 assets with four factors, in daily units. The solution holds 32."""
    random = np.random.default_rng(0)
    factors = random.normal(0.006, 0.003, (4, 300))
    risk = factors.T @ factors + np.diag(random.uniform(0.005, 0.02, 300) ** 2)
    returns = random.uniform(1e-4, 8e-4, 300)
    return jp.Problem(
        lambda weights: weights @ risk @ weights,
        equality=lambda weights: weights.sum() - 1,
        inequality=lambda weights: 5e-4 - returns @ weights,
        bounds=(0.0, 0.05),
    ), jnp.full(300, 1 / 300)


def rod_draws():
    return np.random.default_rng(1).normal(size=(20_000, 6))


def random_rod(points=400):
    """Heat a rod of log-normal conductivity towards a sine, with a cap on its mean temperature."""
    width, waves = 1 / (points + 1), np.arange(1, 7)
    wanted = np.sin(np.pi * width * np.arange(1, points + 1))
    shapes = np.cos(np.pi * width * np.outer(waves, np.arange(points + 1) + 0.5))

    def temperature(heat, draw):
        resistance = jnp.exp(-(0.3 * draw / waves) @ shapes)
        carried = width * jnp.cumsum(jnp.append(0, heat))
        gradient = resistance * (jnp.average(carried, weights=resistance) - carried)
        return width * jnp.cumsum(gradient)[:-1]

    def cost(heat, draw):
        return width / 2 * jnp.sum((temperature(heat, draw) - wanted) ** 2 + 1e-4 * heat**2)

    def overheating(heat, draw):
        return width * temperature(heat, draw).sum() - 0.5

    terms = (
        jp.Expectation(f, lambda key: jax.random.normal(key, (6,))) for f in (cost, overheating)
    )
    return jp.Problem(next(terms), inequality=next(terms), bounds=(0.0, 12.0)), jnp.zeros(points)


def regression(features, outputs, *, orders, rows=5000):
    """Ridge regression with an intercept held at zero on average; columns span 10 to the `orders`.

    The ridge is on the standardised weights, so every `orders` states the same problem.
    """
    random = np.random.default_rng(0)
    Z = random.normal(size=(rows, features)) + 0.3 * random.normal(size=(rows, 1))
    Y = Z @ random.normal(size=(features, outputs)) / features**0.5
    Y += random.normal(size=Y.shape)
    spreads = 10.0 ** (orders * (random.permutation(features) / (features - 1) - 0.5))

    def loss(w, row):
        W = w.reshape(features, outputs)
        return (
            jnp.sum((row[0] @ W - row[1]) ** 2) + 1e-2 * jnp.sum((spreads[:, None] * W) ** 2)
        ) / 2

    total = jp.Exact(
        lambda w, spreads: jnp.sum(spreads @ w.reshape(features, outputs)) - 1, spreads
    )
    problem = jp.Problem(jp.FiniteSum(loss, (Z * spreads, Y)), equality=total)
    return problem, jnp.zeros(features * outputs)


def multinomial(features=1000, classes=20, rows=10_000):
    """Softmax regression in which three classes' mean scores are the same in two groups."""
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, features)) / np.sqrt(np.arange(1, features + 1))
    scores = X @ random.normal(size=(features, classes)) + random.gumbel(size=(rows, classes))
    group = X[:, 0] + random.normal(size=rows) > 0
    contrast = group / group.mean() - ~group / (~group).mean()

    def loss(w, row):
        logits = row[0] @ w.reshape(features, classes)
        return jax.nn.logsumexp(logits) - logits[row[1]] + 1e-4 / 2 * w @ w

    def gaps(w, row):
        return row[1] * jax.nn.softmax(row[0] @ w.reshape(features, classes))[:3]

    X = jnp.asarray(X)
    terms = jp.FiniteSum(loss, (X, scores.argmax(1))), jp.FiniteSum(gaps, (X, contrast))
    return jp.Problem(terms[0], equality=terms[1]), jnp.zeros(features * classes)
