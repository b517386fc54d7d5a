"""The run whose checkpoints lie beside this file. Version 0.1.0 wrote them: do not rerun it."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpen as jp

FOLDER, SAVED_AT = Path(__file__).resolve().parent, 1000
START = {"a": np.zeros(2, np.float32), "b": np.zeros(1, np.float32)}
NOISE = 0.2 * np.random.default_rng(0).standard_normal((2 * SAVED_AT, 2), np.float32)
OPTIMIZER = jp.constrain(
    optax.chain(optax.clip(10.0), optax.adamw(optax.cosine_decay_schedule(0.01, 2 * SAVED_AT))),
    equality={"level": lambda params: params["b"] - 0.5},
    inequality=jp.Minibatch(lambda params, noise: 1 - (1 + noise) @ params["a"], NOISE[0]),
    bounds=(-2.0, 2.0),
)


@jax.jit
def trained(params, state, batches):
    """Minimises ‖params‖². The solution is ½ throughout, with multipliers of -1 and 1."""

    def step(carry, batch):
        params, state = carry
        updates, state = OPTIMIZER.update(optax.tree.scale(2, params), state, params, batch=batch)
        params = optax.apply_updates(params, updates)
        return (params, state), jnp.concatenate([params["a"], params["b"]])

    return jax.lax.scan(step, (params, state), batches)


if __name__ == "__main__":
    import flax.serialization
    import orbax.checkpoint

    (params, state), _ = trained(START, OPTIMIZER.init(START), NOISE[:SAVED_AT])
    checkpoint = {"params": params, "opt_state": state}
    (FOLDER / "flax.msgpack").write_bytes(flax.serialization.to_bytes(checkpoint))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(FOLDER / "orbax", checkpoint)
