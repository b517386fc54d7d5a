"""`sweep`: one problem, many seeds."""

import functools
import math
import os
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxpen._base.compile import is_transformed, usable_cores
from jaxpen._base.placement import Site, data_mesh
from jaxpen._base.tree import PyTree, is_key
from jaxpen._base.workers import do_settings_reach_threads
from jaxpen._driver.compiled import Blocks
from jaxpen._driver.implicit import differentiable
from jaxpen._driver.labelled import keeps_labels
from jaxpen._driver.loop import Callback, Supervision, drive
from jaxpen._driver.precision import run_in_precision
from jaxpen._driver.shard import checked_devices
from jaxpen._driver.task import Call, prepare
from jaxpen._methods.protocol import Method
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem
from jaxpen._problem.tracing import site_of, with_site
from jaxpen._result.result import Result

# Over the runs that one CPU core vmaps at a time.
_CPU_PARAMETERS_AT_ONCE = 2048
_FEWEST_REFILLS, _FEWEST_CPU_LANES = 16, 16
_ACCELERATOR_LANES = 4096


@keeps_labels
def sweep(
    problem: Problem,
    params: PyTree,
    keys: Array | Sequence[Array],
    *,
    method: Method | None = None,
    tol: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    max_samples: int | None = None,
    max_iterations: int | None = None,
    record: Sequence[int] | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    max_seconds: float | None = None,
    multipliers: PyTree = None,
) -> Result:
    """`solve` once for each key, as a `vmap` that is spread over the devices or a CPU's cores.

    Each run has its own status, history and budget, and equals `solve` with its key up to rounding.
    A run that has ended gives its place to one that waits, so none waits for the slowest.
    A device holds one copy of the data, however many runs it has.

    Args:
        problem: What to solve.
        params: The start of every run. For many starts, use `jax.vmap` over `solve`.
        keys: One PRNG key per run, such as `jax.random.split(jax.random.key(0), 64)`.
        method: As in `solve`.
        tol: As in `solve`.
        max_samples: As in `solve`, for each run.
        max_iterations: As in `solve`, for each run.
        record: As in `solve`.
        callback: Called after each iteration with all the runs so far. A true return value stops
            them all.
        progress: As in `solve`.
        checkpoint: As in `solve`. One file holds all the runs.
        devices: The devices to spread the runs over; by default all of this process. If the data
            is sharded, every run uses the data's devices instead.
        max_seconds: As in `solve`, for the whole sweep.
        multipliers: As in `solve`, for every run.

    Returns:
        A `Result` whose arrays have a leading axis, in the order of `keys`.
    """
    supervision = Supervision(time.monotonic(), max_seconds, callback, progress, checkpoint)
    keys, budgets = _checked_keys(keys), (max_samples, max_iterations)
    call = prepare(
        problem, params, keys, method, tol, *budgets, record, multipliers=multipliers, is_sweep=True
    )
    platform = site_of(call.task.problem).platform
    if is_transformed() or data_mesh(call.problem) is not None:
        if devices is not None:
            raise ValueError(
                "`devices` cannot be chosen here: with sharded data every run uses the data's "
                "devices, and under jit or vmap JAX places the runs. Leave it out."
            )
        call = _at(Site(platform, len(keys)), call)
        run = functools.partial(_run, Blocks(len(keys)), supervision=supervision)
        return differentiable(run, call, supervision) if is_transformed() else run(call)
    blocks = _spread(len(keys), Packing.of(call.params).size, devices, platform)
    site = Site(blocks.mesh.devices[0].platform if blocks.mesh else platform, blocks.lanes or 1)
    return _run(blocks, _at(site, call), supervision)


def _run(blocks: Blocks, call: Call, supervision: Supervision) -> Result:
    def on_devices(call: Call, supervision: Supervision) -> Result:
        if blocks.mesh is not None:
            everywhere = NamedSharding(blocks.mesh, PartitionSpec())
            task, params = _replicate((call.task, call.params), everywhere)
            call = call._replace(task=task, params=params)
        return drive(call, blocks, supervision)

    return run_in_precision(on_devices, call, supervision)


def _at(site: Site, call: Call) -> Call:
    return call._replace(task=call.task._replace(problem=with_site(call.task.problem, site)))


def _replicate(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """`tree` on every device, with one copy of an array that it holds several times."""
    arrays = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    placed = jax.device_put(arrays, sharding)
    return jax.tree.map(lambda leaf: placed[id(leaf)], tree)


def _spread(runs: int, parameters: int, devices: Sequence[Any] | None, platform: str) -> Blocks:
    """Share the runs evenly between the devices, or between the cores of a lone CPU device."""
    local = jax.local_devices()
    local = local if platform == jax.default_backend() else jax.local_devices(backend=platform)
    chosen = local if devices is None else checked_devices(devices, local, "jax.local_devices()")
    on_cpu = chosen[0].platform == "cpu"
    uses_mesh = devices is not None or len(chosen) > 1
    threads = usable_cores() if do_settings_reach_threads() else 1
    workers = len(chosen) if uses_mesh or not on_cpu else threads
    share = math.ceil(runs / workers)
    widest = _ACCELERATOR_LANES
    if on_cpu:
        # A wide vmap leaves the cache, and its last runs would leave most of it idle.
        widest = max(_CPU_PARAMETERS_AT_ONCE // parameters, 4)
        widest = min(widest, max(share // _FEWEST_REFILLS, _FEWEST_CPU_LANES))
    rounds = math.ceil(share / widest)
    lanes = math.ceil(share / rounds)
    share = lanes * rounds
    workers = math.ceil(runs / share)
    if uses_mesh:
        mesh = Mesh(np.array(chosen[:workers]), ("runs",))
        return Blocks(runs, share * workers, mesh, lanes=lanes)
    return Blocks(runs, None if share == runs else share, threads=workers, lanes=lanes)


def _checked_keys(keys: Any) -> Array:
    """`keys` as a vector of typed PRNG keys."""
    given = keys
    if isinstance(keys, list | tuple) and keys and all(hasattr(key, "dtype") for key in keys):
        keys = jnp.stack(keys)
    if isinstance(keys, Array | np.ndarray) and keys.dtype == np.uint32 and keys.ndim == 2:
        keys = jax.random.wrap_key_data(jnp.asarray(keys))
    if is_key(keys) and keys.ndim == 1 and len(keys):
        return keys
    shown = f"{keys.dtype} of shape {keys.shape}" if hasattr(keys, "dtype") else f"{given!r:.60}"
    raise (ValueError if is_key(keys) else TypeError)(
        f"keys is {shown}, but must be a vector of PRNG keys, one per run and at least one. Make "
        "it with jax.random.split(jax.random.key(0), runs)."
    )
