"""One BLAS thread for the host's algebra.

NumPy, SciPy and XLA each keep a pool of threads that spin between jobs. Taking turns among them
made small solves three times slower, and a result's bits would depend on the number of cores.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMITS: list[Any] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the process's, so the last solve to leave restores what the first found."""
    with _LOCK:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")
