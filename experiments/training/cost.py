"""The cost of a step of `constrain`, over that of descent-ascent merged into one backward pass.

    taskset -c 0 python -m experiments.training.cost [--only PART ...]

Each constraint limits the mean loss of a group, or the loss of an example, on random data. On a
CPU the time is the processor's, so run it on one core: idle threads spin, and would count. On an
accelerator it is the clock's. Memory is XLA's plan for the step, with its inputs donated.
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpen as jp
from examples import common, transformer
from experiments import report
from experiments.training import digits

ADAM = optax.adam(1e-3)
RANDOM = np.random.default_rng(0)


def now():
    return time.process_time() if jax.default_backend() == "cpu" else time.perf_counter()


def group_means(losses, groups, count):
    sizes = jnp.maximum(jnp.bincount(groups.ravel(), length=count), 1)
    return jax.ops.segment_sum(losses.ravel() - 1, groups.ravel(), count) / sizes


def descent_ascent(forward, params, count):
    """At its cheapest: the multipliers are one vector, even where the limits have names."""

    def step(params, state, batch):
        def lagrangian(params):
            loss, limits = forward(params, batch)
            values = jnp.stack(list(limits.values())) if isinstance(limits, dict) else limits
            return loss + state[1] @ values, values

        grads, values = jax.grad(lagrangian, has_aux=True)(params)
        updates, inner_state = ADAM.update(grads, state[0], params)
        multipliers = jnp.maximum(state[1] + 0.01 * values, 0)
        return optax.apply_updates(params, updates), (inner_state, multipliers)

    return step, params, (ADAM.init(params), jnp.zeros(count))


def jointly(forward, params, example):
    def both(params, batch):
        loss, limits = forward(params, batch)
        return loss, {"inequality": limits}

    optimizer = jp.constrain(ADAM, joint=jp.Minibatch(both, example))

    def step(params, state, batch):
        _, grads = optimizer.value_and_grad(params, batch, state=state)
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return step, params, optimizer.init(params)


def separately(loss, terms, params):
    optimizer = jp.constrain(ADAM, inequality=terms)

    def step(params, state, batch):
        updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params, batch=batch)
        return optax.apply_updates(params, updates), state

    return step, params, optimizer.init(params)


def compare(ours, peer, batches, skipped=0, rounds=3):
    """Our step's time, memory and compilation over the peer's.

    The time is the mean over `batches`, from step number `skipped` on, in the best of `rounds`.
    """
    programs, first = [], []
    for step, *carry in (ours, peer):
        jax.clear_caches()
        start = now()
        programs.append(jax.jit(step, donate_argnums=(0, 1)).lower(*carry, batches[0]).compile())
        first.append(now() - start)
    carries = [jax.tree.map(jnp.copy, each[1:]) for each in (ours, peer)]
    # The first steps measure more often than the rest, and the count alone says which they are.
    params, state = carries[0]
    carries[0] = params, state._replace(memory=state.memory._replace(steps=jnp.int32(skipped)))

    def seconds(side):
        start = now()
        for batch in batches:
            carries[side] = programs[side](*carries[side], batch)
        jax.block_until_ready(carries[side])
        return (now() - start) / len(batches)

    def memory(side):
        plan = programs[side].memory_analysis()
        held = plan.argument_size_in_bytes + plan.output_size_in_bytes - plan.alias_size_in_bytes
        return held + plan.temp_size_in_bytes

    steps = np.min([[seconds(side) for side in (0, 1)] for _ in range(rounds)], axis=0)
    return {
        "time": steps[0] / steps[1],
        "memory": memory(0) / memory(1),
        "compilation": first[0] / first[1],
        "peer's step, ms": 1e3 * steps[1],
        "peer's compilation, s": first[1],
    }


def joint(cases=((1, False), (10, False), (1000, False), (10, True), (1000, True))):
    """A transformer of a million parameters, on batches of 16 texts of 64 characters."""
    params = transformer.init(0, length=64, width=128, depth=5)
    batches = list(jnp.asarray(RANDOM.integers(transformer.CHARACTERS, size=(16, 16, 65))))
    for count, is_named in cases:

        def forward(params, text, count=count, is_named=is_named):
            losses = transformer.surprise(transformer.predict(params, text), text)
            limits = group_means(losses, (128 * text[:, :-1] + text[:, 1:]) % count, count)
            if is_named:
                limits = {f"{n:03}": limit for n, limit in enumerate(jnp.unstack(limits))}
            return losses.mean(), limits

        ours, peer = jointly(forward, params, batches[0]), descent_ascent(forward, params, count)
        yield {"limits": count, "named": is_named, **compare(ours, peer, batches, 1000, 2)}


def _network(sizes, rows, count=10**4):
    """Its parameters, and batches of inputs, labels and row numbers."""
    columns = RANDOM.normal(size=(32, rows, sizes[0])), RANDOM.integers(10, size=(32, rows))
    columns += (RANDOM.integers(count, size=(32, rows)),)
    batches = list(zip(*map(jnp.asarray, columns), strict=True))
    return common.init_network(jax.random.key(0), sizes), batches


def _losses(params, batch):
    return digits.losses(params, *batch[:2])


def _loss(params, batch):
    return _losses(params, batch).mean()


def separate():
    """Ten named terms, each of which runs a network of about 102,000 parameters anew."""

    def limits(params, batch, part=...):
        return group_means(_losses(params, batch), batch[2] % 10, 10)[part]

    for sizes, rows in (
        ([784, 128, 10], 256),
        ([128, 256, 256, 10], 256),
        ([128, 256, 256, 10], 64),
    ):
        params, batches = _network(sizes, rows)
        parts = {str(n): functools.partial(limits, part=n) for n in range(10)}
        terms = {name: jp.Minibatch(part, batches[0]) for name, part in parts.items()}

        def forward(params, batch):
            losses = _losses(params, batch)
            return losses.mean(), group_means(losses, batch[2] % 10, 10)

        ours, peer = separately(_loss, terms, params), descent_ascent(forward, params, 10)
        yield {"network": str(sizes), "batch": rows, **compare(ours, peer, batches, 1000, 9)}


def per_example():
    """A `PerExample` of 10⁷ rows, with one of 10⁴ as its peer."""

    def build(count, batches, params):
        term = jp.PerExample(lambda p, b: (b[2] % count, _losses(p, b) - 1), count, batches[0])
        return separately(_loss, term, params)

    for sizes, rows in (([64, 32, 10], 256), ([784, 128, 10], 256)):
        params, batches = _network(sizes, rows, 10**7)
        ours, peer = (build(count, batches, params) for count in (10**7, 10**4))
        yield {"network": str(sizes), "batch": rows, **compare(ours, peer, batches, 1, 15)}


def main():
    parts = {part.__name__: part for part in (joint, separate, per_example)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    name = "training_cost" + ("" if jax.default_backend() == "cpu" else f"_{jax.default_backend()}")
    for part in parser.parse_args().only:
        rows = []
        # Saved row by row, since a run may be cut short.
        for row in parts[part]():
            rows.append(row)
            report.write_results(name, report.read_results(name) | {part: rows}, seeds=[0])
        report.print_table(rows)


if __name__ == "__main__":
    main()
