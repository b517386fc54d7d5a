"""What a step of `constrain` costs: beside descent-ascent, and as n and m grow.

    python -m experiments.training_cost

The network and batch have the sizes of the Adult example, with random data.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpen as jp
from examples import common, fairness
from experiments import report
from experiments.training import ADAM, Shaped, descent_ascent

STEPS, REPEATS = 127, 15


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_seconds(functions, repeats):
    """The least time of each function, run in turns so that all meet the same load."""
    return np.min([[seconds(function) for function in functions] for _ in range(repeats)], axis=0)


def stepper(optimizer, loss):
    def step(carry, batch):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params, batch=batch)
        return optax.apply_updates(params, updates), state

    return step


def merged_step(carry, batch):
    """Descent-ascent with the loss and the constraint rewritten to share one backward pass."""
    params, (state, multiplier) = carry

    def lagrangian(params):
        logits = common.network(params, batch.features)
        score = jax.nn.sigmoid(logits)
        gap = score.mean(where=batch.sex == 1) - score.mean(where=batch.sex == 0)
        return jax.nn.softplus(-batch.label * logits).mean() + multiplier * gap, gap

    grads, gap = jax.grad(lagrangian, has_aux=True)(params)
    updates, state = ADAM.update(grads, state, params)
    return optax.apply_updates(params, updates), (state, multiplier + 0.01 * gap)


def one_constraint():
    random = np.random.default_rng(0)
    rows = STEPS * common.BATCH_SIZE
    label, sex = random.choice([-1, 1], rows), random.integers(2, size=rows)
    columns = random.normal(size=(rows, 108)) / 3, label, sex, sex
    data = common.People(*(jnp.asarray(column, float) for column in columns))
    order = jnp.asarray(common.shuffled_batches(0, data, epochs=1)[0])
    batches = [common.take(data, rows) for rows in order]
    params = common.init_network(jax.random.key(0), [108, 64, 1])

    ours = jp.constrain(ADAM, jp.Minibatch(fairness.gap, batches[0]))
    peer = descent_ascent(ADAM, Shaped(fairness.gap), 0.01)
    methods = {
        "constrain": (stepper(ours, fairness.loss), ours.init(params)),
        "descent-ascent": (stepper(peer, fairness.loss), peer.init(params)),
        "descent-ascent, merged by hand": (merged_step, peer.init(params)),
    }

    def in_scan(step, state):
        @jax.jit
        def epoch(carry, data):
            return jax.lax.scan(
                lambda c, rows: (step(c, common.take(data, rows)), None), carry, order
            )

        return lambda: epoch((params, state), data)

    def in_python(step, state):
        step = jax.jit(step)

        def epoch():
            carry = params, state
            for batch in batches:
                carry = step(carry, batch)
            return carry

        return epoch

    table = []
    for loop, build in {"scan": in_scan, "Python": in_python}.items():
        epochs = [build(*method) for method in methods.values()]
        first, best = best_seconds(epochs, 1), best_seconds(epochs, REPEATS)
        table += [
            {
                "loop": loop,
                "method": name,
                "µs a step": 1e6 * best[index] / STEPS,
                "constrain / this": best[0] / best[index],
                "compile s": first[index] - best[index],
            }
            for index, name in enumerate(methods)
        ]
    return table


def at_size(n, m, bounds=None):
    """The constraints are cheap, so that the time is that of `constrain` itself."""
    term = jp.Minibatch(lambda x, shift: jnp.mean((x.reshape(m, -1) - shift) ** 2, axis=1) - 1, 0.0)
    optimizer = jp.constrain(ADAM, term, bounds=bounds)
    x = jax.random.normal(jax.random.key(0), (n,))
    carry = x, optimizer.init(x)
    state_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(carry[1]))
    step = stepper(optimizer, lambda x, shift: jnp.mean((x - shift - 1) ** 2))
    step = jax.jit(step, donate_argnums=0).lower(carry, 0.0).compile()
    times = []
    for index in range(6):
        start = time.perf_counter()
        carry = jax.block_until_ready(step(carry, 0.01 * index))
        times.append(time.perf_counter() - start)
    total_bytes = state_bytes + step.memory_analysis().temp_size_in_bytes
    return {
        "n": n,
        "m": m,
        "bounds": bounds is not None,
        "ms a step": 1e3 * min(times[2:]),
        "ns / nm": 1e9 * min(times[2:]) / (n * m),
        "MB": total_bytes / 1e6,
        "bytes / nm": total_bytes / (n * m),
    }


def main():
    sizes = [(10**6, m) for m in (1, 2, 4, 16)] + [(250_000, 4)]
    results = {
        "one constraint": one_constraint(),
        "size": [*(at_size(*size) for size in sizes), at_size(250_000, 1, bounds=(-2.0, 2.0))],
    }
    for table in results.values():
        report.print_table(table)
    report.write_results("training_cost", results, seeds=[0])


if __name__ == "__main__":
    main()
