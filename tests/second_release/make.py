"""The runs whose files lie beside this script. Version 0.2.0 wrote them: do not rerun it."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpen as jp

FOLDER = Path(__file__).resolve().parent
SAVED_AT, EXAMPLES, TRAINED_FOR = 2, 4, 400
# Eighths, so that every machine and NumPy release makes the same bits.
ROWS = (np.arange(601 * 3).reshape(601, 3) ** 2 % 23) / 8
SIGNAL = np.arange(240) / 64 + (np.arange(240) ** 2 % 23) / 32
FLOORS = np.array([0.25, 0.5, -1, 1], np.float32)
OPTIMIZER = jp.constrain(
    optax.adam(optax.cosine_decay_schedule(0.02, 2 * TRAINED_FOR)),
    equality={"level": lambda params: params["b"] - 0.5},
    inequality=jp.PerExample(lambda params, rows: (rows, (FLOORS - params["a"])[rows]), EXAMPLES),
)
START = {"a": np.zeros(EXAMPLES, np.float32), "b": np.zeros(1, np.float32)}


def on_sphere():
    objective = jp.FiniteSum(lambda x, row: jnp.sum((x - row) ** 2), ROWS)
    return jp.Problem(objective, equality=lambda x: jnp.sum(x * x) - 1), jnp.array([2.0, -1.0, 0.5])


def solve(**options):
    return jp.solve(*on_sphere(), key=jax.random.key(7), **options)


def sweep(**options):
    method = jp.ExactPenalty(step_size=0.1, epoch_length=5)
    return jp.sweep(*on_sphere(), jax.random.split(jax.random.key(7), 2), method=method, **options)


def sparse(**options):
    """Isotonic regression, with enough constraints for the sparse path."""
    problem = jp.Problem(lambda x: jnp.sum((x - SIGNAL) ** 2), inequality=lambda x: x[:-1] - x[1:])
    return jp.solve(problem, jnp.zeros(len(SIGNAL)), **options)


@jax.jit
def train(params, state):
    """Minimises ‖params‖², with `a` at least `FLOORS` and `b` at ½."""

    def step(carry, rows):
        params, state = carry
        updates, state = OPTIMIZER.update(optax.tree.scale(2, params), state, params, batch=rows)
        return (optax.apply_updates(params, updates), state), None

    batches = np.tile(np.arange(EXAMPLES, dtype=np.int32), (TRAINED_FOR, 1))
    return jax.lax.scan(step, (params, state), batches)[0]


if __name__ == "__main__":
    import flax.serialization

    params, state = train(START, OPTIMIZER.init(START))
    checkpoint = flax.serialization.to_bytes({"params": params, "opt_state": state})
    (FOLDER / "constrain.msgpack").write_bytes(checkpoint)
    for dtype in ("float32", "float64"):
        jax.config.update("jax_enable_x64", dtype == "float64")
        for call in (solve, sweep):
            call(max_iterations=SAVED_AT, checkpoint=FOLDER / f"{call.__name__}_{dtype}.npz")
        solve(checkpoint=FOLDER / f"finished_{dtype}.npz").save(FOLDER / f"result_{dtype}.npz")
    sparse(max_iterations=SAVED_AT, checkpoint=FOLDER / "sparse_float64.npz")
