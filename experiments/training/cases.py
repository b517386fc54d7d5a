"""Small inputs that are hard for a method of multipliers, on six seeds and in both forms.

    python -m experiments.training.cases [--only CASE ...]

Each case gives a task, and a function from its last parameters and state to named figures.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from examples import common
from experiments import report
from experiments.training import digits, peers, simulated
from experiments.training.task import (
    Task,
    constrained,
    cosine_adam,
    inputs,
    joint,
    shuffled,
    trained,
)

SEEDS, STEPS = range(6), 3000


def _task(inner, loss, constraint, start, draws=None, batch=lambda draw: draw, **settings):
    draws = draws or (lambda _: jnp.zeros(STEPS))
    return Task(inner, loss, constraint, start, draws, batch, None, 0.0, 0.0, **settings)


def _accuracy(layers):
    images, labels = digits.load()
    return jnp.mean(digits.outputs(layers, images).argmax(1) == labels)


def _budget(size, limit):
    images, labels = digits.load()
    task = _task(
        cosine_adam(1e-2, STEPS),
        lambda layers, rows: digits.losses(layers, images[rows], labels[rows]).mean(),
        lambda layers, _: size(layers) - limit,
        lambda key: common.init_network(key, [64, 32, 10]),
        shuffled(digits.ROWS, 64, STEPS),
        is_exact=True,
    )
    return task, lambda layers, *_: {"size": size(layers), "accuracy": _accuracy(layers)}


def l1_budget():
    """A 64-32-10 network on digits, with Σ|weights| ≤ 60."""
    return _budget(lambda layers: sum(abs(weights).sum() for weights, _ in layers), 60)


def group_budget():
    """The same, with a sum of 15 for the norms of each unit's outgoing weights."""
    return _budget(lambda layers: sum(jnp.linalg.norm(w, axis=1).sum() for w, _ in layers), 15)


def l1_projection(make=optax.adam, rate=1e-2):
    """1,000 normals go to a tenth of their L1 norm. The multiplier is the soft threshold."""

    def threshold(point):
        sizes = jnp.sort(abs(point))[::-1]
        return jnp.max((sizes.cumsum() - 0.1 * sizes.sum()) / jnp.arange(1, 1001))

    point = jnp.asarray(np.random.default_rng(0).normal(size=1000), float)
    task = _task(
        make(optax.cosine_decay_schedule(rate, STEPS)),
        lambda x, _: jnp.sum((x - point) ** 2) / 2,
        lambda x, _: abs(x).sum() - 0.1 * abs(point).sum(),
        lambda key: jax.random.normal(key, point.shape),
        is_exact=True,
    )
    return task, lambda x, state, _: {
        "multiplier / threshold": state.multipliers.inequality / threshold(point),
        "size / limit": abs(x).sum() / (0.1 * abs(point).sum()),
    }


def collocation(points=31):
    """−u″ = 9π² sin 3πx, with no loss: the residuals and both ends are equalities."""
    inside, grid = jnp.linspace(0, 1, points + 2)[1:-1], jnp.linspace(0, 1, 201)

    def u(layers, x):
        return common.network(layers, 2 * x[..., None] - 1, jnp.tanh)

    def equations(layers, _):
        curvature = jax.vmap(jax.grad(jax.grad(functools.partial(u, layers))))(inside)
        residuals = curvature + 9 * np.pi**2 * jnp.sin(3 * np.pi * inside)
        return jnp.concatenate([residuals, u(layers, jnp.array([0.0, 1.0]))])

    task = _task(
        cosine_adam(3e-3, 4000),
        lambda layers, _: 0.0,
        equations,
        lambda key: common.init_network(key, [1, 24, 24, 1]),
        lambda _: jnp.zeros(4000),
        is_inequality=False,
        is_exact=True,
    )
    return task, lambda p, *_: {"error": abs(u(p, grid) - jnp.sin(3 * np.pi * grid)).max()}


def noisy_jacobian():
    """The least norm with E[a]·x = 1 in 400 parameters, where a's noise is 12 times its mean."""
    mean = np.random.default_rng(0).normal(size=400)
    mean = jnp.asarray(mean / np.linalg.norm(mean), float)
    task = _task(
        cosine_adam(3e-3, 6000),
        lambda x, _: x @ x / 2,
        lambda x, row: row @ x - 1,
        lambda _: jnp.zeros(400),
        lambda key: jax.random.split(key, 6000),
        lambda key: mean + 12 / 20 * jax.random.normal(key, (400,)),
        is_inequality=False,
    )
    return task, lambda x, *_: {"value / target": mean @ x}


def batch_norm(key, is_joint, slope_in_training=False):
    """The least weights of a 64-32-32-10 network whose loss in evaluation mode is at most 0.5."""
    images, labels = digits.load()

    def run(params, rows, running=None):
        (*layers, last), hidden, moments = params[0], images[rows], []
        for n, ((weights, bias), scale) in enumerate(zip(layers, params[1], strict=True)):
            hidden @= weights
            moments.append(jnp.stack([hidden.mean(0), hidden.var(0)]))
            mean, variance = (running or moments)[n]
            hidden = jax.nn.relu((hidden - mean) / jnp.sqrt(variance + 1e-5) * scale + bias)
        return digits.losses([last], hidden, labels[rows]).mean(), moments

    def size(params):
        # Without the scales, the weights could shrink at no cost and the limit would not bind.
        return 0.01 * sum(jnp.sum(a**2) for a in (*(w for w, _ in params[0]), *params[1]))

    def excess(params, batch):
        deployed, training = run(params, *batch)[0], run(params, batch[0])[0]
        mixed = training + jax.lax.stop_gradient(deployed - training)
        return (mixed if slope_in_training else deployed) - 0.5

    params = common.init_network(key, [64, 32, 32, 10]), [jnp.ones(32)] * 2
    running = [jnp.stack([jnp.zeros(32), jnp.ones(32)])] * 2
    example = jnp.arange(64), running
    task = _task(
        cosine_adam(1e-2, STEPS), lambda p, _: size(p), excess, None, batch=lambda _: example
    )
    optimizer = (joint if is_joint else constrained)(task)

    def step(carry, rows):
        params, state, running = carry
        running = optax.incremental_update(run(params, rows)[1], running, 0.1)
        if is_joint:
            grads = optimizer.value_and_grad(params, (rows, running), state=state)[1]
        else:
            grads = jax.grad(size)(params)
        updates, state = optimizer.update(grads, state, params, batch=(rows, running))
        return (optax.apply_updates(params, updates), state, running), None

    start, draws = (params, optimizer.init(params), running), shuffled(digits.ROWS, 64, STEPS)(key)
    params, _, running = jax.lax.scan(step, start, draws)[0]
    return {"loss": run(params, slice(None), running)[0]}


def gates():
    """Hard-concrete gates on each weight of a 64-32-10 network, with a density of 0.1."""
    images, labels = digits.load()

    def gated(params, noise):
        openings = (
            jax.nn.sigmoid(1.5 * (g + n)) * 1.2 - 0.1 for g, n in zip(params[1], noise, strict=True)
        )
        return [(jnp.clip(z, 0, 1) * w, b) for (w, b), z in zip(params[0], openings, strict=True)]

    def loss(params, draw):
        keys, rows = jax.random.split(jax.random.key(draw[-1])), draw[:-1]
        noise = [jax.random.logistic(k, g.shape) for k, g in zip(keys, params[1], strict=True)]
        return digits.losses(gated(params, noise), images[rows], labels[rows]).mean()

    def density(params):
        return jax.nn.sigmoid(jnp.hstack([g.ravel() for g in params[1]]) + np.log(11) / 1.5).mean()

    def start(key):
        layers = common.init_network(key, [64, 32, 10])
        return layers, [jnp.ones_like(weights) for weights, _ in layers]

    def excess(params, _):
        return density(params) - 0.1

    task = _task(
        cosine_adam(1e-2, STEPS), loss, excess, start, digits.with_noise(STEPS), is_exact=True
    )
    return task, lambda params, *_: {
        "density": density(params),
        "accuracy": _accuracy(gated(params, (0, 0))),
    }


def overshoot(limit=0.05, rate=1e-3):
    """A limit on the KL divergence from the start, which a warm-up does not soften."""
    task = simulated.kl_budget(limit=limit)._replace(inner=cosine_adam(rate, 400))
    task = task._replace(draws=lambda key, draws=task.draws: draws(key)[:400])

    def watch(params, _):
        return 1 + task.constraint(params, task.batch(jnp.arange(64))) / limit

    return task, lambda _, __, path: {"peak / limit": path.max(), "last": path[-1]}, watch


CASES = {
    "L1 budget": l1_budget,
    "group budget": group_budget,
    "L1 projection, Adam": l1_projection,
    "L1 projection, SGD": functools.partial(l1_projection, optax.sgd),
    "L1 projection, SGD at 0.1": functools.partial(l1_projection, optax.sgd, 0.1),
    "33 equalities": collocation,
    "66 equalities": functools.partial(collocation, 64),
    "noisy Jacobian": noisy_jacobian,
    "L0 gates": gates,
    "KL overshoot": overshoot,
    "KL overshoot in nine steps": functools.partial(overshoot, 0.2, 5e-3),
}
LOOPS = {
    "batch norm": batch_norm,
    "batch norm, slope in training": functools.partial(batch_norm, slope_in_training=True),
}
"""Cases that carry a model's state, in a loop of their own."""


def measure(name, optimizer_for):
    """Each figure, for each seed."""
    if name in LOOPS:
        run = jax.jit(functools.partial(LOOPS[name], is_joint=optimizer_for is joint))
        runs = [run(jax.random.key(seed)) for seed in SEEDS]
    else:
        task, score, *watch = CASES[name]()
        options = optimizer_for is joint, *watch
        run = jax.jit(lambda *start: score(*trained(task, optimizer_for(task), *start, *options)))
        runs = [run(*inputs(task, seed)) for seed in SEEDS]
    return {figure: np.array([each[figure] for each in runs]) for figure in runs[0]}


def descent_ascent(rate):
    return lambda task: peers.augmented_lagrangian(task, rate, 0.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=CASES | LOOPS, default=[*CASES, *LOOPS])
    for name in parser.parse_args().only:
        methods = {"constrain": constrained, "joint": joint}
        if name == "L0 gates":
            methods |= {f"dual rate {rate}": descent_ascent(rate) for rate in (0.08, 0.09, 0.1)}
        found = {method: measure(name, methods[method]) for method in methods}
        for method, figures in found.items():
            ranges = (f"{k} {a.min():.4g} to {a.max():.4g}" for k, a in figures.items())
            print(f"{name}, {method}:", "; ".join(ranges), flush=True)
        results = report.read_results("training_cases") | {name: found}
        report.write_results("training_cases", results, seeds=SEEDS)


if __name__ == "__main__":
    main()
