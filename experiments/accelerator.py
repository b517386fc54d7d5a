"""A large sum, a sweep and a `constrain` step on whatever device JAX finds, beside bare oracles.

    python -m experiments.accelerator
    python -m experiments.accelerator --only sweep --no-save

It makes its own data, in float32, and checks each answer in float64 NumPy. The bare oracles are one
`jit` of the same terms' values and gradients on as many rows as the solver read, at the same
precision. Times are on the clock: the first call, which compiles, and the best of later ones.
"""

import argparse
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

import jaxpen as jp
from experiments import report

KEY, REPEATS = jax.random.key(0), 3
SUM_SHAPE, SWEEP_SHAPE, SEEDS = (1_000_000, 64), (4096, 8), 1024
LAYERS, BATCH, STEPS = (256, 512, 512, 1), 256, 200


def timed(function):
    """The seconds of the first call and of the best later one, and what it returned."""
    seconds = []
    for _ in range(1 + REPEATS):
        began = time.perf_counter()
        found = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    return seconds[0], min(seconds[1:]), found


def row_of(seconds, bare, error, allowed):
    first, later = seconds
    times = {"first s": first, "later s": later, "bare oracles s": bare, "ratio": later / bare}
    return times | {"error": error, "allowed": allowed, "correct": bool(error <= allowed)}


def classified(shape):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape, np.float32)
    scores = X @ np.full(shape[1], 2 / shape[1] ** 0.5, np.float32) + rng.logistic(size=len(X))
    return X, np.sign(scores).astype(np.float32)


def log_loss(x, row):
    return jax.nn.softplus(-row[1] * (row[0] @ x))


def on_sphere(X, y):
    problem = jp.Problem(jp.FiniteSum(log_loss, jax.device_put((X, y))), lambda x: x @ x - 1)
    return problem, jnp.zeros(X.shape[1]).at[0].set(0.5)


def residuals(X, y, points):
    """The larger of the stationarity and the violation, for each row of `points`."""
    points, gradients = np.asarray(points, float), 0
    for rows in np.array_split(np.arange(len(X)), 16):
        signed = X[rows].astype(float) * y[rows, None]
        gradients -= special.expit(-points @ signed.T) @ signed / len(X)
    squares = (points**2).sum(1)
    along = gradients - points * ((gradients * points).sum(1) / squares)[:, None]
    return np.maximum(np.linalg.norm(along, axis=1), np.abs(squares - 1))


def full_pass(x, data):
    with jax.default_matmul_precision("highest"):
        return jax.value_and_grad(lambda x: log_loss(x, data).mean())(x)


def measured(run, shape, oracles):
    """`run(problem, start)`, beside `oracles(points, data)` for each pass that a run made."""
    X, y = classified(shape)
    problem, start = on_sphere(X, y)
    *seconds, result = timed(lambda: run(problem, start))
    one_pass = timed(lambda: oracles(result.params, problem.objective.data))[1]
    passes = np.mean(np.asarray(result.counts.samples + result.counts.check_samples)) / len(X)
    error = residuals(X, y, np.atleast_2d(result.params)).max()
    error = error if np.all(result.success) else np.inf
    # The residuals were verified in float32.
    return row_of(seconds, passes * one_pass, error, 1.1 * float(np.max(result.tol)))


def large_sum():
    return measured(lambda *given: jp.solve(*given, key=KEY), SUM_SHAPE, jax.jit(full_pass))


def sweep():
    keys, oracles = jax.random.split(KEY, SEEDS), jax.jit(jax.vmap(full_pass, (0, None)))
    return measured(lambda *given: jp.sweep(*given, keys, progress=False), SWEEP_SHAPE, oracles)


def constrain_step():
    """A network whose mean prediction is held at 0.3, where the labels' mean is 0.5."""
    X, y = classified((BATCH * STEPS, LAYERS[0]))
    batches = jax.device_put((X.reshape(STEPS, BATCH, -1), y.reshape(STEPS, BATCH)))
    shapes = list(itertools.pairwise(LAYERS))
    start = [
        (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for key, shape in zip(jax.random.split(KEY, len(shapes)), shapes, strict=True)
    ]

    def logits(layers, inputs):
        for weights, bias in layers[:-1]:
            inputs = (hidden := inputs @ weights + bias) * (hidden > 0)
        return (inputs @ layers[-1][0] + layers[-1][1])[:, 0]

    def loss(layers, batch):
        return jax.nn.softplus(-batch[1] * logits(layers, batch[0])).mean()

    def excess(layers, batch):
        return jax.nn.sigmoid(logits(layers, batch[0])).mean() - 0.3

    def training(optimizer, gradient):
        def step(carry, batch):
            layers, state = carry
            updates, state = optimizer.update(gradient(layers, batch), state, layers, batch=batch)
            return (optax.apply_updates(layers, updates), state), None

        run = jax.jit(
            lambda layers, data: jax.lax.scan(step, (layers, optimizer.init(layers)), data)
        )
        return timed(lambda: run(start, batches)[0][0])

    adam = optax.with_extra_args_support(optax.adam(optax.cosine_decay_schedule(1e-3, STEPS)))
    mean = jp.Minibatch(excess, jax.tree.map(lambda a: a[0], batches))
    *seconds, layers = training(jp.constrain(adam, equality=mean), jax.grad(loss))
    bare = training(adam, jax.grad(lambda *at: loss(*at) + excess(*at)))[1]
    layers = jax.tree.map(lambda a: np.asarray(a, float), layers)
    error = abs(special.expit(logits(layers, X[::4].astype(float))).mean() - 0.3)
    return row_of((seconds[0], seconds[1] / STEPS), bare / STEPS, error, 0.02)


def main():
    parts = {part.__name__: part for part in (large_sum, sweep, constrain_step)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--no-save", action="store_true", help="only print the table")
    options, began = parser.parse_args(), time.perf_counter()
    rows = [{"job": name, **parts[name]()} for name in options.only]
    devices = [device.device_kind for device in jax.local_devices()]
    report.print_table(rows)
    print(f"On {', '.join(devices)}, in {(seconds := time.perf_counter() - began):.0f} s.")
    if not options.no_save:
        found = {"devices": devices, "seconds": seconds, "rows": rows}
        report.write_results(f"accelerator_{jax.default_backend()}", found, seeds=[0])
    if wrong := [row["job"] for row in rows if not row["correct"]]:
        raise SystemExit(f"Wrong answers from: {', '.join(wrong)}.")


if __name__ == "__main__":
    main()
