"""Compiled programs run in other threads, so that the caller can stop waiting for them."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxpen._base.arrays import OutOfTime
from jaxpen._base.compile import in_another_thread
from jaxpen._base.float64 import has_x64


def do_settings_reach_threads() -> bool:
    """Return whether a new thread has this one's JAX settings, x64 apart."""
    here, there = (
        {**values, "jax_enable_x64": None}
        for values in (jax.config.values, in_another_thread(lambda: jax.config.values))
    )
    return here == there and jax.sharding.get_abstract_mesh().empty


def in_threads(
    program: Callable[..., Any], calls: list[tuple[Any, ...]], threads: int, deadline: float
) -> list[Any]:
    """Return the outputs of `program` for each of the `calls`.

    On Ctrl-C or at the `deadline`, calls that have begun are left to end by themselves, since XLA
    cannot stop them.
    """
    is_wide, pool = has_x64(), ThreadPoolExecutor(threads)

    def run(arguments: tuple[Any, ...]) -> Any:
        with jax.enable_x64(is_wide):
            return jax.block_until_ready(program(*arguments))

    try:
        timeout = None if deadline == math.inf else deadline - time.monotonic()
        return list(pool.map(run, calls, timeout=timeout))
    except TimeoutError:
        raise OutOfTime from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
