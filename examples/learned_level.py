"""Learn the level of a constraint: optax minimises a validation loss through `solve`.

python -m examples.learned_level
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxpen as jp
from examples import common

FEATURES, TRAINING_ROWS, STEPS = 30, 45, 40


def data():
    """Few training rows for so many features, so that the best fit overfits."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(TRAINING_ROWS + 400, FEATURES))
    y = X @ rng.normal(size=FEATURES) / FEATURES**0.5 + rng.normal(size=len(X))
    return (X[:TRAINING_ROWS], y[:TRAINING_ROWS]), (X[TRAINING_ROWS:], y[TRAINING_ROWS:])


def squared_error(w, rows):
    return jnp.mean((rows[0] @ w - rows[1]) ** 2)


def validation_loss(log_level, training, validation):
    problem = jp.Problem(
        jp.FiniteSum(squared_error, training), inequality=lambda w: w @ w - jnp.exp(log_level)
    )
    result = jp.solve(problem, jnp.zeros(FEATURES), key=jax.random.key(0))
    return squared_error(result.params, validation)


def main(argv=None):
    options = common.parse_options(__doc__, argv, "learned_level.png", needs_data=False)
    rows, optimizer, log_level, path = data(), optax.sgd(1.0), jnp.log(jnp.array(0.02)), []
    state = optimizer.init(log_level)
    for _ in range(8 if options.quick else STEPS):
        loss, slope = jax.value_and_grad(validation_loss)(log_level, *rows)
        path.append((np.exp(log_level), loss))
        updates, state = optimizer.update(slope, state)
        log_level = optax.apply_updates(log_level, updates)
    print(f"level {path[-1][0]:.3f}, validation loss {path[-1][1]:.4f}")

    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes, levels = figure.subplots(), np.geomspace(0.015, 3, 3 if options.quick else 30)
    losses = [validation_loss(jnp.log(level), *rows) for level in levels]
    axes.semilogx(levels, losses, color="grey", label="one solve at each level")
    axes.plot(*np.transpose(path), "o", markersize=4, label="steps of optax")
    axes.set(xlabel="limit on ‖w‖²", ylabel="validation loss")
    axes.legend()
    figure.savefig(options.output)
    return np.array(path)


if __name__ == "__main__":
    main()
