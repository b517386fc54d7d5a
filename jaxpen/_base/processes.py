"""Agreement between the processes that share one run."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpen._base.tree import PyTree, is_traced


def spans_processes(tree: PyTree) -> bool:
    """Whether other processes hold parts or copies of these arrays."""
    return jax.process_count() > 1 and any(
        isinstance(leaf, jax.Array) and not is_traced(leaf) and not leaf.is_fully_addressable
        for leaf in jax.tree.leaves(tree)
    )


def from_first_process(produce: Callable[[], bytes | None]) -> bytes | None:
    """What `produce` gives on process 0, on every process. If it fails, they all raise."""
    absent, failed = -1, -2
    content, failure = None, None
    if jax.process_index() == 0:
        try:
            content = produce()
        except Exception as error:
            failure = error
    size = failed if failure else absent if content is None else len(content)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(size)))
    if size == failed:
        raise failure or OSError("Process 0 could not open the checkpoint. Its error says why.")
    if size <= 0:
        return None if size == absent else b""
    sent = np.frombuffer(content or bytes(size), np.uint8)
    return np.asarray(multihost_utils.broadcast_one_to_all(sent), np.uint8).tobytes()


def sum_over_processes(number: int) -> int:
    """The sum of each process's 64-bit `number`."""
    halves = multihost_utils.process_allgather(np.array(divmod(number, 2**32), np.uint32))
    return sum(int(high) * 2**32 + int(low) for high, low in halves)
