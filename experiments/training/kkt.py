"""With exact terms and a decaying rate, does `constrain` reach a KKT point under each optimiser?

    python -m experiments.training.kkt

Each seed is a random smooth problem in 12 variables, with a linear and a spherical equality, four
inequalities and bounds. `jaxpen.check` gives the residuals.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpen as jp
from experiments import report

SEEDS = range(20)
STEPS = 3000


def decay(rate, steps=STEPS):
    return optax.exponential_decay(rate, steps, 1e-4)


OPTIMIZERS = {
    "SGD": optax.sgd(optax.cosine_decay_schedule(0.1, STEPS)),
    "momentum": optax.sgd(optax.cosine_decay_schedule(0.03, STEPS), momentum=0.9),
    "Adam": optax.adam(decay(0.05)),
    "AdamW": optax.adamw(decay(0.05)),
    "warm-up schedule": optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.02, 100, STEPS)),
    "clipping": optax.chain(optax.clip_by_global_norm(0.5), optax.adam(decay(0.05))),
    "multi_transform": optax.multi_transform(
        {"a": optax.adam(decay(0.05)), "b": optax.sgd(optax.cosine_decay_schedule(0.1, STEPS))},
        {"a": "a", "b": "b"},
    ),
    "accumulation": optax.MultiSteps(optax.adam(decay(0.05, STEPS // 2)), 2),
}


def joined(params):
    return jnp.concatenate([params["a"], params["b"]])


def random_problem(seed):
    """A problem and its infeasible start."""
    keys = jax.random.split(jax.random.key(seed), 5)
    matrix = jax.random.normal(keys[0], (24, 12)) / 24**0.5
    center, start = jax.random.normal(keys[1], (2, 12))
    plane = jax.random.normal(keys[2], (12,))
    # Off-centre, or the sphere would cancel AdamW's weight decay.
    offset = 0.2 * jax.random.normal(keys[4], (12,))
    faces = jax.random.normal(keys[3], (4, 12))

    def objective(params):
        x = joined(params)
        return 0.5 * jnp.sum((matrix @ (x - center)) ** 2) + 0.1 * jnp.sin(3 * x).sum()

    problem = jp.Problem(
        objective,
        equality={
            "plane": lambda params: plane @ joined(params) - 0.5,
            "sphere": lambda params: jnp.sum((joined(params) - offset) ** 2) - 3,
        },
        inequality=lambda params: faces @ jnp.tanh(joined(params)) - 0.5,
        bounds=(-0.8, 0.8),
    )
    return problem, {"a": start[:5], "b": start[5:]}


def trained(inner, seed):
    problem, params = random_problem(seed)
    optimizer = jp.constrain(inner, problem.equality, problem.inequality, problem.bounds)

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(problem.objective)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=STEPS)[0][0]


def main():
    jax.config.update("jax_enable_x64", True)
    check = jax.jit(lambda seed, params: jp.check(random_problem(seed)[0], params))
    rows = []
    for name, inner in OPTIMIZERS.items():
        train = jax.jit(lambda s, i=inner: trained(i, s))
        checks = [check(seed, train(seed)) for seed in SEEDS]
        stationarity = [float(each.stationarity) for each in checks]
        rows.append(
            {
                "optimiser": name,
                "median stationarity": np.median(stationarity),
                "worst stationarity": np.max(stationarity),
                "worst violation": np.max([each.violation for each in checks]),
            }
        )
    report.print_table(rows)
    report.write_results("training_kkt", rows, seeds=SEEDS)


if __name__ == "__main__":
    main()
