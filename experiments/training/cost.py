"""The time of a step of `constrain`, over that of descent-ascent merged into one backward pass.

    taskset -c 0 python -m experiments.training.cost [--only CASE ...]

Each constraint limits the mean loss of a group, or the loss of an example, on random data. The
time is the processor's, so run it on one core: idle threads spin, and would count.
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpen as jp
from examples import common
from experiments import report

ADAM = optax.adam(1e-3)
STEPS, REPEATS, EXAMPLES = 8, 25, 50_000
NETWORKS = {
    "784-128-10, batch 256": ([784, 128, 10], 256),
    "128-256-256-10, batch 256": ([128, 256, 256, 10], 256),
    "128-256-256-10, batch 64": ([128, 256, 256, 10], 64),
}
CASES = ("1", "2", "10", "100", "1000", "10 terms", "per example")


def losses(layers, batch):
    hidden, labels, _ = batch
    for weights, bias in layers[:-1]:
        hidden = jax.nn.relu(hidden @ weights + bias)
    logits = hidden @ layers[-1][0] + layers[-1][1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels)


def limits(case, each, rows):
    """The constraints from each example's loss, and their indices."""
    if case == "per example":
        return each - 1, rows
    m = int(case.split()[0])
    sizes = jnp.maximum(jnp.bincount(rows % m, length=m), 1)
    return jax.ops.segment_sum(each - 1, rows % m, m) / sizes, ...


def ours(case, params, example):
    def values(params, batch, part=...):
        return limits(case, losses(params, batch), batch[2])[0][part]

    if case == "per example":
        terms = jp.PerExample(lambda params, batch: (batch[2], values(params, batch)), EXAMPLES)
    elif case == "10 terms":
        terms = {
            str(n): jp.Minibatch(functools.partial(values, part=n), example) for n in range(10)
        }
    else:
        terms = jp.Minibatch(values, example)
    optimizer = jp.constrain(ADAM, inequality=terms)

    def step(params, state, batch):
        grads = jax.grad(lambda params: losses(params, batch).mean())(params)
        updates, state = optimizer.update(grads, state, params, batch=batch)
        return optax.apply_updates(params, updates), state

    return step, optimizer.init(params)


def merged(case, params):
    def step(params, state, batch):
        inner_state, multipliers = state

        def lagrangian(params):
            each = losses(params, batch)
            values, rows = limits(case, each, batch[2])
            raised = multipliers.at[rows].set(jnp.maximum(multipliers[rows] + 0.01 * values, 0))
            return each.mean() + multipliers[rows] @ values, raised

        grads, multipliers = jax.grad(lagrangian, has_aux=True)(params)
        updates, inner_state = ADAM.update(grads, inner_state, params)
        return optax.apply_updates(params, updates), (inner_state, multipliers)

    count = EXAMPLES if case == "per example" else int(case.split()[0])
    return step, (ADAM.init(params), jnp.zeros(count))


def ratio(case, sizes, batch_size):
    random = np.random.default_rng(0)
    shape = STEPS, batch_size
    columns = (
        random.normal(size=(*shape, sizes[0])),
        random.integers(10, size=shape),
        random.permutation(EXAMPLES)[: STEPS * batch_size].reshape(shape),
    )
    batches = jax.tree.map(jnp.asarray, columns)
    params = common.init_network(jax.random.key(0), sizes)

    def timer(step, state):
        @jax.jit
        def run(carry, batches):
            return jax.lax.scan(lambda carry, batch: (step(*carry, batch), None), carry, batches)[0]

        # Past the first steps, which differ from the rest.
        carry = run(run((params, state), batches), batches)

        def seconds():
            start = time.process_time()
            jax.block_until_ready(run(carry, batches))
            return time.process_time() - start

        return seconds

    timers = timer(*ours(case, params, common.take(batches, 0))), timer(*merged(case, params))
    # In turns, so that both meet the same load.
    least = np.min([[seconds() for seconds in timers] for _ in range(REPEATS)], axis=0)
    return least[0] / least[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    cases = parser.parse_args().only
    rows = [
        {"network": name, **{case: ratio(case, *network) for case in cases}}
        for name, network in NETWORKS.items()
    ]
    report.print_table(rows)
    report.write_results("training_cost", rows, seeds=[0])


if __name__ == "__main__":
    main()
